"""A pass for just the keys in some findings: the names, and the exact totals, that they lack."""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from distsketch.commands.ranking import exact_passes
from distsketch.commands.ranking.question import Question
from distsketch.commands.ranking.running_totals import AFTER, BEFORE, RunningTotals
from distsketch.commands.ranking.selection import Listed, entry_indices, key_indices
from distsketch.execution.runners import Runner
from distsketch.jit import Array
from distsketch.keys.indexing import Name, keys_spelled
from distsketch.results.findings import SIDES, Findings, Listing, Side
from distsketch.results.listings import ranked
from distsketch.results.sides import with_sides, with_totals, within_sides
from distsketch.sketch.amounts import Amounts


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
        items = with_totals(items, totals_of("after"), units)
    return within_sides(replace(listing, items=ranked(items, question.sign)), question.sign)
