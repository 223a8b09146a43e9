"""What either way of comparing finds out, and the `Comparison` that is made of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from distsketch.commands.compare.columns import named
from distsketch.commands.compare.sides import Sides
from distsketch.errors import count
from distsketch.notes import tell
from distsketch.results.comparison import CHANGES, Comparison
from distsketch.results.differences import Pages
from distsketch.results.findings import SIDES
from distsketch.rows.cells import FAMILIES
from distsketch.rows.changes import ADDED, REMOVED
from distsketch.rows.estimates import Estimate
from distsketch.rows.kinds import NARROW_FLOAT, UNZONED, ZONED, Kinds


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
    _tell_of_kinds(findings.kinds, sides, suspects)
    if findings.shared_ids:
        tell(
            f"The id is not unique: {count(findings.shared_ids, 'id')} of changed rows had other "
            "differences too. Such rows are paired by likeness, and the rest count as removed or "
            "added."
        )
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


def _tell_of_kinds(kinds: Sequence[Kinds], sides: Sides, suspects: Sequence[str]) -> None:
    """Tell of times with no zone, and of types that may be why the `suspects` differ."""
    hasher, unzoned, narrow = sides.hasher, [], []
    for column, name in sides.names.items():
        first, second = (each.of_column(hasher.keys[column]) for each in kinds)
        if {ZONED, UNZONED} <= first | second and (first != second):
            unzoned.append(name)
        if name not in suspects or not first or not second:
            continue
        if NARROW_FLOAT in first ^ second and hasher.places is None and not hasher.tolerance:
            narrow.append(name)
        families = [sorted(each & FAMILIES) for each in (first, second)]
        may_be_uuids = {*families[0], *families[1]} == {"text", "bytes"}
        if not first & second & FAMILIES:
            tell(
                f"Column '{name}' holds {' or '.join(families[0])} values in BEFORE and "
                f"{' or '.join(families[1])} values in AFTER. Those are never equal"
                f"{', but for UUIDs' if may_be_uuids else ''}."
            )
    if unzoned:
        tell(f"Times have no zone on one side, and are read as UTC, in {named(unzoned)}.")
    if narrow:
        tell(
            f"One side has floats of 32 bits or fewer in {named(narrow)}. "
            "If only their last digits differ, use --tolerance, or --round with a sketch."
        )
