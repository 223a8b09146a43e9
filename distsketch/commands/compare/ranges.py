"""Every difference between two datasets, a range of ids at a time, in as few passes as may be.

The first pass takes in all rows, and is the only one if what they leave fits in memory. If not,
it is exact up to some id, which tells how many differences lie beyond. The next passes then
either take the next ranges whole or, if that is quicker, first find the ids that differ by peeling.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.commands.compare.lockstep import PassPlan, PassResult, Seen, cancelled, measured
from distsketch.commands.compare.passes import Graph, changed_meanwhile
from distsketch.execution.graph import Stage
from distsketch.execution.memory import Budget
from distsketch.execution.runners import Runner, ThreadRunner
from distsketch.keys.hash_table import HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.results.comparison import SIDES
from distsketch.rows.changes import ABSENT, Changes, changes_of
from distsketch.rows.hasher import RowHasher, short_ids
from distsketch.rows.matching import Suspects
from distsketch.rows.remainder import LAST_ID, Remainder, SignedRows, rows_within
from distsketch.rows.uuids import BYTES, CAPITALS, paths_with, uuid_forms
from distsketch.sources.dataset import Scan

# The tasks that run at once have a part of the memory for rows, and as much for their overflow.
# A larger part is for their sum, which needs some room to spare when it is cut.
_TASKS_PART, _SUM_PART = 5, 3
_FIRST_OVERFLOW = 140_000  # Entries, in 4 MB.
_IDS = LAST_ID + 1


class Ranges:
    """Iterates over the changes of one range of ids after another, reading as it goes."""

    def __init__(
        self, scans: Mapping[str, Scan], hasher: RowHasher, runner: Runner, budget: Budget
    ) -> None:
        self._scans, self._runner = scans, runner
        hasher = replace(hasher, folded=_paths_of_bytes(scans, hasher))
        self._plan = PassPlan(hasher, budget.per_task // _TASKS_PART, budget.total // _SUM_PART)
        self._most_overflow = self._plan.task_bytes // SizedPeeling.BYTES_AN_ENTRY
        self.seen: Sequence[Seen] = ()  # Of BEFORE and AFTER, after the first pass.
        self.share = 0.0  # Of all ids, whose changes have been yielded.
        self._passes = self._passes_left = self._measured_bytes = 0

    @property
    def hasher(self) -> RowHasher:
        return self._plan.hasher

    @property
    def expected_passes(self) -> int:
        """About how many passes all the ranges take, going by those so far."""
        if not self.hasher.tolerance:
            return self._passes + self._passes_left
        bytes_left = self._measured_bytes * (1 / self.share - 1)
        measuring = max(self._passes_left, math.ceil(2 * bytes_left / self._plan.sum_bytes))
        return self._passes + self._passes_left + measuring

    def __iter__(self) -> Iterator[Changes]:
        whole = replace(self._plan, overflow=min(_FIRST_OVERFLOW, self._most_overflow))
        remainder, entries, width = self._first_pass(whole), 0, _IDS
        plan: PassPlan | None = whole
        while plan:
            plan, first = replace(plan, hasher=self.hasher), plan.first
            changes = _changes_in(remainder)
            last, only = remainder.last, plan.only
            entries += int(np.count_nonzero(changes.places != ABSENT))
            if only is None:
                width = last + 1 - first
                if (ids := remainder.overflow.ids()) is not None:
                    only, last = HashTable(np.unique(ids)), last if len(ids) else plan.last
            del remainder
            plan = self._next_plan(last + 1, plan.last, only, entries, width)
            yield from self._judged(changes, first, last)
            del changes
            if plan:
                remainder = self._read(cancelled, plan, "Comparing rows")

    def _first_pass(self, plan: PassPlan) -> Remainder:
        """A Dask DataFrame may show only now that its UUIDs meet bytes. Then start again."""
        remainder: Remainder = self._read(cancelled, plan, "Comparing rows")
        forms = (self.seen[0].kinds + self.seen[1].kinds).uuids
        folded = self.hasher.folded or frozenset()
        if late := paths_with(forms, [BYTES]) & paths_with(forms, [CAPITALS]) - folded:
            self._plan = replace(self._plan, hasher=replace(self.hasher, folded=late | folded))
            remainder = self._read(cancelled, replace(plan, hasher=self.hasher), "Comparing rows")
        return remainder

    def _next_plan(
        self, first: int, last: int, only: HashTable | None, entries: int, width: int
    ) -> PassPlan | None:
        """Plan the pass that starts at the id `first`, or return None if all ids are done.

        Up to `last`, `only` are the ids that differ, if they are known. `entries` did not cancel
        before `first`, and a pass that takes in every row gets through `width` ids.
        """
        left = _IDS - first
        if not left:
            self._passes_left = 0
            return None
        # The ids so far are a random sample, so their entries vary as a Poisson count does. One id
        # with very many would mislead, but no more can be left than the tables have rows.
        rows_left = max(1, sum(seen.rows for seen in self.seen) - entries)
        most_left = min(rows_left, math.ceil((entries + 3 * math.sqrt(entries) + 6) * left / first))
        held, held_by_task = (
            rows_within(nbytes, len(self.hasher.values)) * 3 // 4
            for nbytes in (self._plan.sum_bytes, self._plan.task_bytes)
        )
        plain = math.ceil(min(left / width, rows_left / held_by_task))
        peeling = math.ceil(most_left / max(self._most_overflow, 1)) + math.ceil(most_left / held)
        self._passes_left = min(plain, peeling)
        if only is not None and first <= last:
            if last == LAST_ID:
                self._passes_left = math.ceil(2 * len(only) / held)
            return replace(self._plan, first=first, last=last, only=only)
        if plain <= peeling or not self._most_overflow:
            return replace(self._plan, first=first)
        overflow = min(most_left, self._most_overflow)
        last = first + max(1, left * overflow // most_left) - 1
        return replace(self._plan, first=first, last=last, overflow=overflow)

    def _judged(self, changes: Changes, first: int, last: int) -> Iterator[Changes]:
        """Yield the changes of a range. Under a tolerance, they only tell which ids to suspect."""
        if not self.hasher.tolerance or not changes.size:
            self.share = (last + 1) / _IDS
            yield changes
            return
        only = HashTable(np.unique(short_ids(changes.ids)))
        while first <= last:
            plan = replace(self._plan, first=first, last=last, only=only)
            suspects: Suspects = self._read(measured, plan, "Applying the tolerance")
            first, self.share = suspects.last + 1, (suspects.last + 1) / _IDS
            self._measured_bytes += suspects.nbytes
            yield _changes_among(suspects, len(self.hasher.values))

    def _read(self, graph_of: Callable[..., Graph], plan: PassPlan, label: str) -> Any:
        """Run a pass, and return what it holds. Raises `DistsketchError` if a side has changed."""
        if self._passes:
            label += f", pass {self._passes + 1}"
            label += (
                f" of about {max(self.expected_passes, self._passes + 1)}" if self.share else ""
            )
        total, leaves = graph_of(self._scans, plan, self._runner.threads)
        result: PassResult = self._runner.compute([total], label, leaves)[0]
        for side, earlier, now in zip(SIDES, self.seen, result.seen, strict=False):
            if earlier.rows != now.rows:
                raise changed_meanwhile(side)
        self.seen, self._passes = result.seen, self._passes + 1
        return result.held


def _changes_in(remainder: Remainder) -> Changes:
    """Pair the rows on this process's threads, as that is where they are."""
    stage = Stage("pair-rows")
    tasks = [stage.task(lambda rows_of: changes_of(rows_of()), own) for own in remainder.slices()]
    return Changes.joined(ThreadRunner().compute(tasks, "Pairing rows", []))


def _changes_among(suspects: Suspects, columns: int) -> Changes:
    if not suspects.parts:
        return changes_of(SignedRows.empty(columns))
    rows = suspects.rows()
    return changes_of(rows.unmatched(), measures=rows.measures)


def _paths_of_bytes(scans: Mapping[str, Scan], hasher: RowHasher) -> frozenset[tuple[str, ...]]:
    """Return where a side's types have bytes, so that the case of UUIDs cannot count there."""
    forms = frozenset(
        form
        for scan in scans.values()
        for key, term in zip(hasher.keys.values(), scan.query.key, strict=True)
        for type_ in scan.term_types.get(term, ())
        for form in uuid_forms(pa.nulls(0, type_), (key,))
    )
    return paths_with(forms, [BYTES])
