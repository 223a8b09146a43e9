"""What a recovery says about x, with error bounds measured on its own residual."""

import math

import numpy as np

from distsketch.caching import cached_property
from distsketch.jit import Array
from distsketch.recovery.estimation import as_totals, norm, signed_cells
from distsketch.recovery.luck import crowding, luck
from distsketch.recovery.noise import Noise
from distsketch.recovery.recover import NO_INDICES, Recovery, recover
from distsketch.recovery.rounding import Rounding, may_hide
from distsketch.recovery.scheme import Scheme

# The relative error that summing floats is allowed.
_FLOAT_ROUNDING = 1e-12
# The share of the mass that may seem to have cancelled only because the mass was rounded too.
_MASS_ROUNDING = 1e-9
_INT64 = np.iinfo(np.int64)


class Decoding:
    """The keys recovered from the cells Φx, largest |total| first.

    Args:
        scheme: Φ.
        cells: Φx, before the row permutation. They are not changed.
        mass: Σ|weight| over the rows that were summed, which limits the rounding of floats.
        rows: How many rows were summed.
        smallest: The smallest |weight| but 0 of floats. Rounding that could hide it is not exact.
        candidates: Indices that had rows in the data. They are tried without a search, which
            finds fainter keys, and reported only if the cells bear them out.
        known: Indices whose exact totals the caller has taken out of the cells. They are never
            reported.

    Attributes:
        indices: The keys found.
        totals: Their estimates, in the type of the cells.
        residual: The cells, less the keys found.
        exact: Whether the keys found explain every cell.
        threshold: A key with a larger |total| is found 99 times in 100.
        rounding: A |total| up to this may have been taken for the rounding of floats.
    """

    def __init__(
        self,
        scheme: Scheme,
        cells: Array,
        mass: float,
        rows: int,
        *,
        smallest: float = math.inf,
        candidates: Array = NO_INDICES,
        known: Array = NO_INDICES,
    ) -> None:
        found = recover(scheme, cells, candidates, known)
        self.scheme, self.residual, self._cells = scheme, found.residual, cells
        self.rows = rows
        self.threshold = scheme.threshold(found.residual)
        self.rounding, self._rounding = 0.0, None
        if cells.dtype.kind == "f":
            cancelled = mass * (1 - _MASS_ROUNDING) - float(np.abs(found.totals).sum())
            self._rounding = Rounding(max(cancelled, 0.0), rows)
            self.exact = self._set_rounding_aside(found, self._rounding, smallest)
        else:
            self.exact = not found.residual.any()
        totals, (errors, doubts) = found.totals, np.zeros((2, len(found.totals)))
        if not self.exact:
            left, errors = self._noise.read(found.rows, found.signs)
            totals = totals + as_totals(left, totals)
            cells_left = signed_cells(found.residual, found.rows, found.signs) - left[:, None]
            doubts = crowding(cells_left * np.sign(totals)[:, None], errors)
        order = np.lexsort((found.indices, -np.abs(totals)))
        self.indices, self.totals, self._errors = found.indices[order], totals[order], errors[order]
        self._doubts = doubts[order]

    def estimate(self, indices: Array) -> tuple[Array, Array, Array]:
        """Return the totals of any indices, and the low and high ends of their 95% intervals.

        The intervals hold for keys that were picked for being first in the list, too.
        """
        places = np.array([self._place_of.get(index, -1) for index in indices.tolist()], np.int64)
        found, places = places >= 0, places[places >= 0]
        totals = np.zeros(len(indices), self.totals.dtype)
        errors, extra = np.zeros((2, len(indices)))
        totals[found] = self.totals[places]
        if not self.exact:
            errors[found], extra[found] = self._errors[places], self._luck[places]
            left, errors[~found] = self._noise.read(*self.scheme.estimation_cells(indices[~found]))
            totals[~found] = as_totals(left, totals)
        below, above = errors + extra * (totals > 0), errors + extra * (totals < 0)
        if self._rounding:
            rounding = self._rounding.of_keys(self._cells[self.scheme.estimation_cells(indices)[0]])
            rounding = np.where(found, rounding, np.maximum(rounding, self.rounding))
            rounding += _FLOAT_ROUNDING * np.abs(totals)
            return totals, totals - below - rounding, totals + above + rounding
        if not self.exact:  # An interval of no width would say that the total is known.
            below, above = np.maximum(below, 1), np.maximum(above, 1)
        below, above = as_totals(below, totals), as_totals(above, totals)
        low = np.maximum(totals, _INT64.min + below) - below  # Stops short of wrapping around.
        high = np.minimum(totals, _INT64.max - above) + above
        return totals, low, high

    def unlisted_norm(self, listed: Array) -> float:
        """Estimate ‖x − x̂‖₂, where x̂ is x on the `listed` indices."""
        unlisted = self.totals[~np.isin(self.indices, listed, kind="sort")]
        return float(norm(np.append(unlisted.astype(float), self.unfound_norm)))

    @cached_property
    def unfound_norm(self) -> float:
        """An estimate of ‖x‖₂ over the keys that were not found."""
        return 0.0 if self.exact else self.scheme.energy(self.residual)

    def _set_rounding_aside(self, found: Recovery, rounding: Rounding, smallest: float) -> bool:
        """Forget the keys that are only rounding. Return whether the residual is no more, too."""
        sizes = np.abs(found.totals)
        is_real = sizes > rounding.of_keys(self._cells[found.rows], smallest / 2)
        found.forget(~is_real)
        # Keys that cancelled and were not found left about as much as those that were.
        self.rounding = min(max(rounding.least, 2 * sizes[~is_real].max(initial=0)), rounding.most)
        sizes = sizes[is_real] if is_real.any() else np.zeros(1)
        left = np.abs(self.residual) - _FLOAT_ROUNDING * sizes.max()
        hidden = self.threshold - _FLOAT_ROUNDING * sizes.min()
        is_explained = max(left.max(), hidden) <= rounding.most
        if is_explained:
            suspects = np.flatnonzero(left > self.rounding)
            is_explained = (left[suspects] <= rounding.of_cells(self._cells[suspects])).all()
        if is_explained:
            self.rounding = max(self.rounding, hidden)
        self.rounding = float(self.rounding)
        self.threshold = max(self.threshold, self.rounding)
        return bool(is_explained and not may_hide(self.threshold, 0.0, smallest))

    @cached_property
    def _noise(self) -> Noise:
        return Noise(self.scheme, self.residual)

    @cached_property
    def _luck(self) -> Array:
        sizes = np.abs(self.totals.astype(float))
        return np.maximum(luck(sizes, self._errors, self.threshold, self._noise.tail), self._doubts)

    @cached_property
    def _place_of(self) -> dict[int, int]:
        return {index: place for place, index in enumerate(self.indices.tolist())}
