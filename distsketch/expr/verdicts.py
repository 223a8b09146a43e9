"""Judging a filter without its rows: from a file's partitions, or a row group's statistics.

Both walk the filter's tree, and find which of true, false and null each node may take in each
*block* of rows. Whatever is in doubt may take all three, so a verdict is never wrong.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from distsketch.errors import DistsketchError
from distsketch.expr.formula import Formula
from distsketch.expr.functions.predicates import MIRRORED, OPERATORS
from distsketch.expr.rows import Rows
from distsketch.expr.tree import Call, Column, Node
from distsketch.expr.values import is_true, kind
from distsketch.keys.arrays import from_numpy

Flags = NDArray[np.bool_]
Verdicts = NDArray[np.int8]  # A `Verdict` for each block.

_MOST_CHOICES = 100  # Of an IN. Each is tested against each row group.


class Verdict(IntEnum):
    """Whether the rows of a block pass."""

    NEVER = 0
    MAYBE = 1
    ALWAYS = 2


class Ranges(NamedTuple):
    """The bounds of a column in some blocks. No value but NaN is outside them."""

    blocks: Sequence[int]
    lows: pa.Array
    highs: pa.Array


class Bounds(NamedTuple):
    """What statistics say of one column, in every block."""

    may_have_nulls: Flags
    may_have_values: Flags
    ranges: Sequence[Ranges]  # One for each type that the column is stored in.


class _Outcomes(NamedTuple):
    """For each block, whether a condition may be true, false and null in some row of it."""

    true: Flags
    false: Flags
    null: Flags

    @classmethod
    def unknown(cls, blocks: int) -> "_Outcomes":
        return cls(*np.ones((3, blocks), bool))

    def __invert__(self) -> "_Outcomes":
        return _Outcomes(self.false, self.true, self.null)

    def __and__(self, other: "_Outcomes") -> "_Outcomes":
        null = (self.null & (other.true | other.null)) | (other.null & self.true)
        return _Outcomes(self.true & other.true, self.false | other.false, null)

    def __or__(self, other: "_Outcomes") -> "_Outcomes":
        return ~(~self & ~other)


def by_constants(values: Mapping[str, pa.Array], condition: Formula) -> Verdicts:
    """Judge one block, in all of whose rows some columns have these values: arrays of one."""

    def outcomes(node: Node) -> _Outcomes:
        if all(name in values for name in node.inputs):
            mask = replace(condition, root=node).mask(Rows.of(values))
            true, null = is_true(mask), is_true(mask.is_null())
            return _Outcomes(true, ~true & ~null, null)
        return _Outcomes.unknown(1)

    return _judged(condition.root, outcomes, 1)


def by_bounds(bounds_of: Callable[[str], Bounds], blocks: int, condition: Formula) -> Verdicts:
    """Judge some blocks by their statistics, where a bare column is compared with constants."""

    def compared(operator: str, column: Column, constant: Node) -> _Outcomes:
        if constant.inputs:
            return _Outcomes.unknown(blocks)
        return _compared(condition, operator, column, constant, bounds_of(column.name))

    def outcomes(node: Node) -> _Outcomes:
        match node:
            case Call(name="IS NULL", arguments=[Column(name=name)]):
                nulls, values, _ = bounds_of(name)
                return _Outcomes(nulls, values, np.zeros(blocks, bool))
            case Call(name="IN", arguments=[Column() as column, *choices]):
                if len(choices) <= _MOST_CHOICES:
                    return reduce(_Outcomes.__or__, map(partial(compared, "=", column), choices))
            case Call(name=name, arguments=[Column() as column, other]) if name in OPERATORS:
                return compared(name, column, other)
            case Call(name=name, arguments=[other, Column() as column]) if name in OPERATORS:
                return compared(MIRRORED[name], column, other)
        return _Outcomes.unknown(blocks)

    return _judged(condition.root, outcomes, blocks)


def _judged(root: Node, of_leaf: Callable[[Node], _Outcomes], blocks: int) -> Verdicts:
    """Take a tree apart at its ANDs, ORs and NOTs, and let `of_leaf` judge the pieces."""

    def visit(node: Node) -> _Outcomes:
        match node:
            case Call(name="AND", arguments=parts):
                return reduce(_Outcomes.__and__, map(visit, parts))
            case Call(name="OR", arguments=parts):
                return reduce(_Outcomes.__or__, map(visit, parts))
            case Call(name="NOT", arguments=[part]):
                return ~visit(part)
        try:
            return of_leaf(node)
        except DistsketchError:  # Reading raises it, unless another filter leaves these rows out.
            return _Outcomes.unknown(blocks)

    true, false, null = visit(root)
    passing = np.where(false | null, Verdict.MAYBE, Verdict.ALWAYS)
    return np.where(true, passing, Verdict.NEVER).astype(np.int8)


def _compared(
    condition: Formula, operator: str, column: Column, constant: Node, bounds: Bounds
) -> _Outcomes:
    """Judge `column OPERATOR constant`. The comparison that rows get is run on the bounds."""

    def holds(test: str, values: pa.Array) -> Flags:
        comparison = replace(condition, root=Call(column.place, test, (column, constant)))
        return is_true(comparison.mask(Rows.of({column.name: values})))

    value = replace(condition, root=constant).values(Rows({}, 1))
    true, false = bounds.may_have_values.copy(), bounds.may_have_values.copy()
    if value.null_count:
        return _Outcomes.unknown(len(true))
    for blocks, lows, highs in bounds.ranges:
        if not _keeps_order(lows.type, value.type):
            continue
        below, above = holds("<", lows), holds(">", highs)
        equal = holds("<=", lows) & holds(">=", highs)
        if pa.types.is_floating(lows.type):  # No statistic says whether there is a NaN.
            nan = from_numpy(np.array([math.nan], f"f{lows.type.byte_width}"))
            above, equal = above | holds(">", nan), equal | holds("=", nan)
        passing = "<>" if operator == "!=" else operator
        found = {"<": below, "=": equal, ">": above}
        true[blocks] &= np.any([found[sign] for sign in found if sign in passing], axis=0)
        false[blocks] &= np.any([found[sign] for sign in found if sign not in passing], axis=0)
    return _Outcomes(true, false, bounds.may_have_nulls)


def _keeps_order(column: pa.DataType, constant: pa.DataType) -> bool:
    """Whether a column's values keep their order when they are converted to meet a constant."""
    if kind(column) == "text":
        return kind(constant) == "text"
    # A time that a zone's clocks skip is moved on, past some that follow it.
    return not (kind(column) == "timestamp" and not column.tz and getattr(constant, "tz", None))
