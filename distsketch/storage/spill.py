"""Values that wait in a temporary file, as there may be too many for memory."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Generic, TypeVar

from distsketch.errors import DistsketchError

_T = TypeVar("_T")


class Spill(Generic[_T]):
    """A list that is read back one value at a time. Its file goes when it does."""

    def __init__(self, room: int = 1) -> None:
        """Up to `room` bytes stay in memory. Past that, all go to a file that no kill leaves."""
        self._file = tempfile.SpooledTemporaryFile(max(room, 1))  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._ends = [0]
        self._lock = Lock()

    def __len__(self) -> int:
        return len(self._ends) - 1

    @property
    def nbytes(self) -> int:
        return self._ends[-1]

    def append(self, value: _T) -> None:
        """Add a value. Raises `DistsketchError` if it cannot be written."""
        with self._at(self.nbytes):
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
            self._ends.append(self._file.tell())

    def __getitem__(self, place: int) -> _T:
        with self._at(self._ends[place]):
            value: _T = pickle.load(self._file)
        return value

    def __iter__(self) -> Iterator[_T]:
        return (self[place] for place in range(len(self)))

    @contextmanager
    def _at(self, offset: int) -> Iterator[None]:
        try:
            with self._lock:
                self._file.seek(offset)
                yield
        except OSError as error:
            raise DistsketchError(
                f"Cannot keep rows in {tempfile.gettempdir()}: {error.strerror}. "
                "Make room there, or set TMPDIR to another folder."
            ) from None
