"""Reading text with no type as numbers, times and other values. `untyped` says which it is."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.expr import values
from distsketch.expr.functions import casts, predicates
from distsketch.expr.functions.clock import UTC, zone_of
from distsketch.expr.functions.function import MANY, Function
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import MOMENTS, NUMBERS, TEXT, Value, kind
from distsketch.keys.arrays import longest_value, value_type
from distsketch.keys.literals import parse_value

DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
CLOCK = r"[ T]\d\d(?::\d\d(?::\d\d(?:\.\d{1,9})?)?)?"
OFFSET = r"(?:Z|[+-]\d\d(?::?\d\d)?)"
TIME = re.compile(rf"{DATE}(?:{CLOCK}(?P<offset>{OFFSET})?)?")
# What a value of each kind looks like. Any other equals no value of that kind.
_SHAPES = {
    **dict.fromkeys(NUMBERS, casts.NUMBER),
    **dict.fromkeys(MOMENTS, TIME.pattern),
    "boolean": "(?i:true|false)",
}
_FLOAT_DIGITS = 17  # The most that it takes to print a float.
_LONGER_THAN_A_FLOAT = rf"[1-9](\.?\d){{{_FLOAT_DIGITS}}}"
# A float that is printed in full has 16 digits or more and 10 places, and no 18th digit.
_FLOAT_SIGNS = (r"[1-9](\.?\d){14,15}[1-9]", r"\.\d{10}", _LONGER_THAN_A_FLOAT)
_FIRST_ROWS = 64  # Floats mostly show themselves by then, and spare the other rows the search.
# Thousands may be set apart by points, or by spaces of three kinds.
_GROUPING = "[. \u00a0\u202f]"
_WITH_COMMA = rf"[+-]?(\d*|\d{{1,3}}({_GROUPING}\d{{3}})+)(,\d+)?([eE][+-]?\d+)?"
# Spellings that mean one thing in one country and another in the next, with what to do about each.
_LOCAL_NUMBER = (
    rf"[+-]?\d[\d.]*((,|{_GROUPING})\d+)*,\d+(\.\d+)?",
    "has a comma. For a decimal comma, add --decimal ','. "
    "For one between thousands, use replace(COLUMN, ',', '')::decimal(18, 2)",
)
_LOCAL_DATE = (
    r"(\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}|\d{4}[/.]\d\d?[/.]\d\d?)([ T].*)?",
    "is not written as 2024-01-31 is. Say how to read it, as in strptime(COLUMN, '%d/%m/%Y')",
)
_LOCAL_SPELLINGS = dict.fromkeys(NUMBERS, _LOCAL_NUMBER) | dict.fromkeys(MOMENTS, _LOCAL_DATE)


def read_as(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Read text as the values of a column of some type, and round none. Raises `ExpressionError`.

    A value that needs it gets a wider type of the same family: 2.6 in a column of integers is 2.6.
    """
    type_ = value_type(type_)
    if kind(type_) in ("text", "null"):
        return array
    return _advised(partial(_read_as, type_=type_), kind(type_), array)


def _read_as(array: pa.Array, type_: pa.DataType) -> pa.Array:
    if kind(type_) in values.EXACT:
        with suppress(pa.ArrowInvalid):
            if kind(type_) == "integer" and casts.has_no_letters(array):
                return array.cast(pa.int64())
        with suppress(ExpressionError):
            return casts.to_numbers(array)
        return casts.to_numbers(array, or_floats=_floats_hold(array))
    if kind(type_) in ("float", "boolean"):
        return casts.cast(array, type_)
    if kind(type_) == "timestamp":
        return _timestamps(array, type_.tz) if type_.tz else _in_utc(array)
    if kind(type_) == "date":
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.date32())
        times = _in_utc(array)
        dates = times.cast(pa.date32())
        return dates if dates.cast(times.type).equals(times) else times
    try:
        return values.by_distinct(array, partial(_each_parsed, type_))
    except DistsketchError as error:
        raise ExpressionError(str(error)) from None


