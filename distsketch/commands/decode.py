"""decode: the largest keys of stored sketches, with their data where that is given."""

from distsketch.commands.ranking import passes
from distsketch.commands.ranking.following import check_applies, following, with_stored_names
from distsketch.commands.ranking.question import Question, Side
from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.runners import Runner
from distsketch.folders import sums
from distsketch.folders.selection import (
    Chosen,
    check_filters,
    choose_terms,
)
from distsketch.results.result import Result
from distsketch.sketch.contents import Contents
from distsketch.sources.dataset import Scan
from distsketch.sources.open import bind_one, open_dataset
from distsketch.sources.shard_encoder import sketch_graph

# Floats summed in another order differ by far less than this share of the largest cell.
_FLOAT_TOLERANCE = 1e-9


def run(request: Request, runner: Runner) -> Result:
    plus, minus = choose_terms(
        request.sketches, request.minus, request.where, request.storage_options
    )
    contents = sums.total(plus, runner, minus)
    if not (request.has("data") and request.exact):  # Only --exact checks what a filter leaves.
        check_filters(plus, contents.origin.where)
    scans: dict[Side | None, Scan] = {}
    if request.has("data"):
        scans["after"] = _data_behind(contents, plus, request, runner)
    else:
        check_applies(request, contents)
    findings = passes.answer(Question.of(request, runner, scans, {"after": contents}), runner)
    return Result(with_stored_names(findings, [plus, minus], runner))


def _data_behind(contents: Contents, chosen: Chosen, request: Request, runner: Runner) -> Scan:
    """Open --data as the sketch read it."""
    filters = request.where if _names_columns(chosen) else chosen.other_filters
    query = following(request, contents, (*filters, *contents.origin.where))
    parameters = contents.parameters
    runner.budget().check_fits(parameters)
    dataset = open_dataset(request.data, request.storage_options, runner)
    scan = bind_one(dataset, query, contents.key_types)
    if request.exact:
        graph, shards = sketch_graph(scan, parameters)
        _check_same_rows(contents, runner.compute([graph], "Checking", shards)[0])
    return scan


def _names_columns(chosen: Chosen) -> bool:
    """Whether the sketches' label is a column of the data, so that its filters narrow that too."""
    period = chosen.sketches[0].read().origin.period
    return period is None or period.by == chosen.label


def _check_same_rows(sketch: Contents, data: Contents) -> None:
    """Exact totals of other rows than the sketch's would be a wrong answer that looks right."""
    if any(times < 0 for times in sketch.origin.parts.values()):
        raise UsageError(
            "--exact cannot tell which of --data was subtracted. "
            "Use 'distsketch diff BEFORE AFTER --exact' on the datasets."
        )
    ours, theirs = sketch.cells, data.cells
    if "float" in (ours.kind, theirs.kind):
        same = (ours + -theirs).largest() <= _FLOAT_TOLERANCE * ours.suiting(theirs).largest()
    else:
        same = ours.same_as(theirs)
    if not same:
        raise DistsketchError(
            f"--data is not the data of the sketch ({data.rows:,} rows against {sketch.rows:,}, "
            "with other totals). For --exact, name just those files, or narrow them with --where."
        )
