"""Opening the sources of a job: each is planned once, and all agree on what a key is."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.keys.headings import split_alias
from distsketch.keys.kinds import KeyTypes
from distsketch.keys.spellings import arrow_type
from distsketch.sketch.parameters import Parameters
from distsketch.sources.agreement import agreed_type, check_one_unit, on_side, with_key_types
from distsketch.sources.datafile import DataFile
from distsketch.sources.objects import open_object
from distsketch.sources.parquet.catalog import Catalog, Types, has_text
from distsketch.sources.parquet.footers import Footer
from distsketch.sources.parquet.plan import Plan, plan_of
from distsketch.sources.parquet.reader import read_shard
from distsketch.sources.parquet.shards import shards
from distsketch.sources.scan import Scan, check_weight, least_rows, origin_of
from distsketch.sources.survey import FileListing, catalog_of, listing_of, survey
from distsketch.sources.tables.sharing import split_shared
from distsketch.storage.location import Location, StorageOptions

_MOST_PARTS = 10_000  # 80 kB of a sketch file.


def open_source(
    source: Any,
    query: Query,
    parameters: Parameters,
    runner: Runner,
    options: StorageOptions | None,
    *,
    sketch_types: KeyTypes = (),
) -> Scan:
    """Open the one source of a job."""
    sides = {"": (source, query)}
    return open_sides(sides, parameters, runner, options, sketch_types=sketch_types)[""]


def open_sides(
    sides: Mapping[str, tuple[Any, Query]],
    parameters: Parameters,
    runner: Runner,
    options: StorageOptions | None,
    *,
    sketch_types: KeyTypes = (),
    skip_shared: bool = False,
) -> dict[str, Scan]:
    """Open sources with the same key, whose sketches will be combined. Each has its side's name.

    `sketch_types` are those of a stored sketch that they will be combined with too. With
    `skip_shared`, the files that two versions of a table both have are left out.
    """
    queries = {side: query for side, (_, query) in sides.items()}
    first = next(iter(queries.values()), Query(()))
    key, weight = first.key, first.weight
    listed = {side: listing_of(source, options) for side, (source, _) in sides.items()}
    listings = {side: listing for side, listing in listed.items() if listing}
    if skip_shared and len(listings) == 2:
        listings = _without_shared(listings, queries)
    catalogs = {side: survey(each, queries[side], runner) for side, each in listings.items()}
    objects = {side: open_object(*sides[side], parameters) for side in sides if not listed[side]}
    plans = _plans(catalogs, objects, queries, sketch_types)
    term_types = {
        side: plans[side].term_types if side in plans else _term_types(objects[side])
        for side in sides
    }
    _check_unit(weight, term_types)
    key_types = _key_types(key, term_types, sketch_types)
    opened = {
        side: replace(source, adapt=partial(with_key_types, key, key_types, side))
        for side, source in objects.items()
    }
    for side, plan in plans.items():
        agreed = replace(plan, reading=replace(plan.reading, key_types=key_types, side=side))
        listing = listings[side]
        source = parquet_source(agreed, plan.footers, parameters, listing.locations)
        opened[side] = replace(source, is_partial=len(listing.files) < len(listing.every))
    return {side: opened[side] for side in sides}


def _without_shared(
    listings: Mapping[str, FileListing], queries: Mapping[str, Query]
) -> dict[str, FileListing]:
    """Leave out the files of two sides that cancel, as they do only under the same filters."""
    (first, before), (second, after) = listings.items()
    if queries[first] != queries[second] or queries[first].sides:
        return dict(listings)
    split = split_shared(before.files, after.files, queries[first].candidates)
    return {first: replace(before, files=split.before), second: replace(after, files=split.after)}


def _term_types(source: Scan) -> dict[str, Types]:
    return source.query.result_types(source.types) if source.types else {}


def _plans(
    catalogs: Mapping[str, Catalog],
    objects: Mapping[str, Scan],
    queries: Mapping[str, Query],
    sketch_types: KeyTypes,
) -> dict[str, Plan]:
    """Plan each dataset, and let the job's other sources settle what its own files leave open.

    If `month=01` makes one side's folders text, `month=12` on the other is text too. And INT96
    times take the zone that the column has elsewhere.
    """
    known = [source.types for source in objects.values()]
    if len(queries) > 1:
        known += [each.known_types(queries[side].candidates) for side, each in catalogs.items()]
    plans = {}
    for side, catalog in catalogs.items():
        query = queries[side]
        # The keys of a sketch stand for the columns that they were made from.
        sketched = {
            split_alias(text)[0].strip(): {arrow_type(type_): "the sketch"}
            for text, type_ in zip(query.key, sketch_types, strict=False)
        }
        in_key = {name.lower() for name in Query(query.key).candidates}
        texts, zones = set(), dict[str, str]()
        for column, types in chain.from_iterable(each.items() for each in [sketched, *known]):
            if column.lower() in in_key and has_text(types):
                texts.add(column)
            for zone in filter(None, (getattr(type_, "tz", None) for type_ in types)):
                zones.setdefault(column.lower(), zone)
        plans[side] = plan_of(catalog.with_text_folders(texts), query, zones)
        check_weight(plans[side].term_types, query)
    return plans


def _on_all_sides(text: str, sides: Mapping[str, Mapping[str, Types]]) -> Types:
    """Return the types of a key or a weight, each with a file and a side that has it."""
    types: Types = {}
    for side, term_types in sides.items():
        for type_, place in term_types.get(text, {}).items():
            types.setdefault(type_, on_side(place, side))
    return types


def _check_unit(weight: str | None, sides: Mapping[str, Mapping[str, Types]]) -> None:
    if weight is not None:
        check_one_unit(weight, _on_all_sides(weight, sides))


def _key_types(
    key: Sequence[str], sides: Mapping[str, Mapping[str, Types]], sketch_types: KeyTypes
) -> KeyTypes:
    """Return the job's kind for each key column, given each side's types."""
    agreed = []
    for number, column in enumerate(key):
        # A sketch with another number of columns is refused when the two are combined.
        in_sketch = sketch_types[number] if len(sketch_types) == len(key) else None
        agreed.append(agreed_type(column, _on_all_sides(column, sides), in_sketch))
    return tuple(agreed)


def plan_files(
    files: Sequence[DataFile],
    every: Sequence[DataFile],
    query: Query,
    runner: Runner,
    name: str,
    sketch_types: KeyTypes = (),
) -> Plan:
    """Plan some of a dataset's files, for a job that makes its own shards of them."""
    catalog = catalog_of(files, every, query, runner, name)
    plan = _plans({"": catalog}, {}, {"": query}, sketch_types)[""]
    _check_unit(query.weight, {"": plan.term_types})
    key_types = _key_types(query.key, {"": plan.term_types}, sketch_types)
    return replace(plan, reading=replace(plan.reading, key_types=key_types))


