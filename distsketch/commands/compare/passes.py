"""The two passes over a table: sketch every row, then fetch the few that did not cancel."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed
from dask.sizeof import sizeof

from distsketch.errors import DistsketchError
from distsketch.execution.graph import tree_sum
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array, u64
from distsketch.keys.arrays import from_numpy, unwrapped, value_type
from distsketch.recovery.peeling.table import entry_words
from distsketch.rows.hasher import RowHasher
from distsketch.rows.sketch import RowContents, RowEncoder
from distsketch.sources.dataset import Scan

# A table of this many flags lets through 4% of other rows, where 40,000 ids are wanted.
_FLAGS = 1 << 20

sizeof.register(RowContents, lambda contents: contents.nbytes)


def encoded(source: Scan, hasher: RowHasher) -> tuple[Delayed, list[Delayed]]:
    """Return the task that sums the sketches of all shards, and the tasks that make those."""
    leaves = source.tasks("encode-rows", partial(_encode_shard, hasher))
    return tree_sum("sum-sketches", leaves), leaves


def _encode_shard(hasher: RowHasher, query: Query, batches: Iterable[Batch]) -> RowContents:
    encoder = RowEncoder(hasher)
    for batch in batches:
        with _naming(batch):
            encoder.add(batch.keys)
    return encoder.contents


def counted(source: Scan) -> tuple[Delayed, list[Delayed]]:
    """Like `encoded`, but for the number of rows alone."""
    leaves = source.tasks("count-rows", _count_shard)
    return tree_sum("sum-counts", leaves), leaves


def _count_shard(query: Query, batches: Iterable[Batch]) -> int:
    return sum(len(batch.keys[0]) for batch in batches)


@dataclass(frozen=True)
class Wanted:
    """Entries to look for, in the order of their words."""

    numbers: Array  # Among all the entries that were recovered.
    ids: Array
    words: Array
    whole: Array  # For which of them the row itself is wanted, and not only its cells' hashes.


@dataclass(frozen=True)
class Found:
    """Entries that were met, in parts. One with copies in several shards is in several parts."""

    vectors: list[tuple[Array, Array]] = field(default_factory=list)  # Numbers, and their hashes.
    rows: list[tuple[Array, list[pa.Array]]] = field(default_factory=list)  # Numbers, and columns.

    def __add__(self, other: "Found") -> "Found":
        return Found(self.vectors + other.vectors, self.rows + other.rows)


def fetched(source: Scan, hasher: RowHasher, wanted: Delayed) -> tuple[Delayed, list[Delayed]]:
    """Like `encoded`, but for what is `Found` of the `Wanted`."""
    leaves = source.tasks("fetch-rows", partial(_fetch_shard, hasher), after=[wanted])
    return tree_sum("gather-rows", leaves), leaves


def _fetch_shard(
    hasher: RowHasher, query: Query, batches: Iterable[Batch], wanted: Wanted
) -> Found:
    found, is_met = Found(), np.zeros(len(wanted.words), bool)
    flags = np.zeros(_FLAGS, bool)
    flags[wanted.ids % u64(_FLAGS)] = True
    for batch in batches:
        with _naming(batch):
            ids = hasher.row_ids(batch.keys) >> u64(16)
        rows = np.flatnonzero(flags.take(ids.view(np.int64) & (_FLAGS - 1)))
        if not len(rows):
            continue
        candidates = [_taken(array, rows) for array in batch.keys]
        hashed = hasher.entries(hasher.hashed(candidates))
        words = entry_words(hashed.ids, hashed.contents)
        places = np.minimum(np.searchsorted(wanted.words, words), len(is_met) - 1)
        hits = np.flatnonzero((wanted.words[places] == words) & ~is_met[places])
        places, firsts = np.unique(places[hits], return_index=True)
        hits, is_whole = hits[firsts], wanted.whole[places]
        is_met[places] = True
        if len(hits):
            found.vectors.append((wanted.numbers[places], hashed.cells.T[hits]))
        if is_whole.any():
            columns = [unwrapped(_taken(array, hits[is_whole])) for array in candidates]
            found.rows.append((wanted.numbers[places[is_whole]], columns))
    return found


def _taken(array: pa.Array, rows: Array) -> pa.Array:
    """Take rows. A dictionary stays one, as its entries may be long."""
    if not pa.types.is_dictionary(array.type):
        array = unwrapped(array)
        if (plain := _without_views(array.type)) != array.type:
            array = array.cast(plain)
    return array.take(from_numpy(rows))


def _without_views(type_: pa.DataType) -> pa.DataType:
    """Arrow cannot take rows of a list or a struct that holds views of text."""
    fields = [type_.field(number) for number in range(type_.num_fields)]
    plain = [each.with_type(_without_views(each.type)) for each in fields]
    if plain == fields:
        is_view = type_ in (pa.string_view(), pa.binary_view())
        return value_type(type_) if is_view else type_
    if pa.types.is_map(type_):
        return pa.map_(*plain[0].type)
    return pa.struct(plain) if pa.types.is_struct(type_) else pa.large_list(plain[0])


@contextmanager
def _naming(batch: Batch) -> Iterator[None]:
    try:
        yield
    except DistsketchError as error:
        raise DistsketchError(f"{batch.source}, {error}") from None
