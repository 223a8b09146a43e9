"""From text to a tree, through sqlglot. Whatever is not listed here is refused, with its place."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import pyarrow as pa
from sqlglot import exp
from sqlglot.dialects import DuckDB
from sqlglot.errors import ParseError, SqlglotError

from distsketch.errors import count, did_you_mean
from distsketch.expr import values
from distsketch.expr.columns import find_column
from distsketch.expr.evaluation import FUNCTIONS
from distsketch.expr.functions import times
from distsketch.expr.functions.clock import UTC
from distsketch.expr.names import column_sql
from distsketch.expr.tokens import CALL_PREFIX, tokens_of
from distsketch.expr.tree import (
    UNNEST,
    Call,
    Column,
    Constant,
    ExpressionError,
    Node,
    UnknownNameError,
)
from distsketch.expr.values import MOST_DIGITS, TEXT

MOST_DEPTH = 100  # Of operations within operations. Computing them recurses.

# BETWEEN and `CASE x WHEN` use their subject again, so within each other they multiply the work.
_MOST_NODES = 50_000

_OPERATORS: dict[type[exp.Expression], str] = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.IntDiv: "//",
    exp.Mod: "%",
    exp.Pow: "pow",
    exp.DPipe: "||",
    exp.EQ: "=",
    exp.NEQ: "!=",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.RegexpLike: "regexp_matches",
    exp.NullSafeNEQ: "IS DISTINCT FROM",
}
# By sqlglot's name for them, which is one for all of a type's spellings.
_TYPES = {
    "BOOLEAN": pa.bool_(),
    "TINYINT": pa.int8(),
    "SMALLINT": pa.int16(),
    "INT": pa.int32(),
    "BIGINT": pa.int64(),
    "UTINYINT": pa.uint8(),
    "USMALLINT": pa.uint16(),
    "UINT": pa.uint32(),
    "UBIGINT": pa.uint64(),
    "FLOAT": pa.float32(),
    "DOUBLE": pa.float64(),
    "TEXT": TEXT,
    "VARCHAR": TEXT,
    "DATE": pa.date32(),
    "TIME": pa.time64("us"),
    "DATETIME": pa.timestamp("us"),
    "TIMESTAMP": pa.timestamp("us"),
    "TIMESTAMPNTZ": pa.timestamp("us"),
    "TIMESTAMPTZ": pa.timestamp("us", UTC),
}
_AGGREGATES = frozenset(
    [
        "any_value",
        "arg_max",
        "arg_min",
        "array_agg",
        "avg",
        "count",
        "first",
        "last",
        "list",
        "max",
        "mean",
        "median",
        "min",
        "mode",
        "quantile",
        "rank",
        "row_number",
        "lag",
        "lead",
        "stddev",
        "string_agg",
        "sum",
        "variance",
    ]
)
_VARYING = frozenset(["now", "today", "random", "uuid", "gen_random_uuid"])
_SPECIAL_COUNTS = {UNNEST: range(1, 2), "coalesce": None, "ifnull": range(2, 3), "if": range(3, 4)}
_SPECIAL_NAMES = {"ifnull": "coalesce", "if": "CASE"}
NAMED_FUNCTIONS = sorted(
    name
    for name in [*FUNCTIONS, *_SPECIAL_COUNTS]
    if name.isidentifier() and name.islower() and not name.endswith("cast")
)


@lru_cache(maxsize=256)
def parse(text: str, columns: tuple[str, ...]) -> Node:
    """Parse an expression over some columns. Raises ExpressionError."""
    tokens = tokens_of(text, columns)
    dialect = DuckDB()
    dialect.INDEX_OFFSET = 0  # Otherwise some versions of sqlglot turn `list[1]` into `list[0]`.
    try:
        (parsed,) = dialect.parser().parse(tokens, text)
        assert parsed is not None
        return _Translator(columns).node(parsed, 0, 0)
    except ParseError as error:
        raise _syntax_error(text, error, columns) from None
    except RecursionError:
        raise ExpressionError("it is nested too deeply", 0) from None
    except SqlglotError:
        raise ExpressionError("it is not valid SQL", 0) from None


def _syntax_error(text: str, error: ParseError, columns: Sequence[str]) -> ExpressionError:
    """Say where the parser stopped. Its own words name its classes, which would not help."""
    found = error.errors[0] if error.errors else {}
    lines = text.split("\n")[: (found.get("line") or 1) - 1]
    token = found.get("highlight") or ""
    place = sum(len(line) + 1 for line in lines) + (found.get("col") or 0) - len(token)
    problem = f"it is not valid SQL at or after '{token}'"
    for name in columns:
        needs_quotes = column_sql(name) != name
        if needs_quotes and name and re.search(rf'(?<![\w"]){re.escape(name)}(?![\w"])', text):
            problem += f'. Write the column {name} in double quotes: "{name}"'
            break
    return ExpressionError(problem, max(place, 0))


class _Translator:
    """Turns sqlglot's tree into ours."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns

    def node(self, parsed: exp.Expression, place: int, depth: int) -> Node:
        """`place` is that of the nearest node above, for one that has none of its own."""
        place = _place(parsed, place)
        if depth > MOST_DEPTH:
            raise ExpressionError(f"it is more than {MOST_DEPTH} operations deep", place)

        def part(child: exp.Expression) -> Node:
            return self.node(child, place, depth + 1)

        try:
            node = self._leaf(parsed, place) or _operation(parsed, place, part)
        except ExpressionError as error:
            if error.place is None:
                error.place = place
            raise
        if node.size > _MOST_NODES:
            raise ExpressionError("it repeats too much, through CASE x WHEN or BETWEEN", place)
        return Call(place, "NOT", (node,)) if parsed.args.get("negate") else node

    def _leaf(self, parsed: exp.Expression, place: int) -> Node | None:
        if (path := _path(parsed)) is not None:
            return self._column(path, place)
        match parsed:
            case exp.Literal() if parsed.is_string:
                return Constant(place, values.text(parsed.name))
            case exp.Literal():
                return Constant(place, _number(parsed.name))
            case exp.Neg(this=exp.Literal() as literal) if not literal.is_string:
                return Constant(place, _number(f"-{literal.name}"))
            case exp.Boolean():
                return Constant(place, values.truth(parsed.this))
            case exp.Null():
                return Constant(place, values.null(pa.null()))
            case exp.Interval(this=exp.Literal() as amount):
                unit = parsed.args.get("unit")
                return Constant(place, times.interval(f"{amount.name} {unit.name if unit else ''}"))
        return None

    def _column(self, path: Sequence[str], place: int) -> Node:
        """The longest start of a path that is a column is read, and the rest are its fields."""
        for length in range(len(path), 0, -1):
            if name := find_column(".".join(path[:length]), self._columns):
                node: Node = Column(place, name)
                for field in path[length:]:
                    node = Call(place, ".", (node, Constant(place, values.text(field))))
                return node
        if len(path) == 1 and path[0].lower() in (
            "nan",
            "inf",
        ):  # As in the short form of a filter.
            return Constant(place, values.number(float(path[0])))
        raise UnknownNameError(".".join(path), place)


