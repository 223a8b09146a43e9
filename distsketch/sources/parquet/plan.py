"""From files and their footers to one way of reading them all."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr.columns import Spelling
from distsketch.expr.query import Query
from distsketch.keys.kinds import KeyTypes
from distsketch.sources.datafile import DataFile
from distsketch.sources.listing import some
from distsketch.sources.parquet.catalog import Catalog, Types
from distsketch.sources.parquet.footers import Footer
from distsketch.sources.parquet.statistics import groups_that_may_pass
from distsketch.sources.text_files import text_advice

_log = logging.getLogger("distsketch")


@dataclass(frozen=True)
class Reading:
    """What every shard needs, to give the same columns whatever its files are like."""

    query: Query
    partition_types: dict[str, pa.DataType]
    int96_zones: dict[str, str]  # INT96 columns that other files show to be instants.
    spelling: Spelling = field(default_factory=Spelling)
    rows: int = 0  # In all the shards.
    # Whether the weights are floats. Their sum depends on its order, so skipping a row group
    # must change no shard or batch of the others.
    in_fixed_order: bool = False
    key_types: KeyTypes = ()  # If given, keys that are another kind of number are converted.
    side: str = ""  # Of a job with several sources, for messages.


@dataclass(frozen=True)
class Plan:
    reading: Reading
    footers: list[tuple[DataFile, Footer]]
    types: dict[str, Types]  # Of each needed column.
    term_types: dict[str, Types]  # Of each key and the weight, by their texts.


def parquet_files(
    files: Sequence[DataFile], footers: Sequence[Footer | None], source: str
) -> list[tuple[DataFile, Footer]]:
    """Pair the files with their footers, and tell the user of those that are not Parquet."""
    pairs = [(file, footer) for file, footer in zip(files, footers, strict=True) if footer]
    strangers = [file.location for file, footer in zip(files, footers, strict=True) if not footer]
    if strangers and not pairs:
        advice = next(filter(None, (text_advice(str(location)) for location in strangers)), "")
        raise DistsketchError(
            f"There are no Parquet files in {source}, only {some(strangers)}.{advice}"
        )
    if strangers:
        _log.warning(f"Skipped, as not Parquet: {some(strangers)}.")
    return pairs


def plan_of(catalog: Catalog, query: Query, zones: Mapping[str, str]) -> Plan:
    """Check a query against a dataset. `zones` are those of the job's other sources."""

    @cache
    def types_of(name: str) -> Types:
        return catalog.types(name, zones.get(name.lower()))

    if catalog.footers or catalog.names or not query.key:
        query = query.resolved(catalog.names, catalog.source, types_of)
    types = {name: types_of(name) for name in query.columns}
    in_paths, int96_zones = {}, {}
    for name in query.columns:
        catalog.note_if_missing(name)
        if (type_ := catalog.type_in_paths(name, types[name])) is not None:
            in_paths[name] = type_
        if zone := catalog.zone(name) or zones.get(name.lower()):
            int96_zones[name] = zone
    query = query.partitioned_by(in_paths)
    terms = query.result_types(types)
    footers = _with_skipped_groups(catalog, query)
    reading = Reading(
        query,
        in_paths,
        int96_zones,
        catalog.spelling,
        rows=sum(sum(footer.group_rows) for _, footer in footers),
        in_fixed_order=any(map(pa.types.is_floating, terms.get(query.weight or "", ()))),
    )
    return Plan(reading, footers, types, terms)


def _with_skipped_groups(catalog: Catalog, query: Query) -> list[tuple[DataFile, Footer]]:
    footers = list(catalog.footers)
    if not any(footer.extents for _, footer in footers):
        return footers
    sizes = [len(footer.group_rows) for _, footer in footers]
    verdicts = iter(groups_that_may_pass(query, catalog.extents, sizes))
    for place, ((file, footer), size) in enumerate(zip(footers, sizes, strict=True)):
        skipped = [group for group, passes in enumerate(islice(verdicts, size)) if not passes]
        footers[place] = file, replace(footer, skipped=frozenset(skipped))
    return footers
