"""--where: a SQL expression, or the short form `COL OP VALUE`. Both become the same tree."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError, visible
from distsketch.expr import untyped
from distsketch.expr.columns import find_column
from distsketch.expr.evaluation import FUNCTIONS
from distsketch.expr.formula import Formula
from distsketch.expr.functions.predicates import OPERATORS
from distsketch.expr.names import CLOCK_WORDS, Scope, column_sql, is_name, mentioned_names
from distsketch.expr.rows import Rows
from distsketch.expr.tree import Call, Column, Constant, Node
from distsketch.expr.values import kind, text
from distsketch.keys.literals import parse_value

_SYNONYMS = {"==": "=", "<>": "!="}
_NULL_TESTS = {"is null": "is_null", "is not null": "is_valid"}
_COLUMN = re.compile(r'"[^"]+"|[^<>=!]+')
_COMPARISON = re.compile(r'("[^"]+"\s*+|[^<>=!]++)([<>=!]++)(.+)', re.DOTALL)
_NULL_TEST = re.compile(r"\sis\s++(not\s++)?null\Z", re.IGNORECASE)
_SECOND_CONDITION = re.compile(r"(?>.*?(\s(and|or)\s|[&|])).*([<>=]|\sis\s)", re.I | re.DOTALL)
_QUOTED = re.compile(r"""'((?:[^']|'')*)'|"([^"]*)\"""")
# What an unquoted value must hold to be taken for SQL: a bracket, a sign, or a word of SQL.
_WORD_MARK = r"\|\||::|\s(and|or)\s|^case\s|\sis\s++(not\s++)?(null|true|false)$"
_SQL_MARK = re.compile(rf"[-+*/%(']|^interval\s+\d|{_WORD_MARK}", re.IGNORECASE)
# Of those, the marks that paths and hyphenated words do not have.
_STRONG_MARK = re.compile(rf"\w\(|\s[-+*/%]\s|{_WORD_MARK}", re.IGNORECASE)
_SQL_WORDS = ("and", "or", "not", "is", "true", "false", "null")
_DATE_START = re.compile(r"[0-9]{4}-[0-9]")
_CALL = re.compile(r"(\w+)\(.*\)", re.DOTALL)


class _ShortForm(NamedTuple):
    """`COL OP VALUE` or `COL is [not] null`, as it was written. It may turn out to be SQL."""

    column: str
    operator: str  # One of `OPERATORS` or of `_NULL_TESTS`.
    value: str = ""
    quote: str = ""  # The mark that was around the value, if any.

    @classmethod
    def parse(cls, written: str) -> "_ShortForm | None":
        written = written.strip()
        test = _NULL_TEST.search(written)
        if test and _COLUMN.fullmatch(column := written[: test.start()].rstrip()):
            return cls(column.strip('"'), "is not null" if test[1] else "is null")
        match = _COMPARISON.fullmatch(written)
        if not match or (operator := _SYNONYMS.get(match[2], match[2])) not in OPERATORS:
            return None
        column, value = match[1].rstrip().strip('"'), match[3].lstrip()
        if quoted := _QUOTED.fullmatch(value):
            inner = quoted[2] if quoted[1] is None else quoted[1].replace("''", "'")
            return cls(column, operator, inner, value[0])
        if _SECOND_CONDITION.match(value) or _QUOTED.match(value):
            return None
        return cls(column, operator, value)

    @property
    def is_number(self) -> bool:
        return not self.quote and untyped.is_number(self.value)

    @property
    def may_be_sql(self) -> bool:
        """Whether the value could be an expression, by its look alone."""
        if self.quote or self.is_number:
            return False
        if _DATE_START.match(self.value):
            return bool(_STRONG_MARK.search(self.value))
        return bool(_SQL_MARK.search(self.value)) or self.value.lower() in CLOCK_WORDS

    def suits(self, types: list[pa.DataType]) -> bool:
        """Whether the value reads in one of a column's types. Any value reads as text."""
        for type_ in types:
            with suppress(DistsketchError):
                parse_value(self.value, type_)
                return True
        return False

    def orders_text_by_number(self, types: list[pa.DataType]) -> bool:
        """Whether this is like `z > 9` on text, where "10" must pass."""
        is_order = self.operator not in ("=", "!=")
        return is_order and self.is_number and "text" in map(kind, types)

    def tree(self, name: str, scope: Scope) -> Node:
        """Return the tree for the column `name`. Quoted text is read in the type that it meets."""
        column = Column(0, name)
        if self.operator in _NULL_TESTS:
            is_null = Call(0, "IS NULL", (column,))
            return is_null if self.operator == "is null" else Call(0, "NOT", (is_null,))
        is_bare = scope.is_untyped(name) and not self.quote
        is_spelled = is_bare or self.orders_text_by_number(scope.types(name))
        value = untyped.literal(self.value) if is_spelled else text(self.value)
        return Call(0, self.operator, (column, Constant(0, value)))


