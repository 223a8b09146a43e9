"""Judging rows by their real values, where a tolerance leaves their hashes in doubt.

Values that are close can lie in two cells of the grid. And closeness is not transitive, so among
rows that share an id, the most pairs that can be made at once are equal: a maximum matching.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError
from distsketch.jit import Array, helper, kernel, u64
from distsketch.keys.arrays import unwrapped
from distsketch.rows.cells import Rules, cell_words
from distsketch.rows.hasher import RowHasher
from distsketch.rows.nested import fields_of, items_of
from distsketch.rows.remainder import SignedRows
from distsketch.rows.tolerance import Tolerance, are_close

_NOBODY = -1
_LEAST_ID_BYTES = 16_000_000  # The rows of one id may take so much, however little memory there is.


class Measures(NamedTuple):
    """The measures of the numbers and times in some rows, end to end. A list has several."""

    starts: Array  # Those of row i in column c start at `starts[i * columns + c]`.
    values: Array
    columns: int


NO_MEASURES = Measures(np.zeros(1, np.int64), np.empty((0, 2)), 0)


@dataclass(frozen=True)
class MeasuredRows:
    """Rows with their measures. A *shape* is a hash of everything else."""

    rows: SignedRows  # One for each copy. Their contents are exact, and their cells are shapes.
    ids: Array  # As the tolerant hasher gives them. With no id columns, these are the shapes.
    shapes: Array
    sizes: Array  # How many measures each row has in each column.
    values: Array

    @classmethod
    def of(
        cls, hasher: RowHasher, arrays: Sequence[pa.Array], sign: int, places: Array
    ) -> "MeasuredRows":
        """Measure a batch, given a hasher that has a tolerance."""
        assert hasher.tolerance, "only a tolerance gives measures"
        exact, shapes = hasher.exact.hashed(arrays), hasher.shaper.hashed(arrays)
        by_name, size = dict(zip(hasher.columns, arrays, strict=True)), len(places)
        names = hasher.values if hasher.ids else hasher.columns
        cells, values = [np.empty(0, np.int64)], [np.empty((0, 2))]
        for column, name in enumerate(names):
            own_cells = np.arange(size) * len(names) + column
            for owners, own in _measures(by_name[name], own_cells, hasher.tolerance):
                cells.append(owners)
                values.append(own)
        owners = np.concatenate(cells)
        return cls(
            SignedRows(exact.ids, exact.contents, shapes.cells, np.full(size, sign), places),
            shapes.ids,
            shapes.contents,
            np.bincount(owners, minlength=size * len(names)).reshape(size, len(names)),
            np.concatenate(values)[np.argsort(owners, kind="stable")],
        )

    @classmethod
    def joined(cls, parts: Sequence["MeasuredRows"]) -> "MeasuredRows":
        arrays = zip(*(part.arrays for part in parts), strict=True)
        return cls(SignedRows.joined([part.rows for part in parts]), *map(np.concatenate, arrays))

    @cached_property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.rows, *self.arrays))

    @property
    def measures(self) -> Measures:
        starts = np.concatenate([[0], np.cumsum(self.sizes)])
        return Measures(starts, self.values, self.sizes.shape[1])

    def up_to(self, last: int) -> "MeasuredRows":
        """Return the rows whose id is at most `last`."""
        kept = self.ids <= u64(last)
        values = self.values[np.repeat(kept, self.sizes.sum(axis=1))]
        rows = self.rows.take(np.flatnonzero(kept))
        return MeasuredRows(rows, self.ids[kept], self.shapes[kept], self.sizes[kept], values)

    def unmatched(self) -> SignedRows:
        """Return the rows, with no copies for those that have an equal on the other side."""
        copies = self.rows.copies.copy()
        _match(copies, self.shapes, np.argsort(self.shapes), self.rows.contents, self.measures)
        return self.rows._replace(copies=copies)

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The fields after `rows`."""
        return self.ids, self.shapes, self.sizes, self.values


