"""From the two arguments of `compare` to two sides whose rows hash alike."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from distsketch.commands.compare.columns import (
    Matching,
    checked_places,
    match,
    renames_of,
    unknown_column,
)
from distsketch.commands.compare.notes import note_on_folders, notes_on_sketches
from distsketch.commands.compare.tables import (
    Table,
    filters_of,
    open_table,
)
from distsketch.commands.compare.text_types import NUMBER, TIME, types_like, types_of_all_values
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.columns import find_column
from distsketch.expr.query import check_same_clocks
from distsketch.expr.untyped import padded_places, spelled_type
from distsketch.folders.sums import as_row_sketch
from distsketch.results.comparison import SIDES
from distsketch.rows.hasher import RowHasher
from distsketch.rows.kinds import UNTYPED
from distsketch.rows.nested import name_keys
from distsketch.rows.sketch import RowContents
from distsketch.rows.tolerance import Tolerance
from distsketch.sources.dataset import Scan
from distsketch.sources.files import FileScan
from distsketch.sources.partitions import partition_values
from distsketch.sources.tables.sharing import split_shared

Opened = Table | RowContents
_AGAIN = "Run 'encode --rows' again"


@dataclass(frozen=True)
class Sides:
    """Two sides, by name, each a source of rows or their sketch."""

    each: dict[str, Scan | RowContents]
    hasher: RowHasher
    names: dict[str, str]  # BEFORE's name for each column of the hasher, in BEFORE's order.
    unmatched: dict[str, list[str]]
    notes: list[str] = field(default_factory=list)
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
    storage, renames = request.storage_options, renames_of(request.rename)
    checked_places(request.round)
    tolerance = Tolerance.of(request.tolerance)
    if tolerance and tolerance.numbers and request.round is not None:
        raise UsageError("For numbers, give --round or --tolerance, and not both.")
    found = {side: as_row_sketch(getattr(request, side), storage, runner) for side in SIDES}
    sketches = {side: sketch for side, sketch in found.items() if sketch}
    where, notes = _filters(request.where, sketches)
    opened: dict[str, Opened] = {}
    for side in SIDES:
        filters = filters_of(where, renames if side == "after" else {})
        opened[side] = found[side] or open_table(getattr(request, side), filters, request, runner)
    left_out = _side_folders(opened, [*request.id, *renames, *renames.values()], request.ignore)
    if left_out:
        notes.append(note_on_folders(left_out))
    matching = _matching(opened, renames, [*request.ignore, *left_out])
    # The names of the compared columns on each side, in step.
    own = {"before": list(matching.pairs), "after": list(matching.pairs.values())}
    ids = [matching.before_name("--id", name) for name in request.id]
    if obstacle := _obstacle(matching, sketches, own) or _other_padding(opened, matching):
        return _for_counting(opened, matching, obstacle)
    hasher = RowHasher(tuple(own["before"]), tuple(dict.fromkeys(ids)), request.round)
    names = {name: name for name in hasher.columns}
    for side, sketch in sketches.items():
        _check_sketch(side, sketch, hasher, own[side], request)
    if sketches:
        hasher, names, own = _as_sketched(sketches, own)
    hasher = replace(hasher, tolerance=tolerance)
    inexact = [NUMBER] * (request.round is not None or bool(tolerance and tolerance.numbers))
    inexact += [TIME] * bool(tolerance and tolerance.seconds)
    each, shared = _sources(opened, own, _types(opened, own, ids, inexact, request, runner))
    notes += notes_on_sketches(list(sketches.values()), request.ignore, request.round)
    return Sides(each, hasher, names, matching.unmatched, notes, shared)


def _as_sketched(
    sketches: dict[str, RowContents], own: dict[str, list[str]]
) -> tuple[RowHasher, dict[str, str], dict[str, list[str]]]:
    """A sketch's hashes are fixed, so the other side must be read into its hasher.

    Return that hasher, BEFORE's names for its columns, and each side's names in its order.
    """
    if len(sketches) == 2 and name_keys(own["before"]) != name_keys(own["after"]):
        raise UsageError(f"A sketch's columns cannot be renamed. {_AGAIN} with --rename.")
    side, sketch = next(iter(sketches.items()))
    order = [own[side].index(name) for name in sketch.hasher.columns]
    reordered = {each: [columns[place] for place in order] for each, columns in own.items()}
    return sketch.hasher, dict(zip(own[side], own["before"], strict=True)), reordered


def _filters(
    given: Sequence[str], sketches: dict[str, RowContents]
) -> tuple[Sequence[str], list[str]]:
    """Return the filters for the sides that are data: those given, or else a sketch's own."""
    recorded = {side: sketch.origin.where for side, sketch in sketches.items()}
    if len(recorded) == 2:
        if any(not set(given) <= set(where) for where in recorded.values()):
            raise UsageError(f"A sketch cannot be filtered. {_AGAIN} with --where.")
        if set(recorded["before"]) == set(recorded["after"]):
            return given, []
        before, after = (" and ".join(where) or "none" for where in recorded.values())
        return given, [f"The sketches have different filters ({before}; {after})."]
    for side, where in recorded.items():
        if where and not given:
            return where, [f"Both sides are read as the sketch was: where {' and '.join(where)}."]
        if set(where) != set(given):
            had = f"the rows where {' and '.join(where)}" if where else "all its rows"
            return given, [f"--where does not act on the sketch {side.upper()}, which has {had}."]
    return given, []


