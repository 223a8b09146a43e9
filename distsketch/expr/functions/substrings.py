"""Finding a constant in many texts. Arrow starts afresh on each, which is ten times slower."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.values import booleans
from distsketch.jit import Array, frozen, kernel, u64
from distsketch.jit.instructions import STRIDE, lowest_bit, matches
from distsketch.keys.arrays import null_mask

_LEAST_ROWS = 1 << 12  # Fewer do not repay loading the kernel.
_LEAP = 17  # Rows that are passed at a time, in the search for the one that holds a place.


def contains(texts: pa.Array, wanted: str) -> pa.Array:
    """Return whether each value of a large_string array has `wanted` in it, or null for null."""
    if len(texts) < _LEAST_ROWS or not wanted:
        return pc.match_substring(texts, wanted)
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    needle = np.frombuffer(wanted.encode(), np.uint8)
    found = _search(frozen(np.frombuffer(data, np.uint8)), frozen(starts), frozen(needle))
    if not texts.null_count:
        return booleans(found)
    return pc.if_else(booleans(null_mask(texts)), pa.nulls(1, pa.bool_())[0], booleans(found))


@kernel
def _search(data: Array, starts: Array, needle: Array) -> Array:
    """Screen all the bytes for the needle's first and last, and check only those places."""
    found, row, last = np.zeros(len(starts) - 1, np.bool_), 0, len(needle) - 1
    end = starts[-1] - last
    for stride in range(starts[0], end, STRIDE):
        if stride + STRIDE <= end:
            heads = matches(data, stride, (needle[0],))
            places = heads & matches(data, stride + last, (needle[last],))
        else:  # No read may go past the end, so each of the last places is checked.
            places = (u64(1) << u64(end - stride)) - u64(1)
        while places:
            at = stride + lowest_bit(places)
            places &= places - u64(1)
            while row + _LEAP < len(found) and starts[row + _LEAP] <= at:
                row += _LEAP
            ends = starts[row + 1 : row + _LEAP]
            for place in range(len(ends)):  # Without a branch, as the count has no pattern.
                row += ends[place] <= at
            same = 0
            if at + last < starts[row + 1] and not found[row]:
                while same <= last and data[at + same] == needle[same]:
                    same += 1
            if same > last:  # The rest of the row need not be looked at.
                found[row], left = True, starts[row + 1] - stride
                places &= ~u64(0) << u64(left) if left < STRIDE else u64(0)
    return found
