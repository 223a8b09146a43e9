"""Decoding a column chunk with Polars, where that is faster than with Arrow.

Arrow is slow to undo Snappy and gzip, and on decimals that are stored as fixed-length bytes. The
choice rests on the footer and the size of the job alone, so a job always gets the same batches.

Polars decodes the chunks of one call side by side, on a pool of its own. So it gets several only
where the job has all the cores, and else one at a time. It gets only pages that have no checksums
and whose headers are sound. Arrow reads any other chunk, and one on which Polars fails, and says
what is wrong with it.
"""

from collections.abc import Sequence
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

    def __init__(self, opened: OpenFile, job_rows: int, *, has_all_cores: bool = False) -> None:
        self._opened, self._job_rows, self._has_all_cores = opened, job_rows, has_all_cores

    def suits(self, group: int, column: StoredColumn) -> bool:
        """Whether Polars gives the same values of a chunk as Arrow does, and sooner."""
        if not column.is_simple or column.repairs:
            return False
        chunk, type_ = self._chunk(group, column), column.raw_type
        saved = _nanoseconds_saved(chunk, type_)
        return (
            saved > _CALL_COST + _FOOTER_BYTE_COST * self._opened.metadata.serialized_size
            and saved * self._job_rows > _LEAST_SAVED_IN_A_JOB * chunk.num_values
            and chunk.total_uncompressed_size + _VALUE_BYTES * chunk.num_values <= _MOST_BYTES
            and (type_ in _VIEWS or any(test(type_) for test in _SAME_IN_POLARS))
            and self._opened.is_plain
            and not self._has_offset_zone
        )

    def decode(self, groups: Sequence[int], column: StoredColumn) -> pa.Array | None:
        """Return consecutive chunks that `suits`, with text as views, or None for Arrow to."""
        if not all(self._opened.has_plain_pages(self._chunk(group, column)) for group in groups):
            return None
        import polars as pl

        calls = [groups] if self._has_all_cores else [[group] for group in groups]
        try:
            parts = [part for own in calls for part in self._decoded(own, column.path[0]).chunks]
            values = parts[0] if len(parts) == 1 else pa.concat_arrays(parts)
        except (Exception, pl.exceptions.PanicException):
            return None
        expected = _VIEWS.get(column.raw_type) or value_type(column.raw_type)
        is_whole = len(values) == self._opened.rows_in(groups)
        return values if is_whole and values.type == expected else None

    def _decoded(self, groups: Sequence[int], name: str) -> pa.ChunkedArray:
        import polars as pl

        first_row, rows = self._opened.rows_in(range(groups[0])), self._opened.rows_in(groups)
        column = pl.nth(self._frame.collect_schema().names().index(name))
        frame = self._frame.select(column).slice(first_row, rows).collect()
        # Not `pa.table`, which imports pandas.
        return pa.RecordBatchReader.from_stream(frame).read_all().column(0)

    def _chunk(self, group: int, column: StoredColumn) -> pq.ColumnChunkMetaData:
        return self._opened.metadata.row_group(group).column(column.leaves[0])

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
