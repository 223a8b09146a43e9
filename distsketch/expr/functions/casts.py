"""CAST and TRY_CAST. A value that does not fit is an error, and never wraps."""

import decimal
import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.functions import clock, decimals
from distsketch.expr.functions.function import Function
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    MOMENTS,
    MOST_DIGITS,
    NUMBERS,
    TEXT,
    Value,
    by_distinct,
    kind,
    null,
    number,
    on_array,
    text,
    texts,
)
from distsketch.keys.arrays import to_numpy

Conversion = Callable[[pa.Array, pa.DataType], pa.Array]

NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,4})?"
_NUMBER_OR_NOT = rf"(?i)^\s*({NUMBER}|[+-]?(nan|inf|infinity)|0x[0-9a-f]+)\s*$"
_LONG_WHOLE = r"^\s*[+-]?[0-9]{16,}\s*$"
_OFFSET = r":\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)$"
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1"], "true")
_TRUTHS |= dict.fromkeys(["false", "f", "no", "n", "0"], "false")
_ROUNDING = decimal.Context(prec=80, rounding=decimal.ROUND_HALF_UP)
_VALUE_SHOWN = 60


def cast(value: Value, type_: pa.DataType) -> Value:
    """Convert a value as SQL does. The error names the first value that does not convert."""
    if value.type == type_:
        return value
    return on_array(value, lambda array: _cast(array, type_))