def parquet_source(
    plan: Plan,
    footers: Sequence[tuple[DataFile, Footer]],
    parameters: Parameters,
    named: Sequence[Location],
) -> Scan:
    """Cut some of a plan's files into shards."""
    reading = plan.reading
    parts = shards(footers, least_rows(parameters), in_fixed_order=reading.in_fixed_order)
    files = [file for file, footer in footers if footer.group_rows]
    origin = origin_of(reading.query, named, identities(files, reading.query))
    reads = [partial(read_shard, part, reading) for part in parts]
    return Scan(reading.query, [(read, []) for read in reads], origin, plan.types)


def identities(files: Sequence[DataFile], query: Query) -> list[int]:
    """Identify what an encoding reads, file by file, or in one number where they are very many."""
    groups = [[file] for file in files] if len(files) <= _MOST_PARTS else [files]
    return [identity(group, query) for group in groups]


def identity(files: Sequence[DataFile], query: Query, *more: str) -> int:
    """Return the same number for the same rows of the same files."""
    conditions = sorted(filter_.recipe for filter_ in query.where)
    if query.sides:
        more = (*more, json.dumps([[each.recipe for each in side] for side in query.sides]))
    columns = query.candidates if any(file.table for file in files) else []
    listed = [(file.location.path, file.stamp_for(columns)) for file in files]
    recipe = json.dumps([query.key, query.weight, conditions, listed, *more])
    return int.from_bytes(hashlib.sha256(recipe.encode()).digest()[:8], "little")
