"""The passes after the sample: sums for the cube, exact sums for the causes, and their names.

Each value that is heavy enough has a *code* in its dimension. Where the coded rows are small they
are kept, and the same functions then read those in place of the data.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from distsketch.commands.explain.cube import SUMS, Cube, Segment, holds
from distsketch.commands.explain.sides import Part, Sides, as_floats
from distsketch.execution.graph import Stage, add, step, tree_sum
from distsketch.execution.runners import Runner, ThreadRunner
from distsketch.jit import Array, u64
from distsketch.keys.hash_table import HashTable
from distsketch.keys.indexing import Spelling
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.exact_sums import ExactSums, Extent

_ROWS_AT_ONCE = 1 << 15  # Fewer would take less time than the calls that add them to each cuboid.

_Value = tuple[int, int]  # A dimension, and a code in it.


class CodedRows(NamedTuple):
    """Some rows of one side."""

    side: int
    codes: Array  # By dimension, then row. A value that has no code has NOWHERE.
    measures: list[Amounts]


@dataclass(frozen=True)
class Codebook:
    """The dimensions that are searched, each with the indices of its heavy values."""

    dimensions: Sequence[int]  # Their places among the job's keys.
    tables: Sequence[HashTable]
    units: Sequence[float]  # A large value of each measure. Over it, squares cannot overflow.

    def coded(self, parts: Iterable[Part]) -> Iterator[CodedRows]:
        for part in parts:
            codes = np.empty((len(self.tables), len(part.measures[0].values)), np.int16)
            for own, dimension, table in zip(codes, self.dimensions, self.tables, strict=True):
                keys = part.keys(dimension)
                places = table.find(keys.indices)
                own[:] = places if keys.codes is None else places.take(keys.codes)
            for side, rows in part.rows.items():
                measures = [replace(each, values=each.values[rows]) for each in part.measures]
                chosen = codes if isinstance(rows, slice) else codes.take(rows, axis=1)
                yield CodedRows(side, chosen, measures)


class Totals(NamedTuple):
    """The exact sums of some rows of one side."""

    rows: int = 0
    weight: Fraction = Fraction(0)
    over: Fraction = Fraction(0)
    mass: float = 0.0  # Σ|weight|

    @classmethod
    def of(cls, terms: Iterable["Totals"]) -> "Totals":
        return cls._make(sum(column) for column in zip(cls(), *terms, strict=True))


@dataclass(frozen=True)
class Overlaps:
    """Totals by side and by *pattern*: the segments that hold a row, with one bit for each."""

    totals: dict[tuple[int, int], Totals] = field(default_factory=dict)
    extent: Extent = field(default_factory=Extent)  # Of the weights.

    def __add__(self, other: "Overlaps") -> "Overlaps":
        totals = self.totals | other.totals
        for slot in self.totals.keys() & other.totals.keys():
            totals[slot] = Totals.of([self.totals[slot], other.totals[slot]])
        return Overlaps(totals, self.extent + other.extent)

    def of(self, inside: Sequence[int] = (), outside: Sequence[int] = ()) -> tuple[Totals, Totals]:
        """Return both sides' totals of the rows that are in some segments and in none of others."""
        wanted, barred = (sum(1 << bit for bit in bits) for bits in (inside, outside))
        terms: tuple[list[Totals], list[Totals]] = [], []
        for (side, pattern), totals in self.totals.items():
            if pattern & wanted == wanted and not pattern & barred:
                terms[side].append(totals)
        return Totals.of(terms[0]), Totals.of(terms[1])


