"""The loop: identify the likeliest cause, measure its rows in a pass, subtract them, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distsketch.commands.explain.chance import Chance
from distsketch.commands.explain.cube import (
    LEAST_SHARE,
    MASS,
    ROWS,
    Cube,
    Segment,
    first_measure,
    less,
    second_measure,
)
from distsketch.commands.explain.judge import SOME_SIGN, Judge, Suspect
from distsketch.commands.explain.passes import Passes
from distsketch.jit import Array

# A row's pattern has 64 bits, for these and for the parents that are open when a limit is reached.
MOST_CAUSES, _MOST_SHIFTS = 30, 10
_STEADY = 0.1  # A cell that at first had less than this of its deviance kept to the overall growth.


class Causes(NamedTuple):
    """What a search found."""

    segments: Sequence[Segment] = ()
    shifts: Sequence[Segment] = ()  # For a rate, the other segments whose traffic moved.
    has_more: bool = False  # Whether it stopped at its limit.


class _View(NamedTuple):
    """Some of the cube's sums, which are judged by themselves."""

    of: Callable[[Array], Array]
    quantum: float


def _rates(sums: Array) -> Array:
    """A rate is judged by both measures."""
    return sums


def find_causes(passes: Passes, cube: Cube, quanta: Sequence[float], most: int) -> Causes:
    """Search sums or, if there are two measures, rates. `quanta` are as in `Chance`."""
    sums = passes.sums(cube, {}, [])
    if len(quanta) == 1:
        views = [_View(first_measure, quanta[0]), _View(second_measure, np.inf)]
        search = _Search(passes, cube, sums, views, most)
        search.subtract_causes(sums, {})
        return Causes(search.found, has_more=search.has_more)
    # More traffic at an unusual rate moves the rate of every segment that overlaps it. So such
    # rows are set aside first, and searched apart from the rest.
    shifts = _Search(passes, cube, sums, [_View(second_measure, quanta[1])], _MOST_SHIFTS)
    rest = shifts.subtract_causes(sums, {})
    search = _Search(passes, cube, sums, [_View(_rates, quanta[0])], most, shifts.found)
    rest = search.subtract_causes(rest, {})
    for place, cell in enumerate(shifts.cells):
        search.aside = shifts.found[:place]
        search.examine_shift(cell, rest)
    unlisted = [segment for segment in shifts.found if segment not in search.found]
    return Causes(search.found, unlisted, search.has_more)


