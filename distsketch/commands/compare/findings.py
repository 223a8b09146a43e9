"""What either way of comparing finds out, and the `Comparison` that is made of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from distsketch.commands.compare import notes
from distsketch.commands.compare.sides import Sides
from distsketch.notes import tell
from distsketch.results.comparison import CHANGES, SIDES, Comparison
from distsketch.results.differences import Pages
from distsketch.rows.changes import ADDED, REMOVED
from distsketch.rows.estimates import Estimate
from distsketch.rows.kinds import Kinds


@dataclass(frozen=True)
class Findings:
    rows: Sequence[int]  # Of BEFORE and AFTER, without the files that they share.
    kinds: Sequence[Kinds]  # Of BEFORE and AFTER.
    counts: Sequence[Estimate]  # Of changed, removed and added rows.
    columns: Sequence[Estimate]  # For each of `RowHasher.values`.
    shared_ids: int
    pages: Pages
    caveat: str = ""  # Why some counts are estimates, if they are.


def comparison_of(findings: Findings, sides: Sides, shared_rows: int) -> Comparison:
    """Give the findings the user's names, and tell what may explain them."""
    counts = dict(zip(CHANGES, findings.counts, strict=True))
    counts = {change: counts[change] for change in ("removed", "added", "changed")}
    columns = {name: findings.columns[place] for name, place in sides.value_places.items()}
    columns = dict(sorted(columns.items(), key=lambda item: -item[1].value))
    intervals = {
        "counts": {change: [each.low, each.high] for change, each in counts.items()},
        "columns": {name: [each.low, each.high] for name, each in columns.items() if each.high},
    }
    changed_columns = {name: each.value for name, each in columns.items() if each.value}

    hasher, suspects = sides.hasher, list(changed_columns)
    if findings.counts[REMOVED].low and findings.counts[ADDED].low:
        suspects += [sides.names[name] for name in hasher.ids or hasher.columns]
    before, after = findings.kinds
    for note in notes.notes_on_kinds(hasher, before, after, sides.names, suspects):
        tell(note)
    if findings.shared_ids:
        tell(notes.note_on_shared_ids(findings.shared_ids))
    return Comparison(
        rows={side: rows + shared_rows for side, rows in zip(SIDES, findings.rows, strict=True)},
        counts={change: each.value for change, each in counts.items()},
        columns=changed_columns,
        complete=not findings.caveat,
        unmatched=sides.unmatched,
        intervals=intervals if findings.caveat else None,
        caveat=findings.caveat,
        ids=sides.ids,
        pages=findings.pages,
    )
