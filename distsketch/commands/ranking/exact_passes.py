"""The true answer, in as few passes as memory allows.

The first pass gives exact totals for the keys in a table, and upper bounds for all the others. If
no bound reaches the n-th total, that proves the list. Otherwise each further pass counts the keys
with the highest bounds that are left, until none is left that could be in the list.
"""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from distsketch.commands.ranking import leaders
from distsketch.commands.ranking.leaders import Count, Leaders, Overview
from distsketch.commands.ranking.question import Question
from distsketch.commands.ranking.running_totals import PassPlan, RunningTotals
from distsketch.commands.ranking.selection import Listed, Selection, TurnRange
from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage, step
from distsketch.execution.runners import Runner, ThreadRunner
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array, u64
from distsketch.results.findings import Findings, Side
from distsketch.sketch.bounds import LAST_TURN, Turns
from distsketch.sketch.exact_sums import Extent
from distsketch.sketch.linked_tables import LinkedTables, can_be_linked
from distsketch.sources.batch_sizes import gathered
from distsketch.sources.dataset import ShardedScan

_FILL = 0.95  # Of a table, by the range that is planned for it.
_LEAST_BATCH_ROWS = 1 << 16  # What a filter leaves is joined, since each batch has a fixed cost.


@dataclass(frozen=True, eq=False)
class Search:
    """How far the passes so far have come."""

    question: Question
    overview: Overview
    first: Count
    leaders: Leaders
    passes: int = 1
    start: int = 0  # The first turn that has not been counted.
    pace: float | None = None  # The share of all keys that fills a table, once a pass has shown it.
    done: float = 0.0  # The same, without the keys that are in no doubt in their group.

    @classmethod
    def begin(cls, question: Question, runner: Runner) -> "Search":
        """Make the first pass."""
        overview, first = read(question, runner, "Counting", leaders.first_count)
        return cls(question, overview, first, first.leaders)

    @property
    def share_in_doubt(self) -> float:
        """About what share of the keys could still be in the list. With 0, the list is proven."""
        return self._share(self.start, LAST_TURN)

    @property
    def passes_left(self) -> int:
        """About how many more passes it will take, at the pace of the last."""
        return math.ceil(self.share_in_doubt / (_FILL * self.done)) if self.done else 1

    def further(self, runner: Runner) -> "Search":
        """Make one more pass. Raises `DistsketchError` if the rows are not those of the first."""
        question, overview = self.question, self.overview
        assert overview.turns is not None, "a table that held every key leaves nothing in doubt"
        end = self._next_end(overview.turns)
        selection = TurnRange(overview.turns, self.start, end, overview.groups, self._limits)
        finish, label = partial(leaders.count, overview.groups), f"Counting, pass {self.passes + 1}"
        counted: Count = read(question, runner, label, finish, selection, overview.extent)
        if counted.rows_read != overview.rows_read:
            raise DistsketchError(
                f"The data gave {overview.rows_read:,} rows, and then {counted.rows_read:,} when "
                "it was read again. It is changing: write it to Parquet first."
            )
        assert counted.end is not None
        search = replace(
            self,
            first=self.first._replace(rounding=max(self.first.rounding, counted.rounding)),
            leaders=self.leaders.joined(counted.leaders, question),
            passes=self.passes + 1,
            start=counted.end,
        )
        if counted.end == end and self.pace is None:
            return search
        shares = overview.turns.shares_before(np.array([self.start, counted.end], u64))
        tablefuls = max(counted.fullness, 0.25)  # So a range grows at most fourfold.
        pace, done = float(shares[1] - shares[0]), self._share(self.start, counted.end)
        return replace(search, pace=pace / tablefuls, done=done / tablefuls)

    def _next_end(self, turns: Turns) -> int:
        """Return where the next range should end. A table that overflows has to narrow it."""
        if self.pace:
            share = turns.shares_before(np.array([self.start], u64))[0] + _FILL * self.pace
            return max(turns.turn_at(share), self.start + 1)
        if self.passes == 1 and not self.question.per:
            # Where heavy keys came late, their cells stand out, and no others need be counted.
            return int(turns.after(np.array(turns.nth_bound(self.question.n) / 2)))
        return LAST_TURN

    @property
    def findings(self) -> Findings:
        """The answer, once nothing is in doubt."""
        turns = self.overview.turns
        rest = min(self.start, int(self._limits.max())) if turns else 0
        threshold = turns.bound_from(rest) if turns else 0.0
        return leaders.findings_of(
            self.question, self.overview, self.first, self.leaders, threshold
        )

    @property
    def _limits(self) -> Array:
        """For each group, the turn from which on no key can be in its list."""
        overview = self.overview
        assert overview.turns is not None
        bars = self.leaders.bars(self.question.n, len(overview.groups))
        return overview.turns.after(bars * 10.0**-overview.extent.scale)

    def _share(self, start: int, end: int) -> float:
        """Return about what share of the keys is in a range of turns, and before their limits."""
        if self.overview.turns is None:
            return 0.0
        ends = np.minimum(self._limits, u64(end))
        shares = self.overview.turns.shares_before(np.append(ends, u64(start)))
        rows = np.add(*self.overview.rows)
        return float(np.average(np.maximum(shares[:-1] - shares[-1], 0), weights=rows))


