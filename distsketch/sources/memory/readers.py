"""Other libraries' queries and readers, each as a `Stream` of Arrow batches.

Each library is recognised without importing it: no one has its objects unless it is imported.
"""

import copy
import sys
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError, redact
from distsketch.sources.batch_sizes import BATCH_ROWS
from distsketch.sources.memory import frames

if TYPE_CHECKING:
    import duckdb
    import polars as pl
    import pyarrow.dataset as ds

SOURCE = "the stream"
READ_ONCE = (
    "The stream can be read only once. For a second pass, give a DuckDB relation, a Polars "
    "LazyFrame or a pyarrow dataset, or write the rows to a file first."
)

# About what Arrow and Python spend on a batch besides its buffers.
_BATCH_OVERHEAD_BYTES = 2000
_QUOTE = '"'

# Readers that a job has begun on. A second job would get the rest of the rows, and not know it.
_BEGUN: "weakref.WeakSet[pa.RecordBatchReader]" = weakref.WeakSet()


class Stream(Protocol):
    """Columns that are chosen by their top-level names, and then read from start to end."""

    names: list[str]
    repeatable: bool  # Whether `batches` may be called again.

    def schema(self, chosen: Sequence[str]) -> pa.Schema:
        """Return the fields of some columns, without reading a row."""

    def batches(self, chosen: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Yield the rows of some columns, in batches of any size."""


def as_stream(source: Any) -> Stream | None:
    """Return a source as a stream, or None if it is not one."""
    if type(source).__name__ == "Series":  # It is an Arrow stream, but of one bare column.
        return None
    with explained():
        if _is_a(source, "duckdb", "DuckDBPyRelation"):
            return _Relation(source)
        if _is_a(source, "polars", "LazyFrame"):
            return _LazyFrame(source)
        if _is_a(source, "pyarrow.dataset", "Dataset"):
            return _Dataset(source)
        if _is_a(source, "pyarrow.dataset", "Scanner"):  # It may be over a reader, and cannot say.
            return OneShot(source.projected_schema, source)
        if isinstance(source, pa.RecordBatchReader):
            return OneShot(source.schema, source)
        if hasattr(source, "__arrow_c_stream__"):
            reader = pa.RecordBatchReader.from_stream(source)
            return OneShot(reader.schema, reader)
    return None


@contextmanager
def explained() -> Iterator[None]:
    """Turn the failure of a stream's own library, or of the caller's code, into our error."""
    try:
        yield
    except (DistsketchError, MemoryError):
        raise
    except Exception as error:
        cause = redact(str(error)).strip() or type(error).__name__
        raise DistsketchError(f"Cannot read {SOURCE}: {cause}") from error


class OneShot:
    """A stream that cannot go back to its start: a reader, a scanner or any Arrow C stream."""

    repeatable = False

    def __init__(self, schema: pa.Schema, source: "pa.RecordBatchReader | ds.Scanner") -> None:
        self.names: list[str] = schema.names
        self._schema, self._source = schema, source
        self._rest: Iterator[pa.RecordBatch] | None = None
        self._read_ahead: deque[pa.RecordBatch] = deque()
        self._is_spent = False

    def schema(self, chosen: Sequence[str]) -> pa.Schema:
        return pa.schema([field for field in self._schema if field.name in chosen])

    def whole(self, chosen: Sequence[str], most_bytes: int) -> pa.Table | None:
        """Return all the rows if they fit in `most_bytes`. If not, `batches` still gives all."""
        size = 0
        for batch in self._unread(chosen):
            self._read_ahead.append(batch)
            size += batch.get_total_buffer_size() + _BATCH_OVERHEAD_BYTES
            if size > most_bytes:
                return None
        return pa.Table.from_batches(self._read_ahead, self.schema(chosen))

    def batches(self, chosen: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if self._is_spent:
            raise DistsketchError(READ_ONCE)
        self._is_spent = True
        while self._read_ahead:
            yield self._read_ahead.popleft()
        yield from self._unread(chosen)

    def _unread(self, chosen: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if self._rest is None:
            reader = self._source
            if reader in _BEGUN:
                raise UsageError(
                    "This stream has been read before, and cannot go back to its start. "
                    "Make a new one."
                )
            if isinstance(reader, pa.RecordBatchReader):
                _BEGUN.add(reader)
            else:
                reader = reader.to_reader()
            places = [place for place, name in enumerate(self.names) if name in chosen]
            self._rest = (batch.select(places) for batch in reader)
        return self._rest


class _Relation:
    """A DuckDB query. It is run with just the chosen columns, so DuckDB reads no others."""

    repeatable = True

    def __init__(self, relation: "duckdb.DuckDBPyRelation") -> None:
        self.names = list(relation.columns)
        self._relation = relation

    def schema(self, chosen: Sequence[str]) -> pa.Schema:
        return self._reader(chosen, schema_only=True).schema

    def batches(self, chosen: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with self._reader(chosen, schema_only=False) as reader:
            yield from reader

    def _reader(self, chosen: Sequence[str], *, schema_only: bool) -> pa.RecordBatchReader:
        # By position, as DuckDB's names can repeat, or differ in case alone.
        columns = [
            f'#{position} as "{name.replace(_QUOTE, 2 * _QUOTE)}"'
            for position, name in enumerate(self.names, start=1)
            if name in chosen
        ]
        query: Any = self._relation.project(", ".join(columns))
        if schema_only:
            query = query.limit(0)
        return query.to_arrow_reader(BATCH_ROWS)


class _LazyFrame:
    """A Polars query, run by its streaming engine with just the chosen columns."""

    repeatable = True

    def __init__(self, frame: "pl.LazyFrame") -> None:
        self.names = frame.collect_schema().names()
        self._frame = frame

    def schema(self, chosen: Sequence[str]) -> pa.Schema:
        empty = self._narrowed(chosen).collect_schema().to_frame()
        return frames.to_table(empty, chosen).schema

    def batches(self, chosen: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for part in self._narrowed(chosen).collect_batches(chunk_size=BATCH_ROWS, lazy=True):
            yield from frames.to_table(part, chosen).to_batches()

    def _narrowed(self, chosen: Sequence[str]) -> "pl.LazyFrame":
        import polars as pl

        # By position, as Polars takes a name such as `*` for a pattern.
        return self._frame.select(pl.nth([self.names.index(name) for name in chosen]))


class _Dataset:
    """A pyarrow dataset, of any format, scanned for just the chosen columns."""

    repeatable = True

    def __init__(self, dataset: "ds.Dataset") -> None:
        self.names: list[str] = dataset.schema.names
        self._dataset = dataset

    def schema(self, chosen: Sequence[str]) -> pa.Schema:
        return pa.schema([field for field in self._dataset.schema if field.name in chosen])

    def batches(self, chosen: Sequence[str]) -> Iterator[pa.RecordBatch]:
        import pyarrow.dataset as ds

        scan = partial(
            self._dataset.to_batches,
            columns={name: ds.field(name) for name in chosen},
            batch_size=BATCH_ROWS,
            # With any reading ahead, Arrow buffers whole files for a consumer that is slower.
            batch_readahead=0,
            fragment_readahead=0,
            use_threads=False,
        )
        options = None
        if isinstance(getattr(self._dataset, "format", None), ds.ParquetFileFormat):
            options = copy.copy(self._dataset.format.default_fragment_scan_options)
            options.pre_buffer = False  # It would hold all the chosen bytes of a file.
        batches = scan(fragment_scan_options=options)
        try:
            first = list(islice(batches, 1))
        except OSError:  # Arrow leaves decryption keys out of a copy, and cannot say if it had any.
            first, batches = [], scan()
        yield from chain(first, batches)


def _is_a(source: object, module: str, class_name: str) -> bool:
    return isinstance(source, getattr(sys.modules.get(module), class_name, ()))
