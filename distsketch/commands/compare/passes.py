"""Tasks that read a side's rows: to sketch them, to count them, and to fetch some of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed
from dask.sizeof import sizeof

from distsketch.errors import DistsketchError, prefixed
from distsketch.execution.graph import Stage, add, step, tree_sum
from distsketch.execution.runners import Runner
from distsketch.expr.query import Batch, Query
from distsketch.jit import Array
from distsketch.keys.arrays import VIEWS, taken, unwrapped, value_type
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.rows.hasher import RowHasher, short_contents, short_ids
from distsketch.rows.sketch import RowContents, RowEncoder
from distsketch.sources.batch_sizes import small_ones_joined
from distsketch.sources.dataset import Scan, ShardedScan

# A row's place is its number in its shard, plus the shard's number times this.
PLACES_A_SHARD = 1 << 40
# Comparing a row costs far more than summing a key, so smaller shards pay.
_LEAST_SHARD_ROWS = 100_000

Reader = Callable[[], Iterable[Batch]]

sizeof.register(RowContents, lambda contents: contents.nbytes)


class Graph(NamedTuple):
    total: Delayed
    leaves: list[Delayed]  # The tasks that read rows.


def computed(graphs: Mapping[str, Graph], label: str, runner: Runner) -> dict[str, Any]:
    """Compute several graphs at once."""
    leaves = [leaf for graph in graphs.values() for leaf in graph.leaves]
    totals = [graph.total for graph in graphs.values()]
    return dict(zip(graphs, runner.compute(totals, label, leaves) if totals else [], strict=True))


def shard_readers(scan: Scan) -> list[Reader] | None:
    """Return a function that reads each shard, or None if only `scan.tasks` can read them."""
    if not isinstance(scan, ShardedScan):
        return None
    shards = scan.shards(_LEAST_SHARD_ROWS)
    if any(shard.inputs for shard in shards):
        return None
    return [partial(_conformed, scan.conform, shard.read) for shard in shards]


def _conformed(conform: Callable[[Batch], Batch], read: Reader) -> Iterator[Batch]:
    return small_ones_joined(map(conform, read()))


def encoded(scan: Scan, hasher: RowHasher) -> Graph:
    """Return the graph of a side's `RowContents`."""
    leaves = scan.tasks("encode-rows", partial(_encode_shard, hasher))
    return Graph(tree_sum("sum-sketches", leaves), leaves)


def _encode_shard(hasher: RowHasher, query: Query, batches: Iterable[Batch]) -> RowContents:
    encoder = RowEncoder(hasher)
    for batch in small_ones_joined(batches):
        with prefixed(f"{batch.source},"):
            encoder.add(batch.keys)
    return encoder.contents


def counted(scan: Scan) -> Graph:
    """Return the graph of a side's number of rows."""
    leaves = scan.tasks("count-rows", _count_shard)
    return Graph(tree_sum("sum-counts", leaves), leaves)


def _count_shard(query: Query, batches: Iterable[Batch]) -> int:
    return sum(len(batch.keys[0]) for batch in batches)


class Wanted(NamedTuple):
    """Distinct rows to look for, by their short hashes. Their positions here number them."""

    ids: Array
    contents: Array
    whole: Array  # For which the values are wanted. Of the others, only hashes of cells are.
    places: Array | None = None  # Where they were seen, if that is known.


@dataclass(frozen=True)
class Found:
    """Wanted rows, in parts that each have their numbers. A row may be in several parts."""

    cells: list[tuple[Array, Array]] = field(default_factory=list)  # As a sketch hashes them.
    rows: list[tuple[Array, list[pa.Array]]] = field(default_factory=list)  # By column.

    def __add__(self, other: "Found") -> "Found":
        return Found(self.cells + other.cells, self.rows + other.rows)


def fetch(
    scans: Mapping[str, Scan], wanted: Mapping[str, Wanted], hasher: RowHasher, runner: Runner
) -> dict[str, Found]:
    """Read the wanted rows of each side. Raises `DistsketchError` if one is no longer there."""
    graphs = {s: _fetched(scans[s], own, hasher) for s, own in wanted.items() if len(own.ids)}
    found = {side: Found() for side in wanted} | computed(graphs, "Fetching rows", runner)
    for side, own in wanted.items():
        is_met = np.zeros(len(own.ids), bool)
        for numbers, _ in found[side].cells:
            is_met[numbers] = True
        if not is_met.all():
            raise changed_meanwhile(side)
    return found


