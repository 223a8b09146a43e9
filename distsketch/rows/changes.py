"""From the entries that did not cancel to rows that were removed, added and changed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice, pairwise, zip_longest

import numpy as np

from distsketch.jit import Array
from distsketch.recovery.peeling.scheme import Recovered
from distsketch.recovery.peeling.table import Entries
from distsketch.rows.column_sketch import ColumnSketch

REMOVED, ADDED, CHANGED = "removed", "added", "changed"
# Rows that share an id are paired by likeness, unless there are more pairs than this to try.
_MOST_PAIRS = 4096
_CENSUS_ERROR = 0.01  # The standard error of `Recovered.distinct`, as a share of it.


@dataclass(frozen=True)
class Change:
    """Some copies of one difference. `before` and `after` are numbers of entries."""

    id: int
    before: int | None
    after: int | None
    copies: int
    columns: Array | None = None  # A mask over `RowHasher.values`, if it changed and that is known.

    @property
    def kind(self) -> str:
        if self.before is None:
            return ADDED
        return REMOVED if self.after is None else CHANGED


def changes_of(entries: Entries, vectors: Array, known: Array) -> list[Change]:
    """Pair the rows that each id lost with those that it gained.

    `vectors` has the hashes of the cells of each entry that is `known`.
    """
    ids, copies, changes = entries.ids.tolist(), entries.copies.tolist(), []
    for id_, group in groupby(range(len(ids)), ids.__getitem__):
        left = {entry: abs(copies[entry]) for entry in group}
        lost = [entry for entry in left if copies[entry] < 0]
        gained = [entry for entry in left if copies[entry] > 0]
        for before, after in _pairs(lost, gained, left, vectors, known):
            if paired := min(left[before], left[after]):
                left[before] -= paired
                left[after] -= paired
                is_known = known[before] and known[after]
                columns = vectors[before] != vectors[after] if is_known else None
                changes.append(Change(id_, before, after, paired, columns))
        changes += [Change(id_, entry, None, left[entry]) for entry in lost if left[entry]]
        changes += [Change(id_, None, entry, left[entry]) for entry in gained if left[entry]]
    return changes


def _pairs(
    lost: list[int], gained: list[int], left: dict[int, int], vectors: Array, known: Array
) -> Iterator[tuple[int, int]]:
    """Propose pairs, the likest first if that can be told, until one side has no copies `left`."""
    if 1 < len(lost) * len(gained) <= _MOST_PAIRS and known[lost + gained].all():
        distances = (vectors[lost][:, np.newaxis] != vectors[gained]).sum(axis=2)
        for place in np.argsort(distances, axis=None, kind="stable").tolist():
            yield lost[place // len(gained)], gained[place % len(gained)]
        return
    i = j = 0
    while i < len(lost) and j < len(gained):
        yield lost[i], gained[j]
        i, j = i + (left[lost[i]] == 0), j + (left[gained[j]] == 0)


def changes_from_sketch(
    entries: Entries, vectors: Array, known: Array, sketch: ColumnSketch
) -> list[Change]:
    """Like `changes_of`, where the vectors of a side must come from the sketch of all entries."""
    vectors, known = vectors.copy(), known.copy()
    sketch.fill_vectors(entries, vectors, known)
    changes = changes_of(entries, vectors, known)
    by_id = sketch.changes_by_id(entries, vectors, known)
    times = Counter(change.id for change in changes)
    # What does not cancel in an id's rows is the change of one row only if it has no other.
    return [
        replace(change, columns=by_id[change.id])
        if change.kind == CHANGED and times[change.id] == 1 and change.id in by_id
        else change
        for change in changes
    ]


def chosen(changes: Sequence[Change], n: int) -> list[Change]:
    """Choose n rows to show, taking each kind in turn. A row with copies is there that often."""

    def rows_of(kind: str) -> Iterator[Change]:
        return (c for c in changes if c.kind == kind for _ in range(c.copies))

    turns = zip_longest(*map(rows_of, (CHANGED, REMOVED, ADDED)))
    return list(islice((change for turn in turns for change in turn if change), min(n, 2**62)))


def shared_ids(changes: Sequence[Change]) -> int:
    """Count the ids of changed rows that have other differences too, and so are not unique."""
    repeated = {a.id for a, b in pairwise(changes) if a.id == b.id}
    return len(repeated & {change.id for change in changes if change.kind == CHANGED})


def counts_of(changes: Sequence[Change]) -> dict[str, int]:
    counts = dict.fromkeys((REMOVED, ADDED, CHANGED), 0)
    for change in changes:
        counts[change.kind] += change.copies
    return counts


def estimated_counts(
    recovered: Recovered, sample: Sequence[Change], before: int, after: int, *, has_ids: bool
) -> dict[str, int]:
    """Estimate the counts past the capacity, given the rows of each side.

    Added less removed rows is known exactly. The other entries come in pairs, each a changed row
    or a removed and an added one. The census tells how many, and the sample of which sort.
    """
    seen, surplus = counts_of(sample), abs(after - before)
    sampled = len(recovered.entries)
    weight = recovered.distinct / max(sampled, 1)  # How many rows each one sampled stands for.
    copies = weight * np.abs(recovered.entries.copies).sum() if sampled else recovered.distinct
    swapped = seen[REMOVED] if after >= before else seen[ADDED]
    pairs, seen_pairs = max(copies - surplus, 0) / 2, seen[CHANGED] + swapped
    if surplus and sampled:
        # Beside a large surplus, the pairs are lost in the census's error, and the sample is the
        # better guide. Each counts by its precision.
        census_variance, sample_variance = (_CENSUS_ERROR * copies / 2) ** 2, weight**2 * seen_pairs
        trust = census_variance / (census_variance + sample_variance)
        pairs += trust * (weight * seen_pairs - pairs)
    pairs = min(max(round(pairs), seen_pairs, not surplus), before, after)
    changed = round(pairs * seen[CHANGED] / seen_pairs) if seen_pairs else pairs * has_ids
    return {
        REMOVED: pairs - changed + max(before - after, 0),
        ADDED: pairs - changed + max(after - before, 0),
        CHANGED: changed,
    }


def column_counts(
    changes: Sequence[Change], changed: int, columns: int, sketch: ColumnSketch | None
) -> tuple[Array, bool]:
    """Return in how many of the `changed` rows each column changed, and whether that is exact."""
    counts, explained = np.zeros(columns, np.int64), 0
    for change in changes:
        if change.columns is not None:
            counts += change.copies * change.columns
            explained += change.copies
    if explained >= changed:
        return counts, True
    shares = sketch.shares() if sketch else None
    if shares is None:
        shares = counts / max(explained, 1)
    estimates = np.ceil(shares * changed).astype(np.int64)
    return np.clip(estimates, counts, counts + changed - explained), False
