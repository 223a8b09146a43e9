"""Every difference between two datasets, a range of ids at a time, in as few passes as may be.

The first pass takes in all rows, and is the only one if what they leave fits in memory. If not,
it is exact up to some id, which tells how many differences lie beyond. The next passes then
either take the next ranges whole or, if that is quicker, first find the ids that differ by peeling.
The rows of a crowded id are read in the same way, by ranges of their own hashes.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from distsketch.commands.compare.lockstep import (
    PassPlan,
    PassResult,
    Seen,
    cancel_rows,
    graph_of,
    measure_rows,
)
from distsketch.commands.compare.passes import changed_meanwhile
from distsketch.execution.graph import Stage
from distsketch.execution.memory import Budget
from distsketch.execution.runners import Runner, ThreadRunner
from distsketch.jit import Array, u64
from distsketch.keys.hash_table import HashTable
from distsketch.recovery.peeling.scheme import SizedPeeling
from distsketch.results.findings import SIDES
from distsketch.rows.changes import Changes, changes_of
from distsketch.rows.crowd import Crowd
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

_Found = TypeVar("_Found", Changes, SignedRows)


class _Range(NamedTuple):
    first: int
    last: int
    is_crowded: bool  # Whether the rows of the id `last` were left out, as they are too many.
    crowd: Crowd | None  # Those rows, unless there is a tolerance.


class Ranges:
    """Iterates over one range of ids after another, reading as it goes.

    Each has its changes and, if it ends in a crowded id, the parts of that one's changes.
    """

    def __init__(self, scans: Mapping[str, Scan], plan: PassPlan, runner: Runner) -> None:
        self._scans, self._plan, self._runner = scans, plan, runner
        self._most_overflow = plan.task_bytes // SizedPeeling.BYTES_AN_ENTRY
        self.seen: Sequence[Seen] = ()  # Of BEFORE and AFTER, after the first pass.
        self.share = 0.0  # Of all ids, whose changes have been yielded.
        self._passes = self._passes_left = self._measured_bytes = 0
        self._entries = 0  # The rows that did not cancel, in the ranges so far.
        self._largest_crowd = 0  # Its rows, among those.

    @classmethod
    def within(
        cls, budget: Budget, scans: Mapping[str, Scan], hasher: RowHasher, runner: Runner
    ) -> "Ranges":
        hasher = replace(hasher, folded=_paths_of_bytes(scans, hasher))
        plan = PassPlan(hasher, budget.per_task // _TASKS_PART, budget.total // _SUM_PART)
        return cls(scans, plan, runner)

    @property
    def hasher(self) -> RowHasher:
        return self._plan.hasher

    @property
    def expected_passes(self) -> int:
        """About how many passes all the ranges take, going by those so far, and crowds aside."""
        if not self.hasher.tolerance:
            return self._passes + self._passes_left
        bytes_left = self._measured_bytes * (1 / self.share - 1)
        measuring = max(self._passes_left, math.ceil(2 * bytes_left / self._plan.sum_bytes))
        return self._passes + self._passes_left + measuring

    def __iter__(self) -> Iterator[tuple[Changes, Iterable[Changes]]]:
        for changes, own in self._ranges(changes_of):
            if self.hasher.tolerance and (changes.size or own.is_crowded):
                suspects = np.append(changes.ids, np.full(int(own.is_crowded), own.last, u64))
                yield from ((each, ()) for each in self._judged(suspects, own.first, own.last))
            else:
                self.share = (own.last + 1) / _IDS
                yield changes, own.crowd.changes() if own.crowd else ()
            del changes

    def _ranges(self, digest: Callable[[SignedRows], _Found]) -> Iterator[tuple[_Found, _Range]]:
        """Yield what `digest` makes of the rows of each range, once the next pass is planned."""
        plan: PassPlan | None = replace(
            self._plan, overflow=min(_FIRST_OVERFLOW, self._most_overflow)
        )
        width = _IDS
        while plan:
            remainder = self._read(cancel_rows, plan) if self._passes else self._first_pass(plan)
            found = self._digested(remainder, digest)
            last, only, is_crowded = remainder.last, plan.only, remainder.is_crowded
            if only is None:
                width = last + is_crowded + 1 - plan.first
                if (ids := remainder.overflow.ids()) is not None:
                    is_crowded = is_crowded and short_ids(np.array([last + 1], u64))[0] in ids
                    only, last = HashTable(np.unique(ids)), last if len(ids) else plan.last
            del remainder
            last += is_crowded
            crowd = self._crowd(last) if is_crowded and not self.hasher.tolerance else None
            own = _Range(plan.first, last, is_crowded, crowd)
            plan = self._next_plan(last + 1, plan.last, only, width)
            yield found, own
            del found

    def _digested(self, remainder: Remainder, digest: Callable[[SignedRows], _Found]) -> _Found:
        """Digest the rows on this process's threads, as that is where they are."""

        def work(rows_of: Callable[[], SignedRows]) -> tuple[_Found, int]:
            rows = rows_of()
            return digest(rows), int(np.count_nonzero(rows.copies))

        stage = Stage("pair-rows")
        tasks = [stage.task(work, own) for own in remainder.slices()]
        parts, entries = zip(*ThreadRunner().compute(tasks, "Pairing rows", []), strict=True)
        self._entries += sum(entries)
        found: _Found = parts[0].joined(parts)
        return found

    def _crowd(self, id_: int) -> Crowd:
        """Read the rows of one id. The range before it is still held, so they get less memory."""
        plan = replace(self._plan, crowd=id_, sum_bytes=self._plan.sum_bytes // 2)
        ranges = Ranges(self._scans, plan, self._runner)
        ranges.seen = self.seen
        crowd = Crowd(id_, (rows for rows, _ in ranges._ranges(lambda rows: rows)))
        self._entries += crowd.size
        self._largest_crowd = max(self._largest_crowd, crowd.size)
        return crowd

    def _first_pass(self, plan: PassPlan) -> Remainder:
        """A Dask DataFrame may show only now that its UUIDs meet bytes. Then start again."""
        remainder: Remainder = self._read(cancel_rows, plan)
        forms = (self.seen[0].kinds + self.seen[1].kinds).uuids
        folded = self.hasher.folded or frozenset()
        if late := paths_with(forms, [BYTES]) & paths_with(forms, [CAPITALS]) - folded:
            self._plan = replace(self._plan, hasher=replace(self.hasher, folded=late | folded))
            remainder = self._read(cancel_rows, replace(plan, hasher=self.hasher))
        return remainder

    def _next_plan(
        self, first: int, last: int, only: HashTable | None, width: int
    ) -> PassPlan | None:
        """Plan the pass that starts at the id `first`, or return None if all ids are done.

        Up to `last`, `only` are the ids that differ, if they are known. A pass that takes in
        every row gets through `width` ids.
        """
        left, entries = _IDS - first, self._entries - self._largest_crowd
        if not left:
            self._passes_left = 0
            return None
        # The ids so far are a random sample, so their entries vary as a Poisson count does. One id
        # with very many would mislead, so the largest crowd is left out. And no more can be left
        # than the tables have rows.
        rows_left = max(1, sum(seen.rows for seen in self.seen) - self._entries)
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

    def _judged(self, ids: Array, first: int, last: int) -> Iterator[Changes]:
        """Yield the changes of a range under a tolerance, given the ids whose hashes differ."""
        only = HashTable(np.unique(short_ids(ids)))
        while first <= last:
            plan = replace(self._plan, first=first, last=last, only=only)
            suspects: Suspects = self._read(measure_rows, plan, "Applying the tolerance")
            first, self.share = suspects.last + 1, (suspects.last + 1) / _IDS
            self._measured_bytes += suspects.nbytes
            yield _changes_among(suspects, len(self.hasher.values))

    def _read(
        self, work: Callable[..., PassResult], plan: PassPlan, label: str = "Comparing rows"
    ) -> Any:
        """Run a pass, and return what it holds. Raises `DistsketchError` if a side has changed."""
        label += "" if plan.crowd is None else " that share an id"
        if self._passes:
            label += f", pass {self._passes + 1}"
            label += (
                f" of about {max(self.expected_passes, self._passes + 1)}" if self.share else ""
            )
        total, leaves = graph_of(work, self._scans, plan, self._runner.threads)
        result: PassResult = self._runner.compute([total], label, leaves)[0]
        for side, earlier, now in zip(SIDES, self.seen, result.seen, strict=False):
            if earlier.rows != now.rows:
                raise changed_meanwhile(side)
        self.seen, self._passes = result.seen, self._passes + 1
        return result.held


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
