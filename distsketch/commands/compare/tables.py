"""Opening a source for its whole rows: first the names of its columns, then those that count."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.filters import Filter
from distsketch.expr.query import Query
from distsketch.sources.dataset import Dataset, Hints, Scan, Schema
from distsketch.sources.files import FileDataset
from distsketch.sources.open import open_dataset
from distsketch.sources.partitions import partition_values
from distsketch.sources.text.schema import TextSchema

# Where pandas stores an index that has no name. In a DataFrame, that is no column either.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class Table:
    """A dataset whose columns are all wanted, and the filters on its rows."""

    dataset: Dataset
    filters: tuple[Filter, ...]
    schema: Schema

    @classmethod
    def of(cls, dataset: Dataset, filters: tuple[Filter, ...]) -> "Table":
        return cls(dataset, filters, dataset.schema(Query((), where=filters, needs_key=False)))

    @property
    def names(self) -> list[str]:
        names = dict.fromkeys(self.schema.top_level)
        return [name for name in names if not _UNNAMED_INDEX.fullmatch(name)]

    @property
    def untyped(self) -> set[str]:
        """The columns that text files hold."""
        return set(self.schema.untyped)

    @property
    def partitions(self) -> set[str]:
        files = self.dataset.files if isinstance(self.dataset, FileDataset) else []
        return {name for file in files for name in file.partitions}

    def type_of(self, name: str) -> pa.DataType | None:
        return next(iter(self.schema.types(name)), None)

    def texts_in_paths(self) -> dict[str, set[str]]:
        """Return the values of each column that has no type, as only paths hold it."""
        files = self.dataset.files if isinstance(self.dataset, FileDataset) else []
        return self.schema.texts_in_paths(files)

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
        """Bind some columns. `untyped` are the types of those that have none of their own."""
        return self.dataset.bind(Query(tuple(names), where=self.filters), Hints(untyped))


def open_table(source: Any, filters: tuple[Filter, ...], request: Request, runner: Runner) -> Table:
    dataset = open_dataset(source, request.storage_options, runner, request.text_options)
    table = Table.of(dataset, filters)
    if isinstance(table.schema, TextSchema):
        table.schema.check_not_empty()
    if not table.names:
        raise UsageError("A table with no columns cannot be compared.")
    return table


def filters_of(texts: Sequence[str], renames: Mapping[str, str]) -> tuple[Filter, ...]:
    """Return filters that use BEFORE's names, for a side that has `renames` in their place."""
    return tuple(Filter(text).with_renames(renames) for text in texts)
