"""The classic Count Sketch (Charikar, Chen and Farach-Colton), decoded by scanning the universe."""

import numpy as np
from numpy.typing import NDArray


def top(
    keys: NDArray, weights: NDArray, k: int, cells: int, bits: int, seed: int
) -> tuple[NDArray, NDArray]:
    """Encode into `cells` cells, estimate every key of the universe, and return the k largest."""
    depth = bits // 2 | 1  # The median of this many rows is seldom far off for any key.
    width, rng = cells // depth, np.random.default_rng([seed, 2])
    estimates = np.empty((depth, 2**bits))
    for row in estimates:  # The universe is small, so each hash is a table of random values.
        homes, signs = rng.integers(0, width, 2**bits), rng.choice([-1.0, 1.0], 2**bits)
        row[:] = signs * np.bincount(homes[keys], signs[keys] * weights, width)[homes]
    totals = np.median(estimates, axis=0)
    largest = np.argsort(-np.abs(totals))[:k]
    return largest, totals[largest]
