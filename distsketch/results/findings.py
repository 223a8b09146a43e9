"""What a question found, as plain values. Every form of a result is made from these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.jit import Array
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType
from distsketch.keys.spellings import decimal_array, json_value
from distsketch.recovery.sizing import Size
from distsketch.results.key_list import KeyList, ToArray
from distsketch.results.text import key_text

# A change is after − before. A question that is not about a change has only an after.
Side = Literal["before", "after"]
SIDES: tuple[Side, Side] = ("before", "after")

Number = int | float | Decimal
NO_GROUPS = KeyType("null")  # The type of the one group of a question that has none.


def size_limits(estimates: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the least and the most that each |total| can be, by twice its 95% interval."""
    estimates, low, high = (array.astype(float) for array in (estimates, low, high))
    low, high = low - (estimates - low), high + (high - estimates)
    return np.maximum(np.maximum(low, -high), 0), np.maximum(high, -low)


@dataclass(frozen=True, eq=False)
class Items:
    """Keys and their totals. The arrays are int64, float64 or of `Decimal` objects."""

    keys: KeyList
    estimates: Array
    low: Array
    high: Array
    known: Array  # Which totals are exact.
    # In a change, each key's exact total on either side, or None where that is not known.
    before: tuple[Number | None, ...] = ()
    after: tuple[Number | None, ...] = ()

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Sequence[int]) -> "Items":
        """Return the items at these places, in their order."""
        at = list(rows)
        before, after = (tuple(side[row] for row in rows if side) for side in self.sides)
        return Items(
            keys=self.keys.take(rows),
            estimates=self.estimates[at],
            low=self.low[at],
            high=self.high[at],
            known=self.known[at],
            before=before,
            after=after,
        )

    @property
    def sides(self) -> tuple[tuple[Number | None, ...], tuple[Number | None, ...]]:
        return self.before, self.after

    @property
    def size_limits(self) -> tuple[Array, Array]:
        return size_limits(self.estimates, self.low, self.high)

    @classmethod
    def joined(cls, parts: Sequence["Items"]) -> "Items":
        """Put lists with one kind of key and of weight end to end."""
        keys = replace(
            parts[0].keys,
            indices=np.concatenate([part.keys.indices for part in parts]),
            names=tuple(name for part in parts for name in part.keys.names),
        )
        return cls(
            keys,
            np.concatenate([part.estimates for part in parts]),
            np.concatenate([part.low for part in parts]),
            np.concatenate([part.high for part in parts]),
            np.concatenate([part.known for part in parts]),
            tuple(total for part in parts for total in part.before),
            tuple(total for part in parts for total in part.after),
        )


class Sides(NamedTuple):
    """A key's total before and after a change, exact or estimated. None where nothing is known."""

    before: Number | None = None
    after: Number | None = None
    is_exact: bool = False  # Whether `before` is.
    may_be_new: bool = False  # Whether `before` is an estimate whose interval holds zero.