def _side_folders(
    opened: dict[str, Opened], used: Sequence[str], ignore: Sequence[str]
) -> list[str]:
    """Return the folders that only tell the sides apart, as in `compare s/day=1 s/day=2`.

    One stays a column if an option has `used` it, or if the other side has it in its own right.
    Raises `UsageError` if such a folder is part of a sketch.
    """
    folders = {side: _named_folders(each) for side, each in opened.items()}
    left_out: list[str] = []
    for side, other in (SIDES, SIDES[::-1]):
        for name, value in folders[side].items():
            if find_column(name, [*used, *ignore, *left_out]) is not None:
                continue
            theirs, is_sketch = find_column(name, folders[other]), _is_sketch(opened[side])
            if theirs is None:
                if not is_sketch and find_column(name, _names(opened[other])) is None:
                    left_out.append(name)
            elif folders[other][theirs] != value:
                if is_sketch or _is_sketch(opened[other]):
                    raise UsageError(
                        f"The sides come from the folders {name}={value} and "
                        f"{theirs}={folders[other][theirs]}, and a sketch has that as a column, "
                        f"so no row could be equal. {_AGAIN} with --ignore {name}."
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


def _is_sketch(side: Opened) -> bool:
    return isinstance(side, RowContents)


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


def _obstacle(
    matching: Matching, sketches: dict[str, RowContents], own: dict[str, list[str]]
) -> str:
    """Say why rows cannot be compared, if the columns differ. If they do not, that is an error."""
    for side, sketch in sketches.items():
        lacking = [name for name in sketch.hasher.columns if name not in own[side]]
        if ignored := [name for name in lacking if name not in matching.unmatched[side]]:
            raise UsageError(
                f"The column '{ignored[0]}' is part of the sketch {side.upper()}, and cannot be "
                f"taken out of it. {_AGAIN} with --ignore {ignored[0]}."
            )
        if lacking:
            return (
                "The rows could not be compared, as a column cannot be taken out of a sketch. "
                f"{_AGAIN} with --ignore, or with --rename if it has another name."
            )
    if matching.pairs:
        return ""
    if not any(matching.unmatched.values()):
        raise UsageError("No column is left to compare.")
    return "The rows could not be compared, as no column is on both sides. See --rename."


def _other_padding(opened: dict[str, Opened], matching: Matching) -> str:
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


def _for_counting(opened: dict[str, Opened], matching: Matching, obstacle: str) -> Sides:
    """Return sides that only tell how many rows they have."""
    each = {
        side: found if isinstance(found, RowContents) else found.scan(found.names[:1], {})
        for side, found in opened.items()
    }
    return Sides(each, RowHasher(()), {}, matching.unmatched, obstacle=obstacle)


def _check_sketch(
    side: str, sketch: RowContents, asked: RowHasher, own: list[str], request: Request
) -> None:
    """Check that the options do not contradict those that a sketch was encoded with."""
    ids = [own[asked.columns.index(name)] for name in asked.ids]
    stored = sketch.hasher
    meant = replace(
        stored,
        ids=tuple(ids) or stored.ids,
        places=stored.places if request.round is None else request.round,
    )
    if reason := stored.difference(meant):
        raise UsageError(
            f"The sketch {side.upper()} and the options disagree: {reason}. "
            f"Leave the option out, or {_AGAIN.lower()} with it."
        )


def _types(
    opened: dict[str, Opened],
    own: dict[str, list[str]],
    ids: Sequence[str],
    inexact: Sequence[pa.DataType],
    request: Request,
    runner: Runner,
) -> dict[str, dict[str, pa.DataType]]:
    """Choose, for each side, the types of its columns that have none.

    Text is compared with text as it is, unless it has a type that an option makes `inexact`.
    """
    turns = (SIDES, SIDES[::-1])
    in_paths = {a: _types_in_paths(opened[a], opened[b], own[a], own[b]) for a, b in turns}
    types = {side: dict(in_paths[side]) for side in SIDES}
    tables = {side: each for side, each in opened.items() if isinstance(each, Table)}
    for side, other in (turn for turn in turns if turn[0] in tables):
        pairs = dict(zip(own[side], own[other], strict=True))
        types[side] |= types_like(tables[side], opened[other], pairs, in_paths[other])
    if len(tables) == 2:
        values = {old: new for old, new in zip(*own.values(), strict=True) if old not in ids}
        found = types_of_all_values(
            [*tables.values()], values, inexact, request.decimal == ",", runner
        )
        types = {side: types[side] | more for side, more in zip(SIDES, found, strict=True)}
    return types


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
    each, shared = (
        {"before": old.only(split.before), "after": new.only(split.after)},
        new.only(split.shared),
    )
    must_read = new.query.where or any(file.deletes for file in split.shared)
    return each, shared if must_read else shared.rows or 0


def _types_in_paths(
    side: Opened, other: Opened, names: list[str], other_names: list[str]
) -> dict[str, pa.DataType]:
    """A path does not say if `1` is text or a number, so the other side decides where it can."""
    if not isinstance(side, Table):
        return {}
    ours = side.texts_in_paths()
    theirs = other.texts_in_paths() if isinstance(other, Table) else {}
    types = {}
    for name, other_name in zip(names, other_names, strict=True):
        if name in ours and other_name in theirs:
            types[name] = spelled_type(ours[name] | theirs[other_name])
        elif name in ours and isinstance(other, RowContents):
            kinds = other.kinds.of_column(other.hasher.keys[other_name])
            types[name] = _type_against_sketch(ours[name], kinds)
        elif name in ours and not isinstance(other, RowContents):
            types[name] = spelled_type(ours[name], other.type_of(other_name))
    return types


def _type_against_sketch(texts: set[str], kinds: set[str]) -> pa.DataType:
    """Choose a type for values in paths, given the kinds that a sketch has in their column."""
    if "text" in kinds:
        return pa.string()
    if "number" in kinds and padded_places(texts):
        return pa.decimal128(38, padded_places(texts))
    type_ = spelled_type(texts)
    is_typed_number = "number" in kinds and not any(kind.startswith(UNTYPED) for kind in kinds)
    return spelled_type(texts, pa.float64()) if is_typed_number and type_ == pa.string() else type_
