"""diff: the keys that changed most, from the sketch of one side less the sketch of the other."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dask.delayed import Delayed

from distsketch.commands import stored
from distsketch.commands.ranking import passes
from distsketch.commands.ranking.question import Question, key_of
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.graph import add, step
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.folders import sums
from distsketch.folders.absences import missing_from
from distsketch.folders.chosen import Chosen
from distsketch.folders.finder import holds_sketches
from distsketch.folders.selection import check_filters, choose_sides
from distsketch.notes import tell
from distsketch.results.findings import SIDES, Findings, Side
from distsketch.results.missing import Missing
from distsketch.results.result import Result
from distsketch.sketch.mixed import labels_of
from distsketch.sources.dataset import Dataset
from distsketch.sources.files import FileDataset
from distsketch.sources.open import bind_one, bind_sides, open_dataset


def run(request: Request, runner: Runner) -> Result:
    chosen = _chosen(request)
    if len(chosen) == 2:
        result = stored.largest_keys(request, runner, chosen["after"], chosen["before"])
    else:
        findings = passes.answer(_question(request, chosen, runner), runner)
        result = stored.result_of(findings, [*chosen.values()], runner)
    if not result.findings.subject.is_partial:
        _tell_of_empty_side(result.findings)
    return result


def lazily(request: Request, runner: Runner) -> Delayed:
    chosen = _chosen(request)
    if len(chosen) == 2:
        result = stored.largest_keys(request, runner, chosen["after"], chosen["before"])
        return step("take-result", add, result)
    answer = passes.answer_lazily(_question(request, chosen, runner), runner)
    return step("add-missing", _lacking, missing_from(*chosen.values()), after=[answer])


def _lacking(missing: Missing, result: Result) -> Result:
    return replace(result, absent=missing)


def _given(request: Request, side: Side) -> tuple[Any, tuple[str, ...]]:
    """Return a side's source or sketches, and all its filters."""
    if side == "before":
        return request.before, (*request.where, *request.before_where)
    source = request.after if request.has("after") else request.before
    return source, (*request.where, *request.after_where)


def _chosen(request: Request) -> dict[Side, Chosen]:
    """Return the sketches of each side that is not data."""
    has_filters = request.before_where and request.after_where
    if request.last and (request.has("after") or request.before_where or request.after_where):
        raise UsageError("--last chooses both sides from one folder, with no --before or --after.")
    if not (request.has("after") or has_filters or request.last):
        raise UsageError(
            "diff takes two datasets, or one with the filters --before and --after "
            "(before_where and after_where in Python and job files), or a folder of sketches "
            "with --last."
        )
    given = [request.before, request.after] if request.has("after") else [request.before]
    are_sketches = [holds_sketches(source, request.storage_options) for source in given]
    sources = {side: given[-i] for i, side in enumerate(SIDES) if are_sketches[-i]}
    if not sources and (request.last or request.matched):
        option = "--last" if request.last else "--matched"
        raise UsageError(f"{option} chooses among sketches, and this is data. Use filters for it.")
    if len(sources) == 1 and request.per:
        raise UsageError("--per needs the rows of both sides, or the sketches of both.")
    filters = {"before": request.before_where, "after": request.after_where}
    return choose_sides(sources, filters, stored.choice_of(request))


def _question(request: Request, chosen: dict[Side, Chosen], runner: Runner) -> Question:
    if not chosen:
        return _of_data(request, runner)
    ((side, sketches),) = chosen.items()
    return _against_sketch(request, side, sketches, runner)


def _of_data(request: Request, runner: Runner) -> Question:
    key, storage, text = key_of(request), request.storage_options, request.text_options
    if not request.has("after"):  # One pass, in which the filters send each row to its sides.
        filters = request.before_where, request.after_where
        query = Query.of(key, request.weight, request.where, filters)
        scan = bind_one(open_dataset(request.before, storage, runner, text), query)
        return Question.of(request, runner, {None: scan})
    given = {side: _given(request, side) for side in SIDES}
    sides: dict[str, tuple[Dataset, Query]] = {
        side: (open_dataset(source, storage, runner, text), Query.of(key, request.weight, where))
        for side, (source, where) in given.items()
    }
    # Files that two versions of a table share cancel, but each side's own totals need them.
    wants_sides = request.exact or request.sides
    skip = not wants_sides and request.before_where == request.after_where
    scans = bind_sides(sides, skip_shared=skip)
    return Question.of(request, runner, {side: scans[side] for side in SIDES})


def _against_sketch(request: Request, sketched: Side, chosen: Chosen, runner: Runner) -> Question:
    """Read the side that is data as the other side's sketch was made."""
    terms = sums.total(chosen, runner).terms
    sketch = labels_of(terms)
    (side,) = (side for side in SIDES if side != sketched)
    # --where may be meant for the data alone, but a filter for the sketch's own side must apply.
    own = tuple(text for text in chosen.other_filters if text not in request.where)
    check_filters(replace(chosen, other_filters=own), sketch.origin.where)
    data, where = _given(request, side)
    query = stored.following(request, sketch, where)
    dataset = open_dataset(data, request.storage_options, runner, request.text_options)
    _check_filters_settled(sketch.origin.where, where, dataset, query, side)
    scan = bind_sides({side: (dataset, query)}, sketch.key_types)[side]
    origins = {sketched: sketch.origin, side: scan.origin}
    sums.compare_sides(origins["before"], origins["after"])
    return Question.of(request, runner, {side: scan}, {sketched: terms})


def _check_filters_settled(
    recorded: Sequence[str], given: Sequence[str], dataset: Dataset, query: Query, side: Side
) -> None:
    """Raise `UsageError` if a sketch left rows out, and `given` leaves open if the data should.

    A filter that chose partitions only says which part of the data the sketch stands for.
    """
    if not recorded:
        return
    files = dataset.files if isinstance(dataset, FileDataset) else []
    partitions = {name.lower() for file in files for name in file.partitions}
    columns = {name.lower() for name in dataset.schema(query).top_level} - partitions
    if unsettled := stored.unsettled_filters(recorded, given, columns, {}):
        alike = " ".join(f"--{side} {shlex.quote(text)}" for text in unsettled)
        raise UsageError(
            f"The sketch holds only the rows where {' and '.join(unsettled)}. To read the data "
            f"likewise, add {alike}. To read all of it, add --{side} true. "
            f"(In Python and job files, that is {side}_where.)"
        )


def _tell_of_empty_side(findings: Findings) -> None:
    """A filter that nothing passes makes every key look new, or gone."""
    for number, side in enumerate(SIDES):
        rows = sum(each.side_rows[number] for each in findings.listings if each.side_rows)
        if findings.rows and not rows:
            tell(f"The {side} side has no rows, so these are just the other's totals.")
