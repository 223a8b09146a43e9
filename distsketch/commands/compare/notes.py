"""What a user should know of a comparison, besides its counts."""

from collections.abc import Iterator, Mapping, Sequence

from distsketch.errors import count
from distsketch.rows.cells import FAMILIES
from distsketch.rows.hasher import RowHasher
from distsketch.rows.kinds import NARROW_FLOAT, UNZONED, ZONED, Kinds
from distsketch.rows.sketch import RowContents

_COLUMNS_NAMED = 8


def notes_on_kinds(
    hasher: RowHasher,
    before: Kinds,
    after: Kinds,
    names: Mapping[str, str],
    suspects: Sequence[str],
) -> Iterator[str]:
    """Tell of times with no zone, and of types that may be why the `suspects` differ."""
    unzoned, narrow = [], []
    for column, name in names.items():
        first, second = (kinds.of_column(hasher.keys[column]) for kinds in (before, after))
        if {ZONED, UNZONED} <= first | second and (first != second):
            unzoned.append(name)
        if name not in suspects or not first or not second:
            continue
        if NARROW_FLOAT in first ^ second and hasher.places is None and not hasher.tolerance:
            narrow.append(name)
        families = [sorted(kinds & FAMILIES) for kinds in (first, second)]
        may_be_uuids = {*families[0], *families[1]} == {"text", "bytes"}
        if not first & second & FAMILIES:
            yield (
                f"Column '{name}' holds {' or '.join(families[0])} values in BEFORE and "
                f"{' or '.join(families[1])} values in AFTER. Those are never equal"
                f"{', but for UUIDs' if may_be_uuids else ''}."
            )
    if unzoned:
        yield f"Times have no zone on one side, and are read as UTC, in {_named(unzoned)}."
    if narrow:
        yield (
            f"One side has floats of 32 bits or fewer in {_named(narrow)}. "
            "If only their last digits differ, use --tolerance, or --round with a sketch."
        )


def notes_on_sketches(
    sketches: Sequence[RowContents], ignore: Sequence[str], places: int | None
) -> Iterator[str]:
    """Tell what the sketches overlook, beyond the `ignore` and `places` that were asked for."""
    asked = {name.lower() for name in ignore}
    ignored = dict.fromkeys(name for sketch in sketches for name in sketch.origin.ignored)
    if unasked := [name for name in ignored if name.lower() not in asked]:
        yield f"Not compared, as a sketch was made with --ignore: {_named(unasked)}."
    if places is None and sketches and (rounded := sketches[0].hasher.places) is not None:
        yield f"Numbers are rounded, as a sketch was made with --round {rounded}."


def note_on_shared_ids(ids: int) -> str:
    return (
        f"The id is not unique: {count(ids, 'id')} of changed rows had other differences too. "
        "Such rows are paired by likeness, and the rest count as removed or added."
    )


def note_on_folders(names: Sequence[str]) -> str:
    return f"Not compared, as it is only a folder in the path of a side: {_named(names)}."


def note_on_case(names: Sequence[str], *, is_recorded: bool) -> str:
    """Tell of columns in which a sketch cannot tell UUIDs that differ only in case."""
    cause = (
        "a sketch folds it in all columns or in none, and text meets bytes in another"
        if is_recorded
        else "a sketch does not record it. Run 'encode --rows' again"
    )
    return f"The case of UUIDs is not compared in {_named(names)}, as {cause}."


def _named(names: Sequence[str]) -> str:
    more = f" and {len(names) - _COLUMNS_NAMED:,} more" if names[_COLUMNS_NAMED:] else ""
    return ", ".join(f"'{name}'" for name in names[:_COLUMNS_NAMED]) + more
