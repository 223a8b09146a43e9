"""The result of `compare`, as a plain value."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError, count, visible
from distsketch.results.columns import python_values
from distsketch.results.differences import CHANGES, Item, Pages
from distsketch.results.text import listed
from distsketch.results.value import Value, import_pandas

_COLUMNS_NAMED = 20  # In one sentence. `unmatched` has them all.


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
        intervals: Unless `complete`, the low and high end of each of `counts` and `columns`, under
            those names. It has every column that may have changed.
        notes: What may explain a surprise, such as times with no zone.
    """

    rows: dict[str, int]
    counts: dict[str, int]
    columns: dict[str, int]
    complete: bool
    unmatched: dict[str, list[str]]
    intervals: dict[str, dict[str, list[int]]] | None = None
    caveat: str = ""  # The end of the summary: why the counts or items may be off.
    ids: tuple[str, ...] = ()
    pages: Pages = field(default_factory=Pages)

    @property
    def equal(self) -> bool:
        """Whether the tables have the same columns, and the same rows as often."""
        differs = any(self.counts.values()) or any(self.unmatched.values())
        return self.complete and not differs

    def __bool__(self) -> NoReturn:
        raise AmbiguousVerdictError(
            "A comparison is neither true nor false. For the verdict, use its .equal."
        )

    @cached_property
    def items(self) -> list[Item]:
        """The differences listed: each has `change`, `columns` if changed, `before` and `after`."""
        return [item for page in self.pages for item in page.items()]

    def count_text(self, name: str, among: str = "counts") -> str:
        """Spell a count, or one of "columns", with its interval if it is an estimate."""
        value = getattr(self, among).get(name, 0)
        low, high = self.intervals[among][name] if self.intervals else (value, value)
        if low == high:
            return f"{value:,}"
        return f"about {value:,} ({low:,} to {high:,})" if low else f"up to {high:,}"

    @property
    def summary(self) -> str:
        """The verdict, in a few sentences."""
        before, after = self.rows["before"], self.rows["after"]
        if self.equal:
            return f"The tables are equal: {count(before, 'row')} in each."
        found = [f"{self.count_text(c)} {c}" for c in CHANGES if self.counts[c]]
        sizes = f"{count(before, 'row')} before and {after:,} after"
        verdict = f": {', '.join(found)}, of" if found else " in their columns. They have"
        sentences = [f"The tables differ{verdict} {sizes}."]
        for side, names in self.unmatched.items():
            if names:
                named = visible(listed(names, most=_COLUMNS_NAMED))
                sentences.append(f"Columns only in {side.upper()}: {named}.")
        if self.complete and not found:
            sentences.append("In the other columns, they hold the same rows.")
        return " ".join(filter(None, [*sentences, self.caveat]))

    def to_arrow(self) -> pa.Table:
        """Return the items: `change`, `columns`, then `before.NAME` beside `after.NAME`."""
        return self.to_reader().read_all()

    def to_reader(self) -> pa.RecordBatchReader:
        """Return the rows of `to_arrow` as a stream, which holds only a few of them at a time."""
        return self.pages.reader()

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
