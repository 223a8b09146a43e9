"""Rows that a table has deleted, and that are still in one of its files."""

import hashlib
import io
import zlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from distsketch.keys.arrays import to_numpy
from distsketch.storage.location import Location

Positions = NDArray[np.int64]  # Numbers of rows within a file, sorted, each once.


@dataclass(frozen=True)
class DeletionVector:
    """Delta's form: a bit for each row. It is small enough to travel with the task."""

    packed: bytes

    @classmethod
    def of(cls, is_deleted: NDArray[np.bool_]) -> "DeletionVector":
        return cls(zlib.compress(np.packbits(is_deleted).tobytes().rstrip(b"\0")))

    @property
    def stamp(self) -> str:
        return hashlib.sha256(zlib.decompress(self.packed)).hexdigest()

    def positions(self) -> Positions:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.packed), np.uint8))
        return np.flatnonzero(bits)


@dataclass(frozen=True)
class DeleteFiles:
    """Iceberg's form: files of positions, which the worker reads. Each may serve many files."""

    data_path: str  # The data file, as the delete files spell it.
    files: tuple[Location, ...]

    @property
    def stamp(self) -> str:
        return " ".join(sorted(file.name for file in self.files))

    def positions(self) -> Positions:
        return np.unique(np.concatenate([self._positions_in(file) for file in self.files]))

    def _positions_in(self, file: Location) -> Positions:
        with file.explained("read"):
            with file.open() as stream:
                data = stream.read()
            is_parquet = data.startswith(b"PAR1")
            chunks = self._in_parquet(data) if is_parquet else self._in_puffin(data)
            return np.concatenate([np.empty(0, np.int64), *map(to_numpy, filter(len, chunks))])

    def _in_parquet(self, data: bytes) -> list[pa.Array]:
        parquet = pq.ParquetFile(io.BytesIO(data), read_dictionary=["file_path"])
        return [
            batch["pos"].filter(pc.equal(batch["file_path"], self.data_path))
            for batch in parquet.iter_batches(columns=["file_path", "pos"], use_threads=False)
        ]

    def _in_puffin(self, data: bytes) -> list[pa.Array]:
        from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
        from pyiceberg.table.puffin import PuffinFile

        return [
            chunk
            for vector in deletion_vectors_from_puffin_file(PuffinFile(data))
            if vector.referenced_data_file == self.data_path
            for chunk in vector.to_vector().chunks
        ]


Deletes = DeletionVector | DeleteFiles
