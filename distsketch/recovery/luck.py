"""How far a total may be overstated because luck is what brought its key to attention.

Noise is as likely to lower an estimate as to raise it. But a faint key is found only when noise
raises it, and of many equal keys the one that it raises most comes first. The intervals of such
keys must reach further towards zero.
"""

import numpy as np

from distsketch.jit import Array

# An interval grows by _FAINT_LUCK half-widths as its key falls from _FAINT thresholds to 0.
_FAINT_LUCK, _FAINT = 1.5, 1.5
# Keys within this many half-widths of one another may truly be equal. The luckiest of thousands
# is about two from the middle of its group, and this reaches most of the rest.
_RIVALRY = 3.0
# A fifth of a key's cells that are this many half-widths lower are a second opinion, not noise.
_SECOND_OPINION = 3.0


def crowding(cells: Array, errors: Array) -> Array:
    """Return how much further towards zero an interval must reach for a key in a crowd.

    Among keys that are much alike, a cell holds either no other key or a whole one. Where most of a
    key's cells happen to hold one of its sign, they agree on a total that is far too large, and
    that key comes first. Its other cells still show the true total. `cells` has a line for each
    key: what its cells hold beyond its estimate, away from zero.
    """
    gaps = -np.sort(cells, axis=1)[:, cells.shape[1] // 5]
    return np.asarray(np.where(gaps > _SECOND_OPINION * errors, gaps, 0))


def luck(sizes: Array, errors: Array, threshold: float, tail: float) -> Array:
    """Return how much further towards zero the interval of each key found must reach.

    `sizes` are the |estimates| of all the keys found, in falling order, and `errors` their
    half-widths. `tail` is `Noise.tail`.
    """
    half_widths = np.maximum(_of_being_found(sizes, threshold), tail * _of_rank(sizes, errors))
    return np.asarray(errors * half_widths)


def _of_being_found(sizes: Array, threshold: float) -> Array:
    if not threshold:
        return np.zeros(len(sizes))
    limit = _FAINT * threshold
    return np.asarray(_FAINT_LUCK * (1 - np.minimum(sizes, limit) / limit))


def _of_rank(sizes: Array, errors: Array) -> Array:
    """Return the log of how many times rarer each key's misses must be made.

    A key that comes r-th of m rivals was picked from about m/r, and so misses on that side m/r
    times as often. That side has half of the misses allowed, and such a key needs none on the
    other, which pays for a factor of two. So a key that stands apart, or that has as many rivals
    above it as below, keeps its interval.
    """
    rising = -sizes
    first = np.searchsorted(rising, rising - _RIVALRY * errors, side="left")
    end = np.searchsorted(rising, rising + _RIVALRY * errors, side="right")
    ranks = np.arange(1, len(sizes) + 1) - first
    return np.asarray(np.log(np.maximum((end - first) / (2 * ranks), 1)))
