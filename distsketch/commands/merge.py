"""merge: the sum of sketch files, less others."""

from distsketch.commands.request import Request
from distsketch.commands.stored import choice_of
from distsketch.execution.runners import Runner
from distsketch.folders import sums
from distsketch.folders.absences import tell_of_missing
from distsketch.folders.selection import check_filters, choose_terms
from distsketch.results.sketch import Sketch
from distsketch.rows.file import RowSketch
from distsketch.sketch.totals import Totals


def run(request: Request, runner: Runner) -> Sketch | RowSketch:
    plus, minus = choose_terms(request.sketches, request.minus, choice_of(request))
    tell_of_missing(plus, minus)
    if plus.sketches[0].holds_rows:
        rows = sums.total_rows(plus, runner, minus)
        check_filters(plus, rows.origin.where)
        return RowSketch(rows)
    contents = sums.of_one_size(sums.total(plus, runner, minus), "merge")
    check_filters(plus, contents.origin.where)
    if not contents.book.complete:
        # The inputs may be gone when the sum is decoded, so its largest keys are named now.
        totals = Totals(contents)
        found = sums.book_of([plus, minus], totals.unnamed(), runner)
        contents = totals.with_names(found)
    return Sketch.holding(contents)
