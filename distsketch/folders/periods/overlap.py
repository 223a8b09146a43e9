"""Whether two sketches are of the same rows, as far as their totals can tell."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from distsketch.jit import Array
from distsketch.sketch.contents import Contents

# Floats summed in another order differ by far less than this share of the largest value.
_FLOAT_TOLERANCE = 1e-12
# Fewer rows than this often have the totals of other rows, or lower ones, by chance.
FEW_ROWS = 20
_LEAST_ROWS = 4  # That fewer have lower totals is no sign at all.


class Overlap(Enum):
    """What some new rows seem to have of some old ones."""

    NONE = auto()
    SOME = auto()  # Or perhaps all, where they are too few to tell.
    MOST = auto()  # The old rows, perhaps corrected, or among others.
    SAME = auto()  # Just the old rows.


def same_rows(ours: Contents, theirs: Contents) -> bool:
    """Whether two sketches of one size have as many rows, and the same total for each key."""
    return ours.rows == theirs.rows and same_totals(ours, theirs, _FLOAT_TOLERANCE)


def same_totals(ours: Contents, theirs: Contents, tolerance: float) -> bool:
    """Whether two sketches have the same cells: for floats, to this share of the largest."""
    a, b = ours.cells, theirs.cells
    if "float" not in (a.kind, b.kind):
        return a.same_as(b)
    return bool((a + -b).largest() <= tolerance * a.suiting(b).largest())


def overlap(old: Contents, new: Contents) -> Overlap:
    """Compare two sketches of one size. It never returns SAME, which `same_rows` tells.

    Rows that are copied keep their keys' totals exactly, which other rows seldom do. Where other
    rows have joined them under most keys, all that shows is that no total fell.
    """
    by_key = old.ledger.whole and new.ledger.whole
    old, new = old.suiting(new.units), new.suiting(old.units)
    a, b = _totals(old, new) if by_key else (old.cells.values, new.cells.values)
    a, b = a.astype(float), b.astype(float)
    noise = _FLOAT_TOLERANCE * np.abs(a).max(initial=0) if old.units.kind == "float" else 0
    in_old = np.abs(a) > noise
    repeated = np.count_nonzero(in_old & (np.abs(a - b) <= noise))
    if 2 * repeated > np.count_nonzero(in_old):
        return Overlap.MOST
    # Cells have random signs, so there we ask if taking the old rows out leaves less.
    none_fell = np.all(np.abs(b) + noise >= np.abs(a)) if by_key else _norm(b - a) < _norm(b)
    if none_fell and new.rows > old.rows >= _LEAST_ROWS:
        return Overlap.MOST if old.rows >= FEW_ROWS else Overlap.SOME
    if repeated >= FEW_ROWS and 2 * repeated > np.count_nonzero(b):
        return Overlap.SOME
    return Overlap.NONE


def without(whole: Contents, part: Contents) -> Contents:
    """Return the sketch of the other rows. Unlike a difference, it counts no row as subtracted."""
    rest, rows = whole + -part, whole.rows - part.rows
    balance = rest.balance and replace(rest.balance, rows_added=rows, rows_subtracted=0)
    return replace(rest, rows=rows, balance=balance)


def _totals(ours: Contents, theirs: Contents) -> tuple[Array, Array]:
    """Return each ledger's totals of the keys that either has."""
    keys = np.union1d(ours.ledger.indices, theirs.ledger.indices)
    a, b = np.zeros((2, len(keys)))
    for totals, ledger in ((a, ours.ledger), (b, theirs.ledger)):
        totals[np.searchsorted(keys, ledger.indices)] = ledger.totals.values
    return a, b


def _norm(values: Array) -> float:
    return float(np.abs(values).sum())
