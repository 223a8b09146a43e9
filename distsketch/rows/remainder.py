"""The rows of two tables that do not cancel, held exactly for a range of ids, in bounded memory.

Rows of BEFORE count −1 and rows of AFTER +1, so equal rows cancel as they meet. When memory runs
out, the range is cut short. The rows past its end go to peeling tables, which may yet tell the ids
among them that differ. An id is *crowded* if its own rows fill half of the memory.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distsketch.jit import Array, kernel, u64
from distsketch.keys.hash_table import HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.rows.hasher import short_contents, short_ids

LAST_ID = 2**64 - 1
_FEWEST_ROWS = 16  # Are held however little memory there is.
_SLICE_ROWS = 1 << 17  # So many are cancelled at a time, with a hash table that fits the cache.
_PART_ROWS = 256  # A part costs as much as so many rows, however few it has.


class SignedRows(NamedTuple):
    """Distinct rows, by their hashes as in `RowHashes`."""

    ids: Array
    contents: Array
    cells: Array
    copies: Array  # Below zero where BEFORE has more.
    places: Array  # Where a copy is on its side: any number that is 0 or more.

    @classmethod
    def empty(cls, columns: int) -> "SignedRows":
        words, numbers = np.empty(0, u64), np.empty(0, np.int64)
        return cls(words, words, np.empty((columns, 0), u64), numbers, numbers)

    @classmethod
    def joined(cls, parts: Sequence["SignedRows"]) -> "SignedRows":
        arrays = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        return cls(*map(np.ascontiguousarray, arrays))

    @property
    def size(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "SignedRows":
        return SignedRows(*(array.take(rows, axis=-1) for array in self))

    def between(self, start: int, end: int) -> "SignedRows":
        """Return a view of some rows."""
        return SignedRows(*(array[..., start:end] for array in self))


def rows_within(nbytes: int, columns: int) -> int:
    """Return how many rows with so many cells fit in some memory."""
    return max(_FEWEST_ROWS, nbytes // (8 * (4 + columns)))


def net_copies(contents: Array, copies: Array) -> Array:
    """Cancel equal rows. What is left of them goes to the first of those on the side with more."""
    table = HashTable(np.empty(0, u64), len(contents))
    return _net_copies(table.admit(contents, len(contents))[0], copies)


class Remainder:
    """What is left of some rows of both sides. Those of a job's tasks add up."""

    def __init__(self, columns: int, last: int, overflow: SizedPeeling, most_rows: int) -> None:
        self.last = last  # The id at which the range ends.
        self.overflow = overflow  # Of the rows past it.
        self.most_rows = most_rows
        self.is_crowded = False  # Whether the id after `last` is crowded.
        self._columns = columns
        self._parts: list[SignedRows] = []  # Each is sorted by id. Their rows may still cancel.

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for part in self._parts for array in part)

    def add(self, rows: SignedRows) -> None:
        """Add rows, in place."""
        is_kept = rows.ids <= u64(self.last)
        self._overflow(rows, ~is_kept & (rows.copies != 0))
        kept = _sorted(rows, np.flatnonzero(is_kept & (rows.copies != 0)))
        if kept.size:
            self._parts.append(kept)
            self._fit()

    def __add__(self, other: "Remainder") -> "Remainder":
        overflow = self.overflow + other.overflow
        total = Remainder(self._columns, self.last, overflow, max(self.most_rows, other.most_rows))
        shorter = min(self, other, key=lambda each: (each.last, not each.is_crowded))
        total.is_crowded = shorter.is_crowded
        total._hold(self._parts + other._parts, shorter.last)
        return total

    def slices(self) -> list[Callable[[], SignedRows]]:
        """Return a function for each run of ids, in order, that gives its rows.

        Those that cancel have no copies.
        """
        number = max(1, math.ceil(sum(part.size for part in self._parts) / _SLICE_ROWS))
        first = min((int(part.ids[0]) for part in self._parts), default=0)
        lines = np.array([first + (self.last - first) * i // number for i in range(number)], u64)
        bounds = [
            list(pairwise([*part.ids.searchsorted(lines).tolist(), part.size]))
            for part in self._parts
        ]

        def rows_of(i: int) -> SignedRows:
            own = [part.between(*ends[i]) for part, ends in zip(self._parts, bounds, strict=True)]
            rows = SignedRows.joined([SignedRows.empty(self._columns), *own])
            return rows._replace(copies=net_copies(rows.contents, rows.copies))

        return [partial(rows_of, i) for i in range(number)]

    def _hold(self, parts: list[SignedRows], last: int) -> None:
        """Take some parts, as far as the id `last`."""
        ends = self._cut(parts, last)
        for part, end in zip(parts, ends, strict=True):
            if end:  # A view would keep the whole part in memory.
                self._parts.append(part if end == part.size else part.take(np.arange(end)))
        self._fit()

    def _fit(self) -> None:
        """If there are too many rows, let them cancel. If that frees too little, cut the range."""
        if sum(max(part.size, _PART_ROWS) for part in self._parts) <= self.most_rows:
            return
        parts, room, last = [], self.most_rows * 3 // 4, self.last
        for rows_of in self.slices():
            rows = rows_of()
            part = _sorted(rows, np.flatnonzero(rows.copies))
            if part.size > room:
                is_kept, last = part.ids < part.ids[room], int(part.ids[room]) - 1
                sharing = int(np.count_nonzero(part.ids == part.ids[room]))
                self.is_crowded = sharing > self.most_rows // 2
                parts += [part.take(np.flatnonzero(is_kept))] if is_kept.any() else []
                break
            parts += [part] if part.size else []
            room -= part.size
        self._cut(self._parts, last)
        self._parts = parts

    def _cut(self, parts: list[SignedRows], last: int) -> list[int]:
        """End the range at an id, and add the rows past it to the overflow. Return their starts."""
        self.last = last
        ends = [int(part.ids.searchsorted(u64(last), side="right")) for part in parts]
        for part, end in zip(parts, ends, strict=True):
            self._overflow(part, slice(end, None))
        return ends

    def _overflow(self, rows: SignedRows, which: Array | slice) -> None:
        ids, contents = short_ids(rows.ids[which]), short_contents(rows.contents[which])
        self.overflow.add(ids, contents, rows.copies[which])


def _sorted(rows: SignedRows, chosen: Array) -> SignedRows:
    return rows.take(chosen[np.argsort(rows.ids[chosen])])


@kernel
def _net_copies(slots: Array, copies: Array) -> Array:
    totals, left = np.zeros(len(slots), np.int64), np.empty(len(slots), np.int64)
    for i in range(len(slots)):
        totals[slots[i]] += copies[i]
    for i in range(len(slots)):
        total = totals[slots[i]]
        left[i] = total if (total < 0) == (copies[i] < 0) else 0
        totals[slots[i]] = total - left[i]
    return left
