"""Rows that a table has deleted, and that are still in one of its files."""

import hashlib
import io
import json
import zlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from distsketch.keys.arrays import to_numpy
from distsketch.storage.location import Location
from distsketch.storage.ranges import Span

Positions = NDArray[np.int64]  # Numbers of rows within a file, sorted, each once.

_BITMAP_MAGIC = bytes.fromhex("d1d33964")
_PUFFIN_ENDING = 12  # The length of the footer, its flags and the magic, of four bytes each.


@dataclass(frozen=True)
class DeletionVector:
    """Delta's form: a bit for each row. It is small enough to travel with the task."""

    packed: bytes

    @classmethod
    def of(cls, deleted: Positions) -> "DeletionVector":
        bits = np.zeros(deleted.max(initial=-1) // 8 + 1, np.uint8)
        np.bitwise_or.at(bits, deleted // 8, (128 >> deleted % 8).astype(np.uint8))
        return cls(zlib.compress(bits.tobytes(), level=1))

    @property
    def stamp(self) -> str:
        """A hash of the bits. Stored sketches know their files by it, so it cannot change."""
        return hashlib.sha256(zlib.decompress(self.packed)).hexdigest()

    def positions(self) -> Positions:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.packed), np.uint8))
        return np.flatnonzero(bits)


@dataclass(frozen=True)
class DeleteFiles:
    """Iceberg's form: files of positions, which the worker reads. Each may serve many files."""

    data_path: str  # The data file, as the delete files spell it.
    files: tuple[Location, ...]  # Parquet files of paths and positions.
    vectors: tuple[tuple[Location, Span], ...]  # Puffin files, and where in each the bitmap is.

    @property
    def stamp(self) -> str:
        """The names of the files, which Iceberg never writes twice."""
        files = [*self.files, *(file for file, _ in self.vectors)]
        return " ".join(sorted(file.name for file in files))

    def positions(self) -> Positions:
        parts = [np.empty(0, np.int64)]
        for file in self.files:
            parts += map(to_numpy, filter(len, self._in_parquet(file)))
        for file, (start, end) in self.vectors:
            with file.explained("read"), file.open(read_ahead=False) as stream:
                stream.seek(start)
                parts.append(bitmap_positions(unframed(memoryview(stream.read(end - start)))))
        return np.unique(np.concatenate(parts))

    def _in_parquet(self, file: Location) -> list[pa.Array]:
        with file.explained("read"), file.open() as stream:
            parquet = pq.ParquetFile(io.BytesIO(stream.read()), read_dictionary=["file_path"])
            return [
                batch["pos"].filter(pc.equal(batch["file_path"], self.data_path))
                for batch in parquet.iter_batches(columns=["file_path", "pos"], use_threads=False)
            ]


Deletes = DeletionVector | DeleteFiles


def vectors_in_puffin(file: Location) -> dict[str, Span]:
    """Return where each data file's deletion vector is in a Puffin file, from its footer."""
    with file.explained("read"), file.open(read_ahead=False) as stream:
        stream.seek(-_PUFFIN_ENDING, io.SEEK_END)
        ending = stream.read(_PUFFIN_ENDING)
        if ending[4:] != b"\0\0\0\0PFA1":
            raise ValueError("it is not a Puffin file with an uncompressed footer")
        size = int.from_bytes(ending[:4], "little")
        stream.seek(-_PUFFIN_ENDING - size, io.SEEK_END)
        return {
            blob["properties"]["referenced-data-file"]: (
                blob["offset"],
                blob["offset"] + blob["length"],
            )
            for blob in json.loads(stream.read(size))["blobs"]
            if blob["type"] == "deletion-vector-v1"
        }


def unframed(data: memoryview) -> bytes:
    """Return the bitmap between a length and a checksum. Raises `ValueError` if it is damaged."""
    end = 4 + int.from_bytes(data[:4], "big")
    if zlib.crc32(data[4:end]).to_bytes(4, "big") != data[end : end + 4]:
        raise ValueError("a deletion vector is damaged, as its checksum does not hold")
    return bytes(data[4:end])


def bitmap_positions(bitmap: bytes) -> Positions:
    """Decode a deletion vector's Roaring bitmap, which Delta and Iceberg write alike."""
    from pyroaring import BitMap64

    if not bitmap.startswith(_BITMAP_MAGIC):
        raise ValueError("a deletion vector is not in the portable Roaring format")
    return np.array(BitMap64.deserialize(bitmap[len(_BITMAP_MAGIC) :]).to_array(), np.int64)
