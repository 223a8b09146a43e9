"""A pass for just the keys in some findings: the names, and the exact totals, that they lack."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from distsketch.commands.ranking import exact_passes
from distsketch.commands.ranking.question import SIDES, Question, Side
from distsketch.commands.ranking.running_totals import AFTER, BEFORE, RunningTotals
from distsketch.commands.ranking.selection import Listed, entry_indices, key_indices
from distsketch.execution.runners import Runner
from distsketch.jit import Array
from distsketch.keys.indexing import Name, keys_spelled
from distsketch.results.findings import Findings, Items, Listing, Number
from distsketch.results.listings import number, ranked
from distsketch.sketch.amounts import INT_LIMIT, Amounts, overflow
from distsketch.sketch.ledger import ROUNDING


class _Recount(NamedTuple):
    names: dict[int, Name]  # By the key's index.
    totals: dict[Side, dict[int, Fraction]]  # By the entry's index.


def lacking(question: Question, findings: Findings) -> Listed | None:
    """Return the entries that lack a name or, with --exact, a total that the rows would give."""
    indices, for_names_only = [], True
    for listing in findings.listings:
        items = listing.items
        wanted = np.array([name is None for name in items.keys.names], bool)
        if question.exact:
            uncounted = ~items.known
            for side, totals in zip(SIDES, items.sides, strict=True):
                if totals and side in question.sides_read:
                    uncounted |= np.array([total is None for total in totals])
            wanted, for_names_only = wanted | uncounted, for_names_only and not uncounted.any()
        indices.append(_entries(findings, listing)[wanted])
    every = np.concatenate(indices)
    return Listed(every, for_names_only) if len(every) and question.scans else None


def recounted(question: Question, findings: Findings, wanted: Listed, runner: Runner) -> Findings:
    """Read the rows for what is `lacking`, and return the findings with it, ranked again."""
    label = "Finding names" if wanted.for_names_only else "Counting exactly"
    found = exact_passes.read(question, runner, label, partial(_recount, wanted), wanted)
    listings = [_completed(question, findings, each, found) for each in findings.listings]
    return replace(findings, listings=tuple(listings))


def _entries(findings: Findings, listing: Listing) -> Array:
    keys = listing.items.keys.indices
    if findings.subject.per is None:
        return keys
    group = keys_spelled(findings.subject.group_type, [listing.group]).indices
    return entry_indices(keys, group.repeat(len(keys)))


def _recount(wanted: Listed, totals: RunningTotals) -> _Recount:
    held, _, tags = totals.table.look_up(wanted.indices[totals.table.holds(wanted.indices)])
    keys = key_indices(held, tags)
    names = zip(keys.tolist(), totals.names.look_up(totals.key_types, keys), strict=True)
    sums, by_side = totals.table.look_up(wanted.indices).sums, {}
    if not wanted.for_names_only:
        columns: dict[Side, int] = {"before": BEFORE, "after": AFTER}
        for side, column in columns.items():
            by_side[side] = dict(zip(wanted.indices.tolist(), sums.fractions(column), strict=True))
    return _Recount({index: name for index, name in names if name}, by_side)


def _completed(
    question: Question, findings: Findings, listing: Listing, found: _Recount
) -> Listing:
    subject, items = findings.subject, listing.items
    units = Amounts(
        np.empty(0, float if subject.kind == "float" else int), subject.kind, subject.scale
    )
    pairs = [*zip(items.keys.indices.tolist(), _entries(findings, listing).tolist(), strict=True)]

    def totals_of(side: Side) -> dict[int, Fraction]:
        totals = found.totals.get(side, {}) if side in question.sides_read else {}
        return {key: totals[entry] for key, entry in pairs if entry in totals}

    items = replace(items, keys=items.keys.named(found.names))
    if question.has_sides:
        items = with_sides(items, totals_of("before"), totals_of("after"), units)
    else:
        items = _with_totals(items, totals_of("after"), units)
    return replace(listing, items=ranked(items, question.sign))


def _with_totals(items: Items, totals: Mapping[int, Fraction], units: Amounts) -> Items:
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
        _with_totals(items, changes, units), before=tuple(sides[0]), after=tuple(sides[1])
    )


def _fraction(total: Number | None) -> Fraction | None:
    return None if total is None else Fraction(total)
