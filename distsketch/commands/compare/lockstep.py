"""One pass over two datasets, in which each task reads a stretch of both in step."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from dask.sizeof import sizeof

from distsketch.commands.compare.passes import (
    PLACES_A_SHARD,
    Graph,
    Reader,
    naming,
    shard_readers,
    taken,
)
from distsketch.execution.graph import Stage, add, step
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array, u64
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.results.comparison import SIDES
from distsketch.rows.hasher import RowHasher, short_ids
from distsketch.rows.kinds import Kinds
from distsketch.rows.matching import MeasuredRows, Suspects
from distsketch.rows.remainder import LAST_ID, Remainder, RemainderTable, SignedRows, rows_within
from distsketch.sources.dataset import Scan

# A task's rows cancel as it goes, so tasks are few and long. Should all their results wait to be
# summed, this many for each thread still fit in memory.
_TASKS_A_THREAD, _LEAST_TASKS = 4, 16
_SIGNS = (-1, 1)
_LEAST_TURN = 1024  # Rows of one side at a time. With fewer, Python would take most of the time.

_Shards = Iterable[tuple[int, Reader]]  # Of one side, each with its number.


@dataclass(frozen=True)
class PassPlan:
    """Which rows a pass takes in, and how much it may hold of them."""

    hasher: RowHasher
    task_bytes: int
    sum_bytes: int
    first: int = 0  # The range of ids.
    last: int = LAST_ID
    only: HashTable | None = None  # The short ids, if not all in the range are wanted.
    overflow: int = 0  # The capacity of `Remainder.overflow`.

    def rows_among(self, arrays: Sequence[pa.Array]) -> Array:
        """Return the numbers of the rows of a batch that the pass takes in."""
        if (self.first, self.last, self.only) == (0, LAST_ID, None):
            return np.arange(len(arrays[0]))
        ids = self.hasher.row_ids(arrays)
        rows = np.flatnonzero((ids >= u64(self.first)) & (ids <= u64(self.last)))
        return rows if self.only is None else rows[self.only.find(short_ids(ids[rows])) != NOWHERE]


@dataclass(frozen=True)
class Seen:
    """What a pass saw of one side, whether it took the rows in or not."""

    rows: int = 0
    kinds: Kinds = Kinds()  # noqa: RUF009 (It is frozen.)

    def __add__(self, other: "Seen") -> "Seen":
        return Seen(self.rows + other.rows, self.kinds + other.kinds)


@dataclass(frozen=True)
class PassResult:
    held: Any  # A `Remainder` from `cancelled`, or `Suspects` from `measured`.
    seen: Sequence[Seen]  # Of BEFORE and AFTER.

    def __add__(self, other: "PassResult") -> "PassResult":
        return PassResult(self.held + other.held, list(map(add, self.seen, other.seen)))


sizeof.register(PassResult, lambda result: result.held.nbytes)


class _Turn(NamedTuple):
    """Some rows of one side."""

    source: str
    arrays: Sequence[pa.Array]
    sign: int
    places: Array


def cancelled(scans: Mapping[str, Scan], plan: PassPlan, threads: int) -> Graph:
    """Return the graph of a `PassResult` that holds the `Remainder` of the plan's rows."""
    return _graph("cancel-rows", _cancel, scans, plan, threads)


def measured(scans: Mapping[str, Scan], plan: PassPlan, threads: int) -> Graph:
    """Return the graph of a `PassResult` that holds all the plan's rows, as `Suspects`."""
    return _graph("measure-rows", _measure, scans, plan, threads)


