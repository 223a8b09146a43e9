"""History: the totals of some keys in each period."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import count
from distsketch.jit import Array
from distsketch.keys.spellings import decimal_array
from distsketch.results import history_page, history_table, text
from distsketch.results.history_series import Series
from distsketch.results.key_list import KeyList, to_pandas
from distsketch.results.screen import Screen
from distsketch.results.value import Value

_COLUMNS = ("period", "estimate", "low", "high")


@dataclass(frozen=True)
class Ranking:
    """How the keys were chosen, where none were named."""

    by: str  # "total" or "change".
    complete: bool
    threshold: float  # A key whose total or change is above this is most unlikely to be missed.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class History(Value):
    """Keys × periods.

    Attributes:
        keys: As in a `Result`.
        periods: The labels of the sketches, in order: integers, dates or times where all are
            written so, and else text.
        estimates: The totals, with a row for each key and a column for each period.
        low, high: A 95% interval for each total.
        exact: Whether every total is exact.
        complete: Whether no key that belongs in the list is likely to be missing.
    """

    estimates: Array
    low: Array
    high: Array
    exact: bool
    key_list: KeyList
    period_list: KeyList
    steps: list[int]  # Each period's place on a calendar that also has the missing ones.
    weight: str  # What the totals are of.
    where: tuple[str, ...] = ()
    missing: str = ""  # The periods of the range that have no sketch, for people.
    ranking: Ranking | None = None

    def __len__(self) -> int:
        return len(self.key_list)

    @cached_property
    def keys(self) -> list[Any]:
        return self.key_list.python()

    @cached_property
    def periods(self) -> list[Any]:
        return self.period_list.python()

    @property
    def complete(self) -> bool:
        return self.ranking is None or self.ranking.complete

    @property
    def summary(self) -> str:
        """One line on how far to trust the totals, and on whether keys may be missing."""
        if self.ranking and self.complete and not len(self):
            is_change = self.ranking.by == "change"
            return "No key differs from its mean." if is_change else "Every total is zero."
        totals = "Exact." if self.exact else "An interval holds its total 95 times in 100."
        if self.ranking is None or self.complete:
            return totals
        gap = (
            f"Keys with a {self.ranking.by} under {text.rounded(self.ranking.threshold)} may be "
            "missing: sketches encoded with a larger -k find more."
        )
        return f"{totals.replace('Exact.', 'Exact totals.')} {gap}" if len(self) else gap

    @property
    def cautions(self) -> list[str]:
        if unnamed := len(self.key_list.unnamed):
            return [f"{count(unnamed, 'key')} could not be named: no sketch kept its name."]
        return []

    def ranked(self) -> "History":
        """Order keys that were not named by what they were chosen for, and ties by name."""
        if self.ranking is None:
            return self
        numbers = self.estimates.astype(object)  # Python's integers do not overflow.
        scores = numbers.sum(axis=1)
        if self.ranking.by == "change":
            scores = numbers[:, -1] * len(self.steps) - scores
        rows = sorted(range(len(self)), key=lambda r: (-abs(scores[r]), self.key_list.order(r)))
        tables = {name: getattr(self, name)[rows] for name in ("estimates", "low", "high")}
        return replace(self, key_list=self.key_list.take(rows), **tables)

    def series(self) -> Series:
        """Return what the terminal and the page show."""
        return Series(
            key_headings=self.key_list.headings(),
            keys=self.key_list.texts(),
            label=self.period_list.headings()[0],
            periods=[cells[0] for cells in self.period_list.texts()],
            steps=self.steps,
            weight=self.weight,
            estimates=self.estimates.tolist(),
            low=self.low.tolist(),
            high=self.high.tolist(),
            is_change=self.ranking is not None and self.ranking.by == "change",
            summary=self.summary,
        )

    def to_arrow(self) -> pa.Table:
        """Return a row for each key and period: `key`, `period`, `estimate`, `low` and `high`."""
        return self.long_form(for_csv=False)

    def to_pandas(self) -> Any:
        """Return `to_arrow()` as a pandas DataFrame."""
        return to_pandas(self.to_arrow())

    def long_form(self, *, for_csv: bool) -> pa.Table:
        keys, periods = np.indices(self.estimates.shape).reshape(2, -1)
        columns = {
            name: values.take(keys)
            for name, values in self.key_list.arrow(_COLUMNS, for_csv=for_csv).items()
        }
        columns["period"] = self.period_list.arrow((), for_csv=for_csv)["key"].take(periods)
        for name, table in zip(_COLUMNS[1:], (self.estimates, self.low, self.high), strict=True):
            flat = table.reshape(-1)
            columns[name] = decimal_array(flat.tolist()) if flat.dtype == object else pa.array(flat)
        columns |= {name: marks.take(keys) for name, marks in self.key_list.fingerprints().items()}
        return pa.table(columns)

    def __repr__(self) -> str:
        return history_table.render(self.series(), Screen(columns=100)).rstrip("\n")

    def _repr_html_(self) -> str:
        return history_page.fragment(self.series())
