"""Decoding a column chunk with Polars, where that is faster than with Arrow.

Arrow is slow to undo Snappy and gzip, and on decimals that are stored as fixed-length bytes. But
Polars is slow to import, so it serves a job that repays that, or a process that has it already.
A job must get the same batches in any process. Numbers are cut alike by both decoders, and the
choice for text rests on the footer and the size of the job alone.

Polars decodes the chunks of one call side by side, on a pool of its own. So it gets several only
where the process may use all the cores, and else one at a time. It gets only pages that are sound.
Arrow reads any other chunk, and one on which Polars fails, and says what is wrong with it.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.execution.runners import has_all_cores
from distsketch.keys.arrays import value_type
from distsketch.sources.parquet.file_schema import StoredColumn
from distsketch.sources.parquet.leaves import leaf_types
from distsketch.sources.parquet.open_file import OpenFile

if TYPE_CHECKING:
    import polars as pl

# What Polars saves, in nanoseconds: on a decimal, and on a byte that is decompressed.
_SAVED_ON_A_DECIMAL, _SAVED_ON_A_BYTE = 18, {"SNAPPY": 0.5, "GZIP": 0.3}
# A chunk that compression leaves at this share of its size or more is undone by copying.
_INCOMPRESSIBLE = 0.9
# What it costs: each chunk, for which it also looks through the footer; and being imported at all.
_CHUNK_COST, _FOOTER_BYTE_COST, _LEAST_SAVED_IN_A_JOB = 100_000, 0.25, 80_000_000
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
        """Whether Polars gives the same values of a chunk as Arrow, and sooner once imported."""
        if not column.is_simple or column.repairs:
            return False
        chunk, type_ = self._chunk(group, column), column.raw_type
        cost = _CHUNK_COST + _FOOTER_BYTE_COST * self._opened.metadata.serialized_size
        return (
            _nanoseconds_saved(chunk, type_) > cost
            and chunk.total_uncompressed_size + _VALUE_BYTES * chunk.num_values <= _MOST_BYTES
            and (self._repays_import(group, column) if type_ in _VIEWS else _is_number(type_))
            and self._opened.is_plain
            and not self._has_offset_zone
        )

    def decode(
        self, spans: Sequence[Sequence[int]], columns: Sequence[StoredColumn]
    ) -> Iterator[pa.Table]:
        """Yield each span of consecutive row groups, of columns that `suits`, with text as views.

        It stops early, or at once, where Arrow has to go on.
        """
        groups = [group for span in spans for group in span]
        repaid = (self._repays_import(groups[0], column) for column in columns)
        chunks = (self._chunk(group, column) for group in groups for column in columns)
        is_wanted = "polars" in sys.modules or any(repaid)
        if not is_wanted or not all(map(self._opened.has_sound_pages, chunks)):
            return
        import polars as pl

        types = [_VIEWS.get(each.raw_type) or value_type(each.raw_type) for each in columns]
        tables, parts = self._tables(groups, columns), list[pa.Table]()
        with suppress(Exception, pl.exceptions.PanicException):
            for rows in map(self._opened.rows_in, spans):
                while sum(map(len, parts)) < rows:
                    parts.append(next(tables))
                table = pa.concat_tables(parts)
                if table.schema.types != types:
                    return
                parts = [table[rows:]] if len(table) > rows else []
                yield table[:rows]

    def _tables(self, groups: list[int], columns: Sequence[StoredColumn]) -> Iterator[pa.Table]:
        if not has_all_cores():
            for group in groups:
                yield _as_table(self._rows([group], [c]).collect().to_series() for c in columns)
        elif len(groups) == 1:
            yield _as_table(self._rows(groups, columns).collect())
        else:  # It decodes ahead, and so no core waits for another.
            yield from map(_as_table, self._rows(groups, columns).collect_batches())

    def _rows(self, groups: list[int], columns: Sequence[StoredColumn]) -> "pl.LazyFrame":
        import polars as pl

        names = self._frame.collect_schema().names()
        frame = self._frame.select(pl.nth(names.index(column.path[0])) for column in columns)
        return frame.slice(self._opened.first_rows[groups[0]], self._opened.rows_in(groups))

    def _repays_import(self, group: int, column: StoredColumn) -> bool:
        chunk = self._chunk(group, column)
        saved = _nanoseconds_saved(chunk, column.raw_type)
        return bool(saved * self._job_rows > _LEAST_SAVED_IN_A_JOB * chunk.num_values)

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


def _as_table(columns: Iterable["pl.Series"]) -> pa.Table:
    """Take columns one by one, since Polars would copy a frame's chunks into one."""
    return pa.Table.from_pydict({series.name: pa.chunked_array(series) for series in columns})


def _is_number(type_: pa.DataType) -> bool:
    return any(test(type_) for test in _SAME_IN_POLARS)


def _nanoseconds_saved(chunk: pq.ColumnChunkMetaData, type_: pa.DataType) -> float:
    size, saved = chunk.total_uncompressed_size, 0.0
    if chunk.total_compressed_size < _INCOMPRESSIBLE * size:
        saved += _SAVED_ON_A_BYTE.get(chunk.compression, 0) * size
    if pa.types.is_decimal(type_) and chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
        saved += _SAVED_ON_A_DECIMAL * chunk.num_values
    return saved
