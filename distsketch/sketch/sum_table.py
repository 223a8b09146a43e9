"""SumTable: exact sums by index, in bounded memory.

    table = SumTable(most_bytes, columns=2)
    fates = table.add(Entries(indices, ExactSums.of([weights, counts])))
    for indices, sums, _ in table.entries():
        totals = sums.amounts(0)

A key's index and its sums share one line of the table. Lines lie in the order in which their keys
came, so growing moves none of them, and `directory` finds them. `keys.hash_table` serves where keys
are few and need only a number each.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distsketch.jit import Array, frozen, i64, kernel, u64
from distsketch.sketch.directory import (
    BLOCK,
    FIRST_LINE,
    NO_DIRECTORY,
    SLOT_BYTES,
    append,
    count_to,
    directory_of,
    lines_of,
    look_up,
    new_scratch,
    survey,
)
from distsketch.sketch.exact_sums import ExactSums, Extent, add_to_lines

# What became of a row: its key was held, its key was admitted with it, or it was not added.
HELD, ADMITTED, MISSED = 0, 1, 2

# Of a directory. Up to the third it is in the cache, and grows fourfold to enter fewer keys again.
_LEAST_SLOTS, _FIRST_SLOTS, _CACHED_SLOTS, _MOST_SLOTS = 1 << 8, 1 << 12, 1 << 22, 1 << 31
# A directory grows at the first load, and one that may not grow is full at the second. In a closed
# table most searches fail, and only a bucket with a free slot ends one without a branch.
_LOAD, _LAST_LOAD, _CLOSED_LOAD = 0.6, 0.8, 0.3
# Room for lines takes no memory until it is written to, so it is reserved far ahead.
_RESERVED = 16
# Where the keys are one in so many of the numbers in their range, each of those gets a line.
_SPARSEST = 8
# A range that has to grow gets a share more at that end: a small one, and then larger ones.
_FIRST_MARGIN, _LAST_MARGIN = 1 / 256, 1 / 2
_LINES_READ_AT_ONCE = 1 << 15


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

    If it `fills` a short range of keys, it also holds those that never came, with sums of zero.
    It widens itself for more columns, and for larger or finer weights. It takes at most
    `most_bytes`, but for a moment as it grows, and unless it has to widen when it is near that.
    """

    def __init__(
        self, most_bytes: int, columns: int = 1, *, tagged: bool = False, fills: bool = True
    ) -> None:
        self.most_bytes, self.is_open = most_bytes, True
        self.extent, self.columns, self._start = Extent(), columns, 1 + tagged
        self._lines, self._end = np.zeros((FIRST_LINE, self._width), u64), FIRST_LINE
        self._directory, self._is_filled, self._margin = NO_DIRECTORY, False, _FIRST_MARGIN
        self._may_fill, self._next_look = fills and not tagged, 0

    def __len__(self) -> int:
        return self._end - FIRST_LINE

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lines": self._lines[: self._end]}

    @property
    def nbytes(self) -> int:
        return self._lines[: self._end].nbytes + self._directory.nbytes

    @property
    def fullness(self) -> float:
        """The share that it holds of the most keys that it can."""
        return self._end / max(self._end, self._largest[0])

    @property
    def is_sorted(self) -> bool:
        """Whether its keys have ascended, or kept to a short range. Then they take no hashing."""
        return not len(self._directory)

    @property
    def keys(self) -> Array:
        """The indices in the order of their lines, as signed numbers."""
        return np.asarray(self._lines[FIRST_LINE : self._end, 0].view(i64))

    def add(self, entries: Entries, *, widen: bool = True) -> Array:
        """Add rows, and return the fate of each: HELD, ADMITTED or, once it is closed, MISSED.

        Without `widen`, the table's extent must allow for these sums already.
        """
        extent = self.extent + entries.sums.extent if widen else self.extent
        self.widen(extent, entries.sums.columns.stop)
        indices, sums = frozen(entries.indices), entries.sums.suiting(extent)
        tags = indices[:0] if entries.tags is None else frozen(entries.tags)
        given, start = (indices, tags, frozen(sums.words)), self._start + sums.first * extent.words
        may_change = self.is_sorted or (self.is_open and len(self) >= self._next_look)
        is_in_range = may_change and len(indices) > 0 and self._arrange_for(indices.view(i64))
        fates, row = np.empty(len(indices), np.uint8), 0
        while True:
            limit = self._limit if self.is_open else 0
            table = (self._directory, self._lines, self._end, limit, is_in_range)
            row, self._end = _add(table, given, start, row, fates)
            if row == len(indices):
                return fates
            self._grow()

    def absorb(self, other: "SumTable") -> None:
        """Add the entries of another table, as far as this one admits them."""
        self.widen(self.extent + other.extent)
        for entries in other.entries():
            self.add(entries, widen=False)

    def widen(self, extent: Extent, columns: int = 0) -> None:
        """Make room for sums of an extent that includes the table's own."""
        if extent.layout == self.extent.layout and columns <= self.columns:
            self.extent = extent
            return
        held, line = self.entries(), FIRST_LINE
        self.extent, self.columns = extent, max(columns, self.columns)
        self._lines = np.zeros((self._end, self._width), u64)
        for indices, sums, tags in held:
            words = sums.suiting(extent).words.reshape(-1, len(indices))
            own = np.vstack([indices, *([] if tags is None else [tags]), words]).T
            self._lines[line : line + len(own), : own.shape[1]] = own
            line += len(own)

    def entries(self) -> Iterator[Entries]:
        """Yield each key once, with its sums, in parts that fit the cache. There may be none."""
        lines, shape = self._lines[: self._end], (self._start, self.columns, self.extent)
        starts = range(FIRST_LINE, len(lines), _LINES_READ_AT_ONCE)
        return (_read(lines[start : start + _LINES_READ_AT_ONCE], *shape) for start in starts)

    def holds(self, indices: Array) -> Array:
        """Return a mask of the indices that the table holds."""
        return np.asarray(lines_of(self._directory, self._lines, self._end, frozen(indices)) > 0)

    def look_up(self, indices: Array) -> Entries:
        """Return the sums of some indices, with zeros for those that the table does not hold."""
        lines = self._lines[lines_of(self._directory, self._lines, self._end, frozen(indices))]
        return _read(lines, self._start, self.columns, self.extent)._replace(indices=indices)

    def keep(self, chosen: Callable[[Entries], Array], *, close: bool) -> None:
        """Keep only the entries in the masks that `chosen` gives. Then admit keys again, or not."""
        start = end = FIRST_LINE
        for part in self.entries():
            kept = self._lines.take(start + np.flatnonzero(chosen(part)), axis=0)
            self._lines[end : end + len(kept)] = kept
            start, end = start + len(part.indices), end + len(kept)
        if close and 2 * end < self._end:  # The memory of the others is given back.
            self._lines = self._lines[:end].copy()
        self._lines[end : self._end] = 0
        self._end, self.is_open = end, not close
        slots = max(end / _LOAD, len(self._directory), _FIRST_SLOTS)
        self._index(end / _CLOSED_LOAD if close else slots)

    @property
    def _width(self) -> int:
        return self._start + self.columns * self.extent.words

    @property
    def _largest(self) -> tuple[int, int]:
        """The most lines that fit, and the slots of their directory."""
        line_bytes = 8 * self._width
        fitting = int(self.most_bytes / (_LAST_LOAD * line_bytes + SLOT_BYTES))
        slots = min(1 << max(fitting, _LEAST_SLOTS).bit_length() - 1, _MOST_SLOTS // 2)
        # Slots come in powers of two. Twice as many, with the lines that fit beside, may hold more.
        lines = min(
            (self.most_bytes - 2 * slots * SLOT_BYTES) // line_bytes, 2 * slots * _LAST_LOAD
        )
        return max((int(lines), 2 * slots), (int(_LAST_LOAD * slots), slots))

    @property
    def _limit(self) -> int:
        """The line at which the table has to grow."""
        slots, (most_lines, most_slots) = len(self._directory), self._largest
        if 0 < slots < most_slots:
            most_lines = min(most_lines, int(_LOAD * slots))
        return min(len(self._lines), most_lines)

    def _arrange_for(self, keys: Array) -> bool:
        """Choose how to find some keys. Return whether a range of lines has them all."""
        least, greatest, ascend = survey(keys)
        if self.is_sorted:
            held = self.keys
            first, last = (int(held[0]), int(held[-1])) if len(held) else (least, least)
            if last - first + 1 == len(held) and first <= least and greatest <= last:
                return True
            if ascend and least >= last:
                return False
        is_short = greatest - least < _SPARSEST * len(self)
        if self._may_fill and is_short and self._fill(least, greatest):
            return True
        if self.is_sorted:
            self.keep(lambda part: part.sums.nonzero() | (not self._is_filled), close=False)
        self._next_look = 2 * len(self)
        return False

    def _fill(self, least: int, greatest: int) -> bool:
        """Give a line to each number of a range that reaches these, if few would be wasted."""
        held, lines = self.keys, self._lines[FIRST_LINE : self._end]
        first, last = int(held.min()), int(held.max())
        margin = int(self._margin * (last - first))
        first = first if first <= least else max(least - margin, -(2**63))
        last = last if last >= greatest else min(greatest + margin, 2**63 - 1)
        keys = len(held)
        if self._is_filled:
            keys = sum(int(part.sums.nonzero().sum()) for part in self.entries())
        if last - first >= min(_SPARSEST * keys, self._largest[0] - FIRST_LINE):
            return False
        self._directory, self._end = NO_DIRECTORY, FIRST_LINE + last - first + 1
        self._lines = np.zeros((self._end, self._width), u64)
        _lay_out(self._lines, first, lines)
        self._is_filled, self._margin = True, min(4 * self._margin, _LAST_MARGIN)
        return True

    def _grow(self) -> None:
        """Make room for another key, or else close."""
        slots, (most_lines, _) = len(self._directory), self._largest
        if self._end >= most_lines:
            self.is_open = False
            if self.is_sorted:
                self._index(self._end / _LOAD)
        elif self._end == len(self._lines):
            count = _RESERVED * self._end  # The last copy is made while the lines are few.
            lines = np.zeros((count if 4 * count < most_lines else most_lines, self._width), u64)
            lines[: self._end], self._lines = self._lines, lines
        else:
            self._index(slots * (4 if slots < _CACHED_SLOTS else 2))

    def _index(self, slots: float) -> None:
        """Make a new directory, with at least this many slots if they fit."""
        slots = max(min(slots, self._largest[1]), self._end / _LAST_LOAD, _LEAST_SLOTS)
        self._directory = NO_DIRECTORY  # The old one goes first.
        self._directory = directory_of(self._lines, self._end, 1 << int(slots - 1).bit_length())


def _read(lines: Array, start: int, columns: int, extent: Extent) -> Entries:
    words = _by_word(frozen(lines))
    sums = ExactSums(words[start:].reshape(columns, extent.words, len(lines)), extent)
    return Entries(words[0], sums, words[1] if start > 1 else None)


@kernel
def _lay_out(lines: Array, first: int, old: Array) -> None:
    """Give new lines the indices from `first` on, and the sums that some old lines have."""
    for line in range(FIRST_LINE, len(lines)):
        lines[line, 0] = first + (line - FIRST_LINE)
    for row in range(len(old)):
        line = i64(old[row, 0]) - first + FIRST_LINE
        for word in range(1, lines.shape[1]):
            lines[line, word] = old[row, word]


@kernel
def _by_word(lines: Array) -> Array:
    words = np.empty((lines.shape[1], len(lines)), np.uint64)
    for word in range(lines.shape[1]):
        for row in range(len(lines)):
            words[word, row] = lines[row, word]
    return words


@kernel
def _add(
    table: tuple[Array, Array, int, int, bool],
    entries: tuple[Array, Array, Array],
    start: int,
    row: int,
    fates: Array,
) -> tuple[int, int]:
    """Add from `row` on, until a new key would get the line `limit`, which is 0 if none may come.

    Returns the next row, and the new end of the lines.
    """
    (directory, lines, end, limit, is_in_range), (indices, tags, words) = table, entries
    found, scratch = np.empty(BLOCK, np.uint32), new_scratch()
    while row < len(indices):
        rest, own_fates, newest = indices[row:], fates[row:], np.uint32(end - 1)
        if is_in_range:
            done = count_to(lines, rest, found)
        elif len(directory):
            done, end = look_up(directory, lines, end, limit, rest, found, scratch)
        else:
            done, end = append(lines, end, limit, rest, found)
        for i in range(done):
            own_fates[i] = MISSED if found[i] == 0 else HELD
            # Missed rows go to several unused lines, so that no addition waits for another.
            found[i] = i % FIRST_LINE if found[i] == 0 else found[i]
        for i in range(done if end - 1 > newest else 0):  # New keys got lines in their order.
            own_fates[i], newest = found[i] > newest, max(newest, found[i])
            if len(tags):
                lines[found[i], 1] = tags[u64(row + i)]
        add_to_lines(lines, start, found[:done], words, row)
        row += done
        if done < min(len(rest), BLOCK):
            break
    lines[:FIRST_LINE] = 0
    return row, end
