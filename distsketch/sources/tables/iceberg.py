"""The files of one snapshot of an Iceberg table, by the `pyiceberg` package."""

import gzip
import io
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.sources.datafile import DataFile, Inventory
from distsketch.sources.partitions import partition_texts
from distsketch.sources.table_files.columns import (
    FIELD_ID,
    HAS_DEFAULT,
    NAME_SEPARATOR,
    STORED_NAMES,
    TableColumns,
)
from distsketch.sources.table_files.deletes import DeleteFiles
from distsketch.sources.tables import libraries
from distsketch.storage.location import Location, StorageOptions
from distsketch.storage.stamps import Stamp

_log = logging.getLogger("distsketch")

# Classes of PyIceberg, which is imported only when a table is read.
Table: TypeAlias = Any
Scan: TypeAlias = Any
ManifestEntry: TypeAlias = Any
PartitionSpec: TypeAlias = Any
TableMetadata: TypeAlias = Any
Locate = Callable[[str], Location]

_NUMBERED = re.compile(r"v?([0-9]+)[-.]")
_SNAPSHOTS_LISTED = 5


def is_table(source: object) -> bool:
    return libraries.is_instance(source, "pyiceberg.table", "Table")


def is_metadata(name: str) -> bool:
    return name.endswith((".metadata.json", ".metadata.json.gz"))


def place_of(table: Table, options: StorageOptions | None) -> Location:
    """Return where a table object is. With no options given, its own credentials are used."""
    own = libraries.options_for_fsspec(table.location(), table.io.properties)
    return _as_recorded(table.location(), options or own)


def current_metadata(folder: Location) -> Location:
    """Choose among the metadata files of a folder. Only a catalog knows for sure."""
    names = folder.names()
    numbers = {
        name: int(found[1])
        for name in filter(is_metadata, names)
        if (found := _NUMBERED.match(name))
    }
    if "version-hint.text" in names:
        hint = _contents(folder / "version-hint.text").decode().strip()
        for name in filter(is_metadata, names):
            if not hint.isdigit() and name in (hint, f"{hint}.metadata.json"):
                return folder / name
    ordered, repeats = sorted(numbers, key=numbers.__getitem__), Counter(numbers.values())
    # A failed commit leaves a second file of one number. A table that was dropped and made again
    # leaves files of another table, perhaps with higher numbers.
    telling = {*ordered[:1], *ordered[-1:], *(n for n in ordered if repeats[numbers[n]] > 1)}
    with libraries.explained("Iceberg", folder):
        tables = {json.loads(_contents(folder / name)).get("table-uuid") for name in telling}
    if len(tables) != 1 or repeats[numbers[ordered[-1]]] > 1:
        raise DistsketchError(
            f"Cannot tell which Iceberg metadata file in {folder} is the current one. "
            "Name the file that the table's catalog points to."
        )
    if not ordered[-1].startswith("v"):  # Such names are the catalog of a table that has none.
        _log.warning(
            f"Read the Iceberg table by its newest metadata file, {ordered[-1]}. "
            "If its catalog points to another, name that file."
        )
    return folder / ordered[-1]


def files_in(metadata_file: Location, snapshot: int | None) -> Inventory:
    """Return the files of a snapshot, by default the current one."""
    tables = libraries.library("pyiceberg.table", "iceberg", metadata_file)
    with libraries.explained("Iceberg", metadata_file):
        metadata = tables.metadata.TableMetadataUtil.parse_raw(_contents(metadata_file).decode())
        known = [s.snapshot_id for s in metadata.snapshots]
        if snapshot is not None and snapshot not in known:
            latest = ", ".join(map(str, known[-_SNAPSHOTS_LISTED:])) or "none"
            raise DistsketchError(
                f"The Iceberg table {metadata_file} has no snapshot {snapshot}. "
                f"Its latest, oldest first: {latest}."
            )
        locate = _locator(metadata, metadata_file)
        scan = tables.DataScan(metadata, _FileIO(locate), snapshot_id=snapshot)
        return _files(scan, locate, metadata_file)


def files_of(table: Table, place: Location) -> Inventory:
    """Return the files of a table object's current snapshot."""
    with libraries.explained("Iceberg", place):
        return _files(table.scan(), lambda url: _as_recorded(url, place.options), place)


