"""encode --by: a sketch for each period, in a folder that is kept up to date. See `periods`."""

import logging

from distsketch.commands.request import Request
from distsketch.errors import DistsketchError
from distsketch.execution.runners import Runner
from distsketch.folders.periods import outcome as outcomes
from distsketch.folders.periods.folder import Folder, Record
from distsketch.folders.periods.outcome import Outcome
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.updating import Update
from distsketch.folders.periods.writing import on_threads
from distsketch.keys.headings import heading
from distsketch.sources.files import FileDataset
from distsketch.sources.listing import some
from distsketch.sources.open import locations_of, open_dataset
from distsketch.storage.location import Location

_log = logging.getLogger("distsketch")

# Where there are no locks, a run that meets another's writes starts over, this many times in all.
_ATTEMPTS = 4


def run(request: Request, runner: Runner) -> Outcome:
    """Bring the folder up to date. A sketch whose data is gone is kept: it may be all there is."""
    location = Location.of(str(request.output), request.storage_options)
    runner.budget().check_fits(request.parameters)
    location.check_writable(as_folder=True)
    folder, by = Folder(location), str(request.by)
    sources = locations_of(request.datasets, request.storage_options)
    written: set[str] = set()
    with folder.locked():
        for _ in range(_ATTEMPTS if sources else 1):  # A stream could not be read again.
            records = _survey(folder, {by, heading(by)})
            dataset = open_dataset(request.datasets, request.storage_options, runner)
            files = dataset.files if isinstance(dataset, FileDataset) else []
            recipe = Recipe.of(by, request.query, request.parameters, sources or [], files)
            update = Update(recipe, folder, records, files, request.dropped)
            outcome, remarks = update.run(runner, dataset)
            written.update(outcome.written)
            outcome.written = sorted(written)
            outcome.unchanged = [name for name in outcome.unchanged if name not in written]
            if not update.was_overtaken:
                noun = "partition" if recipe.is_partition else "period"
                _log.warning(outcomes.summary(outcome, noun, location))
            for note in outcomes.notes(outcome, remarks, location, request.dropped):
                _log.warning(note)
            if not update.was_overtaken:
                return outcome
    raise DistsketchError(
        f"Another run keeps writing to {location}, so {some(update.was_overtaken)} could not be "
        "updated. No row is counted twice: run this again when the other has ended."
    )


def _survey(folder: Folder, labels: set[str]) -> dict[str, Record]:
    names = [name for label in labels for name in folder.periods(label)]
    records = zip(names, on_threads(folder.record, names), strict=True)
    return {name: record for name, record in records if record}
