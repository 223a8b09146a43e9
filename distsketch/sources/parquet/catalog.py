"""The columns of a whole dataset: their names, in one spelling each, and their types."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError, count
from distsketch.expr.columns import Spelling, column_paths, column_type
from distsketch.keys.arrays import value_type
from distsketch.notes import tell
from distsketch.sources.agreement import Types
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import Schema
from distsketch.sources.listing import some
from distsketch.sources.parquet.footers import Footer
from distsketch.sources.parquet.statistics import Extents


class Catalog(Schema):
    """Answers questions about a column from all the footers. Its name may be in any case."""

    def __init__(
        self,
        footers: Sequence[tuple[DataFile, Footer]],
        in_paths: Mapping[str, pa.DataType],
        declared: Mapping[str, pa.DataType],
        source: str,
    ) -> None:
        self.footers, self.source = footers, source
        self._in_paths, self._declared = in_paths, declared
        # Footers share their lists of names, so the distinct ones are found without reading all.
        schemas = {(id(f.columns), *file.partitions): (file, f) for file, f in footers}
        self._schemas = list(schemas.values())
        self.spelling = Spelling.of([*f.columns, *file.partitions] for file, f in self._schemas)
        self.top_level = self._united(name for _, f in self._schemas for name in f.top_level)

    @cached_property
    def names(self) -> list[str]:
        """Every column and every field of a struct."""
        stored = [name for _, footer in self._schemas for name in footer.columns]
        return self._united([*column_paths(self._declared_schema), *stored])

    @property
    def partition_names(self) -> set[str]:
        """The columns that paths hold. Where they are text, it has no type."""
        return {name for name in self.names if self.spelling.find(name, self._in_paths)}

    def path_column(self, folder: str) -> str | None:
        typed = set(self._declared).union(*{footer.top_level for _, footer in self._schemas})
        find = self.spelling.find
        return None if find(folder, typed) else find(folder, self.names) or folder

    def types(self, name: str, int96_zone: str | None = None) -> Types:
        """Return a column's types. Raise if a file has it in a form that cannot be read."""
        types = self._stored_types(name, int96_zone) if self.footers else self._declared_types(name)
        if (in_paths := self.type_in_paths(name, types)) is not None:
            types.setdefault(in_paths, f"the folder names of {self.source}")
        return types

    def type_in_paths(self, name: str, stored: Iterable[pa.DataType]) -> pa.DataType | None:
        """Return the type of a partition column. Where files hold it too, theirs comes first."""
        in_paths = self.spelling.find(name, self._in_paths)
        return None if in_paths is None else next(iter(stored), self._in_paths[in_paths])

    def with_path_types(self, types: Mapping[str, pa.DataType]) -> "Catalog":
        """Return the catalog in which some columns have other types where paths hold them."""
        if not types:
            return self
        lowered = {name.lower(): type_ for name, type_ in types.items()}
        in_paths = {
            name: own if name in self._declared else types.get(name, lowered.get(name.lower(), own))
            for name, own in self._in_paths.items()
        }
        return Catalog(self.footers, in_paths, self._declared, self.source)

    def zone(self, name: str) -> str | None:
        """Return the zone that a table declares for a column of times, or that some file has."""
        declared = self._declared.get(self.spelling.find(name, self._declared) or name)
        stored = (footer.types.get(own) for _, footer, own in self._having(name))
        zones = (getattr(type_, "tz", None) for type_ in (declared, *stored))
        return next(filter(None, zones), None)

    def extents(self, name: str) -> list[Extents | None]:
        """Return a column's statistics in each file."""
        return [
            footer.extents.get(self.spelling.find(name, footer.types) or name)
            for _, footer in self.footers
        ]

    def note_if_missing(self, name: str) -> None:
        """Tell the user of files that lack a column. In a table, that is in order."""
        find = self.spelling.find
        lacking = [
            file.location
            for file, footer in self.footers
            if any(footer.group_rows)
            and all(
                find(name, had) is None for had in (footer.types, file.partitions, file.declared)
            )
        ]
        if lacking:
            tell(
                f"Column '{name}' is missing from {count(len(lacking), 'file')}, "
                f"and counts as null there: {some(lacking)}."
            )

    @property
    def _declared_schema(self) -> pa.Schema:
        return pa.schema(self._declared.items())

    def _declared_types(self, name: str) -> Types:
        """Return the type that a table gives a column, for when it has no file to show it."""
        schema = self._declared_schema
        paths = column_paths(schema)
        if (own := self.spelling.find(name, paths)) is None:
            return {}
        return {column_type(schema, paths[own], self.source): self.source}

    def _united(self, stored: Iterable[str]) -> list[str]:
        return self.spelling.distinct([*self._declared, *stored, *self._in_paths])

    def _having(self, name: str) -> Iterable[tuple[DataFile, Footer, str]]:
        """Yield the files that store a column, each with its own spelling of the name."""
        for file, footer in self.footers:
            if footer.refusals and (own := self.spelling.find(name, footer.refusals)) is not None:
                raise DistsketchError(footer.refusals[own])
            if (own := self.spelling.find(name, footer.types)) is not None:
                yield file, footer, own

    def _stored_types(self, name: str, int96_zone: str | None) -> Types:
        first: dict[tuple[pa.DataType, bool], DataFile] = {}
        for file, footer, own in self._having(name):
            first.setdefault((footer.types[own], own in footer.int96), file)
        types: Types = {}
        for (type_, is_int96), file in first.items():
            if type_ != pa.null():
                zone = (self.zone(name) or int96_zone) if is_int96 else None
                meant = pa.timestamp("us", zone) if is_int96 else value_type(type_)
                types.setdefault(meant, str(file.location))
        return types
