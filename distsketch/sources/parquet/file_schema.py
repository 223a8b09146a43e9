"""The columns of one open Parquet file: where each is stored, and what its values mean.

pandas and Spark leave notes beside the Parquet schema that change that meaning.
"""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError
from distsketch.expr.columns import column_paths, column_type
from distsketch.sources.datafile import DataFile
from distsketch.sources.parquet.leaves import (
    is_nested,
    leaf_types,
    leaves_of,
    with_fields_of,
    with_leaves,
)
from distsketch.sources.parquet.metadata import STORED_SCHEMA, stored_schema
from distsketch.sources.parquet.times import from_legacy_dates, from_legacy_times
from distsketch.sources.table_files.columns import PLACEHOLDER
from distsketch.sources.table_files.reader import TableReader

Repair = Callable[[pa.Array], pa.Array]  # From the values that Arrow reads to those that are meant.

_SPARK = b"org.apache.spark."


@dataclass(frozen=True)
class PandasNotes:
    """The part of pandas' metadata that the Parquet schema may lack."""

    ranges: Mapping[str, range] = field(default_factory=dict)  # Named indexes that are not stored.
    durations: frozenset[str] = frozenset()
    zones: Mapping[str, str] = field(default_factory=dict)


@lru_cache(maxsize=16)  # The files of a dataset mostly have the same text.
def pandas_notes(text: bytes | None) -> PandasNotes:
    """Read pandas' metadata. What is malformed says nothing: other readers ignore it too."""
    if text is None:
        return PandasNotes()
    try:
        notes = json.loads(text)
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in notes["index_columns"]
            if isinstance(index, dict) and index["kind"] == "range" and index["name"] is not None
        }
        durations, zones = set(), {}
        for column in notes["columns"]:
            name = column.get("field_name") or column["name"]
            if str(column.get("numpy_type")).startswith("timedelta64"):
                durations.add(name)
            if column.get("pandas_type") == "datetimetz":
                zones[name] = column["metadata"]["timezone"]
    except (ValueError, LookupError, TypeError, AttributeError):
        return PandasNotes()
    return PandasNotes(ranges, frozenset(durations), zones)


def pandas_repair(notes: PandasNotes, name: str, type_: pa.DataType) -> Repair | None:
    """Restore what fastparquet records only for pandas: a duration, or the zone of a time."""
    if name in notes.durations and pa.types.is_time64(type_):
        return partial(_viewed_as, pa.duration(type_.unit))
    zone = notes.zones.get(name)
    if pa.types.is_timestamp(type_) and type_.tz in (None, "UTC") and zone not in (None, type_.tz):
        return partial(_in_zone, zone if _is_known_zone(zone) else "UTC")
    return None


def spark_repair(notes: Mapping[bytes, bytes], column: pq.ColumnSchema) -> Repair | None:
    """Undo Spark's legacy calendar, where the footer marks it or the version knew no other."""
    version = re.match(rb"(\d+)\.(\d+)", notes.get(_SPARK + b"version", b""))
    if version is None:
        return None
    is_int96 = column.physical_type == "INT96"
    mark, reformed = (b"legacyINT96", (3, 1)) if is_int96 else (b"legacyDateTime", (3, 0))
    if _SPARK + mark not in notes and (int(version[1]), int(version[2])) >= reformed:
        return None
    logical = json.loads(column.logical_type.to_json())
    if logical["Type"] == "Date":
        return from_legacy_dates
    if is_int96 or (logical["Type"] == "Timestamp" and logical["isAdjustedToUTC"]):
        zone = notes.get(_SPARK + b"timeZone", b"UTC").decode(errors="replace")
        return partial(from_legacy_times, zone)
    return None


def _viewed_as(type_: pa.DataType, array: pa.Array) -> pa.Array:
    return array.view(type_)


def _in_zone(zone: str, times: pa.Array) -> pa.Array:
    return times.view(pa.timestamp(times.type.unit, zone))


def _is_known_zone(zone: str) -> bool:
    with suppress(pa.ArrowException, TypeError):
        pc.hour(pa.nulls(1, pa.timestamp("s", zone)))
        return True
    return False


@dataclass(frozen=True)
class StoredColumn:
    path: tuple[str, ...]
    leaves: tuple[int, ...]  # The numbers of the physical columns that it is made of.
    raw_type: pa.DataType  # As Arrow reads it.
    repairs: Mapping[int, Repair]  # By leaf.
    has_int96: bool
    is_flat: bool  # Not a list, a map or a struct.
    # The type of a nested column in its table, which may have more fields.
    declared: pa.DataType | None

    @property
    def is_simple(self) -> bool:
        """Whether it is one top-level array, that one read gives in full."""
        return len(self.path) == 1 and self.is_flat and not self.has_int96

    @property
    def type(self) -> pa.DataType:
        """The type that the writer meant."""
        if not self.repairs and self.declared is None:
            return self.raw_type
        return self.repaired(pa.nulls(0, self.raw_type)).type

    def repaired(self, array: pa.Array) -> pa.Array:
        """Return the values that the writer meant, given those that Arrow read."""
        if self.repairs and array.type != pa.null():
            leaves = [
                self.repairs[number](leaf) if number in self.repairs else leaf
                for number, leaf in zip(self.leaves, leaves_of(array), strict=True)
            ]
            array = with_leaves(array, iter(leaves))
        return array if self.declared is None else with_fields_of(self.declared, array)


