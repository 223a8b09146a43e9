"""The exact scheme as a whole: all entries while they are few, else a sample and a count.

Every size of `Peeling` is part of the file format.
"""

import math
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from distsketch.jit import Array, u64
from distsketch.recovery.peeling import census, field
from distsketch.recovery.peeling.table import (
    ID_BITS,
    SUMS,
    Entries,
    add_entries,
    empty_table,
    entry_words,
    peel,
)

# A changed row is two entries. Peeling needs 1.222 cells an entry, and 3% more makes it reliable.
CAPACITY = 40_000
_CELLS = 50_400
# Small tables hold the entries of a few ids. The first has 3/4 of the lowest 1/64 of all ids, and
# each next one a quarter as many, so up to 10^10 entries, those that peel have 300 or more.
_SAMPLES, _SAMPLE_CELLS, _SAMPLED_BITS = 10, 1200, ID_BITS - 6
_SAMPLE_STARTS = np.array([2 ** (_SAMPLED_BITS - 2 * i) for i in range(_SAMPLES - 1, 0, -1)], u64)
# The count has a standard error of 1%, up to 10^11 entries.
_CENSUS_LEVELS, _CENSUS_BUCKETS = 12, 8192
# A `SizedPeeling` has tables of up to 4 MB, with room to spare as every one of them must peel.
_LARGEST_TABLE, _CELLS_AN_ENTRY, _SPARE_CELLS = 3 << 16, 1.35, 60


@dataclass(frozen=True)
class Recovered:
    """The entries of a sketch. Unless `complete`, they are all the entries of some random ids."""

    entries: Entries
    complete: bool
    distinct: float  # How many entries there are in all: an estimate, unless `complete`.


@dataclass(frozen=True)
class Peeling:
    """A linear sketch of entries, whose ids and contents must be hashes."""

    table: Array
    samples: Array
    census: Array

    @classmethod
    def empty(cls) -> "Peeling":
        samples = np.stack([empty_table(_SAMPLE_CELLS)] * _SAMPLES)
        counter = census.empty_census(_CENSUS_LEVELS, _CENSUS_BUCKETS, 1)
        return cls(empty_table(_CELLS), samples, counter)

    def add(self, ids: Array, contents: Array) -> None:
        """Add one copy of each entry, in place."""
        words, copies = entry_words(ids, contents), np.ones(len(ids), np.int64)
        add_entries(self.table, ids, contents, words, copies)
        census.add_to_census(self.census, words, contents.astype(np.uint32)[np.newaxis])
        sampled = np.flatnonzero(ids < u64(2**_SAMPLED_BITS))
        numbers = np.searchsorted(_SAMPLE_STARTS, ids[sampled], side="right")
        for number in np.flatnonzero(np.bincount(numbers)):
            chosen = sampled[numbers == number]
            add_entries(self.samples[number], ids[chosen], contents[chosen], words[chosen], copies)

    def __add__(self, other: "Peeling") -> "Peeling":
        return Peeling(
            field.summed(self.table, other.table),
            field.summed(self.samples, other.samples),
            field.summed(self.census, other.census, census.MODULUS),
        )

    def __neg__(self) -> "Peeling":
        return Peeling(
            field.negated(self.table),
            field.negated(self.samples),
            field.negated(self.census, census.MODULUS),
        )

    def recover(self) -> Recovered:
        entries = peel(self.table)
        # As many copies as the prime would leave no trace in the table, but do in the census.
        if entries is not None and (len(entries) or not self.census.any()):
            return Recovered(entries, True, len(entries))
        parts = [Entries(np.empty(0, u64), np.empty(0, u64), np.empty(0, np.int64))]
        parts += [part for part in map(peel, self.samples) if part is not None]
        sample = Entries.of(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.contents for part in parts]),
            np.concatenate([part.copies for part in parts]),
        )
        occupied = np.count_nonzero(self.census, axis=1)
        every = np.full(_CENSUS_LEVELS, _CENSUS_BUCKETS)
        distinct = census.likeliest_counts(occupied, every, _CENSUS_BUCKETS)[0, 0]
        return Recovered(sample, False, max(float(distinct), len(sample), 1))


class SizedPeeling:
    """A linear sketch with room for any chosen number of entries. With none, it ignores them."""

    BYTES_AN_ENTRY = math.ceil(4 * SUMS * _CELLS_AN_ENTRY)

    def __init__(self, capacity: int, tables: Array | None = None) -> None:
        self.capacity, self._tables = capacity, tables  # They are made for the first entry.

    def add(self, ids: Array, contents: Array, copies: Array) -> None:
        """Add or subtract copies of entries, in place."""
        if not self.capacity or not len(ids):
            return
        if self._tables is None:
            cells = math.ceil(self.capacity * _CELLS_AN_ENTRY) + _SPARE_CELLS
            number = math.ceil(cells / _LARGEST_TABLE)
            self._tables = np.zeros((number, 3 * math.ceil(cells / number / 3), SUMS), np.uint32)
        words = entry_words(ids, contents)
        numbers = (contents % u64(len(self._tables))).astype(np.uint16)
        ends = np.cumsum(np.bincount(numbers))
        shares = np.split(np.argsort(numbers, kind="stable"), ends[:-1])
        for table, own in zip(self._tables, shares, strict=False):
            add_entries(table, ids[own], contents[own], words[own], copies[own])

    def __add__(self, other: "SizedPeeling") -> "SizedPeeling":
        """Return a sum that shares no table with its terms."""
        ours, theirs = self._tables, other._tables
        if ours is not None and theirs is not None:
            return SizedPeeling(self.capacity, field.summed(ours, theirs))
        return deepcopy(other if ours is None else self)

    def ids(self) -> Array | None:
        """Return the id of each entry that did not cancel, or None if there are too many."""
        if not self.capacity:
            return None
        ids = [np.empty(0, u64)]
        for table in () if self._tables is None else self._tables:
            if (entries := peel(table)) is None:
                return None
            ids.append(entries.ids)
        return np.concatenate(ids)
