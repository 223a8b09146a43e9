"""Keys and weights as Python callers pass them: NumPy, Arrow, pandas, Polars or lists."""

import datetime as dt
import decimal
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.keys.arrays import to_arrow_array
from distsketch.keys.indexing import Keys, compound, keys_of, keys_spelled
from distsketch.keys.kinds import KeyType, KeyTypes, unite
from distsketch.keys.spellings import decimal_array, spell_python
from distsketch.sketch.amounts import Amounts, overflow


def read_keys(keys: Any) -> Keys:
    """Read a column of keys. A table, or a list of tuples, is a key of several columns."""
    if isinstance(keys, pa.Table | pa.RecordBatch):
        columns = list(keys.columns)
    elif hasattr(keys, "columns"):
        columns = [keys[name] for name in keys.columns]
    else:
        columns = [_column(keys, "keys")]
        rows = columns[0]
        if isinstance(rows, list) and rows and all(type(row) in (tuple, list) for row in rows):
            if len(set(map(len, rows))) > 1:
                raise DistsketchError("Keys of several columns must all have the same length.")
            columns = [list(column) for column in zip(*rows, strict=True)]
    if not columns:
        raise DistsketchError("A key needs at least one column.")
    return compound([_keys(_column(column, "keys")) for column in columns])


def read_weights(weights: Any) -> Amounts:
    values = _column(weights, "weights")
    if not isinstance(values, list):
        return Amounts.of(values)
    given = set(map(type, values))
    if given == {float}:  # The usual lists need no step for each value.
        return Amounts.of(pa.array(values, pa.float64()))
    if given != {int}:
        values = [_as_number(value) for value in values]
    classes = set(map(type, values)) - {type(None)}
    if strangers := classes - {int, float, decimal.Decimal}:
        name = strangers.pop().__name__
        raise DistsketchError(f"A weight must be a number, a boolean or a duration, not {name}.")
    try:
        if float in classes or (
            decimal.Decimal in classes
            and any(isinstance(v, decimal.Decimal) and not v.is_finite() for v in values)
        ):
            return Amounts.of(pa.array([float(value or 0) for value in values]))
        if decimal.Decimal in classes:
            return Amounts.of(decimal_array([decimal.Decimal(value or 0) for value in values]))
        return Amounts.of(pa.array(values, pa.int64()))
    except OverflowError:
        raise overflow("decimal" if decimal.Decimal in classes else "integer") from None


def _as_number(value: Any) -> Any:
    """Return a boolean as 0 or 1, a duration as its seconds, and a NumPy number as Python's."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, dt.timedelta | np.timedelta64):
        # A pandas duration has nanoseconds, which only its NumPy form shows to Arrow.
        duration = getattr(value, "asm8", value)
        seconds = Amounts.of(to_arrow_array(np.array([np.timedelta64(duration)])))
        return seconds.numbers(seconds.values)[0]
    return value.item() if isinstance(value, np.number) else value


def _column(values: Any, what: str) -> pa.Array | list[Any]:
    """Return an Arrow array, or a list where the values are Python objects."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise UsageError(f"{what} must be an array or a list, not {type(values).__name__}.")
    if getattr(values, "ndim", 1) != 1:
        raise UsageError(f"{what} must have one dimension.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "OUST":
        return list(values.tolist())  # Arrow would cut a NumPy string at its first NUL.
    is_array = hasattr(values, "dtype") or isinstance(values, pa.Array | pa.ChunkedArray)
    return to_arrow_array(values) if is_array else list(values)


def _keys(values: pa.Array | list[Any]) -> Keys:
    if not isinstance(values, list):
        return keys_of(values)
    classes = set(map(type, values)) - {type(None)}
    if classes == {int, float}:
        if any(isinstance(value, int) and abs(value) > 2**53 for value in values):
            raise DistsketchError("The keys mix floats with integers that no float holds.")
        classes = {float}
    simple = {int: [pa.int64(), pa.uint64()], str: [pa.large_string()], float: [pa.float64()]}
    for type_ in simple.get(classes.pop(), []) if len(classes) == 1 else []:
        try:
            return keys_of(pa.array(values, type_))
        except (OverflowError, UnicodeError):
            continue
    # Arrow's own inference would make one key of "a" and b"a", or of a date and a time on it.
    spelled = [spell_python(value) for value in values]
    types: KeyTypes = (KeyType("null"),)
    for type_ in dict.fromkeys(type_ for type_, _ in spelled):
        types = unite(types, (type_,))
    return keys_spelled(types[0], [spelling for _, spelling in spelled])
