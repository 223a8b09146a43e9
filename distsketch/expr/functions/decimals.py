"""Decimals as 64-bit counts of their last digit, which is several times faster where they fit."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.values import (
    MOST_DIGITS,
    Value,
    kind,
    number,
    on_array,
    with_nulls_of,
)
from distsketch.keys.arrays import null_mask, raw_numbers

AWAY_FROM_ZERO = "half_towards_infinity"  # How SQL rounds a half, in Arrow's words.

_DIGITS_IN_64_BITS = 18
_WIDEST = 76  # The digits of Arrow's decimal256.


def scale_of(value: Value) -> int:
    """Return the digits after the point. An integer has none."""
    return max(value.type.scale, 0) if kind(value) == "decimal" else 0


def decimal_type(scale: int) -> pa.DataType:
    return pa.decimal128(MOST_DIGITS, scale)


def units(value: Value, scale: int | None = None) -> Value:
    """Return an integer or a decimal times 10^scale, as int64. Raise ArrowInvalid if too large."""
    counts = on_array(value, _unscaled) if kind(value) == "decimal" else value.cast(pa.int64())
    stored = value.type.scale if kind(value) == "decimal" else 0
    shift = (scale_of(value) if scale is None else scale) - stored
    if shift > _DIGITS_IN_64_BITS:
        raise pa.ArrowInvalid("overflow")
    return pc.multiply_checked(counts, number(10**shift)) if shift else counts


def from_units(counts: Value, scale: int) -> Value:
    """Return the decimals that are int64 counts of 10^-scale."""
    return on_array(counts, lambda array: _scaled(array, scale))


def widened(value: Value, scale: int) -> Value:
    """Return a decimal256, which holds any integer or decimal of SQL at any of their scales."""
    return value.cast(pa.decimal256(_WIDEST, scale))


def rounded(array: pa.Array, digits: int, mode: str = AWAY_FROM_ZERO) -> pa.Array:
    """Round integers or decimals to some digits after the point, or before it if negative."""
    stored, kept = scale_of(array), max(digits, 0)
    if digits >= stored:
        return array
    if stored - digits <= _DIGITS_IN_64_BITS:
        with suppress(pa.ArrowInvalid):
            counts = pc.round(units(array), digits - stored, mode)
            return from_units(pc.divide(counts, number(10 ** (stored - kept))), kept)
    return pc.round(widened(array, stored), digits, mode).cast(decimal_type(kept))


def to_double(value: Value) -> Value:
    """Convert any number to float64, as near as can be."""
    if kind(value) != "decimal":
        return value.cast(pa.float64(), safe=False)
    try:
        counts = units(value).cast(pa.float64())  # Refuses counts that a float would round.
    except pa.ArrowInvalid:
        return value.cast(pa.large_string()).cast(pa.float64())
    return pc.divide(counts, number(10.0 ** scale_of(value)))


def _unscaled(array: pa.Array) -> pa.Array:
    width = array.type.byte_width
    if width <= 8:
        return array.view(pa.int32() if width == 4 else pa.int64()).cast(pa.int64())
    words = raw_numbers(array, np.dtype((np.int64, (width // 8,)))).reshape(-1, width // 8)
    if array.type.precision > _DIGITS_IN_64_BITS:
        # A number fits its lowest word if the higher ones only repeat its sign.
        is_large = (words[:, 1:] != words[:, :1] >> 63).any(axis=1)
        if (is_large & ~null_mask(array)).any():
            raise pa.ArrowInvalid("overflow")
    return with_nulls_of(array, words[:, 0])


def _scaled(counts: pa.Array, scale: int) -> pa.Array:
    values, limit = raw_numbers(counts, np.int64), 10**_DIGITS_IN_64_BITS
    is_small = -limit < values.min(initial=0) and values.max(initial=0) < limit
    if is_small and scale <= _DIGITS_IN_64_BITS:
        return counts.view(pa.decimal64(_DIGITS_IN_64_BITS, scale))
    return counts.cast(decimal_type(0)).view(decimal_type(scale))
