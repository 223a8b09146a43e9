"""Which cell of a cube is the likeliest cause, and whether it stands out from chance.

Chance has two models. Rows may be *draws*, each of which fell on a side by itself. Or they may be
*paired*, as in a table of daily totals, where both sides have much the same rows and only their
weights vary. Either way, a cell's *peers* show how much such cells vary in this data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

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
SOME_SIGN = 4  # A score of two standard errors.
_DIMENSION_COST = 8  # What one more dimension must add to a score: chance seldom gives this much.
_FEW_RIVALS = 2  # A steady cell gives way to this many others, and not to a long list.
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


class Suspect(NamedTuple):
    """The cell that a judge finds likeliest."""

    cell: int
    score: float  # Its deviance, over what chance typically gives it.
    chance: Chance


class _Finalist(NamedTuple):
    """The likeliest cell of one group of peers."""

    cell: int
    dimensions: Dimensions
    beyond: Array  # All those of the group that stand out.
    chance: Chance


class Judge:
    """Weighs the cells within a segment, each against the rest of that segment.

    `quantum` is as in `Chance`, or infinite if rows are only to be taken as draws. `outer` is the
    chance by which the segment itself was judged: rows vary no less within it.
    """

    def __init__(
        self, cube: Cube, sums: Array, within: Segment, quantum: float, outer: Chance | None
    ) -> None:
        self._cube, self._sums, self._within = cube, sums, within
        self._quantum, self._least_widening = quantum, outer.widening if outer else 1
        self._may_be_paired = math.isfinite(quantum) and not (outer and outer.of_pairs is None)
        self._is_rate = sums.shape[-1] == SUMS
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

    def likeliest(self, eligible: Array, steady: Array) -> Suspect | None:
        """Return the cell that best explains the change, of those in a mask, if any stands out.

        A parent dilutes a cause and a child has only part of it, so the cause scores highest.
        `steady` is a mask of the cells that grew as all rows did, with the causes found so far.
        """
        found = []
        for dimensions, cells in self._groups():
            own = self.contrast.take(cells)
            # Peers can only raise the bar for draws, and most groups do not reach it.
            if (
                dimensions in self._paired
                or Chance(self._threshold(dimensions)).is_beyond(own).any()
            ):
                chance = self._chance(dimensions, cells)
                if len(beyond := cells[eligible[cells] & self._is_beyond(cells, chance)]):
                    found.append(
                        _Finalist(self._plainest(beyond, chance), dimensions, beyond, chance)
                    )
        if not found:
            return None
        deviance = self.contrast.deviance
        first = max(found, key=lambda each: deviance[each.cell])
        scores = deviance / self.noise(first.cell, first.chance)
        best = max(found, key=lambda f: scores[f.cell] - _DIMENSION_COST * len(f.dimensions))
        cell = self._climbed(self._off_trend(best, steady), best.chance)
        return Suspect(cell, scores[first.cell], best.chance)

    def stands_out(self, cell: int, chance: Chance | None = None) -> bool:
        """Whether a cell's change is beyond a `chance`, or else beyond that of its own peers."""
        own = (self._chance(d, cells) for d, cells in self._groups() if cell in cells)
        chance = chance or next(own, None)
        return bool(chance and self._is_beyond(np.array([cell]), chance)[0])

    def noise(self, cell: int, chance: Chance) -> float:
        """Return the deviance that a `chance` typically gives a cell."""
        return float(chance.noise(self.contrast.take(np.array([cell])))[0])

    def _is_beyond(self, cells: Array, chance: Chance) -> Array:
        """Even where rows are paired, one that a side lacks can move a rate by itself."""
        own, (before, after) = self.contrast.take(cells), self._sums[:, cells, ROWS]
        lacks_rows = self._is_rate & (before != after) & (before * after > 0)
        is_by_few = lacks_rows & (own.deviance <= SOME_SIGN * own.dispersion)
        return np.asarray(chance.is_beyond(own) & ~is_by_few)

    def _plainest(self, cells: Array, chance: Chance) -> int:
        """Return the cell with the most deviance, of some in one cuboid.

        Of two halves, each differs from the other as much. The cause is then the one that leaves
        less to tell: the smaller, or the one without which there is no trend.
        """
        own = self.contrast.take(cells)
        best = int(own.deviance.argmax())
        is_tied = own.deviance >= own.deviance[best] - chance.noise(own)[best] * _DIMENSION_COST
        tied = cells[is_tied & (own.excess * own.excess[best] < 0) | (cells == cells[best])]
        (before, after), whole = self._sums[:, tied, MASS], self._sums[:, 0, MASS]
        with np.errstate(all="ignore"):
            growth = (whole[1] - after) / (whole[0] - before)
            to_tell = 2 * abs(after - growth * before) + abs(growth - 1) * whole[0]
        return int(tied[np.nan_to_num(to_tell, nan=np.inf).argmin()])

    def _off_trend(self, best: _Finalist, steady: Array) -> int:
        """Return a cell or, if it is the trend itself, its cuboid's best in the other direction.

        A large cell that kept to the trend stands out from a rest that holds several causes. It is
        the trend if most of its cuboid moved as it did, or if it is steady and few did not.
        """
        deviance, _, _, excess, variance = self.contrast
        if not len(rivals := best.beyond[excess[best.beyond] * excess[best.cell] < 0]):
            return best.cell
        pair = [best.cell, int(rivals[deviance[rivals].argmax()])]
        own, other = excess[pair] / variance[pair]
        peers = self._cells[best.dimensions][:_FIRST_PEERS]
        is_like = abs(excess[peers] / variance[peers] - own) < abs(other - own) / 4
        is_trend = is_like.mean() > 0.5 or (steady[best.cell] and (~is_like).sum() <= _FEW_RIVALS)
        return pair[1] if is_trend else best.cell

    def _climbed(self, cell: int, chance: Chance) -> int:
        """Climb to a parent while its other rows moved like the cell, or are too few to tell."""
        sums = self._sums
        for parent in filter(self.contrast.variance.item, self._cube.parents(cell)):
            others = less(sums[:, [parent]], sums[:, [cell]])
            rest = less(sums[:, [0]], sums[:, [parent]])
            pair = contrast(others, sums[:, [cell]], by_ratio=True), contrast(others, rest)
            from_cell, from_rest = ((each.deviance / chance.noise(each))[0] for each in pair)
            is_unclear = from_cell < from_rest + _DIMENSION_COST and self.stands_out(parent, chance)
            if from_cell < from_rest - SOME_SIGN or is_unclear:
                return self._climbed(parent, chance)
        return cell

    def _groups(self) -> Iterator[tuple[Dimensions, Array]]:
        for dimensions, cells in self._cells.items():
            start, size = 0, _FIRST_PEERS
            while start < len(cells):
                stop = start + size if start + 2 * size <= len(cells) else len(cells)
                yield dimensions, cells[start:stop]
                start, size = stop, 2 * size

    def _threshold(self, dimensions: Dimensions) -> float:
        """Share the false alarms equally among the cuboids, and among each one's cells."""
        return 2 * math.log(len(self._cells) * len(self._cells[dimensions]) / _FALSE_ALARMS)

    def _chance(self, dimensions: Dimensions, cells: Array) -> Chance:
        is_own = len(cells) >= _ENOUGH_PEERS
        peers, is_apart = (cells, True) if is_own else self._other_peers(dimensions)
        of_pairs = None
        if dimensions in self._paired and len(peers) >= _FEWEST_PEERS:
            of_pairs = self._variation(peers, is_apart)
        # If a dimension's rows come in runs, as an order's lines do, a cell may hold part of one.
        of_parts = (math.sqrt(self._widening_of.get(dimension, 1)) for dimension in dimensions)
        widening = max(self._least_widening, self._widening(peers) if is_apart else 1, *of_parts)
        return Chance(self._threshold(dimensions), len(peers), widening, of_pairs, self._quantum)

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
        relative, absolute = (
            spread(larger, sizes[larger], self._quantum),
            spread(peers[:half], 1, 0),
        )
        of_mix = _relative_spread(second_measure(self._sums), [peers]) if self._is_rate else 0
        return _Variation(relative, absolute, of_mix)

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
                return self._cells[others][:_FIRST_PEERS], True
        return max(alike.values(), key=len)[:_FIRST_PEERS], False

    @cached_property
    def _lenders(self) -> list[Dimensions]:
        """The cuboids that can lend peers: those with enough, coarsest first, and then the rest."""

        def rank(dimensions: Dimensions) -> tuple[bool, bool, int]:
            cells = self._cells[dimensions]
            rows = np.median(self._sums[:, cells[:_FIRST_PEERS], ROWS].sum(axis=0))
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
        sizes = second_measure(self._sums) if self._is_rate else self._sums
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
        has_same_rows = _relative_spread(rows, groups) < _SAME_ROWS / doubt**2
        return (
            cuboids
            if has_same_rows and _relative_spread(sizes, groups) < _SAME_SIZES / doubt
            else {}
        )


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
