"""How far the change in some rows is from that in others, as a likelihood ratio.

Sums are by side, then cell, then `ROWS`, `SUM` and so on. Where a ratio has no meaning, as for a
cell with no rows, its deviance is 0.
"""

from typing import NamedTuple

import numpy as np

from distsketch.commands.explain.cube import (
    MASS,
    OVER,
    OVER_SQUARES,
    PRODUCTS,
    ROWS,
    SQUARES,
    SUM,
    SUMS,
)
from distsketch.jit import Array

# With less of its mass than this on the other side of zero, a cell's weights count as of one sign.
_STRAY_MASS = 0.01
_ROUNDING = 1e-9  # What is left of a sum of squares that has cancelled.


class Contrast(NamedTuple):
    """For each cell, its change against that of some other rows."""

    deviance: Array  # G, as if each unit of weight fell on a side by itself.
    dispersion: Array  # What chance alone gives for G, if each row falls on a side by itself.
    row_size: Array  # Σweight² / Σ|weight|
    excess: Array  # The weight that is after, beyond what the two together have in proportion.
    variance: Array  # Of that, by the reckoning of `deviance`.

    def take(self, cells: Array) -> "Contrast":
        return Contrast(*(each[cells] for each in self))


def contrast(cells: Array, others: Array, *, by_ratio: bool = False) -> Contrast:
    """Compare sums or, where both measures are given, rates.

    `by_ratio` asks only if two rates grew by the same factor, as is always asked of sums.
    """
    with np.errstate(all="ignore"):
        is_rate = cells.shape[-1] == SUMS
        figures = _of_rates(cells, others, by_ratio) if is_rate else _of_sums(cells, others)
    is_valid = cells[..., ROWS].any(axis=0) & others[..., ROWS].any(axis=0)
    for each in figures:
        is_valid &= np.isfinite(each)
    is_valid &= (figures.variance > 0) & (figures.dispersion > 0)
    blank = Contrast(*np.array([0, 1, 1, 0, 0]))
    return Contrast(*(np.where(is_valid, *pair) for pair in zip(figures, blank, strict=True)))


def _of_sums(cells: Array, others: Array) -> Contrast:
    """Test if the two split their weight between the sides in one proportion."""
    masses, other_masses = cells[..., MASS], others[..., MASS]
    mass, other_mass = masses.sum(axis=0), other_masses.sum(axis=0)
    part = mass / (mass + other_mass)
    share = (masses[1] + other_masses[1]) / (mass + other_mass)
    excess = _excess(cells, share)
    excess -= part * (excess + _excess(others, share))  # With signed weights, they need not cancel.
    deviance = _deviance(cells, excess, share) + _deviance(others, -excess, share)
    own, theirs = (_per_mass(each[..., SQUARES], each[..., MASS]) for each in (cells, others))
    dispersion = (1 - part) * own + part * theirs
    return Contrast(deviance, dispersion, own, excess, mass * share * (1 - share))


def _of_rates(cells: Array, others: Array, by_ratio: bool) -> Contrast:
    """Test if a cell's own rate has moved, and further than the others' by ratio and by difference.

    A cell that is on one side only is tested against the others' rate on that side.
    """
    is_absent = cells[..., ROWS] == 0
    is_one_sided = is_absent.any(axis=0)
    cells = np.where(is_absent[..., None], others[::-1], cells)
    over, masses = cells[..., OVER], cells[..., MASS]
    rates, other_rates = (each[..., SUM] / each[..., OVER] for each in (cells, others))
    growths = np.array(
        [
            other_rates[1] / other_rates[0],
            1 + (other_rates[1] - other_rates[0]) / rates[0],
            np.ones(len(is_one_sided)),
        ]
    )[: 1 if by_ratio else None]
    growths[is_one_sided | ~np.isfinite(growths) | (growths <= 0)] = 1
    shares = over[1] * growths / (over[0] + over[1] * growths)
    excesses = _excess(cells, shares)
    is_beyond = (excesses > 0).all(axis=0) | (excesses < 0).all(axis=0)
    deviance = np.where(is_beyond, _deviance(cells, excesses, shares).min(axis=0), 0)

    mass, other_mass = masses.sum(axis=0), others[..., MASS].sum(axis=0)
    trend_noise = np.where(is_one_sided, 0, _rate_dispersion(others) * mass / other_mass)
    dispersion = _rate_dispersion(cells) + np.where(np.isfinite(trend_noise), trend_noise, 0)
    variance = np.where(over[0] * over[1] > 0, mass * shares[0] * (1 - shares[0]), 0)
    row_size = _per_mass(cells[..., SQUARES], masses)
    return Contrast(deviance, dispersion, row_size, excesses[0], variance)


def _excess(cells: Array, share: Array) -> Array:
    """Return the weight that is after, beyond a share of the weight of both sides."""
    excess: Array = (1 - share) * cells[1, :, SUM] - share * cells[0, :, SUM]
    return excess


def _deviance(cells: Array, excess: Array, share: Array) -> Array:
    """Return G for an excess. Where weights have both signs, it is the less of either reading."""
    mass, net = cells[..., MASS].sum(axis=0), cells[..., SUM].sum(axis=0)

    def binomial(excess: Array) -> Array:
        after = np.clip(share + excess / mass, 0, 1)
        terms = ((after, share), (1 - after, 1 - share))
        return np.asarray(2 * mass * sum(np.where(p > 0, p * np.log(p / q), 0) for p, q in terms))

    deviance = binomial(np.where(net < 0, -excess, excess))
    if (is_mixed := abs(net) < (1 - 2 * _STRAY_MASS) * mass).any():
        deviance = np.where(is_mixed, np.minimum(binomial(excess), binomial(-excess)), deviance)
    return np.maximum(deviance, 0)


def _rate_dispersion(cells: Array) -> Array:
    """Return how far rows stray from the cell's rate, in squares for each unit of weight."""
    both = cells.sum(axis=0)
    rate, squares = both[:, SUM] / both[:, OVER], cells[..., SQUARES]
    strays = squares - 2 * rate * cells[..., PRODUCTS] + rate**2 * cells[..., OVER_SQUARES]
    expected = both[:, MASS] * cells[..., OVER] / both[:, OVER]
    return _per_mass(
        np.maximum(strays, _ROUNDING * squares), np.maximum(cells[..., MASS], expected)
    )


def _per_mass(squares: Array, masses: Array) -> Array:
    """Return the larger of the sides' ratios, so that one huge row on a small side is no sign."""
    return np.asarray(np.where(masses > 0, squares / masses, 0).max(axis=0))
