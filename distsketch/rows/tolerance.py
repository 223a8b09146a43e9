"""--tolerance: how far apart two numbers, or two times, may be and still be equal.

A value's *measure* is the value divided by the tolerance, so two values are equal if their measures
are at most 1 apart. A float is too coarse for that, as 1.1 − 1.0 exceeds 0.1 in floats, and a time
has 19 digits. So a measure is the sum of two floats, a high and a low one, which holds 31 digits.
"""

import datetime as dt
import numbers
import re
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pyarrow as pa

from distsketch.errors import UsageError
from distsketch.jit import Array, frozen, helper, i64, kernel, u64
from distsketch.keys.arrays import null_mask, to_numpy
from distsketch.recovery.hashing import random_words, scramble
from distsketch.rows.numbers import POWERS, decimal_parts, read_decimals, time_counts

_Pair = tuple[float, float]  # A high float and a low one, which stand for their sum.

_SECONDS_IN = {"ns": "1e-9", "us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1"}
_SECONDS_IN |= {"m": "60", "min": "60", "h": "3600", "d": "86400"}
_AMOUNT = re.compile(r"\s*((?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][+-]?\d\d?)?)\s*([a-zµ]*)\s*")
# A value of 10^27 tolerances or more has no measure, and only equals itself.
_LARGEST_MEASURE = 2.0**90
_ROUNDING = 2.0**-100  # The most that rounding adds to a measure, as a share of it.
# The lines of the grid lie here between whole measures, far from any round number.
_OFFSET = 0.3819660112501051
_TAG = random_words(0, "measure", 1)[0]


@dataclass(frozen=True)
class Tolerance:
    """The largest differences that do not count. Zero means that all do."""

    numbers: Fraction = Fraction(0)
    seconds: Fraction = Fraction(0)

    @classmethod
    def of(cls, given: object) -> "Tolerance | None":
        """Read the option: a number, a length of time, or a list of both. Raises `UsageError`."""
        found = amounts_of(given)
        return cls(**found) if any(found.values()) else None

    def measures(self, array: pa.Array) -> Array | None:
        """Return a line of two floats for each plain value, or None for a type with no tolerance.

        The first is NaN for a value that has no measure: null, NaN, infinite or too large.
        """
        type_, tests = array.type, pa.types
        if tests.is_temporal(type_) and not tests.is_interval(type_) and self.seconds:
            counts, per_second = time_counts(array)
            measures = _scaled(_whole_numbers(counts[:, np.newaxis]), self.seconds * per_second)
        elif self.numbers and (values := _numbers(array)) is not None:
            measures = _scaled(values, self.numbers)
        else:
            return None
        lacking = ~(np.abs(measures[:, 0]) < _LARGEST_MEASURE)
        measures[lacking | null_mask(array) if array.null_count else lacking, 0] = np.nan
        return measures

    def blur(self, words: Array, array: pa.Array, *, wholly: bool) -> None:
        """Give one word to the values in each cell of a grid as wide as the tolerance, in place.

        If `wholly`, all values that have a measure get the same word.
        """
        if (measures := self.measures(array)) is not None:
            _blur(words, measures, wholly)


def amounts_of(given: object) -> dict[str, Fraction]:
    """Return the fields of `Tolerance` that the option gives, even as 0. Raises `UsageError`."""
    values = given if isinstance(given, list | tuple) else [] if given is None else [given]
    found = dict(map(_parsed, values))
    if len(found) < len(values):
        raise UsageError("--tolerance may be given once for numbers, and once for times.")
    return found


