"""One run of `encode --by`: find what each sketch lacks, read that, and write the sketches."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress

from distsketch.errors import DistsketchError
from distsketch.execution.runners import Runner
from distsketch.folders import labels
from distsketch.folders.periods.folder import Folder, Index, Record
from distsketch.folders.periods.outcome import Outcome, Remarks
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.slicing import Wanted, check_number
from distsketch.folders.periods.spool import Spool
from distsketch.folders.periods.standing import Inventory, Standing
from distsketch.folders.periods.waves import Wave, Waves
from distsketch.folders.periods.writing import Writer
from distsketch.keys.kinds import KeyTypes, unite
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import Dataset
from distsketch.sources.files import FileDataset
from distsketch.sources.folder_filters import pruned
from distsketch.sources.parquet.footers import read_footers
from distsketch.sources.partitions import partition_name

# Where every wave has rows of every period, all are written once their slices take this much disk.
_SPOOL_BYTES = 1 << 30


class Update:
    """Brings a folder up to date with `files`, given the sketches that it had before they were
    listed. So a file in one of those sketches that is not in the list really is gone.
    """

    def __init__(
        self,
        recipe: Recipe,
        folder: Folder,
        records: dict[str, Record],
        files: Sequence[DataFile],
        dropped: str | None,
    ) -> None:
        self._recipe, self._folder, self._dropped = recipe, folder, dropped
        self._inventory = Inventory(recipe, files)
        self._identities = {file.location: n for n, file in self._inventory.files.items()}
        self._files = pruned(files, recipe.reading)
        self._partitions = _by_partition(files, recipe)
        self._periods = {
            name: self._inventory.standing(name, record, self._partitions.get(name, []))
            for name, record in records.items()
        }
        self._index = self._known_periods()
        self._in_filter: dict[str, bool] = {}
        self._writer = Writer(recipe, folder, self._inventory, dropped)

    @property
    def was_overtaken(self) -> list[str]:
        """The periods that were not written, because another run wrote them meanwhile."""
        return self._writer.overtaken

    def run(self, runner: Runner, dataset: Dataset) -> tuple[Outcome, Remarks]:
        """Read the dataset. One that is not files counts as one new file."""
        waves = Waves(self._recipe, self._kinds(), runner, dataset)
        if isinstance(dataset, FileDataset):
            incoming = waves.of_files(self._lacking(), self._inventory.files)
        else:
            incoming = waves.of_object(Wanted(secrets.randbits(64), frozenset(), only=False))
        with closing(Spool()) as doubtful, closing(Spool()) as counted:
            self._add_fresh(incoming, doubtful)
            # What becomes of a sketch with lost files depends on all that the data has for it.
            unsettled = [period for period in self._periods.values() if self._is_unsettled(period)]
            for wave in waves.of_files(self._counted_in(unsettled), self._inventory.files):
                for sliced in wave.results:
                    for name, pickled in sliced.slices.items():
                        counted.put(name, pickled)
            self._writer.settle(unsettled, doubtful, counted)
        return self._outcome(), self._writer.remarks

    def _add_fresh(self, waves: Iterable[Wave], doubtful: Spool) -> None:
        """Add new files to sketches with no lost files. Slices for the others are `doubtful`."""
        with closing(Spool()) as spool:
            for wave in waves:
                touched = self._receive(wave, spool, doubtful)
                # In data sorted by time, a period that the latest wave left alone is finished.
                self._write(spool, except_for=touched if spool.nbytes < _SPOOL_BYTES else set())
            self._write(spool, except_for=set())

    def _receive(self, wave: Wave, spool: Spool, doubtful: Spool) -> set[str]:
        """Spool a wave's slices, note which files gave them, and return their periods."""
        seen = {file: set(self._index.get(file, ())) for file in wave.files}
        names: set[str] = set()
        for sliced in wave.results:
            for file, periods in sliced.seen.items():
                seen[file] |= periods
                names |= periods
            check_number(0 if self._recipe.is_partition else len(names), self._recipe)
            for name in self._passing(sliced.slices):
                (doubtful if self._period(name).lost else spool).put(name, sliced.slices[name])
        touched = set()
        for file, periods in seen.items():
            for period in map(self._period, self._passing(periods)):
                if file not in period.counted:
                    period.fresh.add(file)
                    touched.add(period.name)
        self._remember({file: frozenset(periods) for file, periods in seen.items()})
        return touched

    def _write(self, spool: Spool, except_for: set[str]) -> None:
        ready = [
            period
            for name, period in sorted(self._periods.items())
            if period.fresh and not period.lost and name not in except_for
        ]
        self._writer.extend(ready, spool)
        spool.reclaim()

    def _known_periods(self) -> Index:
        """Return the periods of each file, as far as its path or an earlier run tells."""
        if not self._recipe.is_partition:
            stored = self._folder.read_index(self._recipe.split)
            return {file: names for file, names in stored.items() if file in self._inventory.files}
        return {
            self._identities[file.location]: frozenset([name])
            for name, files in _by_partition(self._files, self._recipe, strict=True).items()
            for file in files
        }

    def _remember(self, seen: Index) -> None:
        news = {f: names for f, names in seen.items() if f in self._inventory.files}
        if news.keys() - self._index.keys():
            self._index |= news
            self._folder.write_index(self._recipe.split, self._index)

    def _lacking(self) -> list[Wanted]:
        """Return the files that some period may lack. A file whose periods are known, and that
        is in all their sketches, is not opened.
        """
        holders: dict[int, set[str]] = {}
        for period in self._periods.values():
            for file in period.counted - self._index.keys():
                holders.setdefault(file, set()).add(period.name)
        self._passing(set().union(*self._index.values()))  # All at once is faster.
        wanted = []
        for file in (self._identities[data.location] for data in self._files):
            if file in self._index:
                periods = map(self._period, self._passing(self._index[file]))
                if lacking := frozenset(p.name for p in periods if file not in p.counted):
                    wanted.append(Wanted(file, lacking, only=True))
            elif not self._recipe.is_partition:
                wanted.append(Wanted(file, frozenset(holders.get(file, ())), only=False))
        return wanted

    def _is_unsettled(self, period: Standing) -> bool:
        shrinks = self._dropped == "forget" and period.counted and self._is_chosen(period.name)
        return bool(period.lost and (period.fresh or shrinks))

    def _counted_in(self, periods: Iterable[Standing]) -> list[Wanted]:
        holders: dict[int, set[str]] = {}
        for period in periods:
            for file in period.counted:
                holders.setdefault(file, set()).add(period.name)
        in_order = [file for file in self._inventory.files if file in holders]
        return [Wanted(file, frozenset(holders[file]), only=True) for file in in_order]

    def _kinds(self) -> KeyTypes:
        """Return the kind of key in the sketches that new rows must combine with."""
        kinds: KeyTypes = ()
        for period in self._periods.values():
            if period.header and period.same_options and (period.counted or not period.changed):
                with suppress(DistsketchError):  # If they differ already, a merge says which.
                    kinds = unite(kinds, period.header.key_types)
        return kinds

    def _period(self, name: str) -> Standing:
        if name not in self._periods:
            self._periods[name] = Standing(name)
        return self._periods[name]

    def _passing(self, names: Iterable[str]) -> list[str]:
        """Return the periods that pass the filters on the period itself."""
        names = list(names)
        if self._recipe.is_partition:  # Such filters have pruned the files already.
            return names
        new = [name for name in names if name not in self._in_filter]
        passes = labels.passing([labels.in_name(n) for n in new], self._recipe.period_filters)
        self._in_filter.update(zip(new, passes, strict=True))
        return [name for name in names if self._in_filter[name]]

    def _is_chosen(self, name: str) -> bool:
        if self._recipe.is_partition:
            own = self._partitions.get(name, [])
            return any(self._identities[file.location] in self._index for file in own)
        return bool(self._passing([name]))

    def _outcome(self) -> Outcome:
        outcome, remarks = Outcome(), self._writer.remarks
        self._passing(self._periods)
        for name, period in sorted(self._periods.items()):
            if name in self._writer.written:
                outcome.written.append(name)
                continue
            if not period.record or name in self._writer.overtaken:
                continue
            if name in remarks.held_rows:
                outcome.held.append(name)
            elif period.lost or not period.header:
                outcome.gone.append(name)
            elif period.same_options and self._is_chosen(name):
                outcome.unchanged.append(name)
            else:
                outcome.filtered.append(name)
            if period.header and not period.same_options:
                remarks.old_options.append(name)
        return outcome


def _by_partition(
    files: Sequence[DataFile], recipe: Recipe, *, strict: bool = False
) -> dict[str, list[DataFile]]:
    """Group files by the period in their paths. If `strict`, a data file must have one."""
    groups: dict[str, list[DataFile]] = {}
    for name, file in _partitions_of(files, recipe.by, strict) if recipe.is_partition else ():
        groups.setdefault(name, []).append(file)
    return groups


def _partitions_of(
    files: Sequence[DataFile], by: str, strict: bool
) -> Iterator[tuple[str, DataFile]]:
    for file in files:
        if by in file.partitions:
            yield partition_name(by, file.partitions[by]), file
        elif strict and (not file.uncertain or read_footers([file], [])[0]):
            raise DistsketchError(
                f"{file.location} is in no {by}=VALUE folder, so no sketch would count it."
            )
