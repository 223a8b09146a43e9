"""How values of different types meet: in a comparison, or as the branches of a CASE."""

from collections.abc import Sequence
from functools import lru_cache

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr.functions.casts import cast, to_numbers
from distsketch.expr.functions.clock import finest_unit
from distsketch.expr.functions.decimals import decimal_type
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import EXACT, MOMENTS, NUMBERS, TEXT, Value, as_str, kind
from distsketch.keys.literals import parse_value

_ONE_TYPE = {
    "text": TEXT,
    "binary": pa.large_binary(),
    "date": pa.date32(),
    "time": pa.time64("ns"),
}


def common_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """Return the type that holds values of all these types."""
    types = [type_ for type_ in types if type_ != pa.null()] or [pa.null()]
    kinds = list(dict.fromkeys(map(kind, types)))
    if len(kinds) == 1 and kinds[0] in _ONE_TYPE:
        return _ONE_TYPE[kinds[0]]
    if kinds != ["boolean"] and set(kinds) <= {*NUMBERS, "boolean"}:
        return _common_number(types)
    if set(kinds) <= set(MOMENTS):
        zones = [type_.tz for type_ in types if getattr(type_, "tz", None)]
        return pa.timestamp(finest_unit(types), zones[0] if zones else None)
    if "duration" in kinds and set(kinds) <= {"duration", "interval"}:
        return pa.duration(finest_unit(types))
    if len(kinds) > 1:
        raise ExpressionError(f"{' and '.join(kinds)} do not mix. Use cast() to make them alike")
    return types[0]


def united(values: Sequence[Value]) -> list[Value]:
    """Give values one type. A constant in quotes is read in the type of the others."""
    values = with_text_read(values)
    type_ = common_type([value.type for value in values])
    try:
        return [cast(value, type_) for value in values]
    except ExpressionError:
        if type_ != pa.int64():
            raise
        return [cast(value, pa.uint64()) for value in values]


def with_text_read(values: Sequence[Value], *, columns_too: bool = False) -> list[Value]:
    """Where text meets values of another kind, read it as that kind."""
    others = [value.type for value in values if kind(value) not in ("text", "null")]
    if not others:
        return list(values)
    read = []
    for value in values:
        if kind(value) == "text" and isinstance(value, pa.Scalar):
            value = _constant_as(value, others[0])
        elif kind(value) == "text" and columns_too:
            value = _column_as(value, others[0])
        read.append(value)
    return read


def _common_number(types: Sequence[pa.DataType]) -> pa.DataType:
    if pa.float64() in types:
        return pa.float64()
    if any(kind(type_) == "float" for type_ in types):
        return pa.float32()
    scales = [type_.scale for type_ in types if kind(type_) == "decimal"]
    return decimal_type(max(0, *scales)) if scales else pa.int64()


def _constant_as(value: pa.Scalar, type_: pa.DataType) -> pa.Scalar:
    if not value.is_valid:
        return cast(value, type_)
    return _text_as(as_str(value), type_)


@lru_cache(maxsize=1024)  # A filter's constants are the same for every batch.
def _text_as(text: str, type_: pa.DataType) -> pa.Scalar:
    try:
        read = parse_value(text, type_)[0]
    except DistsketchError as error:
        raise ExpressionError(str(error)) from None
    return cast(read, type_) if kind(type_) == "float" else read


def _column_as(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Read a column of text to compare it. No value is rounded, so '2.4' is more than 2."""
    try:
        return to_numbers(array, or_floats=True) if kind(type_) in EXACT else cast(array, type_)
    except ExpressionError as error:
        raise ExpressionError(f"{error}. To compare text, put the value in quotes") from None
