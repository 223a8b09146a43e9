"""Two old ways to store dates and times, turned into Arrow's: INT96, and Spark's legacy calendar.

An INT96 timestamp holds both far years and nanoseconds, and no Arrow unit does. So it is read
twice: in microseconds, and in nanoseconds that wrap outside the years 1677 to 2262.

The legacy calendar is Julian before 15 October 1582, and before 1900 it gives each zone today's
standard offset in place of local mean time. What the user saw, and meant, is the date and the time
of day. So those are kept, and the stored number changes.
"""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.errors import DistsketchError
from distsketch.keys.arrays import from_numpy, to_numpy, unwrapped
from distsketch.sources.parquet.leaves import leaves_of, with_leaves

Columns = dict[str, pa.Array]


def with_nanoseconds(columns: Columns, wrapped: Mapping[str, pa.Array]) -> Iterator[Columns]:
    """Give each column of `wrapped` the unit that holds it, splitting the rows if none does."""
    if not wrapped:
        yield columns
        return
    name, *others = wrapped
    rest = {other: wrapped[other] for other in others}
    micros, nanos = columns[name], wrapped[name]
    pairs = zip(leaves_of(micros), leaves_of(nanos), strict=True)
    leaves = [_in_one_unit(coarse, fine) for coarse, fine in pairs]
    if not any(leaf is None for leaf in leaves):
        yield from with_nanoseconds({**columns, name: with_leaves(micros, iter(leaves))}, rest)
        return
    if not pa.types.is_timestamp(micros.type):
        raise _far_and_fine(name)
    is_fine, is_far = _needs(micros, nanos)
    if (is_fine & is_far).any():
        raise _far_and_fine(name)
    for chosen, version in ((is_fine, nanos), (~is_fine, micros)):
        rows = from_numpy(np.flatnonzero(chosen))
        yield from with_nanoseconds(_taken({**columns, name: version}, rows), _taken(rest, rows))


def _in_one_unit(micros: pa.Array, nanos: pa.Array) -> pa.Array | None:
    if micros.type == nanos.type:  # A leaf of another type, or a batch of nulls.
        return micros
    is_fine, is_far = _needs(micros, nanos)
    if not is_fine.any():
        return micros
    return None if is_far.any() else nanos


def _needs(micros: pa.Array, nanos: pa.Array) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which times need nanoseconds, and which are too far for them."""
    counts = to_numpy(micros)
    beyond = to_numpy(nanos) - counts * 1000
    is_far = np.abs(counts) >= 2**63 // 1000
    # Older Arrow wrote a time before 1970 with a negative time of day. In microseconds that reads
    # as 2^64 ns too late, and in nanoseconds it is right.
    is_far &= (beyond != 2**64 % 1000) | (counts < 0) | (counts > 2**64 // 1000)
    return beyond != 0, is_far


def _taken(columns: Mapping[str, pa.Array], rows: pa.Array) -> Columns:
    return {
        name: (array if pa.types.is_dictionary(array.type) else unwrapped(array)).take(rows)
        for name, array in columns.items()
    }


def _far_and_fine(column: str) -> DistsketchError:
    return DistsketchError(
        f"column '{column}': a time outside the years 1677 to 2262 has nanoseconds, or shares a "
        "list or a struct with one that has. No Arrow type holds that: round it to microseconds."
    )


# In days from 1970-01-01.
_FIRST_GREGORIAN_DAY = -141_427  # 1582-10-15
_FIRST_DAY_OF_1900 = -25_567
_JULIAN_MARCH_OF_YEAR_0 = -719_470
_GREGORIAN_MARCH_OF_YEAR_0 = -719_468
_DAYS_IN_FOUR_YEARS = 1461
_SECONDS_A_DAY = 86_400
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FIXED_ZONE = re.compile(r"Z|(GMT|UTC?)?([+-][0-9:]+)?")


def from_legacy_dates(dates: pa.Array) -> pa.Array:
    days = to_numpy(dates)
    if days.min(initial=0) >= _FIRST_GREGORIAN_DAY:
        return dates
    return _with_numbers(dates, _gregorian(days.astype(np.int64)).astype(np.int32))


def from_legacy_times(zone: str, times: pa.Array) -> pa.Array:
    """Move instants that a session in `zone` wrote."""
    ticks, second = to_numpy(times), _TICKS_A_SECOND[times.type.unit]
    old = np.flatnonzero(ticks // second < _FIRST_DAY_OF_1900 * _SECONDS_A_DAY)
    if not len(old):
        return times
    seconds, fractions = np.divmod(ticks[old], second)
    days, time_of_day = np.divmod(seconds + _standard_offset(zone), _SECONDS_A_DAY)
    moved = ticks.copy()
    moved[old] = _instants(_gregorian(days) * _SECONDS_A_DAY + time_of_day, zone) * second
    moved[old] += fractions
    return _with_numbers(times, moved)


def _gregorian(days: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the days that have the same year, month and day. A lost 29 February is 1 March."""
    # Years start in March here, so that a leap day is the last of its year.
    since_year_0 = days - _JULIAN_MARCH_OF_YEAR_0
    year = (4 * since_year_0 + 3) // _DAYS_IN_FOUR_YEARS
    leap_days_dropped = year // 100 - year // 400
    moved = since_year_0 - leap_days_dropped + _GREGORIAN_MARCH_OF_YEAR_0
    return np.where(days < _FIRST_GREGORIAN_DAY, moved, days)


def _standard_offset(zone: str) -> int:
    """Return a zone's seconds east of UTC, outside summer time."""
    if _FIXED_ZONE.fullmatch(zone):
        hours, _, minutes = (re.sub(r"^[A-Z]*[+-]?", "", zone) or "0").partition(":")
        if len(hours) == len("hhmm"):
            hours, minutes = hours[:2], hours[2:]
        return (int(hours) * 3600 + int(minutes[:2] or 0) * 60) * (-1 if "-" in zone else 1)
    try:
        rules = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        raise DistsketchError(
            f"it has times before 1900 in Spark's legacy calendar, in the unknown zone '{zone}'. "
            "Write it again with Spark's rebase mode set to CORRECTED."
        ) from None
    offsets = (rules.utcoffset(dt.datetime(2037, month, 1)) for month in (1, 7))
    return min(int(offset.total_seconds()) for offset in offsets if offset is not None)


def _instants(local: NDArray[np.int64], zone: str) -> NDArray[np.int64]:
    """Turn a zone's clock times into instants, both in seconds."""
    if _FIXED_ZONE.fullmatch(zone):
        return local - _standard_offset(zone)
    clock = from_numpy(local).view(pa.timestamp("s"))
    return to_numpy(pc.assume_timezone(clock, zone, ambiguous="latest", nonexistent="latest"))


def _with_numbers(array: pa.Array, numbers: NDArray[np.int32 | np.int64]) -> pa.Array:
    """Return other numbers with an array's type and nulls."""
    changed = from_numpy(numbers).view(array.type)
    return pc.if_else(array.is_valid(), changed, array) if array.null_count else changed
