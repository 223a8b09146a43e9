"""decode: the largest keys of stored sketches, with their data where that is given."""

from distsketch.commands import stored
from distsketch.commands.ranking import passes
from distsketch.commands.ranking.question import Question
from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.runners import Runner
from distsketch.folders import sums
from distsketch.folders.chosen import Chosen
from distsketch.folders.periods.overlap import same_totals
from distsketch.folders.selection import check_filters, choose_terms
from distsketch.results.result import Result
from distsketch.sketch.contents import Contents
from distsketch.sketch.mixed import labels_of
from distsketch.sources.dataset import Scan
from distsketch.sources.open import bind_one, open_dataset
from distsketch.sources.shard_encoder import sketch_graph

# Floats summed in another order differ by far less than this share of the largest cell.
_FLOAT_TOLERANCE = 1e-9


def run(request: Request, runner: Runner) -> Result:
    plus, minus = choose_terms(request.sketches, request.minus, stored.choice_of(request))
    if not request.has("data"):
        return stored.largest_keys(request, runner, plus, minus)
    if request.per:
        raise UsageError("--per does not go with --data. Use 'top --per' on the data.")
    total = sums.total(plus, runner, minus)
    if request.exact:  # It checks the rows against the cells, and with that what a filter leaves.
        contents = sums.of_one_size(total, "--exact")
    else:
        contents = labels_of(total.terms)
        check_filters(plus, contents.origin.where)
    scan = _data_behind(contents, plus, request, runner)
    question = Question.of(request, runner, {"after": scan}, {"after": total.terms})
    return stored.result_of(passes.answer(question, runner), [plus, minus], runner)


def _data_behind(contents: Contents, chosen: Chosen, request: Request, runner: Runner) -> Scan:
    """Open --data as the sketch read it."""
    filters = request.where if _names_columns(chosen) else chosen.other_filters
    query = stored.following(request, contents, (*filters, *contents.origin.where))
    parameters = contents.parameters
    runner.budget().check_fits(parameters)
    dataset = open_dataset(request.data, request.storage_options, runner, request.text_options)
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
    if not same_totals(sketch, data, _FLOAT_TOLERANCE):
        raise DistsketchError(
            f"--data is not the data of the sketch ({data.rows:,} rows against {sketch.rows:,}, "
            "with other totals). For --exact, name just those files, or narrow them with --where."
        )
