"""The part of a row sketch that tells in which columns rows changed, with no data at hand.

A row is a vector with a hash for each column. No fixed size holds every pattern of change, so the
room is shared between many rows that changed in few columns, and few that changed in many. Every
size here is part of the file format.
"""

from dataclasses import dataclass

import numpy as np

from distsketch.jit import Array, u64
from distsketch.recovery.peeling import census, field
from distsketch.recovery.peeling.syndromes import sparse_vectors, syndromes_of
from distsketch.recovery.peeling.table import Entries, entry_words
from distsketch.recovery.peeling.vectors import add_vectors, solve_vectors
from distsketch.rows.changes import CHANGED, Changes, changes_of
from distsketch.rows.hasher import RowHashes
from distsketch.rows.remainder import SignedRows

# Tables by id, in which the two versions of a row cancel in all but the changed columns. Each has
# so many syndromes a cell, and so many sums in all. The first has room for 20,000 ids.
_SYNDROME_TABLES = ((4, 101_760), (16, 18_000))
_WHOLE_VECTOR_SUMS = 18_000  # The last one holds whole vectors.
# The table by entry, for rows that share an id.
_ENTRY_SUMS = 6_000
_CENSUS_LEVELS, _CENSUS_BYTES = 14, 48_000
# Two lanes of the census count an id's rows, to tell buckets where none was removed or added.
_PRESENCE_LANES = 2