def _place(parsed: exp.Expression, otherwise: int) -> int:
    """Return where a node's first name or constant is. sqlglot records no other places."""
    return min((n.meta["start"] for n in parsed.walk() if "start" in n.meta), default=otherwise)


def _path(parsed: exp.Expression) -> list[str] | None:
    """Return the names of `a.b.c`, or None for anything else."""
    if isinstance(parsed, exp.Column):
        parts = parsed.parts
        is_named = all(isinstance(part, exp.Identifier) for part in parts)
        return [part.name for part in parts] if is_named else None
    if isinstance(parsed, exp.Dot) and isinstance(parsed.expression, exp.Identifier):
        start = _path(parsed.this)
        return start and [*start, parsed.expression.name]
    return None


def _operation(parsed: exp.Expression, place: int, part: Callable[[exp.Expression], Node]) -> Node:
    """Translate anything but a column or a constant. `part` translates what is within it."""

    def call(name: str, *arguments: exp.Expression | Node | None) -> Call:
        given = [a if isinstance(a, Node) else part(a) for a in arguments if a is not None]
        return Call(place, name, tuple(given))

    def word(text: str) -> Constant:
        return Constant(place, values.text(text))

    this, other, args = parsed.this, parsed.args.get("expression"), parsed.args
    if type(parsed) in _OPERATORS:
        return call(_OPERATORS[type(parsed)], this, other)
    match parsed:
        case exp.Paren():
            return part(this)
        case exp.And() | exp.Or():
            operands: Iterable[Any] = parsed.flatten()
            return call(parsed.key.upper(), *operands)
        case exp.Not():
            return call("NOT", this)
        case exp.Neg():
            return call("unary -", this)
        case exp.NullSafeEQ():
            return call("NOT", call("IS DISTINCT FROM", this, other))
        case exp.Is() if isinstance(other, exp.Null | exp.Boolean):
            return call(f"IS {other.sql()}", this)
        case exp.In() if parsed.expressions:
            return call("IN", this, *parsed.expressions)
        case exp.Between() if not args.get("symmetric"):
            value = part(this)
            return call("AND", call(">=", value, args["low"]), call("<=", value, args["high"]))
        case exp.Like() | exp.ILike():
            return call(parsed.key.upper(), this, other)
        case exp.Escape(this=exp.Like() | exp.ILike() as like):
            node = call(like.key.upper(), like.this, like.expression, other)
            return call("NOT", node) if like.args.get("negate") else node
        case exp.Case():
            subject, branches = this and part(this), []
            for branch in args["ifs"]:
                condition = call("=", subject, branch.this) if subject else part(branch.this)
                branches += [condition, part(branch.args["true"])]
            return call("CASE", *branches, args.get("default") or exp.Null())
        case exp.Cast() if not args.get("format") and not args.get("default"):
            sizes = [size.name for size in parsed.to.expressions]
            example = Constant(place, values.null(_type_named(parsed.to.this.name, sizes)))
            return call("try_cast" if isinstance(parsed, exp.TryCast) else "cast", this, example)
        case exp.AtTimeZone():
            return call("timezone", args["zone"], this)
        case exp.Trim() if not args.get("collation"):
            side = {"LEADING": "ltrim", "TRAILING": "rtrim"}.get(args.get("position") or "", "trim")
            return call(side, this, other)
        case exp.Substring() if args.get("start"):
            return call("substr", this, args["start"], args.get("length"))
        case exp.Dot() if isinstance(other, exp.Identifier):
            return call(".", this, word(other.name))
        case exp.Bracket() if len(parsed.expressions) == 1:
            return call("[]", this, parsed.expressions[0])
        case exp.Anonymous():
            name = parsed.name.removeprefix(CALL_PREFIX).lower()
            _check_function(name, len(parsed.expressions))
            return call(_SPECIAL_NAMES.get(name, name), *parsed.expressions)
        case exp.Alias():
            raise ExpressionError(
                'an operator is missing, or a name with a space needs "double quotes"',
                _place(args["alias"], place),
            )
    # sqlglot would spell it in its own way, which may be nothing like what was written.
    raise ExpressionError("the operator or the syntax that starts here is not supported")


