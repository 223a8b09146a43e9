"""The values that expressions compute with: arrays and constants."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.errors import DistsketchError
from distsketch.expr.tree import ExpressionError
from distsketch.keys.arrays import from_bytes, from_numpy, null_mask, unwrapped, value_type
from distsketch.keys.kinds import KeyType
from distsketch.keys.literals import from_text

# A value for each row, or one value for all rows.
Value: TypeAlias = pa.Array | pa.Scalar

TEXT = pa.large_string()
MOST_DIGITS = 38  # Of a decimal, as in DuckDB.
_MOST_TEXT = 128 << 20  # Bytes. A batch of rows has a few megabytes.
EXACT = ("integer", "decimal")
NUMBERS = (*EXACT, "float")
MOMENTS = ("date", "timestamp")


def kind(value: Value | pa.DataType) -> str:
    """Return what a value is, whatever its width: the kind of a key, or "list" or "struct"."""
    return _kind_of_type(value_type(value if isinstance(value, pa.DataType) else value.type))


@lru_cache(maxsize=256)  # It is asked many times for each batch.
def _kind_of_type(type_: pa.DataType) -> str:
    if pa.types.is_struct(type_):
        return "struct"
    if pa.types.is_map(type_):
        return "map"
    if hasattr(type_, "value_field"):
        return "list"
    try:
        return KeyType.of(type_).kind
    except DistsketchError:
        return str(type_)


def require(value: Value, kinds: Sequence[str], wanted: str) -> None:
    """Refuse a value of another kind. `wanted` says what would do, as in "a number"."""
    if kind(value) not in kinds:
        raise ExpressionError(f"it needs {wanted}, not {kind(value)}")


# pa.scalar and pa.array import pandas, which takes longer than many jobs. These do not.


def number(value: float) -> pa.Scalar:
    return from_numpy(np.array([value], np.int64 if isinstance(value, int) else np.float64))[0]


def text(value: str) -> pa.Scalar:
    return from_text(value)[0]


def as_str(value: pa.Scalar) -> str:
    """Return the text of a constant that is not null. Bytes that are not UTF-8 are kept."""
    return bytes(value.as_buffer()).decode(errors="surrogateescape")


def texts(values: Sequence[str | None]) -> pa.Array:
    return from_bytes([None if value is None else value.encode() for value in values]).view(TEXT)


def truth(value: bool) -> pa.Scalar:
    return booleans(np.array([value]))[0]


def booleans(values: NDArray[np.bool_]) -> pa.Array:
    bits = pa.py_buffer(np.packbits(values, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(values), [None, bits])


def null(type_: pa.DataType) -> pa.Scalar:
    return pa.nulls(1, type_)[0]


def is_true(mask: pa.Array) -> NDArray[np.bool_]:
    """Return where a mask is true, and not false or null."""
    if not len(mask):
        return np.zeros(0, bool)
    bits = np.unpackbits(np.frombuffer(mask.buffers()[1], np.uint8), bitorder="little")
    values = bits[mask.offset : mask.offset + len(mask)].view(bool)
    return values & ~null_mask(mask) if mask.null_count else values


def as_array(value: Value, rows: int = 1) -> pa.Array:
    """Return an array as it is, and a constant repeated."""
    if isinstance(value, pa.Array):
        return value
    if isinstance(value, pa.ExtensionScalar) and value.is_valid:
        return pa.ExtensionArray.from_storage(value.type, pa.repeat(value.value, rows))
    return pa.repeat(value, rows)


def on_array(value: Value, function: Callable[[pa.Array], pa.Array]) -> Value:
    """Apply a function of arrays to an array or a constant."""
    return function(value) if isinstance(value, pa.Array) else function(as_array(value))[0]


def nulls_like(values: Sequence[Value], type_: pa.DataType) -> Value:
    """Return a null for each row that these values have."""
    arrays = [value for value in values if isinstance(value, pa.Array)]
    return pa.nulls(len(arrays[0]), type_) if arrays else null(type_)


def with_nulls_of(original: pa.Array, values: NDArray[Any]) -> pa.Array:
    """Wrap numbers that were computed from an array, and make them null where it is."""
    array = from_numpy(values)
    if not original.null_count:
        return array
    valid = pa.py_buffer(np.packbits(~null_mask(original), bitorder="little"))
    return pa.Array.from_buffers(array.type, len(array), [valid, array.buffers()[1]])


def filled(value: Value, filler: pa.Scalar) -> Value:
    """Replace nulls."""
    return pc.coalesce(value, filler.cast(value.type))


def by_distinct(array: pa.Array, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply a slow function once to each distinct value."""
    if pa.types.is_decimal(array.type) and array.type.byte_width < 16:  # Arrow cannot hash these.
        array = array.cast(pa.decimal128(array.type.precision, array.type.scale))
    coded = array.dictionary_encode()
    return function(coded.dictionary).take(coded.indices)


def by_row(entries: pa.Array, codes: pa.Array) -> pa.Array:
    """Give each row the value of its entry in a dictionary."""
    if entries.type == pa.bool_() and not entries.null_count and entries.true_count == 1:
        # Comparing the codes with that of the one true entry is several times faster.
        with suppress(pa.ArrowInvalid):  # Its position may be more than a code can hold.
            return pc.equal(codes, pc.indices_nonzero(entries).cast(codes.type)[0])
    return entries.take(codes)


def text_bytes(array: pa.Array) -> int:
    """Return the bytes of all the values in an array of the type `TEXT`."""
    if not len(array):
        return 0
    ends = np.frombuffer(array.buffers()[1], np.int64, array.offset + len(array) + 1)
    return int(ends[-1] - ends[array.offset])


def check_growth(before: int, after: int) -> None:
    """Refuse to make a batch's text so much longer that a short expression fills the memory."""
    if after > max(_MOST_TEXT, 1.25 * before):
        raise ExpressionError(f"it would make over {_MOST_TEXT >> 20} MB of text from one batch")


def takeable(array: pa.Array) -> pa.Array:
    """Arrow cannot take rows from run-end or view arrays. A dictionary is cheaper left as it is."""
    return array if pa.types.is_dictionary(array.type) else unwrapped(array)
