"""Dates and times. A time that has a zone is read on the clocks of that zone."""

import datetime as dt
import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.clock import (
    TICKS_A_SECOND,
    UTC,
    finest_unit,
    in_zone,
    on_the_clock,
    zone_of,
)
from distsketch.expr.functions.coercion import united
from distsketch.expr.functions.decimals import to_double
from distsketch.expr.functions.function import Function
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    MOMENTS,
    NUMBERS,
    TEXT,
    Value,
    as_array,
    by_distinct,
    check_growth,
    kind,
    nulls_like,
    number,
    on_array,
    require,
    texts,
    with_nulls_of,
)
from distsketch.keys.arrays import to_numpy

KINDS = (*MOMENTS, "time", "duration", "interval")

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"week": 7, "day": 1}
_MICROSECONDS = {"hour": 3600 * 10**6, "minute": 60 * 10**6, "second": 10**6, "millisecond": 1000}
_UNITS = [*_MONTHS, *_DAYS, *_MICROSECONDS]
_INTERVAL_PART = re.compile(r"\s*([+-]?[0-9]{1,9})\s*([a-z]+)\s*")
_PARTS: dict[str, Callable[[Value], Value]] = {
    "year": pc.year,
    "quarter": pc.quarter,
    "month": pc.month,
    "week": pc.iso_week,
    "day": pc.day,
    "hour": pc.hour,
    "minute": pc.minute,
    "second": pc.second,
    "dayofweek": partial(pc.day_of_week, week_start=7),  # Sunday is 0.
    "isodow": partial(pc.day_of_week, count_from_zero=False),  # Monday is 1.
    "dayofyear": pc.day_of_year,
    "isoyear": pc.iso_year,
}
_OTHER_NAMES = {"dow": "dayofweek", "doy": "dayofyear"}
_FORMAT_CODES = "YymdHIMSpjaAbBGVuw%"  # Those that Arrow writes as DuckDB does.


def interval(words: str) -> pa.Scalar:
    """Read an interval such as '3 days' or '1 hour 30 minutes'."""
    words = words.lower()
    if not words.strip() or _INTERVAL_PART.sub("", words):
        raise ExpressionError("write an interval in whole units, as in interval '3 days'")
    months = days = microseconds = 0
    for digits, word in _INTERVAL_PART.findall(words):
        amount, unit = int(digits), _unit(word)
        months += amount * _MONTHS.get(unit, 0)
        days += amount * _DAYS.get(unit, 0)
        microseconds += amount * _MICROSECONDS.get(unit, 0)
    try:
        fields = np.array([(months, days, 1000 * microseconds)], "i4,i4,i8")
    except OverflowError:
        raise ExpressionError("the interval is too long") from None
    return pa.Array.from_buffers(pa.month_day_nano_interval(), 1, [None, pa.py_buffer(fields)])[0]


def _unit(word: str) -> str:
    unit = word.lower().removesuffix("s")
    if unit not in _UNITS:
        raise ExpressionError(f"'{word}' is not one of the units {', '.join(_UNITS)}")
    return unit


def add(left: Value, right: Value) -> Value:
    """Add days to a date, an interval or a duration to a time, or two durations."""
    if kind(right) in MOMENTS:
        left, right = right, left
    return _moved(left, right, 1)


def subtract(left: Value, right: Value) -> Value:
    """Two dates differ by a number of days, and two timestamps by a duration."""
    if kind(left) not in MOMENTS or kind(right) not in MOMENTS:
        return _moved(left, right, -1)
    left, right = united([left, right])
    if kind(left) == "date":
        return pc.subtract(_ticks(left), _ticks(right))
    return pc.subtract_checked(left, right)


