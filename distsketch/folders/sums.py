"""Summing stored sketches of either kind, a few at a time, and finding names that a sum lost."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage, step, tree_sum
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.folders.finder import Stored, holds_sketches
from distsketch.folders.periods.recipe import period_mark
from distsketch.folders.selection import Chosen, choose
from distsketch.jit import Array
from distsketch.keys.indexing import Name
from distsketch.keys.kinds import KeyTypes
from distsketch.notes import tell
from distsketch.rows.sketch import RowContents, RowOrigin
from distsketch.sketch.book import Book
from distsketch.sketch.contents import Contents, Origin
from distsketch.storage.location import StorageOptions

_Kind = TypeVar("_Kind", Contents, RowContents)

# Sketch files that one task reads, one after the other.
FILES_PER_TASK = 16

# The identity of an input's rows, and whether they were added or subtracted.
_Signed = tuple[int, bool]


@dataclass(frozen=True)
class Sum(Generic[_Kind]):
    """A sum that knows which sketch each input came from, so that no rows count twice."""

    contents: _Kind
    first: str  # The first sketch's name.
    owners: dict[_Signed, str] = field(repr=False)  # Which sketch each part came from.
    # For each data file that was split into periods, and each way of splitting, one such sketch.
    splits: dict[tuple[_Signed, str], str] = field(repr=False)
    measures: dict[str, str]  # What the sketches measure, each with the first that does.

    @classmethod
    def of(cls, contents: _Kind, name: str) -> "Sum[_Kind]":
        origin = contents.origin
        owners = {(part, times > 0): name for part, times in origin.parts.items()}
        if isinstance(origin, RowOrigin):
            return cls(contents, name, owners, {}, {})
        splits = {}
        if origin.period:
            mark, by = period_mark(origin.period.name), origin.period.by
            splits = {((part ^ mark, added), by): name for part, added in owners}
        return cls(contents, name, owners, splits, {origin.measure: name} if origin.key else {})

    def __add__(self, other: "Sum[_Kind]") -> "Sum[_Kind]":
        ours, theirs = self.contents.origin.parts, other.contents.origin.parts
        for part, times in theirs.items():
            if ours.get(part, 0) * times > 0:
                raise _counted_twice(self.owners[part, times > 0], other.owners[part, times > 0])
        try:
            total = self.contents + other.contents
        except DistsketchError as error:
            raise DistsketchError(f"{self.first} and {other.first}: {error}") from None
        measures = self.measures | other.measures | self.measures  # The first of each, in order.
        return Sum(
            total, self.first, self.owners | other.owners, other.splits | self.splits, measures
        )

    def __neg__(self) -> "Sum[_Kind]":
        owners = {(part, not added): name for (part, added), name in self.owners.items()}
        splits = {
            ((part, not added), by): name for ((part, added), by), name in self.splits.items()
        }
        return Sum(-self.contents, self.first, owners, splits, self.measures)

    def check_splits(self) -> None:
        """Refuse a whole file beside one of its periods, and warn of two ways to split one file."""
        first_split: dict[_Signed, str] = {}
        for (rows, _), name in self.splits.items():
            if rows in self.owners:
                raise _counted_twice(self.owners[rows], name)
            if first_split.setdefault(rows, name) != name:
                tell(
                    f"{first_split[rows]} and {name} split one file in different ways. "
                    "Where their periods overlap, rows count twice."
                )
                return


sizeof.register(Sum, lambda total: total.contents.nbytes)


def _counted_twice(owner: str, again: str) -> DistsketchError:
    cause = f"{owner} is given twice" if owner == again else f"{again} repeats rows of {owner}"
    return DistsketchError(f"{cause}, so they would count twice. Leave one out.")


def total(chosen: Chosen, runner: Runner, minus: Chosen | None = None) -> Contents:
    """Return the sum of sketches of totals by key, less others.

    Raises `DistsketchError` if they do not combine, or if any rows would count twice.
    """
    cells = chosen.sketches[0].read().parameters.matrix.size
    whole, *subtracted = _sums(Stored.read, [chosen, minus], runner, cells)
    for part in (whole, *subtracted):
        warn_of_mixed(part.measures)
    for less in subtracted:
        compare_sides(less.contents.origin, whole.contents.origin, (less.first, whole.first))
        whole += -less
    whole.check_splits()
    return whole.contents


def total_rows(chosen: Chosen, runner: Runner, minus: Chosen | None = None) -> RowContents:
    """As `total`, for row sketches."""
    whole, *subtracted = _sums(Stored.read_rows, [chosen, minus], runner)
    for less in subtracted:
        whole += -less
    if whole.contents.rows < 0:
        raise DistsketchError("More rows are subtracted than there are. To compare, use 'compare'.")
    return whole.contents


def as_row_sketch(side: Any, storage: StorageOptions | None, runner: Runner) -> RowContents | None:
    """Return the sum of the sketches that a side of `compare` names, or None if it is data."""
    return total_rows(choose(side, (), storage), runner) if holds_sketches(side, storage) else None


def sum_of(read: Callable[[Stored], _Kind], sketches: Sequence[Stored]) -> Sum[_Kind]:
    """Sum some sketches in this thread, holding two at a time."""
    terms = (Sum.of(read(sketch), sketch.name) for sketch in sketches)
    return functools.reduce(operator.add, terms)


def _sums(
    read: Callable[[Stored], _Kind], sides: Sequence[Chosen | None], runner: Runner, cells: int = 1
) -> list[Sum[_Kind]]:
    """Sum each side that there is, in a tree."""
    load = functools.partial(sum_of, read)
    loads = [_in_groups("load-sketches", load, side.sketches) for side in sides if side]
    trees = [tree_sum("sum-sketches", leaves, cells) for leaves in loads]
    return runner.compute(trees, "Merging", [task for each in loads for task in each])


def _in_groups(
    name: str, function: Callable[..., Any], sketches: Sequence[Stored]
) -> list[Delayed]:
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
    tasks = _in_groups("find-names", functools.partial(_book_of, indices), sketches)
    united = step("join-names", _united, after=tasks)
    book: Book = runner.compute([united], "Finding names", tasks)[0]
    return replace(book, complete=False)


def _book_of(indices: Array, sketches: Sequence[Stored]) -> Book:
    return _united(*(sketch.read().book.only(indices) for sketch in sketches))


def _united(*books: Book) -> Book:
    return functools.reduce(Book.united, books)


def warn_of_mixed(measures: dict[str, str]) -> None:
    """Note sketches of different columns or filters. They do combine, but it is often a slip."""
    if len(measures) > 1:
        listed = "; ".join(f"{name} has {measure}" for measure, name in list(measures.items())[:3])
        tell(f"The sketches measure different things: {listed}.")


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
