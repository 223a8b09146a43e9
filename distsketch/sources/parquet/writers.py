"""What a file's writer recorded beside the Parquet schema, which changes what its values mean."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distsketch.sources.parquet.legacy_calendar import from_legacy_dates, from_legacy_times

Repair = Callable[[pa.Array], pa.Array]  # From the values that Arrow reads to those that are meant.

_SPARK = b"org.apache.spark."


@dataclass(frozen=True)
class PandasNotes:
    """The part of pandas' metadata that the Parquet schema may lack."""

    ranges: Mapping[str, range] = field(default_factory=dict)  # Named indexes that are not stored.
    durations: frozenset[str] = frozenset()
    zones: Mapping[str, str] = field(default_factory=dict)


@lru_cache(maxsize=16)  # The files of a dataset mostly have the same text.
def pandas_notes(text: bytes | None) -> PandasNotes:
    """Read pandas' metadata. What is malformed says nothing: other readers ignore it too."""
    if text is None:
        return PandasNotes()
    try:
        notes = json.loads(text)
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in notes["index_columns"]
            if isinstance(index, dict) and index["kind"] == "range" and index["name"] is not None
        }
        durations, zones = set(), {}
        for column in notes["columns"]:
            name = column.get("field_name") or column["name"]
            if str(column.get("numpy_type")).startswith("timedelta64"):
                durations.add(name)
            if column.get("pandas_type") == "datetimetz":
                zones[name] = column["metadata"]["timezone"]
    except (ValueError, LookupError, TypeError, AttributeError):
        return PandasNotes()
    return PandasNotes(ranges, frozenset(durations), zones)


def pandas_repair(notes: PandasNotes, name: str, type_: pa.DataType) -> Repair | None:
    """Restore what fastparquet records only for pandas: a duration, or the zone of a time."""
    if name in notes.durations and pa.types.is_time64(type_):
        return partial(_viewed_as, pa.duration(type_.unit))
    zone = notes.zones.get(name)
    if pa.types.is_timestamp(type_) and type_.tz in (None, "UTC") and zone not in (None, type_.tz):
        return partial(_in_zone, zone if _is_known_zone(zone) else "UTC")
    return None


def spark_repair(notes: Mapping[bytes, bytes], column: pq.ColumnSchema) -> Repair | None:
    """Undo Spark's legacy calendar, where the footer marks it or the version knew no other."""
    version = re.match(rb"(\d+)\.(\d+)", notes.get(_SPARK + b"version", b""))
    if version is None:
        return None
    is_int96 = column.physical_type == "INT96"
    mark, reformed = (b"legacyINT96", (3, 1)) if is_int96 else (b"legacyDateTime", (3, 0))
    if _SPARK + mark not in notes and (int(version[1]), int(version[2])) >= reformed:
        return None
    logical = json.loads(column.logical_type.to_json())
    if logical["Type"] == "Date":
        return from_legacy_dates
    if is_int96 or (logical["Type"] == "Timestamp" and logical["isAdjustedToUTC"]):
        zone = notes.get(_SPARK + b"timeZone", b"UTC").decode(errors="replace")
        return partial(from_legacy_times, zone)
    return None


def _viewed_as(type_: pa.DataType, array: pa.Array) -> pa.Array:
    return array.view(type_)


def _in_zone(zone: str, times: pa.Array) -> pa.Array:
    return times.view(pa.timestamp(times.type.unit, zone))


def _is_known_zone(zone: str) -> bool:
    with suppress(pa.ArrowException, TypeError):
        pc.hour(pa.nulls(1, pa.timestamp("s", zone)))
        return True
    return False
