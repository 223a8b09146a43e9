"""Computing an expression over a batch of rows.

Whole arrays are computed first, since that is fastest. Only if that fails is a part computed again
on just the rows that need it, so a row that a CASE, an AND or a filter leaves out never raises.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.expr import readings
from distsketch.expr.functions import arithmetic, casts, nested, predicates, strings, times
from distsketch.expr.functions.coercion import united
from distsketch.expr.functions.predicates import as_truth
from distsketch.expr.rows import Rows, all_of
from distsketch.expr.tree import (
    UNNEST,
    Call,
    Column,
    Constant,
    ExpressionError,
    Node,
)
from distsketch.expr.values import (
    Value,
    as_array,
    booleans,
    by_row,
    is_true,
    kind,
)
from distsketch.keys.arrays import from_numpy, null_mask, to_numpy, unwrapped

FUNCTIONS = (
    arithmetic.FUNCTIONS
    | casts.FUNCTIONS
    | predicates.FUNCTIONS
    | nested.FUNCTIONS
    | strings.FUNCTIONS
    | times.FUNCTIONS
    | readings.FUNCTIONS
)
_ARROW_PROBLEMS = {
    "overflow": "the result overflows. Cast a number to double, or to a wider decimal",
    "divide by zero": "it divides by zero. Write nullif(DIVISOR, 0) to get null there",
}
# The values of calls that read no column, as `date '2024-02-01'`. Each is computed once.
_CONSTANTS: WeakKeyDictionary[Call, Value] = WeakKeyDictionary()


def evaluate(node: Node, rows: Rows) -> Value:
    """Return a node's value: a constant, or an array, which may be a dictionary."""
    if isinstance(node, Constant):
        return node.value
    if isinstance(node, Column):
        return rows.arrays[node.name]
    assert isinstance(node, Call)
    if node.name == UNNEST:
        return rows.arrays[node]
    if not node.inputs and node not in _CONSTANTS:
        _CONSTANTS[node] = _computed(node, rows)
    return _computed(node, rows) if node.inputs else _CONSTANTS[node]


def _computed(node: Call, rows: Rows) -> Value:
    arrays = [rows.arrays[name] for name in node.inputs]
    is_coded = arrays and all(pa.types.is_dictionary(array.type) for array in arrays)
    if is_coded and (len(arrays) == 1 or node.name not in ("AND", "OR")):
        return _on_entries(node, arrays)
    try:
        if node.name in _LAZY and not node.inputs:  # A constant stays one.
            return _LAZY[node.name](node.arguments, Rows({}, 1))[0]
        if node.name in _LAZY:
            return _LAZY[node.name](node.arguments, rows)
        return FUNCTIONS[node.name]([plain(argument, rows) for argument in node.arguments])
    except ExpressionError as error:
        if error.place is not None:
            raise
        raise ExpressionError(f"{_title(node)}: {error}", node.place) from None
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        problem = _ARROW_PROBLEMS.get(str(error), str(error))
        raise ExpressionError(f"{_title(node)}: {problem}", node.place) from None


def plain(node: Node, rows: Rows) -> Value:
    """Return a node's value with no dictionary or other wrapping."""
    value = evaluate(node, rows)
    return unwrapped(value) if isinstance(value, pa.Array) else value


def mask(node: Node, rows: Rows) -> pa.Array:
    """Return a node's value as true, false or null for each row."""
    try:
        return as_array(as_truth(plain(node, rows)), rows.count)
    except ExpressionError as error:
        raise ExpressionError(
            str(error), node.place if error.place is None else error.place
        ) from None


def _title(node: Call) -> str:
    if node.name in readings.FUNCTIONS:
        return "in text with no type"
    if node.name.islower() and node.name.isidentifier():
        return f"{node.name}()"
    return node.name if node.name.isupper() else f"'{node.name.removeprefix('unary ')}'"


