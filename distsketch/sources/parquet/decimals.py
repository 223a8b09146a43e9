"""Reading decimals with Polars, where it is installed. Arrow is several times slower on them.

This is only ever a shortcut. Wherever it does not apply, or fails, Arrow reads the column.

Polars checks no page checksum, and a damaged page can make it abort the process. So it gets only
a column that Arrow has scanned, which is quick: Arrow's cost lies in building the array.
"""

import importlib.util
import sys
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

# Polars reads a row group whole. A smaller one does not repay the call, and a larger one would
# take too much memory.
_LEAST_ROWS, MOST_VALUES = 1 << 15, 1 << 22
_ROWS_TO_REPAY_IMPORT = 5_000_000
# Arrow can only scan a whole file's column, which pays if this share of its rows will be read.
_LEAST_SHARE = 1 / 6
_SCAN_ROWS = 8192


def is_worth_trying(piece_rows: int, file_rows: int, job_rows: int) -> bool:
    if piece_rows < _LEAST_SHARE * file_rows:
        return False
    if sys.modules.get("polars") is not None:
        return True
    return job_rows >= _ROWS_TO_REPAY_IMPORT and importlib.util.find_spec("polars") is not None


def suits(chunk: pq.ColumnChunkMetaData, type_: pa.DataType) -> bool:
    """Whether a chunk is one that Arrow is slow on."""
    is_slow = pa.types.is_decimal128(type_) and chunk.physical_type == "FIXED_LEN_BYTE_ARRAY"
    return bool(is_slow and _LEAST_ROWS <= chunk.num_values <= MOST_VALUES)


def is_sound(parquet: pq.ParquetFile, leaf: int) -> bool:
    """Whether Arrow can decode every page of a column, and all checksums hold."""
    try:
        rows = parquet.reader.scan_contents([leaf], batch_size=_SCAN_ROWS)
    except (pa.ArrowException, OSError):
        return False
    return bool(rows == parquet.metadata.num_rows)


def read_decimals(
    file: IO[bytes], column: pa.Field, chunk: pq.ColumnChunkMetaData, first_row: int
) -> pa.Array | None:
    """Return one chunk of a sound column of a local file, or None if Arrow must read it."""
    try:
        import polars as pl
    except ImportError:
        return None
    try:
        scan = pl.scan_parquet(file, hive_partitioning=False, parallel="none")
        number = scan.collect_schema().names().index(column.name)
        rows = scan.select(pl.nth(number)).slice(first_row, chunk.num_values).collect()
        array = rows.to_series().rechunk().to_arrow()
    except (Exception, pl.exceptions.PanicException):  # Arrow will say what is wrong, if anything.
        return None
    return array if (array.type, len(array)) == (column.type, chunk.num_values) else None
