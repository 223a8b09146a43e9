"""The task that reads a shard once, and sorts its rows into a slice for each period.

A slice with many rows is a sketch. One with few stays as rows, since 1,000 sketches of a few rows
each would take far more memory and time than the rows do.
"""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.expr.query import Batch, Query
from distsketch.folders import labels
from distsketch.folders.periods.recipe import Recipe
from distsketch.keys.arrays import value_type
from distsketch.keys.kinds import KeyType, KeyTypes, describe, unite
from distsketch.keys.spellings import json_value
from distsketch.sketch.parameters import Parameters
from distsketch.sources.batch_sizes import columns_of
from distsketch.sources.files import Piece, Reader
from distsketch.sources.groups import Value, split
from distsketch.sources.partitions import partition_name
from distsketch.sources.shard_encoder import ShardEncoder, joined, widest_row

# More than a sketch an hour for a year. A column with more values is a key, and not a period.
MOST_PERIODS = 10_000
_LEAST_SKETCHES = 3  # A task has room for this many, however little memory it is given.
# Each slice of a batch has a fixed cost, so batches are joined until their slices are this long.
_SLICE_ROWS = 4096
# With ".sketch" and the mark of a replaced sketch, this fits the 255 bytes of a file name.
_LONGEST_NAME = 230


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
    """A piece of a file to read."""

    piece: Piece
    wanted: Wanted
    rows_done: int = 0  # Rows that passed the filters, and that an earlier task took.


@dataclass(frozen=True)
class Plan:
    """What all the tasks of a run share."""

    recipe: Recipe
    kinds: KeyTypes  # Of the keys in the folder's sketches, which new keys must suit.
    own_sizes: Mapping[str, Parameters]  # Of the periods whose sketches have not the recipe's.
    task_bytes: int  # A task stops once it holds this much, and another goes on from there.

    def parameters(self, period: str) -> Parameters:
        return self.own_sizes.get(period, self.recipe.parameters)


@dataclass(frozen=True)
class Slices:
    """What a task returns."""

    by_period: dict[str, bytes]  # Pickled lists of sketches and batches.
    seen: dict[int, set[str]]  # The periods that each file has rows of, wanted or not.
    rest: list[Order]  # What there was no room for.


def slice_files(plan: Plan, read: Reader, orders: Sequence[Order]) -> Slices:
    """Read pieces until they end or memory is full."""
    slicer = _Slicer(plan)
    for place, order in enumerate(orders):
        rows = 0
        for batch in read([order.piece]):
            if rows >= order.rows_done:  # The same piece always gives the same batches.
                if slicer.is_full:
                    return slicer.finish([replace(order, rows_done=rows), *orders[place + 1 :]])
                slicer.add(batch, order.wanted)
            rows += len(batch.keys[0])
    return slicer.finish([])


def slice_batches(plan: Plan, wanted: Wanted, _: Query, batches: Iterable[Batch]) -> Slices:
    """Sort a shard of a source that is not files."""
    slicer = _Slicer(plan)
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
    def __init__(self, plan: Plan) -> None:
        self._plan, self._recipe, self._kinds = plan, plan.recipe, plan.kinds
        self._encoders = {
            parameters: ShardEncoder[str](parameters, plan.recipe.recorded)
            for parameters in {plan.recipe.parameters, *plan.own_sizes.values()}
        }
        self._names: dict[tuple[bytes | None, str | None], str] = {}
        self._seen: dict[int, set[str]] = {}
        self._unsorted: list[tuple[Batch, Wanted]] = []  # Of one file, and of the same types.
        self._unsorted_rows = self._unsorted_bytes = 0
        self._periods_in_batch = 1  # In the one sorted last.
        self.is_full = False

    def add(self, batch: Batch, wanted: Wanted) -> None:
        rows = len(batch.keys[0])
        if not rows:
            return
        if self._unsorted and _shape(*self._unsorted[0]) != _shape(batch, wanted):
            self._sort()
        self._unsorted.append((batch, wanted))
        self._unsorted_rows += rows
        self._unsorted_bytes += rows * widest_row(batch) + sum(c.nbytes for c in columns_of(batch))
        if (
            self._unsorted_rows >= _SLICE_ROWS * (self._periods_in_batch - 1)
            or 4 * self._unsorted_bytes >= self._plan.task_bytes  # Sorting makes a few copies.
        ):
            self._sort()

    def finish(self, rest: list[Order]) -> Slices:
        self._sort()
        by_period = {
            name: pickle.dumps(encoder.take_parts(name))
            for encoder in self._encoders.values()
            for name in encoder.slots
        }
        return Slices(by_period, self._seen, rest)

    def _sort(self) -> None:
        """Hand the rows that wait to their periods' encoders."""
        if not self._unsorted:
            return
        batch, wanted = self._unsorted[0]
        if len(self._unsorted) > 1:
            batch = joined([each for each, _ in self._unsorted])
        self._unsorted, self._unsorted_rows, self._unsorted_bytes = [], 0, 0
        seen, widest = self._seen.setdefault(wanted.file, set()), widest_row(batch)
        self._periods_in_batch = 0
        for name, rows in self._by_period(batch, wanted):
            if not self._periods_in_batch:
                self._check_kinds(rows)
            self._periods_in_batch += 1
            seen.add(name)
            if wanted.includes(name):
                self._encoders[self._plan.parameters(name)].add_later(name, rows, widest)
        encoders = self._encoders.values()
        room = max(self._plan.task_bytes, _LEAST_SKETCHES * 8 * self._recipe.parameters.matrix.size)
        has_several = sum(len(encoder.slots) for encoder in encoders) > 1
        self.is_full = has_several and sum(encoder.nbytes for encoder in encoders) > room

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


def _shape(batch: Batch, wanted: Wanted) -> tuple[int, str, list[pa.DataType]]:
    return wanted.file, batch.source, [column.type for column in columns_of(batch)]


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
