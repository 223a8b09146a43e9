"""Comparisons, and the functions that choose among values. NaN is one value, above all others."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache, partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.functions import decimals
from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.clock import zone_of
from distsketch.expr.functions.coercion import common_type, united, with_text_read
from distsketch.expr.functions.function import MANY, Function
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    EXACT,
    NUMBERS,
    Value,
    as_array,
    filled,
    kind,
    null,
    nulls_like,
    on_array,
    require,
    truth,
)

# Each operator's Arrow function.
OPERATORS = {
    "=": "equal",
    "!=": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
MIRRORED = {"=": "=", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}  # Sides swapped.
_OPPOSITES = {"greater": "less_equal", "greater_equal": "less"}
_COMPARED_AS_STORED = ("integer", "float", "text", "date")
_FEW = 4  # Up to this many comparisons cost less than a lookup in a hash table.


def as_truth(value: Value) -> Value:
    """Return a value where SQL needs true or false. A number is true unless it is zero."""
    require(value, ["boolean", "null", *NUMBERS], "true or false")
    return cast(value, pa.bool_())


def compare(function: str, left: Value, right: Value) -> Value:
    """Apply one of Arrow's comparisons to values of any two types that meet."""
    if "null" in (kind(left), kind(right)):
        return nulls_like([left, right], pa.bool_())
    left, right = with_text_read([left, right], columns_too=True)
    if (
        left.type != right.type
        or kind(left) not in _COMPARED_AS_STORED
        or left.type == pa.float16()
    ):
        left, right = _comparable([left, right])
    is_float = kind(left) == "float"
    if is_float and isinstance(right, pa.Scalar) and right.as_py() == right.as_py():
        if function in _OPPOSITES:  # NaN fails the opposite, so it passes with no look for it.
            return pc.invert(pc.call_function(_OPPOSITES[function], [left, right]))
        return pc.call_function(function, [left, right])
    result = pc.call_function(function, [left, right])
    if not is_float:
        return result
    left_nan, right_nan = pc.is_nan(left), pc.is_nan(right)
    if not (as_array(left_nan).true_count or as_array(right_nan).true_count):
        return result
    by_nan = pc.call_function(function, [left_nan.cast(pa.int8()), right_nan.cast(pa.int8())])
    return pc.if_else(pc.or_(left_nan, right_nan), by_nan, result)


def _comparable(values: Sequence[Value]) -> list[Value]:
    """Give values one type that Arrow compares. Integers and decimals lose no digit."""
    if all(kind(value) in EXACT for value in values):
        scale = max(map(decimals.scale_of, values))
        with suppress(pa.ArrowInvalid):
            return [decimals.units(value, scale) for value in values]
        return [decimals.widened(value, scale) for value in values]
    if all(kind(value) == "timestamp" for value in values) and len(set(map(zone_of, values))) == 1:
        return list(values)  # Arrow converts only the coarser, which is mostly the constant.
    values = united(values)
    if kind(values[0]) in ("list", "struct", "map", "interval"):
        raise ExpressionError(f"it cannot compare values of the kind {kind(values[0])}")
    if kind(values[0]) == "uuid":
        return [on_array(value, lambda array: array.storage) for value in values]
    return list(values)


def any_of(masks: Iterable[Value]) -> Value:
    """Return SQL's OR of some masks."""
    return reduce(pc.or_kleene, masks)


def is_in(value: Value, *choices: Value) -> Value:
    """As in SQL, a value that is not found is null, not false, if one of the choices is null."""
    is_constant = all(isinstance(choice, pa.Scalar) for choice in choices)
    if len(choices) > _FEW and is_constant and kind(value) not in ("null", "float"):
        listed = _as_one_array(choices, value.type)
        if kind(listed) not in ("null", "float"):
            value, listed = _comparable(with_text_read([value, listed], columns_too=True))
            is_found = pc.is_in(value, listed, skip_nulls=True)
            if listed.null_count:
                return pc.or_kleene(is_found, null(pa.bool_()))
            return pc.if_else(pc.is_valid(value), is_found, null(pa.bool_()))
    return any_of(compare("equal", value, choice) for choice in choices)


@lru_cache(maxsize=32)
def _as_one_array(choices: tuple[pa.Scalar, ...], type_: pa.DataType) -> pa.Array:
    """Join the constants of an IN. They are the same for every batch, and may be thousands."""
    read = with_text_read([null(type_), *choices])[1:]
    return pa.concat_arrays([as_array(choice) for choice in united(read)])


def _is_distinct(left: Value, right: Value) -> Value:
    one_is_null = pc.xor(pc.is_null(left), pc.is_null(right))
    return pc.coalesce(compare("not_equal", left, right), one_is_null)


def _null_if(value: Value, unwanted: Value) -> Value:
    if kind(value) == "null":
        return nulls_like([value, unwanted], pa.null())
    is_unwanted = filled(compare("equal", value, unwanted), truth(False))
    type_ = value.type if kind(value) != "decimal" else common_type([value.type])
    return pc.if_else(is_unwanted, null(type_), cast(value, type_))


def _extreme(function: str, *values: Value) -> Value:
    """Return the greatest or the least of the values that are not null."""

    def better(best: Value, other: Value) -> Value:
        wins = pc.coalesce(compare(function, other, best), pc.is_null(best))
        return pc.if_else(wins, other, best)

    return reduce(better, united(values))


def _is(wanted: Callable[[Value], Value], array: pa.Array) -> pa.Array:
    return filled(wanted(as_truth(array)), truth(False))


FUNCTIONS = {
    **{
        name: Function(partial(compare, function), 2, sees_nulls=True)
        for name, function in OPERATORS.items()
    },
    "IN": Function(is_in, MANY, sees_nulls=True),
    "NOT": Function(lambda array: pc.invert(as_truth(array)), sees_nulls=True),
    "IS NULL": Function(pc.is_null, sees_nulls=True),
    "IS TRUE": Function(partial(_is, lambda value: value), sees_nulls=True),
    "IS FALSE": Function(partial(_is, pc.invert), sees_nulls=True),
    "IS DISTINCT FROM": Function(_is_distinct, 2, sees_nulls=True),
    "nullif": Function(_null_if, 2, sees_nulls=True),
    "greatest": Function(partial(_extreme, "greater"), MANY, sees_nulls=True),
    "least": Function(partial(_extreme, "less"), MANY, sees_nulls=True),
}
