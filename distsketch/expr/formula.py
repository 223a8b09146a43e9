"""An expression that is bound to a source's columns, and whose errors say where they are."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import combinations

import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError, UsageError, did_you_mean, visible
from distsketch.expr import untyped
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.evaluation import evaluate, mask, plain
from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.coercion import common_type
from distsketch.expr.functions.nested import Positions, unnested
from distsketch.expr.functions.predicates import OPERATORS
from distsketch.expr.names import Scope
from distsketch.expr.rows import Rows
from distsketch.expr.tree import (
    Call,
    Column,
    Constant,
    ExpressionError,
    Input,
    Node,
    UnknownNameError,
    renamed,
)
from distsketch.expr.values import NUMBERS, as_array, as_str, kind, takeable
from distsketch.keys.arrays import from_numpy, unwrapped, value_type

_UTC_NAMES = ("+00:00", "-00:00", "Z", "Etc/UTC", "GMT", "Etc/GMT", "utc")
_SHOWN = 60  # Characters of a long text that a message shows, on each side of the fault.


@dataclass(frozen=True)
class Formula:
    """A key, a weight or a filter that is computed."""

    role: str  # "key", "weight" or "filter", for messages.
    text: str
    root: Node
    # The zones of each column of times whose clock it reads, as `date(at)` does.
    zones: Mapping[str, frozenset[str]]
    # One type for some columns, whatever a file or a batch has. Others are taken as they come.
    types: Mapping[str, pa.DataType] = field(default_factory=dict)
    mixed: frozenset[str] = frozenset()  # Of those, the ones that files store in several types.

    @classmethod
    def of(cls, role: str, text: str, scope: Scope, expression: str | None = None) -> "Formula":
        """Parse a text, or the `expression` that it starts with, and check it on no rows."""
        # Importing sqlglot takes longer than a small job, and plain columns never come here.
        from distsketch.expr.parser import parse

        try:
            root = parse(text if expression is None else expression, scope.names)
            formula = cls.of_tree(role, text, root, scope)
            _check_use(formula.root, role, scope)
        except UnknownNameError as error:
            quoting = " Text goes in 'single quotes'." if role == "filter" else ""
            unknown = scope.unknown(str(error), did_you_mean(str(error), scope.names) + quoting)
            raise UnknownColumnError(
                f"Cannot read {_located(role, text, error)}. {unknown}"
            ) from None
        except ExpressionError as error:
            raise UsageError(f"Cannot read {_explained(role, text, error)}") from None
        stored = {name: scope.types(name) for name in _columns(root)}
        types = {name: _one_type(found) for name, found in stored.items() if found}
        mixed = frozenset(name for name, found in stored.items() if len(found) > 1)
        formula = replace(formula, types=types, mixed=mixed)
        try:
            formula.result_type()
        except DistsketchError as error:  # With no rows, the fault is in the text.
            raise UsageError(str(error)) from None
        return formula

    @classmethod
    def of_tree(cls, role: str, text: str, root: Node, scope: Scope) -> "Formula":
        """Bind a tree, whose columns keep the type that they have in each file."""
        root, zones = untyped.in_context(root, scope.is_untyped, role), {}
        for name in _columns(root):
            found = frozenset(filter(None, map(_zone, scope.types(name))))
            if found and _reads_own_zone(root, name):
                zones[name] = found
        return cls(role, text, root, zones)

    def renamed(self, names: Mapping[str, str]) -> "Formula":
        """Return the formula that reads other columns. `zones` keeps the names in the text."""
        types = {names[name]: type_ for name, type_ in self.types.items()}
        mixed = frozenset(names[name] for name in self.mixed)
        return replace(self, root=renamed(self.root, names), types=types, mixed=mixed)

    @cached_property
    def conjuncts(self) -> list["Formula"]:
        """The conditions that a filter joins by AND."""
        if not isinstance(self.root, Call) or self.root.name != "AND":
            return [self]
        return [each for part in self.root.arguments for each in replace(self, root=part).conjuncts]

    @cached_property
    def columns(self) -> list[str]:
        return _columns(self.root)

    @property
    def unnests(self) -> list[Call]:
        return [call for call in self.root.inputs if isinstance(call, Call)]

    def result_type(self) -> pa.DataType:
        """Return the type of the values, by computing them for no rows."""
        nothing = Rows({name: pa.nulls(0) for name in self.columns}, 0)
        if self.role == "filter":
            return self.mask(nothing).type
        return value_type(self.values(with_elements([self], nothing)[0]).type)

    def values(self, rows: Rows) -> pa.Array:
        """Return the value in each row. The rows must have been through `with_elements`."""
        with self._explaining():
            return as_array(evaluate(self.root, self._typed(rows)), rows.count)

    def mask(self, rows: Rows) -> pa.Array:
        """Return the formula's value in each row as true, false or null."""
        with self._explaining():
            return mask(self.root, self._typed(rows))

    def lists(self, rows: Rows) -> dict[Call, pa.Array]:
        """Return the lists that each call of unnest is given."""
        lists = {}
        with self._explaining():
            for call in self.unnests:
                lists[call] = as_array(plain(call.arguments[0], self._typed(rows)), rows.count)
                if kind(lists[call]) not in ("list", "null"):
                    problem = f"unnest(): it needs a list, not {kind(lists[call])}"
                    raise ExpressionError(problem, call.place)
        return lists

    def check_files(self, types: Mapping[str, Mapping[pa.DataType, str]]) -> None:
        """Refuse a column that would mean one thing in one file, and another in the next."""
        for name in self.columns:
            files = {value_type(t): file for t, file in types[name].items() if t != pa.null()}
            for (first, first_file), (type_, file) in combinations(files.items(), 2):
                if advice := self._clash(name, first, type_):
                    raise DistsketchError(
                        f"The {self.role} '{self.text}' reads the column '{name}', which is "
                        f"{first} in {first_file}, but {type_} in {file}. {advice}"
                    )

    def _clash(self, name: str, first: pa.DataType, second: pa.DataType) -> str | None:
        """Return what to do about a column that has two types, or None if that does no harm."""
        zones, kinds = {_zone(first), _zone(second)}, {kind(first), kind(second)}
        if len(zones) > 1 and None not in zones:
            return zone_advice(name) if _reads_own_zone(self.root, name) else None
        is_alike = len(zones) == 1 and (len(kinds) == 1 or kinds <= set(NUMBERS))
        if is_alike or name not in self.types:
            return None
        return "Rewrite one of them with the other's type."

    def _typed(self, rows: Rows) -> Rows:
        """Keep the arrays that are used, and give each column its one type.

        Without this, `coalesce(price, 0)` would be an integer in a batch that has only nulls.
        """
        used: list[str | Call] = [*self.columns, *self.unnests]
        arrays = {name: rows.arrays[name] for name in used if name in rows.arrays}
        for name, type_ in self.types.items():
            if (array := arrays.get(name)) is None:
                continue
            if array.type == pa.null():
                arrays[name] = pa.nulls(len(array), type_)
            elif name in self.mixed and kind(type_) in ("float", "decimal"):
                arrays[name] = cast(unwrapped(array), type_)
        return Rows(arrays, rows.count)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise DistsketchError(
                f"Cannot compute {_explained(self.role, self.text, error)}"
            ) from None