def read(
    question: Question,
    runner: Runner,
    label: str,
    finish: Callable[[RunningTotals], Any],
    selection: Selection = None,
    extent: Extent | None = None,
) -> Any:
    """Make a pass over the question's scans, and return what `finish` makes of the totals.

    Each thread hands its totals from one shard's task to the next, so there is one table for each
    thread. In this process a task changes them in place. A cluster may run a task twice, so there
    each works on a copy, and the memory is shared out to allow for that.
    """
    budget, in_place = runner.budget(question.memory), isinstance(runner, ThreadRunner)
    thread_bytes = budget.per_task if in_place else budget.per_task // 2
    if in_place and isinstance(selection, Listed) and selection.for_names_only:
        selection = replace(selection, met=set())
    plan = PassPlan(question.for_tasks, thread_bytes, selection, extent or Extent())
    lanes, tasks = list[Delayed](), []
    # A stream is read at once, so it comes first.
    for side, scan in sorted(question.scans.items(), key=lambda x: isinstance(x[1], ShardedScan)):
        count_shard = partial(_count_shard, side, in_place)
        lanes, own = scan.fold("count-shard", count_shard, plan, runner.threads, lanes)
        tasks += own
    # In this process one task takes in the tables one by one. On a cluster they meet in pairs.
    width, sum_bytes = (len(lanes), budget.total // 2) if in_place else (2, budget.per_task // 3)
    while len(lanes) > 1:
        stage = Stage("sum-counts")
        groups = [lanes[first : first + width] for first in range(0, len(lanes), width)]
        lanes = [stage.task(_sum_counts, sum_bytes, in_place, after=group) for group in groups]
    return runner.compute([step("rank-keys", finish, after=lanes)], label, tasks)[0]


def _count_shard(
    side: Side | None,
    in_place: bool,
    query: Query,
    batches: Iterable[Batch],
    earlier: PassPlan | RunningTotals,
) -> RunningTotals:
    if isinstance(earlier, PassPlan):
        totals = RunningTotals(earlier)
    else:
        totals = earlier if in_place else copy.deepcopy(earlier)
    for batch in () if totals.is_done else gathered(batches, _LEAST_BATCH_ROWS):
        totals.add(query, side, batch)
        del batch  # It may be a view of a whole row group, which the next would then join.
        if totals.is_done:
            break
    return totals


def _sum_counts(most_bytes: int, in_place: bool, *terms: RunningTotals) -> RunningTotals:
    # Only the keys of a closed table can stay exact, and so it takes in the others. Failing that
    # the largest does, but sorted ones stay in the order of their shards.
    def precedence(term: RunningTotals) -> tuple[bool, int]:
        return term.table.is_open, 0 if term.table.is_sorted else -len(term.table)

    first, *others = sorted(terms, key=precedence)
    total = first if in_place else copy.deepcopy(first)
    tables = [term.table for term in (total, *others)]
    if in_place and not total.selection and not total.plan.question.per and can_be_linked(tables):
        total.linked = LinkedTables(tables)
    for other in others:
        total.absorb(other, most_bytes)
    return total
