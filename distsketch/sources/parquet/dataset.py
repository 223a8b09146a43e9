"""Parquet files as a dataset: their footers give the schema, and their row groups the shards."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import compress, islice, repeat
from typing import Self

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage
from distsketch.expr.query import Query
from distsketch.notes import tell
from distsketch.sources.agreement import Types
from distsketch.sources.datafile import DataFile, declared_types
from distsketch.sources.dataset import NO_HINTS, Hints, Shard
from distsketch.sources.files import FileDataset, FileScan
from distsketch.sources.listing import some
from distsketch.sources.parquet.catalog import Catalog
from distsketch.sources.parquet.footers import Footer, read_footers
from distsketch.sources.parquet.reader import ReadPlan, read_shard
from distsketch.sources.parquet.shards import Piece, equal_shards, shards
from distsketch.sources.parquet.statistics import queries_by_group
from distsketch.sources.partitions import partition_types

# Footers are read in up to four tasks a thread, as each examines a schema anew, or this many if
# they are remote. Each has _FOOTERS_PER_TASK or more.
_REMOTE_FOOTER_TASKS, _FOOTERS_PER_TASK = 32, 8

_Footers = list[tuple[DataFile, Footer]]


@dataclass(frozen=True, kw_only=True)
class ParquetScan(FileScan):
    footers: _Footers
    in_fixed_order: bool  # As in `ReadPlan`.

    @property
    def file_rows(self) -> list[tuple[DataFile, int]]:
        return [(file, sum(each.group_rows)) for file, each in self.footers if each.group_rows]

    def pieces(self, least_rows: int) -> list[list[Piece]]:
        return shards(self.footers, least_rows, in_fixed_order=self.in_fixed_order)

    def shards_for(self, lanes: int) -> list[Shard]:
        return self._as_shards(equal_shards(self.footers, lanes))

    def only(self, files: Iterable[DataFile]) -> Self:
        locations = {file.location for file in files}
        footers = [(file, footer) for file, footer in self.footers if file.location in locations]
        return replace(self, footers=footers, rows=_rows_to_read(footers))


@dataclass(frozen=True)
class ParquetDataset(FileDataset):
    # Footers are read once. Each catalog is kept with the query that it was read for.
    _catalogs: list[tuple[Query, Catalog]] = field(default_factory=list, init=False)

    def schema(self, query: Query) -> Catalog:
        for earlier, catalog in self._catalogs:
            if earlier == query or (not earlier.key and earlier.filters == query.filters):
                return catalog
        self._catalogs.append((query, self._read_catalog(query)))
        return self._catalogs[-1][1]

    def bind(self, query: Query, hints: Hints = NO_HINTS) -> ParquetScan:
        catalog = self.schema(query).with_path_types(hints.untyped)

        @cache
        def types_of(name: str) -> Types:
            return catalog.types(name, hints.zones.get(name.lower()))

        if catalog.footers or catalog.names or not query.key:
            query = query.resolved(catalog.names, catalog.source, types_of, catalog.partition_names)
        types = {name: types_of(name) for name in query.columns}
        in_paths, int96_zones = {}, {}
        for name in query.columns:
            catalog.note_if_missing(name)
            if (type_ := catalog.type_in_paths(name, types[name])) is not None:
                in_paths[name] = type_
            if zone := catalog.zone(name) or hints.zones.get(name.lower()):
                int96_zones[name] = zone
        term_types = query.result_types(types)
        footers = _planned(catalog, query)
        plan = ReadPlan(
            query,
            in_paths,
            int96_zones,
            catalog.spelling,
            rows=sum(sum(footer.group_rows) for _, footer in footers),
            in_fixed_order=any(map(pa.types.is_floating, term_types.get(query.weight or "", ()))),
        )
        return ParquetScan(
            query=query,
            term_types=term_types,
            rows=_rows_to_read(footers),
            locations=self.locations,
            read_pieces=partial(read_shard, plan=plan),
            footers=footers,
            in_fixed_order=plan.in_fixed_order,
        )

    def sampled_types(self, query: Query) -> dict[str, pa.DataType]:
        sample = next((file for file in self.every if not file.uncertain), self.every[0])
        with suppress(DistsketchError):  # If this file is needed, its error comes later.
            if footer := read_footers([sample], query.candidates)[0]:
                return {name: footer.types.get(name, pa.null()) for name in footer.columns}
        return {}

    def _read_catalog(self, query: Query) -> Catalog:
        """Read the footers of the files whose partitions may pass a query's filters."""
        name = some(self.locations)
        if not self.every:
            return Catalog([], {}, self.declared, name)
        wanted = self.pruned(query)
        files = wanted or self.every[:1]  # One footer is needed to check the columns.
        filtered = {column for filter_ in query.filters for column in filter_.candidates}
        read = self._read_footers(files, query.candidates if query.key else None, filtered)
        footers = _parquet_files(files, read, name)
        if not wanted:
            footers = [(file, replace(each, group_rows=(), extents={})) for file, each in footers]
        return Catalog(footers, partition_types(self.every), declared_types(self.every), name)

    def _read_footers(
        self, files: Sequence[DataFile], columns: Collection[str] | None, filtered: Collection[str]
    ) -> list[Footer | None]:
        stage, most = Stage("read-footers"), 4 * self.runner.threads
        most = most if files[0].location.is_local else max(most, _REMOTE_FOOTER_TASKS)
        size = max(_FOOTERS_PER_TASK, math.ceil(len(files) / most))
        groups = [files[start : start + size] for start in range(0, len(files), size)]
        work = [stage.task(read_footers, group, columns, filtered) for group in groups]
        read = self.runner.compute(work, "Reading footers", work)
        return [footer for group in read for footer in group]


def _parquet_files(
    files: Sequence[DataFile], footers: Sequence[Footer | None], source: str
) -> _Footers:
    """Pair the files with their footers, and leave out, with a note, those that are no data."""
    pairs = [(file, footer) for file, footer in zip(files, footers, strict=True) if footer]
    strangers = [file.location for file, footer in zip(files, footers, strict=True) if not footer]
    if strangers and not pairs:
        raise DistsketchError(
            f"There are no Parquet files in {source}, only {some(strangers)}. "
            "For CSV or JSON Lines, add --input-format."
        )
    if strangers:
        tell(f"Skipped, as not Parquet: {some(strangers)}.")
    results = [file.location for file, footer in pairs if footer.is_result]
    if 0 < len(results) < len(pairs):  # Results with no data beside them are meant to be read.
        tell(f"Skipped, as a result of distsketch and not data: {some(results)}.")
        return [(file, footer) for file, footer in pairs if not footer.is_result]
    return pairs


def _planned(catalog: Catalog, query: Query) -> _Footers:
    """Return the footers, with what the statistics leave of a query in each row group."""
    sizes = [len(footer.group_rows) for _, footer in catalog.footers]
    queries: Iterator[Query | None] = repeat(query)
    if any(footer.extents for _, footer in catalog.footers):
        queries = iter(queries_by_group(query, catalog.extents, sizes))
    return [
        (file, replace(footer, queries=tuple(islice(queries, size))))
        for (file, footer), size in zip(catalog.footers, sizes, strict=True)
    ]


def _rows_to_read(footers: _Footers) -> int:
    return sum(sum(compress(footer.group_rows, footer.queries)) for _, footer in footers)
