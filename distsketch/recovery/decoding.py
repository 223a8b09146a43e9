"""What a recovery says about x, with error bounds measured on its own residual."""

from functools import cached_property

import numpy as np

from distsketch.recovery.estimation import as_totals, norm, robust_means, signed_cells
from distsketch.recovery.hashing import random_words
from distsketch.recovery.jit import Array, u64
from distsketch.recovery.recover import recover
from distsketch.recovery.scheme import Scheme

# Absent keys whose estimates show the error of an estimate. Their 95th percentile is good to 3%.
_PROBES = 2048
# The keys found have absorbed some of the noise, so the residual understates it by up to this.
_OVERFIT = 1.12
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
        order = np.lexsort((found.indices, -np.abs(found.totals)))
        self.indices, self.totals = found.indices[order], found.totals[order]
        self._scheme, self._residual = scheme, found.residual
        self._whole = cells.dtype.kind == "i"
        self.threshold = scheme.threshold(found.residual)
        self.exact = self._is_explained()

    def estimate(self, indices: Array) -> tuple[Array, Array, Array]:
        """Return the totals of any indices, and the low and high ends of their 95% intervals."""
        places = self._places(indices)
        found = places >= 0
        totals = np.zeros(len(indices), self.totals.dtype)
        totals[found] = self.totals[places[found]]
        below = above = np.zeros(len(indices))
        if not self.exact:
            cells = signed_cells(self._residual, *self._scheme.estimation_cells(indices[~found]))
            totals[~found] = as_totals(robust_means(cells), totals)
            error = self._errors(indices)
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

    def _is_explained(self) -> bool:
        if self._whole or not len(self.totals):
            return not self._residual.any()
        largest, smallest = _FLOAT_ROUNDING * np.abs(self.totals[[0, -1]])
        return bool(np.abs(self._residual).max() <= largest and self.threshold <= smallest)

    def _places(self, indices: Array) -> Array:
        """Return where each index stands among the keys found, or −1."""
        return np.array([self._place_of.get(index, -1) for index in indices.tolist()], np.int64)

    @cached_property
    def _place_of(self) -> dict[int, int]:
        return {index: place for place, index in enumerate(self.indices.tolist())}

    def _errors(self, indices: Array) -> Array:
        """Return the error that 95% of estimates stay within, at the noise around each index."""
        scheme = self._scheme
        probes = random_words(scheme.seed, "probes", _PROBES) >> u64(64 - scheme.bits)
        rows, signs = scheme.estimation_cells(probes)
        # In a small universe a probe may be a key of the data. Other signs make it absent.
        signs[:, ::2] *= -1
        errors = np.abs(robust_means(signed_cells(self._residual, rows, signs)))
        levels = scheme.noise(self._residual, np.concatenate([probes, indices]))
        noisy = np.flatnonzero(levels[:_PROBES])
        factor = np.quantile(errors[noisy] / levels[noisy], 0.95) if len(noisy) else 0.0
        return np.asarray(_OVERFIT * factor * levels[_PROBES:])
