"""Telling small totals from the rounding that float weights leave behind when they cancel."""

import math

import numpy as np

from distsketch.jit import Array

_EPSILON = float(np.finfo(float).eps)
# The errors of n additions mostly add up as √n. This leaves room for equal weights, whose do not.
_MOST_PER_ROOT_ROW = 4.0
# However the weight was spread over cells, a few roundings of all of it are never trusted.
_LEAST_ROUNDINGS = 4.0
# The same allowance as _MOST_PER_ROOT_ROW, in the steps of one of the two sums that cancelled.
_STEPS_PER_ROOT_ROW = 8.0
# A value whose step is this many times the least bound is a round number, such as 1.0. Rounding
# would leave one so round less than once in a hundred times, even when it is so large.
_ROUND_NUMBER = 16.0
_BELOW_TOTAL = 1e9  # Rounding this many times below its total is only that total's last digits.


def may_hide(rounding: Array | float, totals: Array | float, smallest: float) -> Array:
    """Return whether some rounding could hide a whole row, given the smallest weight."""
    return np.asarray((rounding >= smallest) & (rounding > np.abs(totals) / _BELOW_TOTAL))


class Rounding:
    """Bounds on the rounding in the float cells of `rows` rows, where `cancelled` weight is gone.

    The rounding of a key that cancels looks just like a small total, but for its last bits. What
    is left of two large floats is a small multiple of the step between floats of their size. So
    each cell shows how large it has been, and from that how far off it can be.

    Attributes:
        least: Anything up to this counts as rounding.
        most: Nothing above this does. It is the rounding if one key had all the weight.
    """

    def __init__(self, cancelled: float, rows: int) -> None:
        self._root_rows = math.sqrt(rows)
        self.most = _MOST_PER_ROOT_ROW * self._root_rows * _EPSILON * cancelled
        self.least = min(_LEAST_ROUNDINGS * _EPSILON * cancelled, self.most)

    def of_cells(self, cells: Array, floor: float = math.inf) -> Array:
        """Return how far off each cell can be, given its value before any key was subtracted.

        A `floor` below `least` takes its place, so that the last bits alone decide.
        """
        steps = _last_bits(cells)
        steps[steps > _ROUND_NUMBER * self.least] = 0
        return np.asarray(
            np.clip(
                _STEPS_PER_ROOT_ROW * self._root_rows * steps, min(floor, self.least), self.most
            )
        )

    def of_keys(self, lines: Array, floor: float = math.inf) -> Array:
        """Return how far off each key's total can be, given a line of its cells for each."""
        return np.asarray(np.median(self.of_cells(lines, floor), axis=1))


def _last_bits(values: Array) -> Array:
    """Return the largest power of two that divides each float, or 0 for zero."""
    fractions, exponents = np.frexp(values)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    lowest = digits & -digits
    return np.asarray(np.ldexp(lowest.astype(float), exponents - 53))
