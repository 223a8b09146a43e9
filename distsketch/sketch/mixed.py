"""The totals of a sum of sketches that differ in size or seed, and so have no one Φ."""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from distsketch.caching import cached_property
from distsketch.jit import Array, u64
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.recovery.estimation import as_totals, norm
from distsketch.recovery.luck import luck
from distsketch.recovery.sizing import Size
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.book import Book
from distsketch.sketch.contents import Contents
from distsketch.sketch.ledger import ROUNDING, Ledger
from distsketch.sketch.parameters import Parameters
from distsketch.sketch.totals import Totals

# A steady key that is heavy in two terms cancels only to within their noise, and there may be
# thousands. So an estimate is listed only if it is this many half-widths from zero, and this
# share of the threshold, which guards against the rare error that is many half-widths.
_CLEAR_OF_NOISE, _SHARE_OF_THRESHOLD = 3.0, 0.25
_TAIL = 0.5  # As `Noise.tail`. Laplace noise has a third.


def by_size(terms: Iterable[Contents]) -> list[Contents]:
    """Add up the terms that share a Φ, and return one sum for each."""
    sums: dict[Parameters, Contents] = {}
    for term in terms:
        size = term.parameters
        sums[size] = sums[size] + term if size in sums else term
    return list(sums.values())


def totals_of(terms: Iterable[Contents]) -> Totals:
    """Return the totals of the sum of one or more sketches, of any sizes and seeds.

    Raises `DistsketchError` if they differ in their kind of key or their universe.
    """
    sums = by_size(terms)
    return Totals(sums[0]) if len(sums) == 1 else _MixedTotals(sums)


def labels_of(terms: Sequence[Contents]) -> Contents:
    """Return what a sum of the terms has besides its totals and names, with the last one's Φ."""
    last = terms[-1].parameters
    bare = (
        replace(
            term,
            parameters=replace(last, universe_bits=term.parameters.universe_bits),
            ledger=Ledger().suiting(term.units),
            rest=None,
            book=Book(),
            leads=Book(),
        )
        for term in terms
    )
    return functools.reduce(operator.add, bare)


class _MixedTotals(Totals):
    """Each term is decoded apart, and every key that one of them has is estimated in the others.

    Half-widths and thresholds add up. That holds however the terms' errors are related, and two
    sizes with one seed do err alike.
    """

    def __init__(self, terms: Sequence[Contents]) -> None:
        labels = labels_of(terms)
        book = functools.reduce(Book.united, (term.book for term in terms))
        super().__init__(replace(labels, book=book, ledger=replace(labels.ledger, whole=False)))
        self._terms = [Totals(term.suiting(labels.units)) for term in terms]

    @property
    def estimated(self) -> Array:
        indices = self._unranked[0]
        return np.asarray(indices[~self.is_exact(indices)])

    @property
    def exact(self) -> bool:
        return all(term.exact for term in self._terms)

    @property
    def threshold(self) -> float:
        return sum(term.threshold for term in self._terms)

    @property
    def rounding(self) -> float:
        return sum(term.rounding for term in self._terms)

    def estimate(self, indices: Array) -> tuple[Array, Array, Array]:
        totals, low, high = self._added([term.estimate(indices) for term in self._terms])
        if self.is_exact(indices).all():
            return totals, low, high
        found, _, reach = self._candidates
        places = HashTable(found).find(indices)
        extra = as_totals(np.append(reach, 0)[np.where(places == NOWHERE, -1, places)], totals)
        low, high = low - extra * (totals > 0), high + extra * (totals < 0)
        return self._possible(totals, low, high)

    def estimate_without_decoding(self, indices: Array) -> tuple[Array, Array, Array] | None:
        each = [term.estimate_without_decoding(indices) for term in self._terms]
        return None if None in each else self._added(list(filter(None, each)))

    def is_exact(self, indices: Array) -> Array:
        return np.asarray(np.all([term.is_exact(indices) for term in self._terms], axis=0))

    def in_ledger(self, indices: Array) -> Array:
        return np.asarray(np.all([term.in_ledger(indices) for term in self._terms], axis=0))

    def unlisted_norm(self, listed: Array) -> float:
        indices, totals = self._unranked
        unfound = [term.unlisted_norm(term.indices) for term in self._terms]
        return float(norm(np.append(totals[~np.isin(indices, listed)].astype(float), unfound)))

    def larger_size(self, n: int, most: int) -> Size | None:
        sizes = [term.contents.parameters.k for term in self._terms]
        return Size(max(4 * min(sizes), *sizes), is_guess=True)

    def _added(self, each: Sequence[Sequence[Array]]) -> tuple[Array, Array, Array]:
        """Add the terms' totals and the ends of their intervals. Raises if they overflow."""
        units = self.contents.units
        totals, low, high = (
            functools.reduce(Amounts.__add__, (replace(units, values=v) for v in column)).values
            for column in zip(*each, strict=True)
        )
        if units.kind == "float":  # What is left of floats that cancel is no total.
            is_rounding = np.abs(totals) <= ROUNDING * sum(np.abs(term[0]) for term in each)
            totals, low, high = (np.where(is_rounding, v - totals, v) for v in (totals, low, high))
        return totals, low, high

    @cached_property
    def _candidates(self) -> tuple[Array, Array, Array]:
        """The keys that any term has, their totals, and how far luck may have raised each."""
        least = _SHARE_OF_THRESHOLD * self.threshold
        table = HashTable(np.empty(0, u64))
        for term in self._terms:  # A key that is light in every term is listed only if it is exact.
            indices, totals = term.indices, term.totals
            indices = indices[(np.abs(totals) >= least / len(self._terms)) | self.is_exact(indices)]
            table.admit(indices, len(table) + len(indices))
        indices = table.indices
        totals, low, high = self._added([term.estimate(indices) for term in self._terms])
        sizes, errors = np.abs(totals.astype(float)), (high.astype(float) - low) / 2
        bars = np.maximum(_CLEAR_OF_NOISE * errors, least)
        kept = np.flatnonzero(sizes > np.where(self.is_exact(indices), 0, bars))
        kept = kept[np.argsort(-sizes[kept], kind="stable")]
        return indices[kept], totals[kept], luck(sizes[kept], errors[kept], self.threshold, _TAIL)

    @cached_property
    def _unranked(self) -> tuple[Array, Array]:
        return self._candidates[:2]
