"""The graph that encodes each shard and sums the sketches. Its tasks are pure."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dask.delayed import Delayed
from dask.sizeof import sizeof

from distsketch.errors import DistsketchError
from distsketch.execution.graph import step, tree_sum
from distsketch.expr.query import Batch, Query
from distsketch.keys.indexing import Keys, compound, keys_of
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.encoder import Encoder
from distsketch.sketch.parameters import Parameters
from distsketch.sources.dataset import Scan


class Flow(NamedTuple):
    """A graph that ends in a sketch's contents."""

    contents: Delayed
    leaves: list[Delayed]  # The tasks whose end is progress.


def encoded(source: Scan, parameters: Parameters) -> Flow:
    leaves = source.tasks(
        "encode-shard", partial(encode_shard, parameters), least_rows=parameters.least_shard_rows
    )
    total = tree_sum("sum-sketches", leaves, parameters.matrix.size)
    return Flow(step("label-sketch", _labelled, source.origin, after=[total]), leaves)


def _labelled(origin: Origin, contents: Contents) -> Contents:
    return replace(contents, origin=origin)


def encode_shard(parameters: Parameters, query: Query, batches: Iterable[Batch]) -> Contents:
    encoder = Encoder(Contents.empty(parameters), hold_batches=True)
    for batch in batches:
        add_batch(encoder, query, batch)
    return encoder.finish()


def add_batch(encoder: Encoder, query: Query, batch: Batch) -> None:
    """Add a batch, or say from which file and columns it was refused."""
    keys, weights = read_batch(query, batch)
    try:
        encoder.add(keys, weights)
    except DistsketchError as error:
        columns = ", ".join(f"'{name}'" for name in [*query.key, query.weight] if name)
        raise DistsketchError(f"{batch.source}, columns {columns}: {error}") from None


def read_batch(query: Query, batch: Batch) -> tuple[Keys, Amounts | None]:
    """Turn Arrow columns into indices and amounts. A leading term may have been split off."""
    keys = []
    for term, column in zip(query.key[-len(batch.keys) :], batch.keys, strict=True):
        with _blaming(batch, term):
            keys.append(keys_of(column))
    with _blaming(batch, query.weight):
        return compound(keys), None if batch.weights is None else Amounts.of(batch.weights)


@contextmanager
def _blaming(batch: Batch, term: str | None) -> Iterator[None]:
    try:
        yield
    except DistsketchError as error:
        raise DistsketchError(f"{batch.source}, column '{term}': {error}") from None


def size_in_bytes(contents: Contents) -> int:
    """Tell Dask what a partial sketch weighs, so that it moves few and counts their memory."""
    return contents.nbytes


sizeof.register(Contents, size_in_bytes)
