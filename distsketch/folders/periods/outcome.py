"""What a run of `encode --by` did, or why it stopped, in words for the user."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from distsketch.errors import DistsketchError, count
from distsketch.folders.periods.folder import REPLACED
from distsketch.folders.periods.period import Action, Period, Question
from distsketch.folders.periods.recipe import Recipe
from distsketch.sources.listing import some
from distsketch.storage.location import Location

_QUESTIONS = {
    Question.DROPPED: (
        "Files that {periods} counted are gone, and the data has other rows for the period. If old "
        "files are dropped and their rows should still count, add --dropped keep. If files are "
        "compacted, corrected or deleted on purpose, add --dropped forget."
    ),
    Question.OVERWRITTEN: (
        "Files that {periods} counted were overwritten with other rows. If a file's new version "
        "corrects or extends the old one, add --overwritten forget. If it is another batch under "
        "the same name, and both should count, add --overwritten keep."
    ),
    Question.REPEATED: (
        "Files that {periods} counted are gone, and new files seem to have their rows, which would "
        "then count twice. If files are compacted or corrected as well as expiring, use --dropped "
        "match. If every new file has only new rows, use --dropped add."
    ),
    Question.PARTLY_REPEATED: (
        "Files that {periods} counted are gone, and new files may have some of their rows, "
        "which a sketch cannot tell from the others. To count just what the data has now, use "
        "--dropped forget. If every new file has only new rows, use --dropped add. A run between "
        "dropping files and rewriting others avoids this."
    ),
    Question.MOVED: (
        "Rows that {periods} counted are gone, and may have been moved to another period. To match "
        "the data, add --overwritten forget. If old rows are only deleted, and should still count, "
        "add --overwritten keep."
    ),
    Question.RENAMED: (
        "The files of {periods} are gone, and the data now has {first.renamed_to}, so its rows "
        "would be in two periods. To replace the old sketches, add --overwritten forget."
    ),
    Question.MIXED: (
        "Of the files that {periods} counted, some are gone and others were overwritten, and a "
        "sketch cannot tell their rows apart. Give --dropped and --overwritten the same value."
    ),
    Question.OPTIONS: (
        "The key, weight or filters are not those of {periods}, and some of the files counted "
        "there are gone or changed. Use the earlier options, or write to another folder, or add "
        "--dropped forget --overwritten forget to go on without those rows."
    ),
}


@dataclass
class Outcome:
    """What became of each period, as `name=value`.

    Attributes:
        written: Their sketches were made, changed or removed.
        unchanged: Their sketches already held just what the data has.
        held: They have another key, weight or filter, and no files left to be made again from.
        gone: Some or all of their files have left the data. Their sketches keep those rows.
        filtered: They are outside the filter, and were left as they were.
    """

    written: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)
    held: list[str] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)
    filtered: list[str] = field(default_factory=list)


def refusal(questions: Mapping[Question, Sequence[Period]]) -> DistsketchError:
    """Return the error that names each choice that the user must make."""
    texts = [
        _QUESTIONS[question].format(periods=some([p.name for p in periods]), first=periods[0])
        for question, periods in questions.items()
    ]
    return DistsketchError(
        f"No sketch was changed. {' '.join(texts)} The folder remembers the choice."
    )


def notes(
    outcome: Outcome, done: Sequence[tuple[Period, Action]], recipe: Recipe, folder: Location
) -> Iterator[str]:
    """Say what was replaced and what was left alone: a sketch may be all there is of its rows."""
    noun = "partition" if recipe.is_partition else "period"
    which = f" ({some(outcome.written)})" if outcome.written else ""
    yield (
        f"Encoded {count(len(outcome.written), noun)}{which} into {folder}; "
        f"{len(outcome.unchanged):,} unchanged."
    )
    copies = f"The earlier sketches are in {folder / REPLACED}."
    remade = [period for period, action in done if action is Action.REMAKE]
    if names := [p.name for p in remade if not p.same_options]:
        yield f"Made again, since the options changed: {some(names)}. {copies}"
    if names := [p.name for p in remade if p.same_options]:
        yield f"Made again from the data as it is, since files changed: {some(names)}. {copies}"
    if names := [p.name for p in remade if not (p.new or p.counted or p.kept)]:
        yield f"Removed, as no rows are left: {some(names)}."
    if names := [p.name for p, _ in done if p.new and p.record and not p.record.header]:
        yield f"Unreadable, so made again from the data: {some(names)}. {copies}"
    if names := [p.name for p, action in done if action is Action.KEEP and p.new]:
        yield (
            f"New files were added to the rows of files that are gone: {some(names)}. If those "
            "were moved or compacted into the new ones, their rows count twice, and "
            "--dropped forget --overwritten forget makes the sketches match the data."
        )
    if names := [p.name for p, _ in done if p.new and p.parameters != recipe.parameters]:
        yield f"Updated in their own size and seed, as new ones are for new periods: {some(names)}."
    if outcome.filtered:
        yield f"Outside the filter, so left as they were: {some(outcome.filtered)}."
    if outcome.gone:
        yield (
            f"Gone from the data, or not named in this run: {some(outcome.gone)}, in whole or in "
            "part. Their sketches are kept, with those rows."
        )
    if outcome.held:
        yield (
            f"Made with other options, and not made again as their files are gone: "
            f"{some(outcome.held)}. They may not combine with the rest of the folder."
        )
