"""What `deltalake` does not give of a Delta log, or gives only at a byte for each row."""

import base64
import io
import json
import re
import string
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq

from distsketch.sources.datafile import Commit
from distsketch.sources.table_files.deletes import DeletionVector, bitmap_positions, unframed
from distsketch.storage.ahead import at_once
from distsketch.storage.location import Location
from distsketch.storage.urls import is_url

Action = Mapping[str, Any]  # An object of the log, under the protocol's names.

_LOG_FILE = re.compile(r"([0-9]{20})(\.json|\.checkpoint\..*(json|parquet))")
# Z85 is Python's base 85 in another alphabet.
_FROM_Z85 = str.maketrans(
    string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#",
    string.digits + string.ascii_letters.swapcase() + "!#$%&()*+-;<=>?@^_`{|}~",
)
_UUID_LETTERS = 20


def located(path: str, folder: Location) -> Location:
    """Find a file by its URI in the log, which is relative unless the table is a shallow clone."""
    if path.startswith(("/", "file:")) or is_url(path):
        return Location.of(
            unquote(path.removeprefix("file://").removeprefix("file:")), folder.options
        )
    return folder / unquote(path)


def deletion_vectors(
    descriptors: Sequence[Action | None], folder: Location
) -> list[DeletionVector | None]:
    """Read the vector that each descriptor points to. A file of vectors is fetched once."""
    vectors: list[DeletionVector | None] = [None] * len(descriptors)
    in_files: dict[Location, dict[int, int]] = {}  # The offset for each place in the list.
    for place, descriptor in enumerate(descriptors):
        if descriptor is None:
            continue
        if descriptor["storageType"] == "i":
            bitmap = _from_z85(descriptor["pathOrInlineDv"])[: descriptor["sizeInBytes"]]
            vectors[place] = DeletionVector.of(bitmap_positions(bitmap))
        else:
            offsets = in_files.setdefault(_vector_file(descriptor, folder), {})
            offsets[place] = descriptor["offset"] or 1  # After the byte of the format's version.

    def read(file: Location) -> None:
        with file.explained("read"), file.open() as stream:
            data = memoryview(stream.read())
            for place, offset in in_files[file].items():
                vectors[place] = DeletionVector.of(bitmap_positions(unframed(data[offset:])))

    at_once(read, list(in_files))
    return vectors


def _vector_file(descriptor: Action, folder: Location) -> Location:
    text = descriptor["pathOrInlineDv"]
    if descriptor["storageType"] == "p":
        return located(text, folder)
    prefix, number = text[:-_UUID_LETTERS], uuid.UUID(bytes=_from_z85(text[-_UUID_LETTERS:]))
    return (folder / prefix if prefix else folder) / f"deletion_vector_{number}.bin"


def _from_z85(text: str) -> bytes:
    return base64.b85decode(text.translate(_FROM_Z85))


def partitions_as_written(
    folder: Location, version: int, files: Collection[Location]
) -> dict[Location, dict[str, str | None]]:
    """Return the text of each file's partition values, by the columns' physical names.

    The log is read backwards from `version`, until all the files are found or it ends.
    """
    log, wanted = folder / "_delta_log", set(files)
    values: dict[Location, dict[str, str | None]] = {}
    for name in _latest_first(log, version):
        for added in _additions(log / name, log):
            if (file := located(added["path"], folder)) in wanted:
                values.setdefault(file, dict(added["partitionValues"]))
        if len(values) == len(wanted):
            break
    return values


def commits(folder: Location, version: int) -> Iterator[Commit]:
    """Yield the commits that the log still has, backwards from `version`."""
    log = folder / "_delta_log"
    for name in _latest_first(log, version):
        if ".checkpoint." in name:
            continue
        actions = _actions(log / name)
        info: Action = next((each["commitInfo"] for each in actions if "commitInfo" in each), {})
        removed, added = (
            [located(action[kind]["path"], folder) for action in actions if kind in action]
            for kind in ("remove", "add")
        )
        metrics = info.get("operationMetrics") or {}  # Spark and delta-rs spell them differently.
        deleted = int(metrics.get("numDeletedRows") or metrics.get("num_deleted_rows") or 0)
        yield Commit(info.get("operation") not in ("DELETE", "OPTIMIZE"), removed, added, deleted)


def _latest_first(log: Location, version: int) -> list[str]:
    names = [found for found in map(_LOG_FILE.fullmatch, log.names()) if found]
    return [found[0] for found in reversed(names) if int(found[1]) <= version]


def _additions(file: Location, log: Location) -> Iterator[Action]:
    """Yield the `add` actions of a commit or a checkpoint, and of the sidecars that it names."""
    for action in _actions(file):
        if action.get("add"):
            yield action["add"]
        elif action.get("sidecar"):
            yield from _additions(located(action["sidecar"]["path"], log / "_sidecars"), log)


def _actions(file: Location) -> list[Action]:
    """Return a commit's actions, or those of a checkpoint that add files."""
    with file.explained("read"), file.open() as stream:
        data = stream.read()
    if file.name.endswith(".json"):
        return [json.loads(line) for line in data.splitlines() if line.strip()]
    columns = ["add.path", "add.partitionValues", "sidecar.path"]
    return list(pq.ParquetFile(io.BytesIO(data)).read(columns).to_pylist())
