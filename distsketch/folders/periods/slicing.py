"""The task that reads a shard once, and sorts its rows into a slice for each period.

A slice with many rows is a sketch. One with few stays as rows, since 1,000 sketches of a few rows
each would take far more memory and time than the rows do.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.expr.query import Batch, Query
from distsketch.folders import labels
from distsketch.folders.periods.recipe import Recipe
from distsketch.keys.arrays import value_type
from distsketch.keys.kinds import KeyType, KeyTypes, describe, unite
from distsketch.keys.spellings import json_value
from distsketch.sources.files import Piece, Reader
from distsketch.sources.groups import Value, split
from distsketch.sources.partitions import partition_name
from distsketch.sources.shard_encoder import Part, ShardEncoder, widest_row

# More than a sketch an hour for a year. A column with more values is a key, and not a period.
MOST_PERIODS = 10_000
# A task stops once it holds this much, or three sketches, and another goes on where it stopped.
_TASK_BYTES, _LEAST_SKETCHES = 64 << 20, 3
# With ".sketch" and the mark of a sketch set aside, this fits the 255 bytes of a file name.
_LONGEST_NAME = 230

Slice = list[Part]


@dataclass(frozen=True)
class Wanted:
    """Which periods to take from one file: `only` those named, or all but those."""

    file: int  # Its identity.
    periods: frozenset[str]
    only: bool

    def includes(self, period: str) -> bool:
        return (period in self.periods) == self.only


@dataclass(frozen=True)
class Order:
    """Some row groups to read."""

    piece: Piece
    wanted: Wanted
    rows_done: int = 0  # Rows that passed the filters, and that an earlier task took.


@dataclass
class Sliced:
    """What a task returns."""

    slices: dict[str, bytes]  # A pickled `Slice` for each period, for the spool.
    seen: dict[int, set[str]]  # The periods that each file has rows of, wanted or not.
    rest: list[Order] = field(default_factory=list)  # What there was no room for.


def slice_files(recipe: Recipe, kinds: KeyTypes, read: Reader, orders: Sequence[Order]) -> Sliced:
    """Read row groups until they end or memory is full. Keys must suit the folder's `kinds`."""
    slicer = _Slicer(recipe, kinds)
    for place, order in enumerate(orders):
        rows = 0
        for batch in read([order.piece]):
            if rows >= order.rows_done:  # The same row groups always give the same batches.
                if slicer.is_full:
                    return slicer.finish([replace(order, rows_done=rows), *orders[place + 1 :]])
                slicer.add(batch, order.wanted)
            rows += len(batch.keys[0])
    return slicer.finish([])


def slice_batches(
    recipe: Recipe, kinds: KeyTypes, wanted: Wanted, _: Query, batches: Iterable[Batch]
) -> Sliced:
    """Sort a shard of a source that is not files."""
    slicer = _Slicer(recipe, kinds)
    for batch in batches:
        slicer.add(batch, wanted)
    return slicer.finish([])


def check_number(periods: int, recipe: Recipe) -> None:
    if periods > MOST_PERIODS:
        raise UsageError(
            f"--by '{recipe.by}' has more than {MOST_PERIODS:,} values, and each would be a file. "
            "Round it, as in 'date(at) as day', or encode fewer files at a time."
        )


class _Slicer:
    def __init__(self, recipe: Recipe, kinds: KeyTypes) -> None:
        self._recipe, self._kinds = recipe, kinds
        self._encoder = ShardEncoder[str](recipe.parameters, recipe.recorded)
        self._names: dict[tuple[bytes | None, str | None], str] = {}
        self._seen: dict[int, set[str]] = {}

    @property
    def is_full(self) -> bool:
        room = max(_TASK_BYTES, _LEAST_SKETCHES * 8 * self._recipe.parameters.matrix.size)
        return len(self._encoder.slots) > 1 and self._encoder.nbytes > room

    def add(self, batch: Batch, wanted: Wanted) -> None:
        if not len(batch.keys[0]):
            return
        seen = self._seen.setdefault(wanted.file, set())
        widest = widest_row(batch)
        for number, (name, rows) in enumerate(self._by_period(batch, wanted)):
            if number == 0:
                self._check_kinds(rows)
            seen.add(name)
            if wanted.includes(name):
                self._encoder.add_later(name, rows, widest)

    def finish(self, rest: list[Order]) -> Sliced:
        slices = {
            name: pickle.dumps(self._encoder.take_parts(name)) for name in self._encoder.slots
        }
        return Sliced(slices, self._seen, rest)

    def _by_period(self, batch: Batch, wanted: Wanted) -> Iterator[tuple[str, Batch]]:
        if self._recipe.is_partition:
            (name,) = wanted.periods
            yield name, batch
            return
        type_ = value_type(batch.keys[0].type)
        zone = type_.tz if pa.types.is_timestamp(type_) else None
        for value, rows in split(batch):
            period = value.spelling, zone
            if period not in self._names:
                self._names[period] = _name(self._recipe.label, value, zone, batch.source)
                check_number(len(self._names), self._recipe)
            yield self._names[period], rows

    def _check_kinds(self, batch: Batch) -> None:
        """Planning checks this too, except for a source whose types show only in its rows."""
        kinds = tuple(KeyType.of(column.type) for column in batch.keys)
        try:
            unite(self._kinds, kinds)
        except DistsketchError:
            raise DistsketchError(
                f"The key is {describe(kinds)} in {batch.source}, but {describe(self._kinds)} in "
                "the folder's sketches, so they would not combine. Rewrite the file with that "
                "type, or write to another folder."
            ) from None


def _name(label: str, value: Value, zone: str | None, source: str) -> str:
    """Return `label=value`, with the value as JSON results spell it, but a time in its `zone`."""
    if value.spelling is None:
        return partition_name(label, None)
    if value.type.kind == "text":
        text = value.spelling.decode(errors="surrogateescape")
    else:
        plain = json_value(*value)
        text = str(plain).lower() if isinstance(plain, bool) else str(plain)
        if isinstance(plain, float):  # 5.0 in one file and 5 in another are one period.
            text = text.removesuffix(".0")
        if zone:
            text = labels.in_zone(text, zone)
    name = partition_name(label, text)
    if len(name) > _LONGEST_NAME:
        raise DistsketchError(
            f"{source}: {name:.60}… is too long for the name of a sketch file. Shorten the value "
            "with substr, or name the expression, as in 'date(at) as day'."
        )
    return name
