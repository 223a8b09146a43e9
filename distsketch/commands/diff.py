"""diff: the keys that changed most, from the sketch of one side less the sketch of the other."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dask.delayed import Delayed

from distsketch.commands.ranking import passes
from distsketch.commands.ranking.following import check_applies, following, with_stored_names
from distsketch.commands.ranking.question import SIDES, Question, Side, key_of
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.folders import sums
from distsketch.folders.finder import holds_sketches
from distsketch.folders.selection import (
    Chosen,
    check_filters,
    choose,
    tell_overlap,
)
from distsketch.notes import tell
from distsketch.results.findings import Findings
from distsketch.results.result import Result
from distsketch.sketch.contents import Contents
from distsketch.sources.dataset import Dataset
from distsketch.sources.files import FileDataset
from distsketch.sources.open import bind_one, bind_sides, open_dataset


def run(request: Request, runner: Runner) -> Result:
    chosen = _chosen(request)
    question = _question(request, chosen, runner)
    findings = with_stored_names(passes.answer(question, runner), [*chosen.values()], runner)
    if not question.is_partial:
        _tell_of_empty_side(findings)
    return Result(findings)


def lazily(request: Request, runner: Runner) -> Delayed:
    return passes.answer_lazily(_question(request, _chosen(request), runner), runner)


def _given(request: Request, side: Side) -> tuple[Any, tuple[str, ...]]:
    """Return a side's source or sketches, and all its filters."""
    if side == "before":
        return request.before, (*request.where, *request.before_where)
    source = request.after if request.has("after") else request.before
    return source, (*request.where, *request.after_where)


def _chosen(request: Request) -> dict[Side, Chosen]:
    """Return the sketches of each side that is not data."""
    if not request.has("after") and not (request.before_where and request.after_where):
        raise UsageError(
            "diff takes two datasets, or one with the filters --before and --after "
            "(before_where and after_where in Python and job files)."
        )
    chosen = {}
    for side in SIDES:
        source, where = _given(request, side)
        if holds_sketches(source, request.storage_options):
            chosen[side] = choose(source, where, request.storage_options, side)
    if chosen and request.per:
        raise UsageError("--per needs the rows of both sides: a sketch does not know their groups.")
    if len(chosen) == 2:
        tell_overlap(chosen["before"], chosen["after"])
    return chosen


def _question(request: Request, chosen: dict[Side, Chosen], runner: Runner) -> Question:
    if not chosen:
        return _of_data(request, runner)
    sketches = {side: sums.total(each, runner) for side, each in chosen.items()}
    if len(sketches) == 1:
        return _against_sketch(request, chosen, sketches, runner)
    for side in SIDES:
        check_filters(chosen[side], sketches[side].origin.where)
    check_applies(request, sketches["after"])
    sums.compare_sides(sketches["before"].origin, sketches["after"].origin)
    return Question.of(request, runner, {}, sketches)


def _of_data(request: Request, runner: Runner) -> Question:
    key, storage = key_of(request), request.storage_options
    if not request.has("after"):  # One pass, in which the filters send each row to its sides.
        filters = request.before_where, request.after_where
        query = Query.of(key, request.weight, request.where, filters)
        scan = bind_one(open_dataset(request.before, storage, runner), query)
        return Question.of(request, runner, {None: scan})
    given = {side: _given(request, side) for side in SIDES}
    sides: dict[str, tuple[Dataset, Query]] = {
        side: (open_dataset(source, storage, runner), Query.of(key, request.weight, where))
        for side, (source, where) in given.items()
    }
    # Files that two versions of a table share cancel, but each side's own totals need them.
    wants_sides = request.exact or request.sides
    skip = not wants_sides and request.before_where == request.after_where
    scans = bind_sides(sides, skip_shared=skip)
    return Question.of(request, runner, {side: scans[side] for side in SIDES})


def _against_sketch(
    request: Request, chosen: dict[Side, Chosen], sketches: dict[Side, Contents], runner: Runner
) -> Question:
    """Read the side that is data as the other side's sketch was made."""
    ((sketched, sketch),) = sketches.items()
    (side,) = (side for side in SIDES if side != sketched)
    # --where may be meant for the data alone, but a filter for the sketch's own side must apply.
    own = tuple(text for text in chosen[sketched].other_filters if text not in request.where)
    check_filters(replace(chosen[sketched], other_filters=own), sketch.origin.where)
    data, where = _given(request, side)
    query = following(request, sketch, where)
    dataset = open_dataset(data, request.storage_options, runner)
    _check_filters_settled(sketch.origin.where, where, dataset, query, side)
    scan = bind_sides({side: (dataset, query)}, sketch.key_types)[side]
    origins = {sketched: sketch.origin, side: scan.origin}
    sums.compare_sides(origins["before"], origins["after"])
    return Question.of(request, runner, {side: scan}, sketches)


def _check_filters_settled(
    recorded: Sequence[str], given: Sequence[str], dataset: Dataset, query: Query, side: Side
) -> None:
    """Raise `UsageError` if a sketch left rows out, and `given` leaves open if the data should.

    A filter that chose partitions only says which part of the data the sketch stands for.
    """
    if not recorded or "true" in (text.strip().lower() for text in given):
        return
    files = dataset.files if isinstance(dataset, FileDataset) else []
    partitions = {name.lower() for file in files for name in file.partitions}
    columns = {name.lower() for name in dataset.schema(query).top_level} - partitions

    def columns_of(filters: Sequence[str]) -> set[str]:
        names = [name.lower() for name in Query.of_filters(filters).candidates]
        return columns & {*names, *(name.partition(".")[0] for name in names)}

    if unsettled := [text for text in recorded if columns_of([text]) - columns_of(given)]:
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
