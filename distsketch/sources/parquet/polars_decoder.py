"""Decoding a column chunk with Polars, where that is faster than with Arrow.

Arrow is slow to undo Snappy and gzip, and on decimals that are stored as fixed-length bytes. The
choice rests on the footer and the size of the job alone, so a job always gets the same batches.

Polars gets one chunk at a time, which takes one thread, whatever the size of its own pool. It gets
only pages that have no checksums and whose headers are sound. Arrow reads any other chunk, and one
on which Polars fails, and says what is wrong with it.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.keys.arrays import value_type
from distsketch.sources.parquet.file_schema import StoredColumn
from distsketch.sources.parquet.leaves import leaf_types
from distsketch.sources.parquet.open_file import OpenFile

if TYPE_CHECKING:
    import polars as pl

# What Polars saves, in nanoseconds: on a decimal, and on a byte that is decompressed.
_SAVED_ON_A_DECIMAL, _SAVED_ON_A_BYTE = 18, {"SNAPPY": 0.3, "GZIP": 0.3}
# A chunk that compression leaves at this share of its size or more is undone by copying.
_INCOMPRESSIBLE = 0.9
# What it costs: each call, for which it also reads the footer again; and being imported at all.
_CALL_COST, _FOOTER_BYTE_COST, _LEAST_SAVED_IN_A_JOB = 200_000, 1.5, 40_000_000
_MOST_BYTES = 64 << 20  # Polars holds a chunk whole, with 16 bytes for each value.
_VALUE_BYTES = 16
_SAME_IN_POLARS = (
    pa.types.is_integer,
    pa.types.is_float32,
    pa.types.is_float64,
    pa.types.is_decimal128,
    pa.types.is_date32,
    pa.types.is_timestamp,
)
_VIEWS = {
    **dict.fromkeys([pa.string(), pa.large_string(), pa.string_view()], pa.string_view()),
    **dict.fromkeys([pa.binary(), pa.large_binary(), pa.binary_view()], pa.binary_view()),
}


class PolarsDecoder:
    """Decodes the chunks of one open file, in a job that reads `job_rows` rows in all."""

    def __init__(self, opened: OpenFile, job_rows: int) -> None:
        self._opened, self._job_rows = opened, job_rows

    def suits(self, group: int, column: StoredColumn) -> bool:
        """Whether Polars gives the same values of a chunk as Arrow does, and sooner."""
        if not column.is_simple or column.repairs:
            return False
        metadata, type_ = self._opened.metadata, column.raw_type
        chunk = metadata.row_group(group).column(column.leaves[0])
        saved = _nanoseconds_saved(chunk, type_)
        return (
            saved > _CALL_COST + _FOOTER_BYTE_COST * metadata.serialized_size
            and saved * self._job_rows > _LEAST_SAVED_IN_A_JOB * chunk.num_values
            and chunk.total_uncompressed_size + _VALUE_BYTES * chunk.num_values <= _MOST_BYTES
            and (type_ in _VIEWS or any(test(type_) for test in _SAME_IN_POLARS))
            and self._opened.is_plain
            and not self._has_offset_zone
        )

    def decode(self, group: int, column: StoredColumn) -> pa.ChunkedArray | None:
        """Return a chunk that `suits`, with text as views, or None if Arrow must read it."""
        chunk = self._opened.metadata.row_group(group).column(column.leaves[0])
        if not self._opened.has_plain_pages(chunk):
            return None
        import polars as pl

        first_row, rows = self._opened.rows_in(range(group)), self._opened.rows_in([group])
        try:
            place = self._frame.collect_schema().names().index(column.path[0])
            frame = self._frame.select(pl.nth(place)).slice(first_row, rows).collect()
            # Not `pa.table`, which imports pandas.
            values = pa.RecordBatchReader.from_stream(frame).read_all().column(0)
        except (Exception, pl.exceptions.PanicException):
            return None
        expected = _VIEWS.get(column.raw_type) or value_type(column.raw_type)
        return values if (values.type, len(values)) == (expected, rows) else None

    @cached_property
    def _has_offset_zone(self) -> bool:
        """Whether any column has a zone such as +05:30, at which Polars prints a panic."""
        types = leaf_types(pa.struct(self._opened.footer.schema_arrow))
        return any((getattr(type_, "tz", None) or "").startswith(("+", "-")) for type_ in types)

    @cached_property
    def _frame(self) -> "pl.LazyFrame":
        import polars as pl

        # Given a file object, Polars would map it, and crash if it were then cut short.
        path = self._opened.path_of_this_version
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _nanoseconds_saved(chunk: pq.ColumnChunkMetaData, type_: pa.DataType) -> float:
    size, saved = chunk.total_uncompressed_size, 0.0
    if chunk.total_compressed_size < _INCOMPRESSIBLE * size:
        saved += _SAVED_ON_A_BYTE.get(chunk.compression, 0) * size
    if pa.types.is_decimal(type_) and chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
        saved += _SAVED_ON_A_DECIMAL * chunk.num_values
    return saved