@dataclass
class _Search:
    passes: Passes
    cube: Cube
    whole: Array  # The sums of all rows.
    views: Sequence[_View]  # The measure itself, and any other that may show its causes better.
    most: int
    aside: Sequence[Segment] = ()  # Rows that are in no sums, like those of the causes found.
    cells: list[int] = field(default_factory=list)  # The causes. A child is before its parent.
    has_more: bool = False

    @property
    def found(self) -> list[Segment]:
        return [self.cube.segment(cell) for cell in self.cells]

    def subtract_causes(self, sums: Array, within: Segment, outer: Chance | None = None) -> Array:
        """Find the causes among the rows of a segment, and return the sums of its other rows."""
        uneven, earlier, first = [], set(self.cells), sums
        while likeliest := self._likeliest(sums, within, outer, first):
            if len(self.cells) >= self.most:
                self.has_more = True
                break
            cell, _, chance = likeliest[0]
            part = self._measure(cell)
            sums = less(sums, part)
            if self._children(cell) or self._likeliest(part, self.cube.segment(cell), chance, part):
                uneven.append(likeliest)
            self.cells.append(cell)
        # Only now, as what is uneven in one cause may be just its overlap with a later one.
        for suspect, view in uneven:
            # A child that was found first may differ from the rest of its parent in nothing else.
            for child in self._children(suspect.cell) - earlier:
                self.cells.remove(child)
            sums = self._look_inside(suspect, view, sums, within)
        return sums

    def examine_shift(self, cell: int, rest: Array) -> None:
        """Find the causes in a segment that is not in `rest`: itself, or some of its children."""
        left = self.subtract_causes(self._measure(cell), self.cube.segment(cell))
        if self._judge(self.views[0], rest + left, {}).stands_out(cell):
            self.cells.append(cell)

    def _likeliest(
        self, sums: Array, within: Segment, outer: Chance | None, first: Array
    ) -> tuple[Suspect, _View] | None:
        """Return the suspect of the view that is surest. The measure itself must have moved too.

        `first` has the sums before any cause was subtracted.
        """
        judges = [self._judge(view, sums, within, outer) for view in self.views]
        own, mass = judges[0].contrast, self.views[0].of(self.whole[:, :1])[:, 0, MASS].min()
        eligible = abs(own.excess) >= LEAST_SHARE * mass / 2
        if self.views[0].of is _rates:  # A rate on one side only is left to `examine_shift`.
            eligible &= sums[..., ROWS].all(axis=0)
        # Some cells stand out only now that the causes which balanced others are subtracted.
        at_first = own if first is sums else self._judge(self.views[0], first, within).contrast
        is_whole = (first[..., ROWS] == sums[..., ROWS]).all(axis=0)
        steady = is_whole & (at_first.deviance < _STEADY * own.deviance)
        suspects = [judges[0].likeliest(eligible, steady)]
        for judge in judges[1:]:
            has_moved = own.deviance > SOME_SIGN * own.dispersion
            agrees = own.excess * judge.contrast.excess > 0
            suspects.append(judge.likeliest(eligible & has_moved & agrees, steady))
        found = [(each, view) for each, view in zip(suspects, self.views, strict=True) if each]
        return max(found, key=lambda pair: pair[0].score, default=None)

    def _look_inside(self, suspect: Suspect, view: _View, rest: Array, within: Segment) -> Array:
        """List a cause's children, and the cause if its other rows moved. Return the new `rest`."""
        cell, _, chance = suspect
        self.cells.remove(cell)
        earlier, own = len(self.cells), self._measure(cell)
        left = self.subtract_causes(own, self.cube.segment(cell), chance)
        if not (children := len(self.cells) - earlier):
            self.cells.append(cell)
            return rest
        of_children = less(own, left)
        whole, others, theirs = (
            self._judge(view, rest + x, within) for x in (own, left, of_children)
        )
        if not others.stands_out(cell, chance):
            return np.asarray(rest + left)
        parts = self._parts(cell, left, own)
        if theirs.contrast.deviance[cell] < SOME_SIGN * theirs.noise(cell, chance):
            # The children differ from their parent only by keeping to the trend.
            is_shorter = 0 < len(parts) <= children + 1
            self.cells[earlier:] = parts if is_shorter else [cell]
            return np.asarray(rest + of_children) if is_shorter else rest
        is_cancelled = whole.contrast.deviance[cell] < others.contrast.deviance[cell]
        self.cells += parts if is_cancelled and len(parts) == 1 else [cell]
        return rest

    def _children(self, cell: int) -> set[int]:
        """Return the causes that lie within a cell."""
        values = self.cube.segment(cell).items()
        return {other for other in self.cells if self.cube.segment(other).items() > values}

    def _parts(self, cell: int, left: Array, own: Array) -> list[int]:
        """Return the fewest cells of a cuboid that hold just the rows `left` of a cell's `own`."""
        rows, own_rows = (each[..., ROWS].sum(axis=0) for each in (left, own))
        inside = self.cube.within(self.cube.segment(cell))
        whole = (inside[d] for d in sorted(inside, key=len))
        whole = (cells[(rows[cells] > 0) & (rows[cells] == own_rows[cells])] for cells in whole)
        covers = [cells.tolist() for cells in whole if rows[cells].sum() == rows[cell]]
        return min(covers, key=len, default=[])

    def _measure(self, cell: int) -> Array:
        return self.passes.sums(self.cube, self.cube.segment(cell), [*self.aside, *self.found])

    def _judge(
        self, view: _View, sums: Array, within: Segment, outer: Chance | None = None
    ) -> Judge:
        return Judge(self.cube, view.of(sums), within, view.quantum, outer)
