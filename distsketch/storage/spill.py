"""Values that wait in a temporary file, as there may be too many for memory."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from threading import Lock
from typing import IO, Generic, TypeVar

from distsketch.errors import DistsketchError

_T = TypeVar("_T")


class Spill(Generic[_T]):
    """A list that is read back one value at a time. Its file goes when it does."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._starts: list[int] = []
        self._lock = Lock()

    def __len__(self) -> int:
        return len(self._starts)

    def append(self, value: _T) -> None:
        """Add a value, before any is read. Raises `DistsketchError` if it cannot be written."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._starts.append(self._file.tell())
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise DistsketchError(
                f"Cannot keep the differences in {tempfile.gettempdir()}: {error.strerror}. "
                "Make room there, or set TMPDIR to another folder."
            ) from None

    def __iter__(self) -> Iterator[_T]:
        for start in self._starts:
            assert self._file, "a value was added"
            with self._lock:
                self._file.seek(start)
                value: _T = pickle.load(self._file)
            yield value
