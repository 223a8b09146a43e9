"""The loop: identify the likeliest cause, measure its rows in a pass, subtract them, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from distsketch.commands.explain.cube import LEAST_SHARE, MASS, Cube, Segment
from distsketch.commands.explain.judge import Chance, Judge, less, traffic
from distsketch.commands.explain.passes import Passes
from distsketch.jit import Array

# A row's pattern has 64 bits, for these and for the parents that are open when a limit is reached.
MOST_CAUSES, _MOST_SHIFTS = 30, 10


class Causes(NamedTuple):
    """What a search found."""

    segments: Sequence[Segment] = ()
    shifts: Sequence[Segment] = ()  # For a rate, the other segments whose traffic moved.
    has_more: bool = False  # Whether it stopped at its limit.


def find_causes(passes: Passes, cube: Cube, quanta: Sequence[float], most: int) -> Causes:
    """Search sums or, if there are two measures, rates. `quanta` are as in `Chance`."""
    sums = passes.sums(cube, {}, [])
    if len(quanta) == 1:
        search = _Search(passes, cube, sums, quanta[0], most)
        search.subtract_causes(sums, {})
        return Causes(search.found, has_more=search.has_more)
    # More traffic at an unusual rate moves the rate of every segment that overlaps it. So such
    # rows are set aside first, and searched apart from the rest.
    shifts = _Search(passes, cube, sums, quanta[1], _MOST_SHIFTS, traffic)
    rest = shifts.subtract_causes(sums, {})
    search = _Search(passes, cube, sums, quanta[0], most, aside=shifts.found)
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
    quantum: float
    most: int
    view: Callable[[Array], Array] = lambda sums: sums  # The sums that are judged.
    aside: Sequence[Segment] = ()  # Rows that are in no sums, like those of the causes found.
    cells: list[int] = field(default_factory=list)  # The causes. A child is before its parent.
    has_more: bool = False

    @property
    def found(self) -> list[Segment]:
        return [self.cube.segment(cell) for cell in self.cells]

    def subtract_causes(self, sums: Array, within: Segment) -> Array:
        """Find the causes among the rows of a segment, and return the sums of its other rows."""
        least_excess = LEAST_SHARE * self.view(self.whole[:, :1])[:, 0, MASS].min() / 2
        while likeliest := self._judge(sums, within).likeliest(least_excess):
            if len(self.cells) >= self.most:
                self.has_more = True
                break
            sums = self._subtract(*likeliest, sums, within)
        return sums

    def examine_shift(self, cell: int, rest: Array) -> None:
        """Find the causes in a segment that is not in `rest`: itself, or some of its children."""
        left = self.subtract_causes(self._measure(cell), self.cube.segment(cell))
        if self._judge(rest + left, {}).stands_out(cell):
            self.cells.append(cell)

    def _subtract(self, cell: int, chance: Chance, sums: Array, within: Segment) -> Array:
        """List a cell, or just its children if they are all that moved it."""
        part, earlier = self._measure(cell), len(self.cells)
        rest = less(sums, part)
        left = self.subtract_causes(part, self.cube.segment(cell))
        has_children = len(self.cells) > earlier
        if has_children and not self._judge(rest + left, within).stands_out(cell, chance):
            return rest + left
        self.cells.append(cell)
        return rest

    def _measure(self, cell: int) -> Array:
        return self.passes.sums(self.cube, self.cube.segment(cell), [*self.aside, *self.found])

    def _judge(self, sums: Array, within: Segment) -> Judge:
        return Judge(self.cube, self.view(sums), within, self.quantum)
