"""encode --by: a sketch for each period, in a folder that is kept up to date. See `periods`."""

from dataclasses import replace

from distsketch.commands.request import Request
from distsketch.execution.runners import Runner
from distsketch.folders.periods.folder import ConcurrentWriteError, Folder
from distsketch.folders.periods.outcome import Outcome, notes
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.update import Update
from distsketch.keys.headings import heading
from distsketch.notes import tell
from distsketch.sources.open import locations_of, open_dataset
from distsketch.storage.location import Location

# Where there are no locks, a run that meets another's writes starts over, this many times at most.
_RETRIES = 3


def run(request: Request, runner: Runner) -> Outcome:
    """Bring the folder up to date, or raise `DistsketchError` if the user must make a choice."""
    location = Location.of(str(request.output), request.storage_options)
    runner.budget().check_fits(request.parameters)
    location.check_writable(as_folder=True)
    folder, by = Folder(location), str(request.by)
    sources = locations_of(request.datasets, request.storage_options)
    retries = _RETRIES if sources else 0  # A stream could not be read again.
    written: list[str] = []
    with folder.locked():
        while True:
            records, remembered = folder.survey({by, heading(by)}), folder.read_choices()
            choices = replace(
                remembered,
                dropped=request.dropped or remembered.dropped,
                overwritten=request.overwritten or remembered.overwritten,
            )
            dataset = open_dataset(
                request.datasets, request.storage_options, runner, request.text_options
            )
            recipe = Recipe.of(by, request.query, request.parameters, sources or [], dataset)
            update = Update(recipe, folder, records, dataset, choices)
            try:
                update.run(runner)
                break
            except ConcurrentWriteError:
                if not retries:
                    raise
                retries -= 1
                written += update.written
    outcome = update.outcome(written)
    for note in notes(outcome, update.done, recipe, location):
        tell(note)
    return outcome
