"""Which cell of a cube is the likeliest cause, of those that stand out from chance."""

from typing import NamedTuple

import numpy as np

from distsketch.commands.explain.chance import Chance, Peers
from distsketch.commands.explain.contrasts import contrast
from distsketch.commands.explain.cube import MASS, ROWS, Cube, Dimensions, Segment, less
from distsketch.jit import Array

SOME_SIGN = 4  # A score of two standard errors.
_DIMENSION_COST = 8  # What one more dimension must add to a score: chance seldom gives this much.
_FEW_RIVALS = 2  # A steady cell gives way to this many others, and not to a long list.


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

    The arguments are those of `Peers`.
    """

    def __init__(
        self, cube: Cube, sums: Array, within: Segment, quantum: float, outer: Chance | None
    ) -> None:
        self._cube, self._sums = cube, sums
        self._peers = Peers(cube, sums, within, quantum, outer)
        self.contrast = self._peers.contrast

    def likeliest(self, eligible: Array, steady: Array) -> Suspect | None:
        """Return the cell that best explains the change, of those in a mask, if any stands out.

        A parent dilutes a cause and a child has only part of it, so the cause scores highest.
        `steady` is a mask of the cells that grew as all rows did, with the causes found so far.
        """
        found = []
        for dimensions, cells in self._peers.groups():
            if self._peers.may_stand_out(dimensions, cells):
                chance = self._peers.chance(dimensions, cells)
                if len(beyond := cells[eligible[cells] & self._is_beyond(cells, chance)]):
                    cell = self._plainest(beyond, chance)
                    found.append(_Finalist(cell, dimensions, beyond, chance))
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
        own = (self._peers.chance(d, cells) for d, cells in self._peers.groups() if cell in cells)
        chance = chance or next(own, None)
        return bool(chance and self._is_beyond(np.array([cell]), chance)[0])

    def noise(self, cell: int, chance: Chance) -> float:
        """Return the deviance that a `chance` typically gives a cell."""
        return float(chance.noise(self.contrast.take(np.array([cell])))[0])

    def _is_beyond(self, cells: Array, chance: Chance) -> Array:
        """Even where rows are paired, one that a side lacks can move a rate by itself."""
        own, (before, after) = self.contrast.take(cells), self._sums[:, cells, ROWS]
        lacks_rows = self._peers.is_rate & (before != after) & (before * after > 0)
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
        peers = self._peers.heaviest(best.dimensions)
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
