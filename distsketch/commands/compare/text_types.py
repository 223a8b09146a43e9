"""The types in which `compare` reads the columns of CSV and JSON Lines, which have none."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import pyarrow as pa

from distsketch.commands.compare.tables import Table
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.query import Batch, Query
from distsketch.expr.readings import read_as, with_points
from distsketch.expr.tree import ExpressionError
from distsketch.rows.kinds import NARROW_FLOAT
from distsketch.rows.sketch import RowContents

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


def types_like(
    side: Table,
    other: Table | RowContents,
    pairs: Mapping[str, str],
    other_paths: Mapping[str, pa.DataType],
) -> dict[str, pa.DataType]:
    """Return the type that the other side has for each of a side's columns of text with no type.

    `pairs` gives the other side's name for each column, and `other_paths` the types that were
    chosen for its partitions.
    """
    types = {}
    for name in side.untyped & pairs.keys():
        if isinstance(other, Table):
            types[name] = other_paths.get(pairs[name]) or other.type_of(pairs[name])
        elif "text" not in (kinds := other.kinds.of_column(other.hasher.keys[pairs[name]])):
            types[name] = next((type_ for kind, type_ in _OF_FAMILY.items() if kind in kinds), None)
    return {name: type_ for name, type_ in types.items() if type_ is not None}


def types_of_all_values(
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
