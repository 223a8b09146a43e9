"""Making the next sketch of a period, from the stored one and the rows that were read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from distsketch.errors import DistsketchError
from distsketch.folders.periods.folder import ConcurrentWriteError, Folder, on_threads
from distsketch.folders.periods.period import Action, Listing, Period
from distsketch.folders.periods.reader import Spill
from distsketch.folders.periods.recipe import Recipe
from distsketch.sketch.contents import Contents

# Floats summed in another order differ by far less than this share of the largest cell.
_FLOAT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Writer:
    recipe: Recipe
    folder: Folder
    listing: Listing
    new: Spill  # The rows of files that the sketches lack.
    counted: Spill  # For a period with lost files, the rows of the others that its sketch has.

    def has_same_rows(self, period: Period) -> bool:
        """Whether the new files hold just what the lost ones did, as after a move or compaction."""
        stored, remade = self.folder.read(period.name), self._remade(period)
        ours, theirs = stored.cells, remade.cells
        if stored.rows != remade.rows:
            return False
        if "float" not in (ours.kind, theirs.kind):
            return ours.same_as(theirs)
        return bool((ours + -theirs).largest() <= _FLOAT_TOLERANCE * ours.suiting(theirs).largest())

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
                stored = self.folder.read(name)
                contents = stored + contents
                if action is Action.KEEP:
                    rest = _without(stored, self.counted.sketch(name)) if period.counted else stored
                    self.folder.write_kept(name, self._labelled(rest, name, kept, set()))
        elif present or kept:
            contents = self._remade(period)
        if contents is not None:
            contents = self._labelled(contents, name, kept, present)
        is_damaged = period.record is not None and period.record.header is None
        record = self.folder.write(name, contents, keep_copy=action is Action.REMAKE or is_damaged)
        return Period(name, period.parameters, record, present=present, kept=kept)

    def _remade(self, period: Period) -> Contents:
        """Return all that the data has for a period, and the rows that the user chose to keep."""
        contents = self.new.sketch(period.name)
        if period.counted:
            contents = self.counted.sketch(period.name) + contents
        return self.folder.read_kept(period.name) + contents if period.kept else contents

    def _labelled(self, contents: Contents, name: str, kept: set[int], files: set[int]) -> Contents:
        paths = [self.listing.paths[file] for file in files if file in self.listing.paths]
        return replace(contents, origin=self.recipe.origin(name, kept | files, paths))


def _without(whole: Contents, part: Contents) -> Contents:
    """Return the sketch of the other rows. Unlike a difference, it counts no row as subtracted."""
    rest, rows = whole + -part, whole.rows - part.rows
    balance = rest.balance and replace(rest.balance, rows_added=rows, rows_subtracted=0)
    return replace(rest, rows=rows, balance=balance)
