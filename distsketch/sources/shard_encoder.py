"""Encoding the batches of a scan into sketches: one in all, or one for each group or period."""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed
from dask.sizeof import sizeof

from distsketch.errors import DistsketchError
from distsketch.execution.graph import step, tree_sum
from distsketch.expr.query import Batch, Query
from distsketch.keys.arrays import unwrapped, value_type
from distsketch.keys.indexing import Keys, compound, keys_of
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.encoder import Encoder
from distsketch.sketch.parameters import Parameters
from distsketch.sources.batch_sizes import columns_of, shape_of
from distsketch.sources.dataset import Scan

# Rows that wait become a sketch once they take about the memory of one with a full ledger.
_ROW_BYTES = 4 << 20
# From then on they are added in batches of at least this size, since each call has a fixed cost.
_BATCH_BYTES = 256 << 10
_ARRAY_BYTES = 512  # About what an array takes beside its values. It counts where they are few.

Slot = TypeVar("Slot", bound=Hashable)
Part = Contents | Batch  # Some rows, as a sketch or still as they were read.

sizeof.register(Contents, lambda contents: contents.nbytes)  # So that Dask moves few of them.


def sketch_graph(scan: Scan, parameters: Parameters) -> tuple[Delayed, list[Delayed]]:
    """Return the graph of a scan's sketch, and the tasks that encode its shards."""
    encode = partial(sketch_of, parameters)
    shards = scan.tasks("encode-shard", encode, least_rows=parameters.least_shard_rows)
    total = tree_sum("sum-sketches", shards, parameters.matrix.size)
    return step("label-sketch", _labelled, scan.origin, after=[total]), shards


def _labelled(origin: Origin, contents: Contents) -> Contents:
    return replace(contents, origin=origin)


def sketch_of(parameters: Parameters, query: Query, parts: Iterable[Part]) -> Contents:
    """Return the one sketch of some batches and sketches."""
    encoder = ShardEncoder[None](parameters, query)
    total = None
    for part in parts:
        if isinstance(part, Batch):
            encoder.add(None, part)
        else:
            total = part if total is None else total + part
    if total is None:
        return encoder.take_sketch(None)
    return total + encoder.take_sketch(None) if encoder.slots else total


class ShardEncoder(Generic[Slot]):
    """Adds batches to one sketch for each slot, such as a side, a group or a period.

    A batch that is refused raises `DistsketchError`, with its file and its columns.
    """

    def __init__(self, parameters: Parameters, query: Query) -> None:
        self._parameters, self._query = parameters, query
        self._encoders: dict[Slot, Encoder] = {}
        self._waiting: dict[Slot, list[Batch]] = {}
        self._waiting_bytes: dict[Slot, int] = {}

    @property
    def slots(self) -> list[Slot]:
        """The slots that have been given rows, and not yet taken."""
        return list({**self._waiting, **self._encoders})

    @property
    def nbytes(self) -> int:
        sketches = sum(encoder.nbytes for encoder in self._encoders.values())
        return sketches + sum(self._waiting_bytes.values())

    @property
    def ledger_sizes(self) -> dict[Slot, int]:
        """How many keys each slot's ledger holds."""
        return {slot: encoder.keys_held for slot, encoder in self._encoders.items()}

    def add(self, slot: Slot, batch: Batch) -> None:
        """Add a batch to a slot's sketch."""
        if slot not in self._encoders:
            self._encoders[slot] = Encoder(Contents.empty(self._parameters))
        keys, weights = read_batch(self._query, batch)
        with blaming_columns(self._query, batch):
            self._encoders[slot].add(keys, weights)

    def add_later(self, slot: Slot, batch: Batch, widest: int) -> None:
        """Keep a copy of a few rows, until their slot has enough to be worth a sketch.

        A thousand sketches of a few rows each take far more memory and time than the rows do.
        `widest` is the `widest_row` of the batch that these rows were cut from.
        """
        room = _BATCH_BYTES if slot in self._encoders else _ROW_BYTES
        if len(batch.keys[0]) * max(widest, 8) >= room:
            self._add_waiting(slot)
            self.add(slot, batch)
            return
        copy = joined([batch])  # A slice would keep the whole of its batch alive.
        size = sum(_ARRAY_BYTES + column.get_total_buffer_size() for column in columns_of(copy))
        self._waiting.setdefault(slot, []).append(copy)
        self._waiting_bytes[slot] = self._waiting_bytes.get(slot, 0) + size
        if self._waiting_bytes[slot] >= room:
            self._add_waiting(slot)

    def trim_ledger(self, slot: Slot, size: int) -> None:
        """Move all but the `size` largest totals of a slot's ledger to its cells."""
        self._encoders[slot] = Encoder(self.take_sketch(slot).trimmed(size))

    def take_sketch(self, slot: Slot) -> Contents:
        """Remove a slot, and return its sketch."""
        self._add_waiting(slot)
        encoder = self._encoders.pop(slot, None)
        return encoder.finish() if encoder else Contents.empty(self._parameters)

    def take_parts(self, slot: Slot) -> list[Part]:
        """Remove a slot, and return its sketch or, if it has none yet, its rows for `sketch_of`."""
        if slot in self._encoders:
            return [self.take_sketch(slot)]
        return [*self._take_waiting(slot)]

    def _add_waiting(self, slot: Slot) -> None:
        for batch in self._take_waiting(slot):
            self.add(slot, batch)

    def _take_waiting(self, slot: Slot) -> list[Batch]:
        """Hand over a slot's rows, with those of one file and the same types joined."""
        self._waiting_bytes.pop(slot, None)
        runs = itertools.groupby(self._waiting.pop(slot, []), shape_of)
        return [joined(list(run)) for _, run in runs]


def read_batch(query: Query, batch: Batch) -> tuple[Keys, Amounts | None]:
    """Turn Arrow columns into indices and amounts. A leading term may have been split off."""
    keys = []
    for term, column in zip(query.key[-len(batch.keys) :], batch.keys, strict=True):
        with blaming(f"{batch.source}, column '{term}'"):
            keys.append(keys_of(column))
    with blaming(f"{batch.source}, column '{query.weight}'"):
        return compound(keys), None if batch.weights is None else Amounts.of(batch.weights)


@contextmanager
def blaming_columns(query: Query, batch: Batch) -> Iterator[None]:
    """Say in any `DistsketchError` from which file and columns a batch came."""
    columns = ", ".join(f"'{name}'" for name in [*query.key, query.weight] if name)
    with blaming(f"{batch.source}, columns {columns}"):
        yield


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Begin any `DistsketchError` with its culprit, such as a file and a column."""
    try:
        yield
    except DistsketchError as error:
        raise DistsketchError(f"{culprit}: {error}") from None


def widest_row(batch: Batch) -> int:
    """Return the most bytes that one row can take from the dictionaries of a batch's keys."""
    texts = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    return sum(
        pc.max(pc.binary_length(unwrapped(column.dictionary))).as_py() or 0
        for column in batch.keys
        if pa.types.is_dictionary(column.type) and value_type(column.type) in texts
    )


def joined(batches: list[Batch]) -> Batch:
    """Copy batches into one, with no dictionaries."""
    by_column = zip(*map(columns_of, batches), strict=True)
    columns = [pa.concat_arrays([unwrapped(part) for part in parts]) for parts in by_column]
    weights = None if batches[0].weights is None else columns.pop()
    return Batch(batches[0].source, columns, weights)
