"""Reading as one the tables of threads that each had a stretch of sorted keys, with no copy."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from distsketch.jit import Array
from distsketch.sketch.exact_sums import Extent
from distsketch.sketch.sum_table import Entries, SumTable


def can_be_linked(tables: Sequence[SumTable]) -> bool:
    """Whether each table is sorted, and begins where the one before it ends, or later."""
    return all(table.is_sorted and len(table) for table in tables) and all(
        earlier.keys[-1] <= later.keys[0] for earlier, later in pairwise(tables)
    )


class LinkedTables:
    """Takes over untagged tables that `can_be_linked`, and changes them.

    A key with rows on both sides of a cut gets all its sums in the first table that has it.
    """

    def __init__(self, tables: Sequence[SumTable]) -> None:
        self.extent, self._tables = sum((table.extent for table in tables), Extent()), tables
        for table in tables:
            table.widen(self.extent, max(each.columns for each in tables))
        self._shared = [False, *(a.keys[-1] == b.keys[0] for a, b in pairwise(tables))]
        for place in reversed(np.flatnonzero(self._shared).tolist()):
            first = next(tables[place].entries()).take(np.arange(1))
            tables[place - 1].add(first, widen=False)

    def entries(self) -> Iterator[Entries]:
        """As `SumTable.entries`."""
        for table, is_shared in zip(self._tables, self._shared, strict=True):
            parts = table.entries()
            if is_shared:
                first = next(parts)
                yield first.take(np.arange(1, len(first.indices)))
            yield from parts

    def look_up(self, indices: Array) -> Entries:
        """As `SumTable.look_up`."""
        found = self._tables[-1].look_up(indices)
        for table in reversed(self._tables[:-1]):
            np.copyto(
                found.sums.words, table.look_up(indices).sums.words, where=table.holds(indices)
            )
        return found
