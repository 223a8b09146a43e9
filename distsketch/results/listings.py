"""From a sketch's totals to a listing: the largest keys, or the keys that were named."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from fractions import Fraction
from itertools import chain, groupby

import numpy as np

from distsketch.jit import Array
from distsketch.keys.headings import heading
from distsketch.keys.indexing import Name
from distsketch.keys.kinds import KeyType, KeyTypes
from distsketch.results.findings import Items, Listing, Number, Subject, size_limits
from distsketch.results.key_list import KeyList
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.totals import Totals

# Where exact totals could reorder the keys, a second pass also counts this many beyond the list.
_RUNNERS_UP = 50
# Keys that tie for the last place are chosen by name, as far as this many. Naming costs time.
MOST_TIES = 2000
_LARGEST_ADVICE = 50_000  # Beyond such a k, which takes gigabytes, an exact engine serves better.
_SURE_MASS = 1e12  # Below this many units, Σ|weight| in floats is right to the unit.


def largest(
    totals: Totals, n: int, sign: str | None = None, *, to_recount: bool = False
) -> Listing:
    """List the n keys with the largest |total|, or only those of a `sign`.

    With `to_recount`, the list goes on to every key that exact totals could put among those n.
    """
    totals = totals.for_list(n, sign)
    may_reorder = to_recount and not totals.exact
    indices, values, found = totals.leading(None if may_reorder else n, sign)
    listed = n
    if len(indices) > n:
        listed += int(np.count_nonzero(np.abs(values[n : n + MOST_TIES]) == abs(values[n - 1])))
        if may_reorder:
            listed = max(listed, _contenders(totals, indices, n))
    listing = named(totals, indices[:listed], totals.names(indices[:listed]))
    items = ranked(listing.items, sign)
    listing = replace(
        listing,
        items=items,
        rival=_real(totals.contents, _rival(totals, indices[:listed], sign)),
        residual=_real(totals.contents, totals.unlisted_norm(items.keys.indices[:n])),
        found=found,
        explained=totals.exact or (not found and _has_no_weight_of(sign, totals)),
        asked=n,
    )
    listing = listing if to_recount else listing.cut()
    if listing.explained or listing.is_above_threshold:
        return listing
    # Keys of the other sign take up ranks, though they are not listed.
    above = [np.count_nonzero(np.abs(each) >= totals.threshold) for each in (totals.totals, values)]
    most = max(_LARGEST_ADVICE, 10 * totals.contents.parameters.k)
    return replace(listing, advice=totals.larger_size(n + int(above[0] - above[1]), most))


def named(
    totals: Totals, indices: Array, names: Iterable[Name | None], key_types: KeyTypes = ()
) -> Listing:
    """List the totals of the keys with these indices and names, in their order."""
    contents = totals.contents
    key_types = key_types or contents.key_types or (KeyType("integer"),)
    keys = KeyList(key_types, indices, tuple(names))
    estimates, low, high = map(contents.units.numbers, totals.estimate(indices))
    balance = contents.balance
    is_change = balance is not None and balance.rows_subtracted > 0
    return Listing(
        items=Items(keys, estimates, low, high, totals.is_exact(indices)),
        rows=contents.rows,
        threshold=_real(contents, totals.threshold),
        residual=_real(contents, totals.unlisted_norm(indices)),
        found=len(indices),
        explained=totals.exact,
        rounding=totals.rounding,
        net=None if totals.net is None else number(totals.net, contents.units),
        side_rows=(balance.rows_subtracted, balance.rows_added) if balance and is_change else None,
    )


def ranked(items: Items, sign: str | None) -> Items:
    """Sort by falling |total| and then by name, without zeros and totals of the other sign."""
    totals = items.estimates.tolist()
    rows = [row for row, total in enumerate(totals) if total]
    if sign:
        rows = [row for row in rows if (totals[row] > 0) == (sign == "positive")]
    sizes = [abs(total) for total in totals]
    rows.sort(key=sizes.__getitem__, reverse=True)
    ties = (list(equal) for _, equal in groupby(rows, sizes.__getitem__))
    in_order = (own if len(own) == 1 else sorted(own, key=items.keys.order) for own in ties)
    return items.take(list(chain.from_iterable(in_order)))


def subject_of(contents: Contents, headings: Mapping[str, str] | None = None) -> Subject:
    """Return what a sketch sums. `headings` gives the heading of a key's or weight's expression."""
    origin, units, own = contents.origin, contents.units, headings or {}
    return Subject(
        key=tuple(own.get(term) or heading(term) for term in origin.key),
        weight=own.get(origin.weight or "") or weight_heading(origin),
        kind=units.kind,
        scale=units.scale,
        where=origin.where,
        parameters=asdict(contents.parameters),
    )


def weight_heading(origin: Origin) -> str:
    """Return what a sketch's totals are called."""
    return heading(origin.weight) if origin.weight else "rows" if origin.key else "total"


def number(value: Fraction, units: Amounts) -> Number:
    """Return an exact value as an int, a float or a `Decimal`, as totals in `units` are given."""
    if units.kind == "float":
        return float(value)
    converted: Number = units.numbers(np.array([int(value * 10**units.scale)], object))[0]
    return converted


def _has_no_weight_of(sign: str | None, totals: Totals) -> bool:
    """Whether Σweight = ±Σ|weight| shows that every weight had the other sign."""
    contents, unit = totals.contents, 10**totals.contents.units.scale
    if sign is None or totals.net is None or contents.units.kind == "float":
        return False
    others = totals.net if sign == "negative" else -totals.net
    return bool(contents.mass * unit < _SURE_MASS and abs(contents.mass - others) * unit < 0.5)


def _rival(totals: Totals, listed: Array, sign: str | None) -> float:
    """Return the largest |total| that an estimated key which is not `listed` may have."""
    estimated = totals.estimated[~np.isin(totals.estimated, listed)]
    estimates, low, high = totals.estimate(estimated)
    admitted = (
        np.ones(len(estimated), bool) if not sign else (estimates > 0) == (sign == "positive")
    )
    exact = totals.leading(len(listed) + 1, sign)
    others = np.abs(exact[1][~np.isin(exact[0], listed)], dtype=float)
    return float(np.append(size_limits(estimates, low, high)[1][admitted], others).max(initial=0))


def _contenders(totals: Totals, indices: Array, n: int) -> int:
    """Count the keys as far as the last one whose interval reaches those of the first n."""
    _, low, high = totals.estimate(indices)
    unknown = ~totals.is_exact(indices)
    bar = np.maximum(low, -high)[:n].min()
    reaching = np.flatnonzero(unknown & (np.maximum(high, -low) >= bar))
    if not len(reaching):
        return n
    # Known totals below the bar could only come in if an interval missed, so few are carried.
    return max(n + _RUNNERS_UP, int(reaching[-1]) + 1)


def _real(contents: Contents, units: float) -> float:
    return float(units / 10**contents.units.scale)