def _floats_hold(array: pa.Array) -> bool:
    """Whether no number has more digits than a float prints, or is whole and might be rounded."""
    longer = rf"{_LONGER_THAN_A_FLOAT}|^\D*\d{{{_FLOAT_DIGITS - 1},}}\s*$"
    return not _has_long(array) or not pc.match_substring_regex(array, longer).true_count


def _has_long(array: pa.Array) -> bool:
    return longest_value(array) >= _FLOAT_DIGITS - 1


def _amounts(array: pa.Array) -> pa.Array:
    """Read the numbers of a weight: as integers or decimals, or as floats if any is one.

    A float is known by being printed in full, as 29.123456789012345 and 0.30000000000000004 are: no
    total of 64 bits could hold such places. One value decides each kind, and a sum has the widest
    kind of its terms, so the kind of a total does not depend on how the rows fall into batches.
    """
    array = array.cast(TEXT)
    with suppress(pa.ArrowInvalid):
        if not re.search(rb"\.", array.buffers()[2] or b"") and casts.has_no_letters(array):
            return array.cast(pa.int64())
    if _has_float(array[:_FIRST_ROWS]) or _has_float(array):
        return casts.cast(array, pa.float64())
    try:
        numbers = casts.to_numbers(array)
        with suppress(pa.ArrowInvalid):
            return numbers if numbers.type.scale else numbers.cast(pa.int64())
        return numbers
    except ExpressionError:
        if pc.match_substring_regex(array, f"^{_SHAPES['boolean']}$").false_count:
            raise
        return casts.cast(array, pa.bool_()).cast(pa.int64())  # True weighs 1, as a boolean does.


def _has_float(array: pa.Array) -> bool:
    if not _has_long(array):
        return False
    digits, places, longer = (pc.match_substring_regex(array, each) for each in _FLOAT_SIGNS)
    return bool(pc.and_not(pc.and_(digits, places), longer).true_count)


def _each_parsed(type_: pa.DataType, texts: pa.Array) -> pa.Array:
    parsed = [parse_value(text, type_) for text in texts.to_pylist()]
    return pa.concat_arrays(parsed) if parsed else pa.nulls(0, type_)


def _in_utc(array: pa.Array) -> pa.Array:
    """Read times for a column with no zone. One with an offset gives its time in UTC."""
    with suppress(pa.ArrowInvalid):
        return array.cast(pa.timestamp("us"))
    instants = _timestamps(array, UTC)
    return instants.cast(pa.timestamp(instants.type.unit))


def with_points(array: pa.Array) -> pa.Array:
    """Respell numbers such as 1.234,5 as 1234.5. Raises `ExpressionError` for one such as 1.5."""
    if kind(array) != "text":
        return array
    array = array.cast(TEXT)
    if not pc.match_substring_regex(array, _GROUPING).true_count:
        return pc.replace_substring(array, ",", ".")
    fits = pc.match_substring_regex(array, rf"^\s*{_WITH_COMMA}\s*$")
    others = array.filter(pc.invert(fits))
    if len(pointed := others.filter(pc.match_substring_regex(others, rf"^\s*{casts.NUMBER}\s*$"))):
        raise ExpressionError(f"'{pointed[0]!s:.60}' has a decimal point, but --decimal is a comma")
    digits = pc.replace_substring_regex(array, _GROUPING, "")
    return pc.if_else(fits, pc.replace_substring(digits, ",", "."), array)


def _advised(read: Callable[[pa.Array], pa.Array], wanted: str, array: pa.Array) -> pa.Array:
    """Read text as a kind of value. If its spelling is the cause of a failure, say what to do."""
    try:
        return read(array)
    except ExpressionError:
        _refuse_local_spelling(array, wanted)
        raise


def _refuse_local_spelling(array: pa.Array, wanted: str) -> None:
    if wanted in _LOCAL_SPELLINGS:
        pattern, advice = _LOCAL_SPELLINGS[wanted]
        array = array.cast(TEXT)
        if len(found := array.filter(pc.match_substring_regex(array, rf"^\s*{pattern}\s*$"))):
            raise ExpressionError(f"'{found[0]!s:.60}' {advice}") from None


