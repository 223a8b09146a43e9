"""The files of one version of a Delta table, by the `deltalake` package."""

import json
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.errors import DistsketchError
from distsketch.sources.datafile import DataFile, Inventory
from distsketch.sources.partitions import partition_texts
from distsketch.sources.table_files.columns import FIELD_ID, IF_ABSENT, STORED_NAMES, TableColumns
from distsketch.sources.table_files.deletes import DeletionVector
from distsketch.sources.tables import delta_log, libraries
from distsketch.storage.location import Location, StorageOptions
from distsketch.storage.stamps import Stamp

DeltaTable: TypeAlias = Any  # deltalake.DeltaTable, which is imported only when one is read.

# The protocol lets a table demand features of its readers. These are the ones that we honour.
_READER_VERSION = 3
_FEATURES = {
    "columnmapping",
    "deletionvectors",
    "timestampntz",
    "timestampwithouttimezone",
    "typewidening",
    "typewidening-preview",
    "v2checkpoint",
    "vacuumprotocolcheck",
    "varianttype",
    "varianttype-preview",
}
_OFFSET = re.compile(r":[0-9.]+ ?(Z|UTC|[+-][0-9:]+)$")
_UNKNOWN_CLOCK = (
    "does not store column '{}', and the log gives its value with no offset. That is on the "
    "writer's clock, which may or may not be UTC, while other files of the table hold instants. "
    "Write that partition again with a writer that records UTC, or leave the column out."
)


def is_table(source: object) -> bool:
    return libraries.is_instance(source, "deltalake", "DeltaTable")


def place_of(table: DeltaTable, options: StorageOptions | None) -> Location:
    """Return where a table object is. With no options given, its own credentials are used."""
    url = table.table_uri
    own = libraries.options_for_fsspec(url, getattr(table, "_storage_options", None) or {})
    return Location.of(unquote(url).rstrip("/"), options or own)


def files_at(folder: Location, version: int | None) -> Inventory:
    """Return the files of a version, by default the latest."""
    deltalake = libraries.library("deltalake", "delta", folder)
    with libraries.explained("Delta", folder):
        table = deltalake.DeltaTable(
            _url(folder), storage_options=libraries.options_for_delta(folder)
        )
        if version is not None and not 0 <= version <= table.version():
            raise DistsketchError(
                f"The Delta table {folder} has no version {version}. "
                f"Its latest is {table.version()}."
            )
        if version is not None and version != table.version():
            table.load_as_version(version)
    return files_of(table, folder)


def files_of(table: DeltaTable, folder: Location) -> Inventory:
    """Return the files of the version that a table object is at."""
    commits = partial(delta_log.commits, folder, table.version())
    with libraries.explained("Delta", folder):
        features = _reader_features(table, folder)
        columns = _columns(table)
        actions = pa.table(table.get_add_actions())
        if not actions.num_rows:
            return Inventory([], columns.types, commits)
        locations = [delta_log.located(path, folder) for path in actions["path"].to_pylist()]
        columns, partitions = _partitions(table, folder, columns, actions, locations)
        vectors: Sequence[DeletionVector | None] = [None] * len(locations)
        if "deletionvectors" in features:
            libraries.library("pyroaring", "delta", folder)
            vectors = delta_log.deletion_vectors(actions["deletion_vector"].to_pylist(), folder)
        sizes, times = actions["size_bytes"].to_pylist(), actions["modification_time"].to_pylist()
    files = []
    for location, size, written, values, deletes in zip(
        locations, sizes, times, partitions, vectors, strict=True
    ):
        stamp = f"{size} {written}" + (f" {deletes.stamp}" if deletes else "")
        version = Stamp(stamp, size)
        files.append(
            DataFile(location, stamp, values, version=version, table=columns, deletes=deletes)
        )
    return Inventory(files, columns.types, commits)


def _url(folder: Location) -> str:
    return folder.path if folder.is_local else folder.url.main