def _on_entries(node: Call, arrays: Sequence[pa.DictionaryArray]) -> pa.Array:
    """Compute on the entries of dictionaries, and not on each row."""
    if len(arrays) == 1 and not arrays[0].null_count:
        (array,) = arrays
        if len(array.dictionary) <= len(array):
            with suppress(ExpressionError):  # The entry may be one that no row uses.
                return _expanded(node, [array.dictionary], array.indices)
    codes, firsts = _distinct_rows(arrays)
    return _expanded(node, [array.take(firsts) for array in arrays], codes)


def _distinct_rows(arrays: Sequence[pa.DictionaryArray]) -> tuple[pa.Array, pa.Array]:
    """Number the distinct rows of some dictionaries. Return each row's, and a row for each."""
    coded = arrays[0].indices.dictionary_encode("encode")
    for array in arrays[1:]:
        own = np.where(null_mask(array.indices), 0, to_numpy(array.indices).astype(np.int64) + 1)
        pairs = to_numpy(coded.indices).astype(np.int64) * (len(array.dictionary) + 1) + own
        coded = from_numpy(pairs).dictionary_encode()
    examples = np.empty(len(coded.dictionary), np.int64)
    examples[to_numpy(coded.indices)] = np.arange(len(coded))
    return coded.indices, from_numpy(examples)


def _expanded(node: Call, entries: Sequence[pa.Array], codes: pa.Array) -> pa.Array:
    arrays = dict(zip(node.inputs, map(unwrapped, entries), strict=True))
    results = as_array(plain(node, Rows(arrays, len(entries[0]))), len(entries[0]))
    if kind(results) in ("text", "binary"):
        return pa.DictionaryArray.from_arrays(codes, results, safe=False)
    return by_row(results, codes)


def _where_needed(node: Node, rows: Rows, is_needed: NDArray[np.bool_]) -> Value:
    """Return a node's value in the rows that need it, and anything in the others."""
    try:
        return plain(node, rows)
    except ExpressionError as error:
        return rows.retried(error, is_needed, lambda some: as_array(plain(node, some), some.count))


def _and(parts: Sequence[Node], rows: Rows) -> pa.Array:
    return all_of([partial(mask, part) for part in parts], rows)


def _or(parts: Sequence[Node], rows: Rows) -> pa.Array:
    def fails(part: Node, some: Rows) -> pa.Array:
        return pc.invert(mask(part, some))

    return pc.invert(all_of([partial(fails, part) for part in parts], rows))


def _case(arguments: Sequence[Node], rows: Rows) -> pa.Array:
    """The arguments are a condition and its value, any number of times, and then the ELSE."""
    is_open = np.ones(rows.count, bool)
    choices, values = [], []
    for condition, value in zip(arguments[:-1:2], arguments[1::2], strict=True):
        try:
            holds = mask(condition, rows)
        except ExpressionError as error:
            holds = rows.retried(error, is_open, partial(mask, condition))
        is_chosen = is_open & is_true(holds)
        choices.append(booleans(is_chosen))
        values.append(_where_needed(value, rows, is_chosen))
        is_open = is_open & ~is_chosen
    *values, result = united([*values, _where_needed(arguments[-1], rows, is_open)])
    for choice, chosen in zip(choices, values, strict=True):
        result = pc.if_else(choice, chosen, result)
    return result


def _coalesce(arguments: Sequence[Node], rows: Rows) -> pa.Array:
    is_open, values = np.ones(rows.count, bool), []
    for argument in arguments:
        values.append(_where_needed(argument, rows, is_open))
        is_open = is_open & is_true(as_array(pc.is_null(values[-1]), rows.count))
    return as_array(pc.coalesce(*united(values)), rows.count)


# These decide for themselves which rows each argument is computed on.
_LAZY: dict[str, Callable[[Sequence[Node], Rows], pa.Array]] = {
    "AND": _and,
    "OR": _or,
    "CASE": _case,
    "coalesce": _coalesce,
}
