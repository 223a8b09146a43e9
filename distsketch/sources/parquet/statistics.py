"""The statistics of row groups, from the writers that are known to get them right.

Where they are absent, or anything about them is in doubt, they say nothing and the rows are read.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.expr.query import Query
from distsketch.expr.verdicts import Bounds, Ranges, by_bounds
from distsketch.keys.arrays import from_bytes, from_numpy, value_type
from distsketch.sources.parquet.file_schema import StoredColumn
from distsketch.sources.parquet.metadata import writer_of

Bound = int | float | bytes

# The first version of each writer whose statistics hold for every type. Before it, and in other
# writers, bytes were ordered as signed, NaN spoiled bounds, or nulls went uncounted.
_SOUND_SINCE = {
    "parquet-cpp-arrow": (11, 0),  # Before, those of a dictionary covered only its first batch.
    "parquet-mr": (1, 10),
    "parquet-rs": (20, 0),
    "delta-rs": (0, 0),
    "duckdb": (1, 0),
    "polars": (1, 45),  # Before, it named no version.
}
_UNITS = {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}
_TEXTS = (pa.string(), pa.large_string())
_BINARIES = (pa.binary(), pa.large_binary())


class Extent(NamedTuple):
    """What is known of one column in one row group. The default is nothing."""

    bounds: tuple[Bound, Bound] | None = None  # No value but NaN is outside them.
    may_have_nulls: bool = True
    may_have_values: bool = True


@dataclass(frozen=True)
class Extents:
    type: pa.DataType
    groups: tuple[Extent, ...]


def read_extents(metadata: pq.FileMetaData, column: StoredColumn) -> Extents | None:
    """Return a column's statistics, or None if they do not describe the values that a job sees."""
    if not column.is_flat or column.repairs or column.has_int96 or not column.leaves:
        return None
    leaf, type_ = column.leaves[0], value_type(column.raw_type)
    if not _is_sound(metadata):
        return None
    has_bounds = _bounds_apply(metadata.schema.column(leaf), type_)
    extents = []
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        statistics, extent = group.column(leaf).statistics, Extent()
        if statistics is not None and has_bounds and statistics.has_min_max:
            extent = Extent(_bounds(statistics.min_raw, statistics.max_raw, type_))
        if statistics is not None and statistics.has_null_count:
            nulls = statistics.null_count
            # Writers differ on whether a null struct counts as a null field.
            may_have_nulls = nulls != 0 or len(column.path) > 1
            extent = Extent(extent.bounds, may_have_nulls, nulls != group.num_rows)
        extents.append(extent)
    return Extents(type_, tuple(extents))


def queries_by_group(
    query: Query,
    extents_of: Callable[[str], Sequence[Extents | None]],
    sizes: Sequence[int],
) -> list[Query | None]:
    """Return what `Query.by_block` does, for each row group of some files in order.

    `extents_of` gives a column's extents in each file, and `sizes` the files' numbers of groups.
    """
    bounds_of = cache(lambda name: column_bounds(extents_of(name), sizes))
    return query.by_block(partial(by_bounds, bounds_of, sum(sizes)), sum(sizes))


def column_bounds(files: Sequence[Extents | None], sizes: Sequence[int]) -> Bounds:
    """Join a column's statistics in some files, which have `sizes` row groups, to judge at once."""
    every: list[Extent] = []
    by_type: dict[pa.DataType, list[tuple[int, Bound, Bound]]] = {}
    for extents, size in zip(files, sizes, strict=True):
        for extent in extents.groups if extents else [Extent()] * size:
            if extents and extent.bounds:
                by_type.setdefault(extents.type, []).append((len(every), *extent.bounds))
            every.append(extent)
    ranges = []
    for type_, known in by_type.items():
        groups, lows, highs = zip(*known, strict=True)
        ranges.append(Ranges(list(groups), _as_array(lows, type_), _as_array(highs, type_)))
    nulls = np.array([extent.may_have_nulls for extent in every], bool)
    return Bounds(nulls, np.array([extent.may_have_values for extent in every], bool), ranges)


def has_only_nulls(
    metadata: pq.FileMetaData, groups: Sequence[pq.RowGroupMetaData], column: StoredColumn
) -> bool:
    """Whether a file, with these row groups, is known to have no value in a column."""
    if not column.is_flat:
        return False
    for group in groups:
        if rows := group.num_rows:
            statistics = group.column(column.leaves[0]).statistics
            if not (statistics and statistics.null_count == rows and _is_sound(metadata)):
                return False
    return True


def _is_sound(metadata: pq.FileMetaData) -> bool:
    name, version = writer_of(metadata.created_by)
    return name in _SOUND_SINCE and version >= _SOUND_SINCE[name]


def _bounds_apply(stored: pq.ColumnSchema, type_: pa.DataType) -> bool:
    """Whether a column's bounds are in the units and the order of its type."""
    types, physical = pa.types, stored.physical_type
    if types.is_timestamp(type_) or types.is_time(type_):
        unit = json.loads(stored.logical_type.to_json()).get("timeUnit")
        return bool(_UNITS.get(unit) == type_.unit)
    if types.is_decimal(type_):
        return bool(physical != "BYTE_ARRAY" and stored.scale == type_.scale)
    if types.is_integer(type_) or types.is_date32(type_) or types.is_duration(type_):
        return bool(physical == ("INT64" if type_.bit_width == 64 else "INT32"))
    if types.is_floating(type_):
        return bool(physical in ("FLOAT", "DOUBLE"))
    return bool(physical == "BOOLEAN" or (physical == "BYTE_ARRAY" and type_ in _TEXTS + _BINARIES))


def _bounds(low: Bound, high: Bound, type_: pa.DataType) -> tuple[Bound, Bound] | None:
    """Turn stored bounds into numbers or bytes that Python orders as the type does."""
    if isinstance(low, bytes) and isinstance(high, bytes) and not pa.types.is_decimal(type_):
        # Text may be cut short, and the upper bound then raised: both still hold.
        return (low, high) if low <= high else None
    least, most = _number(low, type_), _number(high, type_)
    return (least, most) if least <= most else None  # This also fails where either is NaN.


def _number(bound: Bound, type_: pa.DataType) -> int | float:
    if isinstance(bound, bytes):
        return int.from_bytes(bound, "big", signed=True)
    if pa.types.is_unsigned_integer(type_):  # It is stored in the bits of a signed one.
        return int(bound) % (1 << int(type_.bit_width))
    return bound


def _as_array(bounds: Sequence[Bound], type_: pa.DataType) -> pa.Array:
    if type_ in _TEXTS + _BINARIES:
        texts = from_bytes([bound for bound in bounds if isinstance(bound, bytes)])
        return texts.view(pa.large_string()) if type_ in _TEXTS else texts
    if pa.types.is_floating(type_):
        return from_numpy(np.array(bounds, f"f{type_.byte_width}"))
    if pa.types.is_boolean(type_):
        return from_numpy(np.array(bounds, np.uint8)).cast(type_)
    width = type_.byte_width
    data = b"".join((int(bound) % 256**width).to_bytes(width, "little") for bound in bounds)
    return pa.Array.from_buffers(type_, len(bounds), [None, pa.py_buffer(data)])
