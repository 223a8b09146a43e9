"""History: the totals of some keys in each period."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import count
from distsketch.jit import Array
from distsketch.keys.spellings import arrow_values, decimal_array
from distsketch.results.key_list import KeyList, ToArray
from distsketch.results.missing import FolderValue
from distsketch.results.text import rounded
from distsketch.results.value import renamed, to_pandas

_COLUMNS = ("period", "estimate", "low", "high")


@dataclass(frozen=True)
class Ranking:
    """How the keys were chosen, where none were named."""

    by: str  # "total" or "change".
    complete: bool
    threshold: float  # A key whose total or change is above this is most unlikely to be missed.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class History(FolderValue):
    """Keys × periods.

    Attributes:
        keys: As in a `Result`.
        periods: The labels of the sketches, in order: integers, dates or times where all are
            written so, and else text.
        estimates: The totals, with a row for each key and a column for each period.
        low, high: A 95% interval for each total.
        exact: Whether every total is exact.
        complete: Whether no key that belongs in the list, and no member's sketch, is missing.
        missing, left_out: As in a `Result`.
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
    gaps: str = ""  # The periods of the range that have no sketch at all, for people.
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
        return not self.absent and (self.ranking is None or self.ranking.complete)

    @property
    def is_change(self) -> bool:
        """Whether the keys were chosen for their last period's change."""
        return self.ranking is not None and self.ranking.by == "change"

    @property
    def summary(self) -> str:
        """One line on how far to trust the totals, and on whether anything is missing."""
        return f"{self.absent.warning} {self._statement}".lstrip()

    @property
    def _statement(self) -> str:
        if self.ranking and self.ranking.complete and not len(self):
            return "No key differs from its mean." if self.is_change else "Every total is zero."
        totals = "Exact." if self.exact else "An interval holds its total 95 times in 100."
        if self.ranking is None or self.ranking.complete:
            return totals
        gap = (
            f"Keys with a {self.ranking.by} under {rounded(self.ranking.threshold)} may be "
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
        if self.is_change:
            scores = numbers[:, -1] * len(self.steps) - scores
        rows = sorted(range(len(self)), key=lambda r: (-abs(scores[r]), self.key_list.order(r)))
        tables = {name: getattr(self, name)[rows] for name in ("estimates", "low", "high")}
        return replace(self, key_list=self.key_list.take(rows), **tables)

    def to_arrow(self, *, own_names: bool = False) -> pa.Table:
        """Return a row for each key and period: `key`, `period`, `estimate`, `low` and `high`.

        With `own_names`, the first three are called as the key, the label and the weight are.
        """
        table, label = self.long_form(arrow_values), self.period_list.columns[0]
        names = {**self.key_list.own_name, "period": label, "estimate": self.weight}
        return renamed(table, names) if own_names else table

    def to_pandas(self, *, own_names: bool = False) -> Any:
        """Return `to_arrow()` as a pandas DataFrame."""
        return to_pandas(self.to_arrow(own_names=own_names))

    def long_form(self, convert: ToArray) -> pa.Table:
        """Return the table of `to_arrow`, with its keys and periods made by `convert`."""
        keys, periods = np.indices(self.estimates.shape).reshape(2, -1)
        columns = {
            name: values.take(keys)
            for name, values in self.key_list.arrow(_COLUMNS, convert).items()
        }
        columns["period"] = self.period_list.arrow((), convert)["key"].take(periods)
        for name, table in zip(_COLUMNS[1:], (self.estimates, self.low, self.high), strict=True):
            flat = table.reshape(-1)
            columns[name] = decimal_array(flat.tolist()) if flat.dtype == object else pa.array(flat)
        columns |= {name: marks.take(keys) for name, marks in self.key_list.fingerprints().items()}
        return pa.table(columns)
