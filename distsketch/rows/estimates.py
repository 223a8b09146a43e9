"""Counts with intervals, from the differences of a random share of the ids."""

import math
from typing import NamedTuple

import numpy as np

from distsketch.jit import Array
from distsketch.recovery.peeling.scheme import Recovered
from distsketch.rows.changes import ADDED, CHANGED, REMOVED, Counts

# An interval reaches this many standard errors, which is 99%. So two that are joined hold 95%.
_Z = 2.58
_CENSUS_ERROR = 0.01  # The standard error of `Recovered.distinct`, as a share of it.


class Estimate(NamedTuple):
    """A count. It is exact if its interval has no width."""

    value: int
    low: int
    high: int

    @classmethod
    def exact(cls, value: int) -> "Estimate":
        return cls(value, value, value)

    def within(self, low: float, high: float) -> "Estimate":
        """Narrow the interval to another one, or join the two if they do not meet."""
        low, high = math.floor(low), math.ceil(high)
        if max(low, self.low) <= min(high, self.high):
            low, high = max(low, self.low), min(high, self.high)
        else:
            low, high = min(low, self.low), max(high, self.high)
        return Estimate(min(max(self.value, low), high), max(low, 0), high)

    def plus(self, rows: int) -> "Estimate":
        return Estimate(*(each + rows for each in self))


def _from_sample(seen: float, squares: float, weight: float, most: int) -> Estimate:
    """Scale up a count of rows that each stand for `weight`, with a Poisson score interval.

    `squares` is as in `Counts`, and `most` is all that there can be.
    """
    spread = _Z**2 * (squares / seen if seen else 1)
    middle, reach = seen + spread / 2, math.sqrt(spread * (seen + spread / 4))
    ends = (seen * weight, max(seen, (middle - reach) * weight), (middle + reach) * weight)
    return Estimate(*(min(round(end), most) for end in ends))


def kinds_from_sample(
    sample: Counts, weight: float, before: int, after: int, *, can_change: bool
) -> list[Estimate]:
    """Estimate the rows of each kind, given those of each side."""
    return _kinds(*_changed_and_swapped(sample, weight, before, after, can_change), before, after)


def kinds_from_sketch(
    sample: Counts, recovered: Recovered, before: int, after: int, *, can_change: bool
) -> list[Estimate]:
    """Like `kinds_from_sample`, for a sketch that is past its capacity.

    Its census tells how many rows did not cancel, and its sample of which kinds they are.
    """
    copies, surplus = np.abs(recovered.entries.copies), abs(after - before)
    weight = recovered.distinct / len(copies) if len(copies) else max(before, after)
    changed, swapped = _changed_and_swapped(sample, weight, before, after, can_change)
    mean, variance = (copies.mean(), copies.var() / len(copies)) if len(copies) else (1, 0)
    # Besides the surplus of one side, the rows that did not cancel come in pairs.
    pairs = max(recovered.distinct * mean - surplus, 0) / 2
    error = recovered.distinct * math.sqrt((_CENSUS_ERROR * mean) ** 2 + variance) / 2
    low, high = pairs - _Z * error, pairs + _Z * error
    if sampled := changed.value + swapped.value:
        # Beside a large surplus, the pairs are lost in the census's error, and the sample is the
        # better guide. Each counts by its precision.
        pairs += (sampled - pairs) * error**2 / (error**2 + weight * sampled)
    share = changed.value / sampled if sampled else float(can_change and not len(copies))
    if sampled or not len(copies):
        changed = changed._replace(value=round(pairs * share))
        swapped = swapped._replace(value=round(pairs * (1 - share)))
    if can_change:
        changed = changed.within(low - swapped.high, high - swapped.low)
    return _kinds(changed, swapped.within(low - changed.high, high - changed.low), before, after)


def columns_from_sample(sample: Counts, weight: float, changed: Estimate) -> list[Estimate]:
    """Estimate in how many rows each column changed, where the sample's columns are all known."""
    copies = sample.squares[CHANGED] / max(sample.rows[CHANGED], 1)
    return [_from_sample(seen, seen * copies, weight, changed.high) for seen in sample.columns]


def columns_from_sketch(known: Counts, changed: Estimate, shares: Array | None) -> list[Estimate]:
    """Return in how many rows each column changed: exactly, if all changed rows are explained.

    `shares` are those of `ColumnSketch.shares`, and are needed otherwise.
    """
    columns, unexplained = [], changed.high - known.explained
    for number, seen in enumerate(known.columns.tolist()):
        guess = round(seen / max(known.explained, 1) * changed.value)
        column = Estimate(guess, seen, seen + unexplained)
        if shares is not None:
            share, low, high = shares[number]
            column = column._replace(value=math.ceil(share * changed.value))
            column = column.within(low * changed.low, high * changed.high)
        columns.append(column)
    return columns


def _changed_and_swapped(
    sample: Counts, weight: float, before: int, after: int, can_change: bool
) -> tuple[Estimate, Estimate]:
    """Estimate the changed rows, and the rarer of the removed and the added ones."""
    changed, swapped = (
        _from_sample(sample.rows[kind], sample.squares[kind], weight, min(before, after))
        for kind in (CHANGED, REMOVED if after >= before else ADDED)
    )
    return changed if can_change else Estimate.exact(0), swapped


def _kinds(changed: Estimate, swapped: Estimate, before: int, after: int) -> list[Estimate]:
    """Added less removed rows is known exactly. A kind that may exist never gets a count of 0."""
    changed, swapped = (e._replace(value=max(e.value, min(e.high, 1))) for e in (changed, swapped))
    return [changed, swapped.plus(max(before - after, 0)), swapped.plus(max(after - before, 0))]