def _moved(start: Value, step: Value, sign: int) -> Value:
    kernel = pc.add_checked if sign > 0 else pc.subtract_checked
    kinds = kind(start), kind(step)
    if kinds == ("date", "integer"):
        days = kernel(_ticks(start.cast(pa.date32())), step.cast(pa.int64()))
        return days.cast(pa.int32()).cast(pa.date32())
    if kinds[0] in MOMENTS and kinds[1] == "duration":
        unit = finest_unit([start.type, step.type])
        return kernel(cast(start, pa.timestamp(unit, zone_of(start))), step)
    if kinds[0] in MOMENTS and kinds[1] == "interval" and isinstance(step, pa.Scalar):
        if not step.is_valid:
            return nulls_like([start], pa.null())
        months, days, nanoseconds = (sign * part for part in step.as_py())
        return on_array(start, lambda array: _by_interval(array, months, days, nanoseconds))
    if "duration" in kinds and set(kinds) <= {"duration", "interval"}:
        return kernel(*united([start, step]))
    raise ExpressionError(f"it does not apply to {kinds[0]} and {kinds[1]}")


def _by_interval(array: pa.Array, months: int, days: int, nanoseconds: int) -> pa.Array:
    """Months and days move the calendar and keep the time of day. The rest is time that passes."""
    shown = on_the_clock(array)
    ticks_a_second = TICKS_A_SECOND[shown.type.unit]
    moved = cast(array, pa.timestamp(shown.type.unit, zone_of(array)))
    if months or days:
        dates = to_numpy(shown.cast(pa.date32())).astype("M8[D]")
        month = dates.astype("M8[M]")
        same_day = (month + months).astype("M8[D]") + (dates - month)
        last_day = (month + months + 1).astype("M8[D]") - 1
        shift = with_nulls_of(array, (np.minimum(same_day, last_day) - dates).astype(np.int64))
        ticks = pc.multiply_checked(pc.add(shift, number(days)), number(86_400 * ticks_a_second))
        moved = in_zone(pc.add_checked(_ticks(shown), ticks).view(shown.type), zone_of(array))
    passing = number(nanoseconds * ticks_a_second // 10**9)
    return pc.add_checked(_ticks(moved), passing).view(moved.type)


def _ticks(value: Value) -> Value:
    """Return the count that a date, a time or a duration is stored as."""
    stored = value.cast(pa.int32()) if value.type.byte_width == 4 else value
    return stored.cast(pa.int64())


def _part(array: pa.Array, name: str) -> pa.Array:
    part = _OTHER_NAMES.get(name.lower(), name.lower().removesuffix("s"))
    if part == "epoch":
        return _epoch(array)
    if part not in _PARTS:
        raise ExpressionError(f"'{name}' is not one of the parts {', '.join(_PARTS)}, epoch")
    if kind(array) == "time" and part in _MICROSECONDS:
        return _PARTS[part](array)
    return _PARTS[part](on_the_clock(array))


def _epoch(array: pa.Array) -> pa.Array:
    """Return the seconds since 1970, or the seconds of a duration, as a float."""
    require(array, [*MOMENTS, "duration"], "a date, a timestamp or a duration")
    array = on_the_clock(array) if kind(array) == "date" else array
    return pc.divide(to_double(_ticks(array)), number(float(TICKS_A_SECOND[array.type.unit])))


def _from_seconds(array: pa.Array) -> pa.Array:
    require(array, NUMBERS, "a number")
    if kind(array) == "integer":
        return array.cast(pa.int64()).view(pa.timestamp("s", UTC)).cast(pa.timestamp("us", UTC))
    microseconds = cast(pc.multiply(to_double(array), number(1e6)), pa.int64())
    return microseconds.view(pa.timestamp("us", UTC))


def _from_milliseconds(array: pa.Array) -> pa.Array:
    require(array, ["integer"], "a whole number")
    return array.cast(pa.int64()).view(pa.timestamp("ms")).cast(pa.timestamp("us"))


def _truncate(array: pa.Array, word: str) -> pa.Array:
    """Return the start of the period that each time is in. Weeks start on Monday."""
    unit, shown = _unit(word), on_the_clock(array)
    start = pc.floor_temporal(shown, unit=unit)
    if zone_of(array) and unit in _MICROSECONDS:  # The hour that clocks repeat is two periods.
        return pc.subtract(array, pc.subtract(shown, start))
    return in_zone(start, zone_of(array))


def _periods_between(start: Value, end: Value, word: str) -> Value:
    """Count the boundaries of a unit between two times. Weeks are whole spans of seven days."""
    unit = _unit(word)
    start, end = united([start, end])
    if unit in _MICROSECONDS:
        first, last = (on_array(value, lambda a: _truncate(a, unit)) for value in (start, end))
        elapsed = _ticks(pc.subtract_checked(last, first).cast(pa.duration("us")))
        return pc.divide(elapsed, number(_MICROSECONDS[unit]))
    first, last = on_the_clock(start), on_the_clock(end)
    if unit in _DAYS:
        return pc.divide(pc.days_between(first, last), number(_DAYS[unit]))
    years = pc.multiply(pc.years_between(first, last), number(12 // _MONTHS[unit]))
    if unit == "year":
        return years
    return pc.add(years, pc.subtract(_PARTS[unit](last), _PARTS[unit](first)))


def _format(array: pa.Array, pattern: str) -> pa.Array:
    for code in re.findall("%(.?)", pattern, re.DOTALL):
        if not code or code not in _FORMAT_CODES:
            known = " ".join(f"%{known}" for known in _FORMAT_CODES)
            raise ExpressionError(f"'%{code}' is not one of the codes {known}")
    check_growth(0, len(array) * len(pattern.encode()))
    seconds = pc.floor_temporal(on_the_clock(array), unit="second").cast(pa.timestamp("s"))
    return by_distinct(seconds, lambda times: pc.strftime(times, pattern).cast(TEXT))


def _at_time_zone(array: pa.Array, zone: str) -> pa.Array:
    """Return what a zone's clocks show at an instant, or the instant at which they show a time."""
    try:
        pc.local_timestamp(as_array(number(0)).view(pa.timestamp("s", zone or "?")))
    except pa.ArrowInvalid:
        raise ExpressionError(f"'{zone}' is not a time zone, such as 'Europe/Paris'") from None
    if zone_of(array):
        return on_the_clock(array.cast(pa.timestamp(array.type.unit, zone)))
    return in_zone(on_the_clock(array), zone)


def _parsed(array: pa.Array, pattern: str) -> pa.Array:
    """Read times by a pattern. Arrow's reader would take 31 February for a day in March."""
    require(array, ["text"], "text")

    def each(distinct: pa.Array) -> pa.Array:
        try:
            times = [dt.datetime.strptime(text.strip(), pattern) for text in distinct.to_pylist()]
        except (ValueError, re.error) as error:
            raise ExpressionError(f"{error!s:.200}") from None
        return texts([time.isoformat() for time in times]).cast(type_)

    type_ = pa.timestamp("us", UTC if "%z" in pattern else None)
    return by_distinct(array, each)


_PART = Function(_part, options=(str,), option_first=True)
_DIFFERENCE = Function(_periods_between, 2, options=(str,), option_first=True)

FUNCTIONS = {
    **{name: Function(partial(_part, name=name)) for name in [*_PARTS, "epoch"]},
    "date_part": _PART,
    "date_trunc": Function(_truncate, options=(str,), option_first=True),
    "date_diff": _DIFFERENCE,
    "datediff": _DIFFERENCE,
    "strftime": Function(_format, options=(str,)),
    "strptime": Function(_parsed, options=(str,)),
    "dayname": Function(partial(_format, pattern="%A")),
    "monthname": Function(partial(_format, pattern="%B")),
    "to_timestamp": Function(_from_seconds),
    "epoch_ms": Function(_from_milliseconds),
    "timezone": Function(_at_time_zone, options=(str,), option_first=True),
}