def schema_signature(footer: pq.ParquetReader, file: DataFile) -> tuple[object, ...]:
    """Return all that a `FileSchema` depends on. Files with equal signatures can share one."""
    metadata = footer.metadata
    notes = metadata.metadata or {}
    pandas = pandas_notes(notes.get(b"pandas"))
    # pandas records each file's number of rows, in its own notes and in the stored schema.
    stored = STORED_SCHEMA in notes if b"pandas" in notes else notes.get(STORED_SCHEMA)
    spark = [note for note in notes.items() if note[0].startswith(_SPARK)]
    rows = metadata.num_rows if pandas.ranges else None
    table = file.table and (id(file.table), *file.partitions, file.deletes is None)
    return footer.schema_arrow, metadata.schema, stored, pandas, rows, spark, table


class FileSchema:
    """The columns of a file. Each is examined only on request, so an unused one cannot fail."""

    def __init__(self, parquet: pq.ParquetFile, file: DataFile) -> None:
        self._parquet, self._source = parquet, str(file.location)
        self._schema = parquet.schema_arrow
        self._notes = parquet.metadata.metadata or {}
        # A table has a schema of its own, under which pandas' names may mean other columns.
        self._pandas = pandas_notes(None if file.table else self._notes.get(b"pandas"))
        self._table = file.table
        paths = column_paths(self._schema)
        self.paths = {name: path for name, path in paths.items() if PLACEHOLDER not in path}
        self._unknown: dict[tuple[str, ...], str] = {}  # Fields that it lacks, and are not null.
        if file.table:
            stored = (
                parquet.reader.stored_schema
                if isinstance(parquet.reader, TableReader)
                else self._schema
            )
            unknown = file.table.unknown_in(stored).items()
            self._unknown = {path: why for path, why in unknown if path[0] not in file.partitions}
            if self._unknown:  # They are listed, so that a job which uses one is refused.
                declared = file.table.paths.items()
                self.paths |= {name: path for name, path in declared if self._why_unknown(path)}
        # Metadata outlives a change of the rows. As in pandas, a range of another length is void.
        self.ranges = {
            name: values
            for name, values in self._pandas.ranges.items()
            if name not in self.paths and len(values) == parquet.metadata.num_rows
        }

    @property
    def names(self) -> tuple[str, ...]:
        """Every column, and every field of a struct."""
        return (*self.paths, *self.ranges)

    @property
    def top_level(self) -> tuple[str, ...]:
        return (*self._schema.names, *self.ranges)

    def column(self, name: str) -> StoredColumn:
        """Describe one of `paths`. Raise if it cannot be read rightly."""
        path = self.paths[name]
        if why := self._why_unknown(path):
            raise DistsketchError(f"{self._source} {why}")
        type_ = column_type(self._schema, path, self._source)
        self._refuse_128_bits(name, path, type_)
        leaves = tuple(n for leaf, n in self._leaves[path[0]] if leaf[: len(path)] == path)
        physical = {number: self._parquet.schema.column(number) for number in leaves}
        repairs = {
            number: repair
            for number, column in physical.items()
            if (repair := spark_repair(self._notes, column))
        }
        # A stored Arrow schema has the types already, and is newer than any notes that it carries.
        is_bare = len(path) == 1 and STORED_SCHEMA not in self._notes
        if is_bare and (repair := pandas_repair(self._pandas, name, type_)):
            repairs = {leaves[0]: repair}
        has_int96 = any(column.physical_type == "INT96" for column in physical.values())
        declared = None
        if self._table and type_.num_fields:
            declared = column_type(self._table.schema, path, self._source)
        return StoredColumn(path, leaves, type_, repairs, has_int96, not is_nested(type_), declared)

    def _why_unknown(self, path: tuple[str, ...]) -> str | None:
        """Say why a column's values are unknown, if it is, holds or is in such a field."""
        for other, why in self._unknown.items():
            if path[: len(other)] == other[: len(path)]:
                return why
        return None

    @cached_property
    def _leaves(self) -> dict[str, list[tuple[tuple[str, ...], int]]]:
        """The path and the number of each physical column, by its top-level column."""
        leaves: dict[str, list[tuple[tuple[str, ...], int]]] = {n: [] for n in self._schema.names}
        for number, path in enumerate(self._parquet.reader.column_paths):
            leaves.setdefault(path[0], []).append((tuple(path), number))
        return leaves

    def _refuse_128_bits(self, name: str, path: tuple[str, ...], type_: pa.DataType) -> None:
        """Arrow gives such integers as bytes, and Parquet does not say in which order those are."""
        if pa.binary(16) not in leaf_types(type_):
            return
        recorded = stored_schema(self._parquet.metadata)
        if recorded is None or name not in column_paths(recorded):
            return
        meant = leaf_types(column_type(recorded, path, self._source))
        for read, written in zip(leaf_types(type_), meant, strict=False):
            if read == pa.binary(16) and pa.types.is_integer(written):
                raise DistsketchError(
                    f"{self._source}, column '{name}': 128-bit integers cannot be read. "
                    "Write them as decimals or as text."
                )
