"""One pass over two datasets, in which each task reads a stretch of both in step."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    rows_of,
    shard_readers,
)
from distsketch.errors import prefixed
from distsketch.execution.graph import Stage, add
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array, u64
from distsketch.keys.arrays import unwrapped
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.results.findings import SIDES
from distsketch.rows.hasher import RowHasher, RowHashes, short_contents, short_ids, spread
from distsketch.rows.kinds import Kinds
from distsketch.rows.matching import MeasuredRows, Suspects
from distsketch.rows.remainder import LAST_ID, Remainder, SignedRows, net_copies, rows_within
from distsketch.sources.dataset import Scan

# A task's rows cancel as it goes, so tasks are few and long. Should all their results wait to be
# summed, this many for each thread still fit in memory.
_TASKS_A_THREAD, _LEAST_TASKS = 4, 16
_SIGNS = (-1, 1)
# Of a shorter slice nothing is read again, or ever shorter ones would follow. The next long one
# makes up for it.
_LEAST_REREAD = 16_384
# The room for `Seen.samples` on each side of a task, and what an array costs besides its values.
_SAMPLE_BYTES, _ARRAY_BYTES = 100_000, 200
_SAMPLE_ROWS, _MOST_SAMPLES = 50, 200  # From one slice; and the slices, in a whole pass.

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
    crowd: int | None = None  # The one id that is wanted. Its rows have their contents for ids.

    def rows_among(self, arrays: Sequence[pa.Array]) -> Array:
        """Return the numbers of the rows of a batch that the pass takes in."""
        rows = np.arange(len(arrays[0]))
        if self.crowd is not None:
            rows = np.flatnonzero(self.hasher.row_ids(arrays) == u64(self.crowd))
        if (self.first, self.last, self.only) == (0, LAST_ID, None) or not len(rows):
            return rows
        if self.crowd is None:
            ids = self.hasher.row_ids(arrays)
        else:
            ids = self.hashed(rows_of(arrays, rows)).ids
        own = np.flatnonzero((ids >= u64(self.first)) & (ids <= u64(self.last)))
        if self.only is not None:
            own = own[self.only.find(short_ids(ids[own])) != NOWHERE]
        return rows[own]

    def hashed(self, arrays: Sequence[pa.Array]) -> RowHashes:
        hashes = self.hasher.hashed(arrays)
        if self.crowd is None:
            return hashes
        # Peeling takes the high bits of both, which must not be the same ones.
        return hashes._replace(ids=hashes.contents, contents=spread(hashes.contents))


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
    held: Any  # A `Remainder` from `cancel_rows`, or `Suspects` from `measure_rows`.
    seen: Sequence[Seen]  # Of BEFORE and AFTER.

    def __add__(self, other: "PassResult") -> "PassResult":
        return PassResult(self.held + other.held, list(map(add, self.seen, other.seen)))


sizeof.register(PassResult, lambda result: result.held.nbytes)


def graph_of(
    work: Callable[..., PassResult], scans: Mapping[str, Scan], plan: PassPlan, threads: int
) -> Graph:
    """Return the graph of a pass, whose `work` is `cancel_rows` or `measure_rows`."""
    name = work.__name__.replace("_", "-")
    before, after = (shard_readers(scans[side]) for side in SIDES)
    if before is None or after is None:
        each = [
            scans[side].tasks(name, partial(_one_side, work, number, plan=plan))
            for number, side in enumerate(SIDES)
        ]
        leaves = [leaf for pair in zip_longest(*each) for leaf in pair if leaf is not None]
    else:
        fewer, more = sorted([len(before), len(after)])
        tasks = min(max(fewer, min(threads, more), 1), max(_LEAST_TASKS, _TASKS_A_THREAD * threads))
        stage, stretches = Stage(name), zip(_cut(before, tasks), _cut(after, tasks), strict=True)
        leaves = [stage.task(work, sides, plan) for sides in stretches]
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


def cancel_rows(sides: Sequence[_Shards], plan: PassPlan) -> PassResult:
    """Cancel a slice of one side against one of the other, and add the rest to a remainder."""
    readers = [_SideReader(*side, plan) for side in zip(sides, _SIGNS, strict=True)]
    columns = len(plan.hasher.values)
    most_rows = rows_within(plan.task_bytes, columns)
    remainder = Remainder(columns, plan.last, SizedPeeling(plan.overflow), most_rows)
    while active := [reader for reader in readers if reader.fill()]:
        size = min(reader.unread.size for reader in active)
        slices = [reader.unread.between(0, size) for reader in active]
        places = np.arange(size)
        if len(active) == 2:
            with prefixed(" or ".join(each.source for each in slices) + ","):
                places = plan.hasher.unequal_rows(slices[0].arrays, slices[1].arrays)
        if not len(places):
            for reader in active:
                reader.skip(size)
            continue
        slices = [each.take(places) for each in slices]
        hashed = [each.hashed(plan) for each in slices]
        contents = np.concatenate([rows.contents for rows in hashed])
        copies = np.concatenate([rows.copies for rows in hashed])
        nets = net_copies(contents, copies).reshape(len(active), -1)
        # In a like order, rows that one side lost leave the other with a longer tail that met no
        # equal. The excess is read again, which brings the two back into step.
        tails = [
            _tail(size, places[net == each.copies]) for net, each in zip(nets, hashed, strict=True)
        ]
        for reader, own, rows, net, tail in zip(active, slices, hashed, nets, tails, strict=True):
            excess = tail - min(tails) if size >= _LEAST_REREAD else 0
            left = rows._replace(copies=net).between(0, len(places) - excess)
            remainder.add(left)
            reader.sample(own, left)
            reader.skip(size - excess)
    remainder.most_rows = rows_within(plan.sum_bytes, columns)
    return PassResult(remainder, [reader.seen for reader in readers])


def _tail(size: int, places: Array) -> int:
    """Return how many of the last of `size` places in a row are among the sorted `places`."""
    return int(np.count_nonzero(places == np.arange(size - len(places), size)))


def measure_rows(sides: Sequence[_Shards], plan: PassPlan) -> PassResult:
    """Hold all the rows that the plan takes in, with their measures."""
    readers = [_SideReader(*side, plan) for side in zip(sides, _SIGNS, strict=True)]
    suspects = Suspects((), plan.last, plan.task_bytes, plan.sum_bytes)
    for reader in readers:
        for source, arrays, sign, places in reader.slices:
            with prefixed(f"{source},"):
                rows = MeasuredRows.of(plan.hasher, arrays, sign, places)
            suspects += replace(suspects, parts=(rows.up_to(suspects.last),))
    suspects = replace(suspects, most_bytes=plan.sum_bytes)
    return PassResult(suspects, [reader.seen for reader in readers])


class _Slice(NamedTuple):
    """Some rows of one side."""

    source: str
    arrays: Sequence[pa.Array]
    sign: int
    places: Array

    @property
    def size(self) -> int:
        return len(self.places)

    def between(self, start: int, end: int) -> "_Slice":
        arrays = [array.slice(start, end - start) for array in self.arrays]
        return self._replace(arrays=arrays, places=self.places[start:end])

    def take(self, rows: Array) -> "_Slice":
        """Return some rows, given in order and each once."""
        if len(rows) == self.size:
            return self
        return self._replace(arrays=rows_of(self.arrays, rows), places=self.places[rows])

    def hashed(self, plan: PassPlan) -> SignedRows:
        with prefixed(f"{self.source},"):
            return SignedRows(*plan.hashed(self.arrays), np.full(self.size, self.sign), self.places)


class _SideReader:
    """Reads the rows that a plan takes in, from some shards of one side."""

    def __init__(self, shards: _Shards, sign: int, plan: PassPlan) -> None:
        self.seen, self.slices = Seen(), self._read(shards, sign, plan)
        self.unread = _Slice("", (), sign, np.empty(0, np.int64))  # The rest of the latest slice.
        self._room = 0 if plan.hasher.tolerance else _SAMPLE_BYTES

    def fill(self) -> bool:
        """Make sure that some rows are `unread`, and return False if none is left."""
        if not self.unread.size:
            self.unread = next(self.slices, self.unread)
        return self.unread.size > 0

    def skip(self, rows: int) -> None:
        self.unread = self.unread.between(rows, self.unread.size)

    def sample(self, values: _Slice, rows: SignedRows) -> None:
        """Keep the values of some of the rows that have copies, while there is room."""
        if self._room <= 0 or not len(left := np.flatnonzero(rows.copies)):
            return
        left = left[:_SAMPLE_ROWS]
        columns = list(map(unwrapped, rows_of(values.arrays, left)))
        self._room -= sum(array.nbytes + _ARRAY_BYTES for array in columns)
        if self._room >= 0:
            self.seen += Seen(samples=((short_contents(rows.contents[left]), columns),))

    def _read(self, shards: _Shards, sign: int, plan: PassPlan) -> Iterator[_Slice]:
        for number, read in shards:
            place = number * PLACES_A_SHARD
            for batch in read():
                for arrays in plan.hasher.slices(batch.keys):
                    size = len(arrays[0])
                    with prefixed(f"{batch.source},"):
                        self.seen += Seen(size, plan.hasher.kinds(arrays))
                        rows = plan.rows_among(arrays)
                    if len(rows):
                        places = np.arange(place, place + size)
                        yield _Slice(batch.source, arrays, sign, places).take(rows)
                    place += size
