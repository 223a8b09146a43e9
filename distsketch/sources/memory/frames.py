"""Tables in memory: Arrow, pandas and Polars, and a Dask DataFrame's partitions.

Only the columns that a job uses are converted to Arrow, so no other column can stop it.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import pyarrow as pa
from dask.delayed import Delayed

from distsketch.errors import prefixed
from distsketch.expr.columns import column_at, column_paths, column_type, find_column
from distsketch.expr.query import Batch, Query
from distsketch.keys.arrays import VIEWS, to_arrow_array, value_type
from distsketch.sources.agreement import Types
from distsketch.sources.batch_sizes import resized
from distsketch.sources.dataset import NO_HINTS, Dataset, Hints, Schema, Shard, ShardedScan

SOURCE = "the table"
# Rows in a task: a few tenths of a second of work, so that its fixed costs are small.
_SHARD_ROWS = 1 << 21

# The types of Polars whose chunks Arrow can use as they are.
_SAME_IN_ARROW = re.compile(r"U?Int(8|16|32|64)|Float(32|64)|String|Binary|Date|Decimal")

# An Arrow table or record batch, or a pandas or Polars DataFrame. Only the first is imported.
Frame = Any


def as_dataset(source: Any) -> Dataset | None:
    """Return a table or a DataFrame as a dataset, or None if the source is neither."""
    if _is_dask_frame(source):
        return DaskDataset(source)
    if isinstance(source, pa.Table | pa.RecordBatch) or _is_pandas(source) or _is_polars(source):
        return FrameDataset(source)
    return None


class ArrowSchema(Schema):
    """The columns of a table or a stream. Only those that are asked about are looked at."""

    def __init__(
        self, top_level: list[str], schema_of: Callable[[str], pa.Schema], source: str
    ) -> None:
        self.top_level, self._schema_of, self._source = top_level, cache(schema_of), source

    def types(self, name: str) -> Types:
        paths = self._paths([name])
        own = find_column(name, paths)
        return {} if own is None else self._types_at(paths[own])

    def bind(self, query: Query) -> tuple[Query, dict[str, Types], list[str]]:
        """Return the resolved query, the types of its terms, and the top-level columns it reads."""
        paths = self._paths(query.candidates)
        query = query.resolved(paths, self._source, lambda name: self._types_at(paths[name]))
        types = {name: self._types_at(paths[name]) for name in query.columns}
        used = {paths[name][0] for name in query.columns}
        chosen = [name for name in dict.fromkeys(self.top_level) if name in used]
        return query, query.result_types(types), chosen

    def _paths(self, candidates: Sequence[str]) -> dict[str, tuple[str, ...]]:
        paths: dict[str, tuple[str, ...]] = {name: (name,) for name in self.top_level}
        for struct in dict.fromkeys(_possible_fields(candidates, self.top_level).values()):
            paths = column_paths(self._schema_of(struct)) | paths
        return {name: paths[name] for name in [*self.top_level, *paths]}

    def _types_at(self, path: tuple[str, ...]) -> Types:
        return {column_type(self._schema_of(path[0]), path, self._source): self._source}


@dataclass(frozen=True, kw_only=True)
class TableScan(ShardedScan):
    table: pa.Table

    def shards(self, least_rows: int) -> list[Shard]:
        rows = max(least_rows, _SHARD_ROWS)
        parts = (Slice(self.table.slice(start, rows)) for start in range(0, len(self.table), rows))
        return [Shard(partial(part.read, self.query)) for part in parts]


class FrameDataset(Dataset):
    """A table that is all in this process. Each column is converted once, if it is used."""

    def __init__(self, frame: Frame) -> None:
        self._converted = converted = cache(lambda name: to_table(frame, [name]))
        self._schema = ArrowSchema(column_names(frame), lambda name: converted(name).schema, SOURCE)

    def schema(self, query: Query) -> ArrowSchema:
        return self._schema

    def bind(self, query: Query, hints: Hints = NO_HINTS) -> TableScan:
        query, term_types, chosen = self._schema.bind(query)
        tables = [self._converted(name) for name in chosen]
        schema = pa.schema([table.field(0) for table in tables])
        table = pa.Table.from_arrays([table.column(0) for table in tables], schema=schema)
        return TableScan(query=query, term_types=term_types, rows=len(table), table=table)


@dataclass(frozen=True, kw_only=True)
class PartitionScan(ShardedScan):
    partitions: Sequence[Delayed]

    def shards(self, least_rows: int) -> list[Shard]:
        return [Shard(partial(_read_partition, self.query), [part]) for part in self.partitions]


class DaskDataset(Dataset, Schema):
    """A Dask DataFrame. It also serves as its `Schema`, which knows the types of numbers alone.

    What a column of Python objects holds, such as which fields, shows only in a partition.
    """

    def __init__(self, frame: Any) -> None:
        from dask.dataframe.utils import make_meta

        self._frame, empty = frame, make_meta(frame)
        self.top_level = column_names(empty)
        self._numbers = {str(name) for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"}
        self._of_empty = ArrowSchema(
            self.top_level, lambda name: to_table(empty, [name]).schema, SOURCE
        )

    def schema(self, query: Query) -> "DaskDataset":
        return self

    def types(self, name: str) -> Types:
        is_number = find_column(name, self.top_level) in self._numbers
        return self._of_empty.types(name) if is_number else {}

    def bind(self, query: Query, hints: Hints = NO_HINTS) -> PartitionScan:
        fields = _possible_fields(query.candidates, self.top_level)
        query, term_types = query.resolved([*self.top_level, *fields], SOURCE), dict[str, Types]()
        used = {fields.get(name, name) for name in query.columns}
        if used <= self._numbers:
            query, term_types, _ = self._of_empty.bind(query)
        frame = self._frame[[name for name in self._frame.columns if str(name) in used]]
        return PartitionScan(query=query, term_types=term_types, partitions=frame.to_delayed())


def column_names(frame: Frame) -> list[str]:
    """Return the top-level names. The named levels of a pandas index count as columns."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return list(frame.schema.names)
    levels = _index_levels(frame) if _is_pandas(frame) else []
    return [str(name) for name in [*frame.columns, *levels]]


