"""encode: the sketch of a dataset."""

from dask.delayed import Delayed

from distsketch.commands.request import Request
from distsketch.execution.graph import step
from distsketch.execution.runners import Runner
from distsketch.results.sketch import Sketch
from distsketch.sources.open import bind_one, open_dataset
from distsketch.sources.shard_encoder import sketch_graph


def run(request: Request, runner: Runner) -> Sketch:
    graph, shards = _graph(request, runner)
    return Sketch.holding(runner.compute([graph], "Encoding", shards)[0])


def lazily(request: Request, runner: Runner) -> Delayed:
    return step("make-sketch", Sketch.holding, after=[_graph(request, runner)[0]])


def _graph(request: Request, runner: Runner) -> tuple[Delayed, list[Delayed]]:
    parameters = request.parameters
    runner.budget().check_fits(parameters)
    dataset = open_dataset(request.datasets, request.storage_options, runner, request.text_options)
    return sketch_graph(bind_one(dataset, request.query), parameters)
