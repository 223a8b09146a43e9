"""The one rule for text with no type, such as a CSV field or the name of a folder.

As a key it is its text, unless all of a column's values are known and spell one type, or the other
side of the job has a type: see `key_type` and `spelled_type`. In an expression, each value is read
as its context needs, whatever the other values are: see `in_context`.
"""

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr import values
from distsketch.expr.functions import arithmetic, casts, predicates, times
from distsketch.expr.functions.clock import UTC
from distsketch.expr.readings import DATE, FUNCTIONS, OFFSET, TIME
from distsketch.expr.tree import Call, Column, Constant, ExpressionError, Node
from distsketch.expr.values import MOMENTS, NUMBERS, kind
from distsketch.keys.arrays import value_type
from distsketch.keys.literals import parse_value

NULL_WORD = "NULL"  # How DuckDB names the folder of a null.

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?")
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)\.[0-9]+")
_WHOLE_CLOCK = r"[ T]\d\d:\d\d:\d\d(\.\d+)?"
# How writers spell each type. One null makes pandas write 9.0 for 9.
_SPELLINGS = {
    pa.int64(): re.compile(r"(0|-?[1-9][0-9]{0,18})(\.0)?"),
    pa.float64(): re.compile(r"-?(0|[1-9][0-9]*)(\.0|\.[0-9]*[1-9])?"),
    pa.bool_(): re.compile("true|false|True|False"),
    pa.date32(): re.compile(DATE),
    pa.timestamp("ns"): re.compile(DATE + _WHOLE_CLOCK),
    pa.timestamp("ns", UTC): re.compile(DATE + _WHOLE_CLOCK + OFFSET),
}
# The calls whose result may be any of their arguments, and those that keep a decimal's places.
_CHOICES = ("CASE", "coalesce", "nullif", "greatest", "least")
_KEEP_PLACES = (*_CHOICES, "+", "-", "*", "%", "unary -", "abs", "round")


def spelled_type(texts: Collection[str], other: pa.DataType | None = None) -> pa.DataType:
    """Return the type of a column whose values are all known.

    That is the type of the `other` side's column, if they can have it. Otherwise it is one whose
    writers spell every value just so, and else text: 01 is not 1, and 1.10 is not 1.1.
    """
    if other is not None and other != pa.null() and _can_be(texts, other):
        return other
    if not texts:
        return pa.null()
    for type_, spelling in _SPELLINGS.items():
        if all(map(spelling.fullmatch, texts)) and _can_be(texts, type_, exactly=True):
            return type_
    return pa.string()


def key_type(texts: Collection[str], other: pa.DataType | None = None) -> pa.DataType:
    """Return the type that a column has as a key. Stored sketches depend on it.

    Only integers and dates have their `spelled_type`, and floats that text would split: 9 and 9.0.
    Other values stay text, unless they can have the type of the `other` side's column.
    """
    type_ = spelled_type(texts)
    is_split = type_ == pa.float64() and len(set(map(float, texts))) < len(set(texts))
    if not is_split and kind(type_) not in ("null", "integer", "date"):
        type_ = pa.string()
    if other is None or {kind(type_), kind(other)} <= set(NUMBERS):  # Numbers are one key anyway.
        return type_
    return value_type(other) if _can_be(texts, other) else type_


def padded_places(texts: Collection[str]) -> int:
    """Return the places of numbers that are padded with zeros, as decimals are, and else 0.

    Such as 2.50 they are numbers beside a typed column, but other text than 2.5.
    """
    is_decimal = spelled_type(texts) == pa.string() and all(map(_DECIMAL.fullmatch, texts))
    places = {len(text.partition(".")[2]) for text in texts}
    return places.pop() if is_decimal and len(places) == 1 else 0


def _can_be(texts: Iterable[str], type_: pa.DataType, *, exactly: bool = False) -> bool:
    """Whether a type holds these values. No float holds 2^53 + 1: it would be read as 2^53."""
    for text in texts:
        try:
            if type_ == pa.date32() and exactly:  # Much faster, and there may be thousands.
                dt.date.fromisoformat(text)
            elif type_ == pa.int64() and exactly:
                np.int64(int(text.removesuffix(".0")))
            else:
                parse_value(text, type_)
        except (DistsketchError, ValueError, OverflowError):
            return False
        if kind(type_) == "float" and (exactly or text.removeprefix("-").isdecimal()):
            value = np.dtype(f"float{type_.bit_width}").type(text)
            if Decimal(text) not in (Decimal(float(value)), Decimal(str(value))):
                return False
    return True


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def has_offset(text: str) -> bool:
    """Whether text is a time with an offset from UTC, and so an instant."""
    return bool((time := TIME.fullmatch(text)) and time["offset"])


def literal(text: str) -> pa.Scalar:
    """Return the number or the truth value that an unquoted word spells, and else its text."""
    if is_number(text):
        return casts.to_numbers(values.texts([text]), or_floats=True)[0]
    is_truth = text.lower() in ("true", "false")
    return values.truth(text.lower() == "true") if is_truth else values.text(text)


