"""Which keys a pass over the data counts, where that is not all of them.

With --per, what is counted is a key within a group. Its *entry* in a table has the group's index
as its tag, and an index of its own, from which the tag gives back the key's.
"""

from dataclasses import dataclass

import numpy as np

from distsketch.caching import cached_property
from distsketch.jit import Array, u64
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.sketch.bounds import Turns, spread_all


def entry_indices(keys: Array, groups: Array | None) -> Array:
    """Return the index of each key within its group, given the indices of both."""
    return keys if groups is None else keys + spread_all(groups)


def key_indices(entries: Array, groups: Array | None) -> Array:
    """Undo `entry_indices`."""
    return entries if groups is None else entries - spread_all(groups)


@dataclass(frozen=True, eq=False)
class Listed:
    """The entries with these indices."""

    indices: Array
    for_names_only: bool  # Then one row of each is enough.
    # If the threads of one process share this, the indices of which any of them has met a row.
    met: set[int] | None = None

    def includes(self, indices: Array, groups: Array | None) -> Array:
        return np.asarray(self._table.find(indices) != NOWHERE)

    @cached_property
    def _table(self) -> HashTable:
        return HashTable(self.indices)


@dataclass(frozen=True, eq=False)
class TurnRange:
    """The entries whose turns are from `start`, and before both `end` and their group's limit."""

    turns: Turns
    start: int
    end: int
    groups: HashTable
    limits: Array  # By the group's place. From here on no total can be in the group's list.

    def includes(self, indices: Array, groups: Array | None) -> Array:
        turns = self.turns.of(indices)
        limits = self.limits[0] if groups is None else self.limits[self.groups.find(groups)]
        return np.asarray((turns >= u64(self.start)) & (turns < np.minimum(limits, u64(self.end))))


Selection = Listed | TurnRange | None
