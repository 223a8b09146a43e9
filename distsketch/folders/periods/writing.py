"""Making the new sketch of each period, and putting it in place."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

from dask.system import CPU_COUNT

from distsketch.errors import DistsketchError
from distsketch.folders.periods.folder import Folder, Header, Record, digest_of
from distsketch.folders.periods.outcome import Remarks
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.settling import Fate, Settled, settle_lost
from distsketch.folders.periods.spool import Spool
from distsketch.folders.periods.standing import Inventory, Standing
from distsketch.sketch import file
from distsketch.sketch.contents import Contents

# Sketches are made and read on threads of this process, since workers need not see the folder.
# Each thread holds a few, so their number is bounded.
_THREADS = min(CPU_COUNT, 8)

_T = TypeVar("_T")
_U = TypeVar("_U")


def on_threads(function: Callable[[_T], _U], items: Sequence[_T]) -> Iterator[_U]:
    """Map a function over items, in order, with only a few results in memory at a time."""
    size = 4 * _THREADS
    with ThreadPoolExecutor(_THREADS) as pool:
        for start in range(0, len(items), size):
            yield from pool.map(function, items[start : start + size])


@dataclass(frozen=True)
class _Draft:
    """A period's next sketch file."""

    fate: Fate
    data: bytes = b""
    header: Header | None = None
    rows_in_data: int = 0


class Writer:
    def __init__(
        self, recipe: Recipe, folder: Folder, inventory: Inventory, dropped: str | None
    ) -> None:
        self._recipe, self._folder, self._inventory = recipe, folder, inventory
        self._dropped = dropped
        self.written: set[str] = set()
        self.overtaken: list[str] = []
        self.remarks = Remarks()

    def extend(self, periods: Sequence[Standing], spool: Spool) -> None:
        """Add the spooled rows to sketches that have no lost files."""

        def extended(period: Standing) -> Settled | None:
            fresh = spool.take(period.name, self._recipe)
            if not period.counted:
                return Settled(Fate.UPDATED, fresh)
            stored = self._stored(period)
            return None if stored is None else Settled(Fate.UPDATED, stored + fresh)

        self._write_each(periods, extended)

    def settle(self, periods: Sequence[Standing], fresh: Spool, counted: Spool) -> None:
        """Decide on sketches that have lost files, given all the rows that the data has."""

        def settled(period: Standing) -> Settled | None:
            if (stored := self._stored(period)) is None:
                return None
            rows = [spool.take(period.name, self._recipe) for spool in (fresh, counted)]
            return settle_lost(period, stored, *rows, dropped=self._dropped)

        self._write_each(periods, settled)

    def _write_each(
        self, periods: Sequence[Standing], make: Callable[[Standing], Settled | None]
    ) -> None:
        def drafted(period: Standing) -> _Draft | None:
            try:
                settled = make(period)
                return None if settled is None else self._draft(period, settled)
            except DistsketchError as error:
                raise DistsketchError(f"{self._folder.sketch(period.name)}: {error}") from None

        for period, draft in zip(periods, on_threads(drafted, periods), strict=True):
            if draft and draft.fate is Fate.HELD and period.header:
                self.remarks.held_rows[period.name] = period.header.rows, draft.rows_in_data
            elif not draft or not self._put(period, draft):
                self.overtaken.append(period.name)
            period.fresh = set()

    def _stored(self, period: Standing) -> Contents | None:
        """Read a period's sketch, or return None if it is no longer the one that was surveyed."""
        data = self._folder.read(period.name)
        return file.from_bytes(data) if data and _is_as_surveyed(period, data) else None

    def _draft(self, period: Standing, settled: Settled) -> _Draft:
        if settled.fate is Fate.HELD:
            return _Draft(Fate.HELD, rows_in_data=settled.contents.rows)
        files = period.counted | period.fresh
        paths = {self._inventory.paths[f] for f in files if f in self._inventory.paths}
        if settled.fate is Fate.ADDED and period.header:
            files |= period.lost
            paths |= period.header.origin.period.paths if period.header.origin.period else set()
        origin = self._recipe.origin(period.name, files, paths)
        contents = replace(settled.contents, origin=origin)
        header = Header(contents.parameters, origin, contents.key_types, contents.rows)
        return _Draft(settled.fate, file.to_bytes(contents), header)

    def _put(self, period: Standing, draft: _Draft) -> bool:
        """Write a sketch, unless another run has written it since the survey.

        Without a lock, that can still happen between this check and the write. The sketch that
        wins is whole and lists its files, so the next run adds whatever it lacks.
        """
        earlier = self._folder.read(period.name)
        if not _is_as_surveyed(period, earlier):
            return False
        is_damaged = period.record is not None and period.header is None
        if earlier and (is_damaged or draft.fate is Fate.SET_ASIDE):
            self._folder.set_aside(period.name, earlier)
        self._folder.sketch(period.name).write(draft.data)
        if is_damaged:
            self.remarks.damaged.append(period.name)
        elif draft.fate is Fate.SET_ASIDE:
            self.remarks.set_aside.append(period.name)
        elif draft.fate is Fate.ADDED:
            self.remarks.added.append(period.name)
        elif draft.fate is Fate.REDONE:
            self.remarks.redone.append(period.name)
        elif period.record and not period.same_options:
            self.remarks.new_options.append(period.name)
        self.written.add(period.name)
        period.record, period.same_options = Record(digest_of(draft.data), draft.header), True
        period.counted |= period.fresh
        return True


def _is_as_surveyed(period: Standing, data: bytes | None) -> bool:
    found = None if data is None else digest_of(data)
    return found == (period.record.digest if period.record else None)
