"""The answer from Φ: encode each shard by side and by group, sum the sketches, and decode."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from distsketch.commands.ranking.question import MOST_GROUPS, Question, check_groups, in_group_order
from distsketch.execution.graph import Stage, add, step, tree_sum
from distsketch.execution.runners import Runner
from distsketch.expr.query import Batch, Query
from distsketch.expr.values import takeable
from distsketch.keys.arrays import from_numpy
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType, unite
from distsketch.results.findings import NO_GROUPS, SIDES, Findings, Listing, Side, Subject
from distsketch.results.sides import listing_of
from distsketch.sketch.contents import Contents
from distsketch.sketch.parameters import Parameters
from distsketch.sources.batch_sizes import gathered
from distsketch.sources.groups import split
from distsketch.sources.shard_encoder import ShardEncoder

_DECODING_TASKS = 8  # That share the groups between them.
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
        check_groups(len({slot.group for slot in sketches}))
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


def findings_of(question: Question, runner: Runner) -> Findings:
    """Read the sides that have no sketch yet, once, and list what the sketches tell."""
    parameters = question.parameters
    if question.to_encode:
        runner.budget().check_fits(parameters)
    # y = Φx for each shard.
    shards = []
    for side, scan in question.to_encode.items():
        encode = partial(_encode_shard, parameters, Router(side, question.per is not None))
        shards += scan.tasks("encode-shard", encode, least_rows=parameters.least_shard_rows)
    # Φ is linear, so their sum is the sketch of all the rows.
    stored = Parts({Slot(None, side): contents for side, contents in question.stored.items()})
    terms = [*shards, step("take-sketch", add, stored)] if question.stored else shards
    sketches = MOST_GROUPS if question.per else 1
    total = tree_sum("sum-sketches", terms, sketches * parameters.matrix.size)
    # Recover the heavy keys from the sum.
    stage, tasks = Stage("decode"), _DECODING_TASKS if question.per else 1
    decoded = [
        stage.task(_decode, question.for_tasks, slice(first, None, tasks), after=[total])
        for first in range(tasks)
    ]
    shares = runner.compute(decoded, "Encoding" if shards else "Decoding", shards or decoded)
    by_group = {listing.group: listing for share in shares for listing in share.listings}
    subject: Subject = shares[0].subject
    groups = in_group_order(by_group, subject.group_type)
    return Findings(subject, tuple(by_group[group] for group in groups))


def _encode_shard(
    parameters: Parameters,
    router: Router,
    query: Query,
    batches: Iterable[Batch],
) -> Parts:
    """Encode one shard."""
    encoder = ShardEncoder[Slot](parameters, query)
    seen: set[Spelling] = set()
    group_type = NO_GROUPS
    for batch in gathered(batches) if router.grouped else batches:
        for slot, type_, part in router.route(batch):
            if slot.group not in seen:
                (group_type,) = unite((group_type,), (type_,))
                seen.add(slot.group)
                check_groups(len(seen))
            encoder.add(slot, part)
        for slot, share in _shares(encoder.ledger_sizes).items():
            encoder.trim_ledger(slot, share)
    return Parts({slot: encoder.take_sketch(slot) for slot in encoder.slots}, group_type)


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


def _decode(question: Question, share: slice, parts: Parts) -> Findings:
    """List a share of the groups."""
    blank = Contents.empty(question.parameters)
    others = [contents for side in question.other_sizes.values() for contents in side]
    for contents in [*parts.sketches.values(), *others]:  # All get one kind of key and of total.
        blank = replace(blank, key_types=unite(blank.key_types, contents.key_types))
        blank = blank.suiting(contents.units)
    groups = in_group_order({slot.group for slot in parts.sketches} or {None}, parts.group_type)
    found = [_listing(question, blank, parts, group) for group in groups[share]]
    return Findings(question.subject(blank.units, parts.group_type), tuple(found))


def _listing(question: Question, blank: Contents, parts: Parts, group: Spelling) -> Listing:
    def side(slot: Slot) -> Contents:
        contents = parts.sketches.get(slot, blank)
        return replace(contents.suiting(blank.units), key_types=blank.key_types)

    sides = {name: [*question.other_sizes.get(name, ()), side(Slot(group, name))] for name in SIDES}
    listing = listing_of(
        sides["after"],
        sides["before"] if question.has_sides else None,
        question.n,
        question.sign,
        to_recount=question.exact,
        is_partial=question.is_partial,
    )
    return replace(listing, group=group)