@dataclass(frozen=True, eq=False, kw_only=True)
class Listing:
    """The list from one sketch, and how far to trust it."""

    items: Items
    rows: int
    threshold: float  # A key whose |total| is above this is found 99 times in 100.
    residual: float  # ‖x − x̂‖₂, where x̂ is the keys listed.
    # How many keys were found that the question admits, listed or not. None if they were not
    # counted, because bounds showed that no other belongs in the list.
    found: int | None
    explained: bool  # Whether the list is surely the true one, with exact totals.
    rounding: float  # Totals up to this are taken for the rounding of floats.
    asked: int | None = None  # How many of the largest were asked for; None for named keys.
    net: Number | None = None  # The sum of all totals, where it is known.
    side_rows: tuple[int, int] | None = None  # In a change, the rows before and after.
    advice: Size | None = None  # A size that should complete the list, if any would.
    rival: float = 0.0  # The largest |total| that a key which was found, and not listed, may have.
    group: Spelling = None
    # In a change, what the earlier side's own sketch says of each index: an estimate, low and high.
    rough_before: Mapping[int, tuple[Number, Number, Number]] = field(default_factory=dict)
    sizes: int = 1  # In a change, how many sizes and seeds of sketch were decoded apart.
    never_negative: bool = False  # In a change, whether neither side had a negative weight.

    @property
    def shares(self) -> list[float | None]:
        """Each total over `net`, or None if that is zero or not known."""
        return [float(t) / float(self.net) if self.net else None for t in self.items.estimates]

    @property
    def sides(self) -> list[Sides]:
        """Each item's two sides, which differ by its estimate. It is empty if this is no change."""
        items, sides = self.items, []
        changes: Any = zip(
            *(a.tolist() for a in (items.estimates, items.low, items.high)), strict=True
        )
        rows: Any = zip(items.keys.indices.tolist(), *items.sides, changes, strict=False)
        for index, before, after, (change, low, high) in rows:
            if before is not None:
                sides.append(Sides(before, before + change if after is None else after, True))
            elif after is not None:
                sides.append(Sides(after - change, after, may_be_new=low <= after <= high))
            elif index in self.rough_before:
                before, least, most = self.rough_before[index]
                before = max(before, -change) if self.never_negative else before
                sides.append(Sides(before, before + change, may_be_new=least <= 0 <= most))
            else:
                sides.append(Sides())
        return sides

    @property
    def exact(self) -> bool:
        """An empty list is exact only if there is surely nothing to list."""
        if not len(self.items) and self.asked is not None:
            return self.explained
        return bool(self.items.known.all())

    @property
    def complete(self) -> bool:
        """Whether no key that is not listed could belong in the list."""
        if self.asked is None or self.explained:
            return True
        return self.is_above_threshold and bool(self.items.size_limits[0].min() >= self.rival)

    @property
    def is_above_threshold(self) -> bool:
        """Whether the list is full, and a key as large as its last would have been found."""
        if self.asked is None or len(self.items) < self.asked:
            return False
        return bool(abs(self.items.estimates[self.asked - 1]) >= self.threshold)

    def cut(self) -> "Listing":
        """Return the listing without the keys beyond those asked for, which become its rivals."""
        if self.asked is None or len(self.items) <= self.asked:
            return self
        rival = max(self.rival, float(self.items.size_limits[1][self.asked :].max()))
        return replace(self, items=self.items.take(range(self.asked)), rival=rival)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What was summed, and how."""

    key: tuple[str, ...]  # The headings of the key's columns, where they are known.
    weight: str  # The heading of the totals.
    kind: str  # Of the totals: integer, decimal or float.
    scale: int  # The places of decimal totals.
    where: tuple[str, ...]
    parameters: dict[str, int | float | str]  # Of the sketch, or none if no sketch answered.
    sign: str | None = None
    has_sides: bool = False  # Whether this is a diff, whose items have a before and an after.
    # Whether files that both sides have were left unread, and so are in no count of rows.
    is_partial: bool = False
    per: str | None = None  # The heading of the groups, where each has its own listing.
    group_type: KeyType = NO_GROUPS

    def group_text(self, group: Spelling) -> str:
        """Return the name of a group, as text that is safe to show."""
        return key_text(json_value(self.group_type, group))


@dataclass(frozen=True, eq=False)
class Findings:
    """One listing or, with `subject.per`, one for each group. There is always at least one."""

    subject: Subject
    listings: tuple[Listing, ...]

    @cached_property
    def items(self) -> Items:
        items = Items.joined([listing.items for listing in self.listings])
        return replace(items, keys=replace(items.keys, columns=self.subject.key))

    @cached_property
    def sides(self) -> list[Sides]:
        """In a change, each item's totals before and after."""
        return [sides for listing in self.listings for sides in listing.sides]

    @property
    def groups(self) -> list[Spelling]:
        """The group of each item."""
        return [listing.group for listing in self.listings for _ in range(len(listing.items))]

    @property
    def rows(self) -> int:
        return sum(listing.rows for listing in self.listings)

    @property
    def exact(self) -> bool:
        return all(listing.exact for listing in self.listings)

    @property
    def complete(self) -> bool:
        return all(listing.complete for listing in self.listings)

    def numbers(self, *, sides: bool) -> dict[str, Sequence[Any]]:
        """Return the items' numbers by field. `sides` adds a diff's `before` and `after`."""
        items = self.items
        arrays = {"estimate": items.estimates, "low": items.low, "high": items.high}
        numbers: dict[str, Sequence[Any]] = {name: array.tolist() for name, array in arrays.items()}
        if sides and self.subject.has_sides:
            numbers |= {"before": items.before, "after": items.after}
        return numbers

    def arrow(self, convert: ToArray, *, sides: bool) -> pa.Table:
        """Return any groups, the keys and their `numbers`. `convert` makes the groups and keys."""
        subject, keys, numbers = self.subject, self.items.keys, self.numbers(sides=sides)
        columns = {} if subject.per is None else {"group": convert(subject.group_type, self.groups)}
        columns |= keys.arrow({*columns, *numbers}, convert)
        type_ = pa.float64() if subject.kind == "float" else pa.int64()
        for name, values in numbers.items():
            is_decimal = subject.kind == "decimal"
            columns[name] = decimal_array(values) if is_decimal else pa.array(values, type_)
        return pa.table(columns | keys.fingerprints())
