"""The ledger: the exact totals of a bounded number of keys.

`Ledger` is the value that adds, subtracts and is stored. `RunningLedger` takes rows.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distsketch.jit import Array, frozen, i64, kernel, u64
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.recovery.rounding import may_hide
from distsketch.sketch.amounts import FLOAT_LIMIT, Amounts

# The keys that an encoder's ledger admits. With its table, that is 4 MB before names.
PLACES = 1 << 17
# A sum may hold this many times more, so that two whole ledgers always have a whole difference.
_ROOM_IN_SUMS = 2
# A float weight may be off by half a unit in its last place, and a computed one by a few. So a
# total within this share of its weights' Σ|weight| cannot be told from zero: 0.1 + 0.2 − 0.3.
ROUNDING = 4 * float(np.finfo(float).eps)
# With float weights, the columns of a key's line of sums.
_TOTAL, _CORRECTION, _MASS = range(3)
_SORTED_AT_ONCE = 1024  # Rows. They stay in the first-level cache until they are added.


@dataclass(frozen=True, eq=False)
class Ledger:
    """Keys whose totals are known exactly.

    A ledger is *whole* when every other key's total is zero. With float weights, a total is the
    float nearest to the true sum, and `corrections` is what is left of that sum, so the order of
    the rows does not matter. `masses` is then each key's Σ|weight|. Other weights need neither.
    """

    indices: Array = field(default_factory=lambda: np.empty(0, u64))
    totals: Amounts = field(default_factory=lambda: Amounts(np.empty(0, np.int64)))
    whole: bool = True
    places: int = PLACES
    corrections: Array | None = None
    masses: Array | None = None
    smallest: float = math.inf  # Of float weights but 0, among all the rows of the sketch.

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def nbytes(self) -> int:
        arrays = (self.indices, self.totals.values, self.corrections, self.masses)
        return sum(array.nbytes for array in arrays if array is not None)

    def suiting(self, other: Amounts) -> "Ledger":
        """Return the same totals in the kind and scale that a sum with `other` has."""
        totals = self.totals.suiting(other)
        if totals.kind == "float" and self.masses is None:
            corrections, masses = np.zeros(len(self)), np.abs(totals.values)
            unit = 10.0**-self.totals.scale if len(self) or not self.whole else math.inf
            smallest = self.smallest if self.totals.kind == "float" else unit
            return Ledger(
                self.indices, totals, self.whole, self.places, corrections, masses, smallest
            )
        return replace(self, totals=totals)

    def without_rounding(self) -> tuple[Array, float]:
        """Return the totals with 0 for those that are only float rounding, and a bound on those."""
        if self.masses is None:
            return self.totals.values, 0.0
        tolerances = ROUNDING * self.masses
        cancelled = (np.abs(self.totals.values) <= tolerances) & (self.blurs() == 0)
        rounded = cancelled & (self.totals.values != 0)
        largest = float(tolerances[rounded].max(initial=0))
        return np.where(cancelled, 0.0, self.totals.values), largest

    def blurs(self) -> Array:
        """Return how far off each total may be where a weight could hide in that, and else 0.

        That is where weights far larger than others have cancelled, as fill values of 1e30 do.
        """
        if self.masses is None:
            return np.zeros(len(self), np.int64)
        tolerances = ROUNDING * self.masses
        return np.where(may_hide(tolerances, self.totals.values, self.smallest), tolerances, 0)

    def sizes(self) -> Array:
        """Return about how much |weight| each key has had, as real numbers."""
        if self.masses is not None:
            return self.masses
        return np.asarray(np.abs(self.totals.values) * 10.0**-self.totals.scale)

    def take(self, chosen: Array) -> "Ledger":
        """Return the entries at some positions, or in a mask. The result is not whole."""
        if chosen.dtype == bool:  # Positions are several times faster to gather by.
            chosen = np.flatnonzero(chosen)
        return Ledger(
            self.indices[chosen],
            replace(self.totals, values=self.totals.values[chosen]),
            False,
            self.places,
            None if self.corrections is None else self.corrections[chosen],
            None if self.masses is None else self.masses[chosen],
            self.smallest,
        )

    def trimmed(self, size: int) -> tuple["Ledger", "Ledger"]:
        """Return the `size` entries with the largest |total|, and the entries that this drops."""
        if len(self) <= size:
            return self, self.take(np.empty(0, np.int64))
        sizes = np.abs(self.without_rounding()[0]) + self.blurs()
        kept = largest_mask(sizes, size)
        whole = self.whole and not sizes[~kept].any()
        return replace(self.take(kept), whole=whole), self.take(~kept)

    def __neg__(self) -> "Ledger":
        corrections = None if self.corrections is None else -self.corrections
        return replace(self, totals=-self.totals, corrections=corrections)

    def plus(self, other: "Ledger") -> tuple["Ledger", "Ledger"]:
        """Return the ledger of a sum, and the entries that must go to the sum's cells instead.

        A key stays where each term either holds it or is whole, as far as there is room.
        """
        ours, theirs = self.suiting(other.totals), other.suiting(self.totals)
        table = HashTable(ours.indices, len(ours) + len(theirs))
        their_places, _ = table.admit(theirs.indices, len(ours) + len(theirs))
        indices = table.indices.copy()
        our_places = np.arange(len(ours))
        both = _added(_spread(ours, indices, our_places), _spread(theirs, indices, their_places))
        if both.whole:
            return both.trimmed(_ROOM_IN_SUMS * both.places)
        known = np.full(len(both), theirs.whole)
        known[their_places] = True
        known[len(ours) :] = ours.whole
        return both.take(known), both.take(~known)

    def positions(self, indices: Array) -> tuple[Array, Array]:
        """Return a mask of the `indices` that the ledger holds, and where it holds those."""
        places = HashTable(self.indices).find(indices)
        held = places != NOWHERE
        return held, places[held]


def _spread(ledger: Ledger, indices: Array, places: Array) -> Ledger:
    """Move the entries to `places` among more `indices`, which get zeros."""

    def spread(values: Array) -> Array:
        result = np.zeros(len(indices), values.dtype)
        result[places] = values
        return result

    return replace(
        ledger,
        indices=indices,
        totals=replace(ledger.totals, values=spread(ledger.totals.values)),
        corrections=None if ledger.corrections is None else spread(ledger.corrections),
        masses=None if ledger.masses is None else spread(ledger.masses),
    )


def _added(ours: Ledger, theirs: Ledger) -> Ledger:
    """Add two ledgers that have the same indices, in the same order and units."""
    total = Ledger(
        ours.indices,
        ours.totals + theirs.totals,
        ours.whole and theirs.whole,
        max(ours.places, theirs.places),
        smallest=min(ours.smallest, theirs.smallest),
    )
    if ours.masses is None or theirs.masses is None:
        return total
    rough, lost = two_sum(ours.totals.values, theirs.totals.values)
    values, corrections = two_sum(rough, lost + ours.corrections + theirs.corrections)
    masses = np.minimum(ours.masses + theirs.masses, FLOAT_LIMIT)
    return replace(total, totals=Amounts(values, "float"), corrections=corrections, masses=masses)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b in floats, and exactly what that sum's rounding lost (Knuth's TwoSum)."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def largest_mask(sizes: Array, count: int) -> Array:
    """Return a mask of the `count` largest sizes. Among equals, the first are taken."""
    if count <= 0 or count >= len(sizes):
        return np.full(len(sizes), count > 0)
    bar = np.partition(sizes, len(sizes) - count)[len(sizes) - count]
    mask: Array = sizes > bar
    mask[np.flatnonzero(sizes == bar)[: count - np.count_nonzero(mask)]] = True
    return mask


class Rows(NamedTuple):
    """Some rows of a batch."""

    numbers: Array
    indices: Array
    weights: Array

    @classmethod
    def blank(cls, size: int, dtype: np.dtype[np.generic]) -> "Rows":
        return cls(np.empty(size, np.uint32), np.empty(size, u64), np.empty(size, dtype))


class Posted(NamedTuple):
    """What became of a batch."""

    admitted: Array  # The first row of each key that is new to the ledger.
    left: Rows  # Those that found no place. The next batch overwrites them.


class RunningLedger:
    """The first keys to come keep their places. Once a key is turned away, none is admitted."""

    whole: bool
    _table: HashTable
    _sums: Array  # For each place, its total or, with float weights, a line of three sums.

    def __init__(self, start: Ledger) -> None:
        self._limit = start.places
        self._units = start.totals.units
        # Kept from batch to batch: fresh memory costs more than all the work that is done in it.
        self._left = Rows.blank(1, self._units.values.dtype)
        self.hold(start)

    def __len__(self) -> int:
        return len(self._table)

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + self._sums.nbytes + sum(a.nbytes for a in self._left)

    def post(self, indices: Array, weights: Array) -> Posted:
        """Add rows in the ledger's units. The caller has made sure that no sum overflows."""
        if self.whole:
            places, admitted = self._table.admit(indices, self._limit)
            self._make_room()
            self.whole = len(self) < self._limit or not (places == NOWHERE).any()
        else:
            places, admitted = self._table.find(indices), np.empty(0, np.int64)
        if not self.whole and len(self._left.indices) <= len(indices):
            self._left = Rows.blank(len(indices) + 1, weights.dtype)
        count = _post(self._sums, places, frozen(indices), frozen(weights), self._left)
        return Posted(admitted, Rows(*(array[:count] for array in self._left)))

    def ledger(self) -> Ledger:
        """Return the totals so far."""
        indices, sums = self._table.indices.copy(), self._sums[: len(self)]
        if sums.ndim == 1:
            totals = replace(self._units, values=sums.copy())
            return Ledger(indices, totals, self.whole, self._limit)
        values, corrections = two_sum(sums[:, _TOTAL], sums[:, _CORRECTION])
        totals, masses = Amounts(values, "float"), sums[:, _MASS].copy()
        return Ledger(indices, totals, self.whole, self._limit, corrections, masses)

    def hold(self, ledger: Ledger) -> None:
        """Go on from other totals in the same units."""
        self.whole, self._table = ledger.whole, HashTable(ledger.indices)
        if ledger.corrections is None or ledger.masses is None:
            self._sums = ledger.totals.values.copy()
        else:
            self._sums = np.column_stack([ledger.totals.values, ledger.corrections, ledger.masses])

    def _make_room(self) -> None:
        if len(self) > len(self._sums):
            room = min(self._limit, 2 * len(self))
            sums = np.zeros((room, *self._sums.shape[1:]), self._sums.dtype)
            sums[: len(self._sums)] = self._sums
            self._sums = sums


