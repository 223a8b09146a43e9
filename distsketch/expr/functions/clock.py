"""Between instants and what the clocks of a zone show."""

import datetime as dt
from collections.abc import Callable, Iterable
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.values import (
    MOMENTS,
    Value,
    kind,
    on_array,
    require,
    with_nulls_of,
)
from distsketch.keys.arrays import to_numpy

UTC = "UTC"
TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

# In seconds since 1970. Arrow reads a zone's list of changes, which ends in 2037, and not its rule.
_ARROW_RULES_END = int(dt.datetime(2037, 9, 1, tzinfo=dt.UTC).timestamp())
_PYTHON_TIMES_END = int(dt.datetime(9999, 12, 30, tzinfo=dt.UTC).timestamp())
_SECONDS_A_STEP = 15 * 60  # Clocks change on a quarter of an hour.


def finest_unit(types: Iterable[pa.DataType]) -> str:
    """Return microseconds, as SQL has them, unless one of the types has nanoseconds."""
    return "ns" if any(getattr(type_, "unit", None) == "ns" for type_ in types) else "us"


def zone_of(value: Value) -> str | None:
    return value.type.tz if kind(value) == "timestamp" else None


def on_the_clock(value: Value) -> Value:
    """Return a date or a time as a timestamp with no zone: what the clocks of its zone show."""
    require(value, MOMENTS, "a date or a timestamp")
    if zone_of(value) not in (None, UTC):
        value = on_array(value, _shown)
    return value.cast(pa.timestamp(finest_unit([value.type])))


def in_zone(shown: Value, zone: str | None) -> Value:
    """Return the instants at which a zone's clocks show these times.

    A time that they show twice is the later one, and one that they skip moves on by the gap.
    """
    if zone in (None, UTC):
        return shown.cast(pa.timestamp(shown.type.unit, zone))
    return on_array(shown, lambda array: _instants(array, zone))


def _shown(instants: pa.Array) -> pa.Array:
    def offset_at(time: dt.datetime, zone: dt.tzinfo) -> dt.timedelta | None:
        return time.replace(tzinfo=dt.UTC).astimezone(zone).utcoffset()

    return _mended(pc.local_timestamp(instants), instants, instants.type.tz, offset_at)


def _instants(shown: pa.Array, zone: str) -> pa.Array:
    def offset_back(time: dt.datetime, zone: dt.tzinfo) -> dt.timedelta | None:
        offsets = (time.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
        return -min(offset or dt.timedelta() for offset in offsets)

    instants = pc.assume_timezone(shown, zone, ambiguous="latest", nonexistent="earliest")
    instants = pc.add_checked(instants, pc.subtract(shown, pc.local_timestamp(instants)))
    return _mended(instants, shown, zone, offset_back)


def _mended(
    converted: pa.Array,
    given: pa.Array,
    zone: str,
    shift_at: Callable[[dt.datetime, dt.tzinfo], dt.timedelta | None],
) -> pa.Array:
    """Convert again, with Python's rules, the times for which Arrow knows of no summer time."""
    ticks, ticks_a_second = to_numpy(given), TICKS_A_SECOND[given.type.unit]
    is_late = ticks >= _ARROW_RULES_END * ticks_a_second
    if not is_late.any() or zone.startswith(("+", "-")):
        return converted
    seconds = np.minimum(ticks[is_late] // ticks_a_second, _PYTHON_TIMES_END)
    steps, which = np.unique(seconds - seconds % _SECONDS_A_STEP, return_inverse=True)
    shifts = [shift_at(time, ZoneInfo(zone)) for time in steps.astype("M8[s]").tolist()]
    mended = to_numpy(converted).copy()
    mended[is_late] = (
        ticks[is_late] + np.array(shifts, "m8[s]").view(np.int64)[which] * ticks_a_second
    )
    return with_nulls_of(given, mended).view(converted.type)
