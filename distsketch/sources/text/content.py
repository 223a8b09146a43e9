"""The text of a file or a pipe, as a stream of UTF-8."""

import copy
import io
import os
import stat
import sys
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.sources.datafile import DataFile
from distsketch.sources.text.options import endings
from distsketch.storage.ranges import RangedFile
from distsketch.storage.stamps import ChangedFileError
from distsketch.storage.versions import attempts, changed, open_version

STANDARD_INPUT = "-"
ENCODING_ADVICE = "Name its encoding, as in --encoding cp1252 or --encoding utf-16"
# A pipe that ends within this many bytes is kept, and can be read again.
_KEPT_BYTES = 32 << 20
_USUAL_COMPRESSION = 5  # For estimates alone.
# A read that fails loses its bytes, so this is how near to a fault its message can point.
_READ_BYTES = 1 << 18
# Pipes that have been begun on. A second reader would get the rest of the text, and not know it.
_BEGUN: "weakref.WeakSet[object]" = weakref.WeakSet()


class Stream(Protocol):
    def readinto(self, buffer: memoryview, /) -> int: ...


class Fault(Exception):
    """Text cannot be read. `line` is how many lines lie between where reading began and there."""

    def __init__(self, problem: str, line: int) -> None:
        super().__init__(problem)
        self.line = line

    def located(self, content: "Content", lines_before: int = 0) -> DistsketchError:
        return DistsketchError(f"{content}, line {lines_before + self.line + 1:,}: {self}.")


@dataclass(frozen=True)
class FileContent:
    """The text of a file, in the version that was listed."""

    file: DataFile
    encoding: str | None  # None for UTF-8.
    has_spare_thread: bool = False  # To inflate on, beside the one that parses.

    def __str__(self) -> str:
        return str(self.file.location)

    @property
    def size(self) -> int | None:
        """The bytes of the text, if any part of it can be read alone."""
        return None if self._compression or self.encoding else self.file.version.size

    @property
    def likely_size(self) -> int:
        return (self.file.version.size or 0) * (_USUAL_COMPRESSION if self._compression else 1)

    @contextmanager
    def open(self, start: int = 0, end: int | None = None) -> Iterator[Stream]:
        """Give some bytes. Raises `DistsketchError`, by the end at the latest, if they changed."""
        is_raw = self.size is not None
        stored = _StoredBytes(self.file, *((start, end) if is_raw else (0, None)), end is None)
        with ExitStack() as stack:
            stream: Any = stack.enter_context(stored)
            if self._compression:
                stream = stack.enter_context(closing(self._inflated(stream, end is None)))
            if not is_raw:
                stream = _as_utf8(stream, self.encoding)
                read(stream, start, self)
            yield stream

    @property
    def _compression(self) -> str | None:
        return endings(self.file.location.name)[1]

    def _inflated(self, stream: Any, is_whole: bool) -> Any:
        if self._compression != "gz":
            return pa.CompressedInputStream(stream, "zstd" if self._compression == "zst" else "bz2")
        from isal import igzip_threaded

        return igzip_threaded.open(stream, threads=int(self.has_spare_thread and is_whole))


class PipeContent:
    """The text of standard input or a named pipe. Its start is kept, and the rest is read once."""

    size = None

    def __init__(self, path: str, encoding: str | None) -> None:
        self._name = "standard input" if path == STANDARD_INPUT else path
        if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
            raise UsageError("Nothing is piped in. Try: cat FILE | distsketch top - --key COLUMN")
        try:
            pipe = sys.stdin.buffer if path == STANDARD_INPUT else open(path, "rb")  # noqa: SIM115
        except OSError as error:
            raise DistsketchError(f"Cannot read {self}: {error.strerror}.") from None
        if pipe in _BEGUN:
            raise UsageError(f"A pipe can be only one side of one job, and {self} has been read.")
        _BEGUN.add(pipe)
        self._rest: Stream | None = _as_utf8(pipe, encoding)
        self._kept = read(self._rest, _KEPT_BYTES, self)
        self.likely_size = len(self._kept)
        self.is_kept = self.likely_size < _KEPT_BYTES

    def __str__(self) -> str:
        return self._name

    @contextmanager
    def open(self, start: int = 0, end: int | None = None) -> Iterator[Stream]:
        """Give some bytes. With an `end`, they stop where those that are kept do."""
        kept = pa.BufferReader(self._kept[start:end])
        if self.is_kept or end is not None:
            yield kept
            return
        rest, self._rest = self._rest, None
        if rest is None:
            raise DistsketchError(f"The job needs {self} a second time. Write it to a file first.")
        yield _Joined(kept, rest)

    def kept_lines(self) -> "PipeContent":
        """Return the whole lines that are kept, as if the pipe ended there."""
        start = copy.copy(self)
        if not self.is_kept:
            end = max(map(bytes(self._kept).rfind, b"\r\n"))
            vars(start).update(_kept=self._kept[: end + 1], is_kept=True)
        return start