def with_elements(formulas: Sequence[Formula], rows: Rows) -> tuple[Rows, Positions | None]:
    """Give each element of the lists that the formulas unnest a row of its own.

    Returns those rows, and which of the given rows each comes from if any formula unnests.
    """
    lists = {call: array for formula in formulas for call, array in formula.lists(rows).items()}
    if not lists:
        return rows, None
    parents, elements = unnested(list(lists.values()))
    arrays: dict[Input, pa.Array] = {
        name: _repeated(array, parents) for name, array in rows.arrays.items()
    }
    arrays.update(zip(lists, elements, strict=True))
    return Rows(arrays, len(parents)), parents


def _repeated(array: pa.Array, parents: Positions) -> pa.Array:
    """Repeat rows. Text and lists become dictionaries, so a long one is not copied many times."""
    if kind(array) in ("text", "binary", "list", "struct") and not pa.types.is_dictionary(
        array.type
    ):
        return pa.DictionaryArray.from_arrays(from_numpy(parents), unwrapped(array), safe=False)
    return takeable(array).take(from_numpy(parents))


def _check_use(root: Node, role: str, scope: Scope) -> None:
    """Refuse what is a fine expression, but not for this role."""
    for call in (node for node in root.inputs if isinstance(node, Call)):
        if role == "filter":
            advice = "Use list_contains(LIST, VALUE)"
            raise ExpressionError(f"a filter cannot unnest. {advice}", call.place)
        if any(isinstance(inner, Call) for inner in call.arguments[0].inputs):
            raise ExpressionError("unnest() cannot hold another", call.place)
    if role == "filter" and isinstance(root, Column):
        # SQL takes a number for true unless it is 0, but a whole filter of one is a slip.
        others = [kind(type_) for type_ in scope.types(root.name) if kind(type_) != "boolean"]
        if others:
            advice = "Compare it with a value"
            raise ExpressionError(f"it needs true or false, not {others[0]}. {advice}", root.place)


def _columns(root: Node) -> list[str]:
    return list(dict.fromkeys(node.name for node in root.walk() if isinstance(node, Column)))


def _one_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """Where files store a number in several ways, take the way that holds them all."""
    is_numeric = all(kind(type_) in NUMBERS for type_ in types)
    return common_type(types) if is_numeric and len(types) > 1 else types[0]


def zone_advice(column: str) -> str:
    """Say what to do about a column whose clock is read in two zones."""
    return (
        f"Name the zone, as in: {column} at time zone 'UTC'. "
        "Or give a time its offset, as in 2024-02-01T00:00Z."
    )


def _zone(type_: pa.DataType) -> str | None:
    zone: str | None = getattr(type_, "tz", None)
    return "UTC" if zone in _UTC_NAMES else zone


def _is_instant(node: Node) -> bool:
    """Whether a node is a constant time that says its zone."""
    match node:
        case Constant(value=value) if kind(value) == "text":
            return untyped.has_offset(as_str(value))
        case Call(name="cast", arguments=[_, Constant(value=example)]):
            return not node.inputs and bool(_zone(example.type))
    return False


def _reads_own_zone(node: Node, column: str) -> bool:
    """Whether a node's value depends on the zone that a column records, beside its instants."""
    if not isinstance(node, Call):
        return isinstance(node, Column) and node.name == column
    if node.name in ("timezone", "epoch", "IS NULL") and isinstance(node.arguments[-1], Column):
        return False
    others = [argument for argument in node.arguments if not isinstance(argument, Column)]
    if node.name in (*OPERATORS, "IN") and others and all(map(_is_instant, others)):
        return False
    return any(_reads_own_zone(argument, column) for argument in node.arguments)


def _located(role: str, text: str, error: ExpressionError) -> str:
    place = error.place or 0
    start, stop = max(place - _SHOWN, 0), place + _SHOWN
    shown = ("…" if start else "") + text[start:stop] + ("…" if stop < len(text) else "")
    return f"the {role} '{visible(shown)}', at character {place + 1}"


def _explained(role: str, text: str, error: ExpressionError) -> str:
    problem = str(error)
    return f"{_located(role, text, error)}: {problem}{'' if problem[-1] in '.?' else '.'}"
