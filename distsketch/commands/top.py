"""top: the keys with the largest totals. The graph is `answering.passes.first_pass`."""

from dask.delayed import Delayed

from distsketch.commands.ranking import passes
from distsketch.commands.ranking.from_request import inquiry_of, key_of, parameters_of
from distsketch.commands.ranking.question import Data, Inquiry
from distsketch.commands.request import Request
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.results.result import Result
from distsketch.sources.open import bind_one, open_dataset


def run(request: Request, runner: Runner) -> Result:
    return Result(passes.answer(_plan(request, runner), runner))


def lazily(request: Request, runner: Runner) -> Delayed:
    return passes.answer_lazily(_plan(request, runner))


def _plan(request: Request, runner: Runner) -> Inquiry:
    query = Query.of(key_of(request), request.weight, request.where)
    parameters = parameters_of(request, runner)
    scan = bind_one(open_dataset(request.datasets, request.storage_options, runner), query)
    return inquiry_of(request, parameters, [Data(scan)])