def _parsed(value: object) -> tuple[str, Fraction]:
    """Return which field of `Tolerance` a value is for, and the value."""
    if isinstance(value, dt.timedelta):
        nanoseconds = 1000 * (value // dt.timedelta(microseconds=1))
        value = f"{nanoseconds + getattr(value, 'nanoseconds', 0)}ns"
    is_spelled = isinstance(value, str | numbers.Number)
    match = _AMOUNT.fullmatch(str(value)) if is_spelled else None
    if not match or match[2] not in ("", *_SECONDS_IN):
        raise UsageError(
            f"--tolerance takes a number of 0 or more, such as 1e-6, or a time such as 2s, not "
            f"{value!r:.80}. The units are ns, us, ms, s, min, h and d."
        )
    if not match[2]:
        return "numbers", Fraction(match[1])
    return "seconds", Fraction(match[1]) * Fraction(_SECONDS_IN[match[2]])


def _numbers(array: pa.Array) -> Array | None:
    """Return numbers as pairs of floats. A float stands for the decimal that it prints as."""
    if pa.types.is_floating(array.type):
        with np.errstate(invalid="ignore"):  # A signalling NaN.
            return _printed(frozen(to_numpy(array).astype(np.float64, copy=False)))
    if array.type == pa.uint64():
        array = array.cast(pa.decimal128(20, 0))
    if pa.types.is_integer(array.type):
        return _whole_numbers(frozen(to_numpy(array).astype(np.int64, copy=False))[:, np.newaxis])
    if not pa.types.is_decimal(array.type):
        return None
    parts, scale = decimal_parts(array)
    values = _scaled(_whole_numbers(parts), Fraction(10**scale))
    # A decimal that equals a float is measured as that float, so no tolerance parts the two.
    words, is_float = read_decimals(array)
    values[is_float] = _printed(frozen(words[is_float].view(np.float64)))
    return values


def _scaled(values: Array, divisor: Fraction) -> Array:
    """Divide pairs of floats in place, and return them."""
    high = float(1 / divisor)
    _multiply(values, high, float(1 / divisor - Fraction(high)))
    return values


@helper
def are_close(measures: Array, i: int, j: int) -> bool:
    """Whether two lines of `measures` are at most 1 apart."""
    high, low = _sum(measures[i, 0], -measures[j, 0])
    high, low = _sum(high, low + (measures[i, 1] - measures[j, 1]))
    excess = (high - 1) + low if high > 0 else (-high - 1) - low
    return bool(excess <= _ROUNDING * (abs(measures[i, 0]) + abs(measures[j, 0])))


@helper
def _sum(a: float, b: float) -> _Pair:
    """Return a sum as it rounds, and the error of that (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@helper
def _product(a: float, b: float) -> _Pair:
    """Return a product as it rounds, and the error of that (Dekker)."""
    a_spread, b_spread = a * (2.0**27 + 1), b * (2.0**27 + 1)
    a_high, b_high = a_spread - (a_spread - a), b_spread - (b_spread - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


@kernel
def _multiply(values: Array, high: float, low: float) -> None:
    for i in range(len(values)):
        product, error = _product(values[i, 0], high)
        error += values[i, 0] * low + values[i, 1] * high
        values[i, 0], values[i, 1] = _sum(product, error)


@kernel
def _whole_numbers(parts: Array) -> Array:
    """Convert numbers in two's complement, each a line of 64-bit parts with the lowest first."""
    size, width = parts.shape
    values = np.empty((size, 2), np.float64)
    for i in range(size):
        high, low = float(parts[i, width - 1] >> 32), 0.0
        for half in range(2 * width - 2, -1, -1):
            bits = (parts[i, half // 2] >> (32 * (half % 2))) & 0xFFFFFFFF
            high, error = _sum(high * 2.0**32, float(bits))
            high, low = _sum(high, low * 2.0**32 + error)
        values[i, 0], values[i, 1] = high, low
    return values


@kernel
def _printed(floats: Array) -> Array:
    """Pair each float with what it lacks of its printed form, if that has up to 15 digits."""
    values = np.zeros((len(floats), 2), np.float64)
    for i in range(len(floats)):
        value = floats[i]
        values[i, 0] = value
        if abs(value) < 1e14 and value != np.floor(value):
            power = POWERS[int(min(len(POWERS) - 1, 14 - np.floor(np.log10(abs(value)))))]
            scaled, error = _product(value, power)
            digits = np.rint(scaled)
            if digits / power == value:
                values[i, 1] = ((digits - scaled) - error) / power
    return values


@kernel
def _blur(words: Array, measures: Array, wholly: bool) -> None:
    for i in range(len(words)):
        high, low = measures[i, 0], measures[i, 1]
        if high != high:
            continue
        # The cell's number is in two parts, as it can have more than 64 bits.
        upper = np.trunc(high * 2.0**-40)
        lower = np.floor((high - upper * 2.0**40) + (low + _OFFSET))
        cell = scramble(u64(i64(upper)) + _TAG) + u64(i64(lower))
        words[i] = _TAG if wholly else scramble(cell)
