"""A hash table that numbers 64-bit indices in the order in which they come."""

import numpy as np

from distsketch.jit import Array, Word, frozen, helper, i64, kernel, u64

NOWHERE = -1  # The place of an index that the table does not hold.

# A search that goes past its first slot costs a mispredicted branch, so the table is kept sparse:
# the more so while its slots fit the second-level cache.
_SLOTS_PER_PLACE, _SLOTS_PER_PLACE_IF_CACHED, _CACHED_SLOTS = 4, 8, 1 << 17
# A table starts small, so that thousands can be open at once. Each growth moves every index.
_FIRST_ROOM, _GROWTH = 256, 8
_SPREAD = u64(0x9E3779B97F4A7C15)
# Marks a slot that some index has had to pass. At any other slot a search can end, hit or miss.
_PASSED = u64(1 << 31)
_ENTRY = _PASSED - u64(1)


class HashTable:
    """Gives the places 0, 1, 2, … to distinct indices."""

    _count: int

    def __init__(self, indices: Array, room: int = 0) -> None:
        """Start with distinct indices, each at its position, and grow only past `room`."""
        self._build(indices, max(room, len(indices)))

    def __len__(self) -> int:
        return self._count

    @property
    def indices(self) -> Array:
        """The index at each place."""
        return self._held[1 : self._count + 1]

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes + self._held.nbytes

    def find(self, indices: Array) -> Array:
        """Return the place of each index, or NOWHERE."""
        places = np.empty(len(indices), np.int32)
        _find(self._slots, self._held, self._shift, frozen(indices), places)
        return places

    def admit(self, indices: Array, limit: int) -> tuple[Array, Array]:
        """Give places to new indices, first come first served, until `limit` are held.

        Returns the place of each row or NOWHERE, and the first row of each index admitted.
        """
        indices, start = frozen(indices), self._count
        places = np.empty(len(indices), np.int32)
        first_rows = np.empty(max(0, min(len(indices), limit - start)), np.int64)
        row = 0
        while row < len(indices) and self._count < limit:
            if self._count == len(self._held) - 1:
                self._build(self.indices, min(limit, max(_FIRST_ROOM, _GROWTH * self._count)))
            admitted = first_rows[self._count - start :]
            row, self._count = _admit(
                self._slots, self._held, self._shift, self._count, indices, row, places, admitted
            )
        if row < len(indices):
            places[row:] = self.find(indices[row:])
        return places, first_rows[: self._count - start]

    def _build(self, indices: Array, room: int) -> None:
        sparser = min(_SLOTS_PER_PLACE_IF_CACHED * max(room, 1), _CACHED_SLOTS)
        bits = (max(_SLOTS_PER_PLACE * room, sparser) - 1).bit_length()
        # A slot holds a place plus 1, or 0 if it is free. So `_held[0]` belongs to no index, and
        # lets a kernel read `held[slot's entry]` before it knows whether the slot is free.
        self._slots, self._held = np.zeros(1 << bits, np.uint32), np.zeros(room + 1, u64)
        self._shift = 64 - bits
        places, rows = np.empty(len(indices), np.int32), np.empty(len(indices), np.int64)
        _, self._count = _admit(
            self._slots, self._held, self._shift, 0, frozen(indices), 0, places, rows
        )


@helper
def spread(index: Word) -> Word:
    """Hash an index into the high bits. One multiplication would pile up some even strides."""
    product = index * _SPREAD
    return (product ^ (product >> u64(32))) * _SPREAD


@helper
def _first_slot(index: Word, shift: int) -> Word:
    return spread(index) >> u64(shift)


@kernel
def _find(slots: Array, held: Array, shift: int, indices: Array, places: Array) -> None:
    """Write each index's place.

    Hits and misses come in no pattern, so they share one path. The first slots are fetched in a
    loop of their own, which has no branch to hold up its loads.
    """
    mask = u64(len(slots) - 1)
    for row in range(len(indices)):
        places[row] = slots[_first_slot(indices[row], shift)]
    for row in range(len(indices)):
        index, entry = indices[row], u64(np.uint32(places[row]))
        if entry >= _PASSED:
            slot = _first_slot(index, shift)
            while entry >= _PASSED and held[entry & _ENTRY] != index:
                slot = (slot + u64(1)) & mask
                entry = u64(slots[slot])
            entry &= _ENTRY
        places[row] = (i64(entry) - 1) | -i64(held[entry] != index)


@kernel
def _admit(
    slots: Array,
    held: Array,
    shift: int,
    count: int,
    indices: Array,
    start: int,
    places: Array,
    first_rows: Array,
) -> tuple[int, int]:
    """Place the rows from `start` on, until `held` or `first_rows` is full.

    Returns the row to go on from, and how many indices the table holds.
    """
    mask, before = u64(len(slots) - 1), count
    limit = min(len(held) - 1, count + len(first_rows))
    for row in range(start, len(indices)):
        index = indices[u64(row)]
        slot = _first_slot(index, shift)
        entry = slots[slot] & _ENTRY
        while entry != 0 and held[entry] != index:
            slots[slot] = entry | _PASSED
            slot = (slot + u64(1)) & mask
            entry = slots[slot] & _ENTRY
        if entry == 0:
            if count == limit:
                return row, count
            first_rows[u64(count - before)] = row
            count += 1
            entry = u64(count)
            slots[slot], held[entry] = entry, index
        places[u64(row)] = entry - u64(1)
    return len(indices), count
