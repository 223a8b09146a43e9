"""SumTable: exact sums by index, in bounded memory.

    table = SumTable(most_bytes, columns=2)
    fates = table.add(Entries(indices, ExactSums.of([weights, counts])))
    for indices, sums, _ in table.entries():
        totals = sums.amounts(0)

A key's index and its sums share one line of the table, so a row costs one miss of the cache, and
that is fetched ahead. `keys.hash_table` serves where keys are few and need only a number each.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distsketch.jit import Array, Word, frozen, helper, i64, kernel, u64
from distsketch.keys.hash_table import spread
from distsketch.sketch.exact_sums import ExactSums, Extent, add_to_lines

# What became of a row: its key was held, its key was admitted with it, or it was not added.
HELD, ADMITTED, MISSED = 0, 1, 2
_UNSURE = 4

_LEAST_BITS, _FIRST_BITS = 8, 12  # Of the number of slots.
_QUICK_BITS = 20  # Up to here a table is in the cache, and grows fourfold to move fewer keys.
# A table grows when it is half full. One that may not grow is slower, and takes half as many more.
_LOAD, _LAST_LOAD = 0.5, 0.75
_MERGED_LOAD = 0.65  # That leaves room for a wrong guess of how many keys two tables share.
# In a closed table most searches fail, and only an empty slot ends one without a branch.
_CLOSED_LOAD, _CLOSED_LOAD_IF_CACHED, _CACHED_KEYS = 1 / 4, 1 / 8, 1 << 13
_NEAR = u64(4)  # A search tries this many neighbours, and then starts again somewhere else.
_CACHE_LINE = 64
_BLOCK, _AHEAD = 512, 32  # Rows that are found and then added together, and rows fetched ahead.
_SLOTS_READ_AT_ONCE = 1 << 16
# A line begins with its index xor this, or with 0 if it is free. The one index that this would
# hide has a line of its own after the slots. Rows that are missed go to the lines after that:
# to several, so that one addition need not wait for another.
_MARK = u64(0xA5C3_1E97_6B2D_F084)
_WASTE_LINES = 64
_RETRY = u64(0xD1B5_4A32_D192_ED03)


class Entries(NamedTuple):
    """Indices, which may repeat, with sums for each."""

    indices: Array
    sums: ExactSums
    tags: Array | None = None  # In a tagged table, a word that is kept with each key.

    def take(self, rows: Array) -> "Entries":
        tags = None if self.tags is None else self.tags[rows]
        return Entries(self.indices[rows], self.sums.take(rows), tags)


class SumTable:
    """Admits keys as they come, until it is full or is closed. So each sum has all its key's rows.

    It widens itself for more columns, and for larger or finer weights. It takes at most
    `most_bytes`, but for a moment as it grows, and unless it has to widen when it is near that.
    """

    _lines: Array
    _count: int

    def __init__(self, most_bytes: int, columns: int = 1, *, tagged: bool = False) -> None:
        self.most_bytes, self.is_open = most_bytes, True
        self.extent, self._columns, self._start = Extent(), columns, 1 + tagged
        self._load = _LOAD
        self._allocate(min(_FIRST_BITS, self._most_bits))

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        return self._lines.nbytes

    @property
    def fullness(self) -> float:
        """The share that it holds of the most keys that it can."""
        return self._count / (_LAST_LOAD * (1 << max(self._bits, self._most_bits)))

    def add(self, entries: Entries, *, widen: bool = True) -> Array:
        """Add rows, and return the fate of each: HELD, ADMITTED or, once it is closed, MISSED.

        Without `widen`, the table's extent must allow for these sums already.
        """
        extent = self.extent + entries.sums.extent if widen else self.extent
        self.widen(extent, entries.sums.columns.stop)
        return self._add(entries)

    def absorb(self, other: "SumTable") -> None:
        """Add the entries of another table, as far as this one admits them."""
        self.make_room_for(other)
        for entries in other.entries():
            self.add(entries, widen=False)

    def make_room_for(self, other: "SumTable") -> None:
        """Widen and grow at once for another table's entries.

        They come in the order of their slots, and would crowd one end before the table is full.
        """
        self.widen(self.extent + other.extent)
        if self.is_open and (sample := next(other.entries(), None)):
            keys = len(self) + len(other) * (1 - self.holds(sample.indices).mean())
            self._load = _LAST_LOAD  # No more rows will come, so growing would not pay.
            bits = min(int(keys / _MERGED_LOAD).bit_length(), self._most_bits)
            if bits > self._bits:
                self._refill(self.entries(), bits)

    def widen(self, extent: Extent, columns: int = 0) -> None:
        """Make room for sums of an extent that includes the table's own."""
        if extent.layout == self.extent.layout and columns <= self._columns:
            self.extent = extent
            return
        held = self.entries()
        self.extent, self._columns = extent, max(columns, self._columns)
        self._refill(held, self._bits)

    def entries(self) -> Iterator[Entries]:
        """Yield each key once, with its sums, in parts that fit the cache. There may be none."""
        lines, shape = self._lines, (self._start, self._columns, self.extent)
        starts = range(0, len(lines), _SLOTS_READ_AT_ONCE)
        slots = (_occupied(lines, start, start + _SLOTS_READ_AT_ONCE) for start in starts)
        return (_read(lines, each, *shape) for each in slots if len(each))

    def holds(self, indices: Array) -> Array:
        """Return a mask of the indices that the table holds."""
        return np.asarray(_find(self._lines, self._bits, frozen(indices)) <= 1 << self._bits)

    def look_up(self, indices: Array) -> Entries:
        """Return the sums of some indices, with zeros for those that the table does not hold."""
        slots = _find(self._lines, self._bits, frozen(indices))
        found = _read(self._lines, slots, self._start, self._columns, self.extent)
        return found._replace(indices=indices)

    def keep(self, chosen: Callable[[Entries], Array], *, close: bool) -> None:
        """Keep only the entries in the masks that `chosen` gives. Then admit keys again, or not."""
        kept = [part.take(np.flatnonzero(chosen(part))) for part in self.entries()]
        count, bits = sum(len(part.indices) for part in kept), self._bits
        if close:
            load = _CLOSED_LOAD_IF_CACHED if count <= _CACHED_KEYS else _CLOSED_LOAD
            bits = min(int(count / load).bit_length(), max(bits, self._most_bits))
        self._refill((kept.pop() for _ in range(len(kept))), max(bits, _LEAST_BITS))
        self.is_open = not close

    @property
    def _width(self) -> int:
        return self._start + self._columns * self.extent.words

    @property
    def _most_bits(self) -> int:
        return min(31, max(_LEAST_BITS, (self.most_bytes // (8 * self._width)).bit_length() - 1))

    def _allocate(self, bits: int) -> None:
        size = ((1 << bits) + 1 + _WASTE_LINES) * self._width
        memory = np.zeros(size + _CACHE_LINE // 8, u64)
        start = -memory.ctypes.data % _CACHE_LINE // 8  # So that neighbours are fetched together.
        self._lines = memory[start : start + size].reshape(-1, self._width)
        self._bits, self._count = bits, 0

    def _refill(self, parts: Iterator[Entries], bits: int) -> None:
        was_open, self.is_open = self.is_open, True
        self._allocate(bits)
        for part in parts:
            self._add(part)
        self.is_open = was_open

    def _add(self, entries: Entries) -> Array:
        indices, sums = frozen(entries.indices), entries.sums.suiting(self.extent)
        words, tags = frozen(sums.words), indices[:0] if entries.tags is None else entries.tags
        start = self._start + sums.first * self.extent.words
        fates, row = np.empty(len(indices), np.uint8), 0
        while True:
            may_grow = self._bits < self._most_bits
            room = int((self._load if may_grow else _LAST_LOAD) * (1 << self._bits)) - self._count
            row, admitted = _add(
                self._lines,
                self._bits,
                max(room, 0) if self.is_open else -1,
                (indices, frozen(tags), words),
                start,
                row,
                fates,
            )
            self._count += admitted
            if row == len(indices):
                return fates
            if may_grow:
                bits = self._bits + (2 if self._bits < _QUICK_BITS else 1)
                self._refill(self.entries(), min(bits, self._most_bits))
            else:
                self.is_open = False


def _read(lines: Array, slots: Array, start: int, columns: int, extent: Extent) -> Entries:
    words = _gathered(lines, slots)
    sums = ExactSums(words[start:].reshape(columns, extent.words, len(slots)), extent)
    return Entries(words[0], sums, words[1] if start > 1 else None)


def _prefetcher(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for_writing, into_every_cache, of_data = number(1), number(3), number(1)
        target = builder.inttoptr(arguments[0], pointer)
        builder.call(function, [target, for_writing, into_every_cache, of_data])

    return types.void(types.int64), emit


_prefetch = intrinsic(_prefetcher)


@helper
def _home(index: Word, bits: int, retries: Word) -> Word:
    """Return where a search starts. Only the bits above a slot's number are hashed.

    So a dense range of integers never collides with itself, and sorted keys walk through memory.
    """
    offset = spread((index >> u64(bits)) + retries * _RETRY) >> u64(64 - bits)
    return (index + offset) & u64((1 << bits) - 1)


@helper
def _search(lines: Array, bits: int, index: Word, home: Word) -> Word:
    """Return the slot that holds an index, or the free one where it belongs."""
    slot, tries, key = home, u64(0), index ^ _MARK
    while lines[slot, 0] != key and lines[slot, 0] != 0:
        tries += u64(1)
        if tries % _NEAR == 0:
            home = _home(index, bits, tries)
        slot = home ^ tries % _NEAR
    return slot if key else u64(1 << bits)


@helper
def _glance(lines: Array, bits: int, indices: Array, slots: Array, fates: Array) -> None:
    """Mark each row HELD if its key is at home, MISSED if it is surely absent, and else _UNSURE.

    Hits and misses come in no pattern, so there is no branch, and no store waits for a load.
    """
    address, stride = i64(lines.ctypes.data), lines.strides[0]
    for row in range(len(indices)):
        _prefetch(address + stride * i64(slots[row + _AHEAD]))
        key, slot = indices[row] ^ _MARK, u64(slots[row])
        found, neighbour = lines[slot, 0], lines[slot ^ u64(1), 0]
        is_unsure = (found != key) & (found != 0) & (neighbour != 0) | (key == 0)
        fates[row] = u64(found != key) * u64(MISSED) | u64(is_unsure) * u64(_UNSURE)
    unsure = 0
    for row in range(len(indices) if bits > _QUICK_BITS else 0):
        unsure += fates[row] >= _UNSURE
    if unsure > len(indices) // 16:  # A search that has to start again would wait for memory.
        for row in range(len(indices)):
            tries = _NEAR * u64(fates[row] >= _UNSURE)
            _prefetch(address + stride * i64(_home(indices[row], bits, tries)))


@helper
def _admit(lines: Array, bits: int, room: int, indices: Array, slots: Array, fates: Array) -> int:
    """Turn homes into slots, and admit new keys. Return how many rows there was room for."""
    _glance(lines, bits, indices, slots, fates)
    for row in range(len(indices)):
        if fates[row] != HELD:
            index = indices[row]
            slot = _search(lines, bits, index, u64(slots[row]))
            is_new = lines[slot, 0] == 0
            room -= is_new
            if room < 0:
                return row
            lines[slot, 0], slots[row], fates[row] = max(index ^ _MARK, u64(1)), slot, is_new
    return len(indices)


@helper
def _locate(lines: Array, bits: int, indices: Array, slots: Array, fates: Array) -> None:
    """Turn homes into slots, with a waste line for a key that is not held."""
    _glance(lines, bits, indices, slots, fates)
    for row in range(len(indices)):
        if fates[row] >= _UNSURE:
            slots[row] = slot = _search(lines, bits, indices[row], u64(slots[row]))
            fates[row] = MISSED if lines[slot, 0] == 0 else HELD
    waste = (1 << bits) + 1
    for row in range(len(indices)):
        slots[row] = waste + (row & _WASTE_LINES - 1) if fates[row] == MISSED else slots[row]


@kernel
def _add(
    lines: Array,
    bits: int,
    room: int,
    entries: tuple[Array, Array, Array],
    start: int,
    row: int,
    fates: Array,
) -> tuple[int, int]:
    """Add from `row` on, until `room` keys are admitted and another comes.

    A closed table has a `room` of −1. Returns the next row, and how many keys were admitted.
    """
    indices, tags, words = entries
    slots, admitted = np.zeros(_BLOCK + _AHEAD, np.uint32), 0
    while row < len(indices):
        ahead = indices[row : row + _BLOCK + _AHEAD]
        for i in range(len(ahead)):
            slots[i] = _home(ahead[i], bits, u64(0))
        block, own_fates = ahead[:_BLOCK], fates[row:]
        done = len(block)
        if room < 0:
            _locate(lines, bits, block, slots, own_fates)
        else:
            done = _admit(lines, bits, room - admitted, block, slots, own_fates)
            for i in range(done):
                admitted += own_fates[i]
            for i in range(done if len(tags) else 0):
                lines[slots[i], 1] = tags[u64(row + i)]
        add_to_lines(lines, start, slots[:done], words, row)
        row += done
        if done < len(block):
            break
    lines[-_WASTE_LINES:] = 0
    return row, admitted


@kernel
def _find(lines: Array, bits: int, indices: Array) -> Array:
    slots = np.zeros(len(indices) + _AHEAD, np.uint32)
    for row in range(len(indices)):
        slots[row] = _home(indices[row], bits, u64(0))
    _locate(lines, bits, indices, slots, np.empty(len(indices), np.uint8))
    return slots[: len(indices)]


@kernel
def _occupied(lines: Array, start: int, stop: int) -> Array:
    slots, count = np.empty(stop - start, np.uint32), u64(0)
    for slot in range(u64(start), u64(min(stop, len(lines)))):
        slots[count] = slot
        count += u64(lines[slot, 0] != 0)
    return slots[:count]


@kernel
def _gathered(lines: Array, slots: Array) -> Array:
    """Return the lines at some slots, word by word, with the index as the first."""
    words, own_line = (
        np.empty((lines.shape[1], len(slots)), np.uint64),
        len(lines) - _WASTE_LINES - 1,
    )
    for row in range(len(slots)):
        words[0, row] = _MARK if slots[row] == own_line else lines[slots[row], 0] ^ _MARK
    for word in range(1, lines.shape[1]):
        for row in range(len(slots)):
            words[word, row] = lines[slots[row], word]
    return words