@dataclass(frozen=True)
class Suspects:
    """The measured rows of a range of ids. Their sums cut the range short, to fit in memory."""

    parts: tuple[MeasuredRows, ...]
    last: int  # The id at which the range ends.
    most_bytes: int  # The rows of one id are held even if they take more,
    id_bytes: int  # but not if they take more than this.

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def __add__(self, other: "Suspects") -> "Suspects":
        """Raises `DistsketchError` if the rows of one id are too many."""
        total = replace(self, parts=self.parts + other.parts, last=min(self.last, other.last))
        if total.nbytes <= self.most_bytes:
            return total
        rows = total.rows()
        if rows.nbytes > self.most_bytes * 3 // 4:
            rank = len(rows.ids) * self.most_bytes // (2 * rows.nbytes)
            total = replace(total, last=int(np.partition(rows.ids, rank)[rank]))
            rows = rows.up_to(total.last)
        if rows.nbytes > (limit := max(self.id_bytes, _LEAST_ID_BYTES)):
            sharing = int(np.unique(rows.ids, return_counts=True)[1].max())
            if rows.nbytes * sharing // len(rows.ids) > limit:
                raise DistsketchError(
                    f"--tolerance must judge {sharing:,} rows or more at once, as they share an id "
                    "or, with no --id, agree in all that has no tolerance. Give an --id that tells "
                    "them apart, or more --memory, or use --round."
                )
        return replace(total, parts=(rows,), most_bytes=max(self.most_bytes, rows.nbytes * 3 // 2))

    def rows(self) -> MeasuredRows:
        return MeasuredRows.joined([part.up_to(self.last) for part in self.parts])


def _measures(
    array: pa.Array, owners: Array, tolerance: Tolerance
) -> Iterator[tuple[Array, Array]]:
    """Yield the measures in an array with their owners, in an order that its shape decides."""
    if array.null_count == len(array):
        return
    array = unwrapped(array)
    if pa.types.is_struct(array.type):
        for _, field in sorted(fields_of(array), key=lambda pair: pair[0]):
            yield from _measures(field, owners, tolerance)
    elif pa.types.is_nested(array.type):
        lengths, values, keys = items_of(array)
        order = np.arange(len(values))
        if keys is not None:  # The order of a map does not count.
            maps = np.repeat(np.arange(len(array)), lengths)
            order = np.lexsort([cell_words(keys, Rules(folded=None)), maps])
        ranks, owners = np.argsort(order), np.repeat(owners, lengths)
        for items, measures in _measures(values, ranks, tolerance):
            in_order = np.argsort(items, kind="stable")
            yield owners[items[in_order]], measures[in_order]
    elif (own := tolerance.measures(array)) is not None:
        has_measure = ~np.isnan(own[:, 0])
        yield owners[has_measure], own[has_measure]


@helper
def all_close(measures: Measures, i: int, j: int, first: int, end: int) -> bool:
    """Whether two rows of one shape are close in the columns from `first` up to `end`."""
    starts, columns = measures.starts, measures.columns
    ours, theirs = starts[i * columns + first], starts[j * columns + first]
    for k in range(starts[i * columns + end] - ours):
        if not are_close(measures.values, ours + k, theirs + k):
            return False
    return True


@kernel
def _match(copies: Array, shapes: Array, order: Array, contents: Array, measures: Measures) -> None:
    """Zero the copies of the rows in a maximum matching, in place. `order` sorts the shapes."""
    start = 0
    while start < len(order):
        end = start + 1
        while end < len(order) and shapes[order[end]] == shapes[order[start]]:
            end += 1
        if end - start > 2:  # Sorted, so that the matching does not depend on how they came.
            rows = order[start:end]
            _match_clusters(copies, rows[np.argsort(contents[rows])], measures)
        elif end - start == 2:
            _match_two(copies, order[start], order[start + 1], measures)
        start = end


@helper
def _match_two(copies: Array, i: int, j: int, measures: Measures) -> None:
    if copies[i] != copies[j] and all_close(measures, i, j, 0, measures.columns):
        copies[i] = copies[j] = 0


@helper
def _reach(measure: float) -> float:
    """Return how far apart the high floats of two close measures can be."""
    return 1 + 2.0**-50 * (abs(measure) + 2)


@helper
def _sort_by(rows: Array, k: int, measures: Measures) -> Array:
    """Sort rows by their k-th measure, in place, and return its high floats."""
    keys = np.empty(len(rows))
    for i in range(len(rows)):
        keys[i] = measures.values[measures.starts[rows[i] * measures.columns] + k, 0]
    order = np.argsort(keys, kind="mergesort")
    rows[:] = rows[order]
    return keys[order]


@helper
def _match_clusters(copies: Array, rows: Array, measures: Measures) -> None:
    """Match rows of one shape. They are first parted at each gap that no pair can span."""
    first = rows[0] * measures.columns
    size = measures.starts[first + measures.columns] - measures.starts[first]
    # Each cluster is a run of rows, with its next measure, and the widest so far with its spread.
    clusters = [(0, len(rows), 0, 0, 0.0)]
    while clusters:
        start, end, k, widest, spread = clusters.pop()
        own = rows[start:end]
        if len(own) == 2:
            _match_two(copies, own[0], own[1], measures)
        elif len(own) > 2 and k == size:
            keys = _sort_by(own, widest, measures) if size else np.zeros(len(own))
            _match_cluster(copies, own, keys, measures)
        elif len(own) > 2:
            keys, run = _sort_by(own, k, measures), 0
            for i in range(1, len(own) + 1):
                if i == len(own) or keys[i] - keys[i - 1] > _reach(keys[i]):
                    width = keys[i - 1] - keys[run]
                    best = k if width > spread else widest
                    clusters.append((start + run, start + i, k + 1, best, max(width, spread)))
                    run = i


@helper
def _next_open(skips: Array, at: int) -> int:
    """Follow `skips` to a place that points at itself, and shorten the way for the next time."""
    while skips[at] != at:
        skips[at] = skips[skips[at]]
        at = skips[at]
    return at


@helper
def _match_cluster(copies: Array, rows: Array, keys: Array, measures: Measures) -> None:
    """Match rows that are sorted by `keys`, in rounds of augmenting paths.

    A round visits each row of AFTER once, so the first is greedy. A row looks only at those whose
    key is within its reach.
    """
    size = len(rows)
    mates, sources, queue = (
        np.full(size, _NOBODY),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    has_grown = True
    while has_grown:
        has_grown, skips = False, np.arange(size + 1)
        for i in range(size):
            skips[i] += copies[rows[i]] < 0
        for root in range(size):
            if copies[rows[root]] > 0 or mates[root] != _NOBODY:
                continue
            queue[0], head, tail, free = root, 0, 1, _NOBODY
            while head < tail and free == _NOBODY:
                i, head = queue[head], head + 1
                reach = _reach(keys[i])
                j = _next_open(skips, int(np.searchsorted(keys, keys[i] - reach)))
                while j < size and keys[j] <= keys[i] + reach and free == _NOBODY:
                    if all_close(measures, rows[i], rows[j], 0, measures.columns):
                        skips[j], sources[j] = j + 1, i
                        if mates[j] == _NOBODY:
                            free = j
                        else:
                            queue[tail], tail = mates[j], tail + 1
                    j = _next_open(skips, j + 1)
            has_grown |= free != _NOBODY
            while free != _NOBODY:  # Each row on the path takes the one that it led to.
                i = sources[free]
                left = mates[i]
                mates[i], mates[free], free = free, i, left
    for i in range(size):
        if mates[i] != _NOBODY:
            copies[rows[i]] = 0
