"""Comparing by row sketches, where a side is one or is a stream that can be read only once."""

from dataclasses import replace

import numpy as np

from distsketch.commands.compare.columns import named
from distsketch.commands.compare.findings import Findings
from distsketch.commands.compare.pages import FetchedRows, page_of, with_copies
from distsketch.commands.compare.passes import Wanted, computed, encoded, fetch
from distsketch.commands.compare.sides import Sides
from distsketch.commands.compare.stored_sides import AGAIN
from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError, count
from distsketch.execution.runners import Runner
from distsketch.jit import Array
from distsketch.notes import tell
from distsketch.recovery.peeling.scheme import CAPACITY
from distsketch.results.differences import Pages
from distsketch.results.findings import SIDES
from distsketch.rows.changes import CHANGED, Counts, changes_of
from distsketch.rows.estimates import Estimate, columns_from_sketch, kinds_from_sketch
from distsketch.rows.hasher import RowHasher
from distsketch.rows.remainder import SignedRows
from distsketch.rows.sketch import RowContents, RowSums
from distsketch.rows.uuids import BYTES, CAPITALS, LOWER_CASE, paths_with
from distsketch.sources.dataset import Scan
from distsketch.sources.memory.readers import READ_ONCE

_NEEDS_DATA = "needs two datasets that can be read again, and not a sketch or a stream."
_TOO_MANY = (
    f"more than a sketch can list, which is {CAPACITY // 2:,} changed rows or {CAPACITY:,} others"
)


def compare_sketches(sides: Sides, request: Request, runner: Runner) -> Findings:
    """Subtract the sketches, and read a side that is at hand again for the rows that are left."""
    if sides.hasher.tolerance:
        raise UsageError(f"--tolerance {_NEEDS_DATA} A sketch can be made with --round.")
    scans = {side: each for side, each in sides.each.items() if isinstance(each, Scan)}
    graphs = {side: encoded(scan, sides.hasher) for side, scan in scans.items()}
    made = {**sides.each, **computed(graphs, "Encoding rows", runner)}
    before, after = (made[side] for side in SIDES)
    hasher, sums = _with_case_settled(-before + after, sides)
    recovered = sums.entries.recover()
    entries = recovered.entries
    if recovered.complete and entries.copies.sum() != after.rows - before.rows:
        raise DistsketchError("One row differs in over 10^9 copies, which is too many to count.")
    if not recovered.complete and (request.all or request.exact):
        option = "--all" if request.all else "--exact"
        raise DistsketchError(
            f"The tables differ in {_TOO_MANY}. For so many, {option} {_NEEDS_DATA}"
        )

    cells = np.zeros((len(hasher.values), len(entries)), np.uint64)
    rows = SignedRows(entries.ids, entries.contents, cells, entries.copies, np.arange(len(entries)))
    known, numbers, fetched = _read_again(rows, sides, hasher, request, runner)
    if sums.by_column and recovered.complete and len(entries):
        changes = sums.by_column.changes(entries, rows, known)
    else:
        changes = changes_of(rows, known)
    pages, counts = Pages(sides.ids), Counts.of(changes)
    if request.all:
        parts = map(changes.take, with_copies(changes))
        pages.spool(page_of(part, numbers[part.places], fetched, sides) for part in parts)
    else:
        part = changes.chosen(request.n)
        pages.keep(page_of(part, numbers[part.places], fetched, sides))
    for side in scans.keys() - sides.at_hand.keys() if changes.size else ():
        tell(f"The rows of {side.upper()} cannot be shown. {READ_ONCE}")

    by_kind, caveat, shares = list(map(Estimate.exact, counts.rows.tolist())), "", None
    if not recovered.complete:
        can_change = bool(hasher.values)
        by_kind = kinds_from_sketch(
            counts, recovered, before.rows, after.rows, can_change=can_change
        )
        advice = "" if changes.size else " An id that few rows share would give a larger one."
        caveat = (
            f"That is {_TOO_MANY}. So the counts are estimates, and the rows are from a random "
            f"sample of {count(int(counts.rows.sum()), 'difference')}.{advice}"
        )
    if sums.by_column and counts.explained < by_kind[CHANGED].high:
        shares = sums.by_column.shares()
        caveat = caveat or (
            "These counts are exact, but those by column are estimates: a sketch has no room to "
            "tell the columns of so many differences."
        )
    by_column = columns_from_sketch(counts, by_kind[CHANGED], shares)
    sizes, kinds = [before.rows, after.rows], [before.kinds, after.kinds]
    return Findings(sizes, kinds, by_kind, by_column, counts.shared_ids, pages, caveat)


def _with_case_settled(difference: RowContents, sides: Sides) -> tuple[RowHasher, RowSums]:
    """Choose the sums that treat the case of UUIDs rightly, and the hasher that goes with them."""
    forms, hasher = difference.kinds.uuids, sides.hasher
    as_bytes = paths_with(forms, [BYTES])
    if difference.cased and not as_bytes & paths_with(forms, [CAPITALS]):
        return hasher, difference.cased
    texts = paths_with(forms, [CAPITALS] if difference.cased else [CAPITALS, LOWER_CASE])
    keys = {path[0] for path in texts - as_bytes}
    if names := [name for column, name in sides.names.items() if hasher.keys[column] in keys]:
        cause = (
            "a sketch folds it in all columns or in none, and text meets bytes in another"
            if difference.cased
            else f"a sketch does not record it. {AGAIN}"
        )
        tell(f"The case of UUIDs is not compared in {named(names)}, as {cause}.")
    return replace(hasher, folded=None), difference.folded


def _read_again(
    rows: SignedRows, sides: Sides, hasher: RowHasher, request: Request, runner: Runner
) -> tuple[Array, Array, dict[str, FetchedRows]]:
    """Fetch the rows to show from the side that is at hand, and fill in `rows.cells`.

    Return which rows now have their cells, each one's number among the fetched rows, and those.
    The numbers end with one for ABSENT.
    """
    known, numbers = np.zeros(rows.size, bool), np.full(rows.size + 1, -1)
    changes = changes_of(rows, known)
    # Rows that share an id may yet be paired otherwise, so all those of an id are fetched.
    shown = np.isin(rows.ids, (changes if request.all else changes.chosen(request.n)).ids)
    # The other side is explained better once every row of this one is out of the way.
    needed = shown | (changes.kinds == CHANGED).any()
    fetched = {}
    for side in sides.at_hand:
        own = np.flatnonzero(needed & ((rows.copies < 0) == (side == SIDES[0])))
        wanted = {side: Wanted(rows.ids[own], rows.contents[own], shown[own])}
        found = fetch(sides.at_hand, wanted, hasher, runner)[side]
        for met, cells in found.cells:
            rows.cells[:, own[met]], known[own[met]] = cells, True
        numbers[own[shown[own]]] = np.flatnonzero(shown[own])
        fetched[side] = FetchedRows(found.rows, len(own))
    return known, numbers, fetched
