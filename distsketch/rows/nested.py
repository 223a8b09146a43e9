"""Looking inside lists, maps and structs, down to the plain values that are their leaves."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.jit import Array
from distsketch.keys.arrays import to_numpy, unwrapped, value_type

# Where a value is: its column's key, then the key of each struct field on the way to it.
# A map has the fields MAP_KEY and MAP_VALUE, and a list's items have the path of the list.
Path = tuple[str, ...]
MAP_KEY, MAP_VALUE = "key", "value"


class Items(NamedTuple):
    """The content of lists or maps, end to end. A null has none."""

    lengths: Array
    values: pa.Array
    keys: pa.Array | None  # Only for maps.


def name_keys(names: Sequence[str]) -> list[str]:
    """Return what columns or fields are known by: their names, with no case unless two clash."""
    times = Counter(name.lower() for name in names)
    return [name if times[name.lower()] > 1 else name.lower() for name in names]


def items_of(array: pa.Array) -> Items:
    """Take apart an array of lists or of maps."""
    is_map = pa.types.is_map(array.type)
    if is_map:
        array = pa.ListArray.from_buffers(
            pa.list_(array.values.type),
            len(array),
            array.buffers()[:2],
            offset=array.offset,
            children=[array.values],
        )
    lengths, items = to_numpy(pc.list_value_length(array)).astype(np.int64), array.flatten()
    keys, values = items.flatten() if is_map else (None, items)
    return Items(lengths, values, keys)


def fields_of(array: pa.StructArray) -> list[tuple[str, pa.Array]]:
    """Return the fields of structs with their keys. Where a struct is null, so are they."""
    return list(zip(name_keys(array.type.names), array.flatten(), strict=True))


def leaves(array: pa.Array, path: Path) -> Iterator[tuple[Path, pa.Array]]:
    """Yield the arrays of plain values within an array, each with its path."""
    if not pa.types.is_nested(value_type(array.type)):
        yield path, array
        return
    array = unwrapped(array)
    if pa.types.is_struct(array.type):
        for key, field in fields_of(array):
            yield from leaves(field, (*path, key))
    elif not pa.types.is_union(array.type):
        _, values, keys = items_of(array)
        if keys is not None:
            yield from leaves(keys, (*path, MAP_KEY))
        yield from leaves(values, path if keys is None else (*path, MAP_VALUE))
