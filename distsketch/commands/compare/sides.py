"""From the two arguments of `compare` to two sides whose rows hash alike."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from distsketch.commands.compare import stored_sides
from distsketch.commands.compare.columns import (
    Matching,
    checked_places,
    match,
    named,
    renames_of,
    unknown_column,
)
from distsketch.commands.compare.stored_sides import AGAIN, Opened
from distsketch.commands.compare.tables import Table, filters_of, open_table
from distsketch.commands.compare.untyped import types_of
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.columns import find_column
from distsketch.expr.query import check_same_clocks
from distsketch.notes import tell
from distsketch.results.findings import SIDES
from distsketch.rows.hasher import RowHasher
from distsketch.rows.sketch import RowContents
from distsketch.rows.tolerance import Tolerance
from distsketch.sources.dataset import Scan
from distsketch.sources.files import FileScan
from distsketch.sources.partitions import partition_values
from distsketch.sources.tables.sharing import split_shared


@dataclass(frozen=True)
class Sides:
    """Two sides, by name, each a source of rows or their sketch."""

    each: dict[str, Scan | RowContents]
    hasher: RowHasher
    names: dict[str, str]  # BEFORE's name for each column of the hasher, in BEFORE's order.
    unmatched: dict[str, list[str]]
    # The files that two versions of a table share: their rows, or a source to count those in.
    shared: Scan | int = 0
    obstacle: str = ""  # Why the rows cannot be compared, where the columns already differ.

    @property
    def at_hand(self) -> dict[str, Scan]:
        """The sides whose rows can be read again."""
        return {s: e for s, e in self.each.items() if isinstance(e, Scan) and e.repeatable}

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(self.names[column] for column in self.hasher.ids)

    @property
    def value_places(self) -> dict[str, int]:
        """The place in `hasher.values` of each column that can change, by BEFORE's name."""
        places = {column: place for place, column in enumerate(self.hasher.values)}
        return {name: places[column] for column, name in self.names.items() if column in places}


def open_sides(request: Request, runner: Runner) -> Sides:
    """Open both sides and match their columns. No row is read yet."""
    renames = renames_of(request.rename)
    checked_places(request.round)
    tolerance = Tolerance.of(request.tolerance)
    if tolerance and tolerance.numbers and request.round is not None:
        raise UsageError("For numbers, give --round or --tolerance, and not both.")
    sketches = stored_sides.sketches_of(request, runner)
    opened: dict[str, Opened] = {}
    for side, other in (SIDES, SIDES[::-1]):
        if side in sketches:
            opened[side] = sketches[side]
            continue
        filters = filters_of(request.where, renames if side == "after" else {})
        opened[side] = table = open_table(getattr(request, side), filters, request, runner)
        if other in sketches:
            opened[side] = stored_sides.filtered_like(
                sketches[other], table, side, request, renames
            )
    left_out = _side_folders(opened, [*request.id, *renames, *renames.values()], request.ignore)
    if left_out:
        tell(f"Not compared, as it is only a folder in the path of a side: {named(left_out)}.")
    matching = _matching(opened, renames, [*request.ignore, *left_out])
    # The names of the compared columns on each side, in step.
    own = {"before": list(matching.pairs), "after": list(matching.pairs.values())}
    ids = [matching.before_name("--id", name) for name in request.id]
    obstacle = stored_sides.obstacle_in_columns(matching, sketches, own)
    if obstacle := obstacle or stored_sides.obstacle_in_folders(opened, matching):
        return _for_counting(opened, matching, obstacle)
    hasher = RowHasher(tuple(own["before"]), tuple(dict.fromkeys(ids)), request.round)
    names = {name: name for name in hasher.columns}
    if sketches:
        stored_sides.check_options(sketches, hasher, own, request)
        hasher, names, own = stored_sides.as_sketched(sketches, own)
    hasher = replace(hasher, tolerance=tolerance)
    each, shared = _sources(opened, own, types_of(opened, own, ids, request, runner))
    return Sides(each, hasher, names, matching.unmatched, shared)


