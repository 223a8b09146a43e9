"""Summing stored sketches of either kind, a few at a time, and finding names that a sum lost."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage, step, tree_sum
from distsketch.execution.runners import Runner
from distsketch.expr.formula import zone_advice
from distsketch.expr.query import Query
from distsketch.folders.chosen import Chosen
from distsketch.folders.finder import Stored
from distsketch.folders.members import Pairs, short_periods
from distsketch.folders.periods.recipe import period_mark
from distsketch.jit import Array
from distsketch.keys.indexing import Name
from distsketch.keys.kinds import KeyTypes
from distsketch.notes import tell
from distsketch.results.text import listed
from distsketch.rows.sketch import RowContents
from distsketch.sketch.book import Book
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.mixed import labels_of
from distsketch.sketch.parameters import Parameters

_Kind = TypeVar("_Kind", Contents, RowContents)

# Sketch files that one task reads, one after the other, at the least.
FILES_PER_TASK = 8
# More files make tasks longer and not more, so that no more sums wait in memory.
_TASKS_PER_THREAD = 2
_RUN = 16  # See `sum_of`.
_IN_PAIRS = 1 << 30  # As the cells of a `tree_sum`: sums meet two by two, so few wait.

# The identity of an input's rows, and whether they were added or subtracted.
_Signed = tuple[int, bool]


@dataclass(frozen=True)
class Sources:
    """Which sketches went into a sum, and which input each had, so that no rows count twice."""

    first: str  # The first sketch's name.
    times: dict[int, int] = field(repr=False)  # How often each input was added, in all.
    owners: dict[_Signed, str] = field(repr=False)  # Which sketch each input came from.
    # For each data file that was split into periods, and each way of splitting, one such sketch.
    splits: dict[tuple[_Signed, str], str] = field(repr=False)
    measures: dict[str, str]  # What the sketches measure, each with the first that does.
    rows: dict[Pairs, int] = field(repr=False)  # Of each sketch, by its labels.

    @classmethod
    def of(cls, sketch: Stored, contents: Contents | RowContents) -> "Sources":
        origin, name, splits, measures = contents.origin, sketch.name, {}, {}
        owners = {(part, times > 0): name for part, times in origin.parts.items()}
        if isinstance(origin, Origin):
            measures = {origin.measure: name} if origin.key else {}
            if origin.period:
                mark, by = period_mark(origin.period.name), origin.period.by
                splits = {((part ^ mark, added), by): name for part, added in owners}
        rows = {tuple(sketch.labels.items()): contents.rows}
        return cls(name, origin.parts, owners, splits, measures, rows)

    def __add__(self, other: "Sources") -> "Sources":
        """Raises `DistsketchError` if both have the same rows."""
        times = dict(self.times)
        for part, more in other.times.items():
            if times.get(part, 0) * more > 0:
                raise _counted_twice(self.owners[part, more > 0], other.owners[part, more > 0])
            times[part] = times.get(part, 0) + more
        return Sources(
            self.first,
            times,
            self.owners | other.owners,
            other.splits | self.splits,
            self.measures | other.measures | self.measures,  # The first of each, in order.
            self.rows | other.rows,
        )

    def __neg__(self) -> "Sources":
        return replace(
            self,
            times={part: -times for part, times in self.times.items()},
            owners={(part, not added): name for (part, added), name in self.owners.items()},
            splits={((p, not added), by): name for ((p, added), by), name in self.splits.items()},
        )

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


@dataclass(frozen=True)
class Sum(Generic[_Kind]):
    """A sum of stored sketches. Those of each size and seed are summed apart."""

    # For each Φ, the name of the first sketch that has it, and the sum. Row sketches have None.
    sizes: dict[Parameters | None, tuple[str, _Kind]]
    sources: Sources

    @classmethod
    def of(cls, sketch: Stored, contents: _Kind) -> "Sum[_Kind]":
        size = contents.parameters if isinstance(contents, Contents) else None
        return cls({size: (sketch.name, contents)}, Sources.of(sketch, contents))

    @property
    def terms(self) -> list[_Kind]:
        """The sum of each size."""
        return [contents for _, contents in self.sizes.values()]

    def __add__(self, other: "Sum[_Kind]") -> "Sum[_Kind]":
        """Raises `DistsketchError` if the sketches do not combine, or rows would count twice."""
        sources, sizes = self.sources + other.sources, dict(self.sizes)
        if other.sizes.keys() - sizes.keys():
            check_comparable(self, other)
        for size, (name, theirs) in other.sizes.items():
            if size in sizes:
                first, ours = sizes[size]
                with naming(first, name):
                    sizes[size] = first, ours + theirs
            else:
                sizes[size] = name, theirs
        return Sum(sizes, sources)

    def __neg__(self) -> "Sum[_Kind]":
        sizes = {size: (name, -contents) for size, (name, contents) in self.sizes.items()}
        return Sum(sizes, -self.sources)


sizeof.register(Sum, lambda total: sum(term.nbytes for term in total.terms))


def check_comparable(ours: Sum[Any], theirs: Sum[Any]) -> None:
    """Raise `DistsketchError` if two sums of totals by key differ in more than size and seed."""
    with naming(ours.sources.first, theirs.sources.first):
        labels_of(ours.terms + theirs.terms)


@contextmanager
def naming(*sketches: str, advice: str = "") -> Iterator[None]:
    """Say which sketches an error in this block is about."""
    try:
        yield
    except DistsketchError as error:
        raise DistsketchError(f"{' and '.join(sketches)}: {error}{advice}") from None


def _counted_twice(owner: str, again: str) -> DistsketchError:
    cause = f"{owner} is given twice" if owner == again else f"{again} repeats rows of {owner}"
    return DistsketchError(f"{cause}, so they would count twice. Leave one out.")


def total(chosen: Chosen, runner: Runner, minus: Chosen | None = None) -> Sum[Contents]:
    """Return the sum of sketches of totals by key, less others.

    Raises `DistsketchError` if they do not combine, or if any rows would count twice.
    """
    sides = [side.sketches for side in (chosen, minus) if side]
    whole, *subtracted = sums_of(Stored.read, sides, runner)
    check_sides([(part.sources, labels_of(part.terms).origin) for part in (whole, *subtracted)])
    tell_of_short_periods(chosen, [part.sources.rows for part in (whole, *subtracted)])
    return whole + -subtracted[0] if subtracted else whole


def of_one_size(total: Sum[Contents], user: str) -> Contents:
    """Return a sum that has one Φ, or raise `DistsketchError`. `user` is what needs that."""
    (first, ours), *others = total.sizes.values()
    advice = (
        f" {user} needs one size and seed, so else choose the periods of one with --where. "
        "decode, diff, query and history take the sketches as they are."
    )
    for name, theirs in others:
        with naming(first, name, advice=advice):
            ours.parameters.check_same(theirs.parameters)
    return ours


def total_rows(chosen: Chosen, runner: Runner, minus: Chosen | None = None) -> RowContents:
    """As `total`, for row sketches."""
    sides = [side.sketches for side in (chosen, minus) if side]
    whole, *subtracted = sums_of(Stored.read_rows, sides, runner)
    (contents,) = (whole + -subtracted[0] if subtracted else whole).terms
    if contents.rows < 0:
        raise DistsketchError("More rows are subtracted than there are. To compare, use 'compare'.")
    return contents


def sum_of(read: Callable[[Stored], _Kind], sketches: Sequence[Stored]) -> Sum[_Kind]:
    """Sum some sketches in this thread, holding three at a time.

    An addition costs as much as the larger term holds, so a few are summed before they join it.
    """

    def total_of(terms: Iterable[Sum[_Kind]]) -> Sum[_Kind]:
        return functools.reduce(operator.add, terms)

    runs = (sketches[start : start + _RUN] for start in range(0, len(sketches), _RUN))
    return total_of(total_of(Sum.of(sketch, read(sketch)) for sketch in run) for run in runs)


def sum_graph(
    read: Callable[[Stored], Any], sketches: Sequence[Stored], threads: int
) -> tuple[Delayed, list[Delayed]]:
    """Return the graph of a `Sum`, and the tasks in it that read."""
    loads = _in_groups("load-sketches", functools.partial(sum_of, read), sketches, threads)
    return tree_sum("sum-sketches", loads, _IN_PAIRS), loads


def sums_of(
    read: Callable[[Stored], _Kind], sides: Sequence[Sequence[Stored]], runner: Runner
) -> list[Sum[_Kind]]:
    """Sum the sketches of each side."""
    graphs = [sum_graph(read, side, runner.threads) for side in sides]
    loads = [task for _, tasks in graphs for task in tasks]
    return runner.compute([graph for graph, _ in graphs], "Merging", loads)


def _in_groups(
    name: str, function: Callable[..., Any], sketches: Sequence[Stored], threads: int
) -> list[Delayed]:
    """Share the sketches between a few tasks for each thread."""
    size = max(FILES_PER_TASK, math.ceil(len(sketches) / (_TASKS_PER_THREAD * threads)))
    stage, starts = Stage(name), range(0, len(sketches), size)
    return [stage.task(function, sketches[start : start + size]) for start in starts]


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
    tasks = _in_groups("find-names", functools.partial(_book_of, indices), sketches, runner.threads)
    united = step("join-names", _united, after=tasks)
    book: Book = runner.compute([united], "Finding names", tasks)[0]
    return replace(book, complete=False)


def _book_of(indices: Array, sketches: Sequence[Stored]) -> Book:
    books = (sketch.read().book.only(indices) for sketch in sketches)
    return functools.reduce(Book.united, books)


def _united(*books: Book) -> Book:
    return functools.reduce(Book.united, books)


def check_sides(sides: Sequence[tuple[Sources, Origin]]) -> None:
    """Check a sum, and any that is subtracted from it, for slips. See `Sources.check_splits`."""
    (whole, origin), *subtracted = sides
    for sources, _ in sides:
        warn_of_mixed(sources.measures)
    for less, its_origin in subtracted:
        compare_sides(its_origin, origin, (less.first, whole.first))
        whole += -less
    whole.check_splits()


def tell_of_short_periods(chosen: Chosen, counts: Sequence[Mapping[Pairs, int]]) -> None:
    """Note the periods, among those that were read, that have far fewer rows than those nearby."""
    rows = {labels: number for each in counts for labels, number in each.items()}
    if short := short_periods(chosen.roles, chosen.every, rows):
        tell(f"Far fewer rows than the periods nearby, so perhaps partial: {listed(short, '; ')}.")


def warn_of_mixed(measures: dict[str, str]) -> None:
    """Note sketches of different columns or filters. They do combine, but it is often a slip."""
    if len(measures) > 1:
        listed = "; ".join(f"{name} has {measure}" for measure, name in list(measures.items())[:3])
        tell(f"The sketches measure different things: {listed}.")


def compare_sides(
    before: Origin, after: Origin, names: tuple[str, str] = ("before", "after")
) -> None:
    """Warn if two sides measure different things. Two ranges of the same columns do not.

    Raises if they read one column on the clocks of two zones, which shows changes where none is.
    Where only --by read it, that is a note: two sites may well be compared by their local days.
    """
    for column, zone in before.zones.items():
        if (other := after.zones.get(column, zone)) == zone:
            continue
        clash = (
            f"The sides read the clock of the column '{column}', whose zone is {zone} in "
            f"{names[0]}, but {other} in {names[1]}."
        )
        if column in _columns_read(before) | _columns_read(after):
            raise DistsketchError(f"{clash} Encode again. {zone_advice(column)}")
        tell(f"{clash} So each has its own local periods.")
    if not before.key or not after.key:
        return
    is_same = (before.key, before.weight) == (after.key, after.weight)
    if not is_same or _filtered_columns(before) != _filtered_columns(after):
        warn_of_mixed({before.measure: names[0], after.measure: names[1]})


def _columns_read(origin: Origin) -> set[str]:
    return {name.lower() for name in Query.of(origin.key, origin.weight, origin.where).candidates}


def _filtered_columns(origin: Origin) -> set[str]:
    return {name.lower() for name in Query.of_filters(origin.where).candidates}
