"""The census: about how many entries did not cancel, however many they are.

A word chooses one bucket of one level, and adds some bytes to it. Each level gets a quarter as
many words as the one before, so some level is neither empty nor full, and tells the number.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from distsketch.jit import Array, kernel, u64

MODULUS = 251  # The largest prime that a byte holds.
# The numbers that an estimate is chosen from. They are 0.25% apart, well under its error.
_CANDIDATES = np.exp(np.arange(0, 30, 0.0025))
_UNLIKELY = 3.3  # An interval of 99% ends where the logarithm of the likelihood has fallen so far.


def empty_census(levels: int, buckets: int, lanes: int) -> Array:
    """Return a census of several things at once, one a lane. Its error is about 0.9/√buckets."""
    return np.zeros((levels, buckets, lanes), np.uint8)


@kernel
def add_to_census(census: Array, words: Array, values: Array) -> None:
    """Add `values[lane, i]`, a random number below 2^32, to the bucket of `words[i]`, in place."""
    levels, buckets, lanes = census.shape
    for i in range(len(words)):
        bucket = ((words[i] & u64(2**24 - 1)) * u64(buckets)) >> u64(24)
        level = min(leading_zeros(words[i]) >> u64(1), u64(levels - 1))
        for lane in range(lanes):
            total = u64(census[level, bucket, lane]) + u64(values[lane, i])
            census[level, bucket, lane] = total % u64(MODULUS)


def likeliest_counts(occupied: Array, looked_at: Array, buckets: int) -> Array:
    """Estimate, for each lane, how many words are in a census, by maximum likelihood.

    Of `looked_at[level]` buckets, `occupied[level, lane]` are not zero. Each lane gets a line: the
    likeliest number, and the low and the high end of its interval.
    """
    levels = len(looked_at)
    shares = 0.75 * 0.25 ** np.arange(levels)
    shares[-1] /= 0.75  # The last level has all the rest.
    loads = np.outer(_CANDIDATES, shares / buckets)
    chances = -np.expm1(-loads) * (1 - 1 / MODULUS)  # A sum can be zero by accident.
    vacant = looked_at[:, np.newaxis] - occupied
    counts = np.zeros((occupied.shape[1], 3))
    if_occupied, if_vacant = np.log(chances), np.log1p(-chances)
    for lane in range(len(counts)):
        likelihoods = if_occupied @ occupied[:, lane] + if_vacant @ vacant[:, lane]
        likely = _CANDIDATES[likelihoods > likelihoods.max() - _UNLIKELY]
        counts[lane] = _CANDIDATES[likelihoods.argmax()], likely[0], likely[-1]
        counts[lane, :2] *= occupied[:, lane].any()
    return counts