def _side_folders(
    opened: dict[str, Opened], used: Sequence[str], ignore: Sequence[str]
) -> list[str]:
    """Return the folders that only tell the sides apart, as in `compare s/day=1 s/day=2`.

    One stays a column if an option has `used` it, or if the other side has it in its own right.
    Raises `UsageError` if such a folder is part of a sketch.
    """
    folders = {side: _named_folders(each) for side, each in opened.items()}
    tables = [side for side, each in opened.items() if isinstance(each, Table)]
    left_out: list[str] = []
    for side, other in (SIDES, SIDES[::-1]):
        for name, value in folders[side].items():
            if find_column(name, [*used, *ignore, *left_out]) is not None:
                continue
            if (theirs := find_column(name, folders[other])) is None:
                if side in tables and find_column(name, _names(opened[other])) is None:
                    left_out.append(name)
            elif folders[other][theirs] != value:
                if len(tables) < 2:
                    raise UsageError(
                        f"The sides come from the folders {name}={value} and "
                        f"{theirs}={folders[other][theirs]}, and a sketch has that as a column, "
                        f"so no row could be equal. {AGAIN} with --ignore {name}."
                    )
                left_out.append(name)
    return left_out


def _named_folders(side: Opened) -> dict[str, str | None]:
    """Return the columns to which every path that a side was read from gives one value."""
    if isinstance(side, Table):
        return side.named_folders()
    first, *rest = [partition_values(path.split("/"), 0) for path in side.origin.sources] or [{}]
    return {
        name: value
        for name, value in first.items()
        if name in side.hasher.columns
        and name not in side.hasher.ids
        and not glob.has_magic(value or "")
        and all(each.get(name) == value for each in rest)
    }


def _names(side: Opened) -> Sequence[str]:
    return side.hasher.columns if isinstance(side, RowContents) else side.names


def _matching(opened: dict[str, Opened], renames: dict[str, str], given: Sequence[str]) -> Matching:
    """Match the columns. What a sketch left out is left out of the other side too."""
    names, left_out = {}, list[str]()
    for side, each in opened.items():
        names[side] = _names(each)
        left_out += each.origin.ignored if isinstance(each, RowContents) else ()
    known = list(dict.fromkeys([*names["before"], *names["after"], *left_out]))
    for name in given:
        if name.lower() not in map(str.lower, known):
            raise unknown_column("--ignore", name, known, "the columns")
    if isinstance(opened["after"], RowContents):
        # A sketch that was encoded with a rename has the old name already.
        done = [old for old, new in renames.items() if find_column(new, names["after"]) is None]
        done = [old for old in done if find_column(old, names["after"]) is not None]
        renames = {old: new for old, new in renames.items() if old not in done}
    return match(names["before"], names["after"], renames, [*given, *left_out])


def _for_counting(opened: dict[str, Opened], matching: Matching, obstacle: str) -> Sides:
    """Return sides that only tell how many rows they have."""
    each = {
        side: found if isinstance(found, RowContents) else found.scan(found.names[:1], {})
        for side, found in opened.items()
    }
    return Sides(each, RowHasher(()), {}, matching.unmatched, obstacle=obstacle)


def _sources(
    opened: dict[str, Opened], own: dict[str, list[str]], types: dict[str, dict[str, pa.DataType]]
) -> tuple[dict[str, Scan | RowContents], Scan | int]:
    """Return each side ready to scan, and the rows that both have in files that neither reads."""
    each = {
        side: found if isinstance(found, RowContents) else found.scan(own[side], types[side])
        for side, found in opened.items()
    }
    scans = {side: scan for side, scan in each.items() if isinstance(scan, Scan)}
    check_same_clocks({side: scan.query for side, scan in scans.items()})
    each |= {side: scan.beside(scans.values()) for side, scan in scans.items()}
    old, new = each.values()
    if not isinstance(old, FileScan) or not isinstance(new, FileScan):
        return each, 0
    if (old.query.key, old.query.where) != (new.query.key, new.query.where):
        return each, 0
    files = ([file for file, _ in scan.file_rows] for scan in (old, new))
    split = split_shared(next(files), next(files), None if new.query.where else own["after"])
    if not split.shared:
        return each, 0
    each = {"before": old.only(split.before), "after": new.only(split.after)}
    shared = new.only(split.shared)
    must_read = new.query.where or any(file.deletes for file in split.shared)
    return each, shared if must_read else shared.rows or 0
