"""Finding stored sketches of either kind, and telling them from datasets."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from distsketch.errors import DistsketchError, UsageError
from distsketch.folders import labels
from distsketch.folders.labels import Labels
from distsketch.jit import Array
from distsketch.notes import tell
from distsketch.results.sketch import Sketch
from distsketch.rows import file as rows_file
from distsketch.rows.file import RowSketch
from distsketch.rows.sketch import RowContents
from distsketch.sketch import file
from distsketch.sketch.contents import Contents
from distsketch.sources.listing import some
from distsketch.sources.open import locations_of
from distsketch.sources.tables.detection import is_table_object, names_a_version
from distsketch.sources.text.options import endings
from distsketch.storage import globs
from distsketch.storage.location import Location, StorageOptions
from distsketch.storage.output import CSV_RESULT, check_sketches, is_parquet, is_result
from distsketch.storage.stamps import Entry
from distsketch.storage.trees import child

_ENDING = ".sketch"
_PERIOD = re.compile(r"=[^/]*\.sketch$")
_HEADING_BYTES = 4096


@dataclass(frozen=True)
class Stored:
    """A sketch file, or the contents of a `Sketch` or a `RowSketch` that a caller passed."""

    source: Location | Contents | RowContents
    name: str
    labels: Labels = field(default_factory=dict)
    depth: int = 0  # How many subfolders lie between the folder that was named and the file.

    @property
    def own_label(self) -> str | None:
        """The label in the file's own name, or of the period that an object was encoded for."""
        is_named = not isinstance(self.source, Location) or "=" in self.source.name
        return next(reversed(self.labels), None) if is_named else None

    @property
    def subfolders(self) -> list[str]:
        """The labels of the subfolders that it was found in."""
        names = [name for name in self.labels if name != self.own_label] if self.depth else []
        return names[-self.depth :]

    @property
    def holds_rows(self) -> bool:
        """Whether it is a row sketch. Only the start of a file is read."""
        if isinstance(self.source, Location):
            return rows_file.is_row_sketch(self.source)
        return isinstance(self.source, RowContents)

    def read(self, only: Array | None = None) -> Contents:
        """Return its totals by key. Raises `DistsketchError` if it is damaged, or holds rows.

        `only` is as for `file.from_bytes`.
        """
        if isinstance(self.source, RowContents):
            raise UsageError(f"{self.name} holds rows, not totals by key. Give it to compare.")
        return file.read(self.source, only) if isinstance(self.source, Location) else self.source

    def read_rows(self) -> RowContents:
        """Return its rows. Raises `DistsketchError` if it is damaged, or holds totals by key."""
        if isinstance(self.source, Contents):
            raise UsageError("This sketch holds totals by key. Use diff, or encode with rows=True.")
        return rows_file.read(self.source) if isinstance(self.source, Location) else self.source


class Found(NamedTuple):
    """Sketches, and the labels of the NAME=VALUE subfolders beside them that hold none."""

    sketches: list[Stored]
    vacant: list[Labels]


def find(side: Any, storage: StorageOptions | None) -> Found:
    """Return the sketches that files, folders, globs or objects stand for, and read none.

    Raises `DistsketchError` if any of the paths has no sketch.
    """
    items = side if isinstance(side, list | tuple) else [side]
    if not items:
        raise UsageError("Name at least one sketch.")
    found = Found([], [])
    for number, item in enumerate(items, 1):
        if isinstance(item, Sketch | RowSketch):
            period = item.contents.origin.period if isinstance(item, Sketch) else None
            own = labels.in_name(period.name) if period else {}
            found.sketches.append(Stored(item.contents, f"sketch {number}", own))
        else:
            sketches, vacant = _stored_at(Location.of(item, storage))
            found.sketches.extend(sketches)
            found.vacant.extend(vacant)
    return found


def holds_sketches(side: Any, storage: StorageOptions | None) -> bool:
    """Tell sketches from a dataset, by the first path or object that is given.

    Reports and pictures may lie beside sketches. Beside data, a sketch does not stand in for it.
    """
    first = side[0] if isinstance(side, list | tuple) and side else side
    if isinstance(first, Sketch | RowSketch):
        return True
    locations = None if is_table_object(first) else locations_of(side, storage)
    if not locations or names_a_version(locations[0]):
        return False
    search = _Search(locations[0])
    if search.names_one_file:
        return file.is_sketch(locations[0])
    matches = search.matches
    has_sketch = any(match.path.endswith(_ENDING) for match in matches)
    return (has_sketch or any(search.sketches_in(matches[:1]))) and not search.has_data()


