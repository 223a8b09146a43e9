"""query: the totals of the keys that are named, in a sum of sketches."""

from distsketch.commands import asked_keys
from distsketch.commands.request import Request
from distsketch.commands.stored import choice_of
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.folders import sums
from distsketch.folders.absences import missing_from
from distsketch.folders.selection import check_filters, choose
from distsketch.results.findings import Findings
from distsketch.results.listings import named, subject_of
from distsketch.results.result import Result
from distsketch.sketch.mixed import totals_of


def run(request: Request, runner: Runner) -> Result:
    request = asked_keys.with_all_sketches(request)
    if not request.keys:
        raise UsageError("Name at least one key after the sketches.")
    chosen = choose(request.sketches, choice_of(request))
    totals = totals_of(sums.total(chosen, runner).terms)
    check_filters(chosen, totals.contents.origin.where)
    keys = asked_keys.read(request.keys, totals)
    listing = named(totals, keys.indices, keys.names, keys.types)
    return Result(Findings(subject_of(totals.contents), (listing,)), absent=missing_from(chosen))
