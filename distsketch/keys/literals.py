"""Values that people write as text: in a filter, a query, or the name of a partition."""

import datetime as dt
import decimal
import re
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.keys.arrays import from_bytes, from_numpy, value_type

_MOST_DIGITS = 76  # Of Arrow's widest decimal.


def parse_value(text: str, type_: pa.DataType) -> pa.Array:
    """Read text as a value of a column, in a wider type if need be. Return an array of one."""
    type_ = value_type(type_)
    try:
        return _parse(text, type_)
    except (ValueError, ArithmeticError, pa.ArrowException):
        raise DistsketchError(f"'{text}' is not a value of type {type_}") from None


def from_text(text: str) -> pa.Array:
    """Return an array of one string, which keeps any bytes that are not UTF-8."""
    return from_bytes([text.encode(errors="surrogateescape")]).view(pa.large_string())


def _parse(text: str, type_: pa.DataType) -> pa.Array:
    types = pa.types
    if types.is_integer(type_) and (whole := text.removesuffix(".0")).lstrip("+-").isdigit():
        number, wide = int(whole), np.iinfo(np.uint64 if type_ == pa.uint64() else np.int64)
        if wide.min <= number <= wide.max:
            return from_numpy(np.array([number], wide.dtype))
    if types.is_integer(type_) or types.is_decimal(type_):
        return pa.array([decimal.Decimal(format(_finite(text), "f"))])
    if types.is_floating(type_):
        return from_numpy(np.array([text], f"f{type_.byte_width}").astype(float))
    if types.is_timestamp(type_):
        return _parse_timestamp(text, type_)
    if types.is_time(type_):
        time, fraction = dt.time.fromisoformat(text), re.search(r"\.(\d{1,9})$", text)
        if time.tzinfo:
            raise ValueError
        seconds = (time.hour * 60 + time.minute) * 60 + time.second
        nanoseconds = int(fraction[1].ljust(9, "0")) if fraction else 0
        return pa.array([seconds * 10**9 + nanoseconds], pa.time64("ns"))
    if types.is_duration(type_):  # In seconds: 90, or PT90S as JSON shows it.
        seconds_text = text.replace("PT", "").removesuffix("S")
        return pa.array([int(_finite(seconds_text).scaleb(9))], pa.duration("ns"))
    if type_ == pa.uuid():
        return pa.array([uuid.UUID(text).bytes], pa.binary(16)).cast(type_)
    if types.is_binary(type_) or types.is_large_binary(type_) or types.is_fixed_size_binary(type_):
        is_hex = text.startswith("0x")
        return pa.array([bytes.fromhex(text[2:])]) if is_hex else from_text(text).cast(pa.binary())
    return from_text(text).cast(pa.date32() if types.is_date(type_) else type_)


def _finite(text: str) -> decimal.Decimal:
    """Read a number. One such as 1e999999999 is refused before its digits fill the memory."""
    number = decimal.Decimal(text)
    if not number.is_finite() or abs(number.adjusted()) > _MOST_DIGITS:
        raise ValueError
    return number


def _parse_timestamp(text: str, type_: pa.DataType) -> pa.Array:
    """Read a time in the coarsest unit that holds it. With no offset, use the column's zone."""
    for unit in ("s", "ms", "us", "ns"):
        for zone in dict.fromkeys([type_.tz, None]):
            try:
                value = from_text(text).cast(pa.timestamp(unit, zone))
            except pa.ArrowInvalid:
                continue
            return value if zone == type_.tz else _in_zone(value, type_.tz)
    raise ValueError


def _in_zone(clock: pa.Array, zone: str) -> pa.Array:
    """Return the one instant at which a zone's clocks show a time."""
    first, last = (
        pc.assume_timezone(clock, zone, ambiguous=side, nonexistent=side)
        for side in ("earliest", "latest")
    )
    if not first.equals(last):
        shown = clock.cast(pa.string())[0]
        raise DistsketchError(
            f"the clocks of {zone} skip or repeat {shown}, so add its offset from UTC, as in -05:00"
        )
    return first
