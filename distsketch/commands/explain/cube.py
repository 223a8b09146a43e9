"""The segments that are heavy enough to be causes, and the sums of rows in each.

A *cuboid* is a combination of dimensions, and its *cells* are its heavy segments. Cells are
numbered through the whole cube. Cell 0 fixes no value, and so holds every row.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distsketch.jit import Array, frozen, i64, kernel, u64
from distsketch.keys.hash_table import NOWHERE, HashTable

# What is summed for each cell and side. The last four are of a second measure: a rate's
# denominator, or else the weight's signed square root, which a few huge rows cannot sway.
SUMS = 8
ROWS, SUM, MASS, SQUARES, OVER, OVER_MASS, OVER_SQUARES, PRODUCTS = range(SUMS)

# A segment with less of the weight than this, on the two sides together, is never a cause.
LEAST_SHARE = 2e-4
# The cuboids of each depth share this many cells, within these bounds for one cuboid.
_CELLS_A_DEPTH, _FEWEST_CELLS, _MOST_CELLS = 1 << 17, 128, 1 << 13
_GRID_A_CELL = 128  # A cuboid's grid has at most this many entries for each cell that it may have.
_LINE_BYTES = 8 * SUMS

Dimensions = tuple[int, ...]
Segment = dict[int, int]  # The code of the value that is fixed in each of some dimensions.
# Gives a cuboid's grid, if it has cells. It is told the rows of its parent, and their places there.
_Grids = Callable[[Dimensions, Array, Array], Array | None]


class Cuboid(NamedTuple):
    cells: range
    codes: Array  # By cell, then dimension.
    # Each cell's place, by its place in the cuboid without the last dimension, and its last code.
    grid: Array  # The bottom row and the right column are all NOWHERE.


@dataclass(frozen=True)
class Cube:
    """The cuboids up to a depth that have any cell."""

    cuboids: dict[Dimensions, Cuboid]

    @classmethod
    def of(cls, codes: Array, shares: Array, depth: int) -> "Cube":
        """Find the heavy segments of a sample, given the share of the weight in each row."""
        cuboids: dict[Dimensions, Cuboid] = {}
        start = 1

        def admit(dimensions: Dimensions, rows: Array, parents: Array) -> Array | None:
            nonlocal start
            is_coded = codes[dimensions[-1], rows] != NOWHERE
            rows, parents = rows[is_coded], parents[is_coded]
            last = codes[dimensions[-1], rows]
            fair = _CELLS_A_DEPTH // math.comb(len(codes), len(dimensions))
            most = min(max(fair, _FEWEST_CELLS), _MOST_CELLS)
            heavy = heaviest(
                parents.astype(u64) * u64(_MOST_CELLS) + last.astype(u64), shares[rows]
            )
            # Places and codes go by weight, so the heaviest cells are in one corner of the grid.
            height, width = (
                np.maximum.accumulate(x[heavy], dtype=int) + 1 for x in (parents, last)
            )
            if not (count := min(most, int((height * width <= _GRID_A_CELL * most).sum()))):
                return None
            heavy = heavy[:count]
            grid = np.full((height[count - 1] + 1, width[count - 1] + 1), NOWHERE, np.int16)
            grid[parents[heavy], last[heavy]] = np.arange(count)
            own = codes[np.ix_(dimensions, rows[heavy])].T
            cuboids[dimensions] = Cuboid(range(start, start + count), own, grid)
            start += count
            return grid

        for _ in _walk(codes, depth, admit):
            pass
        return cls(cuboids)

    @property
    def size(self) -> int:
        return 1 + sum(len(cuboid.cells) for cuboid in self.cuboids.values())

    def segment(self, cell: int) -> Segment:
        for dimensions, cuboid in self.cuboids.items():
            if cell in cuboid.cells:
                codes = cuboid.codes[cell - cuboid.cells.start].tolist()
                return dict(zip(dimensions, codes, strict=True))
        return {}

    def within(self, segment: Segment) -> dict[Dimensions, Array]:
        """Return, by cuboid, the cells that fix a segment's values and some more."""
        found = {}
        for dimensions, cuboid in self.cuboids.items():
            if segment.keys() < set(dimensions):
                by_dimension = dict(zip(dimensions, cuboid.codes.T, strict=True))
                inside = holds(segment, by_dimension, len(cuboid.cells))
                found[dimensions] = cuboid.cells.start + np.flatnonzero(inside)
        return found

    def parents(self, cell: int) -> Iterator[int]:
        """Yield the cells that fix all but one of a cell's values, other than cell 0."""
        segment = self.segment(cell)
        for free in segment:
            parent = {dimension: code for dimension, code in segment.items() if dimension != free}
            if cuboid := self.cuboids.get(tuple(parent)):
                places = np.flatnonzero((cuboid.codes == list(parent.values())).all(axis=1))
                yield from (cuboid.cells.start + places).tolist()

    def blank(self) -> Array:
        """Return sums of no rows, by side and cell. Each cell has one line of the cache."""
        memory = np.zeros((2 * self.size + 1) * SUMS)
        start = -memory.ctypes.data % _LINE_BYTES // 8
        return memory[start : start + 2 * self.size * SUMS].reshape(2, -1, SUMS)

    def add(self, sums: Array, codes: Array, measures: Array) -> None:
        """Add rows to one side of the sums that `blank` gave."""

        def grid_of(dimensions: Dimensions, *_: Array) -> Array | None:
            return self.cuboids[dimensions].grid if dimensions in self.cuboids else None

        weights, depth = measures[0], max(map(len, self.cuboids))
        second = measures[1] if len(measures) > 1 else np.copysign(np.sqrt(abs(weights)), weights)
        terms = _terms(frozen(weights), frozen(second))
        for dimensions, rows, places in _walk(codes, depth, grid_of):
            start = self.cuboids[dimensions].cells.start if dimensions else 0
            _add(sums[start:], places, terms, rows)


