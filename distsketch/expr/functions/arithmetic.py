"""Arithmetic. Integers and decimals stay exact, and one that overflows is an error."""

import decimal
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.functions import decimals, times
from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.coercion import united
from distsketch.expr.functions.function import Function
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    MOST_DIGITS,
    NUMBERS,
    Value,
    as_array,
    by_distinct,
    kind,
    number,
    require,
    texts,
    with_nulls_of,
)
from distsketch.keys.arrays import from_numpy, to_numpy

Kernel = Callable[[Value, Value], Value]
ExactOperation = Callable[[decimal.Decimal, decimal.Decimal], decimal.Decimal]

_EXACTLY = decimal.Context(prec=4 * MOST_DIGITS)  # No operation on two decimals needs more.


def _add(left: Value, right: Value) -> Value:
    if kind(left) in times.KINDS or kind(right) in times.KINDS:
        return times.add(left, right)
    return _combine(left, right, pc.add_checked, _EXACTLY.add)


def _subtract(left: Value, right: Value) -> Value:
    if kind(left) in times.KINDS or kind(right) in times.KINDS:
        return times.subtract(left, right)
    return _combine(left, right, pc.subtract_checked, _EXACTLY.subtract)


def _multiply(left: Value, right: Value) -> Value:
    return _combine(left, right, pc.multiply_checked, _EXACTLY.multiply, scales_add=True)


def _remainder(left: Value, right: Value) -> Value:
    return _combine(left, right, _remainder_kernel, _EXACTLY.remainder)


def _divide(left: Value, right: Value) -> Value:
    """Divide as floats, so 7 / 2 is 3.5 and 1 / 0 is infinite."""
    kinds = _number_kinds(left, right)
    if "float" in kinds:
        return pc.divide(*united([left, right]))
    return pc.divide(decimals.to_double(left), decimals.to_double(right))


def _divide_whole(left: Value, right: Value) -> Value:
    """Divide integers towards zero, and other numbers as floats. Zero divides nothing."""
    if _is_whole(left) and _is_whole(right):
        return _combine(left, right, pc.divide_checked, _EXACTLY.divide_int)
    quotient = _divide(left, right)
    pc.divide_checked(quotient, cast(right, quotient.type))  # Raises where a divisor is zero.
    return quotient


def _is_whole(value: Value) -> bool:
    """Whether a value is an integer. A constant that is too long for 64 bits is a decimal."""
    is_long = isinstance(value, pa.Scalar) and value.type == decimals.decimal_type(0)
    return is_long or kind(value) == "integer"


def _number_kinds(*values: Value) -> set[str]:
    for value in values:
        require(value, NUMBERS, "numbers")
    return {kind(value) for value in values}


def _combine(
    left: Value,
    right: Value,
    kernel: Kernel,
    exactly: ExactOperation,
    *,
    scales_add: bool = False,
) -> Value:
    """Apply a checked kernel in 64 bits. Decimals that need more are done in Python."""
    kinds = _number_kinds(left, right)
    if "float" in kinds:
        return kernel(*united([left, right]))
    is_signed = pa.uint64() not in (left.type, right.type)
    if kinds == {"integer"} and is_signed:
        return kernel(left.cast(pa.int64()), right.cast(pa.int64()))
    scales = decimals.scale_of(left), decimals.scale_of(right)
    scale = sum(scales) if scales_add else max(scales)
    if scale > MOST_DIGITS:
        raise ExpressionError(
            f"the result would have {scale} digits after the point, and {MOST_DIGITS} is the most. "
            "Round first, or cast to double"
        )
    with suppress(pa.ArrowInvalid):
        shared = None if scales_add else scale
        counts = kernel(decimals.units(left, shared), decimals.units(right, shared))
        return counts if kinds == {"integer"} else decimals.from_units(counts, scale)
    if kinds != {"integer"}:
        return _in_python(left, right, exactly, scale)
    with suppress(pa.ArrowInvalid):
        return kernel(left.cast(pa.uint64()), right.cast(pa.uint64()))
    wholes = _in_python(left, right, exactly, 0)
    with suppress(ExpressionError):
        return cast(wholes, pa.uint64())
    return cast(wholes, pa.int64())


def _in_python(
    left: Value,
    right: Value,
    exactly: ExactOperation,
    scale: int,
) -> Value:
    """Arrow sizes a result by the digits that types declare, and refuses many that would fit."""
    arrays = [value for value in (left, right) if isinstance(value, pa.Array)]
    rows = len(arrays[0]) if arrays else 1
    results: list[str | None] = []
    for a, b in zip(*(as_array(value, rows).to_pylist() for value in (left, right)), strict=True):
        try:
            result = None if a is None or b is None else exactly(a, b)
        except (decimal.InvalidOperation, decimal.DivisionByZero):
            raise pa.ArrowInvalid("divide by zero") from None
        if result and result.adjusted() >= MOST_DIGITS - scale:
            raise pa.ArrowInvalid("overflow")
        results.append(None if result is None else format(result, "f"))
    array = texts(results).cast(decimals.decimal_type(scale))
    return array if arrays else array[0]


