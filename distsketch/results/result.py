"""Result: keys, their totals, and how far to trust them."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import count
from distsketch.jit import Array
from distsketch.keys.spellings import arrow_values, python_value
from distsketch.results.findings import Findings, Number
from distsketch.results.missing import FolderValue
from distsketch.results.summary import summarise
from distsketch.results.text import listed
from distsketch.results.value import renamed, to_pandas


@dataclass(frozen=True, eq=False, repr=False)
class Result(FolderValue):
    """Keys and their totals, largest |total| first, or in the order asked."""

    findings: Findings
    limit: Number | None = None  # What --fail-above gave.

    def __len__(self) -> int:
        return len(self.findings.items)

    @cached_property
    def keys(self) -> list[Any]:
        """Python values; tuples for a key of several columns; a `Fingerprint` if unnamed."""
        return self.findings.items.keys.python()

    @property
    def estimates(self) -> Array:
        """The totals: int64, float64 or `Decimal` objects, as the weights were."""
        return self.findings.items.estimates

    @property
    def low(self) -> Array:
        """The low end of each total's 95% interval. For an exact total, the total itself."""
        return self.findings.items.low

    @property
    def high(self) -> Array:
        """The high end of each total's 95% interval. For an exact total, the total itself."""
        return self.findings.items.high

    @property
    def before(self) -> list[Number | None] | None:
        """From `diff`, each key's exact total on the earlier side, or None where not known."""
        return list(self.findings.items.before) if self.findings.subject.has_sides else None

    @property
    def after(self) -> list[Number | None] | None:
        """From `diff`, each key's exact total on the later side, or None where not known."""
        return list(self.findings.items.after) if self.findings.subject.has_sides else None

    @property
    def before_estimates(self) -> list[Number | None] | None:
        """As `before`, with an estimate where the exact total is not known."""
        return [each.before for each in self.findings.sides] if self.before is not None else None

    @property
    def after_estimates(self) -> list[Number | None] | None:
        """As `after`, with an estimate where the exact total is not known."""
        return [each.after for each in self.findings.sides] if self.after is not None else None

    @property
    def groups(self) -> list[Any] | None:
        """With `per`, the group of each key."""
        subject = self.findings.subject
        if subject.per is None:
            return None
        return [python_value(subject.group_type, group) for group in self.findings.groups]

    @property
    def exact(self) -> bool:
        """Whether every total listed is exact."""
        return self.findings.exact

    @property
    def complete(self) -> bool:
        """Whether no key that belongs in the list, and no member's sketch, is missing."""
        return self.findings.complete and not self.absent

    @property
    def threshold(self) -> float:
        """A key whose |total| is above this is recovered with probability 99% or more."""
        return max(listing.threshold for listing in self.findings.listings)

    @property
    def residual(self) -> float:
        """An estimate of ‖x − x̂‖₂, where x̂ is the keys listed."""
        return float(np.hypot.reduce([listing.residual for listing in self.findings.listings]))

    @property
    def rows(self) -> int:
        """How many rows went into the sketch, on either side of a subtraction."""
        return self.findings.rows

    @property
    def total(self) -> Number | None:
        """The sum over all keys, listed or not, or None if a sketch does not record it."""
        nets: list[Any] = [listing.net for listing in self.findings.listings]
        return None if None in nets else sum(nets)

    @property
    def shares(self) -> list[float | None]:
        """Each key's total over that of all keys, or of its group. None if that is 0 or unknown."""
        return [share for listing in self.findings.listings for share in listing.shares]

    @property
    def alerts(self) -> list[Any]:
        """The listed keys whose whole interval is beyond ±`fail_above`."""
        return [self.keys[row] for row in self.alert_rows]

    @cached_property
    def alert_rows(self) -> list[int]:
        """The places of the `alerts` among the keys."""
        if self.limit is None:
            return []
        # As written: the float 0.3 is below the decimal total 0.3, and must not raise an alert.
        is_float = self.findings.subject.kind == "float"
        limit = float(self.limit) if is_float else Fraction(str(self.limit))
        ends = zip(self.low.tolist(), self.high.tolist(), strict=True)
        return [row for row, (low, high) in enumerate(ends) if low > limit or high < -limit]

    @property
    def summary(self) -> str:
        """One line on how complete the answer is, and on what would help if it is not."""
        if self.absent.warning:
            return f"{self.absent.warning} {summarise(self.findings, lacks_rows=True)}"
        return summarise(self.findings)

    @property
    def cautions(self) -> list[str]:
        subject, notes = self.findings.subject, []
        if unnamed := len(self.findings.items.keys.unnamed):
            notes.append(
                f"{count(unnamed, 'key')} could not be named: a sketch keeps only the names of its "
                "heaviest keys. To name them, run 'distsketch decode' with --data DATASET."
            )
        if not self.rows and subject.where:
            row = "row of the files that differ" if subject.is_partial else "row"
            notes.append(f"No {row} passes the filter {' and '.join(subject.where)}.")
        if self.alert_rows:
            notes.append(self._alert)
        return notes

    @property
    def _alert(self) -> str:
        findings, rows = self.findings, self.alert_rows
        names = [", ".join(filter(None, key)) for key in findings.items.keys.take(rows).texts()]
        if findings.subject.per is not None:
            groups = findings.groups
            pairs = zip(names, rows, strict=True)
            names = [f"{name} ({findings.subject.group_text(groups[row])})" for name, row in pairs]
        limit = f"{self.limit:,}".removesuffix(".0")
        return f"Alert: {count(len(rows), 'key')} beyond ±{limit}: {listed(names, '; ')}."

    def to_arrow(self, *, sides: bool = False, own_names: bool = False) -> pa.Table:
        """Return a table of `key` (or the key's columns), `estimate`, `low` and `high`.

        With `per`, `group` comes first. `sides` adds a diff's `before` and `after`. If a key has
        no name, it is null there and a last column, `fingerprint`, stands for it. With
        `own_names`, `key`, `group` and `estimate` are called as they are in the question.
        """
        findings, subject = self.findings, self.findings.subject
        table = findings.arrow(arrow_values, sides=sides)
        group = {"group": subject.per} if subject.per else {}
        names = {**findings.items.keys.own_name, **group, "estimate": subject.weight}
        return renamed(table, names) if own_names else table

    def to_pandas(self, *, sides: bool = False, own_names: bool = False) -> Any:
        """Return `to_arrow()` as a pandas DataFrame. Integer keys beside a null stay integers."""
        return to_pandas(self.to_arrow(sides=sides, own_names=own_names))
