"""merge: the sum of sketch files, less others."""

from distsketch.commands.request import Request
from distsketch.execution.runners import Runner
from distsketch.folders import stored
from distsketch.folders.stored_rows import merged_rows
from distsketch.results.sketch import Sketch
from distsketch.rows.file import RowSketch
from distsketch.sketch.totals import Totals


def run(request: Request, runner: Runner) -> Sketch | RowSketch:
    if rows := merged_rows(request, runner):
        return rows
    plus, minus = stored.choose_sum(request)
    contents = stored.total(plus, runner, minus)
    stored.check_filters(plus, contents.origin)
    if not contents.book.complete:
        # The inputs may be gone when the sum is decoded, so its largest keys are named now.
        totals = Totals(contents)
        found = stored.book_of([plus, minus], totals.unnamed(), runner)
        contents = totals.with_names(found)
    return Sketch.holding(contents)
