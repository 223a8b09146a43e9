"""Finding out what a dataset holds: listing its files, and reading their footers in parallel."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from distsketch.errors import UsageError
from distsketch.execution.graph import Stage
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.sources.datafile import DataFile, declared_types
from distsketch.sources.folder_filters import pruned
from distsketch.sources.listing import inventory_of, some
from distsketch.sources.parquet.catalog import Catalog, partition_types
from distsketch.sources.parquet.footers import Footer, read_footers
from distsketch.sources.parquet.plan import parquet_files
from distsketch.sources.tables.detection import is_table_object, location_of
from distsketch.storage.location import Location, StorageOptions

# Footers are read in up to this many tasks, or four a thread, with _FOOTERS_PER_TASK or more each.
_FOOTER_TASKS, _FOOTERS_PER_TASK = 32, 8


@dataclass(frozen=True)
class FileListing:
    """The files of a dataset. It can stand for the dataset wherever a source is opened."""

    locations: Sequence[Location]
    every: Sequence[DataFile]  # All of them decide the types of the partitions.
    files: Sequence[DataFile]  # Those to read.
    declared: Mapping[str, pa.DataType]  # The columns of the tables among the locations.


def locations_of(source: object, options: StorageOptions | None) -> list[Location] | None:
    """Return the paths or tables that a source names, or None if it is something else."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths:
        raise UsageError("The list of paths is empty.")
    if not all(isinstance(path, str | os.PathLike) or is_table_object(path) for path in paths):
        return None
    return [location_of(path, options) for path in paths]


def listing_of(source: object, options: StorageOptions | None) -> FileListing | None:
    """List a source, or return None if it is not files."""
    if isinstance(source, FileListing):
        return source
    locations = locations_of(source, options)
    if locations is None:
        return None
    files, declared = inventory_of(locations)
    return FileListing(locations, files, files, declared)


def survey(
    listing: FileListing, query: Query, runner: Runner, *, every_column: bool = False
) -> Catalog:
    """Read the footers of the files whose partitions may pass a query's filters."""
    name = some(listing.locations)
    if not listing.every:
        return Catalog([], {}, listing.declared, name)
    passing = {file.location for file in pruned(listing.every, query)}
    files = [file for file in listing.files if file.location in passing]
    if files:
        return catalog_of(files, listing.every, query, runner, name, every_column=every_column)
    # One footer is needed to check the columns, but none of its rows are.
    sample = listing.every[:1]
    catalog = catalog_of(sample, listing.every, query, runner, name, every_column=every_column)
    catalog.footers = [(file, replace(f, group_rows=(), extents={})) for file, f in catalog.footers]
    return catalog


def catalog_of(
    files: Sequence[DataFile],
    every: Sequence[DataFile],
    query: Query,
    runner: Runner,
    name: str,
    *,
    every_column: bool = False,
) -> Catalog:
    """Read the footers of some of a dataset's files."""
    filtered = {column for filter_ in query.filters for column in filter_.candidates}
    footers = _footers_of(files, None if every_column else query.candidates, runner, filtered)
    in_paths = partition_types(every)
    return Catalog(parquet_files(files, footers, name), in_paths, declared_types(every), name)


def _footers_of(
    files: Sequence[DataFile],
    columns: Collection[str] | None,
    runner: Runner,
    filtered: Collection[str],
) -> list[Footer | None]:
    """Run `read_footers` in parallel."""
    stage, most = Stage("read-footers"), max(_FOOTER_TASKS, 4 * runner.threads)
    size = max(_FOOTERS_PER_TASK, math.ceil(len(files) / most))
    groups = [files[start : start + size] for start in range(0, len(files), size)]
    work = [stage.task(read_footers, group, columns, filtered) for group in groups]
    return [footer for group in runner.compute(work, "Reading footers", work) for footer in group]
