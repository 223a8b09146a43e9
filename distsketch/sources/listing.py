"""From paths, folders, globs and URLs to the data files that they mean."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache

import pyarrow as pa

from distsketch.errors import DistsketchError, count
from distsketch.notes import tell
from distsketch.sources.datafile import DataFile, Inventory
from distsketch.sources.partitions import partition_values
from distsketch.sources.tables.detection import Locate, check_folders, table_files
from distsketch.sources.tables.spark_hive import refuse_hive_acid, uncommitted
from distsketch.storage import globs
from distsketch.storage.ahead import at_once
from distsketch.storage.location import Location
from distsketch.storage.stamps import Entry
from distsketch.storage.trees import Tree

_PARQUET = re.compile(
    r"\.(parquet|parq|pq|pqt)(\.(gz|gzip|snappy|zst|zstd|lz4|br))?$", re.IGNORECASE
)
_DOCUMENT = re.compile(
    r"\.(md|rst|crc|sketch)$|^(readme|licen[cs]e|notice)(\.txt)?$|\$folder\$$", re.IGNORECASE
)
# Such a file may well be Parquet, but it repeats or precedes a real one.
_LEFTOVER = re.compile(r"(\.(tmp|temp|bak|old|orig|part|partial|inprogress|_COPYING_)|~)$")


def inventory_of(sources: Sequence[Location]) -> Inventory:
    """Return each data file once, in a fixed order, and the columns of any tables.

    Raises if a source matches nothing, or names part of a table.
    """
    declared: dict[str, pa.DataType] = {}
    files: dict[str, DataFile] = {}
    checked: set[str] = set()  # Folders that are known to be no table's.
    streams: list[Location] = []  # Folders that Spark's streams wrote.
    repeated, leftovers, real_folder = [], [], cache(os.path.realpath)

    def listed(source: Location) -> Inventory:
        with source.explained("read"):
            tree, path, locate = source.explore()
            if (of_table := table_files(source, tree, path, locate)) is not None:
                return of_table
            plain = _plain_files(tree, path, locate, checked, streams, alone=len(sources) == 1)
            return Inventory(list(plain), {})

    with sources[0].explained("read"):
        is_remote = sources[0].answers_at_once
    for found in at_once(listed, sources, is_remote):
        declared.update(found.declared)
        for file in found.files:
            location = file.location
            identity = (
                _real_path(location.path, real_folder) if location.is_local else location.path
            )
            if file.uncertain and _LEFTOVER.search(location.name):
                leftovers.append(location)
            elif files.setdefault(identity, file) is not file:
                repeated.append(location)
                # A link such as `latest -> day=2024-02-01` must not hide the partition's value.
                files[identity] = max(files[identity], file, key=lambda f: len(f.partitions))
    if repeated:
        tell(f"Counted once, though named more than once: {some(repeated)}.")
    if leftovers:
        tell(f"Skipped as temporary or backup files: {some(leftovers)}.")
    ordered = [files[identity] for identity in sorted(files)]
    refuse_hive_acid([file for file in ordered if file.table is None])
    if [file.location for file in ordered] != list(sources[:1]):  # A file named alone is read.
        ordered = _committed(ordered, streams)
    return Inventory(ordered, declared)


def _committed(files: list[DataFile], streams: Iterable[Location]) -> list[DataFile]:
    """Return the files without those that a Spark stream wrote and never committed."""
    skipped = {file.location for stream in set(streams) for file in uncommitted(stream, files)}
    if skipped:
        tell(f"Skipped, as Spark's log does not list them: {some(sorted(map(str, skipped)))}.")
    return [file for file in files if file.location not in skipped] if skipped else files


def _real_path(path: str, real_folder: Callable[[str], str]) -> str:
    """Resolve links, and those among a file's folders only once for all its neighbours."""
    if os.path.islink(path):
        return os.path.realpath(path)
    folder, name = os.path.split(path)
    return os.path.join(real_folder(folder), name)


def has_parquet_ending(name: str) -> bool:
    return bool(_PARQUET.search(name))


def some(things: Sequence[object]) -> str:
    """Name the first thing, and count the rest."""
    return f"{things[0]}" + (f" and {count(len(things) - 1, 'other')}" if len(things) > 1 else "")


def _plain_files(
    tree: Tree,
    path: str,
    locate: Locate,
    checked: set[str],
    streams: list[Location],
    *,
    alone: bool,
) -> Iterator[DataFile]:
    """Yield the data files of a file, a folder or a glob that is not a table.

    The folders of Spark's streams that it meets are added to `streams`.
    """
    source = locate(path)
    matches, fixed = globs.find(tree, path)
    if not matches:
        raise DistsketchError(f"Nothing matches {source}.")
    roots = [m.path for m in matches if m.is_folder and not _is_marker(m, tree, fixed)]
    folders, inside = globs.walk(tree, roots)
    streams += check_folders(tree, folders, [match.path for match in matches], locate, checked)
    # A job that wrote no rows leaves just its _SUCCESS.
    is_dataset = any("_SUCCESS" in tree.names(folder) for folder in folders)
    for entry in [*(match for match in matches if not match.is_folder), *inside]:
        names = [tree.unescaped(name) for name in entry.path.split("/")]
        name, below = names[-1], names[fixed:]
        is_named, is_parquet = not below, has_parquet_ending(name)
        # A file that is named alone is read whatever it is called. Among several it may be a
        # marker, since a shell's `folder/*` names those too.
        is_wanted = is_named and (alone or is_parquet)
        is_skipped = any(map(globs.is_hidden, below or [name])) or bool(_DOCUMENT.search(name))
        if entry.stamp is None or (is_skipped and not is_wanted):
            is_dataset |= is_named or name == "_SUCCESS"
            continue
        is_dataset = True
        yield DataFile(
            locate(entry.path),
            entry.stamp.text,
            partition_values(names[:-1], fixed),
            uncertain=not is_named and not is_parquet,
            version=entry.stamp,
        )
    if not is_dataset:
        has_sketches = any(entry.path.endswith(".sketch") for entry in [*matches, *inside])
        advice = " For its sketches, use 'distsketch decode'." if has_sketches else ""
        raise DistsketchError(
            f"There are no Parquet files in {source}, nor CSV or JSON Lines.{advice}"
        )


def _is_marker(match: Entry, tree: Tree, fixed: int) -> bool:
    """Whether a pattern has matched a hidden folder, such as `_temporary`."""
    return any(globs.is_hidden(tree.unescaped(name)) for name in match.path.split("/")[fixed:])
