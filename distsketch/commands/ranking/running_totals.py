"""What one thread holds during a pass for the true answer: exact totals, and bounds on the rest.

The first keys to come get exact totals. Where some keys stand out, the table soon closes around
those, and other rows only raise bounds, which is quick and small. Where none does, it grows as far
as memory allows. A later pass counts a range of keys, and narrows it whenever the table is full.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dask.sizeof import sizeof

from distsketch.commands.ranking.question import Question, check_groups
from distsketch.commands.ranking.selection import Listed, Selection, TurnRange, entry_indices
from distsketch.commands.ranking.trials import Trials, sizes_of
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array, frozen, kernel, u64
from distsketch.keys.hash_table import HashTable
from distsketch.keys.indexing import Keys, Spelling, keys_of
from distsketch.keys.kinds import KeyTypes, unite
from distsketch.results.findings import NO_GROUPS, SIDES, Side
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.bounds import CELL_BYTES, Bounds
from distsketch.sketch.exact_sums import ExactSums, Extent
from distsketch.sketch.linked_tables import LinkedTables
from distsketch.sketch.name_sampler import FirstNames
from distsketch.sketch.sum_table import ADMITTED, MISSED, Entries, SumTable
from distsketch.sources.shard_encoder import blaming_columns, read_batch

# The columns of sums. The last is for floats: Σ|weight| of negative rows, to judge rounding by.
AFTER, BEFORE = 0, 1
_Masks = dict[Side, Array | None]  # Which rows are on each side, with None for all.
_UNLIMITED = 1 << 62
# Of a thread's memory. A table that widens, or fills a range, is held twice for a moment.
_TABLE_SHARE, _BOUNDS_SHARE, _NAMES_SHARE = 0.55, 0.08, 0.08
_LEAST_CELLS, _MOST_CELLS = 1 << 14, 1 << 22  # Fewer are no quicker, and more are slow to rank.
_NAMED_KEYS = 1 << 17  # Or 16 for each key listed. Winners come early, or are named afterwards.
_ROWS_TO_SEE_RUNS = 256


@dataclass(frozen=True, eq=False)
class PassPlan:
    """What the tasks of one pass need."""

    question: Question
    thread_bytes: int
    selection: Selection
    extent: Extent  # Of the first pass, so that later ones count in the same units.


class RunningTotals:
    """Takes batches, and then the totals of other threads. Its table's sums are always exact."""

    def __init__(self, plan: PassPlan) -> None:
        question, is_listed = plan.question, isinstance(plan.selection, Listed)
        self.plan, self.selection, self.rows = plan, plan.selection, 0
        self.key_types: KeyTypes = ()
        room = _UNLIMITED if is_listed else plan.thread_bytes
        sides, tagged = 1 + question.has_sides, question.per is not None
        self.table = SumTable(int(_TABLE_SHARE * room), sides, tagged=tagged, fills=not is_listed)
        self.table.widen(plan.extent)
        self.linked: LinkedTables | None = None  # If so, this has all the sums, and `table` some.
        self.bounds: Bounds | None = None  # Of every key that is not in the table.
        most_names = _UNLIMITED if is_listed else max(_NAMED_KEYS, 16 * question.n)
        self.names = FirstNames(most_names, int(_NAMES_SHARE * room))
        # Only the first pass fills these.
        self.group_type = NO_GROUPS
        self.group_names: dict[int, Spelling] = {}
        self.group_sums, self.group_rows = SumTable(_UNLIMITED), SumTable(_UNLIMITED)
        self.side_rows = Counter[Side]()  # Without --per, in place of `group_rows`.
        self.earlier_fullness = 0.0
        self._trials = Trials(question, self._most_cells)

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.names.nbytes + (self.bounds.nbytes if self.bounds else 0)

    @property
    def fullness(self) -> float:
        """The largest share of its room that this table, or one that went into it, has taken."""
        return max(self.table.fullness, self.earlier_fullness)

    @property
    def is_done(self) -> bool:
        """Whether no more rows can tell anything."""
        if isinstance(self.selection, Listed) and self.selection.for_names_only:
            return len(self.selection.met or self.table) == len(self.selection.indices)
        return False

    def add(self, query: Query, side: Side | None, batch: Batch) -> None:
        """Add a batch of one side or, with None, a batch that says which rows are on which."""
        if not len(batch.keys[0]):
            return
        per = self.plan.question.per is not None
        keys, weights = read_batch(query, batch._replace(keys=batch.keys[per:]))
        weights = weights or Amounts(np.ones(len(keys), np.int64))
        masks: _Masks = {side: None} if side else _masks_by_side(batch)
        with blaming_columns(query, batch):
            self.key_types = unite(self.key_types, keys.types)
            groups = keys_of(batch.keys[0]).by_row() if per else None
            if self.selection:
                self._add_selected(self.selection, keys.by_row(), groups, weights, masks)
            else:
                self._add_all(keys, groups, weights, masks)
        self.rows += len(keys)

    def absorb(self, other: "RunningTotals", most_bytes: int) -> None:
        """Add the totals of other rows, which are left as they are. Closed tables come first.

        The table may now grow to `most_bytes`.
        """
        self.earlier_fullness = max(self.fullness, other.fullness)
        self.table.most_bytes = max(self.table.most_bytes, most_bytes)
        assert self.bounds or not other.bounds
        self.rows += other.rows
        self.key_types = unite(self.key_types, other.key_types)
        (self.group_type,) = unite((self.group_type,), (other.group_type,))
        self.group_names |= other.group_names
        check_groups(len(self.group_names))
        self.group_sums.absorb(other.group_sums)
        self.group_rows.absorb(other.group_rows)
        self.side_rows += other.side_rows
        self.names.absorb(other.names)
        if self.linked:
            return
        if other.bounds and self.bounds:  # Only the keys that both tables hold stay exact.
            self.bounds.absorb(other.bounds)
            self._close(lambda entries: other.table.holds(entries.indices))
        ours, theirs = self.selection, other.selection
        if isinstance(ours, TurnRange) and isinstance(theirs, TurnRange) and theirs.end < ours.end:
            self._narrow(replace(ours, end=theirs.end))
        self.table.widen(self.table.extent + other.table.extent)
        for entries in other.table.entries():
            if isinstance(self.selection, TurnRange):
                included = self.selection.includes(entries.indices, entries.tags)
                entries = entries.take(np.flatnonzero(included))
            self._add_entries(entries, is_new=False)

    def _add_all(self, keys: Keys, groups: Keys | None, weights: Amounts, masks: _Masks) -> None:
        sums = self._as_sums(weights, masks)
        self._count_groups(groups, sums, masks)
        tags = None if groups is None else groups.indices
        if self._trials.is_due(self.table):
            self._test(entry_indices(keys.by_row().indices, tags))
        changes = weights if masks.get("after", 0) is None and len(masks) == 1 else None
        if groups is None and (condensed := _condensed(keys, sums)):
            (keys, sums), changes = condensed, None
        keys, was_open = keys.by_row(), self.table.is_open
        entries = Entries(entry_indices(keys.indices, tags), sums, tags)
        fates = self._add_entries(entries, changes)
        if was_open:
            self.names.add(keys, lambda: np.flatnonzero(fates == ADMITTED))

    def _add_selected(
        self,
        selection: Listed | TurnRange,
        keys: Keys,
        groups: Keys | None,
        weights: Amounts,
        masks: _Masks,
    ) -> None:
        tags = None if groups is None else groups.indices
        indices = entry_indices(keys.indices, tags)
        rows = np.flatnonzero(selection.includes(indices, tags))
        masks = {side: None if mask is None else mask[rows] for side, mask in masks.items()}
        sums = self._as_sums(replace(weights, values=weights.values[rows]), masks)
        fates = self._add_entries(
            Entries(indices[rows], sums, None if tags is None else tags[rows])
        )
        new_rows = rows[fates == ADMITTED]
        self.names.add(keys, lambda: new_rows)
        if isinstance(selection, Listed) and selection.met is not None:
            selection.met.update(indices[new_rows].tolist())

    def _as_sums(self, weights: Amounts, masks: _Masks) -> ExactSums:
        """Put each row's weight in the columns of its sides."""
        values = weights.values
        by_column = {
            AFTER if side == "after" else BEFORE: values if mask is None else values * mask
            for side, mask in masks.items()
        }
        if weights.kind == "float" and weights.sizes.has_negatives:
            losses = -sum(np.minimum(each, 0) for each in by_column.values())
            by_column[1 + self.plan.question.has_sides] = np.asarray(losses)
        columns = range(min(by_column), max(by_column) + 1)
        arrays = [by_column[each] if each in by_column else 0 * values for each in columns]
        amounts = [weights if each is values else replace(weights, values=each) for each in arrays]
        return ExactSums.of(amounts, columns.start)

    def _add_entries(
        self, entries: Entries, changes: Amounts | None = None, *, is_new: bool = True
    ) -> Array:
        """Add entries to the table, see to those that it misses, and return their fates.

        `changes` are their after − before, if those are at hand. Entries that are not new have
        been counted in the table's extent already.
        """
        fates = self.table.add(entries, widen=is_new)
        if self.table.is_open:
            return fates
        if not isinstance(self.selection, TurnRange):
            self.bounds = self.bounds or Bounds(self._most_cells)
            self.bounds.add(entries.indices, changes or self._changes(entries.sums), fates)
            return fates
        turns = self.selection.turns
        held = np.concatenate([turns.of(part.indices[::16]) for part in self.table.entries()])
        end = max(int(np.sort(held)[len(held) * 3 // 4]), self.selection.start + 1)
        if end == self.selection.end:  # More keys share one turn than memory was meant for.
            self.table.most_bytes = 4 * self.table.nbytes
        self._narrow(narrower := replace(self.selection, end=end))
        rows = np.flatnonzero((fates == MISSED) & narrower.includes(entries.indices, entries.tags))
        fates[rows] = self._add_entries(entries.take(rows), is_new=False)
        return fates

    def _narrow(self, selection: TurnRange) -> None:
        self.selection = selection
        self.table.keep(lambda held: selection.includes(held.indices, held.tags), close=False)

    def _count_groups(self, groups: Keys | None, sums: ExactSums, masks: _Masks) -> None:
        """Add to each group's sum and rows. Without --per, all rows are in the group 0."""
        rows = sums.words.shape[2]
        if groups is None:
            self.group_sums.add(Entries(np.zeros(1, u64), sums.total()))
            for side, mask in masks.items():
                self.side_rows[side] += rows if mask is None else int(np.count_nonzero(mask))
            return
        table = HashTable(groups.indices[:0])
        codes, first_rows = table.admit(groups.indices, rows)
        indices = table.indices
        check_groups(len(indices))
        (self.group_type,) = unite((self.group_type,), groups.types)
        if not self.group_names.keys() >= set(indices.tolist()):
            spellings = groups.spell(first_rows)[0].to_pylist()
            self.group_names.update(zip(indices.tolist(), spellings, strict=True))
            check_groups(len(self.group_names))
        self.group_sums.add(Entries(indices, sums.by_code(codes, len(table))))
        for side, mask in masks.items():
            counts = [Amounts(np.bincount(codes, mask).astype(int))]
            column = AFTER if side == "after" else BEFORE
            self.group_rows.add(Entries(indices, ExactSums.of(counts, column)))

    def _test(self, indices: Array) -> None:
        """Close the table if keys stand out. `indices` are those of the rows that come next."""
        trial = self._trials.passed(self.table, len(self.group_names), self.rows, indices)
        if trial is None:
            return
        self.bounds = Bounds(min(max(trial.cells, _LEAST_CELLS), self._most_cells))
        self._close(lambda held: self._sizes(held) >= trial.least_kept * self._group_shares(held))

    def _group_shares(self, entries: Entries) -> Array | float:
        """Return how much lighter each entry's group is than the mean, and so its winners."""
        if entries.tags is None:
            return 1.0
        groups = np.array([*self.group_names], u64)
        sizes = self._sizes(self.group_sums.look_up(groups))
        shares = np.minimum(sizes / (sizes.mean() or 1), 1)
        return np.asarray(shares[HashTable(groups).find(entries.tags)])

    def _close(self, kept: Callable[[Entries], Array]) -> None:
        """Admit no more keys, and move those that are not `kept` to the bounds."""

        def moved_unless_kept(entries: Entries) -> Array:
            mask = kept(entries)
            dropped = entries.take(np.flatnonzero(~mask))
            assert self.bounds is not None
            self.bounds.add(dropped.indices, self._changes(dropped.sums))
            return mask

        self.table.keep(moved_unless_kept, close=True)

    def _changes(self, sums: ExactSums) -> Amounts:
        return sums.roughly(AFTER, BEFORE if self.plan.question.has_sides else None)

    def _sizes(self, entries: Entries) -> Array:
        return sizes_of(entries, self.plan.question)

    @property
    def _most_cells(self) -> int:
        fitting = int(_BOUNDS_SHARE * self.plan.thread_bytes) // CELL_BYTES
        return min(1 << max(fitting, 128).bit_length() - 1, _MOST_CELLS)


sizeof.register(RunningTotals, lambda totals: totals.nbytes)


def _condensed(keys: Keys, sums: ExactSums) -> tuple[Keys, ExactSums] | None:
    """Sum the rows of each entry of a dictionary, or of each run of a sorted key, or else None."""
    if keys.codes is not None:
        sums = sums.by_code(keys.codes, len(keys.indices))
        used = np.flatnonzero(sums.nonzero())
        return replace(keys, codes=used), sums.take(used)
    first = keys.indices[:_ROWS_TO_SEE_RUNS]
    if np.count_nonzero(first[1:] != first[:-1]) > len(first) // 2:
        return None
    codes, rows = _number_runs(frozen(keys.indices))
    return replace(keys, codes=rows), sums.by_code(codes, len(rows))


@kernel
def _number_runs(indices: Array) -> tuple[Array, Array]:
    """Return the number of each row's run of equal indices, and a row of each run."""
    codes, rows, run = np.empty(len(indices), np.int32), np.empty(len(indices), np.int64), u64(0)
    previous = indices[0]
    for row in range(len(indices)):
        run += u64(indices[row] != previous)
        codes[row], rows[run], previous = run, row, indices[row]
    return codes, rows[: run + u64(1)]


def _masks_by_side(batch: Batch) -> _Masks:
    """Return a batch's masks, without a side that has no rows."""
    assert batch.sides is not None, "a scan with no side of its own has filters for both"
    pairs = zip(SIDES, batch.sides, strict=True)
    used: _Masks = {side: None if mask.all() else mask for side, mask in pairs if mask.any()}
    return used or {SIDES[1]: batch.sides[1]}
