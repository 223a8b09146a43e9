"""Sources that are Python objects: tables in memory, Dask DataFrames and streams."""

import logging
import secrets
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa
from dask.delayed import Delayed

from distsketch.errors import DistsketchError, UsageError, count
from distsketch.execution.dealing import deal
from distsketch.execution.graph import Stage, add
from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Query
from distsketch.sketch.contents import Origin
from distsketch.sketch.parameters import Parameters
from distsketch.sources import frames, streams
from distsketch.sources.batch_sizes import resized
from distsketch.sources.frames import Needs
from distsketch.sources.scan import Scan, check_types, least_rows, origin_of

_log = logging.getLogger("distsketch")

# A stream that can be read only once is kept, for a second pass, if it is no larger than this.
_KEPT_BYTES = 32 << 20
# One thread draws from a stream, and it cannot feed many more than this. Each holds a sketch.
_STREAM_THREADS = 4


def open_object(source: Any, query: Query, parameters: Parameters) -> Scan:
    """Check a table, a DataFrame or a stream against a query, and make it ready to scan."""
    if _is_dask_frame(source):
        return _open_dask_frame(source, query)
    if frames.is_in_memory(source):
        return _open_table(source, query, parameters)
    return _open_stream(_as_stream(source), query, parameters)


def column_names(source: Any) -> list[str]:
    """Return the top-level columns of anything that `open_object` takes, without reading it."""
    if _is_dask_frame(source):
        return frames.column_names(_empty_partition(source))
    if frames.is_in_memory(source):
        return frames.column_names(source)
    return _as_stream(source).names


def _open_table(frame: frames.Frame, query: Query, parameters: Parameters) -> Scan:
    table, needs = frames.needed_table(frame, query)
    query = needs.query
    check_types(needs.types, query)
    parts = frames.slices(table, least_rows(parameters))
    reads = [partial(part.read, query) for part in parts]
    return Scan(query, [(read, []) for read in reads], _new_origin(query), needs.types)


def _open_dask_frame(frame: Any, query: Query) -> Scan:
    """Make a shard of each partition, with only the columns needed."""
    names = column_names(frame)
    # Only a partition knows what a column of Python objects holds, such as which fields.
    fields = frames.possible_fields(query, names)
    query = query.resolved([*names, *fields], frames.SOURCE)
    used = {fields.get(name, name) for name in query.columns}
    needed = [name for name in frame.columns if str(name) in used]
    frame = frame[needed]
    types: frames.ColumnTypes = {}
    if used <= set(map(str, needed)) and all(dtype.kind in "iuf" for dtype in frame.dtypes):
        # With these known, whole numbers meet those of the other side of a diff in any type.
        _, needs = frames.needed_table(_empty_partition(frame), query)
        query, types = needs.query, needs.types
    read = partial(frames.read_partition, query=query)
    origin = _new_origin(query)
    return Scan(query, [(read, [part]) for part in frame.to_delayed()], origin, types)


def _open_stream(stream: streams.Stream, query: Query, parameters: Parameters) -> Scan:
    with streams.explained():
        needs = Needs.of(query, stream.names, lambda name: stream.schema([name]), streams.SOURCE)
    check_types(needs.types, needs.query)
    if isinstance(stream, streams.OneShot):
        with streams.explained():
            table = stream.whole(needs.chosen, _KEPT_BYTES)
        if table is not None:
            if not len(table):
                _log.warning("The stream gave no rows. If it has been read before, make a new one.")
            return _open_table(table, needs.query, parameters)
    return _StreamScan(
        needs.query,
        [],
        _new_origin(needs.query),
        needs.types,
        repeatable=stream.repeatable,
        passes=_Passes(stream, needs.chosen),
    )


@dataclass
class _Passes:
    """Reads a stream as often as it is asked to, and checks that its length stays the same."""

    stream: streams.Stream
    chosen: list[str]
    rows: int | None = None  # On the first pass that reached the end.

    def batches(self) -> Generator[pa.RecordBatch, None, None]:
        rows = 0
        with streams.explained():
            for batch in resized(self.stream.batches(self.chosen)):
                rows += batch.num_rows
                yield batch
        if self.rows not in (None, rows):
            raise DistsketchError(
                f"The stream gave {count(self.rows or 0, 'row')}, and then {rows:,} when it was "
                "read again. Its data is changing, or can be read only once. Write the rows to "
                "Parquet first, or pass a RecordBatchReader, which is never read twice."
            )
        self.rows = rows


@dataclass(frozen=True)
class _StreamScan(Scan):
    """A stream cannot be sent to a worker, and sending its rows costs more than encoding them.

    So it is read here and now, on a few threads, and only what they make enters the graph.
    """

    passes: _Passes = field(kw_only=True)

    def tasks(
        self, name: str, function: Callable[..., Any], after: Sequence[Delayed] = ()
    ) -> list[Delayed]:
        """Read the stream through `function`, and return tasks that hold its results."""
        here, function = ThreadRunner(), self.adapting(function)
        inputs = here.compute(after, name, []) if after else []

        def work(share: Iterator[pa.RecordBatch]) -> Any:
            selected = frames.selected(share, self.query, streams.SOURCE)
            return function(self.query, selected, *inputs)

        # A query that is left open after an error would block its connection.
        with closing(self.passes.batches()) as batches:
            results = deal(batches, work, min(_STREAM_THREADS, here.threads))
        stage = Stage(name)
        return [stage.task(add, result) for result in results]


def _as_stream(source: Any) -> streams.Stream:
    stream = None if type(source).__name__ == "Series" else streams.as_stream(source)
    if stream is None:
        raise UsageError(
            "A source is a path, a URL, a list of them, an Arrow table, stream or dataset, a "
            f"pandas, Polars or Dask DataFrame, or a DuckDB relation, not {type(source).__name__}."
        )
    return stream


def _is_dask_frame(source: Any) -> bool:
    kind = type(source)
    return hasattr(kind, "to_delayed") and hasattr(kind, "iloc") and source.ndim == 2


def _empty_partition(frame: Any) -> frames.Frame:
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def _new_origin(query: Query) -> Origin:
    """Rows in memory have no stamp to know them by, so each reading counts as other rows."""
    return origin_of(query, [], [secrets.randbits(64)])