Content = FileContent | PipeContent


def pipe_named(source: object) -> str | None:
    """Return the path of the one pipe that a source names, if it does. It is not opened."""
    paths = source if isinstance(source, list | tuple) else [source]
    names = [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]
    if len(paths) > 1 and STANDARD_INPUT in names:
        raise UsageError("Standard input cannot be read together with files. Pipe them in too.")
    if len(paths) == len(names) == 1:
        with suppress(OSError, ValueError):
            if names[0] == STANDARD_INPUT or stat.S_ISFIFO(os.stat(names[0]).st_mode):
                return names[0]
    return None


def bytes_at(content: Content, start: int, size: int) -> bytes:
    """Return `size` bytes of the text, or fewer at its end."""
    with content.open(start, start + size) as stream:
        return bytes(read(stream, size, content))


def read(stream: Stream, size: int, content: Content) -> memoryview:
    """Return the next `size` bytes, or fewer at the end. Raises `DistsketchError`."""
    buffer = memoryview(pa.allocate_buffer(size)).cast("B")
    try:
        return buffer[: fill(stream, buffer)]
    except Fault as fault:
        raise fault.located(content) from None


def fill(stream: Stream, buffer: memoryview) -> int:
    """Read until the buffer is full or the stream ends, and count the bytes. Raises `Fault`."""
    size = 0
    try:
        while size < len(buffer) and (more := stream.readinto(buffer[size : size + _READ_BYTES])):
            size += more
    except (MemoryError, DistsketchError):
        raise
    except Exception as error:  # Each library of compression has exceptions of its own.
        if isinstance(error, UnicodeError):
            problem = f"from here on, not all the text is in its encoding. {ENCODING_ADVICE}"
        else:
            problem = (
                f"from here on it is damaged, cut short or unreadable: {str(error).rstrip('.')}"
            )
        raise Fault(problem, bytes(buffer[:size]).count(b"\n")) from None
    return size


def _as_utf8(stream: Any, encoding: str | None) -> Any:
    return (
        pa.transcoding_input_stream(pa.PythonFile(stream, "r"), encoding, "utf-8")
        if encoding
        else stream
    )


class _StoredBytes(io.RawIOBase):
    """Some bytes of a file. A read that fails is tried again from its first byte.

    Raises `DistsketchError` if it still fails, or, on leaving its `with`, if the file has changed.
    """

    def __init__(self, file: DataFile, start: int, end: int | None, is_all_wanted: bool) -> None:
        self._file, self._at, self._end = file, start, sys.maxsize if end is None else end
        self._fetches_ahead = is_all_wanted or end is not None
        self._stack = ExitStack()
        self._stream: Any = None

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)  # Arrow's streams call `close` too, but hide what it raises.

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: self._end - self._at]
        for attempt in attempts(partial(self._file.location.failure, "read")):
            with attempt, self._stack:  # A failure closes the file.
                self._stream = self._stream or self._stack.enter_context(self._opened())
                if isinstance(self._stream, pa.NativeFile):
                    size: int = self._stream.readinto(view)
                else:  # Not every filesystem's files can fill a buffer.
                    size = len(data := self._stream.read(len(view)))
                    view[:size] = data
                self._stack = self._stack.pop_all()
                break
        self._at += size
        return size

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        location, version = self._file.location, self._file.version
        try:
            with open_version(location, version) as stream:
                if isinstance(stream, RangedFile) and self._fetches_ahead:
                    stream.will_read([[(self._at, min(self._end, version.size or 0))]])
                stream.seek(self._at)
                yield stream
        except ChangedFileError:
            raise DistsketchError(f"{changed(location, version)} Or pipe it in.") from None
        finally:
            self._stream = None


@dataclass(frozen=True)
class _Joined:
    first: Stream
    second: Stream

    def readinto(self, buffer: memoryview, /) -> int:
        return self.first.readinto(buffer) or self.second.readinto(buffer)
