"""From the sketches of one side, or of two, to a listing. A change has each key's two sides."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from distsketch.jit import Array
from distsketch.results.findings import Items, Listing, Number
from distsketch.results.listings import largest, number, ranked
from distsketch.sketch.amounts import INT_LIMIT, Amounts, overflow
from distsketch.sketch.contents import Contents
from distsketch.sketch.ledger import ROUNDING
from distsketch.sketch.mixed import totals_of
from distsketch.sketch.totals import clipped


def listing_of(
    after: Sequence[Contents],
    before: Sequence[Contents] | None,
    n: int,
    sign: str | None = None,
    *,
    to_recount: bool = False,
    is_partial: bool = False,
) -> Listing:
    """List the n largest keys of a sum of sketches, of any sizes, less the sum `before`.

    With `is_partial`, rows that both sides have were left out, so neither side's totals are true.
    `to_recount` is as for `largest`.
    """
    if before is None:
        return largest(totals_of(after), n, sign, to_recount=to_recount)
    change = totals_of([*(-term for term in before), *after]).for_list(n, sign)
    listing = largest(change, n, sign, to_recount=to_recount)
    rows = sum(term.rows for term in before), sum(term.rows for term in after)
    sizes = len({term.parameters for term in (*before, *after)})
    listing = replace(listing, side_rows=rows, sizes=sizes)
    units, indices = change.contents.units, listing.items.keys.indices
    if is_partial:
        return replace(listing, items=with_sides(listing.items, {}, {}, units))
    sides = [totals_of(term.suiting(units) for term in side) for side in (before, after)]
    old, new = (side.estimate_cheaply(indices) for side in sides)
    known = [_fractions(indices[exact], totals[exact], units) for (totals, *_), exact in (old, new)]
    rough = zip(*(units.numbers(values).tolist() for values in old[0]), strict=True)
    listing = replace(
        listing,
        items=with_sides(listing.items, known[0], known[1], units),
        rough_before=dict(zip(indices.tolist(), rough, strict=True)),
        never_negative=all(side.only_sign(change.threshold) > 0 for side in sides),
    )
    return within_sides(listing, sign)


def within_sides(listing: Listing, sign: str | None) -> Listing:
    """Where no total is negative, no key falls by more than it had or rises by more than it has."""
    items = listing.items
    if not listing.never_negative:
        return listing
    arrays = [array.copy() for array in (items.estimates, items.low, items.high)]
    for row in np.flatnonzero(~items.known).tolist():
        before, after = items.before[row], items.after[row]
        floor: Any = None if before is None else -before
        change, low, high = (array[row : row + 1] for array in arrays)
        numbers = clipped(change, low, high, floor, after)
        for array, value in zip(arrays, numbers, strict=True):
            array[row] = value[0]
    items = replace(items, estimates=arrays[0], low=arrays[1], high=arrays[2])
    return replace(listing, items=ranked(items, sign))


def with_totals(items: Items, totals: Mapping[int, Fraction], units: Amounts) -> Items:
    """Give exact totals, by index, to the items that had only estimates."""
    arrays = [array.copy() for array in (items.estimates, items.low, items.high)]
    known = items.known.copy()
    for row, index in enumerate(items.keys.indices.tolist()):
        if known[row] or index not in totals:
            continue
        if units.kind != "float" and abs(totals[index] * 10**units.scale) > INT_LIMIT:
            raise overflow(units.kind)
        for array in arrays:
            array[row] = number(totals[index], units)
        known[row] = True
    return replace(items, estimates=arrays[0], low=arrays[1], high=arrays[2], known=known)


def with_sides(
    items: Items, before: Mapping[int, Fraction], after: Mapping[int, Fraction], units: Amounts
) -> Items:
    """Add exact totals on the sides of a change. Any two of before, after and change give all."""
    sides: list[list[Number | None]] = [[], []]
    changes = {}
    for row, index in enumerate(items.keys.indices.tolist()):
        old = before.get(index, _fraction(items.before[row] if items.before else None))
        new = after.get(index, _fraction(items.after[row] if items.after else None))
        change = Fraction(items.estimates[row : row + 1].tolist()[0]) if items.known[row] else None
        if old is not None and new is not None:
            # Sides that are rounded floats cannot sharpen an interval that is only their rounding.
            rounding = ROUNDING * (abs(old) + abs(new)) if units.kind == "float" else 0
            if 4 * rounding <= items.high[row] - items.low[row]:
                changes[index] = new - old
        elif change is not None and old is not None:
            new = old + change
        elif change is not None and new is not None:
            old = new - change
        for side, total in zip(sides, (old, new), strict=True):
            side.append(None if total is None else number(total, units))
    return replace(
        with_totals(items, changes, units), before=tuple(sides[0]), after=tuple(sides[1])
    )


def _fraction(total: Number | None) -> Fraction | None:
    return None if total is None else Fraction(total)


def _fractions(indices: Array, totals: Array, units: Amounts) -> dict[int, Fraction]:
    pairs = zip(indices.tolist(), totals.tolist(), strict=True)
    return {index: Fraction(total) / 10**units.scale for index, total in pairs}
