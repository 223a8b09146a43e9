"""What a run of `encode --by` did, and what the user must be told of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from distsketch.errors import count
from distsketch.folders.periods.folder import SET_ASIDE
from distsketch.sources.listing import some
from distsketch.storage.location import Location


@dataclass
class Outcome:
    """What became of each period, as `name=value`.

    Attributes:
        written: Their sketches were made or changed.
        unchanged: Their sketches already held just what the data has.
        held: The data has rows that their sketches lack, but also lacks rows that those hold.
            They were left as they were. `dropped` says what to do with them.
        gone: Some or all of their files have left the data. Their sketches are kept.
        filtered: They are outside the filter, and were left as they were.
    """

    written: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    held: list[str] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)
    filtered: list[str] = field(default_factory=list)


@dataclass
class Remarks:
    """Periods of an outcome that need a word more."""

    redone: list[str] = field(default_factory=list)  # Made again, as their files changed.
    set_aside: list[str] = field(default_factory=list)
    added: list[str] = field(default_factory=list)  # New files, on top of rows that are gone.
    damaged: list[str] = field(default_factory=list)
    new_options: list[str] = field(default_factory=list)  # Made again with this run's options.
    old_options: list[str] = field(default_factory=list)  # Left with other options.
    held_rows: dict[str, tuple[int, int]] = field(default_factory=dict)  # In sketch, and in data.


def summary(outcome: Outcome, noun: str, folder: Location) -> str:
    which = f" ({some(outcome.written)})" if outcome.written else ""
    return (
        f"Encoded {count(len(outcome.written), noun)}{which} into {folder}; "
        f"{len(outcome.unchanged):,} unchanged."
    )


def notes(
    outcome: Outcome, remarks: Remarks, folder: Location, dropped: str | None
) -> Iterator[str]:
    """Say what was replaced and what was left alone: a sketch may be all there is of its rows."""
    aside = folder / SET_ASIDE
    if remarks.new_options:
        yield f"Made again, since the options changed: {some(remarks.new_options)}."
    if remarks.redone:
        yield f"Made again from the data as it is, since files changed: {some(remarks.redone)}."
    if remarks.set_aside:
        yield (
            f"Made again from the data as it is, since files are gone and others came: "
            f"{some(remarks.set_aside)}. That is right if files were moved or compacted. If rows "
            f"were dropped and should still count, merge in the earlier sketches, which are kept "
            f"in {aside}, and use --dropped keep from now on."
        )
    if remarks.added:
        yield (
            f"New files were added to the rows of files that are gone: {some(remarks.added)}. If "
            "those were moved or compacted into the new ones, their rows count twice, and "
            "--dropped forget makes the sketches match the data."
        )
    if remarks.damaged:
        yield f"Unreadable, so made again from the data: {some(remarks.damaged)}. See {aside}."
    if outcome.filtered:
        yield f"Outside the filter, so left as they were: {some(outcome.filtered)}."
    if outcome.gone and dropped == "keep":
        yield f"Kept, with rows that have left the data: {some(outcome.gone)}."
    elif outcome.gone:
        yield (
            f"Gone from the data, or not named in this run: {some(outcome.gone)}, in whole or in "
            "part. Their sketches are kept, with those rows, until you delete them."
        )
    if remarks.old_options:
        yield (
            f"Made with other options, and not made again: {some(remarks.old_options)}. "
            "They may not combine with the rest of the folder."
        )
    if outcome.held:
        yield _held_note(outcome.held, remarks, dropped)


def _held_note(held: list[str], remarks: Remarks, dropped: str | None) -> str:
    in_sketch, in_data = remarks.held_rows[held[0]]
    late = "If the new files have only rows that were never counted, add --dropped keep. "
    can_keep = not dropped and not set(held) <= set(remarks.old_options)
    return (
        f"NOT updated, though the data has new or changed files for them: {some(held)}. Their "
        f"sketches hold rows that the data no longer has ({held[0]} has {count(in_sketch, 'row')}, "
        f"and the data {in_data:,}), so they are kept as they were. {late if can_keep else ''}"
        "To make them match the data and lose those rows, use --dropped forget."
    )
