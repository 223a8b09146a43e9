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
from distsketch.sources.datafile import declared_types
from distsketch.sources.dataset import Dataset, Hints, Scan, Schema
from distsketch.sources.files import FileDataset
from distsketch.sources.open import open_dataset
from distsketch.sources.parquet.catalog import Catalog
from distsketch.sources.partitions import constant, inferred_type, partition_values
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
class Table:
    """A dataset whose columns are all wanted, and the filters on its rows."""

    dataset: Dataset
    filters: tuple[Filter, ...]
    schema: Schema

    @property
    def names(self) -> list[str]:
        names = dict.fromkeys(self.schema.top_level)
        return [name for name in names if not _UNNAMED_INDEX.fullmatch(name)]

    def type_of(self, name: str) -> pa.DataType | None:
        return next(iter(self.schema.types(name)), None)

    def texts_in_paths(self) -> dict[str, set[str]]:
        """Return the values of each column that has no type, as only paths hold it."""
        if not isinstance(self.dataset, FileDataset) or not isinstance(self.schema, Catalog):
            return {}
        files, names, texts = self.dataset.files, self.names, dict[str, set[str]]()
        stored = {footer.top_level for _, footer in self.schema.footers}
        typed = set(declared_types(files)).union(*stored)
        for own, text in {pair for file in files for pair in file.partitions.items()}:
            if text is not None and find_column(own, typed) is None:
                texts.setdefault(find_column(own, names) or own, set()).add(text)
        return texts

    def named_folders(self) -> dict[str, str | None]:
        """Return the columns that are only a folder in the path that was given, as `s/day=1`."""
        if not isinstance(self.dataset, FileDataset):
            return {}
        named = [partition_values(each.path.split("/"), 0) for each in self.dataset.locations]
        found = [*named, *(file.partitions for file in self.dataset.files)]
        return {
            name: named[0][name]
            for name in self.texts_in_paths().keys() & named[0].keys()
            if all(each.get(name) == named[0][name] for each in found)
        }

    def scan(self, names: Sequence[str], untyped: Mapping[str, pa.DataType]) -> Scan:
        """Bind some columns. `untyped` are the types of those that only paths hold."""
        return self.dataset.bind(Query(tuple(names), where=self.filters), Hints(untyped))


def open_table(
    source: Any, filters: tuple[Filter, ...], storage: StorageOptions | None, runner: Runner
) -> Table:
    dataset = open_dataset(source, storage, runner)
    table = Table(dataset, filters, dataset.schema(Query((), where=filters, needs_key=False)))
    if not table.names:
        raise UsageError("A table with no columns cannot be compared.")
    return table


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
