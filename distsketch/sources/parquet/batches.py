"""Reading some columns of an open Parquet file, in batches of bounded size."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.expr.columns import column_at
from distsketch.keys.arrays import VIEWS, longest_value, unwrapped
from distsketch.sources.batch_sizes import resized
from distsketch.sources.parquet.cursor import RawBatch, in_step
from distsketch.sources.parquet.file_schema import StoredColumn
from distsketch.sources.parquet.metadata import is_plain_only
from distsketch.sources.parquet.open_file import OpenFile
from distsketch.sources.parquet.polars_decoder import MOST_BYTES, PolarsDecoder

# A chunk this small, in bytes a row, is codes throughout. A larger one has many distinct values
# or fell back to plain ones, and making a dictionary of it would cost more than it saves.
_CODED_BYTES = 6
_HEADER_BYTES = 1 << 16  # Room for the headers of a chunk's pages, which can hold statistics.
# The most that one column of a batch may take, if every row is the dictionary's longest entry.
_WORST_BYTES = 64 << 20
MOST_ROWS = 1 << 17


class ChunkForm(NamedTuple):
    as_dictionary: bool = False
    most_rows: int = MOST_ROWS


def chunk_form(
    chunk: pq.ColumnChunkMetaData, read_dictionary: Callable[[], pa.Array] | None
) -> ChunkForm:
    """Return whether to read a column chunk as a dictionary, and how many rows at a time.

    A footer gives a chunk's size as stored. Where rows share a dictionary's entries, that says
    little about their size once each has its own copy, so in doubt the dictionary is read.
    """
    rows, size = chunk.num_values, chunk.total_uncompressed_size
    if chunk.physical_type != "BYTE_ARRAY" or "DICTIONARY" not in " ".join(chunk.encodings):
        return ChunkForm()
    if size <= _CODED_BYTES * rows:
        return ChunkForm(as_dictionary=True)
    may_be_codes = _compressed_data_bytes(chunk) <= _CODED_BYTES * rows + _HEADER_BYTES
    if read_dictionary is None or not may_be_codes or size * rows <= _WORST_BYTES:
        return ChunkForm()
    entries = unwrapped(read_dictionary())
    fitting = max(1, _WORST_BYTES // max(longest_value(entries), 1))
    is_codes = size - entries.nbytes <= _CODED_BYTES * rows + _HEADER_BYTES
    if is_codes and (fitting < rows or 2 * len(entries) < rows):
        return ChunkForm(as_dictionary=True)
    return ChunkForm(most_rows=min(fitting, MOST_ROWS))


def _compressed_data_bytes(chunk: pq.ColumnChunkMetaData) -> int:
    """Return a chunk's compressed size without its dictionary, or 0 if the footer does not say."""
    if not chunk.dictionary_page_offset:
        return 0
    dictionary = chunk.data_page_offset - chunk.dictionary_page_offset
    return int(chunk.total_compressed_size - dictionary)


# A footer cannot say how large text or lists are once decoded. So their first batch is small, and
# each later one is sized by the one before it.
_FIRST_ROWS, _BATCH_BYTES = 64, 4 << 20
_GROWTH = 64  # A few short rows are no proof that all are short.
_SMALL_CHUNK_BYTES = 1 << 14  # No row of such a chunk is long enough to need that care.
# Every batch of a dictionary column brings the whole dictionary, so those batches are longer.
_MOST_DICTIONARY_ROWS = 1 << 19
_RUN_BYTES = 16 << 20  # A run of row groups holds all their dictionaries, so it is bounded.
_LAST_ROWS = 1 << 10  # Of a large chunk of text, which are copied out of it.
_LEAST_UNJOINED_ROWS = 1 << 16  # Smaller row groups are copied together, to make fewer batches.


class _Method(NamedTuple):
    """How a row group is read."""

    forms: dict[int, ChunkForm]  # By leaf.
    for_polars: list[str]  # The columns that Polars decodes.