@kernel
def _post(sums: Array, places: Array, indices: Array, weights: Array, left: Rows) -> int:
    """Add each row to the sum at its place. Write the other rows to `left`, and return how many.

    Rows with and without a place come in no pattern, so they are sorted apart with no branch:
    each is written to both lists, and only the list that it belongs to moves on. So `left` must
    have room for one row more than it gets.
    """
    rows_left, indices_left, weights_left = left
    rows_placed = np.empty(_SORTED_AT_ONCE, np.uint32)
    count = u64(0)
    for start in range(0, len(places), _SORTED_AT_ONCE):
        placed = u64(0)
        for row in range(u64(start), u64(min(start + _SORTED_AT_ONCE, len(places)))):
            is_left = u64(places[row] < 0)
            rows_left[count], indices_left[count] = row, indices[row]
            weights_left[count], rows_placed[placed] = weights[row], row
            count, placed = count + is_left, placed + u64(1) - is_left
        for i in range(placed):
            place, weight = u64(places[rows_placed[i]]), weights[rows_placed[i]]
            if sums.ndim == 1:
                sums[place] += weight
            else:  # As in `two_sum`.
                before = sums[place, _TOTAL]
                total = before + weight
                share = total - before
                sums[place, _TOTAL] = total
                sums[place, _CORRECTION] += (before - (total - share)) + (weight - share)
                sums[place, _MASS] += abs(weight)
    return int(i64(count))
