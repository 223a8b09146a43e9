"""Upper bounds on the totals of keys that no table holds, and the order in which to count those.

A key's rows all fall in one cell, so its total is no more than the cell's gains, and no less than
its losses. Only keys whose cell reaches the n-th largest total can be among the n largest.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from distsketch.jit import Array, frozen, kernel, u64
from distsketch.keys.hash_table import spread
from distsketch.recovery.estimation import norm
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.sum_table import MISSED

CELL_BYTES = 16
_SLACK = 1 + 1e-6  # Cells are floats. A billion additions round by less than this.
_CANCELLED = 1e-12  # What is left of equal sums that were added in another order.
_LOW_HALF = 2**32 - 1
LAST_TURN = _LOW_HALF << 32  # Later turns are those of keys whose totals are surely zero.


class Bounds:
    """Cells of gains and of losses, as real numbers."""

    def __init__(self, cells: int) -> None:
        """Start with a power of two of cells."""
        # By their number of cells. Rows that were sized apart are added only when they are read.
        self.rows = {cells: np.zeros((2, cells))}

    @property
    def nbytes(self) -> int:
        return sum(row.nbytes for row in self.rows.values())

    def add(self, indices: Array, weights: Amounts, fates: Array | None = None) -> None:
        """Add some rows or, given their `fates` in a table, just those that it missed."""
        cells = max(self.rows)
        fates = np.full(len(indices), MISSED, np.uint8) if fates is None else fates
        values, unit = frozen(weights.values), 10.0**-weights.scale
        _add(self.rows[cells].reshape(-1), _shift(cells), frozen(indices), values, unit, fates)

    def absorb(self, other: "Bounds") -> None:
        """Add the rows of another, which is left as it is."""
        for cells, row in other.rows.items():
            self.rows[cells] = self.rows[cells] + row if cells in self.rows else row.copy()

    def turns(self, sign: str | None) -> "Turns":
        """Put the keys in order of how large their totals of a sign, or of either, may be."""
        most = max(self.rows)
        gains, losses = reduce(
            np.add,
            (
                row if cells == most else row.repeat(most // cells, axis=1)
                for cells, row in self.rows.items()
            ),
        )
        bounds = np.maximum(gains, losses) if not sign else gains if sign == "positive" else losses
        bounds = bounds * _SLACK
        return Turns(((bounds.view(u64) >> u64(32)) + (bounds > 0)).astype(np.uint32))

    def net(self, most_cells: int) -> "NetCells":
        """Return gains less losses in up to `most_cells`, with 0 where they cancel."""
        cells = min(most_cells, *self.rows)
        rows = [row.reshape(2, cells, -1).sum(axis=2) for row in self.rows.values()]
        gains, losses = np.sum(rows, axis=0)
        return NetCells(np.where(np.isclose(gains, losses, _CANCELLED, 0), 0, gains - losses))


@dataclass(frozen=True, eq=False)
class NetCells:
    """The sum of the totals in each cell. Their spread shows how large the totals are."""

    sums: Array

    def norm_without(self, indices: Array, totals: Array) -> float:
        """Estimate the root of the sum of squares of all totals but some, as real numbers."""
        cells = (spread_all(indices) >> u64(_shift(len(self.sums)))).astype(int)
        sums = self.sums - np.bincount(cells, totals, len(self.sums))
        return float(norm(sums - sums.mean()))


@dataclass(frozen=True, eq=False)
class Turns:
    """Gives each key a *turn*, a 64-bit number that is lower the larger its total may be.

    Its high half comes from the cell's bound, and its low half from the key's hash. So any range of
    turns is a set of whole keys, and it can be made as small as memory needs.
    """

    levels: Array  # The high 32 bits of each cell's bound as a float, rounded up.

    def of(self, indices: Array) -> Array:
        return _turns(frozen(self.levels), _shift(len(self.levels)), frozen(indices))

    def after(self, sizes: Array) -> Array:
        """Return, for each size, the turn from which on every |total| is smaller, or is zero."""
        return np.asarray(~sizes.astype(float).view(u64) & u64(LAST_TURN))

    def bound_from(self, turn: int) -> float:
        """Return a number that no |total| exceeds, among the keys of this turn or a later one."""
        level = self.levels.max(where=self.levels <= ~(turn >> 32) & _LOW_HALF, initial=0)
        return float((u64(level) << u64(32)).view(float))

    def nth_bound(self, n: int) -> float:
        """Return the n-th largest bound, or the least if there are fewer cells."""
        place = max(0, len(self.levels) - n)
        return replace(self, levels=np.partition(self.levels, place)[place:][:1]).bound_from(0)

    def shares_before(self, turns: Array) -> Array:
        """Return about what share of all keys comes before each turn. It is 0 only if none does."""
        levels = ~(turns >> u64(32)).astype(np.uint32)
        reaching = np.sort(self.levels[self.levels >= max(1, levels.min())])
        low, high = (np.searchsorted(reaching, levels, side) for side in ("left", "right"))
        within = (turns & u64(_LOW_HALF)) / 2**32
        return np.asarray((len(reaching) - high + (high - low) * within) / len(self.levels))

    def turn_at(self, share: float) -> int:
        """Return the turn that about this share of all keys comes before."""
        place = len(self.levels) - 1 - int(share * len(self.levels))
        level = np.partition(self.levels, place)[place] if place >= 0 else 0
        if not level:
            return LAST_TURN
        above, equal = (
            np.count_nonzero(each) for each in (self.levels > level, self.levels == level)
        )
        within = (share * len(self.levels) - above) / equal
        return (~int(level) & _LOW_HALF) << 32 | min(int(within * 2**32), _LOW_HALF)


def _shift(cells: int) -> int:
    return 65 - cells.bit_length()


@kernel
def spread_all(indices: Array) -> Array:
    """Hash each index."""
    hashes = np.empty(len(indices), np.uint64)
    for row in range(len(indices)):
        hashes[row] = spread(indices[row])
    return hashes


@kernel
def _add(
    cells: Array, shift: int, indices: Array, weights: Array, unit: float, fates: Array
) -> None:
    """Add missed rows to the gains, or to the losses that follow them.

    A block's cells and sizes are worked out first, several at a time. Other rows add 0.
    """
    places, sizes, losses = np.empty(512, np.uint64), np.empty(512), u64(len(cells) // 2)
    for start in range(0, len(indices), len(places)):
        block = indices[start : start + len(places)]
        own_weights, own_fates = weights[start:], fates[start:]
        for row in range(len(block)):
            places[row] = (spread(block[row]) >> u64(shift)) + losses * u64(own_weights[row] < 0)
            sizes[row] = abs(own_weights[row] * unit) if own_fates[row] == MISSED else 0.0
        for row in range(len(block)):
            cells[places[row]] += sizes[row]


@kernel
def _turns(levels: Array, shift: int, indices: Array) -> Array:
    turns = np.empty(len(indices), np.uint64)
    for row in range(len(indices)):
        hashed = spread(indices[row])
        low = (hashed ^ hashed >> u64(32)) & u64(_LOW_HALF)
        turns[row] = ~u64(levels[hashed >> u64(shift)]) << u64(32) | low
    return turns
