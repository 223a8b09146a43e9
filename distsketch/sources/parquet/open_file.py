"""Opening a Parquet file, trying again where that fails, and saying why it cannot be read."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import accumulate, chain
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError, MissingFileError
from distsketch.sources.datafile import DataFile
from distsketch.sources.parquet import pages
from distsketch.sources.parquet.file_schema import StoredColumn
from distsketch.sources.parquet.metadata import open_reader
from distsketch.sources.table_files.deletes import Positions
from distsketch.sources.table_files.reader import TableReader, deleted_among
from distsketch.storage import versions
from distsketch.storage.ahead import started_ahead
from distsketch.storage.location import Location
from distsketch.storage.ranges import RangedFile, Span
from distsketch.storage.stamps import ChangedFileError
from distsketch.storage.versions import Stream, open_version

Item = TypeVar("Item")
Value = TypeVar("Value")

# Pages are fetched through a buffer of this size, so a huge row group is never in memory whole.
# It is large only where each refill is a request.
_LOCAL_BUFFER, _REMOTE_BUFFER = 1 << 16, 1 << 23
_RANGED_BUFFER = 1 << 20
_MAGIC = (b"PAR1", b"PARE")
_READER_OPTIONS = {
    "pre_buffer": False,
    "page_checksum_verification": True,
    "arrow_extensions_enabled": True,
    "coerce_int96_timestamp_unit": "us",
}


def attempts(location: Location) -> Iterator[AbstractContextManager[None]]:
    """Give a context for each try at reading a file. The last one raises, and names the file."""
    return versions.attempts(partial(_unreadable, location))


class OpenFile:
    """A data file, open at the version that was listed."""

    def __init__(self, file: DataFile, stream: Stream) -> None:
        self._file, self._stream = file, stream

    @cached_property
    def footer(self) -> pq.ParquetReader:
        """A reader that has read the footer, and that knows nothing of the file's table."""
        return open_reader(self._stream, **_READER_OPTIONS)

    @property
    def metadata(self) -> pq.FileMetaData:
        return self.footer.metadata

    @property
    def is_plain(self) -> bool:
        """Whether the file is local, and no table renames its columns or deletes its rows."""
        return self._file.location.is_local and not self._differs_from_table

    @property
    def path_of_this_version(self) -> str:
        """A path that leads to the open local file, even if a newer one has taken its name."""
        assert isinstance(self._stream, pa.OSFile)
        if os.name == "nt":  # There, an open file cannot be replaced.
            return self._file.location.path
        return f"/dev/fd/{self._stream.fileno()}"

    def has_sound_pages(self, chunk: pq.ColumnChunkMetaData) -> bool:
        """Return what `pages.has_sound_pages` does, for a chunk of a local file."""
        assert isinstance(self._stream, pa.OSFile)
        start, end = _span(chunk)
        is_inside = 0 <= start <= end <= self._stream.size()
        return is_inside and pages.has_sound_pages(chunk, start, self._stream.read_at)

    def text_leaves(self, columns: Iterable[StoredColumn]) -> list[int]:
        """Return the leaves of some columns that are stored as bytes of any length."""
        leaves, schema = (
            (leaf for column in columns for leaf in column.leaves),
            self.metadata.schema,
        )
        return [leaf for leaf in leaves if schema.column(leaf).physical_type == "BYTE_ARRAY"]

    def read_whole(self, leaves: list[int], as_dictionaries: list[int]) -> pa.Table:
        """Return all the rows of some columns of a plain file, with the least work around them."""
        reader = open_reader(self._stream, read_dictionary=as_dictionaries, **_READER_OPTIONS)
        return reader.read_all(leaves, use_threads=False)

    def has_magic(self) -> bool:
        """Whether the file ends or starts as Parquet does."""
        self._stream.seek(0, os.SEEK_END)
        self._stream.seek(max(0, self._stream.tell() - 4))
        if self._stream.read(4) in _MAGIC:
            return True
        self._stream.seek(0)
        return self._stream.read(4) in _MAGIC

    def parquet(self, **options: Any) -> pq.ParquetFile:
        """Return a new reader. A table's file has the table's names, and no deleted rows."""
        parquet = self._stored(**options)
        if self._file.table and self._differs_from_table:
            parquet.reader = TableReader(parquet, self._file.table, lambda: self._deleted)
        return parquet

    def will_read(self, groups: Sequence[int], leaves: Sequence[int]) -> None:
        """Start to fetch these columns of these row groups, if the file is remote."""
        if isinstance(self._stream, RangedFile):
            row_groups = map(self.metadata.row_group, groups)
            self._stream.will_read([[_span(g.column(n)) for n in leaves] for g in row_groups])

    @cached_property
    def group_rows(self) -> list[int]:
        """How many rows each row group stores."""
        groups = map(self.metadata.row_group, range(self.metadata.num_row_groups))
        return [group.num_rows for group in groups]

    @cached_property
    def first_rows(self) -> list[int]:
        """How many rows are stored before each row group."""
        return [0, *accumulate(self.group_rows)]

    def spans(self, groups: Sequence[int], least_rows: int) -> Iterator[list[int]]:
        """Cut row groups into consecutive runs, each ending once it stores `least_rows`."""
        span: list[int] = []
        for group in groups:
            if span and (
                group != span[-1] + 1
                or self.first_rows[group] - self.first_rows[span[0]] >= least_rows
            ):
                yield span
                span = []
            span.append(group)
        yield span

    def rows_in(self, groups: Sequence[int]) -> int:
        """Return how many rows a reader gives of these row groups."""
        stored = sum(self.group_rows[group] for group in groups)
        return stored - len(deleted_among(self._deleted, self.metadata, groups))

    def _stored(self, **options: Any) -> pq.ParquetFile:
        buffer = _LOCAL_BUFFER if self._file.location.is_local else _REMOTE_BUFFER
        return pq.ParquetFile(
            self._stream,
            buffer_size=_RANGED_BUFFER if isinstance(self._stream, RangedFile) else buffer,
            **{"metadata": self.metadata, **_READER_OPTIONS, **options},
        )

    @cached_property
    def _differs_from_table(self) -> bool:
        table = self._file.table
        if table is None:
            return False
        stored = self._stored().schema_arrow
        table.check(stored, str(self._file.location))
        return self._file.deletes is not None or not table.renamed(stored).equals(stored)

    @cached_property
    def _deleted(self) -> Positions:
        return self._file.deletes.positions() if self._file.deletes else np.empty(0, np.int64)


