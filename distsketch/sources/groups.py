"""Splitting a batch by its leading key column, for one sketch a period or a group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distsketch.expr.query import Batch
from distsketch.expr.values import takeable
from distsketch.jit import Array
from distsketch.keys.arrays import from_numpy, to_numpy
from distsketch.keys.indexing import Keys, Spelling, keys_of
from distsketch.keys.kinds import KeyType


class Value(NamedTuple):
    """A value of the leading column. Its spelling identifies it, whatever its width or unit."""

    type: KeyType
    spelling: Spelling  # None for null.


def split(batch: Batch) -> Iterator[tuple[Value, Batch]]:
    """Yield each value of the first key column once, with its rows less that column.

    Values come in the order of their first rows, and the rows of each keep their order. The parts
    are made as they are asked for, so a caller that finds too many values can stop at little cost.
    """
    if not len(batch.keys[0]):
        return
    leading = keys_of(batch.keys[0])
    codes, examples = _number_values(leading)
    spellings = leading.by_row().spell(examples)[0].to_pylist()
    columns = batch.keys[1:] if batch.weights is None else [*batch.keys[1:], batch.weights]
    if (codes[1:] < codes[:-1]).any():  # Sorted data, the usual case with times, needs no copy.
        order = from_numpy(_stable_order(codes, len(spellings)))
        columns = [takeable(column).take(order) for column in columns]
    start = 0
    for spelling, rows in zip(spellings, np.bincount(codes).tolist(), strict=True):
        parts = [column.slice(start, rows) for column in columns]
        weights = None if batch.weights is None else parts.pop()
        yield Value(leading.types[0], spelling), batch._replace(keys=parts, weights=weights)
        start += rows


def _number_values(keys: Keys) -> tuple[Array, Array]:
    """Number the values as they first appear. Return the rows' numbers, and those first rows."""
    indices = keys.by_row().indices
    if (indices == indices[0]).all():
        return np.zeros(len(indices), np.int32), np.zeros(1, np.int64)
    codes = to_numpy(from_numpy(indices).dictionary_encode().indices)
    highest_so_far = np.maximum.accumulate(codes)
    return codes, np.searchsorted(highest_so_far, np.arange(highest_so_far[-1] + 1, dtype=np.int32))


def _stable_order(codes: Array, values: int) -> Array:
    """Sort rows by code. For integers of up to 16 bits, NumPy does that in linear time."""
    return np.argsort(codes.astype(np.min_scalar_type(values - 1)), kind="stable")