def to_table(frame: Frame, chosen: Collection[str]) -> pa.Table:
    """Convert some top-level columns to Arrow. A dictionary stays one."""
    places = [place for place, name in enumerate(column_names(frame)) if name in chosen]
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return pa.table(frame.select(places))
    names = column_names(frame)
    arrays = [_to_arrow(names[place], _column(frame, place)) for place in places]
    return pa.table(arrays, [names[place] for place in places])


def _possible_fields(candidates: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Map each name such as `user.id` that may be a field to the column that would hold it."""
    fields = {}
    for name in candidates:
        if find_column(name, names):
            continue
        for dot in (place for place, letter in enumerate(name) if letter == "."):
            if struct := find_column(name[:dot], names):
                fields[struct + name[dot:]] = struct
    return fields


def selected(batches: Iterable[pa.RecordBatch], query: Query, source: str) -> Iterator[Batch]:
    """Yield the keys and weights of the rows that pass. `source` names the data in errors."""
    for batch in batches:
        paths = column_paths(batch.schema)
        columns = {name: column_at(batch, paths[name]) for name in query.columns}
        yield query.batch(columns, source)


def _read_partition(query: Query, frame: Frame) -> Iterator[Batch]:
    """Read a partition of a Dask DataFrame, whose types are known only now."""
    if not len(frame):  # An empty one has no struct fields to name.
        return
    scan = FrameDataset(frame).bind(query)
    yield from Slice(scan.table).read(scan.query)


@dataclass(frozen=True)
class Slice:
    """Some rows of a table, which pickle alone. Arrow would send the whole table's buffers."""

    table: pa.Table

    def read(self, query: Query) -> Iterator[Batch]:
        return selected(resized(self.table.to_batches()), query, SOURCE)

    def __reduce__(self) -> tuple[Callable[..., "Slice"], tuple[pa.Buffer, pa.Schema]]:
        sink = pa.BufferOutputStream()
        schema = self.table.schema  # A view would take along the text of other rows.
        sent = pa.schema(f.with_type(value_type(f.type)) if f.type in VIEWS else f for f in schema)
        with pa.ipc.new_stream(sink, sent) as writer:
            writer.write_table(self.table if sent == schema else self.table.cast(sent))
        return _read_slice, (sink.getvalue(), schema)


def _read_slice(data: pa.Buffer, schema: pa.Schema) -> Slice:
    table = pa.ipc.open_stream(data).read_all()
    return Slice(table if table.schema == schema else table.cast(schema))


def _is_dask_frame(source: Any) -> bool:
    kind = type(source)
    return hasattr(kind, "to_delayed") and hasattr(kind, "iloc") and source.ndim == 2


def _is_pandas(source: object) -> bool:
    """Look at the class, since a DuckDB relation takes any attribute for one of its columns."""
    return hasattr(type(source), "iloc") and hasattr(type(source), "columns")


def _is_polars(source: object) -> bool:
    return hasattr(type(source), "get_column") and hasattr(type(source), "to_series")


def _index_levels(frame: Frame) -> list[Any]:
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def _column(frame: Frame, place: int) -> Any:
    """Return the pandas or Polars column at a place in `column_names`."""
    if _is_polars(frame):
        return frame.to_series(place)
    width = len(frame.columns)
    if place < width:
        return frame.iloc[:, place]
    return frame.index.get_level_values(_index_levels(frame)[place - width])


def _to_arrow(name: str, values: Any) -> pa.Array | pa.ChunkedArray:
    if hasattr(values.dtype, "pyarrow_dtype"):  # Joining its chunks would spell out dictionaries.
        return pa.array(values)
    if (
        hasattr(type(values), "get_chunks")
        and len(values)
        and _SAME_IN_ARROW.match(str(values.dtype))
    ):
        return pa.chunked_array(values)  # Any other way, Polars copies its chunks and its text.
    with prefixed(f"Column '{name}':"):
        return to_arrow_array(values)
