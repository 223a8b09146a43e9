"""One pass over two datasets, in which each task reads a stretch of both in step."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from dask.sizeof import sizeof

from distsketch.commands.compare.passes import (
    PLACES_A_SHARD,
    Graph,
    Reader,
    naming,
    rows_of,
    shard_readers,
)
from distsketch.execution.graph import Stage, add, step
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array, u64
from distsketch.keys.arrays import unwrapped
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.results.comparison import SIDES
from distsketch.rows.hasher import RowHasher, short_contents, short_ids
from distsketch.rows.kinds import Kinds
from distsketch.rows.matching import MeasuredRows, Suspects
from distsketch.rows.remainder import LAST_ID, Remainder, SignedRows, net_copies, rows_within
from distsketch.sources.dataset import Scan

# A task's rows cancel as it goes, so tasks are few and long. Should all their results wait to be
# summed, this many for each thread still fit in memory.
_TASKS_A_THREAD, _LEAST_TASKS = 4, 16
_SIGNS = (-1, 1)
_SLICE_ROWS = 1 << 16  # Of one side at a time.
# The room for `Seen.samples` on each side of a task, and what an array costs besides its values.
_SAMPLE_BYTES, _ARRAY_BYTES = 100_000, 200
_MOST_SAMPLES = 200

_T = TypeVar("_T")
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
    kinds: Kinds = field(default_factory=Kinds)
    # The first rows that met no equal, in parts: their short contents, and their columns. Where
    # few rows differ, they are all here, and need not be read again.
    samples: tuple[tuple[Array, list[pa.Array]], ...] = ()

    def __add__(self, other: "Seen") -> "Seen":
        samples = (self.samples + other.samples)[:_MOST_SAMPLES]
        return Seen(self.rows + other.rows, self.kinds + other.kinds, samples)


@dataclass(frozen=True)
class PassResult:
    held: Any  # A `Remainder` from `cancelled`, or `Suspects` from `measured`.
    seen: Sequence[Seen]  # Of BEFORE and AFTER.

    def __add__(self, other: "PassResult") -> "PassResult":
        return PassResult(self.held + other.held, list(map(add, self.seen, other.seen)))


sizeof.register(PassResult, lambda result: result.held.nbytes)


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
    """Cancel a slice of one side against one of the other, and add the rest to a remainder.

    Where the sides are in a like order, the one that is ahead has a tail of rows that met no
    equal. That tail waits for the other's next slice, so lost and new rows do not part the two.
    """
    hasher, readers = (
        plan.hasher,
        [_SideReader(*side, plan) for side in zip(sides, _SIGNS, strict=True)],
    )
    columns, nothing = len(hasher.values), SignedRows.empty(len(hasher.values))
    most_rows = rows_within(plan.task_bytes, columns)
    remainder = Remainder(columns, plan.last, SizedPeeling(plan.overflow), most_rows)

    def signed(arrays: Sequence[pa.Array], sign: int, places: Array) -> SignedRows:
        return SignedRows(*hasher.hashed(arrays), np.full(len(places), sign), places)

    slices, waiting = [reader.slices(signed) for reader in readers], [nothing, nothing]
    while True:
        old, new = (w if w.size else next(s, nothing) for w, s in zip(waiting, slices, strict=True))
        if not old.size and not new.size:
            break
        copies = np.concatenate([old.copies, new.copies])
        net = net_copies(np.concatenate([old.contents, new.contents]), copies)
        pair = [old._replace(copies=net[: old.size]), new._replace(copies=net[old.size :])]
        tails = [_tail(met) for met in np.split(net != copies, [old.size])]
        # With no equals to go by, the side that has read more is taken to be ahead.
        has_met = tails != [old.size, new.size]
        leads = tails if has_met else [reader.seen.rows for reader in readers]
        ahead = int(leads[1] > leads[0]) if old.size and new.size else None
        for side, rows in enumerate(pair):
            done = rows.size - tails[side] * (side == ahead)
            remainder.add(rows.between(0, done))
            if not hasher.tolerance:
                readers[side].sample(rows, done)
            waiting[side] = rows.between(done)
    remainder.most_rows = rows_within(plan.sum_bytes, columns)
    return PassResult(remainder, [reader.seen for reader in readers])


def _tail(flags: Array) -> int:
    """Return how many flags follow the last that is set."""
    return int(flags[::-1].argmax()) if flags.any() else len(flags)


def _measure(sides: Sequence[_Shards], plan: PassPlan) -> PassResult:
    readers = [_SideReader(*side, plan) for side in zip(sides, _SIGNS, strict=True)]
    suspects = Suspects((), plan.last, plan.task_bytes)
    for reader in readers:
        for rows in reader.slices(partial(MeasuredRows.of, plan.hasher)):
            suspects += Suspects((rows.up_to(suspects.last),), plan.last, plan.task_bytes)
    suspects = replace(suspects, most_bytes=plan.sum_bytes)
    return PassResult(suspects, [reader.seen for reader in readers])


@dataclass
class _SideReader:
    """Reads some shards of one side."""

    shards: _Shards
    sign: int
    plan: PassPlan
    seen: Seen = field(default_factory=Seen)
    _latest: Sequence[pa.Array] = ()  # The slice.
    _room: int = _SAMPLE_BYTES

    def slices(self, convert: Callable[[Sequence[pa.Array], int, Array], _T]) -> Iterator[_T]:
        """Yield `convert(arrays, sign, places)` of the rows that the plan takes in."""
        hasher = self.plan.hasher
        for number, read in self.shards:
            place = number * PLACES_A_SHARD
            for batch in read():
                with naming(batch.source):
                    self.seen += Seen(0, hasher.kinds(batch.keys))
                    for arrays in hasher.slices(batch.keys, _SLICE_ROWS):
                        rows, size = self.plan.rows_among(arrays), len(arrays[0])
                        self.seen += Seen(size)
                        if len(rows):
                            is_whole = len(rows) == size
                            self._latest = arrays if is_whole else rows_of(arrays, rows)
                            yield convert(self._latest, self.sign, place + rows)
                        place += size

    def sample(self, rows: SignedRows, done: int) -> None:
        """Keep the values of some rows with copies, among the first `done` of the latest `rows`."""
        if self._room <= 0 or not len(left := np.flatnonzero(rows.copies[:done])):
            return
        size = len(self._latest[0])
        row_bytes = sum(array.nbytes for array in self._latest) // size + 1
        left = left[: self._room // row_bytes + 1]
        columns = list(map(unwrapped, rows_of(self._latest, left + size - rows.size)))
        self._room -= sum(array.nbytes + _ARRAY_BYTES for array in columns)
        self.seen += Seen(samples=((short_contents(rows.contents[left]), columns),))