def _timestamps(array: pa.Array, zone: str | None) -> pa.Array:
    with suppress(pa.ArrowInvalid):
        return array.cast(pa.timestamp("us", zone))
    with suppress(ExpressionError):
        return casts.cast(array, pa.timestamp("us", zone))
    return casts.cast(array, pa.timestamp("ns", zone))


def _clock_times(array: pa.Array) -> pa.Array:
    """Read times on their own clocks, as those of a column that has a zone are read."""
    with suppress(pa.ArrowInvalid):
        return array.cast(pa.timestamp("us"))
    return _timestamps(pc.replace_substring_regex(array, f"({CLOCK}){OFFSET}$", r"\1"), None)


def _instants(array: pa.Array) -> pa.Array:
    lacking = array.filter(pc.invert(pc.match_substring_regex(array, rf"{CLOCK}{OFFSET}\s*$")))
    if len(lacking):
        raise ExpressionError(
            f"'{lacking[0].as_py():.60}' has no offset from UTC, so it is no instant. "
            "Cast it to timestamp, or leave the offset out of the other side"
        )
    return _timestamps(array, UTC)


def _integers(array: pa.Array) -> pa.Array:
    try:
        return casts.to_numbers(array).cast(pa.decimal128(values.MOST_DIGITS, 0)).cast(pa.int64())
    except pa.ArrowInvalid:
        raise ExpressionError("it needs whole numbers. Cast the text to double") from None


def _read_like(array: pa.Array, other: Value) -> pa.Array:
    """Read text as the kind of value that it is compared with."""
    if kind(other) in values.EXACT:
        return casts.to_numbers(array, or_floats=True)
    if kind(other) not in MOMENTS:
        return array if kind(other) in ("text", "null") else casts.cast(array, other.type)
    if not zone_of(other):
        return _clock_times(array)
    return _instants(array) if isinstance(other, pa.Scalar) else _timestamps(array, zone_of(other))


def _ordered(function: str, array: pa.Array, other: Value) -> Value:
    """Apply `<` or the like. A value that has no place in the order is an error."""
    try:
        return predicates.compare(function, _read_like(array.cast(TEXT), other), other)
    except ExpressionError as error:
        _refuse_local_spelling(array, kind(other))
        advice = "Leave that value out with a != filter, or cast the column to text to order text"
        raise ExpressionError(f"{error}. {advice}") from None


def _equals_any(array: pa.Array, *choices: Value) -> Value:
    """Apply `=` or IN. A value that spells another kind is unequal, and no error."""
    array, results = array.cast(TEXT), []
    by_kind: dict[tuple[str, str | None], list[Value]] = {}
    for choice in choices:
        by_kind.setdefault((kind(choice), zone_of(choice)), []).append(choice)
    for (choice_kind, _), alike in by_kind.items():
        shape = _SHAPES.get(choice_kind, "(?s:.*)")
        fits = pc.match_substring_regex(array, rf"^\s*(?:{shape})\s*$")
        _refuse_local_spelling(array.filter(pc.invert(fits)), choice_kind)
        read = _read_like(pc.if_else(fits, array, values.null(TEXT)), alike[0])
        results.append(pc.and_kleene(fits, predicates.is_in(read, *alike)))
    return predicates.any_of(results)


FUNCTIONS = {
    "read number": Function(partial(_advised, casts.to_numbers, "decimal")),
    "read amount": Function(partial(_advised, _amounts, "decimal")),
    "read commas": Function(with_points),
    "read integer": Function(partial(_advised, _integers, "integer")),
    "read truth": Function(lambda array: casts.cast(array, pa.bool_())),
    "read time": Function(partial(_advised, _clock_times, "timestamp")),
    "read instant": Function(partial(_advised, _instants, "timestamp")),
    "read =": Function(_equals_any, MANY, sees_nulls=True),
    **{
        f"read {name}": Function(partial(_ordered, predicates.OPERATORS[name]), 2, sees_nulls=True)
        for name in ("<", "<=", ">", ">=")
    },
}
