"""What datasets of files share, whatever their format: a listing, and the identity of its rows."""

import hashlib
import json
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self

import pyarrow as pa

from distsketch.execution.runners import Runner
from distsketch.expr.query import Batch, Query
from distsketch.sketch.contents import Origin
from distsketch.sources import folder_filters
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import NO_HINTS, Dataset, Hints, Shard, ShardedScan, origin_of
from distsketch.storage.location import Location

# A reader may join the rows of different files in a batch, if a shard has this many pieces.
MANY_PIECES = 4
_MOST_PARTS = 10_000  # 80 kB of a sketch file.


class Piece(Protocol):
    """Some rows of one file, which can be read with no others."""

    @property
    def file(self) -> DataFile: ...

    @property
    def rows(self) -> int: ...


Reader = Callable[[Sequence[Any]], Iterable[Batch]]  # Of pieces. It can be sent to a worker.


@dataclass(frozen=True, kw_only=True)
class FileScan(ShardedScan):
    """A scan that can tell which rows are in which file."""

    locations: Sequence[Location]  # As the user named them.
    read_pieces: Reader  # The same pieces always give the same batches.

    @property
    @abstractmethod
    def file_rows(self) -> list[tuple[DataFile, int]]:
        """The files that count as read, each with its rows before any filter."""

    @abstractmethod
    def pieces(self, least_rows: int) -> Sequence[Sequence[Piece]]:
        """Return the pieces of each shard."""

    @abstractmethod
    def only(self, files: Iterable[DataFile]) -> Self:
        """Return the scan of some of the files, with the types that all of them decided."""

    @property
    def reader(self) -> Reader:
        """The function that reads pieces as `tasks` does, for a job that makes its own tasks."""
        return partial(_conformed, self.conform, self.read_pieces)

    def shards(self, least_rows: int) -> list[Shard]:
        return self._as_shards(self.pieces(least_rows))

    def _as_shards(self, cut: Sequence[Sequence[Piece]]) -> list[Shard]:
        read, shards = self.read_pieces, []
        for pieces in cut:
            apart = partial(_one_by_one, read, pieces) if len(pieces) >= MANY_PIECES else None
            shards.append(Shard(partial(read, pieces), read_apart=apart))
        return shards

    @property
    def origin(self) -> Origin:
        files = [file for file, _ in self.file_rows]
        groups = [[file] for file in files] if len(files) <= _MOST_PARTS else [files]
        return origin_of(self.query, self.locations, [identity(g, self.query) for g in groups])


@dataclass(frozen=True)
class FileDataset(Dataset):
    """The files that some paths, globs, URLs or tables name."""

    locations: Sequence[Location]
    every: Sequence[DataFile]  # All of them decide the types of the partitions.
    files: Sequence[DataFile]  # Those to read.
    declared: Mapping[str, pa.DataType]  # The columns of the tables among the locations.
    runner: Runner  # Where to read the files' schemas.

    @abstractmethod
    def bind(self, query: Query, hints: Hints = NO_HINTS) -> FileScan: ...

    @abstractmethod
    def sampled_types(self, query: Query) -> Mapping[str, pa.DataType]:
        """Return the columns of one file, or none if it cannot be read.

        Those that the query cannot use may have the null type.
        """

    def pruned(self, query: Query) -> list[DataFile]:
        """Return the files to read whose partitions may pass a query's filters."""
        passing = folder_filters.pruned(self.every, query, self.sampled_types)
        locations = {file.location for file in passing}
        return [file for file in self.files if file.location in locations]

    def corrected_readings(self, query: Query) -> tuple[str, ...]:
        """Name the parts of a query that earlier releases read otherwise here."""
        return folder_filters.corrected_readings(self.every, query, self.sampled_types)

    def only(self, files: Sequence[DataFile]) -> Self:
        """Return the dataset that opens just some of the files."""
        return replace(self, files=files)


def identity(files: Sequence[DataFile], query: Query, *more: str) -> int:
    """Return the same number for the same rows of the same files. Sketch files record it."""
    conditions = sorted(filter_.recipe for filter_ in query.where)
    if query.sides:
        more = (*more, json.dumps([[each.recipe for each in side] for side in query.sides]))
    columns = query.candidates if any(file.table for file in files) else []
    listed = [(file.location.path, file.stamp_for(columns)) for file in files]
    recipe = json.dumps([query.key, query.weight, conditions, listed, *more])
    return int.from_bytes(hashlib.sha256(recipe.encode()).digest()[:8], "little")


def _one_by_one(read: Reader, pieces: Sequence[Piece]) -> Iterator[Batch]:
    for piece in pieces:
        yield from read([piece])


def _conformed(
    conform: Callable[[Batch], Batch], read: Reader, pieces: Sequence[Piece]
) -> Iterator[Batch]:
    return map(conform, read(pieces))