class ColumnReader:
    """Reads the same columns from any row groups. Nothing is read until a batch is asked for."""

    def __init__(
        self, opened: OpenFile, columns: Mapping[str, StoredColumn], polars: PolarsDecoder
    ) -> None:
        self._opened, self._columns, self._polars = opened, columns, polars
        self._readers: dict[tuple[tuple[int, ...], str], pq.ParquetFile] = {}
        self._metadata = opened.metadata

    @property
    def leaves(self) -> list[int]:
        return _leaves(self._columns)

    def batches(self, groups: Sequence[int]) -> Iterator[RawBatch]:
        if not self._columns:
            rows = self._opened.rows_in(groups)
            for start in range(0, rows, MOST_ROWS):
                yield RawBatch(min(MOST_ROWS, rows - start), {}, {})
            return
        for run, (forms, apart) in self._runs(groups):
            if apart:
                yield from self._read_with_polars(run, apart, forms)
            else:
                yield from self._read_by_arrow(run, self._columns, forms)

    def _runs(self, groups: Sequence[int]) -> Iterator[tuple[list[int], _Method]]:
        """Gather row groups that are read alike, so that a batch can span small ones."""
        # Arrow cannot give a nested column whose dictionary changes within a batch.
        is_nested = any(len(c.path) > 1 or not c.is_flat for c in self._columns.values())
        run: list[int] = []
        run_method, held = _Method({}, []), 0
        for group in groups:
            metadata = self._metadata.row_group(group)
            if not metadata.num_rows:
                continue
            forms = self._forms(group)
            plain = {
                name: column
                for name, column in self._columns.items()
                if column.is_simple and forms[column.leaves[0]] == ChunkForm()
            }
            method = _Method(forms, self._polars.chosen(group, plain, alone=len(groups) == 1))
            coded = [leaf for leaf, form in forms.items() if form.as_dictionary]
            size = sum(metadata.column(leaf).total_uncompressed_size for leaf in coded)
            size += sum(self._polars.bytes_of(group, self._columns[n]) for n in method.for_polars)
            if run and method.for_polars:
                goes_on = group == run[-1] + 1 and held + size <= MOST_BYTES
            else:
                goes_on = held < _RUN_BYTES
            if run and (not goes_on or method != run_method or is_nested):
                yield run, run_method
                run, held = [], 0
            run.append(group)
            run_method, held = method, held + size
        if run:
            yield run, run_method

    def _forms(self, group: int) -> dict[int, ChunkForm]:
        metadata, forms = self._metadata.row_group(group), {}
        for column in self._columns.values():
            if column.is_flat and column.leaves:
                leaf = column.leaves[0]
                chunk = metadata.column(leaf)
                # Of a remote file, a look at the dictionary would fetch the chunk twice.
                look = partial(self._dictionary, group, column) if self._opened.is_plain else None
                is_plain = is_plain_only(self._metadata, chunk)
                forms[leaf] = ChunkForm() if is_plain else chunk_form(chunk, look)
        return forms

    def _dictionary(self, group: int, column: StoredColumn) -> pa.Array:
        """Return a chunk's dictionary, which comes whole with its first row."""
        reader = self._reader(column.leaves, "us").reader
        first = next(reader.iter_batches(1, [group], list(column.leaves), use_threads=False))
        array = first.column(0)
        for _ in column.path[1:]:
            array = array.field(0)
        return getattr(array, "dictionary", array)

    def _read_by_arrow(
        self, run: list[int], columns: Mapping[str, StoredColumn], forms: dict[int, ChunkForm]
    ) -> Iterator[RawBatch]:
        leaves = _leaves(columns)
        coded = tuple(leaf for leaf, form in forms.items() if form.as_dictionary)
        int96 = {name: column for name, column in columns.items() if column.has_int96}
        limits = [form.most_rows for form in forms.values() if form.most_rows < MOST_ROWS]
        most = min(limits, default=_MOST_DICTIONARY_ROWS if coded else MOST_ROWS)
        rows = min(most, self._first_rows(run, columns, coded))
        reader = self._reader(coded, "us").reader
        batches = _sized(reader, run, leaves, rows, most)
        stream = (RawBatch(len(batch), _by_name(batch, columns), {}) for batch in batches)
        if not int96:
            return stream
        twin = self._reader((), "ns").reader
        finer = twin.iter_batches(MOST_ROWS, run, _leaves(int96), use_threads=False)
        return in_step(
            stream, (RawBatch(len(batch), {}, _by_name(batch, int96)) for batch in finer)
        )

    def _first_rows(
        self, run: list[int], columns: Mapping[str, StoredColumn], coded: tuple[int, ...]
    ) -> int:
        """Return how many rows are safe to read before any has been seen."""
        first = self._metadata.row_group(run[0])
        bytes_by_row, rows = 1, _MOST_DICTIONARY_ROWS
        for column in columns.values():
            for leaf in column.leaves:
                chunk = first.column(leaf)
                if leaf in coded:
                    bytes_by_row += 4
                elif column.is_flat and chunk.physical_type != "BYTE_ARRAY":
                    bytes_by_row += max(1, _width(column.raw_type))
                else:
                    bytes_by_row += chunk.total_uncompressed_size // first.num_rows
                    is_small = chunk.total_uncompressed_size <= _SMALL_CHUNK_BYTES
                    rows = min(rows, _FIRST_ROWS * _GROWTH if is_small else _FIRST_ROWS)
        return max(1, min(rows, _BATCH_BYTES // bytes_by_row))

    def _read_with_polars(
        self, run: list[int], names: list[str], forms: dict[int, ChunkForm]
    ) -> Iterator[RawBatch]:
        """Have Polars decode some columns of a run, and read the others in step with those."""
        spans = list(self._opened.spans(run, _LEAST_UNJOINED_ROWS))
        decoded = self._polars.decode(spans, [self._columns[name] for name in names])
        rest = {name: column for name, column in self._columns.items() if name not in names}
        for span in spans:
            if batches := _cut(next(decoded, None), names):
                streams = [_handed_out(batches)]
            else:
                streams = [self._read_by_arrow(span, {n: self._columns[n]}, {}) for n in names]
            if rest:
                streams.append(self._read_by_arrow(span, rest, forms))
            yield from reduce(in_step, streams)

    def _reader(self, coded: tuple[int, ...], int96_unit: str) -> pq.ParquetFile:
        if (coded, int96_unit) not in self._readers:
            self._readers[coded, int96_unit] = self._opened.parquet(
                read_dictionary=list(coded), coerce_int96_timestamp_unit=int96_unit
            )
        return self._readers[coded, int96_unit]


def _cut(arrays: list[pa.Array] | None, names: list[str]) -> list[pa.RecordBatch]:
    """Return the batches of some columns, if there are any."""
    if arrays is None:
        return []
    whole = pa.RecordBatch.from_arrays(arrays, names)
    batches = [whole[at : at + MOST_ROWS] for at in range(0, len(whole), MOST_ROWS)]
    if not any(array.type in VIEWS for array in arrays):
        return batches
    batches = list(resized(batches))
    # Callers hold the last batch while the next run is decoded. As a copy, it holds no more.
    if whole.get_total_buffer_size() > 2 * _RUN_BYTES:
        last = batches.pop()
        copies = [pa.concat_arrays([unwrapped(each)]) for each in last[-_LAST_ROWS:].columns]
        batches += filter(len, [last[:-_LAST_ROWS], pa.RecordBatch.from_arrays(copies, names)])
    return batches


def _handed_out(batches: list[pa.RecordBatch]) -> Iterator[RawBatch]:
    """Empty a list of batches, so that each is freed once it has been used."""
    while batches:
        batch = batches.pop(0)
        yield RawBatch(len(batch), {n: column_at(batch, [n]) for n in batch.schema.names}, {})


def _sized(
    reader: pq.ParquetReader, groups: list[int], leaves: list[int], rows: int, most: int
) -> Iterator[pa.RecordBatch]:
    """Read a batch of `rows`, and then batches of about _BATCH_BYTES and at most `most` rows."""
    for batch in reader.iter_batches(rows, groups, leaves, use_threads=False):
        yield batch
        size = sum(_bytes_by_row(column) for column in batch.columns)
        rows = max(1, min(most, _GROWTH * rows, _BATCH_BYTES * len(batch) // max(size, 1)))
        reader.set_batch_size(rows)


def _leaves(columns: Mapping[str, StoredColumn]) -> list[int]:
    return sorted({leaf for column in columns.values() for leaf in column.leaves})


def _by_name(batch: pa.RecordBatch, columns: Mapping[str, StoredColumn]) -> dict[str, pa.Array]:
    return {name: column_at(batch, column.path) for name, column in columns.items()}


def _width(type_: pa.DataType) -> int:
    """Return the bytes of a value of fixed size."""
    return (
        0 if pa.types.is_null(type_) else int(getattr(type_, "storage_type", type_).bit_width // 8)
    )


def _bytes_by_row(column: pa.Array) -> int:
    """Return the bytes that grow with the rows of a batch, as a dictionary does not."""
    if pa.types.is_struct(column.type):
        return sum(_bytes_by_row(column.field(i)) for i in range(column.type.num_fields))
    return int((column.indices if pa.types.is_dictionary(column.type) else column).nbytes)
