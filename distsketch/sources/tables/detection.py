"""Telling a table from plain Parquet, and refusing the part of a table that is named as files."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distsketch.errors import DistsketchError, MissingFileError, UsageError
from distsketch.sources.datafile import Inventory
from distsketch.sources.tables import delta, iceberg
from distsketch.sources.tables.spark_hive import SPARK_LOG
from distsketch.storage.location import Location, PathLike, StorageOptions
from distsketch.storage.trees import Tree, child

Locate = Callable[[str], Location]

_VERSIONED = re.compile(r"(.+?)/*@(-?[0-9]+)")
_DELTA, _ICEBERG, _HUDI, _SPARK_STREAM = "a Delta", "an Iceberg", "a Hudi", "a Spark stream"


@dataclass(frozen=True, repr=False)
class OpenTable(Location):
    """The place of a table that the caller has opened, with its library's object."""

    table: Any = field(default=None, compare=False)


def is_table_object(source: object) -> bool:
    return delta.is_table(source) or iceberg.is_table(source)


def location_of(source: PathLike | object, options: StorageOptions | None) -> Location:
    """Return the place of a path, a URL, a DeltaTable or a PyIceberg table."""
    if not is_table_object(source):
        return Location.of(source, options)  # type: ignore[arg-type]
    library = delta if delta.is_table(source) else iceberg
    place = library.place_of(source, options)
    return OpenTable(place.path, place.options, source)


def names_a_version(source: Location) -> bool:
    """Whether a source is a table object, or has the form of `TABLE@N`. No request is made."""
    return isinstance(source, OpenTable) or bool(_VERSIONED.fullmatch(source.url.main))


def table_files(source: Location, tree: Tree, path: str, locate: Locate) -> Inventory | None:
    """Return the files of the table that a source names, or None if it names none."""
    if isinstance(source, OpenTable):
        place = Location(source.path, source.options)
        library = delta if delta.is_table(source.table) else iceberg
        inventory: Inventory = library.files_of(source.table, place)
        return inventory
    version = None
    if (versioned := _VERSIONED.fullmatch(path)) and not _exists(tree, path):
        path, version = versioned[1], int(versioned[2])
    if version is None and not _exists(tree, path):
        return None
    if not tree.entry(path).is_folder:
        if iceberg.is_metadata(path):
            return iceberg.files_in(locate(path), version)
    else:
        tree.will_list([path])  # One request, which answers all that `_kind` asks.
        kind = _kind(tree, path)
        if kind == _DELTA:
            return delta.files_at(locate(path), version)
        if kind == _ICEBERG:
            return iceberg.files_in(
                iceberg.current_metadata(locate(child(path, "metadata"))), version
            )
    if version is not None:
        raise UsageError(
            f"@{version} chooses a version of a Delta or an Iceberg table, "
            f"and {locate(path)} is neither."
        )
    return None


def check_folders(
    tree: Tree, folders: Sequence[str], matches: Sequence[str], locate: Locate, checked: set[str]
) -> list[Location]:
    """Look at the folders that were walked, and those above anything that matched.

    Returns those that a Spark stream wrote, and raises if one is a table's.
    `checked` holds the folders above earlier sources, which need no second look.
    """
    above = []
    for path in matches if tree.has_folders_above else ():
        while (path := path.rpartition("/")[0]) and (url := locate(path).path) not in checked:
            checked.add(url)
            above.append(path)
    # Iceberg's data files are in `data`, so only such a folder's parent needs that costly look.
    holding_data = {p.rpartition("/")[0] for p in [*above, *matches] if p.endswith("/data")}

    def kind_above(path: str) -> str | None:
        with suppress(DistsketchError):  # A folder above may be none of our business.
            return _kind(tree, path, may_be_iceberg=path in holding_data)
        return None

    kinds = [*(_kind(tree, folder) for folder in folders), *tree.each(kind_above, above)]
    streams = []
    for path, kind in zip([*folders, *above], kinds, strict=True):
        if kind == _SPARK_STREAM:
            streams.append(locate(path))
        elif kind is not None:
            raise _refusal(locate(path), kind)
    return streams


def _exists(tree: Tree, path: str) -> bool:
    try:
        tree.entry(path)
    except MissingFileError:
        return False
    except DistsketchError:
        if "*" in path:  # A store may refuse to be asked about a pattern.
            return False
        raise
    return True


def _kind(tree: Tree, folder: str, *, may_be_iceberg: bool = True) -> str | None:
    if tree.has_folder(folder, ".hoodie"):
        return _HUDI
    if tree.has_folder(folder, "_delta_log"):
        return _DELTA
    if may_be_iceberg and tree.has_folder(folder, "metadata"):
        names = tree.names(child(folder, "metadata"))
        if any(map(iceberg.is_metadata, names)):
            return _ICEBERG
    return _SPARK_STREAM if tree.has_folder(folder, SPARK_LOG) else None


def _refusal(table: Location, kind: str) -> DistsketchError:
    advice = "Name the table's own folder, and choose rows with --where."
    if kind == _HUDI:
        advice = (
            "Hudi is not supported: read it with its own library and pass the Arrow table to "
            "distsketch in Python, or export it as plain Parquet."
        )
    return DistsketchError(
        f"{table} is {kind} table. Its folder also holds rows that were deleted, so the files "
        f"alone give wrong totals. {advice}"
    )
