"""Finding the line of a `SumTable` that begins with an index.

Lines lie in the order in which their keys came. A *directory* is a hash table of their numbers, in
buckets of eight slots that one instruction compares. A slot has the number in its low bits and a
*mark*, some bits of the key's hash, in the rest. So a search reads one bucket and one line, and
both are fetched ahead.

Lines that are in the order of their indices, as signed numbers, need no directory: while keys
ascend, each is the last one or a new one; and in a range with no gaps, a line is found by counting.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distsketch.jit import Array, Word, helper, i64, inlined, kernel, u64
from distsketch.jit.instructions import lowest_bit, prefetch
from distsketch.keys.hash_table import spread

# The lines before this one hold no key. So 0 is a free slot, and the line of an absent key.
FIRST_LINE = 64
BLOCK = 512  # Rows that are found together.
NO_DIRECTORY = np.empty(0, np.uint32)
SLOT_BYTES = 4
_BUCKET, _CACHE_LINE = 8, 64
_AHEAD, _CACHED_BYTES = 32, 1 << 18
_WHOLE_SLOT = u64(2**32 - 1)
# A later pass takes the keys of some cells, which `spread` picks. They must not crowd the buckets.
_SALT = u64(0xD1B5_4A32_D192_ED03)


def directory_of(lines: Array, end: int, slots: int) -> Array:
    """Return a directory with a power of two of slots, for the lines before `end`."""
    memory = np.zeros(slots + _CACHE_LINE // SLOT_BYTES, np.uint32)
    start = -memory.ctypes.data % _CACHE_LINE // SLOT_BYTES
    directory = memory[start : start + slots]
    _enter(directory, lines, end)
    return directory


def _comparer(typing_context: Any, address: Any, mask: Any, wanted: Any) -> Any:
    """Give a bit for each slot of the bucket at an address: whether slot & mask == wanted."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slot = ir.IntType(32)
        bucket = ir.VectorType(slot, _BUCKET)

        def repeated(word: Any) -> Any:
            first = builder.insert_element(bucket(None), builder.trunc(word, slot), slot(0))
            return builder.shuffle_vector(first, first, bucket(None))

        slots = builder.load(builder.inttoptr(arguments[0], bucket.as_pointer()), align=SLOT_BYTES)
        masked = builder.and_(slots, repeated(arguments[1]))
        equal = builder.icmp_unsigned("==", masked, repeated(arguments[2]))
        return builder.zext(builder.bitcast(equal, ir.IntType(_BUCKET)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64, types.uint64), emit


_compare = intrinsic(_comparer)


@inlined
def _address(array: Array, place: Word) -> Word:
    step = SLOT_BYTES if array.ndim == 1 else array.strides[0]  # Of a directory, or of lines.
    return u64(array.ctypes.data) + u64(step) * u64(place)


@inlined
def _hashed(directory: Array, index: Word) -> tuple[Word, Word]:
    """Return the first slot of a key's bucket, and its mark."""
    hashed, numbers = spread(index + _SALT), u64(len(directory) - 1)
    return hashed >> u64(32) & numbers & ~u64(_BUCKET - 1), hashed & _WHOLE_SLOT & ~numbers


@inlined
def _search(directory: Array, lines: Array, index: Word, bucket: Word, mark: Word) -> Any:
    """Return a key's line and 0, or else 0 and the free slot where it belongs."""
    numbers = u64(len(directory) - 1)
    while True:
        marked = _compare(_address(directory, bucket), ~numbers, mark)
        while marked:
            line = directory[bucket + u64(lowest_bit(marked))] & numbers
            if line and lines[line, 0] == index:
                return line, u64(0)
            marked &= marked - u64(1)
        free = _compare(_address(directory, bucket), _WHOLE_SLOT, u64(0))
        if free:
            return u64(0), bucket + u64(lowest_bit(free))
        bucket = bucket + u64(_BUCKET) & numbers


@inlined
def _likely_line(directory: Array, bucket: Word, mark: Word) -> Word:
    """Return the line in the first slot of a bucket that has a mark, or 0 if none has."""
    numbers = u64(len(directory) - 1)
    marked = _compare(_address(directory, bucket), ~numbers, u64(mark))
    first = u64(lowest_bit(marked | u64(1 << _BUCKET - 1)))
    return directory[bucket + first] & numbers * u64(marked != 0)


@kernel
def _enter(directory: Array, lines: Array, end: int) -> None:
    for line in range(u64(FIRST_LINE), u64(end)):
        later = lines[min(line + u64(_AHEAD), u64(end - 1)), 0]
        prefetch(_address(directory, _hashed(directory, later)[0]))
        bucket, mark = _hashed(directory, lines[line, 0])
        directory[_search(directory, lines, lines[line, 0], bucket, mark)[1]] = mark | line


@helper
def new_scratch() -> Array:
    """Return the room that `look_up` works in."""
    return np.zeros((3, BLOCK + _AHEAD), np.uint32)


@helper
def look_up(
    directory: Array,
    lines: Array,
    end: int,
    limit: int,
    indices: Array,
    found: Array,
    scratch: Array,
) -> tuple[int, int]:
    """Put the lines of a block of indices in `found`, or 0 for keys that are absent.

    Unless `limit` is 0, new keys get the lines from `end` on, and the block stops at one that would
    get line `limit`. Returns how many indices were done, and the new end.

    Hits and misses come in no pattern, so rows are tried without a branch. Only those that are
    still in doubt are searched for.
    """
    buckets, marks, doubtful = scratch[0], scratch[1], scratch[2]
    for row in range(min(len(indices), BLOCK + _AHEAD)):
        buckets[row], marks[row] = _hashed(directory, indices[row])
    rows, doubts = min(len(indices), BLOCK), u64(0)
    if directory.nbytes > _CACHED_BYTES:
        for row in range(rows):
            prefetch(_address(directory, buckets[row + _AHEAD]))
            found[row] = line = _likely_line(directory, buckets[row], marks[row])
            prefetch(_address(lines, line))
    else:
        for row in range(rows):
            found[row] = _likely_line(directory, buckets[row], marks[row])
    for row in range(rows):
        line, doubtful[doubts] = found[row], row
        if limit:
            doubts += u64((lines[line, 0] != indices[row]) | (line == 0))
        else:
            is_full = directory[buckets[row] + u64(_BUCKET - 1)] != 0
            doubts += u64((line != 0) & (lines[line, 0] != indices[row]) | (line == 0) & is_full)
    for row in doubtful[:doubts]:
        line, slot = _search(directory, lines, indices[row], u64(buckets[row]), u64(marks[row]))
        if limit and not line:
            if end >= limit:
                return i64(row), end
            line, end = u64(end), end + 1
            directory[slot], lines[line, 0] = marks[row] | line, indices[row]
        found[row] = line
    return rows, end


@helper
def append(lines: Array, end: int, limit: int, indices: Array, found: Array) -> tuple[int, int]:
    """As `look_up`, for lines that have no directory, and indices that ascend from them."""
    for row in range(min(len(indices), BLOCK)):
        is_new = (end == FIRST_LINE) | (indices[row] != lines[u64(end - 1), 0])
        if end >= limit and is_new:
            return row, end
        end += is_new
        found[row], lines[u64(end - 1), 0] = end - 1, indices[row]
    return min(len(indices), BLOCK), end


@helper
def count_to(lines: Array, indices: Array, found: Array) -> int:
    """As `look_up`, for lines that hold a whole range, and indices within it."""
    offset = lines[FIRST_LINE, 0] - u64(FIRST_LINE)
    for row in range(min(len(indices), BLOCK)):
        found[row] = indices[row] - offset
    for row in range(min(len(indices), BLOCK) if lines.nbytes > 4 * _CACHED_BYTES else 0):
        prefetch(_address(lines, found[row]))
    return min(len(indices), BLOCK)


@kernel
def survey(numbers: Array) -> tuple[int, int, bool]:
    """Return the least and the greatest of some numbers, and whether none is below the last."""
    least = greatest = numbers[0]
    falls = False
    for row in range(len(numbers) - 1):
        number = numbers[row + 1]
        least, greatest = min(least, number), max(greatest, number)
        falls |= number < numbers[row]
    return least, greatest, not falls


@kernel
def lines_of(directory: Array, lines: Array, end: int, indices: Array) -> Array:
    """Return the line of each index, or 0."""
    found, scratch = np.zeros(len(indices), np.uint32), new_scratch()
    if len(directory):
        for row in range(0, len(indices), BLOCK):
            look_up(directory, lines, end, 0, indices[row:], found[row:], scratch)
        return found
    held = lines.view(np.int64)[FIRST_LINE:end, 0]
    for row in range(len(indices)):
        place = np.searchsorted(held, i64(indices[row]))
        if place < len(held) and held[place] == i64(indices[row]):
            found[row] = FIRST_LINE + place
    return found
