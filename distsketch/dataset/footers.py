"""Opening a Parquet file, and what its footer says about the columns that a job needs."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.dataset.listing import DataFile
from distsketch.dataset.selection import column_paths, column_type
from distsketch.errors import DistsketchError, MissingFileError
from distsketch.storage import Location

# Seconds to wait before each new try at a read that failed.
_PAUSES = (0.1, 0.5)
# Pages are fetched through a buffer of this size, so a huge row group is never in memory whole.
_LOCAL_BUFFER, _REMOTE_BUFFER = 1 << 16, 1 << 23
_MAGIC = (b"PAR1", b"PARE")
CSV_ADVICE = (
    "Pass CSV from Python, as a Dask DataFrame: "
    "distsketch.top(dask.dataframe.read_csv(PATH), key=...)."
)


@dataclass(frozen=True)
class Footer:
    columns: tuple[str, ...]  # Every name, for the message about a mistyped one.
    types: dict[str, pa.DataType]  # Of the needed columns. One with only nulls has the null type.
    int96: frozenset[str]  # Timestamps that do not say whether they have a zone.
    group_rows: tuple[int, ...]


def read_footers(files: Sequence[DataFile], columns: Sequence[str]) -> list[Footer | None]:
    """Return each file's footer, or None for an uncertain file that is not Parquet."""
    shared: dict[tuple[str, ...], tuple[str, ...]] = {}  # One copy of equal lists of names.
    footers: list[Footer | None] = []
    for file in files:
        for attempt in attempts(file.location):
            with attempt:
                footers.append(_read_footer(file, columns, shared))
                break
    return footers


def attempts(location: Location) -> Iterator[Any]:
    """Give a context for each try at reading a file. The last one raises, and names the file."""

    @contextmanager
    def attempt(pause: float | None) -> Iterator[None]:
        try:
            yield
        except (DistsketchError, MemoryError):
            raise
        except Exception as error:  # Each filesystem has exceptions of its own.
            if pause is None:
                raise _unreadable(location, error) from None
            time.sleep(pause)

    return map(attempt, (*_PAUSES, None))


@contextmanager
def open_parquet(location: Location, **options: Any) -> Iterator[pq.ParquetFile]:
    is_local = location.is_local
    with pa.OSFile(os.fsencode(location.path)) if is_local else location.open() as stream:
        yield pq.ParquetFile(
            stream,
            buffer_size=_LOCAL_BUFFER if is_local else _REMOTE_BUFFER,
            pre_buffer=False,
            page_checksum_verification=True,
            arrow_extensions_enabled=True,
            **{"coerce_int96_timestamp_unit": "us", **options},
        )


def leaf_numbers(parquet: pq.ParquetFile) -> dict[tuple[str, ...], int]:
    """Map the path of each of the file's physical columns to its number."""
    return {tuple(path): number for number, path in enumerate(parquet.reader.column_paths)}


def _read_footer(file: DataFile, columns: Sequence[str], shared: dict[Any, Any]) -> Footer | None:
    if file.uncertain and not _has_magic(file.location):
        return None
    with open_parquet(file.location) as parquet:
        schema, metadata, leaves = parquet.schema_arrow, parquet.metadata, leaf_numbers(parquet)
        paths = column_paths(schema)
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        types, int96 = {}, set()
        for name in filter(paths.__contains__, columns):
            types[name] = column_type(schema, paths[name], str(file.location))
            if (leaf := leaves.get(paths[name])) is not None:
                if parquet.schema.column(leaf).physical_type == "INT96" and not types[name].tz:
                    int96.add(name)
                if all(_only_nulls(group, leaf) for group in groups):
                    types[name] = pa.null()
        names = shared.setdefault(tuple(paths), tuple(paths))
        return Footer(names, types, frozenset(int96), tuple(group.num_rows for group in groups))


def _only_nulls(group: Any, leaf: int) -> bool:
    statistics = group.column(leaf).statistics
    return not group.num_rows or bool(statistics and statistics.null_count == group.num_rows)


def _has_magic(location: Location) -> bool:
    with location.open() as stream:
        if stream.read(4) in _MAGIC:
            return True
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - 4))
        return stream.read(4) in _MAGIC


def _unreadable(location: Location, error: Exception) -> DistsketchError:
    if isinstance(error, FileNotFoundError):
        return MissingFileError(f"Cannot read {location}: no such file.")
    cause = location.cause(error)
    if not isinstance(error, pa.ArrowInvalid) or (head := location.head(8)).startswith(_MAGIC):
        damaged = "it is damaged or cut short: " * isinstance(error, pa.ArrowInvalid)
        return DistsketchError(f"Cannot read {location}: {damaged}{cause}.")
    advice = ""
    if not head:
        advice = " It has no bytes: a write may have failed. Remove it or write it again."
    elif head.startswith(b"ARROW1") and location.name.endswith(".sketch"):
        advice = " For a sketch file, use 'distsketch decode'."
    elif {"csv", "tsv"} & set(location.name.lower().split(".")[1:]):
        advice = f" {CSV_ADVICE}"
    return DistsketchError(f"{location} is not a Parquet file.{advice}")
