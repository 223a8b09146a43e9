"""Folders of Spark's streams and of Hive's ACID tables, in which not every file is data."""

import json
import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from distsketch.errors import DistsketchError
from distsketch.sources.datafile import DataFile
from distsketch.storage.ahead import at_once
from distsketch.storage.location import Location

SPARK_LOG = "_spark_metadata"
_BATCH = re.compile(r"([0-9]+)(\.compact)?")
# Hive pads the numbers of its transactions to seven digits, which tells them from dates.
_ACID_FOLDER = re.compile(
    r"/(base_[0-9]{7}|(delete_)?delta_[0-9]{7}_[0-9]{7}(_[0-9]{4})?)(_v[0-9]+)?(?=/)"
)


def uncommitted(output: Location, files: Iterable[DataFile]) -> list[DataFile]:
    """Return the files below a Spark stream's output folder that its log does not list.

    The log has the paths that were written, and the folder may have been copied since. So only
    the part below the folder is compared.
    """
    committed: dict[str, list[str]] = {}  # By the name of the file.
    for path in _committed_paths(output / SPARK_LOG):
        committed.setdefault(path.rpartition("/")[2], []).append(path)
    root, found = output.url.main.rstrip("/"), []
    for file in files:
        url = file.location.url
        if url.main.startswith(f"{root}/"):
            below = unquote(url.main[len(root) :]) if url.is_web else url.main[len(root) :]
            written = committed.get(below.rpartition("/")[2], ())
            if not any(path.endswith(below) for path in written):
                found.append(file)
    return found


def _committed_paths(log: Location) -> set[str]:
    """Replay the log from its last compact file, which holds all the batches up to its own."""
    batches = {int(found[1]): found[0] for found in map(_BATCH.fullmatch, log.names()) if found}
    first = max((n for n, name in batches.items() if name.endswith(".compact")), default=0)
    needed = []
    for number in range(first, max(batches, default=-1) + 1):
        if number not in batches:
            raise DistsketchError(
                f"Spark's log {log} lacks batch {number}, so it does not say which files were "
                f"committed. Restore that file, or remove {SPARK_LOG} to count every file."
            )
        needed.append(log / batches[number])
    actions: dict[str, str] = {}
    for batch in at_once(_actions, needed):
        actions |= batch
    return {path for path, action in actions.items() if action == "add"}


def _actions(batch: Location) -> dict[str, str]:
    """Return what one file of the log does to each path: `add` or `delete`."""
    with batch.explained("read"), batch.open() as stream:
        version, _, lines = stream.read().decode().partition("\n")
        if version.strip() != "v1":
            raise ValueError("it is not a log of version v1")
        entries = map(json.loads, lines.splitlines())
        return {unquote(entry["path"]): entry["action"] for entry in entries}


def refuse_hive_acid(files: Sequence[DataFile]) -> None:
    """Raise if the files are from several transactions' folders in one Hive table or partition."""
    first_folders: dict[str, str] = {}  # By the folder above.
    for file in files:
        path = file.location.path
        if found := _ACID_FOLDER.search(path):
            parent, folder = path[: found.start()], found[0]
            if (first := first_folders.setdefault(parent, folder)) != folder:
                raise DistsketchError(
                    f"{Location(parent)} is part of a Hive ACID table: it holds {first[1:]} and "
                    f"{folder[1:]}. Such folders repeat rows and keep those of failed writes, and "
                    "only Hive's metastore knows which count. Export the table as plain Parquet, "
                    "or run a major compaction and name the newest base folder."
                )