def first_measure(sums: Array) -> Array:
    """Return the sums of the weight alone."""
    return sums[..., :OVER]


def second_measure(sums: Array) -> Array:
    """Return the sums of the second measure, as if that were the weight."""
    return sums[..., [ROWS, OVER, OVER_MASS, OVER_SQUARES]]


def less(sums: Array, part: Array) -> Array:
    """Subtract the sums of some of the rows. Where no row is left, neither is any rounding."""
    left = sums - part
    return np.where(left[..., [ROWS]] > 0, left, 0)


def heaviest(keys: Array, shares: Array) -> Array:
    """Return a row for each key whose shares reach `LEAST_SHARE`, the heaviest first."""
    places, first_rows = HashTable(keys[:0], len(keys)).admit(keys, len(keys))
    totals = np.bincount(places, shares)
    heavy = np.flatnonzero(totals >= LEAST_SHARE)
    return first_rows[heavy[np.argsort(-totals[heavy], kind="stable")[:_MOST_CELLS]]]


def holds(segment: Segment, codes: Array | dict[int, Array], count: int) -> Array:
    """Return a mask of the rows that are in a segment, given their codes by dimension."""
    inside = np.ones(count, bool)
    for dimension, code in segment.items():
        inside &= codes[dimension] == code
    return inside


def _walk(codes: Array, depth: int, grid_of: _Grids) -> Iterator[tuple[Dimensions, Array, Array]]:
    """Yield each cuboid that has any of some rows, with those rows and their places in it.

    A row in no cell of a cuboid is in none of the cuboids that extend it, and is not tried there.
    """
    columns = [frozen(column) for column in codes]

    def visit(
        dimensions: Dimensions, rows: Array, places: Array
    ) -> Iterator[tuple[Dimensions, Array, Array]]:
        if not len(rows):
            return
        yield dimensions, rows, places
        if len(dimensions) < depth:
            for last in range(max(dimensions, default=-1) + 1, len(columns)):
                if (grid := grid_of((*dimensions, last), rows, places)) is not None:
                    placed = _place(frozen(grid), rows, places, columns[last])
                    yield from visit((*dimensions, last), *placed)

    count = codes.shape[1]
    return visit((), np.arange(count, dtype=np.uint32), np.zeros(count, np.uint16))


@kernel
def _place(grid: Array, rows: Array, parents: Array, codes: Array) -> tuple[Array, Array]:
    """Return the rows that are in a cuboid, and their places. Whether one is takes no branch."""
    kept, places, count = np.empty_like(rows), np.empty_like(parents), u64(0)
    bottom, right = u64(grid.shape[0] - 1), u64(grid.shape[1] - 1)
    for i in range(len(rows)):
        place = grid[min(u64(parents[i]), bottom), min(u64(codes[rows[i]]), right)]
        kept[count], places[count] = rows[i], place
        count += u64(place != NOWHERE)
    return kept[:count], places[:count]


@kernel
def _terms(weights: Array, second: Array) -> Array:
    """Return what each row adds to the `SUMS`."""
    terms = np.empty((len(weights), SUMS))
    for row in range(len(weights)):
        w, v = weights[row], second[row]
        for place, term in enumerate((1.0, w, abs(w), w * w, v, abs(v), v * v, w * v)):
            terms[row, place] = term
    return terms


def _line_adder(typing_context: Any, target: Any, source: Any) -> Any:
    """Add one line of `SUMS` floats to another, by address. Numba would add them one by one."""

    def emit(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        pointer = ir.VectorType(ir.DoubleType(), SUMS).as_pointer()
        lines = [builder.inttoptr(address, pointer) for address in addresses]
        total = builder.fadd(*(builder.load(line, align=8) for line in lines))
        builder.store(total, lines[0], align=8)

    return types.void(types.int64, types.int64), emit


_add_line = intrinsic(_line_adder)


@kernel
def _add(sums: Array, places: Array, terms: Array, rows: Array) -> None:
    target, source = i64(sums.ctypes.data), i64(terms.ctypes.data)
    for i in range(len(rows)):
        _add_line(target + _LINE_BYTES * i64(places[i]), source + _LINE_BYTES * i64(rows[i]))
