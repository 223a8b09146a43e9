"""Tables in memory: Arrow, pandas and Polars, and a Dask DataFrame's partitions.

Only the columns that a job uses are converted to Arrow, so no other column can stop it.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr.columns import column_at, column_paths, column_type, find_column
from distsketch.expr.query import Batch, Query
from distsketch.keys.arrays import to_arrow_array
from distsketch.sources.batch_sizes import resized

SOURCE = "the table"
# Rows in a task: a few tenths of a second of work, so that its fixed costs are small.
_SHARD_ROWS = 1 << 21

# An Arrow table or record batch, or a pandas or Polars DataFrame. Only the first is imported.
Frame = Any
# For each column, its type and the source that has it, as `check_types` takes them.
ColumnTypes = dict[str, dict[pa.DataType, str]]


def is_in_memory(source: object) -> bool:
    """Whether a source is a table that is all in this process."""
    return isinstance(source, pa.Table | pa.RecordBatch) or _is_pandas(source) or _is_polars(source)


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


@dataclass(frozen=True)
class Needs:
    """What a job needs of a table or a stream, once its names have been looked up there."""

    query: Query
    chosen: list[str]  # The top-level columns to read.
    types: ColumnTypes

    @classmethod
    def of(
        cls,
        query: Query,
        names: Sequence[str],
        schema_of: Callable[[str], pa.Schema],
        source: str,
    ) -> "Needs":
        """Bind a query to a source's columns. Only those in use are given to `schema_of`."""
        schema_of_one = cache(schema_of)
        paths: dict[str, tuple[str, ...]] = {name: (name,) for name in names}
        for struct in dict.fromkeys(possible_fields(query, names).values()):
            for name, path in column_paths(schema_of_one(struct)).items():
                paths.setdefault(name, path)

        def types_of(name: str) -> list[pa.DataType]:
            return [column_type(schema_of_one(paths[name][0]), paths[name], source)]

        query = query.resolved(paths, source, types_of)
        used = {paths[name][0] for name in query.columns}
        types = {name: dict.fromkeys(types_of(name), source) for name in query.columns}
        chosen = [name for name in dict.fromkeys(names) if name in used]
        return cls(query, chosen, types)


def possible_fields(query: Query, names: Sequence[str]) -> dict[str, str]:
    """Map each name such as `user.id` that may be a field to the column that would hold it."""
    fields = {}
    for name in query.candidates:
        if find_column(name, names):
            continue
        for dot in (place for place, letter in enumerate(name) if letter == "."):
            if struct := find_column(name[:dot], names):
                fields[struct + name[dot:]] = struct
    return fields


def needed_table(frame: Frame, query: Query) -> tuple[pa.Table, Needs]:
    """Convert the columns that a query needs, each of them once."""
    converted = cache(lambda name: to_table(frame, [name]))
    names = column_names(frame)
    needs = Needs.of(query, names, lambda name: converted(name).schema, SOURCE)
    tables = [converted(name) for name in needs.chosen]
    schema = pa.schema([table.field(0) for table in tables])
    return pa.Table.from_arrays([table.column(0) for table in tables], schema=schema), needs


def selected(batches: Iterable[pa.RecordBatch], query: Query, source: str) -> Iterator[Batch]:
    """Filter each batch, and take its key and weight."""
    for batch in batches:
        paths = column_paths(batch.schema)
        columns = {name: column_at(batch, paths[name]) for name in query.columns}
        yield query.batch(columns, source)


def read_partition(frame: Frame, query: Query) -> Iterator[Batch]:
    """Read a partition of a Dask DataFrame, whose types are known only now."""
    if not len(frame):  # An empty one has no struct fields to name.
        return
    table, needs = needed_table(frame, query)
    yield from Slice(table).read(needs.query)


@dataclass(frozen=True)
class Slice:
    """Some rows of a table. Arrow would pickle the whole table's buffers with them."""

    table: pa.Table

    def read(self, query: Query) -> Iterator[Batch]:
        return selected(resized(self.table.to_batches()), query, SOURCE)

    def __reduce__(self) -> tuple[Callable[[pa.Buffer], "Slice"], tuple[pa.Buffer]]:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as writer:
            writer.write_table(self.table)
        return _read_slice, (sink.getvalue(),)


def slices(table: pa.Table, least_rows: int) -> list[Slice]:
    """Cut a table into shards, without copying it."""
    rows = max(least_rows, _SHARD_ROWS)
    return [Slice(table.slice(start, rows)) for start in range(0, len(table), rows)]


def _read_slice(data: pa.Buffer) -> Slice:
    return Slice(pa.ipc.open_stream(data).read_all())


def _is_pandas(source: object) -> bool:
    """Asked of the class, as a query may answer to any attribute by taking it for a column."""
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
    try:
        return to_arrow_array(values)
    except DistsketchError as error:
        raise DistsketchError(f"Column '{name}': {error}") from None
