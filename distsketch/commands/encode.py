"""encode: the sketch of a dataset."""

from dask.delayed import Delayed

from distsketch.commands.encoding import Flow, encoded
from distsketch.commands.request import Request
from distsketch.execution.graph import step
from distsketch.execution.runners import Runner
from distsketch.results.sketch import Sketch
from distsketch.sources.open import bind_one, open_dataset


def run(request: Request, runner: Runner) -> Sketch:
    flow = _plan(request, runner)
    return Sketch.holding(runner.compute([flow.contents], "Encoding", flow.leaves)[0])


def lazily(request: Request, runner: Runner) -> Delayed:
    return step("make-sketch", Sketch.holding, after=[_plan(request, runner).contents])


def _plan(request: Request, runner: Runner) -> Flow:
    parameters = request.parameters
    runner.budget().check_fits(parameters)
    dataset = open_dataset(request.datasets, request.storage_options, runner)
    return encoded(bind_one(dataset, request.query), parameters)
