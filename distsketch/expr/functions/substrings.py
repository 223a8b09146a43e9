"""Finding a constant in many texts. Arrow starts afresh on each, which is ten times slower."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.values import booleans
from distsketch.jit import Array, frozen, kernel
from distsketch.keys.arrays import null_mask

_LEAST_ROWS = 1 << 12  # Fewer do not repay loading the kernel.
_BLOCK = 4096  # Bytes that are screened at a time, so that their flags stay in the cache.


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
    found, row = np.zeros(len(starts) - 1, np.bool_), 0
    flags, last = np.zeros(_BLOCK, np.uint8), len(needle) - 1
    words, first_byte, last_byte = flags.view(np.uint64), needle[0], needle[last]
    for block in range(starts[0], starts[-1] - last, _BLOCK):
        size = min(_BLOCK, starts[-1] - last - block)
        heads, tails = data[block : block + size], data[block + last : block + last + size]
        for at in range(size):
            flags[at] = (heads[at] == first_byte) & (tails[at] == last_byte)
        for word in range((size + 7) // 8):
            if not words[word]:
                continue
            for at in range(8 * word, min(8 * word + 8, size)):
                if not flags[at]:
                    continue
                while starts[row + 1] <= block + at:
                    row += 1
                if found[row] or block + at + last >= starts[row + 1]:
                    continue
                same = 1
                while same < last and data[block + at + same] == needle[same]:
                    same += 1
                found[row] = same >= last
    return found
