"""The result of `explain`, as a plain value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby
from typing import Any, NamedTuple

import pyarrow as pa

from distsketch.errors import count, visible
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType
from distsketch.keys.spellings import decimal_array, json_value, python_value
from distsketch.results.findings import SIDES, Number
from distsketch.results.value import Value, to_pandas

_Converter = Callable[[KeyType, Spelling], Any]


class Condition(NamedTuple):
    """The value that a segment fixes in one dimension."""

    name: str
    sql: str  # How a filter refers to the dimension.
    type: KeyType
    spelling: Spelling

    def __str__(self) -> str:
        """Return a filter that only this value passes."""
        value, kind = json_value(self.type, self.spelling), self.type.kind
        if value is None:
            return f"{self.sql} is null"
        if kind in ("integer", "decimal", "boolean"):
            return f"{self.sql} = {str(value).lower()}"
        return f"{self.sql} = {_quoted(f'0x{value}' if kind == 'binary' else str(value))}"


class Figures(NamedTuple):
    """The sum or the rate of some rows on each side. A rate over nothing is None."""

    before: Number | None
    after: Number | None
    rows: tuple[int, int]


class Cause(NamedTuple):
    """A segment that is listed."""

    conditions: Sequence[Condition]
    figures: Figures
    effect: float

    @property
    def where(self) -> str:
        """The filter that chooses the segment's rows."""
        return " and ".join(map(str, self.conditions))

    def item(self, convert: _Converter) -> dict[str, Any]:
        """Return the fields of an item, with the values as `convert` gives them."""
        return {
            "segment": {each.name: convert(each.type, each.spelling) for each in self.conditions},
            "before": self.figures.before,
            "after": self.figures.after,
            "effect": self.effect,
            "rows": dict(zip(SIDES, self.figures.rows, strict=True)),
            "where": self.where,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Value):
    """The segments in which a sum or a rate moved, beyond the trend and chance.

    Attributes:
        trend: The change that the items' effects leave over. None if a side has no rate.
        dimensions: The names of those that were searched.
    """

    overall: Figures
    causes: Sequence[Cause]
    trend: float | None
    weight: str
    over: str | None
    dimensions: Sequence[str]
    has_more: bool  # Whether more segments stand out than are listed.

    complete = True

    def __len__(self) -> int:
        return len(self.causes)

    @property
    def before(self) -> Number | None:
        """The sum or the rate of all the rows before. A rate over nothing is None."""
        return self.overall.before

    @property
    def after(self) -> Number | None:
        """The sum or the rate of all the rows after."""
        return self.overall.after

    @property
    def items(self) -> list[dict[str, Any]]:
        """The causes, largest |effect| first.

        Each has its `segment`, its own `before`, `after` and `rows`, its `effect`, and in `where`
        the filter that chooses its rows.
        """
        return [cause.item(python_value) for cause in self.causes]

    @property
    def measure(self) -> str:
        """What was summed or divided, safe to show."""
        if self.over is None:
            return visible(self.weight)
        return visible(f"{self.weight} per {'row' if self.over == '1' else self.over}")

    @property
    def summary(self) -> str:
        """The overall change, and how many segments stand out."""
        return f"{self.headline} {self.verdict}"

    @property
    def headline(self) -> str:
        """The overall change, in one sentence."""
        before, after = self.before, self.after
        if before is None or after is None:
            side = "before" if before is None else "after"
            return f"{self.measure} has no value {side}, where its denominator is 0."
        if before == after:
            return f"{self.measure} stayed at {self.text(before)}."
        change: Any = after - before  # type: ignore[operator]
        percent = f" ({float(change / abs(before)):+,.1%})" if before else ""
        return (
            f"{self.measure} {'rose' if change > 0 else 'fell'} from {self.text(before)} to "
            f"{self.text(after)}: {self.text(change, '+')}{percent}."
        )

    @property
    def verdict(self) -> str:
        """How many segments stand out, and in which dimensions they were sought."""
        searched = f"Dimensions searched: {visible(', '.join(self.dimensions)) or 'none'}."
        if not self.causes:
            return f"No segment stands out from the trend and chance. {searched}"
        verb = "stands" if len(self) == 1 else "stand"
        more = " So do others, which are counted in the trend." if self.has_more else ""
        return f"{count(len(self), 'segment')} {verb} out from the trend.{more} {searched}"

    def text(self, number: Number, sign: str = "") -> str:
        """Return a figure with the places that suit the overall ones."""
        whole = [each for each in (self.before, self.after) if each is not None]
        if isinstance(whole[0], Decimal):
            return f"{number:{sign},.{-int(whole[0].as_tuple().exponent)}f}"
        if isinstance(whole[0], int):
            return f"{number if isinstance(number, int) else round(number):{sign},}"
        size = max(abs(float(each)) for each in whole) or 1
        if not 1e-6 <= size < 1e15:
            return f"{number:{sign}.6g}"
        return f"{number:{sign},.{max(2, 4 - Decimal(size).adjusted())}f}"

    def to_arrow(self) -> pa.Table:
        """Return the items. `segment` is their filter, and `rows` are two columns."""
        figures = [cause.figures for cause in self.causes]
        columns = {
            "segment": pa.array([cause.where for cause in self.causes], pa.string()),
            "before": self._array([each.before for each in figures]),
            "after": self._array([each.after for each in figures]),
            "effect": pa.array([cause.effect for cause in self.causes], pa.float64()),
            "rows_before": pa.array([each.rows[0] for each in figures], pa.int64()),
            "rows_after": pa.array([each.rows[1] for each in figures], pa.int64()),
        }
        return pa.table(columns)

    def to_pandas(self) -> Any:
        """Return `to_arrow()` as a pandas DataFrame."""
        return to_pandas(self.to_arrow())

    def _array(self, numbers: Sequence[Any]) -> pa.Array:
        if not isinstance(self.before, int | Decimal):
            return pa.array(numbers, pa.float64())
        if isinstance(self.before, int) and all(abs(number) < 2**63 for number in numbers):
            return pa.array(numbers, pa.int64())
        return decimal_array([Decimal(number) for number in numbers])


def _quoted(text: str) -> str:
    """Return text as SQL, with `chr` for each character that is not safe to print."""
    parts = [] if text[:1].isprintable() and text else ["''"]
    for is_safe, run in groupby(text, str.isprintable):
        if is_safe:
            parts.append("'" + "".join(run).replace("'", "''") + "'")
        else:
            parts += [f"chr({ord(character)})" for character in run]
    return " || ".join(parts)
