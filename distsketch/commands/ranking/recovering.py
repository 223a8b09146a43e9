"""Decoding the summed sketches into findings: one listing for each group."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from distsketch.commands.ranking.parts import Parts, Slot
from distsketch.commands.ranking.question import Question
from distsketch.commands.ranking.recount import with_sides
from distsketch.jit import Array
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import NUMBERED, KeyType, unite
from distsketch.keys.spellings import python_value
from distsketch.results.findings import Findings, Listing
from distsketch.results.listings import largest, subject_of
from distsketch.sketch.contents import Contents
from distsketch.sketch.totals import Totals


def decode(question: Question, blank: Contents, share: slice, parts: Parts) -> Findings:
    """List a share of the groups. `blank` has the parameters and the labels, and no rows."""
    for contents in parts.sketches.values():  # All groups get one kind of key and of total.
        blank = replace(blank, key_types=unite(blank.key_types, contents.key_types))
        blank = blank.suiting(contents.units)
    groups = _sorted({slot.group for slot in parts.sketches} or {None}, parts.group_type)
    subject = replace(
        subject_of(blank, question.headings),
        sign=question.sign,
        has_sides=question.has_sides,
        is_partial=question.is_partial,
        per=question.per and question.headings.get(question.per, question.per),
        group_type=parts.group_type,
    )
    listings = [_listing(question, blank, parts, group) for group in groups[share]]
    return Findings(subject, tuple(listings))


def joined(*shares: Findings) -> Findings:
    """Put listings into the order of their groups. A later one replaces its group's earlier one."""
    subject = replace(shares[0].subject, parameters=shares[-1].subject.parameters)
    listings = {listing.group: listing for share in shares for listing in share.listings}
    groups = _sorted(set(listings), subject.group_type)
    return Findings(subject, tuple(listings[group] for group in groups))


def _listing(question: Question, blank: Contents, parts: Parts, group: Spelling) -> Listing:
    def side(slot: Slot) -> Contents:
        contents = parts.sketches.get(slot, blank)
        return replace(contents.suiting(blank.units), key_types=blank.key_types)

    before, after = side(Slot(group, "before")), side(Slot(group, "after"))
    totals = Totals(-before + after if question.has_sides else after)
    listing = largest(totals, question.n, question.sign, to_recount=question.exact)
    if question.has_sides:
        indices = listing.items.keys.indices
        known = [{} if question.is_partial else _known(each, indices) for each in (before, after)]
        items = with_sides(listing.items, known[0], known[1], blank.units)
        listing = replace(listing, items=items, side_rows=(before.rows, after.rows))
    return replace(listing, group=group)


def _known(contents: Contents, indices: Array) -> dict[int, Fraction]:
    """Return the totals that one side's ledger gives for some keys."""
    totals = Totals(contents)
    held = indices[totals.in_ledger(indices)]
    values = totals.estimate(held)[0].tolist()
    unit = 10**contents.units.scale
    return {
        index: Fraction(value) / unit for index, value in zip(held.tolist(), values, strict=True)
    }


def _sorted(groups: set[Spelling], type_: KeyType) -> Sequence[Spelling]:
    """Put groups in the order of their values, with null and NaN last."""

    def place(group: Spelling) -> tuple[int, Any]:
        if group is None:
            return 2, 0
        if type_.kind in ("float", "decimal"):
            value = python_value(type_, group)
            return (0, value) if value == value else (1, 0)
        return 0, int(group) if type_.kind in NUMBERED else group

    return sorted(groups, key=place)
