"""Opening one version of a file: whatever is read is of the version that was listed."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import IO, TypeAlias

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.storage import s3
from distsketch.storage.location import Location
from distsketch.storage.ranges import RangedFile
from distsketch.storage.stamps import ChangedFileError, Stamp
from distsketch.storage.urls import FileSystem

Stream: TypeAlias = IO[bytes] | RangedFile | pa.NativeFile

# Seconds to wait before each new try at a read that failed.
_PAUSES = (0.1, 0.5)


def attempts(failure: Callable[[Exception], Exception]) -> Iterator[AbstractContextManager[None]]:
    """Give a context for each try at reading a file. The last raises the `failure` of its error."""
    return (_attempt(failure, pause) for pause in (*_PAUSES, None))


@contextmanager
def _attempt(failure: Callable[[Exception], Exception], pause: float | None) -> Iterator[None]:
    try:
        yield
    except (DistsketchError, MemoryError):
        raise
    except Exception as error:  # Each filesystem has exceptions of its own.
        if pause is None:
            raise failure(error) from None
        time.sleep(pause)


def changed(location: Location, stamp: Stamp) -> DistsketchError:
    """Return the error to raise for a `ChangedFileError`."""
    copies = " If each machine has its own copy, copy it with its times, as rsync -a does."
    advice = copies if stamp.is_of_another_machine else ""
    return DistsketchError(
        f"{location} changed during the job, so its old and new rows would be mixed. "
        f"Run it again once nothing is writing there.{advice}"
    )


@contextmanager
def open_version(location: Location, stamp: Stamp) -> Iterator[Stream]:
    """Open a file for reading. Raise ChangedFileError, by the end at the latest, if it changed."""
    open_ = _open_local if location.is_local else _open_remote
    try:
        with open_(location, stamp) as stream:
            yield stream
    except ChangedFileError:
        raise
    except Exception:
        # A file that was replaced in mid-read looks damaged. If it cannot be asked after, the
        # first error stands.
        now = stamp
        with suppress(Exception):
            now = location.stamp()
        _check(stamp, now)
        raise


@contextmanager
def _open_local(location: Location, stamp: Stamp) -> Iterator[Stream]:
    with pa.OSFile(os.fsencode(location.path)) as stream:
        before = os.fstat(stream.fileno())
        _check(stamp, Stamp.of_local(before))
        yield stream
        # An open file keeps its bytes if it is deleted or replaced, but not if it is overwritten.
        after = os.fstat(stream.fileno())
        if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise ChangedFileError


@contextmanager
def _open_remote(location: Location, stamp: Stamp) -> Iterator[Stream]:
    filesystem, path = location.filesystem() if location.answers_at_once else (None, "")
    if s3.is_s3(filesystem) and stamp.size is not None:
        with RangedFile(partial(s3.fetch, filesystem, path, stamp), stamp.size) as ranged:
            yield ranged
        return
    # Other stores do not say which version an answer is of, so we ask before and after.
    now = location.stamp()
    _check(stamp, now)
    if filesystem is not None and now.size is not None:
        with RangedFile(partial(_fetch, filesystem, path + location.url.query), now.size) as ranged:
            yield ranged
    else:
        with location.open(read_ahead=False) as stream:
            yield stream
    _check(now, location.stamp())


def _fetch(filesystem: FileSystem, path: str, start: int, end: int) -> bytes:
    data: bytes = filesystem.cat_file(path, start=start, end=end)
    return data


def _check(expected: Stamp, found: Stamp) -> None:
    if not expected.matches(found):
        raise ChangedFileError
