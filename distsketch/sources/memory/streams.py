"""A stream as a dataset: rows that come a batch at a time, in the process that holds them."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from distsketch.errors import DistsketchError, count
from distsketch.execution.graph import Stage, add
from distsketch.execution.round_robin import deal
from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Batch, Query
from distsketch.notes import tell
from distsketch.sources.batch_sizes import resized
from distsketch.sources.dataset import LEAST_SHARD_ROWS, NO_HINTS, Dataset, Hints, Scan
from distsketch.sources.memory.frames import ArrowSchema, TableScan, selected
from distsketch.sources.memory.readers import SOURCE, OneShot, Stream, as_stream, explained
from distsketch.sources.shard_encoder import read_batch

# A stream that can be read only once is kept, for a second pass, if it is no larger than this.
_KEPT_BYTES = 32 << 20
# One thread draws from a stream, and it cannot feed many more than this. Each holds a sketch.
_STREAM_THREADS = 4
# A query's floats differ by rounding from one run to the next, which is no change in its data.
_WEIGHT_TOLERANCE = 1e-9
_CHANGING = (
    "Its data is changing, or can be read only once. Write the rows to Parquet first, or pass a "
    "RecordBatchReader, which is never read twice."
)


def as_dataset(source: Any) -> Dataset | None:
    """Return a reader or another library's query as a dataset, or None if it is neither."""
    stream = as_stream(source)
    return None if stream is None else StreamDataset(stream)


class StreamDataset(Dataset):
    def __init__(self, stream: Stream) -> None:
        def schema_of(name: str) -> pa.Schema:
            with explained():
                return stream.schema([name])

        self._stream, self._schema = stream, ArrowSchema(stream.names, schema_of, SOURCE)

    def schema(self, query: Query) -> ArrowSchema:
        return self._schema

    def bind(self, query: Query, hints: Hints = NO_HINTS) -> Scan:
        stream, (query, term_types, chosen) = self._stream, self._schema.bind(query)
        with explained():
            table = stream.whole(chosen, _KEPT_BYTES) if isinstance(stream, OneShot) else None
        if table is None:
            passes = _Passes(stream, chosen)
            return StreamScan(
                query=query, term_types=term_types, repeatable=stream.repeatable, passes=passes
            )
        if not len(table):
            tell("The stream gave no rows. If it has been read before, make a new one.")
        return TableScan(query=query, term_types=term_types, rows=len(table), table=table)


@dataclass
class _Checksum:
    """Sums over the keys and the weights of some rows, which do not depend on their order."""

    indices: int = 0
    weights: float = 0.0  # Of their absolute values.
    is_whole: bool = False  # Whether the batches were read to their end.

    def of(self, query: Query, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches, and add each."""
        for batch in batches:
            keys, amounts = read_batch(query, batch)
            indices = keys.indices if keys.codes is None else keys.indices.take(keys.codes)
            self.indices += int(indices.sum(dtype=np.uint64))
            if amounts is not None:
                self.weights += float(np.abs(amounts.values).sum(dtype=float)) / 10**amounts.scale
            yield batch
        self.is_whole = True


@dataclass
class _Passes:
    """Reads a stream as often as it is asked to, and checks that its rows stay the same."""

    stream: Stream
    chosen: list[str]
    rows: int | None = None  # On the first pass that reached the end.
    sums: tuple[int, float] | None = None  # Of its indices and its weights, likewise.

    def batches(self) -> Generator[pa.RecordBatch, None, None]:
        rows = 0
        with explained():
            for batch in resized(self.stream.batches(self.chosen)):
                rows += batch.num_rows
                yield batch
        if self.rows not in (None, rows):
            raise DistsketchError(
                f"The stream gave {count(self.rows or 0, 'row')}, and then {rows:,} when it was "
                f"read again. {_CHANGING}"
            )
        self.rows = rows

    def check(self, shares: Sequence[_Checksum]) -> None:
        """Raise if the threads' shares of a pass do not add up to the first pass."""
        if not shares or not all(share.is_whole for share in shares):
            return
        indices = sum(share.indices for share in shares) % 2**64
        weights = sum(share.weights for share in shares)
        first_indices, first_weights = self.sums = self.sums or (indices, weights)
        is_close = math.isclose(weights, first_weights, rel_tol=_WEIGHT_TOLERANCE)
        if indices != first_indices or not is_close:
            raise DistsketchError(
                f"The stream gave other keys or weights when it was read again. {_CHANGING}"
            )


@dataclass(frozen=True, kw_only=True)
class StreamScan(Scan):
    passes: _Passes

    def tasks(
        self,
        name: str,
        function: Callable[..., Any],
        after: Sequence[Delayed] = (),
        least_rows: int = LEAST_SHARD_ROWS,
    ) -> list[Delayed]:
        checksums: list[_Checksum] = []

        def work(share: Iterator[pa.RecordBatch], *inputs: object) -> Any:
            batches = map(self.conform, selected(share, self.query, SOURCE))
            if self.repeatable and self.key_types:  # `compare` has none, and hashes whole rows.
                checksums.append(checksum := _Checksum())
                return function(self.query, checksum.of(self.query, batches), *inputs)
            return function(self.query, batches, *inputs)

        tasks = computed_here(name, self.passes.batches(), work, after)
        self.passes.check(checksums)
        return tasks


def computed_here(
    name: str, items: Generator[Any, None, None], work: Callable[..., Any], after: Sequence[Delayed]
) -> list[Delayed]:
    """Call `work(share, *after)` on a few threads now, and return tasks that hold its results.

    A stream cannot be sent to a worker, and sending its rows costs more than encoding them.
    """
    here = ThreadRunner()
    inputs = here.compute(after, name, []) if after else []
    with closing(items):  # A query that is left open after an error would block its connection.
        results = deal(
            items, lambda share: work(share, *inputs), min(_STREAM_THREADS, here.threads)
        )
    stage = Stage(name)
    return [stage.task(add, result) for result in results]