def in_context(root: Node, is_untyped: Callable[[str], bool], role: str) -> Node:
    """Return a tree that reads each untyped column as what is done with it needs.

    Arithmetic and a weight read exact numbers, and a function of times reads times. A comparison
    reads the kind of its other side, where a quoted date is a time. Anything else reads text.
    """

    def is_open(node: Node) -> bool:
        """Whether a node's value is still text with no type."""
        if isinstance(node, Call) and node.name in ("trim", "ltrim", "rtrim", "nullif", "coalesce"):
            first, *others = node.arguments
            return is_open(first) and all(is_open(n) or _kind_of(n) == "text" for n in others)
        return isinstance(node, Column) and is_untyped(node.name)

    def read(node: Node, reading: str | None) -> Node:
        reading = "read amount" if (reading, role) == ("read number", "weight") else reading
        return Call(node.place, reading, (node,)) if reading and is_open(node) else node

    def visit(node: Node) -> Node:
        if not isinstance(node, Call):
            return node
        call = Call(node.place, node.name, tuple(map(visit, node.arguments)))
        if _makes_text(call) and any(map(_has_open_places, call.arguments)):
            problem = "a number from text with no type has no fixed number of places to write"
            raise ExpressionError(f"{problem}. Cast it to bigint or a decimal first", call.place)
        if not any(map(is_open, call.arguments)):
            return call
        if call.name in predicates.OPERATORS or call.name == "IN":
            return _comparison(call, is_open)
        arguments = (read(a, _reading(call, place)) for place, a in enumerate(call.arguments))
        return Call(call.place, call.name, tuple(arguments))

    return read(visit(root), {"weight": "read number", "filter": "read truth"}.get(role))


def with_decimal_commas(root: Node, has_commas: Callable[[str], bool]) -> Node:
    """Return a tree from `in_context` that reads 1,5 as a number, in columns with commas."""
    if not isinstance(root, Call):
        return root
    arguments = [with_decimal_commas(argument, has_commas) for argument in root.arguments]
    is_cast = _kind_of(root) in NUMBERS and isinstance(root.arguments[0], Column)
    is_read = root.name in FUNCTIONS and root.name not in (
        "read truth",
        "read time",
        "read instant",
    )
    columns = (
        (node.name for node in root.arguments[0].walk() if isinstance(node, Column))
        if arguments
        else ()
    )
    if (is_cast or is_read) and any(map(has_commas, columns)):
        arguments[0] = Call(root.place, "read commas", (arguments[0],))
    return Call(root.place, root.name, tuple(arguments))


def reads_quoted_time(root: Node) -> bool:
    """Whether `in_context` made a tree compare untyped text with a constant time."""
    calls = (node for node in root.walk() if isinstance(node, Call) and node.name in FUNCTIONS)
    return any(_kind_of(call.arguments[-1]) == "timestamp" for call in calls)


def _kind_of(node: Node) -> str | None:
    """Return the kind of a constant, or of a cast. Others are known only when computed."""
    if isinstance(node, Call) and node.name in ("cast", "try_cast"):
        node = node.arguments[1]
    return kind(node.value) if isinstance(node, Constant) else None


def _makes_text(call: Call) -> bool:
    return call.name in ("||", "concat") or _kind_of(call) == "text"


def _has_open_places(node: Node) -> bool:
    """Whether a node is a decimal whose places depend on the other rows of its batch."""
    if not isinstance(node, Call) or node.name not in _KEEP_PLACES:
        return isinstance(node, Call) and node.name in ("read number", "read amount")
    return any(map(_has_open_places, node.arguments))


def _reading(call: Call, place: int) -> str | None:
    """Return the function that reads untyped text as the argument of a call at a place."""
    name, kinds = call.name, set(map(_kind_of, call.arguments))
    is_condition = name == "CASE" and place % 2 == 0 and place < len(call.arguments) - 1
    if is_condition or name in ("AND", "OR", "NOT", "IS TRUE", "IS FALSE"):
        return "read truth"
    if name in (*_CHOICES, "+", "-", "IS DISTINCT FROM"):
        if kinds & {*MOMENTS, "interval"}:
            return "read time"
        return "read number" if name in ("+", "-") or kinds & set(NUMBERS) else None
    if name in ("//", "epoch_ms"):
        return "read integer"
    if name in arithmetic.FUNCTIONS or name == "to_timestamp":
        return "read number"
    if name in times.FUNCTIONS and name != "strptime":
        return "read instant" if name in ("timezone", "epoch") else "read time"
    return None


def _comparison(call: Call, is_open: Callable[[Node], bool]) -> Node:
    """Rewrite a comparison or an IN of which an argument is untyped."""
    name, (subject, *others) = call.name, call.arguments
    if name != "IN" and not is_open(subject):
        name, subject, others = predicates.MIRRORED[name], others[0], [subject]
    is_order = name not in ("=", "!=", "IN")
    if is_order and is_open(others[0]):
        advice = "Cast one, as to double, timestamp or text"
        raise ExpressionError(
            f"neither side has a type, so they have no order. {advice}", call.place
        )
    moments = [_quoted_time(other) for other in others]
    if all(moments):
        others = list(filter(None, moments))
    elif not is_open(subject) or all(_kind_of(other) == "text" for other in others):
        return call
    compared = Call(call.place, f"read {name if is_order else '='}", (subject, *others))
    return Call(call.place, "NOT", (compared,)) if name == "!=" else compared


def _quoted_time(node: Node) -> Node | None:
    """Return the time that a constant in quotes spells, if it does."""
    if isinstance(node, Constant) and kind(node.value) == "text":
        text = values.as_str(node.value)
        if TIME.fullmatch(text):
            with suppress(DistsketchError):
                type_ = pa.timestamp("us", UTC if has_offset(text) else None)
                return Constant(node.place, parse_value(text, type_)[0])
    return None
