"""Report: one result in each format. A subclass says what the result has, and this writes it."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pyarrow as pa

from distsketch.errors import visible
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType
from distsketch.keys.spellings import arrow_values, json_value
from distsketch.render import page
from distsketch.render.screen import Screen
from distsketch.results.columns import python_values
from distsketch.results.text import json_text, plain_text
from distsketch.results.value import Value
from distsketch.storage.output import RESULT_MARK

V = TypeVar("V", bound=Value)

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER_TYPES = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_boolean,
)
_NUMBER_KINDS = ("integer", "float", "decimal", "boolean")


@dataclass
class Report(ABC, Generic[V]):
    """A result's formats. Only the one that is asked for is made."""

    value: V

    @property
    @abstractmethod
    def title(self) -> str:
        """The heading of the page."""

    @property
    @abstractmethod
    def size(self) -> str:
        """How much a file of this result holds, as in "20 keys"."""

    @abstractmethod
    def lines(self, screen: Screen) -> list[str]:
        """Return the tables and the summary as text."""

    @abstractmethod
    def body(self) -> str:
        """Return the summary, charts and tables as HTML."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """Return what the page lists after the command and its inputs."""

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """Return the JSON's fields in order, without `notes`. `items` may be an iterator."""

    def arrow(self, *, for_csv: bool) -> pa.Table:
        """Return the rows of Parquet, or of CSV."""
        return self.value.to_arrow()

    @property
    def caveat(self) -> str:
        """What `table` says of the result, and standard error must say beside any other format."""
        return "" if self.value.complete else self.value.summary

    @property
    def status(self) -> int:
        """The exit status."""
        return 0

    def table(self, screen: Screen) -> str:
        return "".join(line + "\n" for line in self.lines(screen))

    def html(self, what_ran: Mapping[str, str]) -> str:
        """Return the page. `what_ran` has the command, its inputs and its options."""
        facts = {name: text for name, text in self.facts().items() if text}
        told = [note for note in self.value.notes if note != self.value.summary]
        notes = {f"note {number}": note for number, note in enumerate(told, 1)}
        return page.page(self.title, self.body(), {**what_ran, **facts, **notes})

    def json(self) -> bytes:
        """Return one JSON object, with a line for each item."""

        def field(name: str, value: Any) -> str:
            if name != "items":
                return f'"{name}": {json_text(value)}'
            return '"items": [' + ",".join(f"\n  {json_text(item)}" for item in value) + "]"

        fields = self.fields() | {"notes": self.value.notes}
        return ("{" + ",\n ".join(field(*pair) for pair in fields.items()) + "}\n").encode()

    def parquet(self) -> bytes:
        """Return a Parquet file, with the JSON's fields other than `items` in its metadata."""
        import pyarrow.parquet as pq

        fields = self.fields() | {"notes": self.value.notes}
        del fields["items"]
        table, sink = self.arrow(for_csv=False), io.BytesIO()
        for place, column in enumerate(table.schema):
            if pa.types.is_interval(column.type):  # Arrow cannot write these, so they go as text.
                table = table.set_column(place, column.name, self.arrow(for_csv=True)[place])
        pq.write_table(table.replace_schema_metadata({RESULT_MARK: json_text(fields)}), sink)
        return sink.getvalue()

    def csv(self) -> bytes:
        """Return CSV in which all but numbers and booleans are `_inert`, spelled as in JSON."""
        import pyarrow.csv

        table, sink = self.arrow(for_csv=True), io.BytesIO()
        columns = [
            column
            if any(is_number(column.type) for is_number in _NUMBER_TYPES)
            else _inert(map(plain_text, python_values(column.combine_chunks())))
            for column in table.columns
        ]
        pyarrow.csv.write_csv(pa.table(columns, _inert(table.column_names).to_pylist()), sink)
        return sink.getvalue()

    def python_repr(self) -> str:
        """Return what Python's prompt shows."""
        return "\n".join(self.lines(Screen(columns=100, is_terminal=True)))

    def notebook(self) -> str:
        """Return what a notebook shows."""
        return page.notebook_output(self.body())


def csv_keys(type_: KeyType, spellings: Sequence[Spelling]) -> pa.Array:
    """Return keys as JSON spells them, so that a time is in UTC. Numbers stay numbers."""
    if type_.kind in _NUMBER_KINDS:
        return arrow_values(type_, spellings)
    return pa.array([json_value(type_, spelling) for spelling in spellings], pa.string())


def _inert(texts: Iterable[str | None]) -> pa.Array:
    """Return texts that neither a spreadsheet nor a terminal will run."""

    def escaped(text: str) -> str:
        quote = "'" if _FORMULA.match(text) else ""
        return quote + _CONTROL.sub(lambda match: visible(match[0]), text)

    return pa.array([text and escaped(text) for text in texts], pa.large_string())
