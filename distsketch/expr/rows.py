"""The rows that an expression is computed on, and tests that are not asked of every row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.errors import DistsketchError
from distsketch.expr.tree import ExpressionError, Input
from distsketch.expr.values import booleans, is_true, null, takeable
from distsketch.jit import Array, frozen, kernel, u64
from distsketch.jit.instructions import lowest_bit
from distsketch.keys.arrays import from_numpy

# Above this share of rows, Arrow's filter copies long runs. Below it, a list of rows is faster.
_MOSTLY = 0.9
_LEAST_ROWS = 1 << 14  # Fewer do not repay loading a kernel.


@dataclass(frozen=True)
class Rows:
    """Arrays of one length. The length stands apart, since a constant needs no array."""

    arrays: Mapping[Input, pa.Array]
    count: int

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array]) -> "Rows":
        arrays: dict[Input, pa.Array] = dict(columns.items())
        return cls(arrays, len(next(iter(columns.values()))) if columns else 1)

    def where(self, keep: pa.Array) -> "Rows":
        """Return the rows where a mask is true."""
        count = keep.true_count
        if count == self.count:
            return self
        if count > _MOSTLY * self.count:
            return Rows({name: takeable(a).filter(keep) for name, a in self.arrays.items()}, count)
        rows = from_numpy(_true_places(keep, count))
        return Rows({name: takeable(a).take(rows) for name, a in self.arrays.items()}, count)

    def retried(
        self, error: Exception, is_needed: NDArray[np.bool_], compute: Callable[["Rows"], pa.Array]
    ) -> pa.Array:
        """After an error on all the rows, compute on those that are needed. The others get null."""
        if is_needed.all():
            raise error
        needed = booleans(is_needed)
        positions = pc.if_else(needed, from_numpy(np.cumsum(is_needed) - 1), null(pa.int64()))
        return compute(self.where(needed)).take(positions)


def _true_places(mask: pa.Array, count: int) -> Array:
    """Return the places of the `count` values of a mask that are true."""
    if len(mask) < _LEAST_ROWS or mask.null_count or mask.offset % 8:
        return np.flatnonzero(is_true(mask))
    words = np.zeros(-(-len(mask) // 64), u64)
    size = -(-len(mask) // 8)
    words.view(np.uint8)[:size] = np.frombuffer(mask.buffers()[1], np.uint8, size, mask.offset // 8)
    return _first_bits(frozen(words), count)


@kernel
def _first_bits(words: Array, count: int) -> Array:
    """Return the places of the first bits that are set. Four are written at a time, set or not."""
    places, end = np.empty(count + 2 * 64, np.int32), 0
    for number in range(len(words)):
        word = words[number]
        while word:
            for _ in range(4):
                places[u64(end)] = 64 * number + lowest_bit(word)
                end += word != 0
                word &= word - u64(1)
    return places[:count]


def all_of(
    tests: Sequence[Callable[[Rows], pa.Array]], rows: Rows, *, null_fails: bool = False
) -> pa.Array:
    """Return SQL's AND of some tests. One raises only for a row that no other rules out.

    So `n != 0` guards `100 // n > 1`, whichever comes first. In a whole filter, where null fails
    as false does, null rules a row out too.
    """
    result, failed = booleans(np.ones(rows.count, bool)), []
    for test in tests:
        try:
            result = pc.and_kleene(result, test(rows))
        except (ExpressionError, DistsketchError) as error:
            failed.append((test, error))
    for test, raised in failed:
        is_open = is_true(result) if null_fails else ~is_true(pc.invert(result))
        result = pc.and_kleene(result, rows.retried(raised, is_open, test))
    return result
