"""From the difference of two row sketches to a `Comparison`, reading again what must be read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsketch.commands.compare import notes, passes
from distsketch.commands.compare.passes import Found, Wanted
from distsketch.commands.compare.sides import Sides
from distsketch.errors import DistsketchError, count
from distsketch.execution.graph import add, step
from distsketch.execution.runners import Runner
from distsketch.jit import Array
from distsketch.recovery.peeling.scheme import CAPACITY, Recovered
from distsketch.recovery.peeling.table import Entries, entry_words
from distsketch.results.columns import Column
from distsketch.results.comparison import Comparison, Listed
from distsketch.rows import changes as pairing
from distsketch.rows.changes import CHANGED, Change
from distsketch.rows.sketch import RowContents, RowSums
from distsketch.rows.uuids import BYTES, CAPITALS, LOWER_CASE, paths_with
from distsketch.sources.dataset import Scan
from distsketch.sources.memory.readers import READ_ONCE


def explained(
    sides: Sides, before: RowContents, after: RowContents, shared: int, n: int, runner: Runner
) -> Comparison:
    """`shared` is the number of rows that both sides have, and that neither sketch holds."""
    sides, difference = _with_case_settled(sides, before, after)
    hasher = sides.hasher
    recovered = difference.entries.recover()
    entries = recovered.entries
    if recovered.complete and entries.copies.sum() != after.rows - before.rows:
        raise DistsketchError("One row differs in over 10^9 copies, which is too many to count.")

    vectors = np.zeros((len(entries), len(hasher.values)), np.uint32)
    known = np.zeros(len(entries), bool)
    found = _fetch(sides, entries, pairing.changes_of(entries, vectors, known), n, runner)
    for numbers, hashes in (part for each in found.values() for part in each.vectors):
        vectors[numbers], known[numbers] = hashes, True
    if difference.by_column and recovered.complete and len(entries):
        changes = pairing.changes_from_sketch(entries, vectors, known, difference.by_column)
    else:
        changes = pairing.changes_of(entries, vectors, known)

    counts = pairing.counts_of(changes)
    if not recovered.complete:
        counts = pairing.estimated_counts(
            recovered, changes, before.rows, after.rows, has_ids=bool(hasher.ids)
        )
    by_column, columns_are_exact = pairing.column_counts(
        changes, counts[CHANGED], len(hasher.values), difference.by_column
    )
    places = {name: place for place, name in enumerate(hasher.values)}
    values = {name: places[column] for column, name in sides.names.items() if column in places}
    columns = {name: int(by_column[place]) for name, place in values.items() if by_column[place]}
    return Comparison(
        rows={"before": before.rows + shared, "after": after.rows + shared},
        counts=counts,
        columns=dict(sorted(columns.items(), key=lambda item: -item[1])),
        complete=recovered.complete and columns_are_exact,
        unmatched=sides.unmatched,
        notes=list(_notes(sides, before, after, changes, counts, list(columns))),
        caveat=_caveat(recovered, changes, columns_are_exact, bool(columns)),
        counts_are_exact=recovered.complete,
        ids=tuple(sides.names[column] for column in hasher.ids),
        listed=_listed(pairing.chosen(changes, n), found, values),
        sides={side: _columns(each, sides) for side, each in found.items()},
    )


def _with_case_settled(
    sides: Sides, before: RowContents, after: RowContents
) -> tuple[Sides, RowSums]:
    """Return AFTER less BEFORE, and the sides with a hasher that treats UUIDs as those sums do."""
    difference = -before + after
    forms = difference.kinds.uuids
    as_bytes = paths_with(forms, [BYTES])
    if difference.cased and not as_bytes & paths_with(forms, [CAPITALS]):
        return sides, difference.cased
    texts = paths_with(forms, [CAPITALS] if difference.cased else [CAPITALS, LOWER_CASE])
    keys, told = {path[0] for path in texts - as_bytes}, list(sides.notes)
    if names := [name for own, name in sides.names.items() if sides.hasher.keys[own] in keys]:
        told.append(notes.note_on_case(names, is_recorded=difference.cased is not None))
    return replace(sides, hasher=replace(sides.hasher, folded=None), notes=told), difference.folded


def _fetch(
    sides: Sides, entries: Entries, changes: Sequence[Change], n: int, runner: Runner
) -> dict[str, Found]:
    """Read the sides that are at hand for the cells of changed rows, and the rows to show.

    Rows that share an id may yet be paired otherwise, so all those of an id are fetched.
    """
    shown = np.isin(entries.ids, np.array([c.id for c in pairing.chosen(changes, n)], np.uint64))
    changed = np.isin(
        entries.ids, np.array([c.id for c in changes if c.kind == CHANGED], np.uint64)
    )
    # A side that is a sketch is explained better once every row of the other is out of the way.
    at_hand = {s: e for s, e in sides.each.items() if isinstance(e, Scan) and e.repeatable}
    needed = shown | changed | (len(at_hand) == 1 and changed.any())
    words = entry_words(entries.ids, entries.contents)
    wanted, totals, leaves = {}, {}, []
    for side, source in at_hand.items():
        numbers = np.flatnonzero(needed & ((entries.copies < 0) == (side == "before")))
        if len(numbers):
            numbers = numbers[np.argsort(words[numbers])]
            wanted[side] = Wanted(numbers, entries.ids[numbers], words[numbers], shown[numbers])
            task = step("take-wanted", add, wanted[side])
            totals[side], own_leaves = passes.fetched(source, sides.hasher, task)
            leaves += own_leaves
    results = runner.compute(list(totals.values()), "Fetching rows", leaves) if totals else []
    found = {side: Found() for side in at_hand} | dict(zip(totals, results, strict=True))
    for side, asked in wanted.items():
        met = {number for numbers, _ in found[side].vectors for number in numbers.tolist()}
        if len(met) < len(asked.numbers):
            raise DistsketchError(
                f"{side.upper()} gave other rows when it was read again. It changed during the "
                "job, or its values are computed afresh. Compare a copy that stands still."
            )
    return found


def _listed(
    changes: Sequence[Change], found: dict[str, Found], values: dict[str, int]
) -> list[Listed]:
    """`values` has the place of each column in a change's mask."""
    places: dict[int | None, int] = {}
    for each in found.values():
        numbers = [number for part, _ in each.rows for number in part.tolist()]
        places |= {number: place for place, number in enumerate(numbers)}

    def named(mask: Array | None) -> list[str] | None:
        return None if mask is None else [name for name, place in values.items() if mask[place]]

    return [
        Listed(c.kind, named(c.columns), places.get(c.before), places.get(c.after)) for c in changes
    ]


