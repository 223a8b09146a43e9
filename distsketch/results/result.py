"""Result: keys, their totals, and how far to trust them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import count
from distsketch.jit import Array
from distsketch.keys.spellings import arrow_values, python_value
from distsketch.results.findings import Findings, Number
from distsketch.results.summary import summarise
from distsketch.results.value import Value, to_pandas


@dataclass(frozen=True, eq=False, repr=False)
class Result(Value):
    """Keys and their totals, largest |total| first, or in the order asked."""

    findings: Findings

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
        """Whether no key that belongs in the list is likely to be missing."""
        return self.findings.complete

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
    def summary(self) -> str:
        """One line on how complete the answer is, and on what would help if it is not."""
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
        return notes

    def to_arrow(self, *, sides: bool = False) -> pa.Table:
        """Return a table of `key` (or the key's columns), `estimate`, `low` and `high`.

        With `per`, `group` comes first. `sides` adds a diff's `before` and `after`. If a key has
        no name, it is null there and a last column, `fingerprint`, stands for it.
        """
        return self.findings.arrow(arrow_values, sides=sides)

    def to_pandas(self, *, sides: bool = False) -> Any:
        """Return `to_arrow()` as a pandas DataFrame. Integer keys beside a null stay integers."""
        return to_pandas(self.to_arrow(sides=sides))