def _stored_at(location: Location) -> Found:
    search = _Search(location)
    if search.names_one_file:
        depths = [(location, 0)]
    elif not (depths := list(search.sketches_in(search.matches))):
        raise DistsketchError(f"There are no .sketch files in {location}. For Parquet, use 'top'.")
    if search.hidden:
        tell(f"Skipped as hidden: {some(search.hidden)}.")
    files = [each for each, _ in depths]
    found = [Stored(each, str(each), labels.of_file(each), depth) for each, depth in depths]
    # A running total may be merged into itself. A period of a folder has to be named for that.
    is_total = [search.names_one_file or not each.labels for each in found]
    check_sketches(files, totals=[each for each, own in zip(files, is_total, strict=True) if own])
    return Found(found, [labels.of_file(each) for each in search.vacant])


class _Search:
    """What one path or glob matches. Raises `DistsketchError` if that is nothing."""

    def __init__(self, location: Location) -> None:
        self._tree, path, self._locate = location.explore()
        self.matches, _ = globs.find(self._tree, path)
        if not self.matches:
            raise DistsketchError(f"Nothing matches {location}.")
        self.names_one_file = self.matches[0].path == path and not self.matches[0].is_folder
        self._wants_hidden = globs.is_hidden(location.name)
        self.hidden: list[Location] = []  # The sketches that `sketches_in` has passed over.
        self.vacant: list[Location] = []  # The subfolders in which it has found nothing.

    def sketches_in(self, matches: Sequence[Entry]) -> Iterator[tuple[Location, int]]:
        """Yield the sketch files among some matches, and within those that are folders.

        A folder is read with its NAME=VALUE subfolders. Each file comes with its depth in those.
        """
        self._tree.will_list([match.path for match in matches if match.is_folder])
        for match in matches:
            location = self._locate(match.path)
            is_hidden = globs.is_hidden(location.name) and not self._wants_hidden
            if match.is_folder:
                files = self._below(match.path, (self._tree.identity(match.path),))
            else:
                files = iter([(location, 0)] if file.is_sketch(location) else [])
            for each, depth in files:
                if not is_hidden and not (match.is_folder and globs.is_hidden(each.name)):
                    yield each, depth
                elif not each.name.startswith("."):
                    self.hidden.append(each)

    def _below(self, folder: str, trail: tuple[str, ...]) -> Iterator[tuple[Location, int]]:
        """`trail` has the folders down to this one, so that a link back to one is not followed."""
        tree, location, labelled = self._tree, self._locate(folder), []
        for name in tree.names(folder):
            if (plain := tree.unescaped(name)).endswith(_ENDING):
                yield location / plain, len(trail) - 1
            elif "=" in plain[1:] and not globs.is_hidden(plain):
                labelled.append(child(folder, name))
        subfolders = [entry.path for entry in tree.entries(labelled) if entry.is_folder]
        tree.will_list(subfolders)
        for path in subfolders:
            if (identity := tree.identity(path)) not in trail:
                files = self._below(path, (*trail, identity))
                if first := next(files, None):
                    yield from chain([first], files)
                else:
                    self.vacant.append(self._locate(path))

    def has_data(self) -> bool:
        """Whether there is a table or a file of data, at any depth. A result is no data.

        Nor is text beside the sketches of periods, where a list of sites or a report may well lie.
        """
        roots = [match.path for match in self.matches if match.is_folder]
        folders, inside = globs.walk(self._tree, roots)
        if any(self._tree.has_folder(folder, "_delta_log") for folder in folders):
            return True
        entries = [*(match for match in self.matches if not match.is_folder), *inside]
        has_periods = any(_PERIOD.search(each.path) for each in entries)

        def is_data(each: Location) -> bool:
            if endings(each.name)[0]:
                return not has_periods and not CSV_RESULT.match(each.head(_HEADING_BYTES))
            return (each.name.endswith(".parquet") or is_parquet(each)) and not is_result(each)

        paths = (each.path for each in entries if not each.path.endswith(_ENDING))
        return any(is_data(self._locate(path)) for path in paths)
