"""The types in which `compare` reads columns that have none: those of text files and paths."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import pyarrow as pa

from distsketch.commands.compare.stored_sides import Opened
from distsketch.commands.compare.tables import Table
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.query import Batch, Query
from distsketch.expr.readings import read_as, with_points
from distsketch.expr.tree import ExpressionError
from distsketch.expr.untyped import padded_places, spelled_type
from distsketch.results.findings import SIDES
from distsketch.rows.kinds import NARROW_FLOAT, UNTYPED
from distsketch.rows.sketch import RowContents
from distsketch.rows.tolerance import amounts_of

NUMBER, TIME = pa.decimal128(38, 0), pa.timestamp("us")
# For the families that a row sketch records. Any other is compared with the text itself.
_OF_FAMILY = {
    NARROW_FLOAT: pa.float32(),
    "number": NUMBER,
    "instant": TIME,
    "boolean": pa.bool_(),
    "time": pa.time64("us"),
    "duration": pa.duration("us"),
}
_NESTED = {"list", "map", "struct"}


def types_of(
    opened: dict[str, Opened],
    own: dict[str, list[str]],
    ids: Sequence[str],
    request: Request,
    runner: Runner,
) -> dict[str, dict[str, pa.DataType]]:
    """Choose, for each side, the types of its columns that have none.

    Text is compared with text as it is, unless --round or --tolerance speaks of its type.
    """
    turns = (SIDES, SIDES[::-1])
    in_paths = {a: _types_in_paths(opened[a], opened[b], own[a], own[b]) for a, b in turns}
    types: dict[str, dict[str, pa.DataType]] = {side: dict(in_paths[side]) for side in SIDES}
    tables = {side: each for side, each in opened.items() if isinstance(each, Table)}
    for side, other in (turn for turn in turns if turn[0] in tables):
        pairs = dict(zip(own[side], own[other], strict=True))
        types[side] |= _types_like(tables[side], opened[other], pairs, in_paths[other])
    if len(tables) == 2:
        values = {old: new for old, new in zip(*own.values(), strict=True) if old not in ids}
        amounts = amounts_of(request.tolerance)
        wanted = [NUMBER] * (request.round is not None or "numbers" in amounts)
        wanted += [TIME] * ("seconds" in amounts)
        found = _types_of_all_values(
            [*tables.values()], values, wanted, request.decimal == ",", runner
        )
        types = {side: types[side] | more for side, more in zip(SIDES, found, strict=True)}
    return types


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
        elif name in ours and isinstance(other, Table):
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


def _types_like(
    side: Table,
    other: Opened,
    pairs: Mapping[str, str],
    other_paths: Mapping[str, pa.DataType],
) -> dict[str, pa.DataType]:
    """Return the type that the other side has for each of a side's columns of text with no type.

    `pairs` gives the other side's name for each column, and `other_paths` the types that were
    chosen for its partitions. Raises `UsageError` for a nested column of a sketch.
    """
    types = {}
    for name in side.untyped & pairs.keys():
        if isinstance(other, Table):
            types[name] = other_paths.get(pairs[name]) or other.type_of(pairs[name])
        elif "text" not in (kinds := other.kinds.of_column(other.hasher.keys[pairs[name]])):
            if nested := kinds & _NESTED:
                raise UsageError(
                    f"The sketch has {min(nested)}s in the column '{name}', and does not record "
                    "their types, so text cannot be read like them. Compare with the data, or "
                    f"make the sketch with --ignore {name}."
                )
            types[name] = next((type_ for kind, type_ in _OF_FAMILY.items() if kind in kinds), None)
    # The text of a UUID equals its 16 bytes as it is.
    return {name: type_ for name, type_ in types.items() if type_ not in (None, pa.binary(16))}


def _types_of_all_values(
    sides: Sequence[Table],
    pairs: Mapping[str, str],
    wanted: Sequence[pa.DataType],
    has_commas: bool,
    runner: Runner,
) -> list[dict[str, pa.DataType]]:
    """Read two sides of text, to find the columns whose every value has a `wanted` type.

    Returns those types for each side. Raises `UsageError` if a side can be read only once.
    """
    pairs = {
        old: new
        for old, new in pairs.items()
        if old in sides[0].untyped and new in sides[1].untyped
    }
    if not pairs or not wanted:
        return [{}, {}]
    tasks, find = [], partial(_possible_types, wanted, has_commas)
    for side, names in zip(sides, (pairs, pairs.values()), strict=True):
        scan = side.scan(list(names), {})
        if not scan.repeatable:
            raise UsageError(
                "With text on both sides, --round and --tolerance need a pass to find the numbers "
                "and the times, and a long pipe has none to spare. Write it to a file first."
            )
        tasks += scan.tasks("find-types", find)
    by_column = zip(*runner.compute(tasks, "Finding numbers and times", tasks), strict=True)
    types = [
        next((t for t in wanted if all(t in each for each in shards)), None) for shards in by_column
    ]
    return [
        {name: type_ for name, type_ in zip(names, types, strict=True) if type_ is not None}
        for names in (pairs, pairs.values())
    ]


def _possible_types(
    wanted: Sequence[pa.DataType], has_commas: bool, query: Query, batches: Iterable[Batch]
) -> list[list[pa.DataType]]:
    possible = [list(wanted) for _ in query.key]
    for batch in batches:
        for types, column in zip(possible, batch.keys, strict=True):
            for type_ in list(types):
                try:
                    read_as(
                        with_points(column) if has_commas and type_ == NUMBER else column, type_
                    )
                except ExpressionError:
                    types.remove(type_)
    return possible
