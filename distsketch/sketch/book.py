"""The bounded book of names: the spellings of the ledger's keys, and of other heavy ones."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.jit import Array, u64
from distsketch.keys.arrays import from_numpy, to_numpy
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.keys.indexing import (
    NULL_INDEX,
    TOP_BIT,
    Name,
    keys_named,
    unfold_unsigned,
)
from distsketch.keys.kinds import NUMBERED, KeyTypes
from distsketch.recovery.hashing import random_words
from distsketch.sketch.ledger import Ledger, largest_mask
from distsketch.sketch.parameters import Parameters

# A book's names take at most this many bytes for each place in it, and one name at most
# _LONGEST_NAME, so that a few huge keys cannot crowd out the rest.
BYTES_PER_NAME = 128
_LONGEST_NAME = 64 * 1024
# The names of a ledger's keys have this many bytes more for each place in the ledger: 32 MB.
BYTES_PER_PLACE = 256
# This share of a full book is drawn by lot, in proportion to |weight|. A key that is never heavy
# on one day, yet wins the year, is then in some day's book.
_DRAWN_SHARE = 0.25


def capacity(parameters: Parameters) -> int:
    """Return how many names a sketch keeps: several times the keys that it can recover."""
    return max(8192, 32 * parameters.k, int(4 * parameters.k / parameters.epsilon))


@dataclass(frozen=True, eq=False)
class Book:
    indices: Array = field(default_factory=lambda: np.empty(0, u64))
    masses: Array = field(default_factory=lambda: np.empty(0))  # About Σ|weight| of each key.
    names: tuple[pa.Array, ...] = ()  # Spellings: one large_binary array for each key column.
    # Whether every key that needs a name has one, so that any other index is a value itself.
    complete: bool = True
    negatives: bool = False  # Whether there were negative integer keys.

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def nbytes(self) -> int:
        return self.indices.nbytes + self.masses.nbytes + sum(c.nbytes for c in self.names)

    def united(self, other: "Book") -> "Book":
        """Return all the names of both books."""
        complete, negatives = self.complete and other.complete, self.negatives or other.negatives
        if not len(self) or not len(other):
            return replace(self if len(self) else other, complete=complete, negatives=negatives)
        table = HashTable(self.indices, len(self) + len(other))
        places, fresh = table.admit(other.indices, len(self) + len(other))
        masses = np.concatenate([self.masses, np.zeros(len(fresh))])
        masses[places] += other.masses
        names = self.names
        if len(fresh):
            pairs = zip(names, other.take(fresh).names, strict=True)
            names = tuple(pa.concat_arrays(pair) for pair in pairs)
        return Book(table.indices.copy(), masses, names, complete, negatives)

    def trimmed(self, size: int, ledger: Ledger | None = None) -> "Book":
        """Keep the names that fit `size` places and their bytes, besides those of a ledger."""
        lengths = self._lengths()
        budget = size * BYTES_PER_NAME
        if len(self) <= size and lengths.sum() <= budget:
            return self
        kept = np.zeros(len(self), bool)
        if ledger is not None and len(ledger):
            held = np.flatnonzero(ledger.positions(self.indices)[0])
            kept[self._heaviest_within(held, lengths, ledger.places * BYTES_PER_PLACE)] = True
        others = self._chosen(np.flatnonzero(~kept & (lengths <= _LONGEST_NAME)), size)
        kept[self._heaviest_within(others, lengths, budget)] = True
        return self if kept.all() else replace(self.take(np.flatnonzero(kept)), complete=False)

    def take(self, places: Array) -> "Book":
        """Return the entries at some positions."""
        names = tuple(column.take(from_numpy(places)) for column in self.names)
        return replace(self, indices=self.indices[places], masses=self.masses[places], names=names)

    def only(self, indices: Array) -> "Book":
        """Return the entries that the book has for some indices."""
        wanted = HashTable(np.unique(indices)).find(self.indices) != NOWHERE
        return replace(self.take(np.flatnonzero(wanted)), complete=False)

    def look_up(self, types: KeyTypes, indices: Array) -> list[Name | None]:
        """Name each index, or give None. A name that does not hash to its index is never given."""
        names = [self._read(types, index) for index in indices.tolist()]
        if len(self.indices):
            places = HashTable(self.indices).find(indices)
            rows = np.flatnonzero(places != NOWHERE)
            booked = names_of(list(self.take(places[rows]).names))
            try:
                hashed = keys_named(types, booked).indices
            except (ValueError, DistsketchError):
                raise DistsketchError("The sketch is damaged: it holds a malformed name.") from None
            for row, name, index in zip(rows.tolist(), booked, hashed, strict=True):
                names[row] = name if index == indices[row] else None
        return names

    def _read(self, types: KeyTypes, index: int) -> Name | None:
        """Read an index as a value, where it cannot be the fingerprint of a lost name."""
        if len(types) == 1 and index == NULL_INDEX:
            return (None,)
        kind = types[0].kind if types else "integer"
        if len(types) > 1 or kind not in NUMBERED:
            return None
        if kind == "integer" and index >= TOP_BIT and not self.negatives and not self.complete:
            return (b"%d" % unfold_unsigned(u64(index)),)
        if self.complete or (kind == "integer" and index < TOP_BIT):
            return (b"%d" % (index - 2 * (index & TOP_BIT)),)
        return None

    def _lengths(self) -> Array:
        lengths = np.zeros(len(self), np.int64)
        for column in self.names:
            lengths += to_numpy(pc.binary_length(column))
        return lengths

    def _chosen(self, places: Array, size: int) -> Array:
        """Choose `size` of some entries: the heaviest, and a share by lot."""
        if len(places) <= size:
            return places
        masses = self.masses[places]
        heavy = largest_mask(masses, size - int(_DRAWN_SHARE * size))
        # Priority sampling. The lots follow from the data, so that each day draws anew.
        seed = int(self.indices.sum()) ^ int(self.masses.view(u64).sum())
        lots = (random_words(seed, "book", len(places)) >> u64(32)).astype(float) + 1
        return np.asarray(places[largest_mask(np.where(heavy, np.inf, masses / lots), size)])

    def _heaviest_within(self, places: Array, lengths: Array, budget: int) -> Array:
        """Choose the heaviest of some entries whose names fit `budget` bytes."""
        if lengths[places].sum() <= budget:
            return places
        places = places[lengths[places] <= _LONGEST_NAME]
        places = places[np.argsort(-self.masses[places], kind="stable")]
        return np.asarray(places[lengths[places].cumsum() <= budget])


def names_of(columns: list[pa.Array]) -> list[Name]:
    return list(zip(*(column.to_pylist() for column in columns), strict=True))
