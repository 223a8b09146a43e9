"""Slices that wait for their period to be written."""

import os
import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from distsketch.errors import DistsketchError
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.slicing import Slice
from distsketch.sketch.contents import Contents
from distsketch.sources.shard_encoder import sketch_of

_BYTES_IN_MEMORY = 32 << 20


class Spool:
    """Keeps slices in memory or, once they are many, in a file with no name that no kill leaves."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115 (see `close`)
        self._places: dict[str, list[tuple[int, int]]] = {}  # Offsets and lengths, by period.
        self._lock = threading.Lock()
        self.nbytes = 0

    def put(self, period: str, pickled: bytes) -> None:
        with self._explained():
            self._file.seek(0, os.SEEK_END)
            self._file.write(pickled)
        self._places.setdefault(period, []).append((self.nbytes, len(pickled)))
        self.nbytes += len(pickled)

    def take(self, period: str, recipe: Recipe) -> Contents:
        """Remove a period's slices, and return their sum. Threads may take different periods."""
        parts = (part for place in self._places.pop(period, []) for part in self._load(*place))
        return sketch_of(recipe.parameters, recipe.recorded, parts)

    def reclaim(self) -> None:
        """Free the room, if every slice has been taken."""
        if not self._places:
            self._file.truncate(0)
            self.nbytes = 0

    def close(self) -> None:
        self._file.close()

    def _load(self, offset: int, length: int) -> Slice:
        with self._explained():
            self._file.seek(offset)
            data = self._file.read(length)
        loaded: Slice = pickle.loads(data)
        return loaded

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            raise DistsketchError(
                f"Cannot keep rows in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from None
