"""Keeping keys' names in bounded memory: those of the first to come, and of heavy ones later."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distsketch.jit import Array, frozen, kernel, u64
from distsketch.keys.arrays import from_numpy
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.keys.indexing import Keys, Name
from distsketch.keys.kinds import KeyTypes
from distsketch.recovery.hashing import scramble
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.book import BYTES_PER_NAME, BYTES_PER_PLACE, Book, names_of
from distsketch.sketch.ledger import Ledger, Rows

# The table holds about this many books, so that trimming it back to one is rare.
_BOOKS_IN_TABLE = 4
_ROOM_IN_BOOKS = 6  # It is trimmed only after a batch, so it has room for more.
# A key with a book's fair share of the weight outside the ledger is sampled about this many times.
_SAMPLES_PER_NAME = 3
# A short dictionary can spell gigabytes of names, so they are spelled this much at a time.
_RUN_BYTES = 8 << 20

Spellings = list[pa.Array]  # One array for each key column.


def spelled_in_runs(keys: Keys, rows: Array) -> Iterator[tuple[slice, Spellings, int]]:
    """Spell some rows, a few megabytes at a time. Yields each run, its names and their bytes."""
    length = max(1, _RUN_BYTES // max(keys.shared_bytes, 1))
    for start in range(0, len(rows), length):
        run = slice(start, start + length)
        names = keys.spell(rows[run])
        yield run, names, sum(column.nbytes for column in names)


def joined(runs: list[Spellings]) -> tuple[pa.Array, ...]:
    return tuple(pa.concat_arrays(chunks) for chunks in zip(*runs, strict=True))


class FirstNames:
    """The names of the first keys to come, up to a number of them and of bytes."""

    def __init__(self, most_keys: int, most_bytes: int) -> None:
        self._keys_left, self._most_bytes, self.nbytes = most_keys, most_bytes, 0
        self.runs: list[tuple[Array, Spellings]] = []
        self.flags = Book()  # It has no names, and knows which indices can be read as values.

    def add(self, keys: Keys, new_rows: Callable[[], Array]) -> None:
        """Spell the keys of the rows that `new_rows` gives. It is called only if there is room."""
        needed, is_complete = keys.need_names, True
        if needed is not False:
            has_room = self._keys_left > 0 and self.nbytes < self._most_bytes
            is_complete = has_room and self._spell(keys, new_rows())
        self.flags = self.flags.united(Book(complete=is_complete, negatives=keys.negatives))

    def absorb(self, other: "FirstNames") -> None:
        """Take over the names of another, if there is room for them."""
        has_room = self.nbytes < self._most_bytes
        if has_room:
            self.runs, self.nbytes = self.runs + other.runs, self.nbytes + other.nbytes
        self.flags = self.flags.united(other.flags).united(Book(complete=has_room))

    def look_up(self, types: KeyTypes, indices: Array) -> list[Name | None]:
        """Name each index, or give None."""
        wanted, names = HashTable(np.unique(indices)), dict[int, Name]()
        for own, spellings in self.runs:
            if len(rows := np.flatnonzero(wanted.find(own) != NOWHERE)):
                found = names_of([column.take(from_numpy(rows)) for column in spellings])
                names.update(zip(own[rows].tolist(), found, strict=True))
        values = self.flags.look_up(types, indices)
        return [names.get(*pair) for pair in zip(indices.tolist(), values, strict=True)]

    def _spell(self, keys: Keys, rows: Array) -> bool:
        """Return whether there was room for all."""
        rows = rows if isinstance(keys.need_names, bool) else rows[keys.need_names[rows]]
        spelled, first = 0, rows[: self._keys_left]
        for run, names, size in spelled_in_runs(keys, first):
            self.runs.append((keys.indices[first[run]], names))
            self.nbytes, spelled = self.nbytes + size, spelled + len(names[0])
            if self.nbytes >= self._most_bytes:
                break
        self._keys_left -= spelled
        return spelled == len(rows)


class NameSampler:
    """Finds the names of about the `size` heaviest keys of a stream, at little cost a row.

    Every row is counted until the table first fills up. From then on rows are sampled in proportion
    to |weight|, ever more thinly, and a sampled row counts for the weight that it stands for.
    """

    _table: HashTable
    _masses: Array
    _names: list[Spellings]  # Runs of names, in the order of the table's places.
    _bytes: int
    _complete: bool

    def __init__(self, book: Book, size: int) -> None:
        self._size = size
        self._rows = 0
        self._mass = float(book.masses.sum())
        self._restart(book.trimmed(size))

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + self._masses.nbytes + self._bytes

    @property
    def complete(self) -> bool:
        return self._complete

    def include(self, book: Book) -> None:
        """Take over names that were gathered elsewhere."""
        self._mass += float(book.masses.sum())
        self._restart(self._untrimmed().united(book).trimmed(self._size))

    def add(self, keys: Keys, rows: Rows, unit: float) -> None:
        """Count some rows of a batch, whose weights are in `unit`s."""
        step = 0.0 if self._complete else self._mass / (_SAMPLES_PER_NAME * self._size)
        taken, masses, mass = _sample(frozen(rows.weights), unit, step, self._rows)
        self._rows, self._mass = self._rows + len(rows.weights), self._mass + mass
        if not len(taken):
            return
        known = len(self._table)
        limit = max(_ROOM_IN_BOOKS * self._size, known + len(taken))
        entries, first = self._table.admit(rows.indices[taken], limit)
        counted = np.bincount(entries, masses, len(self._table))
        counted[:known] += self._masses
        self._masses = counted
        self._name(keys, rows.numbers[taken[first]].astype(np.int64))

    def book(self) -> Book:
        return self._untrimmed().trimmed(self._size)

    def _name(self, keys: Keys, rows: Array) -> None:
        """Spell the newest entries of the table, and trim it if it has grown too large."""
        indices, masses = self._table.indices, self._masses
        room = _BOOKS_IN_TABLE * self._size
        known = len(indices) - len(rows)
        # `kept` has the entries before `start`, trimmed. `_names` has those from there on.
        kept, start = None, 0
        for run, names, size in spelled_in_runs(keys, rows):
            self._names.append(names)
            self._bytes += size
            end = known + min(run.stop, len(rows))
            is_last = end == len(indices)
            if self._bytes > room * BYTES_PER_NAME or (is_last and (end > room or start)):
                book = Book(
                    indices[start:end], masses[start:end], joined(self._names), self._complete
                )
                kept = (book if kept is None else kept.united(book)).trimmed(self._size)
                start, self._names, self._bytes = end, [], 0
        if kept is not None:
            self._restart(kept)

    def _untrimmed(self) -> Book:
        indices = self._table.indices.copy()
        return Book(indices, self._masses, joined(self._names), self._complete)

    def _restart(self, book: Book) -> None:
        room = _ROOM_IN_BOOKS * self._size if len(book) == self._size else 0
        self._table, self._masses = HashTable(book.indices, room), book.masses
        self._complete = book.complete
        self._names = [list(book.names)] if len(book) else []
        self._bytes = sum(column.nbytes for column in book.names)


@kernel
def _sample(weights: Array, unit: float, step: float, first_row: int) -> tuple[Array, Array, float]:
    """Return a sample of rows, the mass that each stands for, and the mass of all the rows.

    Samples fall at random along the running sum of |weight|, on average `step` apart. With a step
    of 0, every row that has any weight is taken.
    """
    rows, masses = np.empty(len(weights), np.uint32), np.empty(len(weights))
    count, row, total = 0, 0, 0.0
    while row < len(weights):
        uniform = (np.uint32(scramble(u64(first_row + row))) + 0.5) * 2.0**-32
        gap = -step * math.log(uniform) if step else 0.0
        passed = mass = 0.0
        while passed <= gap and row < len(weights):
            mass = abs(float(weights[u64(row)])) * unit
            passed += mass
            row += 1
        total += passed
        if passed > gap:
            rows[count] = row - 1
            masses[count] = mass / -math.expm1(-mass / step) if step else mass
            count += 1
    return rows[:count], masses[:count], total


class NameCollector:
    """Spells each key once, as the ledger admits it. Only the other rows go to the sampler.

    Where the ledger has keys with no name, because their names were too long or were not stored,
    the sampler sees every row, so that the heavy ones among them still get theirs.
    """

    # Runs of the ledger's keys that have been spelled, and the bytes of their names.
    _indices: list[Array]
    _names: list[Spellings]
    _bytes: int

    def __init__(self, book: Book, ledger: Ledger, size: int) -> None:
        self._size, self._negatives = size, book.negatives
        self._budget = ledger.places * BYTES_PER_PLACE
        held = ledger.positions(book.indices)[0]
        self._sampler = NameSampler(book.take(np.flatnonzero(~held)), size)
        self._hold(book.take(np.flatnonzero(held)))
        self._unnamed_in_ledger = not book.complete and int(held.sum()) < len(ledger)

    @property
    def nbytes(self) -> int:
        return self._sampler.nbytes + self._bytes + sum(run.nbytes for run in self._indices)

    def name(self, keys: Keys, admitted: Array) -> None:
        """Spell the keys that the ledger has just admitted, given the first row of each."""
        self._negatives |= keys.negatives
        needed = keys.need_names
        if needed is False:
            return
        rows = admitted if needed is True else admitted[needed[admitted]]
        runs, spelled = spelled_in_runs(keys, rows), 0
        while spelled < len(rows) and self._bytes <= self._budget:
            run, names, size = next(runs)
            self._indices.append(keys.indices[rows[run]])
            self._names.append(names)
            self._bytes, spelled = self._bytes + size, run.stop
        self._unnamed_in_ledger |= spelled < len(rows)

    def sample(self, keys: Keys, weights: Amounts, left: Rows) -> None:
        """Look for heavy keys among the rows of a batch that the ledger has `left`."""
        needed = keys.need_names
        # Large integers can be read from their index. Their names only tell them from negative
        # ones, and only while the book has them all.
        lost = not self._sampler.complete and [type_.kind for type_ in keys.types] == ["integer"]
        if needed is False or lost:
            return
        rows = left
        if self._unnamed_in_ledger:
            rows = Rows(np.arange(len(keys)), keys.indices, weights.values)
        if needed is not True:
            rows = Rows(*(array[needed[rows.numbers]] for array in rows))
        if len(rows.numbers):
            self._sampler.add(keys, rows, 10.0**-weights.scale)

    def release(self, before: Ledger, kept: Ledger) -> None:
        """Hand the sampler the names of the keys that have left the ledger."""
        book = self._ledger_book(before)
        if len(book):
            stays = kept.positions(book.indices)[0]
            self._sampler.include(book.take(np.flatnonzero(~stays)))
            self._hold(book.take(np.flatnonzero(stays)))

    def book(self, ledger: Ledger) -> Book:
        book = self._ledger_book(ledger).united(self._sampler.book())
        if self._bytes > self._budget:
            book = book.trimmed(self._size, ledger)
        complete = book.complete and not self._unnamed_in_ledger
        return replace(book, complete=complete, negatives=self._negatives)

    def _hold(self, book: Book) -> None:
        self._indices = [book.indices]
        self._names = [list(book.names)] if len(book) else []
        self._bytes = sum(column.nbytes for column in book.names)

    def _ledger_book(self, ledger: Ledger) -> Book:
        """Return the names of the ledger's keys, with their masses as the ledger has them."""
        indices = np.concatenate(self._indices)
        if not len(indices):
            return Book()
        masses = ledger.sizes()
        if not np.array_equal(indices, ledger.indices):
            # The table is built of the names, which are the fewer.
            places = HashTable(indices).find(ledger.indices)
            named = np.flatnonzero(places != NOWHERE)
            masses = np.bincount(places[named], masses[named], len(indices))
        return Book(indices, masses, joined(self._names))