def _check_function(name: str, given: int) -> None:
    if name in _AGGREGATES:
        raise ExpressionError(
            f"{name}() is an aggregate or a window function, and an expression sees one row. "
            "The weight is summed for you, and with no weight rows are counted"
        )
    if name in _VARYING:
        raise ExpressionError(f"{name}() would differ at each reading. Write a value")
    if name not in NAMED_FUNCTIONS:
        hint = did_you_mean(name, NAMED_FUNCTIONS) or f" There are: {', '.join(NAMED_FUNCTIONS)}."
        raise ExpressionError(f"there is no function {name}().{hint}")
    counts = _SPECIAL_COUNTS[name] if name in _SPECIAL_COUNTS else FUNCTIONS[name].counts
    if counts is None and not given:
        raise ExpressionError(f"{name}() needs an argument")
    if counts is not None and given not in counts:
        fewest = f"{counts[0]} or " if len(counts) > 1 else ""
        raise ExpressionError(f"{name}() takes {fewest}{count(counts[-1], 'argument')}")


def _number(digits: str) -> pa.Scalar:
    """Read a number as SQL does: 2 is an integer, 2.5 an exact decimal, and 2.5e0 a float."""
    whole, point, fraction = digits.lstrip("-").partition(".")
    try:
        if "e" in digits.lower() or len(whole.lstrip("0") + fraction) > MOST_DIGITS:
            return values.text(digits).cast(pa.float64())
        if not point and -(2**63) <= int(digits) < 2**64:
            return values.text(digits).cast(pa.int64() if int(digits) < 2**63 else pa.uint64())
        return values.text(digits).cast(pa.decimal128(MOST_DIGITS, len(fraction)))
    except ValueError:
        raise ExpressionError(f"{digits} is not a number") from None


def _type_named(name: str, sizes: Sequence[str]) -> pa.DataType:
    """Return the type of a cast, given its name and the numbers in brackets after it."""
    if name == "DECIMAL" and all(size.isdecimal() for size in sizes) and len(sizes) <= 2:
        digits, scale = [*map(int, sizes), 0][:2] if sizes else (18, 3)
        if not 0 <= scale <= digits <= MOST_DIGITS or not digits:
            raise ExpressionError(f"a decimal has 1 to {MOST_DIGITS} digits, its scale among them")
        return pa.decimal128(digits, scale)
    if name not in _TYPES or (sizes and _TYPES[name] != TEXT):
        raise ExpressionError(
            "a cast is to boolean, an integer type, decimal(DIGITS, SCALE), float, double, text, "
            "date, time, timestamp or timestamptz"
        )
    return _TYPES[name]
