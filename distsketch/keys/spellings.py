"""Spellings to values that people use (Python, text, Arrow), and Python values to spellings."""

import datetime as dt
import decimal
import math
import struct
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.keys.indexing import Spelling, keys_of
from distsketch.keys.kinds import KeyType

_SECOND = 10**9
_UNITS = {"us": 1000, "ns": 1, "ms": 10**6, "s": _SECOND}  # In order of preference.
_NARROW_DECIMAL, _WIDE_DECIMAL = 38, 76


def python_value(type_: KeyType, spelling: Spelling) -> Any:
    """Return the value. A date or time that `datetime` cannot hold comes as a NumPy one."""
    value = _plain(type_, spelling)
    if value is None or type_.kind not in ("date", "time", "timestamp", "duration"):
        return value
    if type_.kind == "date":
        day = np.datetime64(value, "D")
        return day.item() if isinstance(day.item(), dt.date) else day
    unit = _unit_for([value])
    if type_.kind == "time" and unit == "ns":
        return np.timedelta64(value, "ns")
    try:
        return arrow_values(type_, [spelling])[0].as_py()  # Nanoseconds need pandas.
    except (ValueError, OverflowError):
        make: Any = np.datetime64 if type_.kind == "timestamp" else np.timedelta64
        return make(value // _UNITS[unit], unit)


def json_value(type_: KeyType, spelling: Spelling) -> Any:
    """Return the value as JSON holds it: ISO 8601 for times, text for decimals, hex for bytes."""
    value, kind = _plain(type_, spelling), type_.kind
    if value is None or kind in ("boolean", "integer", "text"):
        return value
    if kind == "float":
        names = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
        return value if math.isfinite(value) else names[str(value)]
    if kind == "date":
        return str(np.datetime64(value, "D"))
    if kind in ("time", "timestamp"):
        seconds, fraction = divmod(value, _SECOND)
        text = str(np.datetime64(seconds, "s")) + _fraction(fraction)
        return text.partition("T")[2] if kind == "time" else text + ("+00:00" if type_.zone else "")
    if kind == "duration":
        return f"{'-' * (value < 0)}PT{_seconds(abs(value))}S"
    if kind == "interval":
        sign = "-" * (value.nanoseconds < 0)
        return f"P{value.months}M{value.days}DT{sign}{_seconds(abs(value.nanoseconds))}S"
    return value.hex() if kind == "binary" else format(value, "f" if kind == "decimal" else "")


def arrow_values(type_: KeyType, spellings: Sequence[Spelling]) -> pa.Array:
    """Return the values in the usual Arrow type of their kind, or as text if none holds all."""
    values = [_plain(type_, spelling) for spelling in spellings]
    present = [value for value in values if value is not None]
    try:
        if type_.kind in ("time", "timestamp", "duration"):
            unit = _unit_for(present)
            counts = [None if value is None else value // _UNITS[unit] for value in values]
            return pa.array(counts, arrow_type(type_, unit))
        if type_.kind == "decimal":
            return decimal_array(values)
        if type_.kind == "uuid":
            return pa.array(spellings, pa.binary(16)).cast(pa.uuid())
        unsigned = type_.kind == "integer" and max(present, default=0) >= 2**63
        if unsigned and min(present) < 0:
            return decimal_array([None if v is None else decimal.Decimal(v) for v in values])
        return pa.array(values, pa.uint64() if unsigned else arrow_type(type_))
    except (OverflowError, pa.ArrowInvalid):
        return pa.array([json_value(type_, spelling) for spelling in spellings], pa.string())


def arrow_type(type_: KeyType, unit: str = "us") -> pa.DataType:
    """Return the usual Arrow type of a kind."""
    if type_.kind == "time":
        return pa.time64(unit)
    return {
        "null": pa.null(),
        "boolean": pa.bool_(),
        "integer": pa.int64(),
        "float": pa.float64(),
        "decimal": pa.decimal128(_NARROW_DECIMAL, 0),
        "text": pa.string(),
        "binary": pa.binary(),
        "uuid": pa.uuid(),
        "date": pa.date32(),
        "timestamp": pa.timestamp(unit, type_.zone),
        "duration": pa.duration(unit),
        "interval": pa.month_day_nano_interval(),
    }[type_.kind]


def decimal_array(values: Sequence[decimal.Decimal | None]) -> pa.Array:
    """Return decimals at the least scale that holds them all."""
    present = [value for value in values if value is not None]
    scale = max([0, *(-int(value.as_tuple().exponent) for value in present)])
    digits = scale + max([1, *(value.adjusted() + 1 for value in present if value)])
    if digits > _WIDE_DECIMAL:
        raise OverflowError
    narrow = digits <= _NARROW_DECIMAL
    type_ = pa.decimal128(_NARROW_DECIMAL, scale) if narrow else pa.decimal256(_WIDE_DECIMAL, scale)
    return pa.array(values, type_)


def spell_python(value: Any) -> tuple[KeyType, Spelling]:
    """Return the kind and the spelling of one Python, NumPy, pandas or Arrow scalar."""
    if isinstance(value, int) and not isinstance(value, bool):
        return KeyType("integer"), b"%d" % value
    if isinstance(value, uuid.UUID):
        return KeyType("uuid"), value.bytes
    if type(value).__name__ in ("NaTType", "NAType"):
        value = None
    try:
        if isinstance(value, pa.Scalar):
            array = pa.repeat(value, 1)
        elif hasattr(value, "asm8"):  # pandas: `pa.array` would drop its nanoseconds.
            array = pa.array(np.array([value.asm8]))
            if getattr(value, "tz", None):
                array = array.cast(pa.timestamp(array.type.unit, pa.scalar(value).type.tz))
        else:
            array = pa.array(np.array([value]) if isinstance(value, np.generic) else [value])
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        raise DistsketchError(f"{value!r:.80} cannot be a key. A key is a scalar.") from None
    keys = keys_of(array)
    return keys.types[0], keys.spell(np.zeros(1, np.int64))[0][0].as_py()


def _plain(type_: KeyType, spelling: Spelling) -> Any:
    """Return the value, with dates as days and times as nanoseconds."""
    kind = type_.kind
    if spelling is None or kind == "binary":
        return spelling
    if kind == "text":
        return spelling.decode(errors="backslashreplace")
    if kind == "uuid":
        return uuid.UUID(bytes=spelling)
    if kind == "interval":
        return pa.MonthDayNano(struct.unpack("<iiq", spelling))
    if kind == "decimal":
        digits, exponent = spelling.decode().split("e")
        zeros = max(int(exponent), 0)
        return decimal.Decimal(f"{digits or 0}{'0' * zeros}e{int(exponent) - zeros}")
    number = int(spelling)
    if kind == "float":
        return struct.unpack("<d", struct.pack("<q", number))[0]
    return bool(number) if kind == "boolean" else number


def _unit_for(nanoseconds: list[int]) -> str:
    for unit, size in _UNITS.items():
        if all(value % size == 0 and -(2**63) <= value // size < 2**63 for value in nanoseconds):
            return unit
    raise OverflowError


def _fraction(nanoseconds: int) -> str:
    digits = f".{nanoseconds:09}"
    return "" if not nanoseconds else digits.removesuffix("000")


def _seconds(nanoseconds: int) -> str:
    return f"{nanoseconds // _SECOND}{_fraction(nanoseconds % _SECOND).rstrip('0')}"
