"""All that a sketch can say about its totals: exactly from the ledger, and else from the cells."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from distsketch.caching import cached_property
from distsketch.jit import Array
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.keys.indexing import Name
from distsketch.recovery.decoding import Decoding
from distsketch.recovery.estimation import as_totals, norm
from distsketch.recovery.noise import Noise
from distsketch.recovery.rounding import may_hide
from distsketch.recovery.sizing import Size, larger_size
from distsketch.sketch.amounts import INT_LIMIT
from distsketch.sketch.book import Book, capacity
from distsketch.sketch.contents import Contents
from distsketch.sketch.ledger import ROUNDING

_MASS_ROUNDING = 1e-12  # The share of itself by which Σ|weight|, a sum of floats, may be off.
_UNNOTICED = 0.01  # An error of this share of the noise changes no interval.


class Totals:
    """The totals of a sketch, in its units. Nothing is computed until it is asked for.

    The decoder runs at most once, on the cells without the ledger's totals. It does not run if the
    ledger is whole, nor for `estimate` and `is_exact` of keys that the ledger holds.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self._ledger = contents.ledger
        self._known, self._ledger_rounding = contents.ledger.without_rounding()
        self._blurs = contents.ledger.blurs()
        self._ledger_rounding = max(self._ledger_rounding, float(self._blurs.max(initial=0)))

    @property
    def indices(self) -> Array:
        """The keys known or found, largest |total| first, without those whose total is zero.

        Where the sketch is not `exact`, keys below the `threshold` may have larger ones missing
        between them.
        """
        return self._ranking[0]

    @property
    def totals(self) -> Array:
        """The total of each of the `indices`."""
        return self._ranking[1]

    @property
    def estimated(self) -> Array:
        """The `indices` that the decoder found, if their totals are only estimates."""
        found = self._found_in_cells()
        return found.indices if found and not found.exact else self._ledger.indices[:0]

    @property
    def exact(self) -> bool:
        """Whether every key with a total is among the `indices`, with its exact total."""
        return not self._blurs.any() and (self._decoding is None or self._decoding.exact)

    @property
    def threshold(self) -> float:
        """A |total| above which a key is most unlikely to be missing from the `indices`."""
        return max(self._ledger_rounding, self._decoding.threshold if self._decoding else 0.0)

    @property
    def rounding(self) -> float:
        """The largest |total| that may have been taken for float rounding."""
        return max(self._ledger_rounding, self._decoding.rounding if self._decoding else 0.0)

    @property
    def net(self) -> Fraction | None:
        """The sum of all totals as a real number, with 0 for float rounding. None if unknown."""
        contents = self.contents
        is_float = contents.units.kind == "float"
        if is_float and self._ledger.whole and not self._blurs.any():
            return Fraction(math.fsum(self._known.tolist()))
        if contents.balance is None:
            return None
        net, rounding = contents.balance.net, ROUNDING * contents.mass * is_float
        if may_hide(rounding, float(net), self._ledger.smallest):
            return None
        return Fraction(0) if abs(net) <= rounding else net

    def leading(self, count: int | None, sign: str | None) -> tuple[Array, Array, int]:
        """Return the `indices` and `totals` of a sign, and how many there are.

        With a `count`, only that many and their ties are returned, which saves sorting the rest.
        """
        indices, totals = self._unranked
        if sign:
            admitted = totals > 0 if sign == "positive" else totals < 0
            indices, totals = indices[admitted], totals[admitted]
        found = len(indices)
        if count is not None and found > count:
            sizes = np.abs(totals)
            kept = sizes >= np.partition(sizes, found - count)[found - count]
            indices, totals = indices[kept], totals[kept]
        return *_ranked(indices, totals), found

    def for_list(self, n: int, sign: str | None = None) -> "Totals":
        """Return totals that can list the n largest keys, of one `sign` if that is given.

        Where the ledger has n that are above all that the cells can hide, the decoder never runs.
        """
        rest, parameters = self.contents.rest, self.contents.parameters
        if rest is None or parameters.scheme != "fast":
            return self
        # The fast scheme's threshold is set by the tallest cells, so it bounds every key in them.
        bound = parameters.matrix.threshold(rest.values)
        if rest.kind == "float":
            bound = max(bound, ROUNDING * self.contents.mass)
        if sign is None:
            sizes = np.abs(self._known)
        else:
            sizes = self._known if sign == "positive" else -self._known
        if np.count_nonzero(sizes > bound) < n:
            return self
        return _LedgerAbove(self.contents, bound, parameters.matrix.energy(rest.values))

    def estimate(self, indices: Array) -> tuple[Array, Array, Array]:
        """Return the totals of any indices, and the low and high ends of their 95% intervals."""
        places = self._table.find(indices)
        held = places != NOWHERE
        totals = np.zeros(len(indices), self._known.dtype)
        totals[held] = self._known[places[held]]
        blurs = self._blurs_at(places)
        low, high = totals - blurs, totals + blurs
        if not held.all() and self._decoding:
            found = self._decoding.estimate(indices[~held])
            totals[~held], low[~held], high[~held] = (
                [found[0]] * 3 if self._decoding.exact else found
            )
        return self._possible(totals, low, high)

    def estimate_cheaply(self, indices: Array) -> tuple[tuple[Array, Array, Array], Array]:
        """Return `estimate_without_decoding`, or else `estimate`, and which totals are exact."""
        if numbers := self.estimate_without_decoding(indices):
            return numbers, self.in_ledger(indices)
        return self.estimate(indices), self.is_exact(indices)

    def only_sign(self, noise: float) -> int:
        """Return 1 if no weight was negative, −1 if none was positive, and else 0.

        Σweight = ±Σ|weight| shows that, unless the rounding of those sums could hide a total that
        matters beside `noise`, as it does if one weight is a huge fill value.
        """
        contents = self.contents
        doubt = _MASS_ROUNDING * contents.mass
        if contents.balance is None or doubt * 10.0**contents.units.scale > _UNNOTICED * noise:
            return 0
        net = contents.balance.net
        return 0 if abs(contents.mass - abs(net)) > doubt else 1 if net >= 0 else -1

    def estimate_without_decoding(self, indices: Array) -> tuple[Array, Array, Array] | None:
        """Return what `estimate` does, at far less cost, or None where only decoding will do.

        Keys in the ledger are exact. The others are read from their cells, with no search for heavy
        keys. Those stay in the cells as noise, which is measured, so the intervals are only wider.
        """
        if self._blurs.any():
            return None
        contents, known = self.contents, self.in_ledger(indices)
        values = np.zeros(len(indices), self._known.dtype)
        values[known] = self.estimate(indices[known])[0]
        if known.all() or contents.rest is None:
            return values, values.copy(), values.copy()
        cells = contents.rest.values
        # Few keys in the cells decode quickly and exactly. Totals near overflow need more care.
        if 2 * np.count_nonzero(cells) < len(cells) or contents.rest.largest() > INT_LIMIT // 8:
            return None
        scheme = contents.parameters.matrix
        estimates, errors = Noise(scheme, cells).read(*scheme.estimation_cells(indices[~known]))
        values[~known] = as_totals(estimates, values)
        margins = np.zeros_like(values)
        margins[~known] = errors if values.dtype.kind == "f" else np.maximum(np.ceil(errors), 1)
        return self._possible(values, values - margins, values + margins)

    def is_exact(self, indices: Array) -> Array:
        """Return a mask of the indices whose totals are known exactly."""
        known = self.in_ledger(indices)
        return known if known.all() else known | self.exact

    def in_ledger(self, indices: Array) -> Array:
        """Return a mask of the indices whose totals are known without the decoder."""
        places = self._table.find(indices)
        return np.asarray(
            ((places != NOWHERE) | self._ledger.whole) & (self._blurs_at(places) == 0)
        )

    def names(self, indices: Array) -> list[Name | None]:
        """Name each index, or give None where the sketch has lost its name."""
        return self.contents.book.look_up(self.contents.key_types, indices)

    def unnamed(self) -> Array:
        """Return the largest keys with no name, among as many as a stored book is sure to keep.

        A key can win the year and never be heavy on one day, so the book of a long sum may lose
        it. The sketches that went into the sum may still have it: see `with_names`.
        """
        if self.contents.book.complete:
            return self.contents.book.indices[:0]
        indices = self._worth_naming
        return np.asarray(indices[np.array([name is None for name in self.names(indices)], bool)])

    def with_names(self, found: Book) -> Contents:
        """Return the sketch with more names, weighted so that its largest keys' are stored."""
        contents, indices = self.contents, self._worth_naming
        book = replace(contents.book.united(found), complete=contents.book.complete)
        sizes = np.abs(self.totals[: len(indices)]) * 10.0**-contents.units.scale
        places = HashTable(book.indices).find(indices)
        named = places != NOWHERE
        masses = book.masses.copy()
        masses[places[named]] = np.maximum(masses[places[named]], sizes[named])
        return replace(contents, book=replace(book, masses=masses))

    def unlisted_norm(self, listed: Array) -> float:
        """Estimate ‖x − x̂‖₂, where x̂ is x on the `listed` indices."""
        places = self._table.find(listed)
        unlisted = self._known.astype(float)
        unlisted[places[places != NOWHERE]] = 0
        return float(norm(np.append(unlisted, self._norm_in_cells(listed))))

    def larger_size(self, n: int, most: int) -> Size | None:
        """Return a k up to `most` that should complete a list of n, if one is likely to."""
        if self._decoding is None:
            return None
        k = self.contents.parameters.k
        return larger_size(self._decoding, n, k, most=most, known=self._known)

    def _blurs_at(self, places: Array) -> Array:
        return np.append(self._blurs, 0)[places]  # NOWHERE picks the last.

    def _possible(self, totals: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Keep estimates to the one sign that all weights had, if they had one."""
        widths = high.astype(float) - low
        sign = self.only_sign(float(widths.max())) if widths.any() else 0
        return clipped(totals, low, high, 0 if sign > 0 else None, 0 if sign < 0 else None)

    @property
    def _worth_naming(self) -> Array:
        return self.indices[: capacity(self.contents.parameters) // 2]

    def _norm_in_cells(self, listed: Array) -> float:
        return self._decoding.unlisted_norm(listed) if self._decoding else 0.0

    def _found_in_cells(self) -> Decoding | None:
        return self._decoding

    @cached_property
    def _table(self) -> HashTable:
        return HashTable(self._ledger.indices)

    @cached_property
    def _decoding(self) -> Decoding | None:
        contents = self.contents
        if contents.rest is None:
            return None
        seen = np.concatenate([contents.book.indices, contents.leads.indices])
        return Decoding(
            contents.parameters.matrix,
            contents.rest.values,
            contents.mass,
            contents.rows,
            smallest=self._ledger.smallest,
            candidates=seen[self._table.find(seen) == NOWHERE],
            known=self._ledger.indices,
        )

    @cached_property
    def _unranked(self) -> tuple[Array, Array]:
        real = self._known != 0
        indices, totals = self._ledger.indices[real], self._known[real]
        if found := self._found_in_cells():
            return np.concatenate([indices, found.indices]), np.concatenate([totals, found.totals])
        return indices, totals

    @cached_property
    def _ranking(self) -> tuple[Array, Array]:
        return _ranked(*self._unranked)


def clipped(
    totals: Array, low: Array, high: Array, floor: Any, ceiling: Any
) -> tuple[Array, Array, Array]:
    """Move estimates within limits that are sure to hold, where None is no limit.

    An interval follows its estimate before it is cut, so it does not shrink for being far out.
    """
    if floor is None and ceiling is None:
        return totals, low, high
    moved = np.clip(totals, floor, ceiling)
    low, high = np.minimum(low, low + (moved - totals)), np.maximum(high, high + (moved - totals))
    return moved, np.clip(low, floor, ceiling), np.clip(high, floor, ceiling)


def _ranked(indices: Array, totals: Array) -> tuple[Array, Array]:
    by_index = np.argsort(indices)  # Equal totals rank alike, in whatever order the rows came.
    order = by_index[np.argsort(-np.abs(totals[by_index]), kind="stable")]
    return indices[order], totals[order]


class _LedgerAbove(Totals):
    """The ledger's keys alone, with a `bound` on every other total and the `energy` of those."""

    def __init__(self, contents: Contents, bound: float, energy: float) -> None:
        super().__init__(contents)
        self._bound, self._energy = bound, energy

    @property
    def exact(self) -> bool:
        return False

    @property
    def threshold(self) -> float:
        return max(self._ledger_rounding, self._bound)

    @property
    def rounding(self) -> float:
        return self._ledger_rounding

    def _norm_in_cells(self, listed: Array) -> float:
        return self._energy

    def _found_in_cells(self) -> None:
        return None
