"""The loop: identify the likeliest cause, measure its rows in a pass, subtract them, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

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
from distsketch.commands.explain.judge import SOME_SIGN, Chance, Judge, Suspect
from distsketch.commands.explain.passes import Passes
from distsketch.jit import Array

# A row's pattern has 64 bits, for these and for the parents that are open when a limit is reached.
MOST_CAUSES, _MOST_SHIFTS = 30, 10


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
        uneven = []
        while likeliest := self._likeliest(sums, within, outer):
            if len(self.cells) >= self.most:
                self.has_more = True
                break
            cell, _, chance = likeliest[0]
            part = self._measure(cell)
            sums = less(sums, part)
            self.cells.append(cell)
            if self._likeliest(part, self.cube.segment(cell), chance):
                uneven.append(likeliest)
        # Only now, as what is uneven in one cause may be just its overlap with a later one.
        for suspect, view in uneven:
            sums = self._look_inside(suspect, view, sums, within)
        return sums

    def examine_shift(self, cell: int, rest: Array) -> None:
        """Find the causes in a segment that is not in `rest`: itself, or some of its children."""
        left = self.subtract_causes(self._measure(cell), self.cube.segment(cell))
        if self._judge(self.views[0], rest + left, {}).stands_out(cell):
            self.cells.append(cell)

    def _likeliest(
        self, sums: Array, within: Segment, outer: Chance | None
    ) -> tuple[Suspect, _View] | None:
        """Return the suspect of the view that is surest. The measure itself must have moved too."""
        judges = [self._judge(view, sums, within, outer) for view in self.views]
        own, mass = judges[0].contrast, self.views[0].of(self.whole[:, :1])[:, 0, MASS].min()
        eligible = abs(own.excess) >= LEAST_SHARE * mass / 2
        if self.views[0].of is _rates:  # A rate on one side only is left to `examine_shift`.
            eligible &= sums[..., ROWS].all(axis=0)
        suspects = [judges[0].likeliest(eligible)]
        for judge in judges[1:]:
            has_moved = own.deviance > SOME_SIGN * own.dispersion
            agrees = own.excess * judge.contrast.excess > 0
            suspects.append(judge.likeliest(eligible & has_moved & agrees))
        found = [(each, view) for each, view in zip(suspects, self.views, strict=True) if each]
        return max(found, key=lambda pair: pair[0].score, default=None)

    def _look_inside(self, suspect: Suspect, view: _View, rest: Array, within: Segment) -> Array:
        """List a cause's children, and drop it if only they moved. Return the new `rest`."""
        cell, _, chance = suspect
        self.cells.remove(cell)
        earlier = len(self.cells)
        left = self.subtract_causes(self._measure(cell), self.cube.segment(cell), chance)
        has_children = len(self.cells) > earlier
        if has_children and not self._judge(view, rest + left, within).stands_out(cell, chance):
            return np.asarray(rest + left)
        self.cells.append(cell)
        return rest

    def _measure(self, cell: int) -> Array:
        return self.passes.sums(self.cube, self.cube.segment(cell), [*self.aside, *self.found])

    def _judge(
        self, view: _View, sums: Array, within: Segment, outer: Chance | None = None
    ) -> Judge:
        return Judge(self.cube, view.of(sums), within, view.quantum, outer)
