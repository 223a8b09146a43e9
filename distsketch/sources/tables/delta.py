"""The files of one version of a Delta table, by the `deltalake` package."""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.sources.datafile import DataFile, Inventory
from distsketch.sources.partitions import partition_texts
from distsketch.sources.table_files.columns import FIELD_ID, STORED_NAMES, TableColumns
from distsketch.sources.table_files.deletes import DeletionVector
from distsketch.sources.tables import libraries
from distsketch.storage.location import Location, StorageOptions
from distsketch.storage.stamps import Stamp
from distsketch.storage.urls import is_url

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
    with libraries.explained("Delta", folder):
        features = _reader_features(table, folder)
        columns = _columns(table)
        actions = pa.table(table.get_add_actions())
        if not actions.num_rows:
            return Inventory([], columns.types)
        partitions = _partitions(table, actions)
        vectors = _deletion_vectors(table, folder) if "deletionvectors" in features else {}
        described = (
            actions[name].to_pylist() for name in ("path", "size_bytes", "modification_time")
        )
        files = []
        for row, (path, size, written) in enumerate(zip(*described, strict=True)):
            location = _located(path, folder)
            deletes = vectors.pop(location.path, None)
            stamp = f"{size} {written}" + (f" {deletes.stamp}" if deletes else "")
            values = {name: texts[row] for name, texts in partitions.items()}
            version = Stamp(stamp, size)
            files.append(
                DataFile(location, stamp, values, version=version, table=columns, deletes=deletes)
            )
    if vectors:
        raise DistsketchError(
            f"The Delta table {folder} has deletion vectors that cannot be matched to its files. "
            "Rewrite those files, as OPTIMIZE does, and read it again."
        )
    return Inventory(files, columns.types)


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


def _partitions(table: DeltaTable, actions: pa.Table) -> dict[str, list[str | None]]:
    """Return each partition column's value for each file. The log has them, not the paths."""
    return {
        name: partition_texts(actions["partition"].combine_chunks().field(name))
        for name in table.metadata().partition_columns
    }


def _deletion_vectors(table: DeltaTable, folder: Location) -> dict[str, DeletionVector]:
    """Return the deleted rows of each file that has any, by its path."""
    vectors, root = {}, table.table_uri.rstrip("/") + "/"
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for url, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            is_kept = kept.values.to_numpy(zero_copy_only=False)
            vectors[_located(url.removeprefix(root), folder).path] = DeletionVector.of(~is_kept)
    return vectors


def _located(path: str, folder: Location) -> Location:
    """Find a file by its URI in the log, which is relative unless the table is a shallow clone."""
    if path.startswith(("/", "file:")) or is_url(path):
        return Location.of(
            unquote(path.removeprefix("file://").removeprefix("file:")), folder.options
        )
    return folder / unquote(path)