@contextmanager
def open_file(file: DataFile) -> Iterator[OpenFile]:
    """Open a file. If it changes after its listing, fail, by the end of the block at the latest."""
    try:
        with open_version(file.location, file.version) as stream:
            yield OpenFile(file, stream)
    except FileNotFoundError:
        if file.table is None:
            raise
        raise MissingFileError(
            f"Cannot read {file.location}: no such file, though its table lists it. "
            "Vacuuming a table, or expiring its snapshots, deletes the files of old versions."
        ) from None
    except ChangedFileError:
        if file.table and (size := file.location.stamp().size) != file.version.size:
            raise DistsketchError(
                f"{file.location} has {size:,} bytes, but its table records {file.version.size:,}. "
                "It was replaced or damaged after its commit, or the record is wrong. Restore the "
                "file, or add it to the table again."
            ) from None
        raise versions.changed(file.location, file.version) from None


def with_open_file(file: DataFile, read: Callable[[OpenFile], Value]) -> Value:
    """Open a file and read something from it, trying again where that fails."""
    for attempt in attempts(file.location):
        with attempt:
            with open_file(file) as opened:
                value = read(opened)
            break
    return value


def one_after_another(
    read: Callable[[Item], Iterator[Value]], pieces: Sequence[Item], *, remote: bool
) -> Iterator[Value]:
    """Chain what is read from each piece. Remote pieces are opened ahead of their turn."""
    streams = map(read, pieces)
    return started_ahead(streams) if remote and len(pieces) > 1 else chain.from_iterable(streams)


def _span(chunk: pq.ColumnChunkMetaData) -> Span:
    """Return where a column chunk lies. Some writers give a missing dictionary the offset 0."""
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return start, start + chunk.total_compressed_size


def _unreadable(location: Location, error: Exception) -> DistsketchError:
    if isinstance(error, FileNotFoundError):
        return MissingFileError(f"Cannot read {location}: no such file.")
    cause = location.cause(error)
    if not isinstance(error, pa.ArrowInvalid) or (head := location.head(8)).startswith(_MAGIC):
        damaged = "it is damaged or cut short: " if isinstance(error, pa.ArrowInvalid) else ""
        return DistsketchError(f"Cannot read {location}: {damaged}{cause}.")
    if not head:
        advice = " It has no bytes: a write may have failed. Remove it or write it again."
    elif head.startswith(b"ARROW1") and location.name.endswith(".sketch"):
        advice = " For a sketch file, use 'distsketch decode'."
    else:
        advice = " To read every file of the job as text, add --input-format csv or jsonl."
    return DistsketchError(f"{location} is not a Parquet file.{advice}")
