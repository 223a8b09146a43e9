"""The folder that `encode --by` keeps: its sketch files, its lock and its index."""

import hashlib
import json
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from distsketch.errors import DistsketchError, MissingFileError
from distsketch.keys.kinds import KeyTypes
from distsketch.sketch import file
from distsketch.sketch.contents import Origin
from distsketch.sketch.parameters import Parameters
from distsketch.sources.partitions import partition_name
from distsketch.storage.location import Location

_log = logging.getLogger("distsketch")

SET_ASIDE = ".replaced"  # The subfolder for sketches that may hold rows which no data has.
_INDEX = ".index.json"

# For each file's identity, the periods that it has rows of.
Index = dict[int, frozenset[str]]


@dataclass(frozen=True)
class Header:
    """What a stored sketch says of itself."""

    parameters: Parameters
    origin: Origin
    key_types: KeyTypes
    rows: int


@dataclass(frozen=True)
class Record:
    """A sketch file as a run found it."""

    digest: bytes
    header: Header | None  # None if the file cannot be read as a sketch.


@dataclass(frozen=True)
class Folder:
    location: Location

    def periods(self, label: str) -> list[str]:
        """Return the periods that have a sketch, as `label=value`."""
        names = self.location.names() if self.location.is_folder() else []
        prefix = partition_name(label, "")
        sketches = [name for name in names if name.startswith(prefix) and name.endswith(".sketch")]
        return [name.removesuffix(".sketch") for name in sketches]

    def sketch(self, period: str) -> Location:
        return self.location / f"{period}.sketch"

    def read(self, period: str) -> bytes | None:
        return _bytes_of(self.sketch(period))

    def record(self, period: str) -> Record | None:
        """Read a sketch's header. A failure of the store is raised, and not taken for damage."""
        data = self.read(period)
        if data is None:
            return None
        try:
            contents = file.from_bytes(data)
        except DistsketchError:
            return Record(digest_of(data), None)
        header = Header(contents.parameters, contents.origin, contents.key_types, contents.rows)
        return Record(digest_of(data), header)

    def set_aside(self, period: str, data: bytes) -> None:
        """Keep a sketch that is about to be replaced, under a name that no other has."""
        (self.location / SET_ASIDE / f"{period}.{digest_of(data).hex()[:8]}.sketch").write(data)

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
                _log.warning(f"Another run is updating {self.location}. Waiting for it to end.")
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


def digest_of(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _bytes_of(location: Location) -> bytes | None:
    try:
        with location.explained("read"), location.open() as stream:
            return stream.read()
    except MissingFileError:
        return None
