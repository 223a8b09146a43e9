"""Opening a source for its whole rows: first the names of its columns, then those that count."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.columns import find_column
from distsketch.expr.filters import Condition, Filter, parse_filter
from distsketch.expr.query import Query
from distsketch.sketch.parameters import Parameters
from distsketch.sources import frames
from distsketch.sources.binding import parquet_source
from distsketch.sources.datafile import DataFile, declared_types
from distsketch.sources.objects import column_names, open_object
from distsketch.sources.parquet.catalog import Catalog, partition_types
from distsketch.sources.parquet.footers import Footer
from distsketch.sources.parquet.plan import plan_of
from distsketch.sources.partitions import constant, inferred_type
from distsketch.sources.scan import Scan
from distsketch.sources.survey import FileListing, listing_of, survey
from distsketch.storage.location import StorageOptions

# Where pandas stores an index that has no name. In a DataFrame, that is no column either.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
# In SQL: a text, a quoted name, or a bare name that is neither a field nor a function.
_TOKEN = re.compile(r"""'(?:[^']|'')*'|"((?:[^"]|"")*)"|(?<![\w.])([^\W\d]\w*)\b(?!\s*\()""")
# Values in paths that writers spell one way, so that they are not mistaken for text.
_PATH_SPELLINGS = {
    pa.bool_(): re.compile("true|false|True|False"),
    pa.float64(): re.compile(r"-?(0|[1-9]\d*)(\.\d+)?"),
    pa.timestamp("ns"): re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?"),
    pa.timestamp("ns", "UTC"): re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[+-]\d\d(:?\d\d)?)"),
}
_FLOAT_DIGITS = 15  # With more, two numbers in paths could be one float.


@dataclass(frozen=True)
class InMemory:
    """A table, a DataFrame or a stream."""

    table: Any
    filters: tuple[Filter, ...]
    names: list[str]

    def type_of(self, name: str) -> pa.DataType | None:
        """Return a column's type, if that can be had without reading a stream."""
        if not frames.is_in_memory(self.table):
            return None
        return frames.to_table(self.table, [name]).schema.types[0]

    def source(self, names: Sequence[str], hints: Mapping[str, pa.DataType]) -> Scan:
        return open_object(self.table, Query(tuple(names), where=self.filters), Parameters())


@dataclass(frozen=True)
class InFiles:
    """A dataset whose footers have been read."""

    listing: FileListing
    filters: tuple[Filter, ...]
    catalog: Catalog  # Of those files that the filters may need.

    @property
    def names(self) -> list[str]:
        return _columns_among(self.catalog.top_level)

    def type_of(self, name: str) -> pa.DataType | None:
        return next(iter(self.catalog.types(name)), None)

    def texts_in_paths(self) -> dict[str, set[str]]:
        """Return the values of each column that has no type, as only paths hold it."""
        files, names, texts = self.listing.files, self.names, dict[str, set[str]]()
        stored = {footer.top_level for _, footer in self.catalog.footers}
        typed = set(declared_types(files)).union(*stored)
        for own, text in {pair for file in files for pair in file.partitions.items()}:
            if text is not None and find_column(own, typed) is None:
                texts.setdefault(find_column(own, names) or own, set()).add(text)
        return texts

    def rows_in(self, files: Sequence[DataFile]) -> int | None:
        """Return how many rows some of the files give, if their footers alone can tell."""
        if self.filters or any(file.deletes for file in files):
            return None
        return sum(sum(footer.group_rows) for _, footer in _among(self.catalog.footers, files))

    def source(
        self,
        names: Sequence[str],
        hints: Mapping[str, pa.DataType],
        only: Sequence[DataFile] | None = None,
    ) -> Scan:
        """`hints` are the types of columns that only paths hold. `only` leaves other files out."""
        files, in_paths = self.listing.files, partition_types(self.listing.files)
        for own in in_paths:
            if (name := find_column(own, hints)) is not None:
                in_paths[own] = hints[name]
        catalog = Catalog(
            self.catalog.footers, in_paths, declared_types(files), self.catalog.source
        )
        plan = plan_of(catalog, Query(tuple(names), where=self.filters), {})
        footers = plan.footers if only is None else _among(plan.footers, only)
        return parquet_source(plan, footers, Parameters(), self.listing.locations)


Dataset = InMemory | InFiles


def open_dataset(
    source: Any, filters: tuple[Filter, ...], storage: StorageOptions | None, runner: Runner
) -> Dataset:
    listing = listing_of(source, storage)
    dataset: Dataset
    if listing is None:
        dataset = InMemory(source, filters, _columns_among(column_names(source)))
    else:
        query = Query((), where=filters, needs_key=False)
        dataset = InFiles(listing, filters, survey(listing, query, runner, every_column=True))
    if not dataset.names:
        raise UsageError("A table with no columns cannot be compared.")
    return dataset


def _columns_among(names: Sequence[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if not _UNNAMED_INDEX.fullmatch(name)]


def _among(
    footers: Sequence[tuple[DataFile, Footer]], files: Sequence[DataFile]
) -> list[tuple[DataFile, Footer]]:
    locations = {file.location for file in files}
    return [(file, footer) for file, footer in footers if file.location in locations]


def type_in_paths(texts: set[str], other: pa.DataType | None = None) -> pa.DataType:
    """Choose a type for values in paths: that of the `other` side's column, if they can have it."""
    if other is not None and other != pa.null() and _can_be(texts, other):
        return other
    usual = inferred_type(texts)
    for type_, spelling in _PATH_SPELLINGS.items() if usual == pa.string() else ():
        is_spelled = all(spelling.fullmatch(text) for text in texts)
        if type_ == pa.float64():
            short = all(len(text) <= _FLOAT_DIGITS for text in texts)
            is_spelled = is_spelled and short and len(set(map(float, texts))) == len(texts)
        if is_spelled and _can_be(texts, type_):
            return type_
    return usual


def _can_be(texts: set[str], type_: pa.DataType) -> bool:
    try:
        for text in texts:
            constant(text, type_)
    except DistsketchError:
        return False
    return not pa.types.is_floating(type_) or all(_is_kept(text, type_) for text in texts)


def _is_kept(text: str, float_type: pa.DataType) -> bool:
    """Whether a float can have been written so. 2^53 + 1 cannot: it would be read as 2^53."""
    if not text.removeprefix("-").isdecimal():
        return True
    value = np.dtype(f"float{float_type.bit_width}").type(text)
    return Decimal(text) in (Decimal(float(value)), Decimal(str(value)))


def filters_of(texts: Sequence[str], renames: Mapping[str, str]) -> tuple[Filter, ...]:
    """Parse filters that use BEFORE's names, for a side that has `renames` in their place."""

    def new_name(token: re.Match[str]) -> str:
        name = token[2] or (token[1] or "").replace('""', '"')
        old = find_column(name, renames)
        return token[0] if old is None else '"' + renames[old].replace('"', '""') + '"'

    filters: list[Filter] = []
    for filter_ in map(parse_filter, texts):
        if isinstance(filter_, Condition) and (old := find_column(filter_.column, renames)):
            filters.append(replace(filter_, column=renames[old]))
        elif isinstance(filter_, Condition):
            filters.append(filter_)
        else:
            filters.append(parse_filter(_TOKEN.sub(new_name, filter_.text)))
    return tuple(filters)
