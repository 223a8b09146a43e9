"""The rows of two tables that do not cancel, held exactly for a range of ids, in bounded memory.

Rows of BEFORE count −1 and rows of AFTER +1, so equal rows cancel as they meet. Tables in a like
order leave little more than their differences. When memory runs out, the range is cut short. The
rows past its end go to peeling tables, which may yet tell the ids among them that differ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsketch.jit import Array, kernel, u64
from distsketch.keys.hash_table import HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.rows.hasher import short_contents, short_ids

LAST_ID = 2**64 - 1
# What a row takes besides its cells: four words, and its part of a hash table.
_ROW_BYTES = 64
_FEWEST_ROWS = 16  # Are held however little memory there is.


class SignedRows(NamedTuple):
    """Distinct rows, by their hashes as in `RowHashes`."""

    ids: Array
    contents: Array
    cells: Array
    copies: Array  # Below zero where BEFORE has more.
    places: Array  # Where a copy is on its side: any number that is 0 or more.

    @classmethod
    def empty(cls, columns: int, size: int = 0) -> "SignedRows":
        """Return room for so many rows, each with no copies."""
        ids, contents, cells = (np.empty(shape, u64) for shape in (size, size, (columns, size)))
        return cls(ids, contents, cells, np.zeros(size, np.int64), np.empty(size, np.int64))

    @classmethod
    def joined(cls, parts: Sequence["SignedRows"]) -> "SignedRows":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "SignedRows":
        return SignedRows(*(array.take(rows, axis=-1) for array in self))


def rows_within(nbytes: int, columns: int) -> int:
    """Return how many rows with so many cells fit in some memory."""
    return max(_FEWEST_ROWS, nbytes // (_ROW_BYTES + 8 * columns))


@dataclass(frozen=True)
class Remainder:
    """What is left of some rows of both sides. Those of a job's tasks add up."""

    parts: tuple[SignedRows, ...]  # Rows of different parts may still cancel.
    last: int  # The id at which the range ends.
    overflow: SizedPeeling  # Of the rows past it.
    most_rows: int  # That a sum may hold.

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for part in self.parts for array in part)

    def __add__(self, other: "Remainder") -> "Remainder":
        last, overflow = min(self.last, other.last), self.overflow + other.overflow
        total = Remainder(self.parts + other.parts, last, overflow, self.most_rows)
        return total.settled() if sum(part.size for part in total.parts) > self.most_rows else total

    def settled(self) -> "Remainder":
        """Return the same as one part, in which nothing cancels and every id is in the range."""
        if len(self.parts) == 1:
            return self
        room = sum(part.size for part in self.parts)
        columns, overflow = len(self.parts[0].cells), self.overflow.copy()
        table = RemainderTable(columns, self.last, overflow, self.most_rows, room)
        for part in self.parts:
            table.add(part)
        return table.finish()


class RemainderTable:
    """A hash table of rows that has room for `most_rows`, or for all those of one id."""

    def __init__(
        self, columns: int, last: int, overflow: SizedPeeling, most_rows: int, room: int = 0
    ) -> None:
        """Start with no rows, and with `room` for so many. The `overflow` will be changed."""
        self._last, self._overflow, self._most = last, overflow, most_rows
        self._rows = SignedRows.empty(columns, min(room, most_rows))
        self._contents = HashTable(np.empty(0, u64), self._rows.size)

    @property
    def step(self) -> int:
        """How many rows should come from one side before the other has its turn."""
        return self._most // 8

    def add(self, rows: SignedRows) -> None:
        for start in range(0, rows.size, self.step):
            end = min(rows.size, start + self.step)
            part = rows if end - start == rows.size else rows.take(np.arange(start, end))
            part = self._in_range(part)
            if len(self._contents) + part.size > self._rows.size:
                self._make_room(part.size)
                part = self._in_range(part)
            _merge(self._rows, self._contents.admit(part.contents, self._rows.size)[0], part)

    def finish(self) -> Remainder:
        return Remainder((self._left(),), self._last, self._overflow, self._most)

    def _left(self) -> SignedRows:
        return self._rows.take(np.flatnonzero(self._rows.copies))

    def _in_range(self, rows: SignedRows) -> SignedRows:
        """Return the rows up to the last id, and move the others to the overflow."""
        if self._last == LAST_ID or (is_kept := rows.ids <= u64(self._last)).all():
            return rows
        ids, contents, copies = (each[~is_kept] for each in (rows.ids, rows.contents, rows.copies))
        self._overflow.add(short_ids(ids), short_contents(contents), copies)
        return rows.take(np.flatnonzero(is_kept))

    def _make_room(self, coming: int) -> None:
        """Forget the rows that have cancelled. Then grow or, if that may not be, cut the range."""
        left = self._left()
        if left.size > self._most * 3 // 4:
            self._last = int(np.partition(left.ids, self._most // 2)[self._most // 2])
            left = self._in_range(left)
        size = max(min(self._most, 2 * left.size + 4 * coming), left.size * 5 // 4 + coming)
        if size > self._rows.size:
            self._rows = SignedRows.empty(len(left.cells), size)
        self._rows.copies[left.size :] = 0
        for held, kept in zip(self._rows, left, strict=True):
            held[..., : left.size] = kept
        self._contents = HashTable(left.contents, self._rows.size)


@kernel
def _merge(held: SignedRows, slots: Array, rows: SignedRows) -> None:
    """Add each row to its slot in `held`, in place. A slot has a place on the side with more."""
    for i in range(len(slots)):
        slot = u64(slots[i])
        copies = held.copies[slot]
        if not copies:
            held.ids[slot], held.contents[slot] = rows.ids[i], rows.contents[i]
            for column in range(len(held.cells)):
                held.cells[column, slot] = rows.cells[column, i]
        total = held.copies[slot] = copies + rows.copies[i]
        if not copies or (total < 0) != (copies < 0):
            held.places[slot] = rows.places[i]