class Passes:
    """Reads the coded rows as often as the search asks."""

    def __init__(self, sides: Sides, codebook: Codebook, runner: Runner, *, keep: bool) -> None:
        self._sides, self._codebook, self._runner = sides, codebook, runner
        self._kept: list[list[CodedRows]] | None = None
        if keep:
            shards = self._tasks("code-shard", list)
            self._kept = runner.compute(shards, "Reading", shards)

    def sums(self, cube: Cube, inside: Segment, outside: Sequence[Segment]) -> Array:
        """Return the cube's sums, by side, of the rows in one segment and in none of others."""
        measure = partial(_sums, self._codebook.units, inside, list(outside))
        sums: Array = self._total("measure-shard", measure, cube, cells=2 * SUMS * cube.size)
        return sums

    def overlaps(self, segments: Sequence[Segment]) -> Overlaps:
        """Return the exact totals of up to 64 segments, of their overlaps and of all other rows."""
        overlaps: Overlaps = self._total("recount-shard", _overlaps, segments)
        return overlaps

    def names(self, segments: Sequence[Segment]) -> dict[_Value, Spelling]:
        """Return the values that some segments fix. Each shard is read until it has shown all."""
        if not (wanted := {value for segment in segments for value in segment.items()}):
            return {}
        indices = {(d, code): self._codebook.tables[d].indices[code] for d, code in wanted}
        shards = self._sides.tasks(
            "name-shard", partial(_names, self._codebook.dimensions, indices)
        )
        found = self._runner.compute(shards, "Naming", shards)
        return {value: spelling for names in found for value, spelling in names.items()}

    def _total(self, name: str, function: Callable[..., Any], given: Any, cells: int = 1) -> Any:
        """Sum `function(rows, given)` over the shards."""
        runner, after = self._runner, [step("share", add, given)]
        if self._kept is None:
            shards = self._tasks(name, function, after)
        else:
            runner, stage = ThreadRunner(), Stage(name)
            shards = [stage.task(function, rows, after=after) for rows in self._kept]
        return runner.compute([tree_sum("sum-segments", shards, cells)], "Searching", shards)[0]

    def _tasks(
        self, name: str, function: Callable[..., Any], after: Sequence[Delayed] = ()
    ) -> list[Delayed]:
        codebook = step("share", add, self._codebook)
        return self._sides.tasks(name, partial(_on_coded, function), [codebook, *after])


def _on_coded(
    function: Callable[..., Any], parts: Iterable[Part], codebook: Codebook, *after: Any
) -> Any:
    return function(codebook.coded(parts), *after)


def _sums(
    units: Sequence[float],
    inside: Segment,
    outside: Sequence[Segment],
    batches: Iterable[CodedRows],
    cube: Cube,
) -> Array:
    sums = cube.blank()
    waiting: tuple[list[tuple[Array, Array]], ...] = [], []

    def add_waiting(side: int) -> None:
        if waiting[side]:
            cube.add(sums[side], *(np.hstack(each) for each in zip(*waiting[side], strict=True)))
            waiting[side].clear()

    for side, codes, measures in batches:
        if inside:
            rows = np.flatnonzero(holds(inside, codes, codes.shape[1]))
            for segment in outside:
                rows = rows[~holds(segment, codes.take(rows, axis=1), len(rows))]
            codes = codes.take(rows, axis=1)
            measures = [replace(each, values=each.values[rows]) for each in measures]
        scaled = [as_floats(each) / unit for each, unit in zip(measures, units, strict=True)]
        waiting[side].append((codes, np.array(scaled)))
        if sum(each.shape[1] for each, _ in waiting[side]) >= _ROWS_AT_ONCE:
            add_waiting(side)
    for side in (0, 1):
        add_waiting(side)
    return sums


def _overlaps(batches: Iterable[CodedRows], segments: Sequence[Segment]) -> Overlaps:
    overlaps = Overlaps()
    for side, codes, measures in batches:
        patterns = np.zeros(codes.shape[1], u64)
        for bit, segment in enumerate(segments):
            patterns[holds(segment, codes, len(patterns))] |= u64(1 << bit)
        table = HashTable(patterns[:0])
        places, _ = table.admit(patterns, len(patterns))
        sums = [ExactSums.of([each]).by_code(places, len(table)) for each in measures]
        columns = (
            np.bincount(places).tolist(),
            sums[0].fractions(0),
            sums[-1].fractions(0),
            np.bincount(places, np.abs(as_floats(measures[0]))).tolist(),
        )
        slots = [(side, pattern) for pattern in table.indices.tolist()]
        overlaps += Overlaps(dict(zip(slots, map(Totals, *columns), strict=True)), sums[0].extent)
    return overlaps


def _names(
    dimensions: Sequence[int], wanted: dict[_Value, np.uint64], parts: Iterable[Part]
) -> dict[_Value, Spelling]:
    names: dict[_Value, Spelling] = {}
    for part in parts:
        for value in wanted.keys() - names.keys():
            keys = part.keys(dimensions[value[0]])
            if len(entries := np.flatnonzero(keys.indices == wanted[value])):
                names[value] = keys.spell(entries[:1])[0][0].as_py()
        if len(names) == len(wanted):
            break
    return names
