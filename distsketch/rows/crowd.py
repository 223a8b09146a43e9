"""Pairing the rows of a *crowd*: an id that has too many differing rows to hold in memory."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from distsketch.jit import u64
from distsketch.rows.changes import MOST_PAIRS, Changes, changes_of
from distsketch.rows.remainder import SignedRows
from distsketch.storage.spill import Spill


class Crowd:
    """The rows that one id lost and gained, in temporary files."""

    def __init__(self, id_: int, ranges: Iterable[SignedRows]) -> None:
        """Take the rows a range at a time, in order, with their contents for ids."""
        self._lost, self._gained, self.size = Spill[SignedRows](), Spill[SignedRows](), 0
        for rows in ranges:
            order = np.argsort(rows.ids)
            for spill, sign in ((self._lost, -1), (self._gained, 1)):
                own = rows.take(order[np.sign(rows.copies[order]) == sign])
                if own.size:
                    spill.append(own._replace(ids=np.full(own.size, id_, u64), contents=own.ids))
                    self.size += own.size

    def changes(self) -> Iterator[Changes]:
        """Yield, in parts, just what `changes_of` would make of all the rows."""
        if 0 < self.size <= MOST_PAIRS + 1:
            yield changes_of(SignedRows.joined([*self._lost, *self._gained]))
            return
        all_lost, all_gained = iter(self._lost), iter(self._gained)
        lost, gained = next(all_lost, None), next(all_gained, None)
        while lost and gained:
            pairs = min(-lost.copies.sum(), gained.copies.sum())
            (old, lost), (new, gained) = _split(lost, pairs), _split(gained, pairs)
            yield changes_of(SignedRows.joined([old, new]), most_pairs=0)
            lost, gained = lost or next(all_lost, None), gained or next(all_gained, None)
        yield from map(changes_of, chain(filter(None, [lost, gained]), all_lost, all_gained))


def _split(rows: SignedRows, copies: int) -> tuple[SignedRows, SignedRows | None]:
    """Return the first so many copies of some rows of one side, and the rest if there are any."""
    sizes = np.abs(rows.copies)
    first = np.clip(copies - (np.cumsum(sizes) - sizes), 0, sizes) * np.sign(rows.copies)
    rest = rows._replace(copies=rows.copies - first).take(np.flatnonzero(rows.copies != first))
    return rows._replace(copies=first).take(np.flatnonzero(first)), rest if rest.size else None
