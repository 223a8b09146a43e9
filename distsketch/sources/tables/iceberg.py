"""The files of one snapshot of an Iceberg table, by the `pyiceberg` package."""

import gzip
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.notes import tell
from distsketch.sources.datafile import Commit, DataFile, Inventory
from distsketch.sources.partitions import partition_texts
from distsketch.sources.table_files.columns import (
    FIELD_ID,
    IF_ABSENT,
    NAME_SEPARATOR,
    STORED_NAMES,
    TableColumns,
)
from distsketch.sources.table_files.deletes import DeleteFiles, vectors_in_puffin
from distsketch.sources.tables import libraries
from distsketch.storage.ahead import at_once
from distsketch.storage.location import Location, StorageOptions
from distsketch.storage.ranges import Span
from distsketch.storage.stamps import Stamp

# Classes of PyIceberg, which is imported only when a table is read.
Table: TypeAlias = Any
Scan: TypeAlias = Any
ManifestEntry: TypeAlias = Any
ListedFile: TypeAlias = Any  # Its DataFile, which describes delete files too.
PartitionSpec: TypeAlias = Any
TableMetadata: TypeAlias = Any
Locate = Callable[[str], Location]

_NUMBERED = re.compile(r"v?([0-9]+)(?!(-[0-9a-f]{4}){3}-)[-.]")  # Not the start of a bare UUID.
_SNAPSHOTS_LISTED = 5
_HINT = "version-hint.text"
_HAS_DEFAULT = (
    "is older than column '{}', which has a default value. Initial defaults are not "
    "supported: rewrite the table's data files, or leave the column out."
)


def is_table(source: object) -> bool:
    return libraries.is_instance(source, "pyiceberg.table", "Table")


def is_metadata(name: str) -> bool:
    return name.endswith((".metadata.json", ".metadata.json.gz"))


def place_of(table: Table, options: StorageOptions | None) -> Location:
    """Return where a table object is. With no options given, its own credentials are used."""
    own = libraries.options_for_fsspec(table.location(), table.io.properties)
    return _as_recorded(table.location(), options or own)


def current_metadata(folder: Location) -> Location:
    """Return the current one of a folder's metadata files. Raises if the folder leaves doubt."""
    names = folder.names()
    files = list(filter(is_metadata, names))
    if _HINT in names and (hint := _contents(folder / _HINT).decode("utf-8-sig").strip()):
        return folder / _hinted(hint, files, folder)
    numbers = {name: number for name in files if (number := _number(name)) is not None}
    if unnumbered := [name for name in files if name not in numbers]:
        if len(files) > 1:
            raise _undecided(folder, f"{unnumbered[0]} has no number")
        return folder / files[0]
    ordered, repeats = sorted(numbers, key=numbers.__getitem__), Counter(numbers.values())
    # A failed commit leaves a second file of one number. A table that was dropped and made again
    # leaves files of another table, perhaps with higher numbers.
    telling = {*ordered[:1], *ordered[-1:], *(n for n in ordered if repeats[numbers[n]] > 1)}
    with libraries.explained("Iceberg", folder):
        tables = {json.loads(_contents(folder / name)).get("table-uuid") for name in telling}
    if len(tables) != 1:
        raise _undecided(folder, "they are of several tables")
    if repeats[numbers[ordered[-1]]] > 1:
        raise _undecided(folder, f"{ordered[-2]} and {ordered[-1]} have the same number")
    if not ordered[-1].startswith("v"):  # Such names are the catalog of a table that has none.
        tell(
            f"Read the Iceberg table by its newest metadata file, {ordered[-1]}. "
            "If its catalog points to another, name that file."
        )
    return folder / ordered[-1]


def _hinted(hint: str, files: Sequence[str], folder: Location) -> str:
    """Return the file that a hint gives the number or the name of."""
    if hint.isdecimal():
        named = [name for name in files if _number(name) == int(hint)]
        # Such a file is a commit once it exists, and the hint is written after it. So Spark reads
        # on from the hint, where PyIceberg and DuckDB stop at it.
        if later := [name for name in files if name.startswith(f"v{int(hint) + 1}.")]:
            raise _undecided(folder, f"{_HINT} says {hint}, but there is a later {later[0]}")
    else:
        spellings = (hint, f"{hint}.metadata.json", f"v{hint}.metadata.json")
        named = [name for name in files if name in spellings]
    if len(named) != 1:
        raise _undecided(folder, f"{_HINT} says {hint!r}, which fits {len(named)} of them")
    return named[0]


def _number(name: str) -> int | None:
    found = _NUMBERED.match(name)
    return int(found[1]) if found else None


