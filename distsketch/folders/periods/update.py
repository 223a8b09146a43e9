"""One run of `encode --by`: read what the sketches lack, apply the rule, and write them."""

import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from distsketch.errors import DistsketchError
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.folders import labels
from distsketch.folders.periods import moves
from distsketch.folders.periods.folder import Choices, Folder, Header, Index, Record
from distsketch.folders.periods.outcome import Outcome, refusal
from distsketch.folders.periods.period import Action, Listing, Period, Question, decide
from distsketch.folders.periods.reader import PeriodReader, SliceStore, Step
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.slices import Plan, Wanted, check_number
from distsketch.folders.periods.writer import Writer
from distsketch.keys.kinds import KeyTypes, unite
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import Dataset
from distsketch.sources.files import FileDataset
from distsketch.sources.partitions import partition_name

# Where every step has rows of every period, all are written once their slices take this much disk.
_SPILL_BYTES = 1 << 30
# Of the memory budget. Several results of each thread's tasks wait at once, as do their pickles.
_TASK_SHARE, _SPILL_SHARE = 16, 32


class Update:
    """Brings a folder up to date with a dataset.

    `records` must have been read before the files were listed. So a file that is in a sketch and
    not in the list really is gone.
    """

    def __init__(
        self,
        recipe: Recipe,
        folder: Folder,
        records: Mapping[str, Record],
        dataset: Dataset,
        choices: Choices,
    ) -> None:
        self._recipe, self._folder, self._dataset = recipe, folder, dataset
        self._choices = choices
        files = dataset.files if isinstance(dataset, FileDataset) else []
        self._is_table = isinstance(dataset, FileDataset) and bool(dataset.declared)
        self._listing = Listing(recipe, files, self._pruned(recipe.recorded), choices)
        self._identities = {file.location: n for n, file in self._listing.files.items()}
        self._to_read = self._pruned(recipe.reading)
        own = _by_partition(files, recipe)
        self._periods = {
            name: self._listing.period(name, record, own.get(name, []))
            for name, record in records.items()
        }
        self._index = self._known_periods()
        self._in_filter = self._partitions_in_filter(own)
        self.done: list[tuple[Period, Action]] = []  # Each period as it was before the action.

    def run(self, runner: Runner) -> None:
        """Update the sketches. If the user must choose, raise `DistsketchError` and change none."""
        budget, recipe = runner.budget(), self._recipe
        sizes = {n: p.parameters for n, p in self._periods.items()}
        sizes = {name: size for name, size in sizes.items() if size != recipe.parameters}
        plan = Plan(recipe, self._kinds(), sizes, budget.per_task // _TASK_SHARE)
        zones = {name: z for each in self._headers() for name, z in each.origin.zones.items()}
        reader, room = (
            PeriodReader(plan, runner, self._dataset, zones),
            budget.total // _SPILL_SHARE,
        )
        new, counted = SliceStore(plan, room), SliceStore(plan, room)
        writer = Writer(recipe, self._folder, self._listing, new, counted, zones)
        # With nothing in doubt, sketches are written on the way, so that a kill loses little.
        in_doubt = any(p.lost or p.kept or self._unconfirmed(p) for p in self._periods.values())
        for step in self._new_rows(reader):
            touched = self._receive(step, new)
            if not in_doubt:  # In data sorted by time, periods that a step missed are finished.
                unfinished = touched if new.nbytes < _SPILL_BYTES else set()
                ready = [p for p in self._chosen() if p.new and p.name not in unfinished]
                self._apply(ready, writer)
        periods = self._chosen()
        self._lose_unconfirmed(periods)
        moves.find_returns(periods, writer)
        for step in reader.files(self._counted_beside_lost(), self._listing.files):
            for slices in step.results:
                for name, pickled in slices.by_period.items():
                    counted.put(name, pickled)
        moves.find_overlaps(periods, writer)
        moves.find_renames(periods, writer)
        moves.find_transfers(periods, writer)
        if self._is_table:
            moves.find_updates(periods, writer)
        self._apply(periods, writer)
        gone = sorted(
            p.record.digest for p in self._periods.values() if p.record and self._stays(p)
        )
        self._remember(replace(self._choices, gone=gone))

    def outcome(self, written_before: Iterable[str]) -> Outcome:
        """Say what became of each period, in this run or in attempts that were overtaken."""
        written = {*written_before, *self.written}
        outcome, chosen = Outcome(sorted(written)), set(self._passing(self._periods))
        for name, period in sorted(self._periods.items()):
            if name in written or not period.record:
                continue
            if period.lost or period.kept or not period.record.header:
                is_held = period.is_gone and not period.same_options
                (outcome.held if is_held else outcome.gone).append(name)
            else:
                (outcome.unchanged if name in chosen else outcome.filtered).append(name)
        return outcome

    @property
    def written(self) -> list[str]:
        return [p.name for p, action in self.done if p.new or action is not Action.KEEP]

    def _new_rows(self, reader: PeriodReader) -> Iterator[Step]:
        """Read the files that some period may lack. One that all its periods have is not opened."""
        if not isinstance(self._dataset, FileDataset):
            return reader.whole(Wanted(secrets.randbits(64), frozenset(), only=False))
        holders = _holders(self._periods.values())
        self._passing(set().union(*self._index.values()))  # All at once is faster.
        wanted = []
        for file in (self._identities[data.location] for data in self._to_read):
            held_by = frozenset(holders.get(file, ()))
            if file in self._index:
                if lacking := frozenset(self._passing(self._index[file])) - held_by:
                    wanted.append(Wanted(file, lacking, only=True))
            elif not self._recipe.is_partition:
                wanted.append(Wanted(file, held_by, only=False))
        return reader.files(wanted, self._listing.files)

    def _receive(self, step: Step, spill: SliceStore) -> set[str]:
        """Spill a step's slices, note which files gave them, and return their periods."""
        seen = {file: set(self._index.get(file, ())) for file in step.files}
        names: set[str] = set()
        for slices in step.results:
            for file, periods in slices.seen.items():
                seen[file] |= periods
                names |= periods
            check_number(0 if self._recipe.is_partition else len(names), self._recipe)
            for name in self._passing(slices.by_period):
                spill.put(name, slices.by_period[name])
        touched = set()
        for file, periods in seen.items():
            for name in self._passing(periods):
                if name not in self._periods:
                    self._periods[name] = self._listing.period(name, None)
                if file not in self._periods[name].counted:
                    self._periods[name].new.add(file)
                    touched.add(name)
        if news := seen.keys() & self._listing.files.keys() - self._index.keys():
            self._index |= {file: frozenset(seen[file]) for file in news}
            self._folder.write_index(self._recipe.split, self._index)
        return touched

    def _lose_unconfirmed(self, periods: Sequence[Period]) -> None:
        """The same file can give other periods, once a column's type changes."""
        for period in periods:
            if moved := self._unconfirmed(period) & self._index.keys():
                period.may_have_moved = True
                period.present -= moved
                period.lost |= moved
                period.overwritten += len(moved)

    def _unconfirmed(self, period: Period) -> set[int]:
        """Return the files that a sketch has counted, and that are not known to have its period."""
        return {file for file in period.counted if period.name not in self._index.get(file, ())}

    def _counted_beside_lost(self) -> list[Wanted]:
        """Rows cannot be taken out of a sketch, so one with lost files needs its others again."""
        holders = _holders(period for period in self._chosen() if period.lost)
        in_order = [file for file in self._listing.files if file in holders]
        return [Wanted(file, frozenset(holders[file]), only=True) for file in in_order]

    def _apply(self, periods: Sequence[Period], writer: Writer) -> None:
        questions: dict[Question, list[Period]] = {}
        actions: list[tuple[Period, Action]] = []
        for period in periods:
            verdict = decide(period, self._choices, is_table=self._is_table)
            if isinstance(verdict, Question):
                questions.setdefault(verdict, []).append(period)
            elif verdict is not Action.LEAVE:
                actions.append((period, verdict))
        self._remember(self._choices)
        if questions:
            raise refusal(questions)
        # Rows leave a sketch before they come to another, so that no kill leaves them in both.
        removals = [(period, action) for period, action in actions if not period.new]
        for group in (removals, [(period, action) for period, action in actions if period.new]):
            for (period, action), after in zip(group, writer.write(group), strict=True):
                self.done.append((period, action))
                self._periods[period.name] = after

    def _stays(self, period: Period) -> bool:
        """Whether a sketch has now been kept although all its files have gone."""
        return period.is_gone and (period.was_gone or bool(self._passing([period.name])))

    def _remember(self, choices: Choices) -> None:
        if choices != self._folder.read_choices():
            self._folder.write_choices(choices)

    def _known_periods(self) -> Index:
        """Return the periods of each file, as far as its path or an earlier run tells."""
        recipe = self._recipe
        if not recipe.is_partition:
            stored = self._folder.read_index(recipe.split)
            return {file: names for file, names in stored.items() if file in self._listing.files}
        for file in self._to_read:
            if recipe.by not in file.partitions and self._is_data(file):
                raise DistsketchError(
                    f"{file.location} is in no {recipe.by}=VALUE folder, so no sketch would "
                    "count it."
                )
        return {
            self._identities[file.location]: frozenset([name])
            for name, files in _by_partition(list(self._listing.files.values()), recipe).items()
            for file in files
        }

    def _is_data(self, file: DataFile) -> bool:
        assert isinstance(self._dataset, FileDataset)
        if not file.uncertain:
            return True
        with suppress(DistsketchError):  # Alone, a file that is not data is an error.
            return bool(self._dataset.only([file]).schema(self._recipe.reading))
        return False

    def _headers(self) -> Iterator[Header]:
        """Yield the headers of the sketches that new rows must combine with."""
        for period in self._periods.values():
            header = period.record.header if period.record else None
            if header and period.same_options and (period.counted or not period.overwritten):
                yield header

    def _kinds(self) -> KeyTypes:
        kinds: KeyTypes = ()
        for header in self._headers():
            with suppress(DistsketchError):  # If they differ already, a merge says which.
                kinds = unite(kinds, header.key_types)
        return kinds

    def _pruned(self, query: Query) -> list[DataFile]:
        return self._dataset.pruned(query) if isinstance(self._dataset, FileDataset) else []

    def _partitions_in_filter(self, own: Mapping[str, Sequence[DataFile]]) -> dict[str, bool]:
        query = Query.of_filters(self._recipe.period_filters)
        passing = _by_partition(self._pruned(query), self._recipe)
        return {name: name in passing for name in own}

    def _passing(self, names: Iterable[str]) -> list[str]:
        """Return the periods that pass the filters on the period itself."""
        names = list(names)
        new = [name for name in names if name not in self._in_filter]
        # A partition that is not known by now has no files, so there is nothing to filter.
        filters = () if self._recipe.is_partition else self._recipe.period_filters
        passes = labels.passing([labels.in_name(name) for name in new], filters)
        self._in_filter.update(zip(new, passes, strict=True))
        return [name for name in names if self._in_filter[name]]

    def _chosen(self) -> list[Period]:
        return [self._periods[name] for name in self._passing(sorted(self._periods))]


def _holders(periods: Iterable[Period]) -> dict[int, set[str]]:
    """Return, for each file, which of the periods have counted it."""
    holders: dict[int, set[str]] = {}
    for period in periods:
        for file in period.counted:
            holders.setdefault(file, set()).add(period.name)
    return holders


def _by_partition(files: Sequence[DataFile], recipe: Recipe) -> dict[str, list[DataFile]]:
    """Group files by the period in their paths."""
    groups: dict[str, list[DataFile]] = {}
    for file in files if recipe.is_partition else ():
        if recipe.by in file.partitions:
            name = partition_name(recipe.by, file.partitions[recipe.by])
            groups.setdefault(name, []).append(file)
    return groups