def _remainder_kernel(left: Value, right: Value) -> Value:
    """The remainder has the sign of what is divided."""
    if kind(left) == "integer":
        return pc.subtract(left, pc.multiply(pc.divide_checked(left, right), right))
    either = as_array(pc.add(left, right))  # Null where either is.
    with np.errstate(invalid="ignore"):
        values = np.fmod(to_numpy(as_array(left)), to_numpy(as_array(right)))
    result = with_nulls_of(either, values)
    return result if isinstance(left, pa.Array) or isinstance(right, pa.Array) else result[0]


def _signed(kernel: Callable[[Value], Value], array: pa.Array) -> pa.Array:
    """Negate, or take the absolute value."""
    require(array, [*NUMBERS, "duration"], "a number")
    if array.type == pa.uint64() and kernel is pc.abs_checked:
        return array
    return kernel(united([array])[0])


def _sign(array: pa.Array) -> pa.Array:
    require(array, NUMBERS, "a number")
    doubles = decimals.to_double(array)
    above, below = pc.greater(doubles, number(0.0)), pc.less(doubles, number(0.0))
    return pc.subtract(above.cast(pa.int8()), below.cast(pa.int8()))


def _round(mode: str, array: pa.Array, digits: int = 0) -> pa.Array:
    """Round to some digits after the point, or before it if they are negative."""
    require(array, NUMBERS, "a number")
    if abs(digits) > MOST_DIGITS:
        raise ExpressionError(f"it rounds to at most {MOST_DIGITS} digits")
    if kind(array) == "float":
        return _round_float(mode, united([array])[0], digits)
    rounded = decimals.rounded(array, digits, mode)
    if kind(array) == "decimal":
        return rounded
    return cast(rounded, pa.uint64() if array.type == pa.uint64() else pa.int64())


def _round_float(mode: str, array: pa.Array, digits: int) -> pa.Array:
    if not digits:
        return pc.round(array, 0, mode)
    doubles, factor = array.cast(pa.float64()), number(10.0 ** abs(digits))
    shift, unshift = (pc.multiply, pc.divide) if digits > 0 else (pc.divide, pc.multiply)
    shifted = shift(doubles, factor)
    wholes = pc.round(shifted, 0, mode)
    rounded = unshift(wholes, factor)
    # Shifting rounds too, and can make a half of what was not one: 2.675 is stored as 2.67499...,
    # and yet a hundred times it is 267.5.
    is_half = pc.equal(pc.abs(pc.subtract(wholes, shifted)), number(0.5))
    if is_half.true_count:
        halves = by_distinct(doubles.filter(is_half), partial(_round_exactly, digits))
        rounded = pc.replace_with_mask(rounded, is_half, halves)
    return pc.if_else(pc.is_finite(rounded), rounded, doubles).cast(array.type, safe=False)


def _round_exactly(digits: int, doubles: pa.Array) -> pa.Array:
    unit = decimal.Decimal(f"1e{-digits}")
    rounded = [
        float(decimal.Decimal(value).quantize(unit, decimal.ROUND_HALF_UP, _EXACTLY))
        for value in doubles.to_pylist()
    ]
    return from_numpy(np.array(rounded))


def _of_doubles(kernel: Callable[..., Value], *values: Value) -> Value:
    _number_kinds(*values)
    return kernel(*map(decimals.to_double, values))


_POWER = Function(partial(_of_doubles, pc.power), 2)
_CEILING = Function(partial(_round, "up"))
_LOG10 = Function(partial(_of_doubles, pc.log10))

FUNCTIONS = {
    "+": Function(_add, 2),
    "-": Function(_subtract, 2),
    "*": Function(_multiply, 2),
    "/": Function(_divide, 2),
    "//": Function(_divide_whole, 2),
    "%": Function(_remainder, 2),
    "unary -": Function(partial(_signed, pc.negate_checked)),
    "abs": Function(partial(_signed, pc.abs_checked)),
    "sign": Function(_sign),
    "round": Function(partial(_round, decimals.AWAY_FROM_ZERO), options=(int,), optional=1),
    "trunc": Function(partial(_round, "towards_zero")),
    "floor": Function(partial(_round, "down")),
    "ceil": _CEILING,
    "ceiling": _CEILING,
    "pow": _POWER,
    "power": _POWER,
    "sqrt": Function(partial(_of_doubles, pc.sqrt)),
    "exp": Function(partial(_of_doubles, pc.exp)),
    "ln": Function(partial(_of_doubles, pc.ln)),
    "log": _LOG10,
    "log10": _LOG10,
    "log2": Function(partial(_of_doubles, pc.log2)),
    "isnan": Function(partial(_of_doubles, pc.is_nan)),
    "isfinite": Function(partial(_of_doubles, pc.is_finite)),
}
