"""Opening whatever a user gives as a source, and binding a job's sources so that they agree."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.columns import find_column
from distsketch.expr.query import Query, check_same_clocks
from distsketch.expr.untyped import key_type
from distsketch.keys.headings import split_alias
from distsketch.keys.kinds import KeyTypes
from distsketch.keys.spellings import arrow_type
from distsketch.notes import tell
from distsketch.sources.agreement import agreed_key_types, check_weight
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import Dataset, Hints, Scan, Schema
from distsketch.sources.files import FileDataset
from distsketch.sources.listing import has_parquet_ending, inventory_of, some
from distsketch.sources.memory import frames, streams
from distsketch.sources.parquet.dataset import ParquetDataset
from distsketch.sources.tables.detection import is_table_object, location_of
from distsketch.sources.tables.sharing import split_shared
from distsketch.sources.text.content import pipe_named
from distsketch.sources.text.dataset import PipeDataset, TextDataset
from distsketch.sources.text.options import NO_OPTIONS, TextOptions
from distsketch.storage.location import Location, StorageOptions
from distsketch.storage.output import check_data, is_parquet, is_result

_Sides = Mapping[str, tuple[Dataset, Query]]  # By the name of each, for messages.


def open_dataset(
    source: object, options: StorageOptions | None, runner: Runner, text: TextOptions = NO_OPTIONS
) -> Dataset:
    """Tell what a source is, and list its files. Raises `UsageError` if it is no source."""
    if pipe := pipe_named(source):
        return PipeDataset(pipe, text)
    if locations := locations_of(source, options):
        files, declared, _ = inventory_of(locations)
        if not declared and (as_text := _as_text(files, text)):
            check_data(locations, [file.location for file in as_text], [], is_table=False)
            return TextDataset(locations, as_text, as_text, declared, runner, text)
        certain = [file.location for file in files if not file.uncertain]
        others = [file.location for file in files if file.uncertain]
        check_data(locations, certain, others, is_table=bool(declared))
        return ParquetDataset(locations, files, files, declared, runner)
    if dataset := frames.as_dataset(source) or streams.as_dataset(source):
        return dataset
    raise UsageError(
        "A source is a path, a URL, a list of them, an Arrow table, stream or dataset, a "
        f"pandas, Polars or Dask DataFrame, or a DuckDB relation, not {type(source).__name__}."
    )


def _as_text(files: Sequence[DataFile], text: TextOptions) -> list[DataFile]:
    """Return the files to read as text, or none if they are a dataset of Parquet."""
    tables, texts, others = list[DataFile](), list[DataFile](), list[DataFile]()
    for file in files:
        name = file.location.name
        group = tables if has_parquet_ending(name) else texts if text.format_of(name) else others
        group.append(file)
    # Parquet may have any name. A result that was written among the text is no data.
    found = chain(tables, (file for file in [*texts[:1], *others] if is_parquet(file.location)))
    if not texts or not all(is_result(file.location) for file in found):
        return []
    if named := [file.location for file in others if not file.uncertain]:
        raise DistsketchError(
            f"{named[0]} has no ending of text. Add --input-format, or leave it out."
        )
    if skipped := [file.location for file in [*others, *tables]]:
        tell(f"Skipped, as not CSV or JSON Lines: {some(skipped)}.")
    return [replace(file, uncertain=False, stamp=file.stamp + text.stamp) for file in texts]


def locations_of(source: object, options: StorageOptions | None) -> list[Location] | None:
    """Return the paths or tables that a source names, or None if it is something else."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths:
        raise UsageError("The list of paths is empty.")
    if not all(isinstance(path, str | os.PathLike) or is_table_object(path) for path in paths):
        return None
    if pipe_named(source):
        return None
    return [location_of(path, options) for path in paths]


def bind_one(dataset: Dataset, query: Query, sketch_types: KeyTypes = ()) -> Scan:
    """As `bind_sides`, for a job with one dataset."""
    return bind_sides({"": (dataset, query)}, sketch_types)[""]


def bind_sides(
    sides: _Sides, sketch_types: KeyTypes = (), *, skip_shared: bool = False
) -> dict[str, Scan]:
    """Bind queries of one key and weight, so that equal keys get equal indices on every side.

    `sketch_types` are the kinds of key in a stored sketch that the rows will be combined with.
    With `skip_shared`, the files that two versions of a table both have are left out.
    """
    narrowed = _without_shared(sides) if skip_shared else {}
    sides = {**sides, **narrowed}
    hints = _hints(sides, sketch_types)
    scans = {side: dataset.bind(query, hints) for side, (dataset, query) in sides.items()}
    _, query = next(iter(sides.values()))
    check_same_clocks({side: scan.query for side, scan in scans.items()})
    term_types = {side: scan.term_types for side, scan in scans.items()}
    check_weight(query.weight, term_types)
    key_types = agreed_key_types(query.key, term_types, sketch_types)
    return {
        side: replace(
            scan.beside(scans.values()), key_types=key_types, side=side, is_partial=bool(narrowed)
        )
        for side, scan in scans.items()
    }


def _without_shared(sides: _Sides) -> _Sides:
    """Return two sides less the files that cancel, or nothing if there are none."""
    (first, (before, query)), (second, (after, other_query)) = sides.items()
    if not isinstance(before, FileDataset) or not isinstance(after, FileDataset):
        return {}
    if query != other_query or query.sides:
        return {}
    split = split_shared(before.files, after.files, query.candidates)
    if not split.shared:
        return {}
    return {first: (before.only(split.before), query), second: (after.only(split.after), query)}


def _hints(sides: _Sides, sketch_types: KeyTypes) -> Hints:
    """Let each input settle what the others leave open.

    A key that is text with no type takes the type that it has elsewhere, or else one for all the
    sides: with `month=01` on one, `month=12` on the other is text too. And INT96 times take the
    zone that the column has elsewhere.
    """
    _, query = next(iter(sides.values()))
    # The keys of a sketch stand for the columns that they were made from.
    known = [
        (split_alias(text)[0].strip(), arrow_type(type_))
        for text, type_ in zip(query.key, sketch_types, strict=False)
    ]
    texts: dict[str, set[str]] = {}
    has_text = False
    for dataset, own_query in sides.values() if known or len(sides) > 1 else ():
        schema = dataset.schema(own_query)
        in_paths = schema.texts_in_paths(dataset.every if isinstance(dataset, FileDataset) else [])
        has_text = has_text or bool(schema.untyped)
        for name, own in in_paths.items():
            texts.setdefault(name.lower(), set()).update(own)
        names = [name for name in own_query.candidates if not find_column(name, in_paths)]
        known += _known_types(schema, names)
    untyped, zones = {}, dict[str, str]()
    for name in Query(query.key).candidates:
        typed = (t for column, t in known if column.lower() == name.lower() and t != pa.null())
        if name.lower() in texts:
            untyped[name] = key_type(texts[name.lower()], next(typed, None))
        elif has_text and (type_ := next(typed, None)) is not None:
            untyped[name] = type_
    for column, type_ in known:
        if zone := getattr(type_, "tz", None):
            zones.setdefault(column.lower(), zone)
    return Hints(untyped, zones)


def _known_types(schema: Schema, names: Sequence[str]) -> Sequence[tuple[str, pa.DataType]]:
    known = []
    for name in names:
        with suppress(DistsketchError):  # If the job uses the column, binding it will say so.
            known += [(name, type_) for type_ in schema.types(name)]
    return known
