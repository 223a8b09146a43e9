"""Stored sketches, as commands use them: chosen by label, summed, and asked for names."""

import functools
import logging
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.graph import Stage, step, tree_sum
from distsketch.execution.runners import Runner
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.query import Query
from distsketch.folders.finder import Chosen, Stored, choose
from distsketch.folders.sketch_sums import Merged
from distsketch.jit import Array
from distsketch.keys.indexing import Name
from distsketch.keys.kinds import KeyTypes
from distsketch.sketch.book import Book
from distsketch.sketch.contents import Contents, Origin

_log = logging.getLogger("distsketch")

# Sketch files that one task reads, one after the other.
FILES_PER_TASK = 16


def choose_sum(request: Request) -> tuple[Chosen, Chosen | None]:
    """Choose the sketches to add, and those to subtract. Filters on labels apply to both."""
    storage, has_minus = request.storage_options, request.has("minus")
    plus = choose(request.sketches, request.where, storage, "added" if has_minus else "")
    if not has_minus:
        return plus, None
    return plus, choose(request.minus, plus.label_filters, storage, "subtracted")


def check_filters(chosen: Chosen, origin: Origin) -> None:
    """With no data to read, a filter can only choose sketches, or repeat one of their own."""
    for text in chosen.other_filters:
        if text not in origin.where:
            with suppress(UnknownColumnError):  # Any other fault in the filter is told as it is.
                Query.of_filters(text).resolved(chosen.sketches[0].labels, "the labels")
            names = ", ".join(chosen.sketches[0].labels)
            hint = f" Here it can only choose sketches by their labels: {names}." if names else ""
            raise UsageError(
                f"--where '{text}' cannot change what a sketch holds. "
                f"Give it when you encode.{hint}"
            )


def total(chosen: Chosen, runner: Runner, minus: Chosen | None = None) -> Contents:
    """Sum sketches, less others, in a tree."""
    sides = [chosen] if minus is None else [chosen, minus]
    cells = chosen.sketches[0].read().parameters.matrix.size
    loads = [in_groups("load-sketches", merged, side.sketches) for side in sides]
    sums = [tree_sum("sum-sketches", leaves, cells) for leaves in loads]
    parts: list[Merged] = runner.compute(sums, "Merging", [task for each in loads for task in each])
    for part in parts:
        warn_of_mixed(part.measures)
    whole = parts[0]
    if minus is not None:
        less = parts[1]
        compare_sides(less.contents.origin, whole.contents.origin, (less.first, whole.first))
        whole += -less
    whole.check_splits()
    return whole.contents


def merged(sketches: Sequence[Stored]) -> Merged:
    """Sum some sketches, holding two at a time."""
    return functools.reduce(operator.add, (Merged.of(s.read(), s.name) for s in sketches))


def in_groups(name: str, function: Callable[..., Any], sketches: Sequence[Stored]) -> list[Delayed]:
    """Make a task for every few sketches."""
    stage, starts = Stage(name), range(0, len(sketches), FILES_PER_TASK)
    return [stage.task(function, sketches[start : start + FILES_PER_TASK]) for start in starts]


def names_in(
    sides: Sequence[Chosen | None], key_types: KeyTypes, indices: Array, runner: Runner
) -> dict[int, Name]:
    """Look in each sketch's own book for names that their sum has lost."""
    return names_kept(book_of(sides, indices, runner), key_types, indices)


def names_kept(book: Book, key_types: KeyTypes, indices: Array) -> dict[int, Name]:
    """Return the names that a book holds. It cannot speak for keys that may be from elsewhere."""
    held = indices[np.isin(indices, book.indices)]
    pairs = zip(held.tolist(), book.look_up(key_types, held), strict=True)
    return {index: name for index, name in pairs if name}


def book_of(sides: Sequence[Chosen | None], indices: Array, runner: Runner) -> Book:
    """Return what the sketches' own books have of some keys. One sketch has lost nothing."""
    sketches = [sketch for side in sides if side for sketch in side.sketches]
    if not len(indices) or len(sketches) < 2:
        return Book(complete=False)
    tasks = in_groups("find-names", functools.partial(_book_of, indices), sketches)
    united = step("join-names", _united, after=tasks)
    book: Book = runner.compute([united], "Finding names", tasks)[0]
    return replace(book, complete=False)


def _book_of(indices: Array, sketches: Sequence[Stored]) -> Book:
    return _united(*(sketch.read().book.only(indices) for sketch in sketches))


def _united(*books: Book) -> Book:
    return functools.reduce(Book.united, books)


def warn_of_mixed(measures: dict[str, str]) -> None:
    """Sketches of other columns or filters do combine, and may be meant to. Often it is a slip."""
    if len(measures) > 1:
        listed = "; ".join(f"{name} has {measure}" for measure, name in list(measures.items())[:3])
        _log.warning(f"The sketches measure different things: {listed}.")


def compare_sides(
    before: Origin, after: Origin, names: tuple[str, str] = ("before", "after")
) -> None:
    """Warn if two sides measure different things. Two ranges of the same columns do not."""
    if not before.key or not after.key:
        return
    is_same = (before.key, before.weight) == (after.key, after.weight)
    if not is_same or _filtered_columns(before) != _filtered_columns(after):
        warn_of_mixed({before.measure: names[0], after.measure: names[1]})


def _filtered_columns(origin: Origin) -> set[str]:
    return {name.lower() for name in Query.of_filters(origin.where).candidates}
