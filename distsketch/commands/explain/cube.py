"""The segments that are heavy enough to be causes, and the sums of rows in each.

A *cuboid* is a combination of dimensions, and its *cells* are its heavy segments. Cells are
numbered through the whole cube. Cell 0 fixes no value, and so holds every row.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsketch.jit import Array, frozen, kernel, u64
from distsketch.keys.hash_table import NOWHERE, HashTable

# What is summed for each cell and side. A rate has the last four too, for its denominator.
ROWS, SUM, MASS, SQUARES, OVER, OVER_MASS, OVER_SQUARES, PRODUCTS = range(8)

# A segment with less of the weight than this, on the two sides together, is never a cause.
LEAST_SHARE = 2e-4
# The cuboids of each depth share this many cells, within these bounds for one cuboid.
_CELLS_A_DEPTH, _FEWEST_CELLS, _MOST_CELLS = 1 << 17, 256, 1 << 13
_CODE_BITS = 16

Dimensions = tuple[int, ...]
Segment = dict[int, int]  # The code of the value that is fixed in each of some dimensions.
_Finder = Callable[[Dimensions, Array, Array], Array]


class Cuboid(NamedTuple):
    cells: range
    codes: Array  # By cell, then dimension.
    table: HashTable  # From the place in the cuboid with one dimension less, and the last code.


@dataclass(frozen=True)
class Cube:
    """The cuboids up to a depth that have any cell."""

    cuboids: dict[Dimensions, Cuboid]

    @classmethod
    def of(cls, codes: Array, shares: Array, depth: int) -> "Cube":
        """Find the heavy segments of a sample, given the share of the weight in each row."""
        cuboids: dict[Dimensions, Cuboid] = {}
        start = 1

        def admit(dimensions: Dimensions, rows: Array, keys: Array) -> Array:
            nonlocal start
            fair = _CELLS_A_DEPTH // math.comb(len(codes), len(dimensions))
            heavy = heaviest(keys, shares[rows], min(max(fair, _FEWEST_CELLS), _MOST_CELLS))
            table = HashTable(keys[heavy])
            if len(heavy):
                own = codes[np.ix_(dimensions, rows[heavy])].T
                cuboids[dimensions] = Cuboid(range(start, start + len(heavy)), own, table)
                start += len(heavy)
            return table.find(keys)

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

    def add(self, sums: Array, codes: Array, measures: Sequence[Array]) -> None:
        """Add rows to the `sums` of one side: by cell, and then `ROWS`, `SUM` and so on."""

        def find(dimensions: Dimensions, rows: Array, keys: Array) -> Array:
            cuboid = self.cuboids.get(dimensions)
            return cuboid.table.find(keys) if cuboid else np.empty(0, np.int32)

        weights, over = frozen(measures[0]), frozen(measures[-1])
        for dimensions, rows, places in _walk(codes, max(map(len, self.cuboids)), find):
            start = self.cuboids[dimensions].cells.start if dimensions else 0
            _add(sums[start:], places, rows, weights, over)


def heaviest(keys: Array, shares: Array, most: int = _MOST_CELLS) -> Array:
    """Return a row for each key whose shares reach `LEAST_SHARE`, the heaviest first."""
    places, first_rows = HashTable(keys[:0], len(keys)).admit(keys, len(keys))
    totals = np.bincount(places, shares)
    heavy = np.flatnonzero(totals >= LEAST_SHARE)
    return first_rows[heavy[np.argsort(-totals[heavy], kind="stable")[:most]]]


def holds(segment: Segment, codes: Array | dict[int, Array], count: int) -> Array:
    """Return a mask of the rows that are in a segment, given their codes by dimension."""
    inside = np.ones(count, bool)
    for dimension, code in segment.items():
        inside &= codes[dimension] == code
    return inside


def _walk(codes: Array, depth: int, find: _Finder) -> Iterator[tuple[Dimensions, Array, Array]]:
    """Yield each cuboid that has any of some rows, with those that it may have and their places.

    A row in no cell of a cuboid is in none of the cuboids that extend it, and is not tried there.
    """

    def visit(
        dimensions: Dimensions, rows: Array, places: Array
    ) -> Iterator[tuple[Dimensions, Array, Array]]:
        yield dimensions, rows, places
        if len(dimensions) < depth:
            for last in range(max(dimensions, default=-1) + 1, len(codes)):
                own_rows, keys = _keys(rows, places, frozen(codes[last]))
                own_places = find((*dimensions, last), own_rows, keys)
                if own_places.max(initial=NOWHERE) != NOWHERE:
                    yield from visit((*dimensions, last), own_rows, own_places)

    count = codes.shape[1]
    return visit((), np.arange(count, dtype=np.uint32), np.zeros(count, np.int32))


@kernel
def _keys(rows: Array, places: Array, codes: Array) -> tuple[Array, Array]:
    """Return the rows that have both a place and a code, and the two joined in one key."""
    kept, keys, count = np.empty_like(rows), np.empty(len(rows), np.uint64), u64(0)
    for i in range(len(rows)):
        place, code = places[i], codes[rows[i]]
        kept[count], keys[count] = rows[i], place << _CODE_BITS | code
        count += u64((place | code) >= 0)
    return kept[:count], keys[:count]


@kernel
def _add(sums: Array, places: Array, rows: Array, weights: Array, over: Array) -> None:
    is_rate = sums.shape[1] > OVER
    for i in range(len(rows)):
        if places[i] != NOWHERE:
            cell, weight = u64(places[i]), weights[rows[i]]
            sums[cell, ROWS] += 1
            sums[cell, SUM] += weight
            sums[cell, MASS] += abs(weight)
            sums[cell, SQUARES] += weight * weight
            if is_rate:
                below = over[rows[i]]
                sums[cell, OVER] += below
                sums[cell, OVER_MASS] += abs(below)
                sums[cell, OVER_SQUARES] += below * below
                sums[cell, PRODUCTS] += weight * below
