"""Telling, early in a pass, that some keys stand out, so that a table need admit no more.

Keys are chosen by the rows so far and judged by later ones, so luck and sorted runs, which do not
come again, are not taken for weight.
"""

import math
from typing import NamedTuple

import numpy as np

from distsketch.commands.ranking.question import Question
from distsketch.jit import Array
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.sketch.ledger import largest_mask
from distsketch.sketch.sum_table import Entries, SumTable

# The table is tried at the first size, and at each doubling to the last.
_FIRST_SIZE, _LAST_SIZE = 1 << 15, 1 << 20
# It closes once the last key that matters is due this many rows. That it has had none, and so needs
# another pass, then happens about once in ten million times.
_ROWS_TO_CLOSE = 16
_ROWS_TO_CLOSE_WITH_GROUPS = 6  # The smallest groups need another pass anyway.
# Keys this many times lighter than that one are dropped. The cells get about half its total each.
_LIGHTER, _CELLS_PER_KEY, _LEAST_KEPT = 8, 4, 2000
# A change is about the root of a total, so the keys that may change most reach much further down.
_DEPTH_OF_CHANGES = 50


class Trial(NamedTuple):
    """A test of whether the keys that are heavy so far come again."""

    keys: HashTable  # The last quarter of those that matter.
    least_kept: float  # The size from which keys stay in the table if it closes.
    cells: int  # That the bounds then need.
    first_row: int
    hits: int = 0


class Trials:
    """The trials of one thread's table, whose bounds may have up to `most_cells`."""

    def __init__(self, question: Question, most_cells: int) -> None:
        self._question, self._most_cells = question, most_cells
        self._running: Trial | None = None
        self._next_size: float = _FIRST_SIZE

    def is_due(self, table: SumTable) -> bool:
        """Whether `passed` needs the next rows. A sorted table is quick as it is."""
        may_close = table.is_open and not table.is_sorted
        return may_close and (self._running is not None or len(table) >= self._next_size)

    def passed(self, table: SumTable, groups: int, rows: int, indices: Array) -> Trial | None:
        """Look at the indices that follow so many rows. Return a trial if it has now passed."""
        trial = self._running or self._new(table, groups, rows)
        if trial is None:
            return None
        hits = trial.hits + int(np.count_nonzero(trial.keys.find(indices) != NOWHERE))
        seen = rows + len(indices) - trial.first_row
        if seen < trial.first_row / 16 + _FIRST_SIZE:
            self._running = trial._replace(hits=hits)
            return None
        self._running = None
        due = _ROWS_TO_CLOSE_WITH_GROUPS if self._question.per else _ROWS_TO_CLOSE
        share = hits / len(trial.keys) / seen * trial.first_row / due
        if share > 1 / 2:  # One will pass before the table has doubled.
            self._next_size = len(table) / share
        return trial if share >= 1 else None

    def _new(self, table: SumTable, groups: int, rows: int) -> Trial | None:
        question = self._question
        depth = _DEPTH_OF_CHANGES if question.has_sides or question.sign == "negative" else 1
        count = question.n * depth * max(1, groups)
        is_last = len(table) > max(_LAST_SIZE, 512 * count) / 2
        self._next_size = math.inf if is_last else 2 * len(table)
        if len(table) < _ROWS_TO_CLOSE * count:  # It is not yet worth closing.
            return None
        heavy, mass = [], 0.0
        for entries in table.entries():
            sizes = sizes_of(entries, question)
            own, mass = np.flatnonzero(sizes > sizes.mean()), mass + sizes.sum()
            heavy.append((entries.indices[own], sizes[own]))
        indices, sizes = map(np.concatenate, zip(*heavy, strict=True))
        if len(sizes) < count:
            return None
        first = np.flatnonzero(largest_mask(sizes, max(count, _LEAST_KEPT)))
        first = first[np.argsort(-sizes[first])]
        size = float(sizes[first[count - 1]])
        cells = 1 << int(min(_CELLS_PER_KEY * mass / size, 2**40)).bit_length()
        if cells > 2 * self._most_cells:
            return None
        keys = HashTable(indices[first[count * 3 // 4 : count]])
        return Trial(keys, min(size / _LIGHTER, sizes[first[-1]]), cells, rows)


def sizes_of(entries: Entries, question: Question) -> Array:
    """Return about how much weight each entry has had, as a real number."""
    columns = map(entries.sums.roughly, range(1 + question.has_sides))
    return np.asarray(sum(np.abs(each.values) * 10.0**-each.scale for each in columns))
