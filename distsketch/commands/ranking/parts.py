"""Encoding a shard into one sketch for each side and each group, and summing those."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from distsketch.commands.ranking.question import SIDES, Side
from distsketch.errors import DistsketchError
from distsketch.expr.query import Batch, Query
from distsketch.expr.values import takeable
from distsketch.keys.arrays import from_numpy
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType, unite
from distsketch.results.findings import NO_GROUPS
from distsketch.sketch.contents import Contents
from distsketch.sketch.parameters import Parameters
from distsketch.sources.batch_sizes import gathered
from distsketch.sources.groups import split
from distsketch.sources.shard_encoder import ShardEncoder

MOST_GROUPS = 2000
# The keys that the ledgers of all groups may hold between them: about 100 MB with short names.
_SHARED_PLACES = 1 << 21


class Slot(NamedTuple):
    """Which sketch a row belongs to. Without groups, all rows are in the group None."""

    group: Spelling
    side: Side


@dataclass(frozen=True)
class Parts:
    sketches: dict[Slot, Contents]
    group_type: KeyType = NO_GROUPS

    def __add__(self, other: "Parts") -> "Parts":
        (group_type,) = unite((self.group_type,), (other.group_type,))
        sketches = dict(self.sketches)
        for slot, contents in other.sketches.items():
            sketches[slot] = sketches[slot] + contents if slot in sketches else contents
        _check_groups(len({slot.group for slot in sketches}))
        sizes = {slot: len(contents.ledger) for slot, contents in sketches.items()}
        for slot, share in _shares(sizes).items():
            sketches[slot] = sketches[slot].trimmed(share)
        return Parts(sketches, group_type)


sizeof.register(Parts, lambda parts: sum(each.nbytes for each in parts.sketches.values()))


@dataclass(frozen=True)
class Router:
    """Cuts batches by side and by group."""

    side: Side | None  # None where each batch says which rows are on which side.
    grouped: bool

    def route(self, batch: Batch) -> Iterator[tuple[Slot, KeyType, Batch]]:
        """Yield the rows of each slot, with the type of its group."""
        for side, rows in self._by_side(batch):
            if self.grouped:
                for value, part in split(rows):
                    yield Slot(value.spelling, side), value.type, part
            else:
                yield Slot(None, side), NO_GROUPS, rows

    def _by_side(self, batch: Batch) -> Iterator[tuple[Side, Batch]]:
        if self.side:
            yield self.side, batch
            return
        assert batch.sides is not None, "data with no side of its own has filters for both"
        for side, mask in zip(SIDES, batch.sides, strict=True):
            if mask.all():
                yield side, batch
            elif mask.any():
                rows = from_numpy(np.flatnonzero(mask))
                keys = [takeable(column).take(rows) for column in batch.keys]
                weights = None if batch.weights is None else takeable(batch.weights).take(rows)
                yield side, Batch(batch.source, keys, weights)


def encode_parts(
    parameters: Parameters,
    router: Router,
    groups: frozenset[Spelling] | None,
    query: Query,
    batches: Iterable[Batch],
) -> Parts:
    """Encode one shard: all its groups, or just those given."""
    encoder = ShardEncoder[Slot](parameters, query, few_slots=not router.grouped)
    seen: set[Spelling] = set()
    group_type = NO_GROUPS
    for batch in gathered(batches) if router.grouped else batches:
        for slot, type_, part in router.route(batch):
            if groups is not None and slot.group not in groups:
                continue
            if slot.group not in seen:
                (group_type,) = unite((group_type,), (type_,))
                seen.add(slot.group)
                _check_groups(len(seen))
            encoder.add(slot, part)
        for slot, share in _shares(encoder.ledger_sizes).items():
            encoder.trim_ledger(slot, share)
    return Parts({slot: encoder.take_sketch(slot) for slot in encoder.slots}, group_type)


def _check_groups(groups: int) -> None:
    if groups > MOST_GROUPS:
        raise DistsketchError(
            f"--per has more than {MOST_GROUPS:,} values, and each needs a sketch of its own. "
            "Use a coarser one, narrow it with --where, or make it a --key."
        )


def _shares(sizes: Mapping[Slot, int]) -> dict[Slot, int]:
    """Return the ledgers to cut, and how far, if together they hold too many keys.

    The largest are cut to one level, so that small groups stay exact. All then hold half of what
    they may, which makes cutting rare.
    """
    if sum(sizes.values()) <= _SHARED_PLACES:
        return {}
    held, level = np.array(list(sizes.values())), max(sizes.values())
    while np.minimum(held, level).sum() > _SHARED_PLACES // 2:
        level = level * 3 // 4
    return {slot: level for slot, size in sizes.items() if size > level}
