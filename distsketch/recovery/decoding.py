"""What a recovery says about x, with error bounds measured on its own residual."""

from functools import cached_property

import numpy as np

from distsketch.recovery.estimation import as_totals, norm
from distsketch.recovery.jit import Array
from distsketch.recovery.noise import Noise
from distsketch.recovery.recover import recover
from distsketch.recovery.scheme import Scheme

# A faint key is found when its noise happens to help, so its estimate leans away from zero.
# Towards zero, its interval grows by _LUCK half-widths as it falls from _FAINT thresholds to 0.
_LUCK, _FAINT = 1.5, 1.5
# The relative error that summing floats is allowed.
_FLOAT_ROUNDING = 1e-12
_INT64 = np.iinfo(np.int64)


class Decoding:
    """The keys recovered from the cells Φx, largest |total| first."""

    def __init__(self, scheme: Scheme, cells: Array) -> None:
        found = recover(scheme, cells)
        self._scheme, self._residual = scheme, found.residual
        self._whole = cells.dtype.kind == "i"
        self.threshold = scheme.threshold(found.residual)
        self.exact = self._is_explained(np.abs(found.totals))
        totals = found.totals
        if not self.exact:
            self._noise = Noise(scheme, found.residual)
            totals = totals + as_totals(self._noise.read(found.indices)[0], totals)
        order = np.lexsort((found.indices, -np.abs(totals)))
        self.indices, self.totals = found.indices[order], totals[order]

    def estimate(self, indices: Array) -> tuple[Array, Array, Array]:
        """Return the totals of any indices, and the low and high ends of their 95% intervals."""
        places = self._places(indices)
        found = places >= 0
        totals = np.zeros(len(indices), self.totals.dtype)
        totals[found] = self.totals[places[found]]
        below = above = np.zeros(len(indices))
        if not self.exact:
            left, error = self._noise.read(indices)
            totals[~found] = as_totals(left[~found], totals)
            sizes = np.abs(totals.astype(float))
            faint = found & (sizes < _FAINT * self.threshold)
            luck = np.zeros(len(indices))
            luck[faint] = _LUCK * error[faint] * (1 - sizes[faint] / (_FAINT * self.threshold))
            below, above = error + luck * (totals > 0), error + luck * (totals < 0)
        if not self._whole:
            rounding = _FLOAT_ROUNDING * np.abs(totals)
            return totals, totals - below - rounding, totals + above + rounding
        below, above = as_totals(below, totals), as_totals(above, totals)
        low = np.maximum(totals, _INT64.min + below) - below
        return totals, low, np.minimum(totals, _INT64.max - above) + above

    def unlisted_norm(self, listed: Array) -> float:
        """Estimate ‖x − x̂‖₂, where x̂ is x on the `listed` indices."""
        unlisted = self.totals[~np.isin(self.indices, listed)]
        unfound = 0.0 if self.exact else self._scheme.energy(self._residual)
        return float(norm(np.append(unlisted.astype(float), unfound)))

    def _is_explained(self, sizes: Array) -> bool:
        if self._whole or not len(sizes):
            return not self._residual.any()
        largest, smallest = _FLOAT_ROUNDING * sizes.max(), _FLOAT_ROUNDING * sizes.min()
        return bool(np.abs(self._residual).max() <= largest and self.threshold <= smallest)

    def _places(self, indices: Array) -> Array:
        """Return where each index stands among the keys found, or −1."""
        return np.array([self._place_of.get(index, -1) for index in indices.tolist()], np.int64)

    @cached_property
    def _place_of(self) -> dict[int, int]:
        return {index: place for place, index in enumerate(self.indices.tolist())}
