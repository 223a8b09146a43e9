"""A side of `compare` that is a stored sketch, and what it asks of the other side."""

import shlex
from collections.abc import Mapping
from dataclasses import replace

from distsketch.commands.compare.columns import Matching, named
from distsketch.commands.compare.tables import Table, filters_of
from distsketch.commands.request import Request
from distsketch.commands.stored import unsettled_filters
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.untyped import padded_places
from distsketch.folders.absences import tell_of_missing
from distsketch.folders.finder import holds_sketches
from distsketch.folders.selection import Choice, choose
from distsketch.folders.sums import total_rows
from distsketch.notes import tell
from distsketch.results.findings import SIDES
from distsketch.rows.hasher import RowHasher
from distsketch.rows.kinds import UNTYPED
from distsketch.rows.nested import name_keys
from distsketch.rows.sketch import RowContents

Opened = Table | RowContents
AGAIN = "Run 'encode --rows' again"


def sketches_of(request: Request, runner: Runner) -> dict[str, RowContents]:
    """Sum the sketches of each side that is not data. --where chooses among them by label.

    Raises `UsageError` for any other filter, unless they were made with it or a side is data.
    """
    storage, sources = request.storage_options, {side: getattr(request, side) for side in SIDES}
    sides = [side for side in SIDES if holds_sketches(sources[side], storage)]
    sketches: dict[str, RowContents] = {}
    for side in sides:
        chosen = choose(sources[side], Choice(request.where, storage=storage))
        tell_of_missing(chosen)
        sketches[side] = total_rows(chosen, runner)
        where = sketches[side].origin.where
        if not set(chosen.other_filters) <= set(where):
            if len(sides) == 2:
                raise UsageError(f"A sketch cannot be filtered. {AGAIN} with --where.")
            had = f"the rows where {' and '.join(where)}" if where else "all its rows"
            tell(f"--where does not act on the sketch {side.upper()}, which has {had}.")
    recorded = [sketch.origin.where for sketch in sketches.values()]
    if len({frozenset(where) for where in recorded}) == 2:
        before, after = (" and ".join(where) or "none" for where in recorded)
        tell(f"The sketches have different filters ({before}; {after}).")
    return sketches


def filtered_like(
    sketch: RowContents, table: Table, side: str, request: Request, renames: Mapping[str, str]
) -> Table:
    """Narrow the data to the partitions that the other side's sketch stands for.

    Raises `UsageError` if the sketch left other rows out, and --where does not settle them.
    """
    old_names = {new: old for old, new in renames.items()}
    recorded, given = sketch.origin.where, request.where
    of_rows = set(table.names) - table.partitions
    if unsettled := unsettled_filters(recorded, given, of_rows, old_names):
        alike = " ".join(f"--where {shlex.quote(text)}" for text in unsettled)
        raise UsageError(
            f"The sketch holds only the rows where {' and '.join(unsettled)}. To read the data "
            f"likewise, add {alike}. To read all of it, add --where true."
        )
    if not (implied := unsettled_filters(recorded, given, table.partitions, old_names)):
        return table
    tell(f"Both sides are read as the sketch was: where {' and '.join(implied)}.")
    filters = filters_of([*given, *implied], renames if side == "after" else {})
    return Table.of(table.dataset, filters)


def check_options(
    sketches: dict[str, RowContents], asked: RowHasher, own: dict[str, list[str]], request: Request
) -> None:
    """Refuse options that contradict those of a sketch, and tell what else it overlooks."""
    for side, sketch in sketches.items():
        stored, ids = sketch.hasher, [own[side][asked.columns.index(name)] for name in asked.ids]
        places = stored.places if asked.places is None else asked.places
        if reason := stored.difference(
            replace(stored, ids=tuple(ids) or stored.ids, places=places)
        ):
            raise UsageError(
                f"The sketch {side.upper()} and the options disagree: {reason}. "
                f"Leave the option out, or {AGAIN.lower()} with it."
            )
    ignored = dict.fromkeys(name for each in sketches.values() for name in each.origin.ignored)
    if unasked := [name for name in ignored if name.lower() not in map(str.lower, request.ignore)]:
        tell(f"Not compared, as a sketch was made with --ignore: {named(unasked)}.")
    if places != asked.places:
        tell(f"Numbers are rounded, as a sketch was made with --round {places}.")


def as_sketched(
    sketches: dict[str, RowContents], own: dict[str, list[str]]
) -> tuple[RowHasher, dict[str, str], dict[str, list[str]]]:
    """A sketch's hashes are fixed, so the other side must be read into its hasher.

    Return that hasher, BEFORE's names for its columns, and each side's names in its order.
    """
    if len(sketches) == 2 and name_keys(own["before"]) != name_keys(own["after"]):
        raise UsageError(f"A sketch's columns cannot be renamed. {AGAIN} with --rename.")
    side, sketch = next(iter(sketches.items()))
    order = [own[side].index(name) for name in sketch.hasher.columns]
    reordered = {each: [columns[place] for place in order] for each, columns in own.items()}
    return sketch.hasher, dict(zip(own[side], own["before"], strict=True)), reordered


def obstacle_in_columns(
    matching: Matching, sketches: dict[str, RowContents], own: dict[str, list[str]]
) -> str:
    """Say why rows cannot be compared, if the columns differ. If they do not, that is an error."""
    for side, sketch in sketches.items():
        lacking = [name for name in sketch.hasher.columns if name not in own[side]]
        if ignored := [name for name in lacking if name not in matching.unmatched[side]]:
            raise UsageError(
                f"The column '{ignored[0]}' is part of the sketch {side.upper()}, and cannot be "
                f"taken out of it. {AGAIN} with --ignore {ignored[0]}."
            )
        if lacking:
            return (
                "The rows could not be compared, as a column cannot be taken out of a sketch. "
                f"{AGAIN} with --ignore, or with --rename if it has another name."
            )
    if matching.pairs:
        return ""
    if not any(matching.unmatched.values()):
        raise UsageError("No column is left to compare.")
    return "The rows could not be compared, as no column is on both sides. See --rename."


def obstacle_in_folders(opened: dict[str, Opened], matching: Matching) -> str:
    """Say why rows cannot be compared, if a sketch holds folders such as 1.10 for the same 1.1."""

    def padding(side: Opened, name: str) -> set[str]:
        if isinstance(side, RowContents):
            kinds = side.kinds.of_column(side.hasher.keys[name])
            return (
                {kind for kind in kinds if kind.startswith(UNTYPED)} if "number" in kinds else set()
            )
        texts = side.texts_in_paths().get(name)
        return {f"{UNTYPED}{padded_places(texts)}"} if texts else set()

    if any(isinstance(side, RowContents) for side in opened.values()):
        for name, after_name in matching.pairs.items():
            before, after = padding(opened["before"], name), padding(opened["after"], after_name)
            if before and after and not before & after:
                return (
                    f"The rows could not be compared, as the folders of '{name}' differ in their "
                    "places, as 1.10 and 1.1 do, and a sketch holds them as numbers. "
                    "Compare the data."
                )
    return ""
