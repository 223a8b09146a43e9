"""What both the readers of datasets and the sketch need to do with an Arrow column."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from distsketch.errors import DistsketchError

# A period is stored as a count of its unit, so a month and a day could pass for one key.
PERIOD = "pandas.period"
PERIOD_ADVICE = "pandas periods are not supported. Convert them to timestamps or text."
VIEWS = (pa.string_view(), pa.binary_view())
_BYTES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def value_type(type_: pa.DataType) -> pa.DataType:
    """Return the type of the values, without dictionary, run-end or extension wrapping."""
    if pa.types.is_dictionary(type_) or pa.types.is_run_end_encoded(type_):
        return value_type(type_.value_type)
    if isinstance(type_, pa.BaseExtensionType) and type_ != pa.uuid():
        if type_.extension_name == PERIOD:
            raise DistsketchError(PERIOD_ADVICE)
        is_boolean = type_.extension_name == "arrow.bool8"
        return pa.bool_() if is_boolean else value_type(type_.storage_type)
    if pa.types.is_string_view(type_):
        return pa.large_string()
    return pa.large_binary() if pa.types.is_binary_view(type_) else type_


def unwrapped(array: pa.Array) -> pa.Array:
    """Return the same values, as an array of their `value_type`."""
    if pa.types.is_dictionary(array.type):
        return unwrapped(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        return unwrapped(pc.run_end_decode(array))
    wanted = value_type(array.type)
    if array.type == wanted:
        return array
    stored = unwrapped(array.storage) if isinstance(array, pa.ExtensionArray) else array
    return stored.cast(wanted)


def taken(array: pa.Array, rows: NDArray[Any]) -> pa.Array:
    """Return some rows of an array. Arrow itself cannot take from views."""
    if array.type not in VIEWS:
        return array.take(from_numpy(rows))
    _, _, *texts = array.buffers()
    views = pa.py_buffer(raw_numbers(array, "V16").take(rows))
    valid = array.is_valid().take(from_numpy(rows)).buffers()[1] if array.null_count else None
    return pa.Array.from_buffers(array.type, len(rows), [valid, views, *texts])


def runs_as_dictionary(array: pa.RunEndEncodedArray) -> pa.DictionaryArray:
    """Return runs as a dictionary of their values, which copies none of them."""
    numbers = from_numpy(np.arange(len(array.values), dtype=np.int32))
    runs = pa.RunEndEncodedArray.from_arrays(array.run_ends, numbers)
    codes = pc.run_end_decode(runs.slice(array.offset, len(array)))
    return pa.DictionaryArray.from_arrays(codes, array.values)


def longest_value(array: pa.Array) -> int:
    """Return the bytes of the longest value of a text or binary column, and 0 for any other."""
    if array.type not in _BYTES and not pa.types.is_fixed_size_binary(array.type):
        return 0
    return int(to_numpy(pc.binary_length(array)).max(initial=0))


def to_arrow_array(values: Any) -> pa.Array:
    """Convert a NumPy, pandas, Polars or Arrow column. In pandas, as there, NaN means null."""
    try:
        if hasattr(values, "to_arrow"):
            if str(values.dtype) == "Object":  # Polars would give the objects' addresses.
                raise TypeError("they are Python objects. Convert them to text or numbers")
            values = values.to_arrow()
        elif isinstance(values, np.ndarray):
            values = pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))
        elif not isinstance(values, pa.Array | pa.ChunkedArray):
            _refuse_mixed_objects(values)
            values = pa.array(values, from_pandas=True)
        if isinstance(values, pa.ChunkedArray):
            chunks = values.chunks or [pa.nulls(0, values.type)]
            return chunks[0] if len(chunks) == 1 else _joined(chunks)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError) as error:
        raise DistsketchError(f"The values have no one Arrow type: {error}.") from None
    return values


def _joined(chunks: Sequence[pa.Array]) -> pa.Array:
    """Join a column's chunks. Dictionaries stay dictionaries, with codes wide enough for all."""
    if not pa.types.is_dictionary(chunks[0].type):
        return pa.concat_arrays(map(unwrapped, chunks))
    entries: list[pa.Array] = []
    codes, start = [], 0
    for chunk in chunks:
        own = unwrapped(chunk.dictionary)
        if not entries or not _is_same_memory(own, entries[-1]):
            start += len(entries[-1]) if entries else 0
            entries.append(own)
        codes.append(pc.add(chunk.indices.cast(pa.int64()), from_numpy(np.array([start]))[0]))
    return pa.DictionaryArray.from_arrays(pa.concat_arrays(codes), pa.concat_arrays(entries))


def _is_same_memory(a: pa.Array, b: pa.Array) -> bool:
    def memory(array: pa.Array) -> tuple[object, ...]:
        addresses = [buffer.address for buffer in array.buffers() if buffer is not None]
        return array.offset, len(array), addresses

    return memory(a) == memory(b)


def _refuse_mixed_objects(series: Any) -> None:
    """Arrow would make one key of "a" and b"a", or of a date and a time on it."""
    if series.dtype != object:
        return
    kinds = {
        type(value).__name__ + (" with a zone" if getattr(value, "tzinfo", None) else "")
        for value in series.dropna()
        if isinstance(value, str | bytes | dt.date)
    }
    kinds = {kind.replace("Timestamp", "datetime").rstrip("_") for kind in kinds}
    if len(kinds) > 1:
        raise TypeError(f"they mix {' and '.join(sorted(kinds))}")


def raw_numbers(array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    """View a fixed-width array's values. Where it is null they are arbitrary."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def to_numpy(array: pa.Array) -> NDArray[Any]:
    """Return integers or floats in their own width, with 0 for null."""
    kind = "f" if pa.types.is_floating(array.type) else "i"
    kind = "u" if pa.types.is_unsigned_integer(array.type) else kind
    values = raw_numbers(array, f"{kind}{array.type.byte_width}")
    return np.where(null_mask(array), 0, values) if array.null_count else values


def from_numpy(values: NDArray[Any]) -> pa.Array:
    """Wrap numbers as an Arrow array. Unlike `pa.array`, this does not import pandas."""
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def from_bytes(values: Sequence[bytes | None]) -> pa.Array:
    """Return a large_binary array. Unlike `pa.array`, this does not import pandas."""
    valid = np.packbits(np.array([v is not None for v in values], bool), bitorder="little")
    ends = np.cumsum([0, *(len(value or b"") for value in values)], dtype=np.int64)
    buffers = [pa.py_buffer(part) for part in (valid, ends, b"".join(filter(None, values)))]
    return pa.Array.from_buffers(pa.large_binary(), len(values), buffers)


def null_mask(array: pa.Array) -> NDArray[np.bool_]:
    return raw_numbers(array.is_null().cast(pa.uint8()), bool)