@dataclass(frozen=True)
class Filter:
    """One filter's text. `resolved` binds it to a dataset's columns, and finds its faults."""

    text: str
    renames: tuple[tuple[str, str], ...] = ()  # Names in the text, and the dataset's for them.
    formula: Formula | None = field(default=None, compare=False)

    @property
    def bound(self) -> Formula:
        assert self.formula, "resolve the query first"
        return self.formula

    @property
    def columns(self) -> list[str]:
        return self.formula.columns if self.formula else self.candidates

    @property
    def candidates(self) -> list[str]:
        """Every name that may turn out to be a column that it reads."""
        short = _ShortForm.parse(self.text)
        names = [short.column] if short else []
        if not short or short.may_be_sql or not is_name(short.column):
            names += mentioned_names(self.text)
        return [_renamed(name, dict(self.renames)) for name in names]

    @property
    def recipe(self) -> list[str]:
        """What identifies the filter. Sketch files hold a hash of it, so it must not change."""
        short = _ShortForm.parse(self.text)
        if not short:
            return [self.text, "", ""]
        return [short.column, (OPERATORS | _NULL_TESTS)[short.operator], short.value]

    def with_renames(self, renames: Mapping[str, str]) -> "Filter":
        """Return the filter for a dataset that has other names for some columns: old to new."""
        used = [old for old in renames if any(_renamed(n, {old: ""}) != n for n in self.candidates)]
        return Filter(self.text, tuple((old, renames[old]) for old in used))

    def resolved(self, scope: Scope) -> "Filter":
        """Bind the text. Raises `UsageError` if it has no reading here, or two."""
        if not self.renames:
            return replace(self, formula=self._formula(scope))
        old_names = {new: old for old, new in self.renames}
        own = {name: name for name in scope.names}
        own |= {old: name for name in scope.names if (old := _renamed(name, old_names)) != name}
        return replace(self, formula=self._formula(scope.aliased(own)).renamed(own))

    def was_read_otherwise(self, scope: Scope) -> bool:
        """Whether earlier releases may have passed other rows. The filter must be resolved.

        Their short form left NaN out of `>`, and ordered text by its bytes even against a number.
        They also compared a folder's name with a quoted time as text.
        """
        short = _ShortForm.parse(self.text)
        if (not short or short.quote) and untyped.reads_quoted_time(self.bound.root):
            return True
        if not short or not (name := scope.find(short.column)) or scope.is_untyped(name):
            return False
        types = scope.types(name)
        meets_nan = short.operator in (">", ">=") and "float" in map(kind, types)
        return (meets_nan and short.suits(types)) or short.orders_text_by_number(types)

    def _formula(self, scope: Scope) -> Formula:
        short = _ShortForm.parse(self.text)
        if not short:
            return Formula.of("filter", self.text, scope)
        name = scope.find(short.column)
        if name is None and is_name(short.column):
            raise scope.unknown(short.column)
        types = scope.types(name) if name else []
        if name is None or (types and short.may_be_sql and not short.suits(types)):
            with scope.or_mistyped(short.column):
                return Formula.of("filter", self.text, scope)
        if short.may_be_sql and self._value_is_sql(short, scope):
            if not types:  # The filter is bound again when they are known.
                return Formula.of("filter", self.text, scope)
            raise self._two_readings(short, "SQL", f"({self.text})")
        self._check_word(short, scope, types)
        formula = Formula.of_tree("filter", self.text, short.tree(name, scope), scope)
        for type_ in types:
            try:
                formula.mask(Rows({name: pa.nulls(0, type_)}, 0))
            except DistsketchError as error:
                raise UsageError(str(error)) from None
        return formula

    def _value_is_sql(self, short: _ShortForm, scope: Scope) -> bool:
        """Whether a value calls a function or computes with columns, as `page-view` does not."""
        if (call := _CALL.fullmatch(short.value)) and call[1].lower() in FUNCTIONS:
            return True
        names = [name for name in mentioned_names(short.value) if name.lower() not in _SQL_WORDS]
        is_marked = bool(_STRONG_MARK.search(short.value))
        if is_marked and any(map(scope.find, names)):
            return True
        if (names or is_marked) and all(map(scope.find, names)):
            with suppress(UsageError):
                return bool(Formula.of("filter", self.text, scope))
        return False

    def _check_word(self, short: _ShortForm, scope: Scope, types: list[pa.DataType]) -> None:
        """Refuse a value that is also the name of a column, or the word null."""
        if short.quote == "'" or short.is_number or not short.value:
            return
        if short.value.lower() == "null" and not short.quote:
            test = "is not null" if short.operator == "!=" else "is null"
            raise self._two_readings(short, "null", f"{short.column} {test}")
        if scope.find(short.value):
            column, other = (column_sql(name) for name in (short.column, short.value))
            as_sql = f"({column} {short.operator} {other})"
            if types and not short.suits(types):
                raise UsageError(f"To compare with a column, write the filter as '{as_sql}'.")
            raise self._two_readings(short, "the column", as_sql)

    def _two_readings(self, short: _ShortForm, other: str, spelling: str) -> UsageError:
        quoted = short.value.replace("'", "''")
        return UsageError(
            visible(
                f"The filter '{self.text}' has two readings. For {other}, write '{spelling}'. "
                f"For the text, write \"{short.column} {short.operator} '{quoted}'\"."
            )
        )


def _renamed(name: str, renames: Mapping[str, str]) -> str:
    """Return the name of a column, or of a field within it, after a rename."""
    if (old := find_column(name, renames)) is not None:
        return renames[old]
    struct, dot, rest = name.partition(".")
    old = find_column(struct, renames)
    return name if old is None else renames[old] + dot + rest
