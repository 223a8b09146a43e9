"""Lists and structs: their fields, their lengths, and their elements laid out as rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.expr.columns import find_column
from distsketch.expr.functions.function import Function
from distsketch.expr.functions.predicates import compare
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    TEXT,
    Value,
    booleans,
    is_true,
    kind,
    null,
    nulls_like,
    on_array,
    require,
    takeable,
    with_nulls_of,
)
from distsketch.keys.arrays import from_numpy, to_numpy, unwrapped

Positions = NDArray[np.int64]


def unnested(lists: Sequence[pa.Array]) -> tuple[Positions, list[pa.Array]]:
    """Lay lists out side by side, an element to a row. Null pads the shorter of them.

    Returns the row that each new row comes from, and the elements of each of the lists.
    """
    parts = [_elements(array) for array in lists]
    longest = np.max([lengths for lengths, _ in parts], axis=0)
    parents = np.repeat(np.arange(len(longest)), longest)
    columns = []
    for lengths, elements in parts:
        if len(elements) < len(parents):
            within = np.arange(len(parents)) - _starts(longest)[parents]
            elements = _picked(elements, lengths, parents, within)
        columns.append(elements)
    return parents, columns


def _elements(lists: pa.Array) -> tuple[Positions, pa.Array]:
    """Return the length of each list, 0 if it is null, and all their elements in order."""
    if kind(lists) == "null":
        return np.zeros(len(lists), np.int64), pa.nulls(0)
    require(lists, ["list"], "a list")
    return to_numpy(pc.list_value_length(lists)).astype(np.int64), pc.list_flatten(lists)


def _starts(lengths: Positions) -> Positions:
    return np.cumsum(lengths) - lengths


def _picked(elements: pa.Array, lengths: Positions, rows: Positions, within: Positions) -> pa.Array:
    """Return one element from the list of each of some rows, or null if it has none there."""
    is_there = (within >= 0) & (within < lengths[rows])
    positions = from_numpy(_starts(lengths)[rows] + within)
    mask = booleans(is_there)
    return takeable(elements).take(pc.if_else(mask, positions, null(pa.int64())))


def element(lists: pa.Array, position: int) -> pa.Array:
    """Return each list's element at a position: from 1, or from the end if it is negative."""
    lengths, elements = _elements(lists)
    within = np.full(len(lists), position - 1) if position >= 0 else lengths + position
    return _picked(elements, lengths, np.arange(len(lists)), within)


def _field(structs: pa.Array, name: str) -> pa.Array:
    require(structs, ["struct"], "a struct")
    names = [field.name for field in structs.type]
    found = find_column(name, names)
    if found is None or names.count(found) > 1:
        raise ExpressionError(f"there is no one field '{name}' among {', '.join(names)}")
    return structs.flatten()[names.index(found)]


def _length(array: pa.Array) -> pa.Array:
    require(array, ["text", "list"], "text or a list")
    if kind(array) == "text":
        return pc.utf8_length(array.cast(TEXT))
    return pc.list_value_length(array)


def _list_contains(lists: Value, wanted: Value) -> Value:
    if isinstance(wanted, pa.Array):
        raise ExpressionError("what it looks for must be a constant, not a column")

    def contains(array: pa.Array) -> pa.Array:
        lengths, elements = _elements(array)
        parents = np.repeat(np.arange(len(array)), lengths)
        found = np.zeros(len(array), np.uint8)
        found[parents[is_true(compare("equal", unwrapped(elements), wanted))]] = 1
        return with_nulls_of(array, found).cast(pa.bool_())

    return on_array(lists, contains) if wanted.is_valid else nulls_like([lists], pa.bool_())


FUNCTIONS = {
    ".": Function(_field, options=(str,)),
    "[]": Function(element, options=(int,)),
    "len": Function(_length),
    "length": Function(_length),
    "list_contains": Function(_list_contains, 2),
}
