"""Which files a job's filters leave out by their partitions alone."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr.filters import Filter
from distsketch.expr.names import Scope
from distsketch.expr.query import Query
from distsketch.expr.rows import Rows
from distsketch.sources.datafile import DataFile
from distsketch.sources.parquet.catalog import partition_types
from distsketch.sources.parquet.footers import read_footers
from distsketch.sources.partitions import constant

Partitions = Mapping[str, str | None]


def may_filter_folders(query: Query, partition_names: Iterable[str]) -> bool:
    """Whether any filter may use a partition column. It costs no parsing."""
    used = {name.lower() for filter_ in query.filters for name in filter_.candidates}
    return any(name.lower() in used for name in partition_names)


def passing_folders(
    query: Query,
    files: Sequence[Partitions],
    types: Mapping[str, pa.DataType],
    stored: Mapping[str, pa.DataType],
) -> list[bool]:
    """Say for each file whether any of its rows may be needed. In doubt, they may.

    `types` are those of the partition columns, and `stored` has the columns of one of the files.
    A fault in a filter is left for planning to report, when all the columns are known.
    """
    known = {**stored, **types}
    schema = Scope(tuple(known), "", lambda name: [known[name]])

    def resolved(filters: Sequence[Filter]) -> tuple[Filter, ...]:
        usable = []
        for filter_ in filters:
            with suppress(DistsketchError):
                usable.append(filter_.resolved(schema))
        return tuple(usable)

    sides = tuple(map(resolved, query.sides))
    usable = replace(query, where=resolved(query.where), sides=sides).partitioned_by(types)
    names = [name for name in usable.filter_columns if name in types]
    verdicts: dict[tuple[tuple[str, str | None], ...], bool] = {}
    passing = []
    for partitions in files:
        texts = tuple((name, partitions[name]) for name in names if name in partitions)
        if texts not in verdicts:
            verdicts[texts] = usable.may_need(partial(_may_pass, _values(dict(texts), types)))
        passing.append(verdicts[texts])
    return passing


def _values(texts: Partitions, types: Mapping[str, pa.DataType]) -> dict[str, pa.Array]:
    values = {}
    for name, text in texts.items():
        with suppress(DistsketchError):  # The path spells it oddly: the file's column decides.
            values[name] = constant(text, types[name])
    return values


def _may_pass(values: Mapping[str, pa.Array], filter_: Filter) -> bool:
    if not set(filter_.columns) <= set(values):
        return True
    try:
        return bool(filter_.passes(Rows.of(values)).true_count)
    except DistsketchError:  # Reading raises it, unless another filter leaves these rows out.
        return True


def pruned(files: Sequence[DataFile], query: Query) -> list[DataFile]:
    """Return the files that may have rows to read. One footer is read, for the columns' types."""
    names = {name for file in files for name in file.partitions}
    if not may_filter_folders(query, names):
        return list(files)
    types, stored = partition_types(files), {}
    with suppress(DistsketchError):  # If this file is needed, its error comes later.
        sample = next((file for file in files if not file.uncertain), files[0])
        if footer := read_footers([sample], query.candidates)[0]:
            stored = {name: footer.types.get(name, pa.null()) for name in footer.columns}
    types |= {name: stored[name] for name in types if stored.get(name, pa.null()) != pa.null()}
    passing = passing_folders(query, [file.partitions for file in files], types, stored)
    return list(compress(files, passing))
