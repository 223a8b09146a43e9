"""The row sketch: all that `compare` needs of one table, as a value that adds and subtracts."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import pyarrow as pa

from distsketch.jit import Array
from distsketch.recovery.peeling.scheme import Peeling
from distsketch.rows.column_sketch import ColumnSketch
from distsketch.rows.hasher import RowHasher
from distsketch.rows.kinds import Kinds
from distsketch.rows.uuids import CAPITALS, paths_with

_SOURCES_KEPT = 8


@dataclass(frozen=True)
class RowOrigin:
    """Where a row sketch came from."""

    ignored: tuple[str, ...] = ()  # Columns that were left out, and so are on the other side.
    where: tuple[str, ...] = ()  # The filters that all its rows passed.
    sources: tuple[str, ...] = ()  # The first few, without credentials.
    # How many times each input, by its 64-bit identity, was added, less the times subtracted.
    parts: dict[int, int] = field(default_factory=dict)

    def __add__(self, other: "RowOrigin") -> "RowOrigin":
        parts = dict(self.parts)
        for part, times in other.parts.items():
            parts[part] = parts.get(part, 0) + times
        return RowOrigin(
            tuple(dict.fromkeys(self.ignored + other.ignored)),
            tuple(text for text in self.where if text in other.where),
            tuple(dict.fromkeys(self.sources + other.sources))[:_SOURCES_KEPT],
            {part: times for part, times in parts.items() if times},
        )

    def __neg__(self) -> "RowOrigin":
        return replace(self, parts={part: -times for part, times in self.parts.items()})


@dataclass(frozen=True, eq=False)
class RowSums:
    """The linear part of a row sketch: which rows differ, and in which columns."""

    entries: Peeling
    by_column: ColumnSketch | None  # Only where rows can change: with an id, and other columns.

    @classmethod
    def empty(cls, hasher: RowHasher) -> "RowSums":
        columns = len(hasher.values)
        return cls(Peeling.empty(), ColumnSketch.empty(columns) if columns else None)

    @property
    def tables(self) -> list[Array]:
        entries, by_column = self.entries, self.by_column.tables if self.by_column else []
        return [entries.table, entries.samples, entries.census, *by_column]

    @classmethod
    def of_tables(cls, tables: Sequence[Array]) -> "RowSums":
        table, samples, census, *by_column = tables
        columns = ColumnSketch.of_tables(by_column) if by_column else None
        return cls(Peeling(table, samples, census), columns)

    def add(self, hasher: RowHasher, arrays: Sequence[pa.Array]) -> None:
        """Add a batch in place, given one array for each column."""
        for part in hasher.slices(arrays):
            entries = hasher.entries(hasher.hashed(part))
            self.entries.add(entries.ids, entries.contents)
            if self.by_column:
                self.by_column.add(entries)

    def __add__(self, other: "RowSums") -> "RowSums":
        by_column = self.by_column + other.by_column if self.by_column and other.by_column else None
        return RowSums(self.entries + other.entries, by_column)

    def __neg__(self) -> "RowSums":
        return RowSums(-self.entries, -self.by_column if self.by_column else None)


@dataclass(frozen=True, eq=False, repr=False)
class RowContents:
    """The sums of a table's rows, and what is known of the table.

    Whether the case of a UUID's text counts depends on the other side, so there are sums for both.
    """

    hasher: RowHasher
    folded: RowSums  # With the case of UUIDs folded everywhere.
    # With it kept everywhere. It is the same object unless some UUID has capitals, and None in
    # a file that does not record the case.
    cased: RowSums | None
    rows: int = 0
    kinds: Kinds = field(default_factory=Kinds)
    origin: RowOrigin = field(default_factory=RowOrigin)

    @classmethod
    def empty(cls, hasher: RowHasher) -> "RowContents":
        sums = RowSums.empty(hasher)
        return cls(hasher, sums, sums)

    @property
    def has_capitals(self) -> bool:
        """Whether `cased` has sums of its own."""
        return self.cased is not None and self.cased is not self.folded

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.folded.tables) * (1 + self.has_capitals)

    def __add__(self, other: "RowContents") -> "RowContents":
        self.hasher.check_alike(other.hasher)
        folded, cased = self.folded + other.folded, None
        if self.cased and other.cased:
            cased = self.cased + other.cased if self.has_capitals or other.has_capitals else folded
        rows, kinds = self.rows + other.rows, self.kinds + other.kinds
        return RowContents(self.hasher, folded, cased, rows, kinds, self.origin + other.origin)

    def __neg__(self) -> "RowContents":
        folded = -self.folded
        cased = self.cased and (-self.cased if self.has_capitals else folded)
        return RowContents(self.hasher, folded, cased, -self.rows, self.kinds, -self.origin)


class RowEncoder:
    """Adds batches of rows to a sketch of its own."""

    def __init__(self, hasher: RowHasher) -> None:
        self.contents = RowContents.empty(hasher)
        self._folding = replace(hasher, folded=None)

    def add(self, arrays: Sequence[pa.Array]) -> None:
        """Add a batch, given one array for each column of the hasher."""
        contents, hasher = self.contents, self.contents.hasher
        kinds = contents.kinds + hasher.kinds(arrays)
        if not contents.has_capitals and paths_with(kinds.uuids, [CAPITALS]):
            contents = replace(contents, cased=deepcopy(contents.folded))
        contents.folded.add(self._folding, arrays)
        if contents.cased and contents.has_capitals:
            contents.cased.add(hasher, arrays)
        self.contents = replace(contents, rows=contents.rows + len(arrays[0]), kinds=kinds)
