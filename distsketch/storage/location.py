"""Paths and URLs: opening them, writing them atomically, and keeping credentials out of sight."""

import hashlib
import io
import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import IO
from urllib.parse import unquote

from distsketch.errors import (
    DistsketchError,
    MissingFileError,
    UsageError,
    public_url,
    redact,
    visible,
)
from distsketch.storage.stamps import Stamp
from distsketch.storage.trees import LocalTree, StoreTree, Tree, WebTree, web_info
from distsketch.storage.urls import FileSystem, StorageOptions, Url, is_url

PathLike = str | os.PathLike[str]

_SECRET_OPTION = re.compile("key|secret|token|pass|auth|credential|sas|connection", re.IGNORECASE)
_SAME_STORE = {"s3a": "s3", "gcs": "gs", "abfss": "abfs", "az": "abfs", "ssh": "sftp"}
_MISSING = (FileNotFoundError, NotADirectoryError)


@dataclass(frozen=True)
class Location:
    """A local path (absolute, so that workers agree on it) or a URL. Prints without secrets."""

    path: str
    options: StorageOptions = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: PathLike, options: StorageOptions | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise UsageError(f"Expected a path or a URL, not {type(path).__name__}.")
        text = os.fspath(path).removeprefix("file://")
        if not text or "\0" in text:
            raise UsageError(f"{public_url(text)!r} is not a path.")
        if not isinstance(options, Mapping | None):
            raise UsageError("storage_options must map the names of options to values.")
        if not is_url(text):
            text = os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")
        return cls(text, options or {})

    def __str__(self) -> str:
        if not self.is_local:
            return public_url(self.path)
        return self.path.removeprefix(os.getcwd().replace(os.sep, "/").rstrip("/") + "/")

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Location":
        if self.is_local:
            return Location(f"{self.path.rstrip('/')}/{name}", self.options)
        return Location(self.url.child(name), self.options)

    @property
    def is_local(self) -> bool:
        return not is_url(self.path)

    @property
    def url(self) -> Url:
        return Url("", self.path, "") if self.is_local else Url.parse(self.path)

    @property
    def name(self) -> str:
        path = self.path if self.is_local else public_url(self.url.main)
        name = path.rstrip("/").rpartition("/")[2]
        return unquote(name) if self.url.is_web else name

    @property
    def canonical(self) -> str:
        """The same text for the usual ways to name one file. Within an archive, the archive's."""
        if self.is_local:
            return os.path.realpath(self.path)
        url = self.url
        if url.ending.startswith("::"):
            return Location.of(url.ending.removeprefix("::")).canonical
        protocol, is_remote, path = public_url(url.main).partition("://")
        if not is_remote or protocol in ("file", "local"):
            return Location.of(path or protocol).canonical
        return f"{_SAME_STORE.get(protocol, protocol)}://{path.strip('/')}"

    @property
    def answers_at_once(self) -> bool:
        """Whether the store is remote, and its filesystem can wait for many requests at a time."""
        if self.is_local or self.url.is_chain:
            return False
        return bool(self.filesystem()[0].async_impl)

    def filesystem(self) -> tuple[FileSystem, str]:
        """Return the fsspec filesystem, and the path within it. A web path has no query."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.path
        try:
            return self.url.filesystem(self.options)
        except ImportError as error:
            hint = "Install the extra: pip install '.[s3]'" if "s3://" in self.path else error
            raise DistsketchError(f"Cannot open {self}: a package is missing. {hint}") from None

    def explore(self) -> tuple[Tree, str, Callable[[str], "Location"]]:
        """Return the filesystem's folders, this path among them, and a way to locate the others."""
        if self.is_local:
            filesystem, path = None, self.path
        else:
            with self.explained("read"):
                filesystem, path = self.filesystem()
        path = path.rstrip("/") or path
        spell = str if self.is_local else self.url.respeller(path)

        def locate(other: str) -> Location:
            return self if other == path else Location(spell(other), self.options)

        def explain(other: str, error: Exception) -> Exception:
            return locate(other).failure("read", error)

        if self.is_local:
            return LocalTree(explain), path, locate
        if self.url.is_web:
            return WebTree(explain, filesystem, self.url.query), path, locate
        return StoreTree(explain, filesystem), path, locate

    def is_folder(self) -> bool:
        if self.is_local:
            return os.path.isdir(self.path)
        tree, path, _ = self.explore()
        try:
            return tree.entry(path).is_folder
        except MissingFileError:
            return False

    def names(self) -> list[str]:
        """Return the names in a folder, sorted."""
        tree, path, _ = self.explore()
        return sorted(map(tree.unescaped, tree.names(path)))

    def stamp(self) -> Stamp:
        """Ask the store which version of this file it holds."""
        if self.is_local:
            return Stamp.of_local(os.stat(self.path))
        filesystem, path = self.filesystem()
        if self.url.is_web:
            return Stamp.of_remote(web_info(filesystem, path + self.url.query))
        return Stamp.of_remote(filesystem.info(path))

    @contextmanager
    def open(self, *, read_ahead: bool = True) -> Iterator[IO[bytes]]:
        """Open the file for reading. Its filesystem lives as long, which an archive needs."""
        if self.is_local:
            with open(self.path, "rb") as local:
                yield local
            return
        filesystem, path = self.filesystem()
        options = {} if read_ahead else {"cache_type": "none"}
        if self.url.caches:
            version = hashlib.sha256(f"{path} {self.stamp().text}".encode()).hexdigest()
            filesystem, options = self.url.cached_filesystem(self.options, version), {}
        elif self.url.is_web:  # One request, which any server can answer, and with its own error.
            yield io.BytesIO(filesystem.cat_file(path + self.url.query))
            return
        with filesystem.open(path + self.url.query, "rb", **options) as stream:
            yield stream

    def head(self, size: int) -> bytes:
        """Return the first bytes of the file, and fetch no more."""
        with self.explained("read"):
            if self.url.is_web:
                filesystem, path = self.filesystem()
                return bytes(filesystem.cat_file(path + self.url.query, start=0, end=size)[:size])
            with self.open(read_ahead=False) as stream:
                return stream.read(size)

    def write(self, data: bytes | Iterable[bytes]) -> None:
        """Replace the file whole, or leave it as it was."""
        with self.explained("write"):
            if self.is_local:
                _write_local(self.path, [data] if isinstance(data, bytes) else data)
            else:  # An object store shows an object only once it is complete.
                filesystem, path = self.filesystem()
                if not filesystem.async_impl:  # Its folders are real, and must be there first.
                    filesystem.makedirs(path.rpartition("/")[0] or "/", exist_ok=True)
                if isinstance(data, bytes):
                    filesystem.pipe_file(path + self.url.query, data)
                    return
                with tempfile.TemporaryDirectory() as folder:  # So a failure sends nothing.
                    _write_local(staged := os.path.join(folder, "output"), data)
                    filesystem.put_file(staged, path + self.url.query)

    def check_writable(self, *, as_folder: bool = False) -> None:
        """Fail now, and not after a long job, if a local file plainly cannot be written."""
        if not self.is_local or _is_stream(self.path):
            return
        if os.path.isdir(self.path) and not as_folder:
            raise DistsketchError(f"Cannot write {self}: it is a folder. Name a file.")
        parent = self.path if as_folder else os.path.dirname(self.path)
        while not os.path.exists(parent):
            parent = os.path.dirname(parent)
        if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
            raise DistsketchError(f"Cannot write {self}: {parent} is not a writable folder.")

    @contextmanager
    def explained(self, verb: str) -> Iterator[None]:
        """Turn whatever a filesystem raises into an error that names this location."""
        try:
            yield
        except Exception as error:  # Each filesystem has exceptions of its own.
            raise self.failure(verb, error) from None

    def failure(self, verb: str, error: Exception) -> Exception:
        """Return the error to raise in place of one of a filesystem's."""
        if isinstance(error, DistsketchError | MemoryError):
            return error
        kind = MissingFileError if isinstance(error, _MISSING) else DistsketchError
        return kind(f"Cannot {verb} {self}: {self.cause(error)}.")

    def cause(self, error: BaseException) -> str:
        """Describe an error in one line, without any credential of this location."""
        if isinstance(error, _MISSING):
            return "no such file or folder"
        if self.url.is_web and (status := getattr(error, "status", None)):
            return f"the server answered {status} {getattr(error, 'message', '')}".rstrip()
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        words = redact(text, [self.path], _secrets(self.options)).split()
        return visible(" ".join(words).rstrip("."))  # A library may quote a file's damaged bytes.


def _secrets(options: StorageOptions) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_OPTION.search(str(name)):
            yield value


def _is_stream(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _write_local(path: str, chunks: Iterable[bytes]) -> None:
    if _is_stream(path):  # A rename would replace the device or pipe itself.
        with open(path, "wb") as stream:
            stream.writelines(chunks)
        return
    path = os.path.realpath(path)
    folder = os.path.dirname(path)
    os.makedirs(folder, exist_ok=True)
    temporary = os.path.join(folder, f".distsketch-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as stream:
            with suppress(OSError):  # A file that was private stays private.
                os.chmod(temporary, os.stat(path).st_mode)
            stream.writelines(chunks)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)