def _columns(found: Found, sides: Sides) -> dict[str, Column]:
    places = {column: place for place, column in enumerate(sides.hasher.columns)}
    return {
        name: Column([arrays[places[column]] for _, arrays in found.rows])
        for column, name in sides.names.items()
    }


def _caveat(
    recovered: Recovered, changes: Sequence[Change], columns_are_exact: bool, any_column: bool
) -> str:
    if not recovered.complete:
        sample = count(sum(change.copies for change in changes), "difference")
        advice = "" if changes else " An id that few rows share would give a larger one."
        return (
            f"That is more than can be listed, which is {CAPACITY // 2:,} changed rows or "
            f"{CAPACITY:,} others. So the counts are estimates, and the rows are from a random "
            f"sample of {sample}.{advice}"
        )
    if columns_are_exact:
        return ""
    by_column = "are estimates" if any_column else "are missing"
    return (
        f"These counts are exact, but those by column {by_column}: a sketch has no room to tell "
        "the columns of so many differences."
    )


def _notes(
    sides: Sides,
    before: RowContents,
    after: RowContents,
    changes: Sequence[Change],
    counts: dict[str, int],
    changed_columns: list[str],
) -> list[str]:
    suspects = list(changed_columns)
    if counts[pairing.REMOVED] and counts[pairing.ADDED]:
        suspects += [sides.names[name] for name in sides.hasher.ids or sides.hasher.columns]
    found = [
        *sides.notes,
        *notes.notes_on_kinds(sides.hasher, before.kinds, after.kinds, sides.names, suspects),
    ]
    if ids := pairing.shared_ids(changes):
        found.append(notes.note_on_shared_ids(ids))
    for side, each in sides.each.items():
        if changes and isinstance(each, Scan) and not each.repeatable:
            found.append(f"The rows of {side.upper()} cannot be shown. {READ_ONCE}")
    return found
