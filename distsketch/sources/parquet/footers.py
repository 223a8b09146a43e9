"""What a Parquet file's footer says about the columns that a job may need."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.sources.datafile import DataFile
from distsketch.sources.parquet.file_schema import FileSchema
from distsketch.sources.parquet.open_file import OpenFile, attempts, each_at_once, open_file
from distsketch.sources.parquet.statistics import Extents, has_only_nulls, read_extents
from distsketch.storage.output import RESULT_MARK

Names = tuple[str, ...]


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
    skipped: frozenset[int] = frozenset()  # Row groups in which a plan's filter passes nothing.


def read_footers(
    files: Sequence[DataFile], columns: Collection[str] | None, filtered: Collection[str] = ()
) -> list[Footer | None]:
    """Return each file's footer, or None for an uncertain file that is not Parquet.

    It describes `columns`, or all if that is None, and has statistics of those in `filtered`. Both
    are matched in any case, and may name columns that do not exist.
    """
    wanted = None if columns is None else {name.lower() for name in columns}
    shared: dict[Names, Names] = {}  # One copy of equal lists of names.
    read = partial(_read_footer, wanted, {name.lower() for name in filtered}, shared)
    return each_at_once(read, files)


def _read_footer(
    wanted: set[str] | None, filtered: set[str], shared: dict[Names, Names], file: DataFile
) -> Footer | None:
    footer = None
    for attempt in attempts(file.location):
        with attempt:
            with open_file(file) as opened:
                if not file.uncertain or opened.has_magic():
                    footer = _describe(file, opened, wanted, filtered, shared)
            break
    return footer


def _describe(
    file: DataFile,
    opened: OpenFile,
    wanted: set[str] | None,
    filtered: set[str],
    shared: dict[Names, Names],
) -> Footer:
    parquet, metadata = opened.parquet(), opened.metadata
    schema = FileSchema(parquet, file)
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    footer = Footer(
        shared.setdefault(schema.names, schema.names),
        shared.setdefault(schema.top_level, schema.top_level),
        tuple(group.num_rows for group in groups),
        is_result=not file.table and RESULT_MARK in (metadata.metadata or {}),
        types=dict.fromkeys(schema.ranges, pa.int64()),
    )
    for name in schema.paths:
        if wanted is not None and name.lower() not in wanted:
            continue
        try:
            column = schema.column(name)
        except DistsketchError as error:
            footer.refusals[name] = str(error)
            continue
        footer.types[name] = pa.null() if has_only_nulls(metadata, column) else column.type
        if column.has_int96 and column.is_flat and not column.type.tz:
            footer.int96.add(name)
        if name.lower() in filtered and (extents := read_extents(parquet, column)):
            footer.extents[name] = extents
    return footer