def _cast(array: pa.Array, type_: pa.DataType) -> pa.Array:
    convert = _conversion(kind(array), kind(type_))
    try:
        return convert(array, type_)
    except pa.ArrowInvalid:
        while len(array) > 1:
            half = array[: len(array) // 2]
            array = array[len(half) :] if _converted(half, type_) is not None else half
    is_plain = kind(array) in ("interval", "binary")
    shown = array[0].as_py() if is_plain else array.cast(TEXT)[0].as_py()
    name = f"{kind(type_)} of this size" if kind(array) in NUMBERS else kind(type_)
    name = "a number" if name == "float" else name
    raise ExpressionError(f"'{shown!s:.{_VALUE_SHOWN}}' does not convert to {name}")


def _converted(array: pa.Array, type_: pa.DataType) -> pa.Array | None:
    try:
        return _conversion(kind(array), kind(type_))(array, type_)
    except pa.ArrowInvalid:
        return None


def _or_null(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Convert what can be converted, by halving the array around what cannot."""
    if (converted := _converted(array, type_)) is not None:
        return converted
    if len(array) == 1:
        return pa.nulls(1, type_)
    middle = len(array) // 2
    return pa.concat_arrays([_or_null(array[:middle], type_), _or_null(array[middle:], type_)])


def _conversion(source: str, target: str) -> Conversion:
    if source == "null":
        return lambda array, type_: pa.nulls(len(array), type_)
    sources, convert = _CONVERSIONS.get(target, _WITHIN_A_KIND)
    if source != target and source not in sources:
        raise ExpressionError(f"{source} does not convert to {target}")
    return convert


def _to_exact(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Round to an integer or a decimal: halves away from zero, but a float to an even integer."""
    scale = getattr(type_, "scale", 0)
    if kind(array) == "text":
        array = pc.ascii_trim_whitespace(array)
        with suppress(pa.ArrowInvalid):
            if kind(type_) == "integer":
                return array.cast(type_)
        return by_distinct(array, lambda values: _rounded_texts(values, scale)).cast(type_)
    if kind(array) == "float":
        doubles = array.cast(pa.float64())
        if kind(type_) == "integer":
            return pc.round(doubles, round_mode="half_to_even").cast(type_)
        scaled = pc.multiply(doubles, number(10.0**scale))
        counts = pc.round(scaled, round_mode=decimals.AWAY_FROM_ZERO)
        return counts.cast(pa.decimal128(type_.precision, 0)).view(type_)
    if kind(array) == "boolean":
        array = array.cast(pa.int8())
    if kind(array) == kind(type_) == "integer":
        return array.cast(type_)
    array = decimals.rounded(array, scale)
    if kind(type_) == "integer":
        with suppress(pa.ArrowInvalid):
            return decimals.units(array).cast(type_)
    if kind(array) == "integer" or array.type.byte_width < 16:
        array = array.cast(decimals.decimal_type(decimals.scale_of(array)))
    return array.cast(type_)


def _rounded_texts(values: pa.Array, scale: int) -> pa.Array:
    rounded = []
    for value in values.to_pylist():
        if not re.fullmatch(NUMBER, value):
            raise pa.ArrowInvalid(value)
        try:
            exact = _ROUNDING.quantize(decimal.Decimal(value), decimal.Decimal(f"1e-{scale}"))
        except decimal.InvalidOperation:
            raise pa.ArrowInvalid(value) from None
        rounded.append(format(exact, "f"))
    # Arrow's parser wraps round on more digits than its type holds.
    if any(len(value.lstrip("-0").replace(".", "")) > MOST_DIGITS for value in rounded):
        raise pa.ArrowInvalid("overflow")
    return texts(rounded).cast(decimals.decimal_type(scale))


def to_numbers(array: pa.Array, *, or_floats: bool = False) -> pa.Array:
    """Read text as exact decimals, with the places that it needs. Raises `ExpressionError`.

    With `or_floats`, text that no one type of decimal holds, such as NaN, is read as floats,
    unless that would round a long whole number beside it.
    """
    array = array.cast(TEXT)
    if has_no_letters(array):
        points, lengths = to_numpy(pc.find_substring(array, ".")), to_numpy(pc.binary_length(array))
        scale = int(np.where(points < 0, 0, lengths - points - 1).max(initial=0))
        with suppress(pa.ArrowInvalid):
            if not scale:
                return decimals.from_units(array.cast(pa.int64()), 0)
            if lengths.max() + scale <= MOST_DIGITS:
                return array.cast(decimals.decimal_type(scale))
    try:
        return by_distinct(pc.ascii_trim_whitespace(array), _exact_numbers)
    except ExpressionError:
        if not or_floats or pc.match_substring_regex(array, _LONG_WHOLE).true_count:
            raise
        return cast(array, pa.float64())


def has_no_letters(array: pa.Array) -> bool:
    """Whether some text has no exponent, and none of the hexadecimal that Arrow would read."""
    return bool(np.frombuffer(array.buffers()[2] or b"", np.uint8).max(initial=0) <= ord("9"))


def _exact_numbers(distinct: pa.Array) -> pa.Array:
    spelled = [value.decode(errors="replace") for value in distinct.cast("binary").to_pylist()]
    for value in spelled:
        if not re.fullmatch(NUMBER, value):
            raise ExpressionError(f"'{value:.{_VALUE_SHOWN}}' is not a number")
    scale = max([0, *(-int(decimal.Decimal(value).as_tuple().exponent) for value in spelled)])
    if scale <= MOST_DIGITS:
        with suppress(pa.ArrowInvalid):
            return _rounded_texts(distinct, scale)
    raise ExpressionError(f"the numbers need more than {MOST_DIGITS} digits. Cast them to double")


def _to_float(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) == "text":
        return pc.ascii_trim_whitespace(array).cast(type_)
    if kind(array) == "decimal":
        array = decimals.to_double(array)
    converted = array.cast(type_, safe=False)
    if array.type == pa.float64() and pc.is_inf(converted).true_count > pc.is_inf(array).true_count:
        raise pa.ArrowInvalid("overflow")
    return converted


def _to_boolean(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) == "text":
        return by_distinct(
            pc.ascii_lower(array),
            lambda words: texts([_TRUTHS.get(w, "?") for w in words.to_pylist()]).cast(type_),
        )
    return (decimals.to_double(array) if kind(array) == "decimal" else array).cast(type_)


def _to_text(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) in ("float", "decimal", "uuid"):
        stored = array.storage if kind(array) == "uuid" else array
        stored = stored.cast(pa.float32()) if stored.type == pa.float16() else stored
        return by_distinct(stored, _spelled)
    if kind(array) not in ("time", "timestamp"):
        return array.cast(type_)
    shown = clock.on_the_clock(array) if kind(array) == "timestamp" else array
    spelled = pc.replace_substring_regex(shown.cast(type_), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    if not clock.zone_of(array):
        return spelled
    offsets = pc.subtract(shown, array.cast(shown.type)).cast(pa.duration("s")).view(pa.int64())
    return pc.binary_join_element_wise(spelled, by_distinct(offsets, _spelled_offsets), text(""))


def _spelled_offsets(seconds: pa.Array) -> pa.Array:
    """Spell offsets from UTC as +01 or -03:30."""
    spelled = []
    for offset in seconds.to_pylist():
        hours, minutes = divmod(abs(offset) // 60, 60)
        spelled.append(f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}".removesuffix(":00"))
    return texts(spelled)


def _spelled(values: pa.Array) -> pa.Array:
    """Spell values that Arrow would write otherwise than SQL does, or not at all."""
    if kind(values) == "decimal":
        return texts([format(value, "f") for value in values.to_pylist()])
    if kind(values) == "float":  # The fewest digits that give the value back, in its own width.
        shortest = (np.format_float_scientific(value) for value in to_numpy(values))
        return texts([repr(float(value)) for value in shortest])
    hexadecimal = texts([value.hex() for value in values.to_pylist()])
    return pc.replace_substring_regex(hexadecimal, "^(.{8})(.{4})(.{4})(.{4})", r"\1-\2-\3-\4-")


def _to_timestamp(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) == "text":
        array = pc.ascii_trim_whitespace(array)
        if type_.tz:  # Text with no offset is on the clocks of the zone.
            has_offset, nothing = pc.match_substring_regex(array, _OFFSET), null(array.type)
            shown = pc.if_else(has_offset, nothing, array).cast(pa.timestamp(type_.unit))
            instants = pc.if_else(has_offset, array, nothing).cast(type_)
            return pc.coalesce(instants, clock.in_zone(shown, type_.tz))
        return array.cast(type_)
    if not (type_.tz and clock.zone_of(array)):
        array = clock.in_zone(clock.on_the_clock(array), type_.tz)
    if array.type.unit == "ns" and type_.unit != "ns":
        instants = array.cast(pa.timestamp("ns"))
        array = pc.floor_temporal(instants, unit="microsecond")
    return array.cast(type_)


def _to_date(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) == "text":  # A time of day after the date is dropped.
        array = pc.replace_substring_regex(array, r"^\s+|([ T]\d\d:\d\d[-+:.\dZ]*)?\s*$", "")
    elif kind(array) == "timestamp":
        array = clock.on_the_clock(array)
    return array.cast(type_)


def _to_time(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) == "text":
        dated = pc.binary_join_element_wise(text("1970-01-01"), array.cast(TEXT), text(" "))
        array = dated.cast(pa.timestamp("ns"))
    elif kind(array) == "timestamp":
        array = clock.on_the_clock(array)
    return array.cast(type_, safe=False)


def _to_duration(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(array) == "duration":
        return array.cast(type_)
    lengths: list[str | None] = []
    for interval in array.to_pylist():
        if interval is not None and interval.months:
            raise ExpressionError("a month has no fixed length")
        nanoseconds = interval and interval.days * 86_400 * 10**9 + interval.nanoseconds
        lengths.append(None if interval is None else str(nanoseconds))
    return texts(lengths).cast(pa.int64()).view(pa.duration("ns")).cast(type_)


_NUMERIC = (*NUMBERS, "boolean", "text")
_WITHIN_A_KIND: tuple[tuple[str, ...], Conversion] = ((), pa.Array.cast)
# For each kind: the other kinds that convert to it, and how.
_CONVERSIONS: dict[str, tuple[tuple[str, ...], Conversion]] = {
    "integer": (_NUMERIC, _to_exact),
    "decimal": (_NUMERIC, _to_exact),
    "float": (_NUMERIC, _to_float),
    "boolean": (_NUMERIC, _to_boolean),
    "text": ((*_NUMERIC, *MOMENTS, "time", "uuid", "binary"), _to_text),
    "timestamp": (("text", "date"), _to_timestamp),
    "date": (("text", "timestamp"), _to_date),
    "time": (("text", "timestamp"), _to_time),
    "duration": (("interval",), _to_duration),
}


def _explicit(value: Value, example: pa.Scalar) -> Value:
    """A cast to TIMESTAMPTZ leaves a time that has a zone in that zone."""
    if clock.zone_of(value) and clock.zone_of(example):
        return value
    return cast(value, example.type)


def _try_cast(value: Value, example: pa.Scalar) -> Value:
    type_ = example.type
    _conversion(kind(value), kind(type_))  # A cast that no value allows is still refused.
    if kind(value) == "text" and kind(type_) in NUMBERS:  # Halving is slow where many fail.
        value = pc.if_else(pc.match_substring_regex(value, _NUMBER_OR_NOT), value, null(value.type))
    try:
        return _explicit(value, example)
    except ExpressionError:
        return on_array(value, lambda array: by_distinct(array, lambda a: _or_null(a, type_)))


FUNCTIONS = {
    "cast": Function(_explicit, 2, sees_nulls=True),
    "try_cast": Function(_try_cast, 2, sees_nulls=True),
    "date": Function(lambda array: cast(array, pa.date32())),
}
