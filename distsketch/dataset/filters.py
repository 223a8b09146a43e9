"""--where: a column, a comparison and a value. Parsed, and never evaluated as code."""

import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from distsketch.columns import unwrapped
from distsketch.errors import DistsketchError, UsageError
from distsketch.literals import parse_value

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
_COLUMN = r"""\s*("[^"]+"|[^<>=!]*[^<>=!\s])\s*"""
_COMPARISON = re.compile(_COLUMN + r"([<>=!]+)\s*(.*?)\s*", re.DOTALL)
_NULL_TEST = re.compile(_COLUMN + r"\sis\s+(not\s+)?null\s*", re.IGNORECASE)
_SECOND_CONDITION = re.compile(r"(\s(and|or)\s|[&|]).*([<>=]|\sis\s)", re.IGNORECASE)
_QUOTED = re.compile(r"""'((?:[^']|'')*)'|"([^"]*)\"""")


@dataclass(frozen=True)
class Condition:
    text: str
    column: str
    function: str  # The name of an Arrow compute function.
    value: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Condition":
        if match := _NULL_TEST.fullmatch(text):
            return cls(text, match[1].strip('"'), "is_valid" if match[2] else "is_null")
        match = _COMPARISON.fullmatch(text)
        if not match or match[2] not in _COMPARISONS or not match[3]:
            raise UsageError(
                f"Cannot read the filter '{text}'. Write a column, one of = != < <= > >= and a "
                "value, as in 'year>=1990', or 'COLUMN is [not] null'."
            )
        value = match[3]
        if quoted := _QUOTED.fullmatch(value):
            value = quoted[2] if quoted[1] is None else quoted[1].replace("''", "'")
        elif _SECOND_CONDITION.search(value):
            raise UsageError(
                f"The filter '{text}' seems to hold two conditions. Repeat --where for AND; "
                "there is no OR. If this is one value, put it in quotes."
            )
        return cls(text, match[1].strip('"'), _COMPARISONS[match[2]], value)

    def mask(self, column: pa.Array) -> pa.Array:
        """Return which rows pass. As in SQL, a comparison with null is null, and does not."""
        if self.value is None:
            return pc.call_function(self.function, [unwrapped(column)])
        if pa.types.is_dictionary(column.type):
            return self.mask(column.dictionary).take(column.indices)
        column = unwrapped(column)
        if pa.types.is_null(column.type):
            return pa.nulls(len(column), pa.bool_())
        try:
            sides = _comparable(column, parse_value(self.value, column.type))
            return pc.call_function(self.function, [sides[0], sides[1][0]])
        except (DistsketchError, pa.ArrowException) as error:
            hint = f" Write '{self.column} is null'." if self.value.lower() == "null" else ""
            raise UsageError(f"Cannot apply the filter '{self.text}': {error}.{hint}") from None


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
