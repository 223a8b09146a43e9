"""Hashing whole rows, so that the hashes of two tables can be compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError, prefixed
from distsketch.jit import Array, Word, kernel, u64
from distsketch.recovery.hashing import random_words, scramble
from distsketch.recovery.peeling.field import WORD_BITS
from distsketch.recovery.peeling.table import CONTENT_BITS, ID_BITS
from distsketch.rows.cells import Rules, add_salted, cell_words, key_words
from distsketch.rows.kinds import Kinds
from distsketch.rows.nested import Path, name_keys
from distsketch.rows.tolerance import Tolerance

_SPREAD = u64(0x9E3779B97F4A7C15)  # It is odd.
# The words of a batch's cells are held together, so a wide one is cut to this many of them.
_CELLS_AT_ONCE = 1 << 20


class RowHashes(NamedTuple):
    """The hashes of a batch of rows."""

    ids: Array
    contents: Array  # Of the whole row, with its id.
    cells: Array  # `cells[c, i]` stands for row i's value in the column `RowHasher.values[c]`.


@dataclass(frozen=True)
class RowHasher:
    """The columns that are compared, and how. Their order and their case change no hash."""

    columns: tuple[str, ...]
    ids: tuple[str, ...] = ()
    places: int | None = None  # Of --round.
    seed: int = 0
    # These are as in `Rules`. Ids have no tolerance.
    folded: frozenset[Path] | None = frozenset()
    tolerance: Tolerance | None = None
    only_shape: bool = False

    @cached_property
    def exact(self) -> "RowHasher":
        """The same with no tolerance."""
        return replace(self, tolerance=None)

    @cached_property
    def shaper(self) -> "RowHasher":
        """The hasher of all that has no tolerance."""
        return replace(self, only_shape=True)

    @cached_property
    def keys(self) -> dict[str, str]:
        """What each column is known by, in the order of the columns."""
        return dict(zip(self.columns, name_keys(self.columns), strict=True))

    @cached_property
    def values(self) -> list[str]:
        """The columns in which a row can change, in the order of their keys."""
        changeable = [name for name in self.columns if self.ids and name not in self.ids]
        return sorted(changeable, key=self.keys.__getitem__)

    @cached_property
    def _salts(self) -> dict[str, Word]:
        salts = key_words(list(self.keys.values())) + random_words(self.seed, "columns", 1)
        return dict(zip(self.columns, salts, strict=True))

    def difference(self, other: "RowHasher") -> str | None:
        """Say why the hashes of two hashers do not compare, if they do not."""
        if stray := sorted({*self.keys.values()} ^ {*other.keys.values()}):
            return f"only one has the column '{stray[0]}'"
        if {self.keys[name] for name in self.ids} != {other.keys[name] for name in other.ids}:
            ours, theirs = (", ".join(hasher.ids) or "none" for hasher in (self, other))
            return f"their ids differ ({ours}; {theirs})"
        if self.places != other.places:
            ours, theirs = ("none" if x.places is None else str(x.places) for x in (self, other))
            return f"their --round differs ({ours}; {theirs})"
        if self.seed != other.seed:
            return f"their seeds differ ({self.seed}; {other.seed})"
        return None

    def check_alike(self, other: "RowHasher") -> None:
        """Raise `DistsketchError` unless sketches that the two hashers made can be combined."""
        if reason := self.difference(other):
            raise DistsketchError(
                f"The row sketches do not combine: {reason}. Encode both with the same options; "
                "--ignore and --rename even out the columns."
            )

    def slices(self, arrays: Sequence[pa.Array]) -> Iterator[Sequence[pa.Array]]:
        """Cut a batch, which is one array for each column, into parts that are cheap to hash."""
        rows, step = len(arrays[0]), max(1, _CELLS_AT_ONCE // len(arrays))
        for start in range(0, rows, step):
            yield [array.slice(start, step) for array in arrays] if step < rows else arrays

    def kinds(self, arrays: Sequence[pa.Array]) -> Kinds:
        """Return the kinds of value in a batch."""
        kinds = Kinds()
        for (name, key), array in zip(self.keys.items(), arrays, strict=True):
            with prefixed(f"column '{name}':"):
                kinds += Kinds.of(key, array)
        return kinds

    def row_ids(self, arrays: Sequence[pa.Array]) -> Array:
        """Return the ids alone, which costs less than `hashed` if there are id columns."""
        if not self.ids:
            return self.shaper.hashed(arrays).ids
        return self._sums(self.ids, dict(zip(self.columns, arrays, strict=True)))

    def hashed(self, arrays: Sequence[pa.Array]) -> RowHashes:
        """Hash a batch. Raises `DistsketchError` for a column that cannot be compared."""
        by_name = dict(zip(self.columns, arrays, strict=True))
        contents = self._sums(self.ids or self.columns, by_name)
        if self.ids:
            ids = contents.copy()
        elif self.tolerance and not self.only_shape:  # Rows that may be equal must have one id.
            ids = self.row_ids(arrays)
        else:
            ids = spread(contents)
        cells = np.empty((len(self.values), len(ids)), u64)
        for words, name in zip(cells, self.values, strict=True):
            words[:] = self._words(name, by_name[name])
            add_salted(contents, words, self._salts[name])
        return RowHashes(ids, contents, cells)

    def unequal_rows(self, first: Sequence[pa.Array], second: Sequence[pa.Array]) -> Array:
        """Return the places at which two batches of one length differ, or all if most do.

        A column that both store alike is not hashed, so this costs far less than `hashed`.
        """
        differs = np.zeros(len(first[0]), bool)
        columns = zip(self.columns, first, second, strict=True)
        for name, ours, theirs in sorted(columns, key=lambda column: column[0] not in self.ids):
            if not ours.equals(theirs):
                differs |= self._words(name, ours) != self._words(name, theirs)
                if np.count_nonzero(differs) > len(differs) // 2:
                    return np.arange(len(differs))
        return np.flatnonzero(differs)

    def entries(self, hashes: RowHashes) -> RowHashes:
        """Shorten hashes to those that a sketch holds."""
        ids, cells = short_ids(hashes.ids), np.empty(hashes.cells.shape, np.uint32)
        for short, words, name in zip(cells, hashes.cells, self.values, strict=True):
            _hash_cells(short, words, ids, self._salts[name])
        return RowHashes(ids, short_contents(hashes.contents), cells)

    def _sums(self, names: Sequence[str], by_name: dict[str, pa.Array]) -> Array:
        sums = np.zeros(len(by_name[names[0]]), u64)
        for name in names:
            add_salted(sums, self._words(name, by_name[name]), self._salts[name])
        return sums

    def _words(self, name: str, array: pa.Array) -> Array:
        tolerance = None if name in self.ids else self.tolerance
        rules = Rules(self.places, self.folded, (self.keys[name],), tolerance, self.only_shape)
        with prefixed(f"column '{name}':"):
            return cell_words(array, rules)


def spread(contents: Array) -> Array:
    """Return a second hash of whole rows, which is the id of a row that has none.

    The highest bits of the two, which are all that a sketch holds, together have all 64.
    """
    ids: Array = contents * _SPREAD
    return ids


def short_ids(ids: Array) -> Array:
    """Return the part of each id that a sketch holds."""
    short: Array = ids >> u64(64 - ID_BITS)
    return short


def short_contents(contents: Array) -> Array:
    """Return the part of each content that a sketch holds."""
    short: Array = contents >> u64(64 - CONTENT_BITS)
    return short


@kernel
def _hash_cells(hashes: Array, words: Array, ids: Array, salt: Word) -> None:
    """With the id mixed in, two rows that swap their values do not cancel."""
    for i in range(len(words)):
        hashes[i] = scramble(scramble(words[i] + salt) + ids[i]) >> u64(64 - WORD_BITS)
