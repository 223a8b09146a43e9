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
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.caching import cached_property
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
# What it costs: each chunk, for which it also looks through the footer; each row group, which a
# thread waits far longer for if it is the only one of a call; and being imported at all.
_CHUNK_COST, _FOOTER_BYTE_COST, _GROUP_COST, _LONE_GROUP_COST = 100_000, 0.25, 300_000, 1_000_000
_LEAST_SAVED_IN_A_JOB = 80_000_000
_ON_NUMBERS = 4  # Times that, for plain numbers: handing them over takes most of what is saved.
MOST_BYTES = 64 << 20  # Of a chunk, which Polars holds whole, and of those that it decodes ahead.
_VALUE_BYTES = 16
_MOST_CHUNKS = 2  # Of a row group, that a task holds at once: a key and a weight.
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

    def chosen(self, group: int, columns: Mapping[str, StoredColumn], *, alone: bool) -> list[str]:
        """Return those simple columns of a row group that Polars, if imported, decodes sooner."""
        cost = _CHUNK_COST + _FOOTER_BYTE_COST * self._opened.metadata.serialized_size
        gains = {
            name: gain
            for name, column in columns.items()
            if (gain := _nanoseconds_saved(self._chunk(group, column), column.raw_type) - cost) > 0
            and self._suits(group, column)
        }
        names = list(gains)[:_MOST_CHUNKS]
        group_cost = _LONE_GROUP_COST if alone else _GROUP_COST
        return names if sum(gains[name] for name in names) > group_cost else []

    def bytes_of(self, group: int, column: StoredColumn) -> int:
        """Return the most memory that a chunk takes in Polars."""
        chunk = self._chunk(group, column)
        return int(chunk.total_uncompressed_size + _VALUE_BYTES * chunk.num_values)

    def decode(
        self, spans: Sequence[Sequence[int]], columns: Sequence[StoredColumn]
    ) -> Iterator[list[pa.Array]]:
        """Yield each span of consecutive row groups, of `chosen` columns, with text as views.

        It stops early, or at once, where Arrow has to go on.
        """
        groups = [group for span in spans for group in span]
        chunks = (self._chunk(group, column) for group in groups for column in columns)
        if not self._is_wanted(groups[0], columns) or not all(
            map(self._opened.has_sound_pages, chunks)
        ):
            return
        import polars as pl

        types = [_VIEWS.get(each.raw_type) or value_type(each.raw_type) for each in columns]
        parts = self._parts(groups, columns)
        with suppress(Exception, pl.exceptions.PanicException):
            decoded = _regrouped(parts, map(self._opened.rows_in, spans))
            for span, arrays in zip(spans, decoded, strict=True):
                has_types = [array.type for array in arrays] == types
                if not has_types or not all(map(partial(self._nulls_agree, span), columns, arrays)):
                    return
                yield arrays

    def _is_wanted(self, group: int, columns: Sequence[StoredColumn]) -> bool:
        """Whether Polars pays in this process. For text that was `chosen`, it always does."""
        if any(column.raw_type in _VIEWS for column in columns):
            return True
        if "polars" not in sys.modules and not any(self._repays_import(group, c) for c in columns):
            return False
        saved = sum(_nanoseconds_saved(self._chunk(group, c), c.raw_type) for c in columns)
        return has_all_cores() or saved > _LONE_GROUP_COST * len(columns)

    def _nulls_agree(self, span: Sequence[int], column: StoredColumn, array: pa.Array) -> bool:
        """Whether an array has the nulls that the footer counts. Damage can give it others."""
        statistics = [self._chunk(group, column).statistics for group in span]
        counts = [each.null_count for each in statistics if each and each.has_null_count]
        return len(counts) < len(span) or bool(sum(counts) == array.null_count)

    def _suits(self, group: int, column: StoredColumn) -> bool:
        """Whether Polars gives the same values of a chunk as Arrow does, within bounded memory."""
        type_ = column.raw_type
        return (
            not column.repairs
            and self.bytes_of(group, column) <= MOST_BYTES
            and (self._repays_import(group, column) if type_ in _VIEWS else _is_number(type_))
            and self._opened.is_plain
            and not self._has_offset_zone
        )

    def _parts(
        self, groups: list[int], columns: Sequence[StoredColumn]
    ) -> Iterator[list[pa.Array]]:
        if not has_all_cores():
            for group in groups:
                yield [_as_arrays(self._rows([group], [each]).collect())[0] for each in columns]
        elif len(groups) == 1:
            yield _as_arrays(self._rows(groups, columns).collect())
        else:  # It decodes ahead, and so no core waits for another.
            yield from map(_as_arrays, self._rows(groups, columns).collect_batches())

    def _rows(self, groups: list[int], columns: Sequence[StoredColumn]) -> "pl.LazyFrame":
        import polars as pl

        names = self._frame.collect_schema().names()
        frame = self._frame.select(pl.nth(names.index(column.path[0])) for column in columns)
        return frame.slice(self._opened.first_rows[groups[0]], self._opened.rows_in(groups))

    def _repays_import(self, group: int, column: StoredColumn) -> bool:
        chunk = self._chunk(group, column)
        saved = _nanoseconds_saved(chunk, column.raw_type)
        least = _LEAST_SAVED_IN_A_JOB * (1 if "BYTE_ARRAY" in chunk.physical_type else _ON_NUMBERS)
        return bool(saved * self._job_rows > least * chunk.num_values)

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


def _as_arrays(frame: "pl.DataFrame") -> list[pa.Array]:
    # Not `pa.table`, which imports pandas.
    table = pa.RecordBatchReader.from_stream(frame).read_all()
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _regrouped(parts: Iterator[list[pa.Array]], sizes: Iterable[int]) -> Iterator[list[pa.Array]]:
    """Yield the rows of some columns in other lengths. Parts that have those are not copied."""
    held: list[list[pa.Array]] = []
    for size in sizes:
        while sum(len(part[0]) for part in held) < size:
            held.append(next(parts))
        arrays = held[0] if len(held) == 1 else [*map(pa.concat_arrays, zip(*held, strict=True))]
        held = [[array[size:] for array in arrays]] if len(arrays[0]) > size else []
        yield [array[:size] for array in arrays] if held else arrays


def _is_number(type_: pa.DataType) -> bool:
    return any(test(type_) for test in _SAME_IN_POLARS)


def _nanoseconds_saved(chunk: pq.ColumnChunkMetaData, type_: pa.DataType) -> float:
    size, saved = chunk.total_uncompressed_size, 0.0
    if chunk.total_compressed_size < _INCOMPRESSIBLE * size:
        saved += _SAVED_ON_A_BYTE.get(chunk.compression, 0) * size
    if pa.types.is_decimal(type_) and chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
        saved += _SAVED_ON_A_DECIMAL * chunk.num_values
    return saved
