"""The numbers and the names of types that an expression can hold."""

from collections.abc import Sequence

import pyarrow as pa

from distsketch.expr.functions.clock import UTC
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import MOST_DIGITS, TEXT, text

# By sqlglot's name for them, which is one for all of a type's spellings.
_TYPES = {
    "BOOLEAN": pa.bool_(),
    "TINYINT": pa.int8(),
    "SMALLINT": pa.int16(),
    "INT": pa.int32(),
    "BIGINT": pa.int64(),
    "UTINYINT": pa.uint8(),
    "USMALLINT": pa.uint16(),
    "UINT": pa.uint32(),
    "UBIGINT": pa.uint64(),
    "FLOAT": pa.float32(),
    "DOUBLE": pa.float64(),
    "TEXT": TEXT,
    "VARCHAR": TEXT,
    "DATE": pa.date32(),
    "TIME": pa.time64("us"),
    "DATETIME": pa.timestamp("us"),
    "TIMESTAMP": pa.timestamp("us"),
    "TIMESTAMPNTZ": pa.timestamp("us"),
    "TIMESTAMPTZ": pa.timestamp("us", UTC),
}


def number(digits: str) -> pa.Scalar:
    """Read a number as SQL does: 2 is an integer, 2.5 an exact decimal, and 2.5e0 a float."""
    whole, point, fraction = digits.lstrip("-").partition(".")
    try:
        if "e" in digits.lower() or len(whole.lstrip("0") + fraction) > MOST_DIGITS:
            return text(digits).cast(pa.float64())
        if not point and -(2**63) <= int(digits) < 2**64:
            return text(digits).cast(pa.int64() if int(digits) < 2**63 else pa.uint64())
        return text(digits).cast(pa.decimal128(MOST_DIGITS, len(fraction)))
    except ValueError:
        raise ExpressionError(f"{digits} is not a number") from None


def type_named(name: str, sizes: Sequence[str]) -> pa.DataType:
    """Return the type of a cast, given its name and the numbers in brackets after it."""
    if name == "DECIMAL" and all(size.isdecimal() for size in sizes) and len(sizes) <= 2:
        digits, scale = [*map(int, sizes), 0][:2] if sizes else (18, 3)
        if not 0 <= scale <= digits <= MOST_DIGITS or not digits:
            raise ExpressionError(f"a decimal has 1 to {MOST_DIGITS} digits, its scale among them")
        return pa.decimal128(digits, scale)
    if name not in _TYPES or (sizes and _TYPES[name] != TEXT):
        raise ExpressionError(
            "a cast is to boolean, an integer type, decimal(DIGITS, SCALE), float, double, text, "
            "date, time, timestamp or timestamptz"
        )
    return _TYPES[name]
