"""The folder that `encode --by` keeps.

NAME=VALUE.sketch   the sketch of a period
.replaced/          earlier sketches, with rows that the present ones lack
.kept/              the part of a period's sketch whose files have left the data
.choices.json       what the user said of such rows
.index.json         the periods of each data file
"""

import hashlib
import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import TypeVar
from urllib.parse import unquote

from dask.system import CPU_COUNT

from distsketch.errors import DistsketchError, MissingFileError
from distsketch.keys.kinds import KeyTypes
from distsketch.notes import tell
from distsketch.sketch import file
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.parameters import Parameters
from distsketch.sources.partitions import partition_name
from distsketch.storage.location import Location

REPLACED = ".replaced"
_KEPT, _CHOICES, _INDEX = ".kept", ".choices.json", ".index.json"
# Sketches are made and read on threads of this process, since workers need not see the folder.
# A thread waits for the disk about half of its time. It holds a few sketches, so there is a bound.
_THREADS = min(2 * CPU_COUNT, 8)

Index = dict[int, frozenset[str]]  # For each file's identity, the periods that it has rows of.
_T = TypeVar("_T")
_U = TypeVar("_U")


class ConcurrentWriteError(DistsketchError):
    """Another run wrote a sketch after this one had looked at it."""


@dataclass(frozen=True)
class Header:
    """What a stored sketch says of itself."""

    parameters: Parameters
    origin: Origin
    key_types: KeyTypes

    @classmethod
    def of(cls, contents: Contents) -> "Header":
        return cls(contents.parameters, contents.origin, contents.key_types)


@dataclass(frozen=True)
class Record:
    """A sketch file as a run last saw it."""

    digest: str
    header: Header | None  # None if the file cannot be read as a sketch.
    kept: Header | None = None  # Of its part in `.kept`.


@dataclass(frozen=True)
class Choices:
    """What becomes of rows that have left the data, as the options say it. None if nobody said."""

    dropped: str | None = None  # Of a file that is gone.
    overwritten: str | None = None  # Of a file's earlier version.
    # The digests of the sketches that were kept because all their files had gone.
    gone: list[str] = field(default_factory=list)

    @property
    def of_dropped(self) -> str | None:
        """Whether to keep or forget the rows of a file that is gone, if no new file has them."""
        return "keep" if self.dropped in ("add", "match") else self.dropped

    @property
    def of_overwritten(self) -> str | None:
        return self.overwritten or (self.dropped if self.dropped == "forget" else None)


