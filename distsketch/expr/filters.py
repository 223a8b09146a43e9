"""--where: the simple `COL OP VALUE`, or a SQL expression. Neither is ever run as code."""

import datetime as dt
import operator
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError, UsageError
from distsketch.expr.formula import Formula
from distsketch.expr.names import CLOCK_WORDS, Scope, is_name, mentioned_names
from distsketch.expr.rows import Rows
from distsketch.expr.values import booleans, by_row, compacted, kind
from distsketch.keys.arrays import unwrapped
from distsketch.keys.literals import parse_value

_COMPARISONS = {
    "=": "equal",
    "==": "equal",
    "!=": "not_equal",
    "<>": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_OPERATORS = {
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
}
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?")
_COLUMN = r"""\s*("[^"]+"|[^<>=!]*[^<>=!\s])\s*"""
_COMPARISON = re.compile(_COLUMN + r"([<>=!]+)\s*(.*?)\s*", re.DOTALL)
_NULL_TEST = re.compile(_COLUMN + r"\sis\s+(not\s+)?null\s*", re.IGNORECASE)
_SECOND_CONDITION = re.compile(r"(\s(and|or)\s|[&|]).*([<>=]|\sis\s)", re.IGNORECASE)
_QUOTED = re.compile(r"""'((?:[^']|'')*)'|"([^"]*)\"""")
# What an unquoted value must hold to be taken for SQL: a bracket, a sign, or a word of SQL.
_SQL_MARK = re.compile(r"[-+*/%(']|\|\||::|\s(and|or)\s|^case\s", re.IGNORECASE)
_DATE_START = re.compile(r"[0-9]{4}-[0-9]")
_CALL = re.compile(r"\w+\(.*\)", re.DOTALL)


@dataclass(frozen=True)
class Expression:
    """A filter in SQL. It has a formula once it has been resolved."""

    text: str
    formula: Formula | None = None

    @property
    def columns(self) -> list[str]:
        return self.formula.columns if self.formula else self.candidates

    @property
    def candidates(self) -> list[str]:
        return mentioned_names(self.text)

    @property
    def recipe(self) -> list[str]:
        """What identifies the filter, before and after it is resolved."""
        simple = Condition.parse(self.text)
        return simple.recipe if simple else [self.text, "", ""]

    def resolved(self, schema: Scope) -> "Filter":
        if simple := Condition.parse(self.text):
            return simple.resolved(schema)
        return Expression(self.text, Formula.of("filter", self.text, schema))

    def passes(self, rows: Rows) -> pa.Array:
        assert self.formula, "resolve the query first"
        return self.formula.mask(rows)


@dataclass(frozen=True)
class Condition:
    """`COL OP VALUE` or `COL is [not] null`. The value is read in the column's type."""

    text: str
    column: str
    function: str  # The name of an Arrow compute function.
    value: str | None = None
    quoted: bool = False
    # A folder's name has no type. It is text as a key, but `hour=09` must pass `hour<10`.
    of_folders: bool = False
    nan_is_greatest: bool = False  # As in SQL. Otherwise NaN fails all of < <= > >=.

    @classmethod
    def parse(cls, text: str) -> "Condition | None":
        """Return the condition that text has the form of. Its column may turn out to be SQL."""
        if match := _NULL_TEST.fullmatch(text):
            return cls(text, match[1].strip('"'), "is_valid" if match[2] else "is_null")
        match = _COMPARISON.fullmatch(text)
        if not match or match[2] not in _COMPARISONS or not match[3]:
            return None
        value = match[3]
        if quoted := _QUOTED.fullmatch(value):
            value = quoted[2] if quoted[1] is None else quoted[1].replace("''", "'")
        elif _SECOND_CONDITION.search(value) or _QUOTED.match(value):
            return None
        return cls(text, match[1].strip('"'), _COMPARISONS[match[2]], value, bool(quoted))

    @property
    def columns(self) -> list[str]:
        return [self.column]

    @property
    def candidates(self) -> list[str]:
        may_be_sql = self._may_be_sql or not is_name(self.column)
        return [self.column, *(mentioned_names(self.text) if may_be_sql else [])]

    @property
    def recipe(self) -> list[str]:
        """What identifies the filter, before and after it is resolved."""
        written = Condition.parse(self.text) or self
        return [written.column, written.function, written.value or ""]

    def resolved(self, schema: Scope) -> "Filter":
        """Keep the simple meaning wherever there is one, and else read the text as SQL."""
        name = schema.find(self.column)
        if name is None and is_name(self.column):
            raise schema.unknown(self.column)
        if name is None or (self._may_be_sql and not self._suits(schema.types(name))):
            with schema.or_mistyped(self.column):
                return Expression(self.text, Formula.of("filter", self.text, schema))
        return replace(self, column=name)

    def doubt(self, schema: Scope) -> str | None:
        """Return a note if the value looks as though it was meant as a column, or as SQL."""
        if self.value is None or self.text.rstrip().endswith("'"):
            return None
        if not self._suits(schema.types(self.column)):  # That is an error, with its own advice.
            return None
        names_a_column = any(map(schema.find, mentioned_names(self.value)))
        if schema.find(self.value):
            meant = "the column"
        elif self._may_be_sql and (names_a_column or _CALL.fullmatch(self.value)):
            meant = "SQL"
        else:
            return None
        return (
            f"The filter '{self.text}' takes '{self.value}' as a value. "
            f"For {meant}, put the filter in brackets: '({self.text})'."
        )

    @property
    def _may_be_sql(self) -> bool:
        value = self.value or ""
        is_plain = self.quoted or _DATE_START.match(value) or _NUMBER.fullmatch(value)
        return not is_plain and (bool(_SQL_MARK.search(value)) or value.lower() in CLOCK_WORDS)

    def _suits(self, types: list[pa.DataType]) -> bool:
        """Whether the value reads in the column's type. Any value reads as text."""
        for type_ in types:
            with suppress(DistsketchError):
                parse_value(self.value or "", type_)
                return True
        return not types

    def passes(self, rows: Rows) -> pa.Array:
        return self.mask(rows.arrays[self.column])

    def mask(self, column: pa.Array) -> pa.Array:
        """Return which rows pass. As in SQL, a comparison with null is null, and does not."""
        if pa.types.is_dictionary(column.type):
            return self._mask_by_entries(column)
        column = unwrapped(column)
        if self.value is None:
            return pc.call_function(self.function, [column])
        if pa.types.is_null(column.type):
            return pa.nulls(len(column), pa.bool_())
        if self.of_folders and not self.quoted and kind(column) == "text":
            wanted = _meaning(self.value)
            if wanted is not None:
                coded = column.dictionary_encode()
                names = coded.dictionary.cast(pa.large_binary()).to_pylist()
                passes = [self._passes(name.decode(errors="replace"), wanted) for name in names]
                return booleans(np.array(passes, bool)).take(coded.indices)
        try:
            return self._compared(*_comparable(column, parse_value(self.value, column.type)))
        except (DistsketchError, pa.ArrowException) as error:
            problem = f"Cannot apply the filter '{self.text}': {error}.{self._hint}"
            raise UsageError(problem) from None

    @property
    def _hint(self) -> str:
        if (self.value or "").lower() == "null":
            return f" Write '{self.column} is null'."
        if not self.quoted and not _NUMBER.match(self.value or ""):
            return f" To compare with a column, write '({self.text})'."
        return ""

    def _mask_by_entries(self, column: pa.DictionaryArray) -> pa.Array:
        try:
            passed = by_row(self.mask(column.dictionary), column.indices)
        except UsageError:  # The entry may be one that no row uses.
            column = compacted(column)
            passed = by_row(self.mask(column.dictionary), column.indices)
        if self.value is None:  # A row with no entry is null too.
            return pc.coalesce(passed, pc.call_function(self.function, [column.indices]))
        return passed

    def _compared(self, column: pa.Array, value: pa.Array) -> pa.Array:
        is_float = pa.types.is_floating(column.type)
        if is_float and np.isnan(value[0].as_py()):
            return self._compared_with_nan(column)
        passed = pc.call_function(self.function, [column, value[0]])
        if is_float and self.nan_is_greatest and self.function.startswith("greater"):
            return pc.or_(passed, pc.is_nan(column))
        return passed

    def _passes(self, folder: str, wanted: Any) -> bool:
        found: Any = _meaning(folder)
        with suppress(TypeError):  # One time has a zone and the other has none.
            if type(found) is type(wanted):
                return bool(_OPERATORS[self.function](found, wanted))
        if self.function in ("equal", "not_equal"):
            return self.function == "not_equal"
        raise UsageError(
            f"Cannot apply the filter '{self.text}' to the folder {self.column}={folder}. Leave it "
            f"out with --where '{self.column}!={folder}', or quote the value to compare text."
        )

    def _compared_with_nan(self, column: pa.Array) -> pa.Array:
        """As a key, NaN is one value, so it equals itself here too."""
        if self.function not in ("equal", "not_equal"):
            raise DistsketchError("NaN has no order")
        return pc.is_nan(column) if self.function == "equal" else pc.invert(pc.is_nan(column))


Filter = Condition | Expression


def parse_filter(text: str) -> Filter:
    """Return a filter that is yet to be resolved. Only then are its faults found."""
    return Condition.parse(text) or Expression(text)


def _meaning(text: str) -> Decimal | dt.datetime | bool | None:
    """Return the number, time or truth value that text spells, if any."""
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    with suppress(ValueError):
        return dt.datetime.fromisoformat(text)
    return {"true": True, "false": False}.get(text.lower())


def _comparable(column: pa.Array, value: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Bring both sides to types that Arrow compares without loss."""
    if column.type == pa.uuid():
        return column.storage, value.storage
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64()), value
    if pa.types.is_decimal(value.type):
        precision, scale = getattr(column.type, "precision", 20), getattr(column.type, "scale", 0)
        return column.cast(pa.decimal256(precision, scale)), value
    return column, value
