"""The peeling table, also known as an invertible Bloom lookup table.

An *entry* is an id of 48 bits and a content of 60. It is added to three cells, each of five sums:

    copies | content, low 30 | content, high 30 | id, low 30 | id, high 18, and a check of 12

In the difference of two tables, the entries that both have cancel. A cell that is left with the
copies of one entry gives it away, and taking that entry out of its other cells frees more.
"""

from dataclasses import dataclass

import numpy as np

from distsketch.jit import Array, Word, helper, i64, kernel, u64
from distsketch.recovery.hashing import scramble
from distsketch.recovery.peeling.field import (
    PRIME,
    WORD_BITS,
    WORD_MASK,
    cell_of,
    inverse,
    minus,
    times,
)

ID_BITS, CONTENT_BITS = 48, 60
SUMS = 5
# Entries are made ready so many at a time, which leaves a loop short enough to overlap its waits.
_BLOCK = 512
_CHECK_BITS = 2 * WORD_BITS - ID_BITS


@dataclass(frozen=True)
class Entries:
    """Distinct entries, in order of id and then content. Copies that were subtracted are < 0."""

    ids: Array
    contents: Array
    copies: Array

    @classmethod
    def of(cls, ids: Array, contents: Array, copies: Array) -> "Entries":
        """Sort entries, and add up those that are listed more than once."""
        order = np.lexsort([contents, ids])
        ids, contents, is_first = ids[order], contents[order], np.ones(len(ids), bool)
        is_first[1:] = (ids[1:] != ids[:-1]) | (contents[1:] != contents[:-1])
        firsts = np.flatnonzero(is_first)
        totals = np.add.reduceat(copies[order], firsts)
        return cls(ids[firsts[totals != 0]], contents[firsts[totals != 0]], totals[totals != 0])

    def __len__(self) -> int:
        return len(self.ids)


def empty_table(cells: int) -> Array:
    """Return a table of a multiple of three cells. It peels up to about cells / 1.23 entries."""
    return np.zeros((cells, SUMS), np.uint32)


def peel(table: Array) -> Entries | None:
    """Return the entries of a table, or None if it holds too many.

    The answer is verified: with these entries taken out, every sum of every cell is zero.
    """
    residual = table.copy()
    found = _peel(residual)
    if residual.any():
        return None
    return Entries.of(found[:, 0].astype(u64), found[:, 1].astype(u64), found[:, 2])


@helper
def _word_of(id_: Word, content: Word) -> Word:
    return scramble(scramble(id_) ^ content)


@helper
def _last_sum(id_: Word, word: Word) -> Word:
    """Return the high bits of an id, with a check that a mixture of entries is unlikely to pass."""
    check = scramble(word) >> u64(64 - _CHECK_BITS)
    return ((id_ >> u64(WORD_BITS)) << u64(_CHECK_BITS)) | check


@kernel
def entry_words(ids: Array, contents: Array) -> Array:
    """Return one hash of each entry: the one that chooses its cells."""
    words = np.empty(len(ids), np.uint64)
    for i in range(len(ids)):
        words[i] = _word_of(ids[i], contents[i])
    return words


@kernel
def add_entries(table: Array, ids: Array, contents: Array, words: Array, copies: Array) -> None:
    """Add copies of each entry to a table, in place. `words` are their `entry_words`."""
    mask, sums = u64(WORD_MASK), table.reshape(-1)
    terms = np.empty((_BLOCK, SUMS), np.uint32)
    starts = np.empty((3, _BLOCK), np.uint32)
    for first in range(0, len(ids), _BLOCK):
        size = min(_BLOCK, len(ids) - first)
        for i in range(size):
            at = u64(first + i)
            id_, content, word = ids[at], contents[at], words[at]
            terms[i, 1], terms[i, 2] = content & mask, content >> u64(WORD_BITS)
            terms[i, 3], terms[i, 4] = id_ & mask, _last_sum(id_, word)
            terms[i, 0] = 1
            if copies[at] != 1:
                factor = copies[at] % PRIME
                for j in range(SUMS):
                    terms[i, j] = times(terms[i, j], factor)
            for third in range(3):
                starts[third, i] = SUMS * cell_of(word, third, len(table))
        for third in range(3):
            for i in range(size):
                start = u64(starts[third, i])
                for j in range(SUMS):
                    total = np.uint32(sums[start + u64(j)] + terms[i, j])
                    # Below the prime, the subtraction wraps around to a larger number.
                    sums[start + u64(j)] = min(total, np.uint32(total - np.uint32(PRIME)))


@kernel
def _peel(table: Array) -> Array:
    """Take out, in place, every entry that can be. Return their ids, contents and copies."""
    cells = len(table)
    # Each entry empties a cell for good, unless it is a false one that a later step takes back.
    found, size = np.empty((cells, 3), np.int64), 0
    waiting, left = np.arange(4 * cells), cells
    sums = np.empty(SUMS, np.int64)
    while left and size < cells:
        left -= 1
        cell = waiting[left]
        copies = i64(table[cell, 0])
        if not copies:
            continue
        # Suppose that the cell holds copies of one entry, and see whether that entry belongs here.
        share = copies if copies == 1 or copies == PRIME - 1 else inverse(copies)
        largest = 0
        for i in range(SUMS):
            sums[i] = times(table[cell, i], share)
            largest = max(largest, sums[i])
        content = u64(sums[1] | (sums[2] << WORD_BITS))
        id_ = u64(sums[3] | ((sums[4] >> _CHECK_BITS) << WORD_BITS))
        word = _word_of(id_, content)
        if largest > WORD_MASK or u64(sums[4]) != _last_sum(id_, word):
            continue
        if cell_of(word, cell // (cells // 3), cells) != cell:
            continue
        found[size, 0], found[size, 1] = id_, content
        found[size, 2] = copies if copies <= PRIME // 2 else copies - PRIME
        size += 1
        for third in range(3):
            other = cell_of(word, third, cells)
            for i in range(SUMS):
                table[other, i] = minus(table[other, i], times(sums[i], copies))
            waiting[left] = other
            left += 1
    return found[:size]
