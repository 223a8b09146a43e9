"""The second pass over the data: the names and the exact totals that a listing lacks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from distsketch.jit import Array, u64
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.keys.indexing import Keys, Name
from distsketch.results.findings import Items, Number
from distsketch.results.listings import number
from distsketch.sketch.amounts import INT_LIMIT, Amounts, overflow
from distsketch.sketch.book import names_of


@dataclass
class Recount:
    """What some rows told of the keys wanted, by index."""

    names: dict[int, Name] = field(default_factory=dict)
    totals: dict[int, Fraction] = field(default_factory=dict)

    def __add__(self, other: "Recount") -> "Recount":
        totals = dict(self.totals)
        for index, total in other.totals.items():
            totals[index] = totals.get(index, 0) + total
        return Recount(self.names | other.names, totals)


class Counter:
    """Reads batches for the names of the `unnamed` indices and the totals of the `uncounted`."""

    def __init__(self, unnamed: Array, uncounted: Array) -> None:
        self.found = Recount()
        self._missing, self._counts = set(unnamed.tolist()), len(uncounted) > 0
        self._wanted = np.array(sorted({*self._missing, *uncounted.tolist()}), u64)
        self._table = HashTable(self._wanted)

    @property
    def is_done(self) -> bool:
        return not self._missing and not self._counts

    def add(self, keys: Keys, weights: Amounts | None) -> None:
        keys = keys.by_row()
        places = self._table.find(keys.indices)
        rows = np.flatnonzero(places != NOWHERE)
        places = places[rows]
        if self._missing and len(rows):
            self._name(keys, rows, places)
        if self._counts:
            amounts = weights or Amounts(np.ones(len(keys), np.int64))
            sums = _sums(self._wanted, places, amounts.values[rows], amounts.scale)
            self.found += Recount({}, sums)

    def _name(self, keys: Keys, rows: Array, places: Array) -> None:
        hits, first = np.unique(self._wanted[places], return_index=True)
        new = [i for i, index in enumerate(hits.tolist()) if index in self._missing]
        names = names_of(keys.spell(rows[first[new]]))
        self.found.names.update(zip(hits[new].tolist(), names, strict=True))
        self._missing -= self.found.names.keys()


def _sums(wanted: Array, places: Array, values: Array, scale: int) -> dict[int, Fraction]:
    # Integers are summed in halves of 32 bits, which no batch can overflow.
    halves = [values] if values.dtype.kind == "f" else [values & (2**32 - 1), values >> 32]
    sums = np.zeros((2, len(wanted)), values.dtype)
    for line, half in zip(sums, halves, strict=False):
        np.add.at(line, places, half)
    hit = sums.any(axis=0)
    return {
        index: Fraction(low + high * 2**32) / 10**scale
        for index, low, high in zip(wanted[hit].tolist(), *sums[:, hit].tolist(), strict=True)
    }


def with_totals(items: Items, totals: Mapping[int, Fraction], units: Amounts) -> Items:
    """Give exact totals, by index, to the items that had only estimates."""
    arrays = [array.copy() for array in (items.estimates, items.low, items.high)]
    known = items.known.copy()
    for row, index in enumerate(items.keys.indices.tolist()):
        if known[row] or index not in totals:
            continue
        if units.kind != "float" and abs(totals[index] * 10**units.scale) > INT_LIMIT:
            raise overflow(units.kind)
        for array in arrays:
            array[row] = number(totals[index], units)
        known[row] = True
    return replace(items, estimates=arrays[0], low=arrays[1], high=arrays[2], known=known)


def with_sides(
    items: Items, before: Mapping[int, Fraction], after: Mapping[int, Fraction], units: Amounts
) -> Items:
    """Add exact totals on the sides of a change. Any two of before, after and change give all."""
    sides: list[list[Number | None]] = [[], []]
    changes = {}
    for row, index in enumerate(items.keys.indices.tolist()):
        old = before.get(index, _fraction(items.before[row] if items.before else None))
        new = after.get(index, _fraction(items.after[row] if items.after else None))
        change = Fraction(items.estimates[row : row + 1].tolist()[0]) if items.known[row] else None
        if old is not None and new is not None:
            changes[index] = new - old
        elif change is not None and old is not None:
            new = old + change
        elif change is not None and new is not None:
            old = new - change
        for side, total in zip(sides, (old, new), strict=True):
            side.append(None if total is None else number(total, units))
    return replace(
        with_totals(items, changes, units), before=tuple(sides[0]), after=tuple(sides[1])
    )


def _fraction(total: Number | None) -> Fraction | None:
    return None if total is None else Fraction(total)
