"""From the rows that did not cancel to those that were removed, added and changed."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distsketch.jit import Array, helper, kernel
from distsketch.rows.matching import NO_MEASURES, Measures, all_close
from distsketch.rows.remainder import SignedRows

CHANGED, REMOVED, ADDED = KINDS = range(3)
ABSENT = -1  # The place of a row on the side that lacks it.
# Rows that share an id are paired by likeness, unless there are more pairs than this to try.
MOST_PAIRS = 4096


class Changes(NamedTuple):
    """Differences, with a line for each in every array. A pair is of BEFORE's and AFTER's."""

    ids: Array
    contents: Array  # A pair.
    places: Array  # A pair.
    copies: Array
    columns: Array  # A mask over `RowHasher.values`: where a changed row changed.
    explained: Array  # Whether it is a changed row whose columns are known.

    @classmethod
    def joined(cls, parts: Sequence["Changes"]) -> "Changes":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.ids)

    @property
    def kinds(self) -> Array:
        kinds: Array = REMOVED * (self.places[:, 1] == ABSENT) + ADDED * (
            self.places[:, 0] == ABSENT
        )
        return kinds

    @property
    def first_places(self) -> Array:
        """The place of each in BEFORE or, for an added row, in AFTER."""
        return np.where(self.places[:, 0] == ABSENT, self.places[:, 1], self.places[:, 0])

    def take(self, lines: Array) -> "Changes":
        return Changes(*(array.take(lines, axis=0) for array in self))

    def earliest(self, n: int) -> "Changes":
        """Return the first n of each kind, in the order of their places, so few are read again."""
        kinds, places, lines = self.kinds, self.first_places, []
        for kind in KINDS:
            own = np.flatnonzero(kinds == kind)
            if len(own) > n:
                own = own[places[own] <= np.partition(places[own], n)[n]]
            lines.append(own[np.argsort(places[own], kind="stable")[:n]])
        return self.take(np.concatenate(lines))

    def chosen(self, n: int) -> "Changes":
        """Choose n rows to show, taking each kind in turn. One with copies is there that often."""
        n = min(n, int(self.copies.sum()))
        first = self.earliest(n)
        kinds, lines = first.kinds, []
        for kind in KINDS:
            own = np.flatnonzero(kinds == kind)
            ends = np.minimum(np.cumsum(first.copies[own]), n)
            lines.append(np.repeat(own, np.diff(ends, prepend=0)))
        turns = np.concatenate([np.arange(len(own)) for own in lines])
        return first.take(np.concatenate(lines)[np.argsort(turns, kind="stable")[:n]])


@dataclass(frozen=True)
class Counts:
    """The sums over some changes. Those of different ids add up."""

    rows: Array  # Of each kind.
    squares: Array  # Of each id's rows, for each kind. Rows that share one make a sample less sure.
    columns: Array  # In how many rows each column is known to have changed.
    explained: int  # The changed rows whose columns are known.
    lines: int  # Of the changes, each of which can have many copies.
    shared_ids: int  # The ids of changed rows that have other differences too.

    @classmethod
    def of(cls, changes: Changes) -> "Counts":
        kinds, copies, ids = changes.kinds, changes.copies, np.sort(changes.ids)
        shared = np.unique(ids[1:][ids[1:] == ids[:-1]])
        rows = by_id = [copies[kinds == kind] for kind in KINDS]
        if len(shared):
            shared = shared[np.isin(shared, changes.ids[kinds == CHANGED])]
            numbers = np.unique(changes.ids, return_inverse=True)[1]
            by_id = [np.bincount(numbers[kinds == kind], rows[kind]) for kind in KINDS]
        return cls(
            np.array([own.sum() for own in rows]),
            np.array([np.square(own, dtype=float).sum() for own in by_id]),
            np.einsum("i,ij->j", copies, changes.columns),
            int(copies[changes.explained].sum()),
            changes.size,
            len(shared),
        )

    def as_one_id(self) -> "Counts":
        """Correct a sum whose terms were parts of the changes of one id."""
        is_shared = self.rows[CHANGED] > 0 and self.lines > 1
        return replace(self, squares=np.square(self.rows, dtype=float), shared_ids=int(is_shared))

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*map(operator.add, vars(self).values(), vars(other).values()))


def changes_of(
    rows: SignedRows,
    known: Array | None = None,
    measures: Measures = NO_MEASURES,
    most_pairs: int = MOST_PAIRS,
) -> Changes:
    """Pair the rows that each id lost with those that it gained.

    `known` tells which rows have their cells, if not all do. With `measures`, two cells of one
    shape differ only if they are not close. An id with over `most_pairs` is paired in the order of
    its contents.
    """
    known = np.ones(rows.size, bool) if known is None else known
    order, left = np.flatnonzero(rows.copies), rows.copies.copy()
    order = order[np.argsort(rows.ids[order])]
    ids, is_first = rows.ids[order], np.ones(len(order), bool)
    is_first[1:] = ids[1:] != ids[:-1]
    starts = np.flatnonzero(is_first)
    sizes = np.diff(starts, append=len(order))
    parts = [_pair_two(order[starts[sizes == 2]], order[starts[sizes == 2] + 1], left)]
    if (crowded := sizes > 2).any():
        own = order[np.repeat(crowded, sizes)]
        own = own[np.lexsort([rows.contents[own], rows.ids[own]])]  # However they came.
        parts.append(_pair_many(rows.cells, measures, known, own, sizes[crowded], left, most_pairs))
    alone = order[left[order] != 0]
    sides = np.column_stack([left[alone] < 0, left[alone] > 0])
    parts.append((np.where(sides, alone[:, np.newaxis], ABSENT), np.abs(left[alone])))
    pairs, copies = map(np.concatenate, zip(*parts, strict=True))
    before, after = np.ascontiguousarray(pairs.T)
    explained = (before != ABSENT) & (after != ABSENT) & known[before] & known[after]
    columns = (rows.cells.take(before, axis=1) != rows.cells.take(after, axis=1)).T.copy()
    columns[~explained] = False
    if measures.columns:
        _mark_distant(columns, pairs, explained, measures)
    places = np.where(pairs == ABSENT, ABSENT, rows.places[pairs])
    ids = rows.ids[np.maximum(before, after)]
    return Changes(ids, rows.contents[pairs], places, copies, columns, explained)


@kernel
def _mark_distant(columns: Array, pairs: Array, explained: Array, measures: Measures) -> None:
    """Mark the cells that have one shape but are not close, in place."""
    for line in np.flatnonzero(explained):
        for column in range(columns.shape[1]):
            if not columns[line, column]:
                i, j = pairs[line, 0], pairs[line, 1]
                columns[line, column] = not all_close(measures, i, j, column, column + 1)


def _pair_two(first: Array, second: Array, left: Array) -> tuple[Array, Array]:
    """Pair the rows of ids that have two. Return the pairs and their copies, taken from `left`."""
    is_lost = left[first] < 0
    lost, gained = np.where(is_lost, first, second), np.where(is_lost, second, first)
    copies = np.maximum(np.minimum(-left[lost], left[gained]), 0)
    left[lost] += copies
    left[gained] -= copies
    return np.column_stack([lost[copies > 0], gained[copies > 0]]), copies[copies > 0]


@kernel
def _pair_many(
    cells: Array,
    measures: Measures,
    known: Array,
    rows: Array,
    sizes: Array,
    left: Array,
    most_pairs: int,
) -> tuple[Array, Array]:
    """Like `_pair_two`, for runs of `rows` with one id. The likest go first, if that is known."""
    pairs, copies = np.empty((len(rows), 2), np.int64), np.empty(len(rows), np.int64)
    size = start = 0
    for run in sizes:
        own, start = rows[start : start + run], start + run
        lost, gained = own[left[own] < 0], own[left[own] > 0]
        if len(lost) * len(gained) <= most_pairs and known[own].all():
            distances = np.zeros(len(lost) * len(gained))
            for pair in range(len(distances)):
                i, j = lost[pair // len(gained)], gained[pair % len(gained)]
                for column in range(len(cells)):
                    distances[pair] += cells[column, i] != cells[column, j] or (
                        measures.columns > 0 and not all_close(measures, i, j, column, column + 1)
                    )
            for pair in np.argsort(distances, kind="mergesort"):
                i, j = lost[pair // len(gained)], gained[pair % len(gained)]
                size = _use(i, j, left, pairs, copies, size)
            continue
        a = b = 0
        while a < len(lost) and b < len(gained):
            size = _use(lost[a], gained[b], left, pairs, copies, size)
            a, b = a + (left[lost[a]] == 0), b + (left[gained[b]] == 0)
    return pairs[:size], copies[:size]


@helper
def _use(i: int, j: int, left: Array, pairs: Array, copies: Array, size: int) -> int:
    """Pair the copies that are `left` of a lost row and a gained one. Return the new size."""
    paired = min(-left[i], left[j])
    if paired <= 0:
        return size
    left[i], left[j] = left[i] + paired, left[j] - paired
    pairs[size, 0], pairs[size, 1], copies[size] = i, j, paired
    return size + 1
