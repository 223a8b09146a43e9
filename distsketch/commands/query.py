"""query: the totals of the keys that are named, in a sum of sketches."""

from distsketch.commands import asked_keys
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.folders import sums
from distsketch.folders.selection import (
    check_filters,
    choose,
)
from distsketch.results.result import Result
from distsketch.results.sketch import Sketch


def run(request: Request, runner: Runner) -> Result:
    request = asked_keys.with_all_sketches(request)
    if not request.keys:
        raise UsageError("Name at least one key after the sketches.")
    chosen = choose(request.sketches, request.where, request.storage_options)
    contents = sums.total(chosen, runner)
    check_filters(chosen, contents.origin.where)
    return Sketch.holding(contents).estimate(asked_keys.read_texts(request.keys, contents))