def changed_meanwhile(side: str) -> DistsketchError:
    return DistsketchError(
        f"{side.upper()} gave other rows when it was read again. It changed during the job, or "
        "its values are computed afresh. Compare a copy that stands still."
    )


def _fetched(scan: Scan, wanted: Wanted, hasher: RowHasher) -> Graph:
    """Where their places are known, read only the shards that hold the rows, until all are met."""
    readers = shard_readers(scan)
    if wanted.places is None or readers is None:
        task = step("take-wanted", add, wanted)
        leaves = scan.tasks("fetch-rows", partial(_fetch_anywhere, hasher), after=[task])
    else:
        stage, shards = Stage("fetch-rows"), wanted.places // PLACES_A_SHARD
        leaves = []
        for shard in np.unique(shards).tolist():
            numbers = np.flatnonzero(shards == shard)
            own = Wanted(wanted.ids[numbers], wanted.contents[numbers], wanted.whole[numbers])
            leaves.append(stage.task(_fetch_from, hasher, readers[shard], own, numbers))
    return Graph(tree_sum("gather-rows", leaves), leaves)


def _fetch_anywhere(
    hasher: RowHasher, query: Query, batches: Iterable[Batch], wanted: Wanted
) -> Found:
    return sum(_matches(hasher, batches, wanted, np.arange(len(wanted.ids))), Found())


def _fetch_from(hasher: RowHasher, read: Reader, wanted: Wanted, numbers: Array) -> Found:
    found, missing = Found(), len(numbers)
    for part in _matches(hasher, read(), wanted, numbers):
        found, missing = found + part, missing - len(part.cells[0][0])
        if not missing:
            break
    return found


def _matches(
    hasher: RowHasher, batches: Iterable[Batch], wanted: Wanted, numbers: Array
) -> Iterator[Found]:
    """Yield the wanted rows of each batch that has some. Each row is yielded once."""
    ids, contents = HashTable(np.unique(wanted.ids)), HashTable(wanted.contents)
    is_met = np.zeros(len(numbers), bool)
    for batch in batches:
        with prefixed(f"{batch.source},"):
            rows = np.flatnonzero(ids.find(short_ids(hasher.row_ids(batch.keys))) != NOWHERE)
            if not len(rows):
                continue
            candidates = rows_of(batch.keys, rows)
            hashes = hasher.hashed(candidates)
        lines, hits = np.unique(contents.find(short_contents(hashes.contents)), return_index=True)
        is_new = (lines != NOWHERE) & ~is_met[lines]
        if not is_new.any():
            continue
        lines, hits = lines[is_new], hits[is_new]
        is_met[lines], is_whole = True, wanted.whole[lines]
        found = Found([(numbers[lines], hasher.entries(hashes).cells[:, hits])])
        if is_whole.any():
            columns = list(map(unwrapped, rows_of(candidates, hits[is_whole])))
            found.rows.append((numbers[lines[is_whole]], columns))
        yield found


def rows_of(arrays: Sequence[pa.Array], rows: Array) -> list[pa.Array]:
    """Take some rows of a batch. A dictionary stays one, as its entries may be long."""
    return [taken(_takeable(array), rows) for array in arrays]


def _takeable(array: pa.Array) -> pa.Array:
    if array.type in VIEWS or pa.types.is_dictionary(array.type):
        return array
    array = unwrapped(array)
    plain = _without_views(array.type)
    return array if plain == array.type else array.cast(plain)


def _without_views(type_: pa.DataType) -> pa.DataType:
    """Arrow cannot take rows of a list or a struct that holds views of text."""
    fields = [type_.field(number) for number in range(type_.num_fields)]
    plain = [each.with_type(_without_views(each.type)) for each in fields]
    if plain == fields:
        return value_type(type_) if type_ in VIEWS else type_
    if pa.types.is_map(type_):
        return pa.map_(*plain[0].type)
    return pa.struct(plain) if pa.types.is_struct(type_) else pa.large_list(plain[0])
