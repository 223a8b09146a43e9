"""encode: the sketch of a dataset."""

from dask.delayed import Delayed

from distsketch.commands.encoding import Flow, encoded
from distsketch.commands.request import Request
from distsketch.execution.graph import step
from distsketch.execution.runners import Runner
from distsketch.results.forms import SketchFile
from distsketch.sketch.sketch import Sketch
from distsketch.sources.binding import open_source


def run(request: Request, runner: Runner) -> Sketch:
    flow = _plan(request, runner)
    return Sketch.holding(runner.compute([flow.contents], "Encoding", flow.leaves)[0])


def lazily(request: Request, runner: Runner) -> Delayed:
    return step("make-sketch", Sketch.holding, after=[_plan(request, runner).contents])


def _plan(request: Request, runner: Runner) -> Flow:
    parameters = request.parameters
    runner.check_fits(parameters)
    source = open_source(
        request.datasets, request.query, parameters, runner, request.storage_options
    )
    return encoded(source, parameters)


def present(sketch: Sketch, request: Request) -> SketchFile:
    return SketchFile(sketch.to_bytes(), sketch.rows)
