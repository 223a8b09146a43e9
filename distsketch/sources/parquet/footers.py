"""What a Parquet file's footer says about the columns that a job may need."""

import threading
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.errors import DistsketchError
from distsketch.expr.query import Query
from distsketch.sources.datafile import DataFile
from distsketch.sources.parquet.file_schema import FileSchema, StoredColumn, schema_signature
from distsketch.sources.parquet.metadata import is_plain_only
from distsketch.sources.parquet.open_file import OpenFile, with_open_file
from distsketch.sources.parquet.statistics import Extents, has_only_nulls, read_extents
from distsketch.storage.ahead import at_once
from distsketch.storage.output import RESULT_MARK

Names = tuple[str, ...]

# A file within these costs more to set up than to read, so it is read together with others.
_SMALL_ROWS, _SMALL_BYTES = 1 << 15, 4 << 20
_FIRST_SECONDS, _QUICK_SECONDS = 3e-3, 2e-4  # For the examining of a schema, and for a footer.
_TURN = threading.Lock()


@dataclass(frozen=True)
class Footer:
    """Every name in it is spelled as the file spells it."""

    columns: Names  # Every column and every field of a struct.
    top_level: Names
    group_rows: tuple[int, ...]
    is_result: bool = False  # Whether a command of distsketch wrote it, with -o.
    # The rest is only about the columns that were asked for. One of only nulls has the null type.
    types: dict[str, pa.DataType] = field(default_factory=dict)
    int96: set[str] = field(default_factory=set)  # Timestamps that do not say if they have a zone.
    refusals: dict[str, str] = field(default_factory=dict)  # Why a column cannot be read.
    extents: dict[str, Extents] = field(default_factory=dict)
    # Small files that can be read together have the same text here, and others have none.
    alike: str | None = None
    # Once a job is planned, what is left of its query in each row group, or None to skip that.
    queries: tuple[Query | None, ...] = ()


def read_footers(
    files: Sequence[DataFile], columns: Collection[str] | None, filtered: Collection[str] = ()
) -> list[Footer | None]:
    """Return each file's footer, or None for an uncertain file that is not Parquet.

    It describes `columns`, or all if that is None, and has statistics of those in `filtered`. Both
    are matched in any case, and may name columns that do not exist.
    """
    wanted = None if columns is None else {name.lower() for name in columns}
    reader = _FooterReader(wanted, {name.lower() for name in filtered})
    is_remote = bool(files) and files[0].location.answers_at_once

    def read(file: DataFile) -> Footer | None:
        return with_open_file(file, partial(reader.read, file))

    quick = _while_quick(read, files) if files and files[0].location.is_local else []
    return quick + at_once(read, files[len(quick) :], is_remote)


def _while_quick(
    read: Callable[[DataFile], Footer | None], files: Sequence[DataFile]
) -> list[Footer | None]:
    """Read the first footers in one thread at a time, until they show that a thread has to wait.

    A small footer in the system's cache is mostly Python, and threads would only trade its lock.
    """
    footers = []
    with _TURN:
        due = time.perf_counter() + _FIRST_SECONDS
        for file in files:
            footers.append(read(file))
            if time.perf_counter() > (due := due + _QUICK_SECONDS):
                break
    return footers


@dataclass(frozen=True)
class _Columns:
    """What the files of one schema have in common."""

    signature: tuple[object, ...]
    footer: Footer  # With no rows.
    wanted: dict[str, StoredColumn]
    text_leaves: list[int]  # Of those.
    alike: str | None  # As in `Footer`, for those of the files that are small.


class _FooterReader:
    """Examines the columns only where a file's schema is not that of the file before."""

    def __init__(self, wanted: set[str] | None, filtered: set[str]) -> None:
        self._wanted, self._filtered = wanted, filtered
        self._latest: _Columns | None = None

    def read(self, file: DataFile, opened: OpenFile) -> Footer | None:
        if file.uncertain and not opened.has_magic():
            return None
        metadata, columns = opened.metadata, self._columns(file, opened)
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        types, extents = dict(columns.footer.types), {}
        for name, column in columns.wanted.items():
            if has_only_nulls(metadata, groups, column):
                types[name] = pa.null()
            if name.lower() in self._filtered and (found := read_extents(metadata, column)):
                extents[name] = found
        return replace(
            columns.footer,
            group_rows=tuple(group.num_rows for group in groups),
            types=types,
            extents=extents,
            is_result=not file.table and RESULT_MARK in (metadata.metadata or {}),
            alike=columns.alike if _can_be_joined(metadata, groups, columns.text_leaves) else None,
        )

    def _columns(self, file: DataFile, opened: OpenFile) -> _Columns:
        signature, latest = schema_signature(opened.footer, file), self._latest
        if latest is not None and latest.signature == signature:
            return latest
        schema, wanted = FileSchema(opened.parquet(), file), {}
        names, top_level = schema.names, schema.top_level
        if latest is not None and (names, top_level) == (
            latest.footer.columns,
            latest.footer.top_level,
        ):
            names, top_level = latest.footer.columns, latest.footer.top_level  # One copy of them.
        footer = Footer(names, top_level, (), types=dict.fromkeys(schema.ranges, pa.int64()))
        for name in schema.paths:
            if self._wanted is not None and name.lower() not in self._wanted:
                continue
            try:
                wanted[name] = column = schema.column(name)
            except DistsketchError as error:
                footer.refusals[name] = str(error)
                continue
            footer.types[name] = column.type
            if column.has_int96 and column.is_flat and not column.type.tz:
                footer.int96.add(name)
        is_simple = (
            opened.is_plain and not schema.ranges and all(c.is_simple for c in wanted.values())
        )
        alike = file.location.path if is_simple else None
        self._latest = _Columns(
            signature, footer, wanted, opened.text_leaves(wanted.values()), alike
        )
        return self._latest


def _can_be_joined(
    metadata: pq.FileMetaData, groups: list[pq.RowGroupMetaData], text_leaves: list[int]
) -> bool:
    """Whether a file is small, and its text can be read as dictionaries, as joined files' is."""
    if metadata.num_rows > _SMALL_ROWS or sum(g.total_byte_size for g in groups) > _SMALL_BYTES:
        return False
    return not any(is_plain_only(metadata, g.column(leaf)) for leaf in text_leaves for g in groups)