class Folder:
    """Reads and writes the files of periods, which are named as in `day=2024-02-01`."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._records: dict[str, Record] = {}
        self._file_names: dict[str, str] = {}
        self._taken: set[str] = set()  # The file names, in lower case.

    def survey(self, labels: set[str]) -> Mapping[str, Record]:
        """Read the header of each period's sketch. A failure of the store is raised."""
        self._file_names = _sketches_in(self.location, labels)
        self._taken = {name.lower() for name in self._file_names.values()}
        with_kept = _sketches_in(self.location / _KEPT, labels)

        def record(period: str) -> Record | None:
            data = _bytes_of(self.sketch(period))
            kept = _bytes_of(self._kept(period)) if period in with_kept else None
            return None if data is None else Record(_digest(data), _header(data), _header(kept))

        periods = list(self._file_names)
        records = zip(periods, on_threads(record, periods), strict=True)
        self._records = {period: found for period, found in records if found}
        return dict(self._records)

    def sketch(self, period: str) -> Location:
        """Return the place of a period's sketch.

        Some disks ignore case. So a name that differs from another's only in case has its
        letters escaped, and still reads as the same label.
        """
        if period not in self._file_names:
            name = f"{period}.sketch"
            if name.lower() in self._taken:
                label, _, value = period.partition("=")
                name = f"{label}={re.sub('%..|[a-zA-Z]', _escaped, value)}.sketch"
            self._file_names[period] = name
            self._taken.add(name.lower())
        return self.location / self._file_names[period]

    def read(self, period: str) -> Contents:
        """Return a period's sketch. Like each write, it may raise `ConcurrentWriteError`."""
        return file.from_bytes(self._as_last_seen(period) or b"")

    def read_kept(self, period: str) -> Contents:
        return file.read(self._kept(period))

    def write_kept(self, period: str, contents: Contents) -> None:
        self._kept(period).write(file.to_bytes(contents))

    def write(self, period: str, contents: Contents | None, *, keep_copy: bool) -> Record | None:
        """Replace a period's sketch or, given None, remove it. Threads may write different ones.

        Without a lock, another run can still write between the check and the write. The sketch
        that wins is whole and lists its files, so the next run adds whatever it lacks.
        """
        data = None if contents is None else file.to_bytes(contents)
        earlier, sketch = self._as_last_seen(period), self.sketch(period)
        if earlier and keep_copy:
            name = f"{period}.{_digest(earlier)[:8]}.sketch"
            (self.location / REPLACED / name).write(earlier)
        if contents is None or data is None:
            with sketch.explained("write"):
                filesystem, path = sketch.filesystem()
                filesystem.rm_file(path)
            return None
        sketch.write(data)
        self._records[period] = Record(_digest(data), Header.of(contents))
        return self._records[period]

    def read_choices(self) -> Choices:
        location = self.location / _CHOICES
        try:
            choices = Choices(**json.loads(_bytes_of(location) or b"{}"))
            if {choices.of_dropped, choices.overwritten} <= {None, "keep", "forget"}:
                return choices
        except (ValueError, TypeError):
            pass
        raise DistsketchError(f"{location} is damaged. Delete it, and run this again.")

    def write_choices(self, choices: Choices) -> None:
        (self.location / _CHOICES).write(json.dumps(asdict(choices)).encode())

    def read_index(self, split: str) -> Index:
        """Return the index, if it was made by the same `split` of rows into periods.

        It only saves reading a file again. Without it the sketches come out the same.
        """
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            stored = json.loads(_bytes_of(self.location / _INDEX) or b"{}")
            if stored["split"] == split:
                names = stored["periods"]
                return {
                    int(identity, 16): frozenset(str(names[number]) for number in numbers)
                    for identity, numbers in stored["files"].items()
                }
        return {}

    def write_index(self, split: str, index: Mapping[int, frozenset[str]]) -> None:
        names = sorted(set().union(*index.values()))
        numbers = {name: number for number, name in enumerate(names)}
        files = {
            f"{identity:016x}": sorted(numbers[name] for name in periods)
            for identity, periods in index.items()
        }
        stored = {"split": split, "periods": names, "files": files}
        (self.location / _INDEX).write(json.dumps(stored, separators=(",", ":")).encode())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make runs on one local folder take turns. The system frees the lock of a killed run."""
        if sys.platform == "win32" or not self.location.is_local:
            yield
            return
        import fcntl

        path, is_new = self.location.path, not os.path.exists(self.location.path)
        with self.location.explained("write"):
            os.makedirs(path, exist_ok=True)
            descriptor = os.open(path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                tell(f"Another run is updating {self.location}. Waiting for it to end.")
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            except OSError:
                pass  # Some network filesystems have no locks. They are then like object stores.
            yield
        except DistsketchError:
            with suppress(OSError):  # A refused first run leaves no empty folder behind.
                if is_new:
                    os.rmdir(path)
            raise
        finally:
            os.close(descriptor)

    def _kept(self, period: str) -> Location:
        return self.location / _KEPT / self.sketch(period).name

    def _as_last_seen(self, period: str) -> bytes | None:
        data, record = _bytes_of(self.sketch(period)), self._records.get(period)
        if (None if data is None else _digest(data)) != (record.digest if record else None):
            raise ConcurrentWriteError(
                f"Another run keeps writing to {self.location}, so {period} could not be updated. "
                "No row is counted twice: run this again when the other has ended."
            )
        return data


def on_threads(function: Callable[[_T], _U], items: Sequence[_T]) -> Iterator[_U]:
    """Map a function over items, in order. Its results must be small, as all may wait at once."""
    with ThreadPoolExecutor(_THREADS) as pool:
        yield from pool.map(function, items)


def _sketches_in(folder: Location, labels: set[str]) -> dict[str, str]:
    """Return the file name of each period that has a sketch."""
    found = {}
    for name in folder.names() if folder.is_folder() else []:
        for label in labels:
            prefix = partition_name(label, "")
            if name.startswith(prefix) and name.endswith(".sketch"):
                value = unquote(name[len(prefix) : -len(".sketch")], errors="surrogateescape")
                found[partition_name(label, value)] = name
    return found


def _escaped(letter: re.Match[str]) -> str:
    return letter[0] if letter[0].startswith("%") else f"%{ord(letter[0]):02X}"


def _header(data: bytes | None) -> Header | None:
    with suppress(DistsketchError):
        return Header.of(file.from_bytes(data)) if data else None
    return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _bytes_of(location: Location) -> bytes | None:
    try:
        with location.explained("read"), location.open() as stream:
            return stream.read()
    except MissingFileError:
        return None
