"""From changes, which are hashes, to the pages of real rows that a comparison lists."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from distsketch.commands.compare.passes import Wanted, fetch
from distsketch.commands.compare.ranges import Ranges
from distsketch.commands.compare.sides import Sides
from distsketch.execution.runners import Runner
from distsketch.jit import Array
from distsketch.keys.arrays import from_numpy
from distsketch.keys.hash_table import HashTable
from distsketch.results.columns import Column
from distsketch.results.differences import Page
from distsketch.results.findings import SIDES
from distsketch.rows.changes import ABSENT, Changes
from distsketch.rows.hasher import short_contents, short_ids

# The most differences in a page of --all, and how many are fetched to learn the size of a row.
_PAGE_ROWS, _FIRST_FETCH = 50_000, 5000


class FetchedRows:
    """The rows that were found on one side, by their numbers."""

    def __init__(self, parts: Sequence[tuple[Array, list[pa.Array]]], most: int) -> None:
        """Each part has columns, and the number of each of its rows: below `most`, or NOWHERE."""
        self._parts = [columns for _, columns in parts]
        self._homes = np.zeros((most + 1, 2), np.int64)  # The part of each row, and its row there.
        for part, (numbers, _) in enumerate(parts):
            self._homes[numbers, 0], self._homes[numbers, 1] = part, np.arange(len(numbers))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for part in self._parts for array in part)

    def take(self, numbers: Array, columns: Mapping[str, int]) -> tuple[dict[str, Column], Array]:
        """Return the `columns` of some rows, and the position of each row in them, or ABSENT."""
        present = np.flatnonzero(numbers != ABSENT)
        present = present[np.argsort(self._homes[numbers[present], 0], kind="stable")]
        positions = np.full(len(numbers), ABSENT)
        positions[present] = np.arange(len(present))
        parts, rows = self._homes[numbers[present]].T
        used, starts = np.unique(parts, return_index=True)
        shares = list(zip(used, map(from_numpy, np.split(rows, starts[1:])), strict=False))
        taken = {
            name: Column([self._parts[part][column].take(own) for part, own in shares])
            for name, column in columns.items()
        }
        return taken, positions


def page_of(
    changes: Changes, numbers: Array, fetched: Mapping[str, FetchedRows], sides: Sides
) -> Page:
    """`numbers` has a pair for each change: its rows among the `fetched` ones, or ABSENT."""
    places = {column: place for place, column in enumerate(sides.hasher.columns)}
    columns = {name: places[column] for column, name in sides.names.items()}
    taken = {s: rows.take(numbers[:, SIDES.index(s)], columns) for s, rows in fetched.items()}
    values = sides.value_places
    masks = changes.columns[:, list(values.values())]
    names = pa.array(list(values), pa.string()).take(from_numpy(np.nonzero(masks)[1]))
    ends = from_numpy(np.concatenate([[0], np.cumsum(masks.sum(axis=1))]).astype(np.int32))
    is_unknown = from_numpy((~changes.explained).view(np.uint8)).cast(pa.bool_())
    return Page(
        changes.kinds,
        pa.ListArray.from_arrays(ends, names, mask=is_unknown),
        {side: own for side, (own, _) in taken.items()},
        {side: positions for side, (_, positions) in taken.items()},
    )


def chosen_page(changes: Changes, sides: Sides, ranges: Ranges, runner: Runner) -> Page:
    """Return the page of a few changes, reading again for the rows that were not kept."""
    return page_of(changes, *_fetch_rows(changes, sides, ranges, runner), sides)


def all_pages(
    changes: Changes, sides: Sides, ranges: Ranges, runner: Runner, most_bytes: int
) -> Iterator[Page]:
    """Read two datasets again for every change and copy, holding about `most_bytes` at a time."""
    # In the order of the rows, so that each fetch needs only a few shards.
    order = np.lexsort([changes.first_places, changes.places[:, 0] == ABSENT])
    start, size = 0, _FIRST_FETCH
    while start < changes.size:
        part = changes.take(order[start : start + size])
        numbers, fetched = _fetch_rows(part, sides, ranges, runner)
        for lines in with_copies(part):
            yield page_of(part.take(lines), numbers[lines], fetched, sides)
        nbytes = sum(rows.nbytes for rows in fetched.values()) + sum(each.nbytes for each in part)
        start, size = start + size, max(_FIRST_FETCH, most_bytes * part.size // nbytes)
        del fetched


def with_copies(changes: Changes) -> Iterator[Array]:
    """Yield the lines of the changes a page at a time, each as often as it has copies."""
    ends, total = np.cumsum(changes.copies), int(changes.copies.sum())
    for start in range(0, total, _PAGE_ROWS):
        yield np.searchsorted(ends, np.arange(start, min(total, start + _PAGE_ROWS)), side="right")


def _fetch_rows(
    changes: Changes, sides: Sides, ranges: Ranges, runner: Runner
) -> tuple[Array, dict[str, FetchedRows]]:
    """Return the `numbers` and the `fetched` rows that `page_of` takes."""
    numbers = np.full(changes.places.shape, ABSENT)
    wanted: dict[str, Wanted] = {}
    parts: dict[str, list[tuple[Array, list[pa.Array]]]] = {}
    unmet: dict[str, Array] = {}
    for own, side in enumerate(SIDES):
        lines = np.flatnonzero(changes.places[:, own] != ABSENT)
        contents, firsts, numbers[lines, own] = np.unique(
            short_contents(changes.contents[lines, own]), return_index=True, return_inverse=True
        )
        table, is_met = HashTable(contents), np.zeros(len(contents) + 1, bool)
        parts[side] = [(table.find(held), columns) for held, columns in ranges.seen[own].samples]
        for met, _ in parts[side]:
            is_met[met] = True
        unmet[side] = np.flatnonzero(~is_met[:-1])
        lines = lines[firsts[unmet[side]]]
        ids, places = short_ids(changes.ids[lines]), changes.places[lines, own]
        wanted[side] = Wanted(ids, contents[unmet[side]], np.ones(len(ids), bool), places)
    for name, found in fetch(sides.at_hand, wanted, ranges.hasher.exact, runner).items():
        parts[name] += [(unmet[name][met], columns) for met, columns in found.rows]
    return numbers, {side: FetchedRows(parts[side], changes.size) for side in SIDES}
