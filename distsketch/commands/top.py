"""top: the keys with the largest totals. `ranking.passes.answer` goes on from here."""

from dask.delayed import Delayed

from distsketch.commands.ranking import passes
from distsketch.commands.ranking.question import Question, key_of
from distsketch.commands.request import Request
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.results.result import Result
from distsketch.sources.open import bind_one, open_dataset


def run(request: Request, runner: Runner) -> Result:
    return Result(passes.answer(_question(request, runner), runner))


def lazily(request: Request, runner: Runner) -> Delayed:
    return passes.answer_lazily(_question(request, runner), runner)


def _question(request: Request, runner: Runner) -> Question:
    query = Query.of(key_of(request), request.weight, request.where)
    dataset = open_dataset(request.datasets, request.storage_options, runner, request.text_options)
    scan = bind_one(dataset, query)
    return Question.of(request, runner, {"after": scan})
