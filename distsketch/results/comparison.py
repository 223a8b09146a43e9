"""The result of `compare`, as a plain value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import pyarrow as pa

from distsketch.errors import DistsketchError, count, visible
from distsketch.results.columns import Column, python_values
from distsketch.results.text import json_text
from distsketch.results.value import Value, import_pandas

SIDES = ("before", "after")
CHANGES = ("changed", "removed", "added")  # In the order in which they are listed.
_COLUMNS_NAMED = 20  # In one sentence. `unmatched` has them all.


class Listed(NamedTuple):
    """One difference. `before` and `after` are places in that side's columns, if it is at hand."""

    change: str
    columns: list[str] | None
    before: int | None
    after: int | None


class AmbiguousVerdictError(DistsketchError, TypeError):
    """A comparison was used as true or false."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Value):
    """How two tables differ. Columns have the names of the first.

    Attributes:
        rows: How many rows each side has, under "before" and "after".
        counts: How many rows were "removed", "added" and "changed", in all.
        columns: In how many rows each column changed, the most first.
        complete: If false, those counts are estimates, and `items` is a sample.
        unmatched: The columns that only "before" has, and those that only "after" has.
        notes: What may explain a surprise, such as times with no zone.
    """

    rows: dict[str, int]
    counts: dict[str, int]
    columns: dict[str, int]
    complete: bool
    unmatched: dict[str, list[str]]
    caveat: str = ""  # The end of the summary: why the counts or items may be off.
    counts_are_exact: bool = False  # They can be even where those by column are not.
    ids: tuple[str, ...] = ()
    listed: Sequence[Listed] = ()
    sides: Mapping[str, Mapping[str, Column]] = field(default_factory=dict)

    @property
    def equal(self) -> bool:
        """Whether the tables have the same columns, and the same rows as often."""
        differs = any(self.counts.values()) or any(self.unmatched.values())
        return self.complete and not differs

    def __bool__(self) -> NoReturn:
        raise AmbiguousVerdictError(
            "A comparison is neither true nor false. For the verdict, use its .equal."
        )

    @property
    def items(self) -> list[dict[str, Any]]:
        """Up to n differences: each has `change`, `columns` if changed, `before` and `after`."""
        return [item for item, _ in self._ordered]

    @property
    def summary(self) -> str:
        """The verdict, in a few sentences."""
        before, after = self.rows["before"], self.rows["after"]
        if self.equal:
            return f"The tables are equal: {count(before, 'row')} in each."
        about = "" if self.counts_are_exact else "about "
        found = [f"{about}{self.counts[c]:,} {c}" for c in CHANGES if self.counts[c]]
        sizes = f"{count(before, 'row')} before and {after:,} after"
        verdict = f": {', '.join(found)}, of" if found else " in their columns. They have"
        sentences = [f"The tables differ{verdict} {sizes}."]
        for side, names in self.unmatched.items():
            more = f" and {len(names) - _COLUMNS_NAMED:,} more" if names[_COLUMNS_NAMED:] else ""
            if names:
                named = visible(", ".join(names[:_COLUMNS_NAMED]))
                sentences.append(f"Columns only in {side.upper()}: {named}{more}.")
        if self.complete and not found:
            sentences.append("In the other columns, they hold the same rows.")
        return " ".join(filter(None, [*sentences, self.caveat]))

    def to_arrow(self) -> pa.Table:
        """Return the items: `change`, `columns`, then `before.NAME` beside `after.NAME`."""
        listed = [entry for _, entry in self._ordered]
        table = {
            "change": pa.array([entry.change for entry in listed], pa.string()),
            "columns": pa.array([entry.columns for entry in listed], pa.list_(pa.string())),
        }
        places = {
            side: pa.array([getattr(entry, side) for entry in listed], pa.int64())
            for side in self.sides
        }
        for name in next(iter(self.sides.values()), ()):
            for side, columns in self.sides.items():
                table[f"{side}.{name}"] = columns[name].arrow().take(places[side])
        return pa.table(table)

    def to_pandas(self) -> Any:
        """Return the columns of `to_arrow`. An integer stays one, even beside a null."""
        pd = import_pandas()

        def series(array: pa.Array) -> Any:
            type_ = array.type
            if pa.types.is_integer(type_) or pa.types.is_boolean(type_):
                return array.to_pandas(types_mapper=pd.ArrowDtype)
            if pa.types.is_floating(type_) or pa.types.is_timestamp(type_):
                return array.to_pandas()
            return pd.Series(python_values(array), dtype=object)

        table = self.to_arrow()
        columns = {name: series(table[name].combine_chunks()) for name in table.column_names}
        return pd.DataFrame(columns)

    @cached_property
    def _ordered(self) -> list[tuple[dict[str, Any], Listed]]:
        """The items, each with its entry, by kind and then by id."""
        values = {
            side: {name: column.python() for name, column in columns.items()}
            for side, columns in self.sides.items()
        }
        pairs = []
        for entry in self.listed:
            item: dict[str, Any] = {"change": entry.change}
            if entry.change == "changed":
                item["columns"] = entry.columns
            for side, columns in values.items():
                if (place := getattr(entry, side)) is not None:
                    item[side] = {name: column[place] for name, column in columns.items()}
            pairs.append((item, entry))
        try:
            return sorted(pairs, key=lambda pair: self._rank(pair[0]))
        except (TypeError, ArithmeticError):  # The ids have no order among themselves.
            return sorted(pairs, key=lambda pair: json_text(self._rank(pair[0])))

    def _rank(self, item: dict[str, Any]) -> list[Any]:
        row = item.get("before") or item.get("after") or {}
        values = [row[name] for name in self.ids or row if row]
        return [CHANGES.index(item["change"]), *((value is None, value) for value in values)]
