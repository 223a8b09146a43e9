"""Batches of keys and weights into a sketch's ledger, its cells and its book of names."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from distsketch.errors import DistsketchError
from distsketch.jit import Array, u64
from distsketch.keys.indexing import Keys
from distsketch.keys.kinds import KeyTypes, unite
from distsketch.recovery.scheme import Adder
from distsketch.sketch.amounts import FLOAT_LIMIT, Amounts, overflow
from distsketch.sketch.book import Book, capacity
from distsketch.sketch.contents import Balance, Contents, blank
from distsketch.sketch.exact_sums import ExactSums
from distsketch.sketch.ledger import Ledger, RunningLedger
from distsketch.sketch.name_sampler import NameCollector

# Rows that go through all the steps together: few enough that they stay in the cache.
_RUN_ROWS = 1 << 17
# A ledger that fills with fewer rows a key than this is mostly keys that will not come again.
# They would slow every probe, so all but the heaviest then go to the cells.
_ROWS_PER_USEFUL_KEY = 2.2
# That waits for this many rows to be turned away: fewer leave cells so sparse that it pays to
# keep every known total out of them.
_TURNED_AWAY_TO_THIN = 1 << 15
# How many stay, as a share of a book of names: 4,096 by default, which leaves the adder most of
# the second-level cache, and at least 16 times k.
_SHARE_KEPT = 0.5


class Encoder:
    """Adds batches to a copy of `start`. A batch that is refused changes nothing.

    While the ledger is whole, an encoder has no cells, and its size follows its keys.
    """

    _key_types: KeyTypes
    _units: Amounts
    _added: Balance  # Of the batches since `_start`.
    _mass: float
    _smallest: float
    _bound: float  # No total and no cell is larger, even with the keys in the adder's queues.

    def __init__(self, start: Contents) -> None:
        self._matrix = start.parameters.matrix
        self._begin(start)

    @property
    def nbytes(self) -> int:
        """About how much memory the encoder holds. The adder's queues are as large as the cells."""
        cells = 0 if self._rest is None else 2 * self._rest.values.nbytes
        return self._ledger.nbytes + self._namer.nbytes + cells

    @property
    def keys_held(self) -> int:
        """How many keys the ledger has."""
        return len(self._ledger)

    def add(self, keys: Keys, weights: Amounts | None) -> None:
        """Add a batch. Without weights, each row weighs 1."""
        rows = len(keys)
        if weights is None:
            weights = Amounts(np.ones(rows, np.int64))
        if len(weights.values) != rows:
            raise DistsketchError(f"There are {rows:,} keys but {len(weights.values):,} weights.")
        key_types = unite(self._key_types, keys.types)
        check_in_universe(keys, self._matrix.bits)
        weights = weights.suiting(self._units)
        net, mass = weights.sums()
        same_units = (weights.kind, weights.scale) == (self._units.kind, self._units.scale)
        if same_units and self._bound + mass < weights.limit:
            self._post(keys, weights, mass)
        else:
            self._add_with_care(keys, weights, mass)
        self._key_types = key_types
        if weights.kind == "float":
            self._smallest = min(self._smallest, weights.sizes.smallest)
        self._added += Balance(Fraction(net) / 10**weights.scale, rows)
        self._mass = min(self._mass + mass / 10.0**weights.scale, FLOAT_LIMIT)

    def finish(self) -> Contents:
        """Return the result. It shares the cells, so the encoder must not be used again."""
        if self._rest is not None:
            self._add_to_cells(np.empty(0, u64), self._units.values, flush=True)
        start, ledger = self._start, self._ledger.ledger()
        return replace(
            start,
            ledger=replace(ledger, smallest=self._smallest),
            rest=self._rest,
            key_types=self._key_types,
            book=self._namer.book(ledger),
            rows=start.rows + self._added.rows_added,
            mass=self._mass,
            balance=start.balance + self._added if start.balance else None,
        )

    def _begin(self, start: Contents) -> None:
        self._start = replace(start, ledger=Ledger(), rest=None, book=Book())  # Only its labels.
        self._key_types, self._mass, self._units = start.key_types, start.mass, start.units
        self._added, self._smallest = Balance(), start.ledger.smallest
        self._bound = start.bound()
        self._ledger = RunningLedger(start.ledger)
        self._namer = NameCollector(start.book, start.ledger, capacity(start.parameters))
        self._rest = start.rest and replace(start.rest, values=start.rest.values.copy())
        self._turned_away, self._may_thin = 0, False
        self._adder: Adder | None = None

    def _post(self, keys: Keys, weights: Amounts, mass: float) -> None:
        """Add a batch that is in the encoder's units and cannot overflow."""
        self._bound += mass
        rows_before = self._start.rows + self._added.rows_added
        if keys.codes is not None and weights.kind != "float":
            rows_before += len(keys)
            keys, weights = _summed_by_code(keys, weights)
        for run_keys, run_weights in _runs(keys.by_row(), weights):
            admitted, left = self._ledger.post(run_keys.indices, run_weights.values)
            self._namer.name(run_keys, admitted)
            if len(left.numbers):
                self._add_to_cells(left.indices, left.weights)
                self._turn_away(len(left.numbers), rows_before + int(left.numbers[0]))
            self._namer.sample(run_keys, run_weights, left)
            rows_before += len(run_keys)

    def _turn_away(self, rows: int, first_row: int) -> None:
        """Count rows that found no place, and thin the ledger once it is clearly of little use."""
        if not self._turned_away:
            self._may_thin = first_row < _ROWS_PER_USEFUL_KEY * len(self._ledger)
        self._turned_away += rows
        if self._may_thin and self._turned_away >= _TURNED_AWAY_TO_THIN:
            self._may_thin = False
            self._thin_ledger()

    def _thin_ledger(self) -> None:
        full = self._ledger.ledger()
        kept, dropped = full.trimmed(int(_SHARE_KEPT * capacity(self._start.parameters)))
        self._ledger.hold(kept)
        self._namer.release(full, kept)
        self._add_to_cells(dropped.indices, dropped.totals.values)

    def _add_to_cells(self, indices: Array, weights: Array, *, flush: bool = False) -> None:
        if self._adder is None:
            self._rest = self._rest or blank(self._matrix, self._units)
            self._adder = self._matrix.adder(self._rest.values)
        self._adder(indices, weights, flush=flush)

    def _add_with_care(self, keys: Keys, weights: Amounts, mass: float) -> None:
        """Add a batch that changes the units or might overflow."""
        settled = self.finish().suiting(weights)
        if settled.bound() + mass < weights.limit:
            self._begin(settled)
            self._post(keys, weights, mass)
        else:
            self._begin(settled + _checked_batch(settled, keys.by_row(), weights))