@dataclass(frozen=True)
class ColumnSketch:
    """A linear sketch of the vectors of rows."""

    by_id: tuple[Array, ...]
    by_entry: Array
    census: Array

    @classmethod
    def empty(cls, columns: int) -> "ColumnSketch":
        # Whole vectors are better than as many syndromes, so they take that table's room.
        narrower = [(width, sums) for width, sums in _SYNDROME_TABLES if width < columns]
        room = _WHOLE_VECTOR_SUMS + sum(sums for _, sums in _SYNDROME_TABLES[len(narrower) :])
        by_id = tuple(_table(width, sums) for width, sums in [*narrower, (columns, room)])
        lanes = columns + _PRESENCE_LANES
        buckets = max(1, _CENSUS_BYTES // (_CENSUS_LEVELS * lanes))
        counter = census.empty_census(_CENSUS_LEVELS, buckets, lanes)
        return cls(by_id, _table(columns, _ENTRY_SUMS), counter)

    @property
    def tables(self) -> list[Array]:
        return [*self.by_id, self.by_entry, self.census]

    @classmethod
    def of_tables(cls, tables: list[Array]) -> "ColumnSketch":
        return cls(tuple(tables[:-2]), tables[-2], tables[-1])

    def add(self, rows: RowHashes) -> None:
        """Add a batch in place, as `RowHasher.entries` gives it."""
        keys, vectors = _id_keys(rows.ids), np.ascontiguousarray(rows.cells.T)
        _add_by_id(self.by_id, keys, vectors, rows.cells)
        add_vectors(self.by_entry, entry_words(rows.ids, rows.contents), vectors)
        presence = np.stack([rows.ids, rows.ids >> u64(16)]).astype(np.uint32)
        census.add_to_census(self.census, keys, np.concatenate([rows.cells, presence]))

    def __add__(self, other: "ColumnSketch") -> "ColumnSketch":
        return ColumnSketch(
            tuple(map(field.summed, self.by_id, other.by_id)),
            field.summed(self.by_entry, other.by_entry),
            field.summed(self.census, other.census, census.MODULUS),
        )

    def __neg__(self) -> "ColumnSketch":
        return ColumnSketch(
            tuple(map(field.negated, self.by_id)),
            field.negated(self.by_entry),
            field.negated(self.census, census.MODULUS),
        )

    def changes(self, entries: Entries, rows: SignedRows, known: Array) -> Changes:
        """Like `changes_of`, where the cells that are not `known` must come from this sketch.

        `entries` must be all that did not cancel, and `rows` the same, with the cells so far.
        """
        vectors, known = rows.cells.T.astype(np.uint32, order="C"), known.copy()
        self._fill_vectors(entries, vectors, known)
        changes = changes_of(rows._replace(cells=vectors.T.astype(u64, order="C")), known)
        by_id = self._changes_by_id(entries, vectors, known)
        # What does not cancel in an id's rows is the change of one row only if it has no other.
        _, lines, times = np.unique(changes.ids, return_index=True, return_counts=True)
        for line in lines[(times == 1) & (changes.kinds[lines] == CHANGED)]:
            if (columns := by_id.get(int(changes.ids[line]))) is not None:
                changes.columns[line], changes.explained[line] = columns, True
        return changes

    def _fill_vectors(self, entries: Entries, vectors: Array, known: Array) -> None:
        """Find the vectors of entries that are not yet `known`, as far as can be, in place."""
        table, words = self.by_entry.copy(), entry_words(entries.ids, entries.contents)
        add_vectors(table, words[known], _scaled(vectors[known], -entries.copies[known]))
        wanted = np.flatnonzero(~known)
        sums, solved = solve_vectors(table, words[wanted])
        found = wanted[solved]
        shares = [pow(copies, -1, field.PRIME) for copies in entries.copies[found].tolist()]
        vectors[found], known[found] = _scaled(sums[solved], np.array(shares, np.int64)), True

    def _changes_by_id(self, entries: Entries, vectors: Array, known: Array) -> dict[int, Array]:
        """Return in which columns an id's rows do not cancel, for the ids where that can be told.

        Ids whose vectors are all `known` are only taken out of the way.
        """
        open_ids = np.unique(entries.ids[~known])
        settled = ~np.isin(entries.ids, open_ids)
        tables, changes = [table.copy() for table in self.by_id], dict[int, Array]()
        cancelling = _scaled(vectors[settled], -entries.copies[settled])
        _add_by_id(tables, _id_keys(entries.ids[settled]), cancelling)
        while tables:
            keys = _id_keys(open_ids)
            sums, solved = solve_vectors(tables.pop(0), keys)
            if tables:
                sums, is_sparse = sparse_vectors(sums, vectors.shape[1])
                solved &= is_sparse
                _add_by_id(tables, keys[solved], field.negated(sums[solved]))
            changes |= dict(zip(open_ids[solved].tolist(), sums[solved] != 0, strict=True))
            open_ids = open_ids[~solved]
        return changes

    def shares(self) -> Array | None:
        """Estimate the share of changed rows that changed in each column, if any can be seen.

        Each line has an estimate, and the low and the high end of its interval.
        """
        is_clean = np.count_nonzero(self.census[:, :, -_PRESENCE_LANES:], axis=2) == 0
        changed = (self.census[:, :, :-_PRESENCE_LANES] != 0) & is_clean[:, :, np.newaxis]
        occupied = np.column_stack([changed.sum(axis=1), changed.any(axis=2).sum(axis=1)])
        counts = census.likeliest_counts(occupied, is_clean.sum(axis=1), self.census.shape[1])
        likeliest, low, high = counts[-1]
        return np.minimum(counts[:-1] / [likeliest, high, low], 1) if likeliest else None


def _table(width: int, sums: int) -> Array:
    return np.zeros((max(3, sums // width // 3 * 3), width), np.uint32)


def _id_keys(ids: Array) -> Array:
    return entry_words(ids, np.zeros(len(ids), u64))


def _scaled(vectors: Array, factors: Array) -> Array:
    """Multiply each vector by its factor, in the field."""
    products: Array = vectors * (factors % field.PRIME)[:, np.newaxis] % field.PRIME
    return products.astype(np.uint32)


def _add_by_id(
    tables: list[Array] | tuple[Array, ...], keys: Array, vectors: Array, cells: Array | None = None
) -> None:
    """Add whole vectors to the last table, and their syndromes to those before it.

    `cells` is `vectors` transposed, where the caller has that.
    """
    *narrow, whole = tables
    add_vectors(whole, keys, vectors)
    if narrow:
        by_column = np.ascontiguousarray(vectors.T) if cells is None else cells
        syndromes = syndromes_of(by_column, narrow[-1].shape[1])
        for table in narrow:
            add_vectors(table, keys, syndromes)
