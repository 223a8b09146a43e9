"""An expression that is bound to a source's columns, and whose errors say where they are."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError, did_you_mean, visible
from distsketch.expr.coercion import common_type
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.evaluation import evaluate, mask, plain
from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.nested import Positions, unnested
from distsketch.expr.names import Scope
from distsketch.expr.rows import Rows, all_of
from distsketch.expr.tree import (
    Call,
    Column,
    ExpressionError,
    Input,
    Node,
    UnknownNameError,
)
from distsketch.expr.values import NUMBERS, as_array, kind, takeable
from distsketch.keys.arrays import from_numpy, unwrapped, value_type

_SHOWN = 60  # Characters of a long text that a message shows, on each side of the fault.


@dataclass(frozen=True)
class Formula:
    """A key, a weight or a filter that is computed."""

    role: str  # "key", "weight" or "filter", for messages.
    text: str
    root: Node
    # One type for each column whose type is known, whatever a file or a batch has.
    types: Mapping[str, pa.DataType]
    mixed: frozenset[str]  # The columns that files store in several types.

    @classmethod
    def of(cls, role: str, text: str, schema: Scope, expression: str | None = None) -> "Formula":
        """Parse a text, or the `expression` that it starts with, and check it on no rows."""
        # Importing sqlglot takes longer than a small job, and plain columns never come here.
        from distsketch.expr.parser import parse

        try:
            root = parse(text if expression is None else expression, schema.names)
            _check_use(root, role, schema)
        except UnknownNameError as error:
            quoting = " Text goes in 'single quotes'." if role == "filter" else ""
            unknown = schema.unknown(str(error), did_you_mean(str(error), schema.names) + quoting)
            raise UnknownColumnError(
                f"Cannot read {_located(role, text, error)}. {unknown}"
            ) from None
        except ExpressionError as error:
            raise UsageError(f"Cannot read {_explained(role, text, error)}") from None
        stored = {name: schema.types(name) for name in _columns(root)}
        types = {name: _one_type(found) for name, found in stored.items() if found}
        mixed = frozenset(name for name, found in stored.items() if len(found) > 1)
        formula = cls(role, text, root, types, mixed)
        try:
            formula.result_type()
        except DistsketchError as error:  # With no rows, the fault is in the text.
            raise UsageError(str(error)) from None
        return formula

    @property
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
        """Return which rows pass the formula as a filter. Null does not pass."""
        root = self.root
        with self._explaining():
            if isinstance(root, Call) and root.name == "AND":
                tests = [partial(mask, part) for part in root.arguments]
                return all_of(tests, self._typed(rows), null_fails=True)
            return mask(root, self._typed(rows))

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
            planned = self.types.get(name)
            for type_, file in files.items():
                advice = self._clash(name, planned, type_) if planned else None
                if advice:
                    other = next(t for t in files if t != type_)
                    raise DistsketchError(
                        f"The {self.role} '{self.text}' reads the column '{name}', which is "
                        f"{other} in {files[other]}, but {type_} in {file}. {advice}"
                    )

    def _clash(self, name: str, planned: pa.DataType, found: pa.DataType) -> str | None:
        """Return what to do about a column that has two types, or None if that does no harm."""
        if kind(planned) != kind(found) and not {kind(planned), kind(found)} <= set(NUMBERS):
            return "Rewrite one of them with the other's type."
        zones = getattr(planned, "tz", None), getattr(found, "tz", None)
        if zones[0] != zones[1] and not all(zones):
            return "Rewrite one of them with the other's type."
        if zones[0] != zones[1] and _reads_own_zone(self.root, name):
            return f"Name the zone, as in: {name} at time zone 'UTC'."
        return None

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


def _check_use(root: Node, role: str, schema: Scope) -> None:
    """Refuse what is a fine expression, but not for this role."""
    for call in (node for node in root.inputs if isinstance(node, Call)):
        if role == "filter":
            advice = "Use list_contains(LIST, VALUE)"
            raise ExpressionError(f"a filter cannot unnest. {advice}", call.place)
        if any(isinstance(inner, Call) for inner in call.arguments[0].inputs):
            raise ExpressionError("unnest() cannot hold another", call.place)
    if role == "filter" and isinstance(root, Column):
        # SQL takes a number for true unless it is 0, but a whole filter of one is a slip.
        others = [kind(type_) for type_ in schema.types(root.name) if kind(type_) != "boolean"]
        if others:
            advice = "Compare it with a value"
            raise ExpressionError(f"it needs true or false, not {others[0]}. {advice}", root.place)


def _columns(root: Node) -> list[str]:
    return list(dict.fromkeys(node.name for node in root.walk() if isinstance(node, Column)))


def _one_type(types: Sequence[pa.DataType]) -> pa.DataType:
    """Where files store a number in several ways, take the way that holds them all."""
    is_numeric = all(kind(type_) in NUMBERS for type_ in types)
    return common_type(types) if is_numeric and len(types) > 1 else types[0]


def _reads_own_zone(node: Node, column: str) -> bool:
    """Whether a column is used anywhere but directly under AT TIME ZONE."""
    if not isinstance(node, Call):
        return isinstance(node, Column) and node.name == column
    if node.name in ("timezone", "epoch", "IS NULL") and isinstance(node.arguments[-1], Column):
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
