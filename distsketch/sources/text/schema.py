"""The columns of some text files: their names, in one spelling each, and how each is read."""

from collections.abc import Collection, Mapping, Sequence

import pyarrow as pa

from distsketch.errors import DistsketchError, count
from distsketch.expr.columns import Spelling, UnknownColumnError
from distsketch.expr.names import is_name
from distsketch.expr.query import Query
from distsketch.expr.values import TEXT
from distsketch.notes import tell
from distsketch.sources.agreement import Types
from distsketch.sources.dataset import Schema
from distsketch.sources.listing import some
from distsketch.sources.text.csv import Csv
from distsketch.sources.text.jsonl import JsonLines
from distsketch.sources.text.reader import TextFile


class TextSchema(Schema):
    """A column that files hold has no type of its own. One that only paths hold may have."""

    def __init__(
        self, files: Sequence[TextFile], in_paths: Mapping[str, pa.DataType], source: str
    ) -> None:
        self.files, self.source, self._in_paths = files, source, in_paths
        layouts = dict.fromkeys(each.format.head.names for each in files)
        json_lines = [each.format for each in files if isinstance(each.format, JsonLines)]
        self.spelling = Spelling.of(layouts)
        self.untyped = self.spelling.distinct(name for names in layouts for name in names if name)
        self._fields = self.spelling.distinct(path for each in json_lines for path in each.paths)
        self._lists = {name for each in json_lines for name in each.lists}
        self.has_json = bool(json_lines)
        self.top_level = self.spelling.distinct([*self.untyped, *in_paths])
        self.names = self.spelling.distinct([*self.top_level, *self._fields])  # With inner fields.

    def types(self, name: str) -> Types:
        own = self.spelling.find(name, self._in_paths)
        if own is None or self.holds(name):
            return {}
        return {self._in_paths[own]: f"the folder names of {self.source}"}

    def holds(self, name: str) -> bool:
        """Whether a column is in the files, and not only in their paths."""
        return self.spelling.find(name, [*self.untyped, *self._fields]) is not None

    def path_column(self, folder: str) -> str | None:
        return None if self.holds(folder) else self.spelling.find(folder, self.names) or folder

    def type_to_read(
        self, name: str, settled: Mapping[str, pa.DataType], key: Collection[str]
    ) -> pa.DataType:
        """Return the type that another input has `settled` on, and else the column's own.

        A JSON list is a list to an expression, and its text to a key.
        """
        if (own := self.spelling.find(name, settled)) is not None and settled[own] != pa.null():
            return settled[own]
        if self.spelling.find(name, self._lists) and not self.spelling.find(name, key):
            return pa.list_(TEXT)
        return next(iter(self.types(name)), TEXT)

    def check_not_empty(self) -> None:
        if not self.untyped:
            lacking = "fields" if self.has_json else "header"
            raise UnknownColumnError(f"{self.source} is empty: it has no {lacking}.")

    def check(self, query: Query) -> None:
        """Raise if a CSV file's columns or last row are in doubt, and tell what is left out."""
        find = self.spelling.find
        tables = [(each, each.format) for each in self.files if isinstance(each.format, Csv)]
        held = [name for name in query.columns if self.holds(name)]
        lacking: dict[str, list[object]] = {}
        first = next((table.head.names for _, table in tables if table.head.names), ())
        for each, table in tables:
            names = table.head.names
            own = {name: find(name, names) for name in held}
            if twice := [name for name in own.values() if name and names.count(name) > 1]:
                raise DistsketchError(
                    f"{each.content} has more than one column named '{twice[0]}'."
                )
            if names and not any(own.values()) and not any(find(name, first) for name in names):
                raise UnknownColumnError(
                    f"{each.content} has none of the columns of the other files, such as "
                    f"'{first[-1]}'. Each CSV file needs a header."
                )
            if table.total and not find(names[0], [*query.key, *query.filter_columns]):
                column = names[0] if is_name(names[0]) else f'\\"{names[0]}\\"'
                raise DistsketchError(
                    f"The last row of {each.content} may be a total of the others. "
                    f"To leave it out, add --where \"{column} is distinct from '{table.total}'\". "
                    f'To count it, add --where "{column} is not distinct from {column}".'
                )
            for name in held:
                if names and not own[name] and not find(name, each.file.partitions):
                    lacking.setdefault(name, []).append(each.content)
        for name, files in lacking.items():
            tell(
                f"Column '{name}' is missing from {count(len(files), 'file')}, "
                f"and counts as null there: {some(files)}."
            )
        if titled := [
            f"{each.content} (to line {table.titles})" for each, table in tables if table.titles
        ]:
            tell(f"Skipped the lines above the header of {some(titled)}.")