def _undecided(folder: Location, reason: str) -> DistsketchError:
    return DistsketchError(
        f"Cannot tell which Iceberg metadata file in {folder} is the current one: {reason}. "
        "Name the file that the table's catalog points to."
    )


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
    entries = _entries(scan)
    deletes_of = _DeleteIndex(
        [entry for entry in entries if entry.data_file.content], locate, table
    )
    columns, specs = _columns(scan), scan.table_metadata.specs()
    files: dict[str, DataFile] = {}
    for entry in entries:
        data = entry.data_file
        if data.content:
            continue
        if data.file_format != "PARQUET":
            raise _unsupported(table, f"data files in {data.file_format.name}")
        if data.file_path in files:
            raise DistsketchError(
                f"The Iceberg table {table} lists {locate(data.file_path)} twice, which the format "
                "forbids. Its rows may be meant once, or twice as most engines count them. Roll "
                "back the commit that added it again, or keep both by rewrite_data_files."
            )
        deletes = deletes_of.find(entry)
        size = data.file_size_in_bytes
        stamp = f"{size} {data.record_count}" + (f" {deletes.stamp}" if deletes else "")
        values = _partition_values(data, specs[data.spec_id], columns)
        location, version = locate(data.file_path), Stamp(stamp, size)
        files[data.file_path] = DataFile(
            location, stamp, values, version=version, table=columns, deletes=deletes
        )
    listed = list(files.values())
    return Inventory(listed, columns.types, partial(_commits, scan, locate, listed))


def _commits(scan: Scan, locate: Locate, files: Sequence[DataFile]) -> Iterator[Commit]:
    """Yield the snapshots that the metadata still has, backwards from the scan's."""
    from pyiceberg.table.snapshots import ancestors_of

    for snapshot in ancestors_of(scan.snapshot(), scan.table_metadata):
        summary = snapshot.summary
        is_update = summary is None or summary.operation.value == "overwrite"
        counts = summary.additional_properties if summary else {}
        deleted = int(counts.get("deleted-records", 0)) - int(counts.get("added-records", 0))
        commit = Commit(is_update, [], [], max(deleted, 0))
        for manifest in snapshot.manifests(scan.io):
            if manifest.added_snapshot_id != snapshot.snapshot_id:
                continue
            if manifest.content:  # Delete files, which may be for any file that has deletes.
                commit.removed.extend(file.location for file in files if file.deletes)
                continue
            for entry in manifest.fetch_manifest_entry(scan.io, discard_deleted=False):
                if entry.snapshot_id == snapshot.snapshot_id:
                    listed = commit.removed if entry.status.name == "DELETED" else commit.added
                    listed.append(locate(entry.data_file.file_path))
        yield commit


def _entries(scan: Scan) -> list[ManifestEntry]:
    """Return the snapshot's data files, whose `content` is 0, and its delete files."""
    snapshot = scan.snapshot()
    manifests = snapshot.manifests(scan.io) if snapshot else []
    lists = at_once(lambda manifest: manifest.fetch_manifest_entry(scan.io), manifests)
    return [entry for entries in lists for entry in entries]


class _DeleteIndex:
    """Finds the deletes of each data file.

    PyIceberg gives a deletion vector to every file of its partition. So the footers of the Puffin
    files are read here, once each, to learn which file each vector is for.
    """

    def __init__(self, entries: Sequence[ManifestEntry], locate: Locate, table: Location) -> None:
        from pyiceberg.table.delete_file_index import DeleteFileIndex

        self._locate, self._position_files = locate, DeleteFileIndex()
        puffins: dict[Location, int] = {}  # The sequence number of each.
        for entry in entries:
            file = entry.data_file
            if file.content.name == "EQUALITY_DELETES":
                raise _unsupported(table, "equality delete files")
            if file.file_format == "PUFFIN":
                puffins[locate(file.file_path)] = entry.sequence_number
            elif file.file_format == "PARQUET":
                self._position_files.add_delete_file(entry, file.partition)
            else:
                raise _unsupported(table, "delete files in ORC or Avro")
        self._vectors: dict[str, list[tuple[int, Location, Span]]] = {}
        for puffin, spans in zip(puffins, at_once(vectors_in_puffin, list(puffins)), strict=True):
            for path, span in spans.items():
                self._vectors.setdefault(path, []).append((puffins[puffin], puffin, span))

    def find(self, entry: ManifestEntry) -> DeleteFiles | None:
        """Return the deletes that were committed with a data file or after it, if any."""
        data, added = entry.data_file, entry.sequence_number or 0
        listed = self._position_files.for_data_file(added, data, data.partition)
        files = tuple(map(self._locate, sorted(file.file_path for file in listed)))
        found = self._vectors.get(data.file_path, ())
        vectors = tuple((puffin, span) for number, puffin, span in found if number >= added)
        return DeleteFiles(data.file_path, files, vectors) if files or vectors else None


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
            marks[IF_ABSENT] = _HAS_DEFAULT.format(field.name)
        if pa.types.is_struct(type_):
            type_ = pa.struct([marked(inner) for inner in type_])
        elif pa.types.is_map(type_):
            type_ = pa.map_(type_.key_field, marked(type_.item_field))
        elif type_.num_fields:
            type_ = pa.list_(marked(type_.value_field))
        return pa.field(field.name, type_, metadata=marks)

    return TableColumns(pa.schema([marked(field) for field in schema.as_arrow()]))


def _partition_values(
    data: ListedFile, spec: PartitionSpec, columns: TableColumns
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
