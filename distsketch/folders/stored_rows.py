"""Files of row sketches: telling them from datasets, and summing them."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.graph import Stage, tree_sum
from distsketch.execution.runners import Runner
from distsketch.results.sketch import Sketch
from distsketch.rows import file
from distsketch.rows.file import RowSketch
from distsketch.rows.sketch import RowContents
from distsketch.sketch.file import is_sketch
from distsketch.storage.location import Location, StorageOptions

_FILES_PER_TASK = 16  # One task reads and sums these, one after the other.


@dataclass(frozen=True)
class _Named:
    """A sum of files that remembers which of them each input came from."""

    contents: RowContents
    first: str
    owners: dict[int, str]

    def __add__(self, other: "_Named") -> "_Named":
        ours = self.contents.origin.parts
        for part, times in other.contents.origin.parts.items():
            if ours.get(part, 0) * times > 0:
                owner, again = self.owners[part], other.owners[part]
                cause = "is given twice" if owner == again else f"repeats rows of {owner}"
                raise DistsketchError(f"{again} {cause}, so they would count twice. Leave one out.")
        try:
            total = self.contents + other.contents
        except DistsketchError as error:
            raise DistsketchError(f"{self.first} and {other.first}: {error}") from None
        return _Named(total, self.first, other.owners | self.owners)

    def __neg__(self) -> "_Named":
        return _Named(-self.contents, self.first, self.owners)


def as_row_sketch(side: Any, storage: StorageOptions | None, runner: Runner) -> RowContents | None:
    """Return the sketch that a side of `compare` is, or None if it is data."""
    if isinstance(side, Sketch):
        raise UsageError("This sketch holds totals by key. Use diff, or encode with rows=True.")
    if _first_sketch(side, storage, may_be_data=True) is None:
        return None
    return _sum(_sketches(side, storage), runner).contents


def merged_rows(request: Request, runner: Runner) -> RowSketch | None:
    """Run `merge` if it was given row sketches. Otherwise return None."""
    storage = request.storage_options
    first = _first_sketch(request.sketches, storage, may_be_data=False)
    if first is None or (isinstance(first, Location) and not file.is_row_sketch(first)):
        return None
    if request.where:
        raise UsageError("--where does not choose among row sketches. Name them, or use a glob.")
    total = _sum(_sketches(request.sketches, storage), runner)
    if request.minus:
        total += -_sum(_sketches(request.minus, storage), runner)
    if total.contents.rows < 0:
        raise DistsketchError("More rows are subtracted than there are. To compare, use 'compare'.")
    return RowSketch(total.contents)


def _first_sketch(
    given: Any, storage: StorageOptions | None, *, may_be_data: bool
) -> Location | RowSketch | None:
    """Return the sketch, of either kind if it is a file, that some paths or objects begin with."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    if not isinstance(first, str | PathLike):
        return first if isinstance(first, RowSketch) else None
    try:
        location = Location.of(first, storage).expand()[0]
        if not location.is_folder():
            return location if is_sketch(location) else None
        names = location.names()
    except DistsketchError:  # It may be a table's version. If not, opening it as data says why.
        return None
    sketches = list(filter(_is_sketch_name, names))
    if not sketches or (may_be_data and any(_is_data(location, name) for name in names)):
        return None
    return location / sketches[0]


def _is_sketch_name(name: str) -> bool:
    return name.endswith(".sketch") and not name.startswith((".", "_"))


def _is_data(folder: Location, name: str) -> bool:
    """Whether an entry makes its folder a dataset. A sketch kept there must not stand in for it."""
    if name.startswith((".", "_")) or name.endswith(".sketch"):
        return name == "_delta_log"
    entry = folder / name
    return name.endswith(".parquet") or entry.is_folder() or entry.head(4) == b"PAR1"


def _sketches(given: Any, storage: StorageOptions | None) -> list[Location | RowSketch]:
    """Return the objects, and the files that paths, folders and globs stand for."""
    found: list[Location | RowSketch] = []
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, RowSketch):
            found.append(each)
            continue
        for match in Location.of(each, storage).expand():
            if not match.is_folder():
                found.append(match)
            elif names := list(filter(_is_sketch_name, match.names())):
                found += [match / name for name in names]
            else:
                raise DistsketchError(f"There are no .sketch files in {match}.")
    return found


def _sum(sketches: Sequence[Location | RowSketch], runner: Runner) -> _Named:
    stage, starts = Stage("load-sketches"), range(0, len(sketches), _FILES_PER_TASK)
    loads = [stage.task(_load, sketches[i : i + _FILES_PER_TASK]) for i in starts]
    total: _Named = runner.compute([tree_sum("sum-sketches", loads)], "Merging", loads)[0]
    return total


def _load(sketches: Sequence[Location | RowSketch]) -> _Named:
    def named(sketch: Location | RowSketch) -> _Named:
        contents = sketch.contents if isinstance(sketch, RowSketch) else file.read(sketch)
        return _Named(contents, str(sketch), dict.fromkeys(contents.origin.parts, str(sketch)))

    return functools.reduce(operator.add, map(named, sketches))
