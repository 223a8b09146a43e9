"""Making the next sketch of a period, from the stored one and the rows that were read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from distsketch.errors import DistsketchError
from distsketch.folders.periods.folder import ConcurrentWriteError, Folder, on_threads
from distsketch.folders.periods.overlap import without
from distsketch.folders.periods.period import Action, Listing, Period
from distsketch.folders.periods.reader import SliceStore
from distsketch.folders.periods.recipe import Recipe
from distsketch.sketch.contents import Contents


@dataclass(frozen=True)
class Writer:
    recipe: Recipe
    folder: Folder
    listing: Listing
    new: SliceStore  # The rows of files that the sketches lack.
    counted: SliceStore  # For a period with lost files, the rows of the others that its sketch has.
    zones: Mapping[str, str]  # Those of `PeriodReader`, which has them before it gives any rows.

    def lost(self, period: Period) -> Contents:
        """Return the sketch of a period's lost files."""
        rest = self._uncounted(period)
        return without(rest, self.folder.read_kept(period.name)) if period.kept else rest

    def write(self, actions: Sequence[tuple[Period, Action]]) -> Iterator[Period]:
        """Carry out the actions, and yield each period as it is afterwards."""
        for period, _ in actions:
            self.folder.sketch(period.name)  # Names are given in order, and not by the threads.
        for period in on_threads(lambda pair: self._explained(*pair), actions):
            self.new.discard(period.name)
            yield period

    def _explained(self, period: Period, action: Action) -> Period:
        try:
            return self._write(period, action)
        except ConcurrentWriteError:
            raise
        except DistsketchError as error:
            raise DistsketchError(f"{self.folder.sketch(period.name)}: {error}") from None

    def _write(self, period: Period, action: Action) -> Period:
        name, present = period.name, period.counted | period.new
        kept = period.kept | period.lost if action is Action.KEEP else period.kept
        contents = None
        if action in (Action.ADD, Action.KEEP):
            contents = self.new.sketch(name)
            if period.counted or kept:
                contents = self.folder.read(name) + contents
            if action is Action.KEEP:
                rest = self._labelled(self._uncounted(period), name, kept, set())
                self.folder.write_kept(name, rest)
        elif present or kept:
            contents = self.remade(period)
        if contents is not None:
            contents = self._labelled(contents, name, kept, present)
        is_damaged = period.record is not None and period.record.header is None
        record = self.folder.write(name, contents, keep_copy=action is Action.REMAKE or is_damaged)
        return Period(name, period.parameters, record, present=present, kept=kept)

    def remade(self, period: Period) -> Contents:
        """Return all that the data has for a period, and the rows that the user chose to keep."""
        contents = self.new.sketch(period.name)
        if period.counted:
            contents = self.counted.sketch(period.name) + contents
        return self.folder.read_kept(period.name) + contents if period.kept else contents

    def _uncounted(self, period: Period) -> Contents:
        stored = self.folder.read(period.name)
        return without(stored, self.counted.sketch(period.name)) if period.counted else stored

    def _labelled(self, contents: Contents, name: str, kept: set[int], files: set[int]) -> Contents:
        paths = [self.listing.paths[file] for file in files if file in self.listing.paths]
        return replace(contents, origin=self.recipe.origin(name, kept | files, paths, self.zones))
