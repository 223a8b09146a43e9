"""Finding a constant in many texts. Arrow starts afresh on each, which is ten times slower."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.values import booleans, is_true, text_bytes
from distsketch.jit import Array, frozen, kernel, u64
from distsketch.jit.instructions import STRIDE, lowest_bit, matches
from distsketch.keys.arrays import null_mask

_LEAST_BYTES = 1 << 15  # Fewer do not repay loading the kernel.
_LEAP = 17  # Rows that are passed at a time, in the search for the one that holds a place.


def contains(texts: pa.Array, wanted: str) -> pa.Array:
    """Return whether each value of a large_string array has `wanted` in it, or null for null."""
    if text_bytes(texts) < _LEAST_BYTES or not wanted:
        return pc.match_substring(texts, wanted)
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    needle = np.frombuffer(wanted.encode(), np.uint8)
    found = _search(frozen(np.frombuffer(data, np.uint8)), frozen(starts), frozen(needle))
    if not texts.null_count:
        return booleans(found)
    return pc.if_else(booleans(null_mask(texts)), pa.nulls(1, pa.bool_())[0], booleans(found))


def tested_if_it_contains(
    texts: pa.Array, wanted: str, test: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    """Return what a slow test gives, where only a text that has `wanted` in it can pass."""
    has_it = contains(texts, wanted)
    if 2 * has_it.true_count > len(texts):
        return test(texts)
    is_tested = booleans(is_true(has_it))
    return pc.replace_with_mask(has_it, is_tested, test(texts.filter(is_tested)))


@kernel
def _search(data: Array, starts: Array, needle: Array) -> Array:
    """Try STRIDE places at a time: the needle's ends first, and the rest while any is left."""
    found, row, last = np.zeros(len(starts) - 1, np.bool_), 0, len(needle) - 1
    stride, end = starts[0], starts[-1] - last
    while stride < end:
        if stride + STRIDE <= end:
            places = matches(data, stride, (needle[0],))
            places &= matches(data, stride + last, (needle[last],))
            byte = 1
            while places and byte < last:
                places &= matches(data, stride + byte, (needle[byte],))
                byte += 1
        else:  # No read may go past the end.
            places = u64(0)
            for at in range(stride, end):
                byte = 0
                while byte <= last and data[at + byte] == needle[byte]:
                    byte += 1
                places |= u64(byte > last) << u64(at - stride)
        following = stride + STRIDE
        while places:
            at = stride + lowest_bit(places)
            while row + _LEAP < len(found) and starts[row + _LEAP] <= at:
                row += _LEAP
            ends = starts[row + 1 : row + _LEAP]
            for place in range(len(ends)):  # Without a branch, as the count has no pattern.
                row += ends[place] <= at
            # No later place in the row can tell more.
            found[row], left = at + last < starts[row + 1], starts[row + 1] - stride
            places &= ~u64(0) << u64(left) if left < STRIDE else u64(0)
            following = max(following, starts[row + 1])
        stride = following
    return found
