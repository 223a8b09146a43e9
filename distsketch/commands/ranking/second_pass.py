"""Reading the data again, for just the names and the exact totals that the findings lack."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from distsketch.commands.ranking.parts import Router, Slot
from distsketch.commands.ranking.question import SIDES, Question, Side
from distsketch.commands.ranking.recount import Counter, Recount, with_sides, with_totals
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array
from distsketch.results.findings import Findings, Items, Listing
from distsketch.results.listings import ranked
from distsketch.sketch.amounts import Amounts
from distsketch.sources.shard_encoder import read_batch


@dataclass(frozen=True)
class Recounts:
    by_slot: dict[Slot, Recount]

    def __add__(self, other: "Recounts") -> "Recounts":
        slots = self.by_slot.keys() | other.by_slot.keys()
        return Recounts({slot: self.of(slot) + other.of(slot) for slot in slots})

    def of(self, slot: Slot) -> Recount:
        return self.by_slot.get(slot) or Recount()


def wanted(
    question: Question, findings: Findings, sides: Iterable[Side]
) -> dict[Slot, tuple[Array, Array]]:
    """Return, for each slot that has any, the indices that lack a name and that lack a total."""
    lacking = {
        Slot(listing.group, side): (
            listing.items.keys.unnamed,
            _uncounted(question, listing.items, side),
        )
        for listing in findings.listings
        for side in sides
    }
    return {slot: pair for slot, pair in lacking.items() if len(pair[0]) or len(pair[1])}


def recount_shard(
    question: Question,
    router: Router,
    query: Query,
    batches: Iterable[Batch],
    findings: Findings,
) -> Recounts:
    """Read one shard, for as long as it can tell something."""
    lacking = wanted(question, findings, (router.side,) if router.side else SIDES)
    if not lacking:
        return Recounts({})
    counters = {slot: Counter(*pair) for slot, pair in lacking.items()}
    for batch in batches:
        for slot, _, part in router.route(batch):
            if slot in counters and not counters[slot].is_done:
                counters[slot].add(*read_batch(query, part))
        if all(counter.is_done for counter in counters.values()):
            break
    return Recounts({slot: counter.found for slot, counter in counters.items()})


def completed(
    question: Question, read: tuple[Side, ...], findings: Findings, recounts: Recounts
) -> Findings:
    """Add what a second pass over the sides `read` has found, and rank the keys again."""
    subject = findings.subject
    units = Amounts(
        np.empty(0, float if subject.kind == "float" else int), subject.kind, subject.scale
    )
    listings = [_completed(question, read, each, recounts, units) for each in findings.listings]
    return replace(findings, listings=tuple(listings))


def _completed(
    question: Question, read: tuple[Side, ...], listing: Listing, recounts: Recounts, units: Amounts
) -> Listing:
    items = listing.items
    totals: dict[Side, dict[int, Fraction]] = {side: {} for side in SIDES}
    for side in read:
        found = recounts.of(Slot(listing.group, side))
        items = replace(items, keys=items.keys.named(found.names))
        counted = _uncounted(question, items, side).tolist()
        totals[side] = {index: found.totals.get(index, Fraction(0)) for index in counted}
    if question.has_sides:
        items = with_sides(items, totals["before"], totals["after"], units)
    else:
        items = with_totals(items, totals["after"], units)
    items = ranked(items, question.sign)
    return replace(listing, items=items.take(range(min(question.n, len(items)))))


def _uncounted(question: Question, items: Items, side: Side) -> Array:
    if not question.exact:
        return items.keys.indices[:0]
    if not question.has_sides:
        return items.keys.indices[~items.known]
    totals = items.before if side == "before" else items.after
    return np.compress([total is None for total in totals], items.keys.indices)