def _graph(
    name: str,
    work: Callable[..., PassResult],
    scans: Mapping[str, Scan],
    plan: PassPlan,
    threads: int,
) -> Graph:
    plan_task = step("take-plan", add, plan)
    before, after = (shard_readers(scans[side]) for side in SIDES)
    if before is None or after is None:
        each = [
            scans[side].tasks(name, partial(_one_side, work, number), after=[plan_task])
            for number, side in enumerate(SIDES)
        ]
        leaves = [leaf for pair in zip_longest(*each) for leaf in pair if leaf is not None]
    else:
        fewer, more = sorted([len(before), len(after)])
        tasks = min(max(fewer, min(threads, more), 1), max(_LEAST_TASKS, _TASKS_A_THREAD * threads))
        stage, stretches = Stage(name), zip(_cut(before, tasks), _cut(after, tasks), strict=True)
        leaves = [stage.task(work, sides, after=[plan_task]) for sides in stretches]
    # In a chain only one sum is held at a time, where a tree would hold one for each level.
    sums = Stage("sum-rows")
    return Graph(reduce(lambda total, leaf: sums.task(add, after=[total, leaf]), leaves), leaves)


def _cut(readers: Sequence[Reader], parts: int) -> list[_Shards]:
    ends = [math.ceil(len(readers) * part / parts) for part in range(parts + 1)]
    numbered = list(enumerate(readers))
    return [numbered[ends[part] : ends[part + 1]] for part in range(parts)]


def _one_side(
    work: Callable[..., PassResult],
    side: int,
    query: Query,
    batches: Iterable[Batch],
    plan: PassPlan,
) -> PassResult:
    return work([[(0, lambda: batches)] if own == side else [] for own in range(2)], plan)


def _cancel(sides: Sequence[_Shards], plan: PassPlan) -> PassResult:
    columns, seen = len(plan.hasher.values), [Seen(), Seen()]
    most_rows = rows_within(plan.task_bytes, columns)
    table = RemainderTable(columns, plan.last, SizedPeeling(plan.overflow), most_rows)
    for source, arrays, sign, places in _turns(sides, plan, max(table.step, _LEAST_TURN), seen):
        with naming(source):
            hashes = plan.hasher.hashed(arrays)
        table.add(SignedRows(*hashes, np.full(len(places), sign), places))
    remainder: Remainder = replace(table.finish(), most_rows=rows_within(plan.sum_bytes, columns))
    return PassResult(remainder, seen)


def _measure(sides: Sequence[_Shards], plan: PassPlan) -> PassResult:
    suspects, seen = Suspects((), plan.last, plan.task_bytes), [Seen(), Seen()]
    for source, arrays, sign, places in _turns(sides, plan, PLACES_A_SHARD, seen):
        with naming(source):
            rows = MeasuredRows.of(plan.hasher, arrays, sign, places)
        suspects += Suspects((rows.up_to(suspects.last),), plan.last, plan.task_bytes)
    return PassResult(replace(suspects, most_bytes=plan.sum_bytes), seen)


def _turns(
    sides: Sequence[_Shards], plan: PassPlan, most_rows: int, seen: list[Seen]
) -> Iterator[_Turn]:
    """Yield the rows that a plan takes in, always from the side that is behind. Update `seen`."""
    slices = {side: _slices(shards, plan.hasher, most_rows) for side, shards in enumerate(sides)}
    while slices:
        side = min(slices, key=lambda each: seen[each].rows)
        if (next_slice := next(slices[side], None)) is None:
            del slices[side]
            continue
        source, arrays, place = next_slice
        with naming(source):
            seen[side] += Seen(len(arrays[0]), plan.hasher.kinds(arrays))
            rows = plan.rows_among(arrays)
        if len(rows):
            chosen = arrays if len(rows) == len(arrays[0]) else [taken(a, rows) for a in arrays]
            yield _Turn(source, chosen, _SIGNS[side], place + rows)


def _slices(
    shards: _Shards, hasher: RowHasher, most_rows: int
) -> Iterator[tuple[str, Sequence[pa.Array], int]]:
    """Yield a side's rows in slices, each with its source and the place of its first row."""
    for number, read in shards:
        place = number * PLACES_A_SHARD
        for batch in read():
            for arrays in hasher.slices(batch.keys, most_rows):
                yield batch.source, arrays, place
                place += len(arrays[0])