def _files(scan: Scan, locate: Locate, table: Location) -> Inventory:
    try:
        tasks = list(scan.plan_files())
    except (ValueError, NotImplementedError) as error:
        if "equality" not in str(error):
            raise
        raise _unsupported(table, "equality delete files") from None
    columns, files = _columns(scan), []
    for task in tasks:
        data = task.file
        if data.file_format != "PARQUET":
            raise _unsupported(table, f"data files in {data.file_format.name}")
        if any(delete.file_format not in ("PARQUET", "PUFFIN") for delete in task.delete_files):
            raise _unsupported(table, "delete files in ORC or Avro")
        delete_files = tuple(map(locate, sorted({d.file_path for d in task.delete_files})))
        deletes = DeleteFiles(data.file_path, delete_files) if delete_files else None
        size = data.file_size_in_bytes
        stamp = f"{size} {data.record_count}" + (f" {deletes.stamp}" if deletes else "")
        values = _partition_values(data, scan.table_metadata.specs()[data.spec_id], columns)
        location, version = locate(data.file_path), Stamp(stamp, size)
        files.append(
            DataFile(location, stamp, values, version=version, table=columns, deletes=deletes)
        )
    return Inventory(files, columns.types)


def _unsupported(table: Location, what: str) -> DistsketchError:
    return DistsketchError(
        f"The Iceberg table {table} has {what}, which distsketch cannot read. "
        "Compact it into Parquet data files first, as rewrite_data_files does."
    )


def _columns(scan: Scan) -> TableColumns:
    """Return the snapshot's columns, each marked with its id and its names in files with no ids."""
    from pyiceberg.schema import index_by_id

    schema = scan.projection()
    names: dict[int, Sequence[str]] = {}
    mapped = list(scan.table_metadata.name_mapping() or ())
    while mapped:
        entry = mapped.pop()
        names[entry.field_id] = entry.names
        mapped += entry.fields
    defaults = {i for i, f in index_by_id(schema).items() if f.initial_default is not None}

    def marked(field: pa.Field) -> pa.Field:
        number, type_ = int(field.metadata[FIELD_ID]), field.type
        marks = {FIELD_ID: str(number)}
        if number in names:
            marks[STORED_NAMES] = NAME_SEPARATOR.join(names[number])
        if number in defaults:
            marks[HAS_DEFAULT] = "true"
        if pa.types.is_struct(type_):
            type_ = pa.struct([marked(inner) for inner in type_])
        elif pa.types.is_map(type_):
            type_ = pa.map_(type_.key_field, marked(type_.item_field))
        elif type_.num_fields:
            type_ = pa.list_(marked(type_.value_field))
        return pa.field(field.name, type_, metadata=marks)

    return TableColumns(pa.schema([marked(field) for field in schema.as_arrow()]))


def _partition_values(
    data: ManifestEntry, spec: PartitionSpec, columns: TableColumns
) -> dict[str, str | None]:
    """Return the columns that a file is partitioned by as they are, with no transform."""
    by_id = {int(field.metadata[FIELD_ID]): field for field in columns.schema}
    values = {}
    for position, part in enumerate(spec.fields):
        if str(part.transform) == "identity" and (field := by_id.get(part.source_id)) is not None:
            value = pa.array([data.partition[position]], field.type)
            values[field.name] = partition_texts(value)[0]
    return values


def _locator(metadata: TableMetadata, metadata_file: Location) -> Locate:
    """Find the table's files beside its metadata, if it was copied or is reached another way."""
    tree, path, locate = metadata_file.explore()
    recorded = metadata.location.rstrip("/") + "/"
    root = locate(path.rsplit("/", 2)[0] or "/")
    lists = [s.manifest_list.removeprefix(recorded) for s in metadata.snapshots[-1:]]
    is_here = path.split("/")[-2:-1] == ["metadata"] and all(
        name.removeprefix("metadata/") in tree.names(path.rpartition("/")[0]) for name in lists
    )

    def located(url: str) -> Location:
        if is_here and url.startswith(recorded):
            return root / url.removeprefix(recorded)
        return _as_recorded(url, metadata_file.options)

    return located


def _as_recorded(url: str, options: StorageOptions) -> Location:
    """Read a path as Hadoop writes it: `file:/data` and `s3a://bucket` too."""
    return Location.of(re.sub("^s3[an]://", "s3://", re.sub("^file:(//)?", "", url)), options)


def _contents(file: Location) -> bytes:
    with file.explained("read"), file.open() as stream:
        data = stream.read()
    return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data


@dataclass(frozen=True)
class _InputFile:
    file: Location

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(_contents(self.file))


@dataclass(frozen=True)
class _FileIO:
    """Lets PyIceberg read manifests through fsspec, so one set of options serves every file."""

    locate: Locate

    def new_input(self, url: str) -> _InputFile:
        return _InputFile(self.locate(url))