def _checked_batch(like: Contents, keys: Keys, weights: Amounts) -> Contents:
    """Return a whole ledger of one batch, with its names. Raise if one of its totals overflows."""
    if weights.kind == "float" and weights.largest() > FLOAT_LIMIT:
        raise overflow("float")
    empty = Ledger(places=max(len(keys), like.ledger.places)).suiting(weights)
    running, namer = RunningLedger(empty), NameCollector(Book(), empty, capacity(like.parameters))
    admitted, left = running.post(keys.indices, weights.values)
    namer.name(keys, admitted)
    namer.sample(keys, weights, left)
    ledger = replace(running.ledger(), places=like.ledger.places)
    places = ledger.positions(keys.indices)[1]
    ledger.totals.check_against(np.bincount(places, weights.values, len(ledger)))
    return Contents(like.parameters, ledger, book=namer.book(ledger))


def _runs(keys: Keys, weights: Amounts) -> Iterator[tuple[Keys, Amounts]]:
    if len(keys) <= _RUN_ROWS:
        yield keys, weights
        return
    for start in range(0, len(keys), _RUN_ROWS):
        run = slice(start, start + _RUN_ROWS)
        yield _rows_from(keys, run), replace(weights, values=weights.values[run])


def _rows_from(keys: Keys, run: slice) -> Keys:
    needed = keys.need_names
    return replace(
        keys,
        indices=keys.indices[run],
        spell=lambda rows: keys.spell(rows + run.start),
        need_names=needed if isinstance(needed, bool) else needed[run],
    )


def _summed_by_code(keys: Keys, weights: Amounts) -> tuple[Keys, Amounts]:
    """Return one row for each entry of a dictionary that has any weight."""
    by_code = ExactSums.of([weights]).by_code(np.asarray(keys.codes), len(keys.indices))
    sums = by_code.amounts(0).values
    used = np.flatnonzero(sums)
    return replace(keys, codes=used.astype(np.int32)), replace(weights, values=sums[used])


def check_in_universe(keys: Keys, bits: int) -> None:
    """Refuse keys that a universe of fewer than 64 bits would confuse with others."""
    if bits == 64 or not len(keys):
        return
    indices = keys.by_row().indices
    if [type_.kind for type_ in keys.types] != ["integer"] or int(indices.max()) >> bits:
        raise DistsketchError(
            f"With universe_bits = {bits}, keys must be integers from 0 to {2**bits - 1:,}, "
            "and not null. Use the default of 64 for any others."
        )