def _reader_features(table: DeltaTable, folder: Location) -> set[str]:
    protocol = table.protocol()
    named = {str(name).lower(): str(name) for name in protocol.reader_features or ()}
    unknown = [name for lowered, name in named.items() if lowered not in _FEATURES]
    if protocol.min_reader_version > _READER_VERSION:
        unknown.append(f"reader version {protocol.min_reader_version}")
    if unknown:
        raise DistsketchError(
            f"The Delta table {folder} needs {', '.join(sorted(unknown))}, which distsketch "
            "cannot read. Read it with an engine that can, and pass the Arrow stream in Python."
        )
    return set(named)


def _columns(table: DeltaTable) -> TableColumns:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    schema = table.schema()
    described = json.loads(schema.to_json())
    struct = _marked(pa.struct(list(pa.schema(schema.to_arrow()))), described, mode)
    return TableColumns(pa.schema(list(struct)))


def _marked(type_: pa.DataType, described: Mapping[str, Any] | str, mode: str) -> pa.DataType:
    """Mark each field of a type, at any depth, with how it is found in a file."""
    if described == "variant":  # Two fields of bytes, which column mapping does not rename.
        return pa.struct([field.with_metadata({STORED_NAMES: field.name}) for field in type_])
    if isinstance(described, str):
        return type_
    if described["type"] == "array":
        return pa.list_(_marked(type_.value_type, described["elementType"], mode))
    if described["type"] == "map":
        key = _marked(type_.key_type, described["keyType"], mode)
        return pa.map_(key, _marked(type_.item_type, described["valueType"], mode))
    fields = []
    for field, its in zip(type_, described["fields"], strict=True):
        marks = {STORED_NAMES: field.name}
        if mode != "none":
            marks[STORED_NAMES] = its["metadata"]["delta.columnMapping.physicalName"]
        if mode == "id":
            marks[FIELD_ID] = str(its["metadata"]["delta.columnMapping.id"])
        fields.append(pa.field(field.name, _marked(field.type, its["type"], mode), metadata=marks))
    return pa.struct(fields)


def _partitions(
    table: DeltaTable,
    folder: Location,
    columns: TableColumns,
    actions: pa.Table,
    files: Sequence[Location],
) -> tuple[TableColumns, list[dict[str, str | None]]]:
    """Return the columns, and each file's partition values. The log has those, not the paths.

    Older writers log an instant on their own clock, with no offset. If all did, and the files do
    not hold the column, it becomes a time with no zone. Otherwise such a value is left out, and
    the file must hold the column.
    """
    schema, names = columns.schema, table.metadata().partition_columns
    partitions: list[dict[str, str | None]] = [{} for _ in files]
    written = {}
    if any(getattr(columns.types[name], "tz", None) for name in names):
        written = delta_log.partitions_as_written(folder, table.version(), files)
    for name in names:
        field, values = schema.field(name), actions["partition"].combine_chunks().field(name)
        stored_name, unknown = field.metadata[STORED_NAMES].decode(), set()
        if getattr(field.type, "tz", None):
            texts = ((file, own.get(stored_name)) for file, own in written.items())
            unknown = {file for file, text in texts if text and not _OFFSET.search(text)}
        if unknown:
            are_all_local = len(unknown) == len(values) - values.null_count
            if are_all_local and not _stores(min(unknown, key=str), stored_name):
                field = field.with_type(pa.timestamp(field.type.unit))
                values, unknown = values.cast(field.type), set()
            else:
                field = field.with_metadata(
                    field.metadata | {IF_ABSENT: _UNKNOWN_CLOCK.format(name)}
                )
            schema = schema.set(schema.get_field_index(name), field)
        for file, own, text in zip(files, partitions, partition_texts(values), strict=True):
            if file not in unknown:
                own[name] = text
    return TableColumns(schema), partitions


def _stores(file: Location, column: str) -> bool:
    with file.explained("read"), file.open(read_ahead=False) as stream:
        return column in pq.read_schema(stream).names
