"""How large a sketch a complete list would need, judged from the decoding of a smaller one.

A list of n is complete when the threshold is below the n-th largest |total|, the *aim*. So there
are two things to judge: where the aim is, and how fast the threshold falls as a sketch grows.
"""

import math
from dataclasses import dataclass

import numpy as np

from distsketch.jit import Array
from distsketch.recovery.decoding import Decoding

NO_TOTALS = np.empty(0)

_SPARE_KEYS = 4  # The cells of both schemes are in proportion to k plus this.
# A sketch that is a little too small has to be encoded again. So the advice is this much larger
# than seems needed, and grows by half at least.
_MARGIN, _LEAST_GROWTH = 1.8, 1.5
# Keys far below the noise leave no trace of their size. A guess brings the threshold down ten
# times, and at the defaults that takes 140 MB of cells and seconds to decode.
_GUESSED_GROWTH = 100.0
# The law by which totals fall is fitted to the keys within this factor above the threshold.
_FITTED_SPAN, _FEWEST_TO_FIT = 4.0, 5
# The threshold is that of the most crowded bucket, and the worst of more buckets is worse. Raising
# the growth to this power makes up for that.
_WORST_BUCKET = 1.15
# In Gaussian noise, the threshold is about this many times the median |cell|.
_THRESHOLD_IN_MEDIANS = 7.5
# The 90th percentile of |cell| over its median, where totals fall as 1/rank and cells are Cauchy.
_CAUCHY_TAIL = 6.3
_LOWEST_AIM = 1e-100  # In thresholds. Its square is still a float.
# Cells show the size of the keys in them when their kurtosis is this many deviations from none.
_CLEAR_KURTOSIS = 4.0
# With this many cells a key in each section, and no other keys, every key comes back exactly.
_CELLS_FOR_EXACT = 35
_FEWEST_EMPTY = 0.01  # A smaller share of empty cells may be keys that cancel by chance.


@dataclass(frozen=True)
class Size:
    """A k to try, with the same ε. It `is_guess` if no trace of the missing keys was seen."""

    k: int
    is_guess: bool = False


def larger_size(
    decoding: Decoding, n: int, k: int, *, most: int, known: Array = NO_TOTALS
) -> Size | None:
    """Return a k up to `most` that should complete a list of n, or None if none is likely to.

    Args:
        decoding: That of a sketch whose list of n is incomplete.
        n: How many keys are wanted.
        k: The k of that sketch.
        most: The largest k that may be used.
        known: Exact totals that were taken out before decoding, in the units of the cells.
    """
    room = (most + _SPARE_KEYS) / (k + _SPARE_KEYS)
    if room < _LEAST_GROWTH or decoding.exact or not decoding.threshold:
        return None
    # From here on, sizes are in thresholds.
    sizes = np.abs(np.concatenate([decoding.totals, known]), dtype=float)
    sizes = np.minimum(sizes, decoding.threshold / _LOWEST_AIM) / decoding.threshold  # No overflow.
    sections = decoding.scheme.sections(decoding.residual) / decoding.threshold
    growth = min(_growth_to_reach(n, sizes, sections), _growth_to_be_exact(decoding, k, sections))
    if growth <= min(room, _GUESSED_GROWTH) or (growth <= room and _falling_law(sizes)):
        return Size(_grown(k, growth * _MARGIN, most))
    # The aim may be higher than anything seen so far says, unless totals fall steadily towards it.
    if _falling_law(sizes):
        return None
    return Size(_grown(k, _GUESSED_GROWTH, most), is_guess=True)


def _growth_to_reach(n: int, sizes: Array, sections: Array) -> float:
    """Return how many times more cells bring the threshold down to the n-th largest key."""
    above = int(np.count_nonzero(sizes >= 1))
    aim = float(np.partition(sizes, -n)[-n]) if len(sizes) >= n else 0.0
    exponent = _falling_law(sizes)
    if not exponent:
        return _growth_to_fall(max(aim, _hidden_size(sections, max(n - above, 1))))
    aim = max(aim, (above / n) ** exponent)
    growth = _growth_to_fall(aim, exponent) ** _WORST_BUCKET
    # The light keys make a floor under the threshold, which may fall more slowly. The longer the
    # tail of the cells, the more steeply those keys fall.
    middle, upper = np.quantile(np.abs(sections), [0.5, 0.9]).tolist()
    if middle:
        floor = min(_THRESHOLD_IN_MEDIANS * middle, 1.0)
        growth = max(growth, _growth_to_fall(aim / floor, math.log(upper / middle, _CAUCHY_TAIL)))
    return float(growth)


def _growth_to_fall(aim: float, exponent: float = 0.0) -> float:
    """Return the growth that takes the threshold from 1 to `aim`, if totals fall as rank^−exponent.

    Noise falls as the root of the growth. Where totals fall faster than that, a larger sketch also
    finds the keys that were most of the noise, and the threshold falls as they do.
    """
    if aim < _LOWEST_AIM:
        return math.inf
    return float(aim ** (-1 / max(exponent, 0.5)))


def _falling_law(sizes: Array) -> float | None:
    """Return a, if the keys just above the threshold fall as rank^−a. This is Hill's estimate."""
    above = sizes[sizes >= 1]
    near = np.count_nonzero(above < _FITTED_SPAN)
    if near < _FEWEST_TO_FIT:
        return None
    return float(np.log(np.minimum(above, _FITTED_SPAN)).sum() / near)


def _hidden_size(sections: Array, rank: int) -> float:
    """Guess the size of the key of some rank among those not found, or 0 if there is no trace.

    The variance of a section's cells is Σx² over its width, and their fourth cumulant is Σx⁴
    over it. Those two say how many equal keys, of what size, would leave such cells.
    """
    squares = np.square(sections)
    variance = float(squares.mean())
    kurtosis = float(np.square(squares / variance).mean()) - 3 if variance else 0.0
    if kurtosis < _CLEAR_KURTOSIS * math.sqrt(24 / sections.size):
        return 0.0
    size, keys = math.sqrt(kurtosis * variance), sections.shape[1] / kurtosis
    return float(size * min(1, keys / (2 * rank)))  # Past half of them, suppose a fall as 1/rank.


def _growth_to_be_exact(decoding: Decoding, k: int, sections: Array) -> float:
    """Return the growth that has room for every key. Empty cells tell how many there are."""
    width, keys = sections.shape[1], float(decoding.rows)
    empty = float(np.mean(np.abs(sections) <= decoding.rounding / decoding.threshold))
    if empty >= _FEWEST_EMPTY:
        keys = min(keys, len(decoding.indices) - width * math.log(empty))
    return float(keys * min(_CELLS_FOR_EXACT / width, 1 / (k + _SPARE_KEYS)))


def _grown(k: int, growth: float, most: int) -> int:
    """Return the k of a sketch so many times larger, rounded up to two digits."""
    grown = math.ceil((k + _SPARE_KEYS) * max(growth, _LEAST_GROWTH)) - _SPARE_KEYS
    unit = 10 ** max(len(str(grown)) - 2, 0)
    return int(min(math.ceil(grown / unit) * unit, most))
