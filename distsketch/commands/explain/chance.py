"""How much deviance chance gives the cells of a cube.

Chance has two models. Rows may be *draws*, each of which fell on a side by itself. Or they may be
*paired*, as in a table of daily totals, where both sides have much the same rows and only their
weights vary. Either way, a cell's *peers* show how much such cells vary in this data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsketch.caching import cached_property
from distsketch.commands.explain.contrasts import Contrast, contrast
from distsketch.commands.explain.cube import (
    MASS,
    ROWS,
    SUMS,
    Cube,
    Dimensions,
    Segment,
    less,
    second_measure,
)
from distsketch.jit import Array

_FALSE_ALARMS = 0.003  # The share of searches that may list something by chance, if rows are draws.
# A cuboid's heaviest cells are each other's peers, then twice as many, and so on. With fewer than
# _ENOUGH_PEERS, causes could be most of them, and another cuboid's are taken.
_FIRST_PEERS, _ENOUGH_PEERS, _FEWEST_PEERS = 64, 20, 5
_FEWEST_ROWS = 10  # Cells with fewer seem to vary much, whether or not rows come in runs.
_MEDIAN_SQUARE = 0.455  # Of a standard normal.
_SQUARES = ((0.5, _MEDIAN_SQUARE), (0.9, 2.706))  # With the quantile that each is.
_EFFICIENCY = 0.37  # The median of n squares tells as much as the mean of this share of them.
_LEAST_FREEDOM = 8  # With fewer degrees of freedom, Student's threshold would hide any cause.
# Rows are paired if cells vary by less than these shares of what draws would.
_SAME_ROWS, _SAME_SIZES = 0.5, 0.1
_LEAST_SPREAD = 1e-6  # Where peers do not vary at all, a change of 1% in one row stands out.


class _Variation(NamedTuple):
    """The deviance that chance gives paired rows."""

    relative: float  # For each unit of row size.
    absolute: float
    of_mix: float  # For each unit of dispersion: a rate moves as its unlike rows' traffic varies.


@dataclass(frozen=True)
class Chance:
    """How much deviance chance gives the cells of some peer group, and how much is too much."""

    threshold: float  # For a score whose noise is known.
    peers: int = 0
    widening: float = 1  # How many times more they vary than draws would, as if rows came in runs.
    of_pairs: _Variation | None = None
    quantum: float = 0  # Totals of whole numbers are taken to vary at least as counts do.

    def noise(self, cells: Contrast) -> Array:
        """Return the deviance that chance typically gives each cell."""
        return np.minimum(self.widening * cells.dispersion, self._noise_of_pairs(cells))

    def is_beyond(self, cells: Contrast) -> Array:
        """Return a mask of the cells whose deviance is too much for chance."""
        freedom = max(_LEAST_FREEDOM, _EFFICIENCY * self.peers)
        if_estimated = freedom * math.expm1(self.threshold / freedom)  # As for Student's t.
        is_wider = self.widening > _error(max(self.peers, _ENOUGH_PEERS)) ** 2
        as_draws = self.widening * cells.dispersion * (if_estimated if is_wider else self.threshold)
        as_pairs = self._noise_of_pairs(cells) * if_estimated
        least = np.minimum(as_draws, np.maximum(as_pairs, self.quantum * self.threshold))
        return np.asarray(cells.deviance > least)

    def _noise_of_pairs(self, cells: Contrast) -> Array:
        """A total may vary in proportion to itself, or to its root. Take whichever is more."""
        if self.of_pairs is None:
            return np.full(len(cells.deviance), np.inf)
        relative, absolute, of_mix = self.of_pairs
        own = np.maximum(max(relative, _LEAST_SPREAD) * cells.row_size, absolute)
        return np.asarray(own + of_mix * cells.dispersion)


class Peers:
    """The cells within a segment, each in contrast with the rest of that segment.

    `quantum` is as in `Chance`, or infinite if rows are only to be taken as draws. `outer` is the
    chance by which the segment itself was judged: rows vary no less within it.
    """

    def __init__(
        self, cube: Cube, sums: Array, within: Segment, quantum: float, outer: Chance | None
    ) -> None:
        self._sums, self._within = sums, within
        self._quantum, self._least_widening = quantum, outer.widening if outer else 1
        self._may_be_paired = math.isfinite(quantum) and not (outer and outer.of_pairs is None)
        self.is_rate = sums.shape[-1] == SUMS
        masses = sums[..., MASS].sum(axis=0)
        inside = cube.within(within)
        every = np.concatenate([[0], *inside.values()])
        self.contrast = Contrast(*np.zeros((len(Contrast._fields), cube.size)))
        for whole, own in zip(self.contrast, _against_rest(sums, every), strict=True):
            whole[every] = own
        self._cells: dict[Dimensions, Array] = {}  # Those that can be weighed, the heaviest first.
        for dimensions, cells in inside.items():
            if len(live := cells[self.contrast.variance[cells] > 0]):
                self._cells[dimensions] = live[np.argsort(-masses[live], kind="stable")]

    def groups(self) -> Iterator[tuple[Dimensions, Array]]:
        """Yield each cuboid's cells, in groups of like weight."""
        for dimensions, cells in self._cells.items():
            start, size = 0, _FIRST_PEERS
            while start < len(cells):
                stop = start + size if start + 2 * size <= len(cells) else len(cells)
                yield dimensions, cells[start:stop]
                start, size = stop, 2 * size

    def heaviest(self, dimensions: Dimensions) -> Array:
        """Return enough of a cuboid's heaviest cells to show how it moved."""
        return self._cells[dimensions][:_FIRST_PEERS]

    def may_stand_out(self, dimensions: Dimensions, cells: Array) -> bool:
        """A quick test of a group. Peers can only raise the bar for draws, and most fall short."""
        least = Chance(self._threshold(dimensions))
        return dimensions in self._paired or bool(least.is_beyond(self.contrast.take(cells)).any())

    def chance(self, dimensions: Dimensions, cells: Array) -> Chance:
        """Measure how much the cells of a group vary, on themselves or on another cuboid's."""
        is_own = len(cells) >= _ENOUGH_PEERS
        peers, is_apart = (cells, True) if is_own else self._other_peers(dimensions)
        of_pairs = None
        if dimensions in self._paired and len(peers) >= _FEWEST_PEERS:
            of_pairs = self._variation(peers, is_apart)
        # If a dimension's rows come in runs, as an order's lines do, a cell may hold part of one.
        of_parts = (math.sqrt(self._widening_of.get(dimension, 1)) for dimension in dimensions)
        widening = max(self._least_widening, self._widening(peers) if is_apart else 1, *of_parts)
        return Chance(self._threshold(dimensions), len(peers), widening, of_pairs, self._quantum)

    def _threshold(self, dimensions: Dimensions) -> float:
        """Share the false alarms equally among the cuboids, and among each one's cells."""
        return 2 * math.log(len(self._cells) * len(self._cells[dimensions]) / _FALSE_ALARMS)

    def _variation(self, peers: Array, is_apart: bool) -> _Variation:
        """Measure `relative` on the larger peers, and `absolute` on the smaller.

        What counting alone gives is taken off the first, or small totals would inflate it.
        Most pairs may agree to the digit, while the rest differ widely by a row that one lacks.
        So the top tenth counts too, where a cause cannot be that many.
        """

        def spread(cells: Array, per: Array | float, known: float) -> float:
            squares = _squares(self.contrast.take(cells), self._sums[:, cells])
            points = _SQUARES[: 2 if is_apart and len(cells) >= _ENOUGH_PEERS else 1]
            return max(float(np.quantile((squares / x - known) / per, q)) for q, x in points)

        sizes = self.contrast.row_size
        peers, half = peers[np.argsort(sizes[peers])], max(len(peers) // 2, _ENOUGH_PEERS)
        larger = peers[-half:]
        relative = spread(larger, sizes[larger], self._quantum)
        of_mix = _relative_spread(second_measure(self._sums), [peers]) if self.is_rate else 0
        return _Variation(relative, spread(peers[:half], 1, 0), of_mix)

    def _widening(self, peers: Array) -> float:
        if len(peers) < _ENOUGH_PEERS:
            return 1
        own = self.contrast.take(peers)
        return _spread(_squares(own, self._sums[:, peers]) / own.dispersion) / _error(len(peers))

    @cached_property
    def _widening_of(self) -> dict[int, float]:
        """That of each dimension's heaviest values."""
        single = (pair for pair in self._cells.items() if len(pair[0]) == 1)
        return {dimension: self._widening(cells[:_FIRST_PEERS]) for (dimension,), cells in single}

    def _other_peers(self, dimensions: Dimensions) -> tuple[Array, bool]:
        """Return peers for a cuboid of few cells, and whether they share no dimension with it.

        Those are the best, as a cause in the cuboid moves them all alike.
        """
        free = set(dimensions) - self._within.keys()
        alike = self._paired if dimensions in self._paired else self._cells
        for others in self._lenders:
            if free.isdisjoint(others) and others in alike:
                return self.heaviest(others), True
        return max(alike.values(), key=len)[:_FIRST_PEERS], False

    @cached_property
    def _lenders(self) -> list[Dimensions]:
        """The cuboids that can lend peers: those with enough, coarsest first, and then the rest."""

        def rank(dimensions: Dimensions) -> tuple[bool, bool, int]:
            cells = self._cells[dimensions]
            rows = self._sums[:, cells[min(len(cells), _FIRST_PEERS) // 2], ROWS].sum()
            is_sparse = bool(rows < _FEWEST_ROWS) and dimensions not in self._paired
            return len(cells) < _ENOUGH_PEERS, is_sparse, abs(len(cells) - _ENOUGH_PEERS)

        return sorted((d for d in self._cells if len(self._cells[d]) >= _FEWEST_PEERS), key=rank)

    @cached_property
    def _paired(self) -> dict[Dimensions, Array]:
        """The cuboids in which the sides have much the same rows, of much the same sizes.

        A table of totals may have other columns of counts. The cuboids that use those are left out.
        """
        if not self._may_be_paired:
            return {}
        sizes = second_measure(self._sums) if self.is_rate else self._sums
        rows = self._sums[..., [ROWS] * 4]
        unpaired: set[int] = set()
        for dimensions, cells in self._cells.items():
            free = set(dimensions) - self._within.keys()
            if len(free) == 1 and _relative_spread(rows, [cells[:_FIRST_PEERS]]) >= _SAME_ROWS:
                unpaired |= free
        cuboids = {d: cells for d, cells in self._cells.items() if unpaired.isdisjoint(d)}
        groups = sorted((cells[:_FIRST_PEERS] for cells in cuboids.values()), key=len)
        if not (groups := [each for each in groups[-_ENOUGH_PEERS:] if len(each) >= _FEWEST_PEERS]):
            return {}
        doubt = _error(sum(map(len, groups))) ** 2  # A few cells can agree by luck.
        if _relative_spread(rows, groups) >= _SAME_ROWS / doubt**2:
            return {}
        return cuboids if _relative_spread(sizes, groups) < _SAME_SIZES / doubt else {}


def _against_rest(sums: Array, cells: Array) -> Contrast:
    own = sums[:, cells]
    return contrast(own, less(sums[:, :1], own))


def _error(peers: int) -> float:
    """Return the factor by which the spread of some peers is off, at one standard error."""
    return math.exp(math.sqrt(2 / (_EFFICIENCY * peers)))


def _squares(peers: Contrast, sums: Array) -> Array:
    """Return the peers' deviances from their median growth, which a few causes do not move."""
    is_live = peers.variance > 0
    variance = np.where(is_live, peers.variance, 1)
    growths = (peers.excess / variance)[is_live & sums[..., ROWS].all(axis=0)]
    centre = np.median(growths) if len(growths) else 0
    return np.asarray((peers.excess - centre * peers.variance) ** 2 / variance)


def _spread(squares: Array) -> float:
    return float(np.median(squares)) / _MEDIAN_SQUARE


def _relative_spread(sums: Array, groups: list[Array]) -> float:
    """Return how much some groups of peers vary, as a share of what draws would give."""
    peers = ((_against_rest(sums, cells), sums[:, cells]) for cells in groups)
    return _spread(np.concatenate([_squares(c, own) / c.row_size for c, own in peers]))
