"""From the totals at the end of a pass to their leaders, and from those to findings."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distsketch.commands.ranking.question import Question, in_group_order
from distsketch.commands.ranking.running_totals import AFTER, BEFORE, RunningTotals
from distsketch.commands.ranking.selection import TurnRange, key_indices
from distsketch.jit import Array, u64
from distsketch.keys.hash_table import HashTable
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType, KeyTypes
from distsketch.results.findings import Findings, Items, Listing, Number
from distsketch.results.key_list import KeyList
from distsketch.results.listings import MOST_TIES, ranked
from distsketch.sketch.bounds import NetCells, Turns
from distsketch.sketch.exact_sums import ExactSums, Extent
from distsketch.sketch.ledger import ROUNDING, largest_mask

# A float total is taken for rounding only below this share of the smallest weight, so that a huge
# weight, such as a fill value of 1e30, hides no change in the others.
_SHARE_OF_SMALLEST = 2.0**-20
_TIES_OF_ALL_GROUPS, _LEAST_TIES = 20_000, 20
_NET_CELLS = 4096  # They give the norm of the keys not counted to about 1%.


@dataclass(frozen=True, eq=False)
class Overview:
    """What the first pass tells of all the rows. The arrays have an entry for each group."""

    key_types: KeyTypes
    extent: Extent
    rows_read: int
    groups: HashTable  # Without --per, or without rows, there is the one group 0.
    group_type: KeyType
    group_names: list[Spelling]
    rows: tuple[Array, Array]  # Before and after.
    nets: Array
    # For the keys that the table did not hold. None if it held all.
    turns: Turns | None
    net_cells: NetCells | None


class Leaders(NamedTuple):
    """Entries that may be in a list, with their exact totals."""

    indices: Array
    places: Array  # Of their groups.
    changes: Array  # After − before. Without sides, simply the totals.
    before: Array
    after: Array
    names: Array  # Of objects: a `Name`, or None.

    def take(self, rows: Array) -> "Leaders":
        return Leaders(*(array[rows] for array in self))

    def joined(self, other: "Leaders", question: Question) -> "Leaders":
        """Return the leaders among both, each once."""
        both = Leaders(*map(np.concatenate, zip(self, other, strict=True)))
        both = both.take(np.unique(both.indices, return_index=True)[1])
        return both.take(_leading(np.abs(both.changes), both.places, question.n, MOST_TIES))

    def bars(self, n: int, groups: int) -> Array:
        """Return each group's n-th largest |total|, or 0 if it has fewer."""
        return _nth_of_groups(np.abs(self.changes), self.places, n, groups)


class Count(NamedTuple):
    """The outcome of a pass. The arrays have an entry for each group."""

    leaders: Leaders
    found: Array  # How many of the keys counted have a total of the sign asked for.
    norms: Array  # The root of the sum of squares of the totals counted that are not leaders.
    rounding: float  # The largest total that may have been taken for rounding.
    rows_read: int
    end: int | None  # Where the range of turns ended, if the pass had one.
    fullness: float  # Of the fullest table on the way.


def first_count(totals: RunningTotals) -> tuple[Overview, Count]:
    """Sum up the first pass."""
    question, bounds = totals.plan.question, totals.bounds
    indices = np.array([*totals.group_names] or [0], u64)
    rows = totals.group_rows.look_up(indices).sums
    extent = totals.table.extent
    sums = totals.group_sums.look_up(indices).sums.suiting(extent + totals.group_sums.extent)
    overview = Overview(
        totals.key_types,
        extent,
        totals.rows,
        HashTable(indices),
        totals.group_type,
        [*totals.group_names.values()] or [None],
        (
            rows.amounts(BEFORE).values + totals.side_rows["before"],
            rows.amounts(AFTER).values + totals.side_rows["after"],
        ),
        _nets(sums, question),
        bounds.turns(question.sign) if bounds else None,
        bounds.net(_NET_CELLS) if bounds else None,
    )
    return overview, count(overview.groups, totals)


def count(groups: HashTable, totals: RunningTotals) -> Count:
    """Pick out each group's n largest totals, and those that tie with the last."""
    question, table = totals.plan.question, totals.linked or totals.table
    ties = min(MOST_TIES, max(_TIES_OF_ALL_GROUPS // len(groups), _LEAST_TIES))
    found, squares, rounding = np.zeros(len(groups), int), np.zeros(len(groups)), 0.0
    units = table.extent.units.values
    floors = np.zeros(len(groups), units.dtype)  # Only a larger total can still get in.
    kept = [np.empty(0, u64), np.empty(0, int), units]  # Indices, places and totals.
    mass = table.extent.mass * 10.0**table.extent.scale or 1.0

    def set_aside(places: Array | None, changes: Array) -> None:
        shares = changes / mass
        squares[:] += _by_group(places, shares * shares, len(groups))

    for indices, sums, tags in table.entries():
        changes, dropped = exact_changes(sums, question)
        sizes, rounding = _sizes(changes, question.sign), max(rounding, dropped)
        places = None if tags is None else groups.find(tags)
        found += _by_group(places, sizes > 0, len(groups)).astype(int)
        rows = np.flatnonzero(sizes > (floors[0] if places is None else floors[places]))
        new = [indices[rows], 0 * rows if places is None else places[rows], changes[rows]]
        changes = changes.copy()
        changes[rows] = 0
        set_aside(places, changes)
        kept = [np.concatenate(pair) for pair in zip(kept, new, strict=True)]
        if len(kept[0]) > 2 * (question.n + ties) * len(groups):
            sizes = np.abs(kept[2])
            stays = _first_of_groups(sizes, kept[1], question.n + ties)
            set_aside(kept[1][~stays], kept[2][~stays])
            kept = [array[stays] for array in kept]
            floors = _nth_of_groups(sizes[stays], kept[1], question.n + ties, len(groups))
    stays = _leading(np.abs(kept[2]), kept[1], question.n, ties)
    set_aside(kept[1][~stays], kept[2][~stays])
    indices, places, changes = (array[stays] for array in kept)
    _, sums, tags = table.look_up(indices)
    names = np.fromiter(totals.names.look_up(totals.key_types, key_indices(indices, tags)), object)
    sides = (BEFORE, AFTER) if question.has_sides else (AFTER, AFTER)
    before, after = (sums.amounts(side).values for side in sides)
    end = totals.selection.end if isinstance(totals.selection, TurnRange) else None
    leaders = Leaders(indices, places, changes, before, after, names)
    return Count(
        leaders, found, np.sqrt(squares) * mass, rounding, totals.rows, end, totals.fullness
    )


def exact_changes(sums: ExactSums, question: Question) -> tuple[Array, float]:
    """Return after − before, with 0 for what is only rounding, and a bound on those.

    The sums are exact, but float weights are not: 0.1 + 0.2 − 0.3 is not quite zero.
    """
    changes = sums.amounts(AFTER, BEFORE if question.has_sides else None).values
    if sums.extent.kind != "float":
        return changes, 0.0
    most = _SHARE_OF_SMALLEST * sums.extent.smallest
    rows = np.flatnonzero((np.abs(changes) <= most) & (changes != 0))
    own, losses = sums.take(rows), 1 + question.has_sides
    masses = sum(own.roughly(side).values for side in range(losses))
    tolerances = np.minimum(ROUNDING * (masses + 2 * own.roughly(losses).values), most)
    is_rounding = np.abs(changes[rows]) <= tolerances
    changes[rows[is_rounding]] = 0
    return changes, float(tolerances[is_rounding].max(initial=0))


def findings_of(
    question: Question, overview: Overview, first: Count, leaders: Leaders, threshold: float
) -> Findings:
    """List the final `leaders`. No key that was not counted has a |total| above `threshold`."""
    units, unit = overview.extent.units, 10.0**-overview.extent.scale
    subject = replace(question.subject(units, overview.group_type), parameters={})
    order = np.argsort(leaders.places, kind="stable")
    ends = np.searchsorted(leaders.places[order], np.arange(1, len(overview.groups)))
    others = _norms_outside_table(overview, first.leaders, leaders)
    listings = {}
    for place, own in enumerate(map(leaders.take, np.split(order, ends))):
        tags = np.full(len(own.indices), overview.groups.indices[place]) if question.per else None
        items = _items(question, overview, own, key_indices(own.indices, tags))
        unlisted = _unlisted(first.leaders, place, own, items, tags)
        before, after = (int(side[place]) for side in overview.rows)
        listings[overview.group_names[place]] = Listing(
            items=items,
            rows=before + after,
            threshold=threshold,
            residual=float(
                np.hypot.reduce([others[place], first.norms[place] * unit, *unlisted * unit])
            ),
            found=int(first.found[place]) if overview.turns is None else None,
            explained=True,
            rounding=first.rounding,
            asked=question.n,
            net=overview.nets[place],
            side_rows=(before, after) if question.has_sides else None,
            group=overview.group_names[place],
        )
    groups = in_group_order(listings, overview.group_type)
    return Findings(subject, tuple(listings[group] for group in groups))


def _items(question: Question, overview: Overview, own: Leaders, keys: Array) -> Items:
    numbers = overview.extent.units.numbers
    totals = numbers(own.changes)
    sides: list[tuple[Number | None, ...]] = []
    if question.has_sides:
        unknown = (None,) * len(keys)
        sides = [
            unknown if question.is_partial else tuple(numbers(side).tolist())
            for side in (own.before, own.after)
        ]
    key_list = KeyList(overview.key_types or (KeyType("integer"),), keys, tuple(own.names))
    items = Items(key_list, totals, totals, totals, np.ones(len(keys), bool), *sides)
    return ranked(items, None).take(range(min(question.n, len(keys))))


def _unlisted(first: Leaders, place: int, own: Leaders, items: Items, tags: Array | None) -> Array:
    """Return the totals of a group's leaders in the first pass that are not in its list."""
    listed = own.indices[np.isin(key_indices(own.indices, tags), items.keys.indices)]
    rows = np.flatnonzero(first.places == place)
    return np.asarray(first.changes[rows[~np.isin(first.indices[rows], listed)]], float)


def _norms_outside_table(overview: Overview, first: Leaders, final: Leaders) -> Array:
    """Estimate each group's norm of the keys that neither the first table nor its list has."""
    rows = sum(overview.rows)
    if overview.net_cells is None:
        return np.zeros(len(overview.groups))
    late = final.take(~np.isin(final.indices, first.indices))
    norm = overview.net_cells.norm_without(late.indices, late.changes / 10.0**overview.extent.scale)
    return np.asarray(norm * np.sqrt(rows / np.sum(rows)))  # The groups share their cells.


def _nets(sums: ExactSums, question: Question) -> Array:
    """Return the sum of each group's totals, as users get it. It may be beyond 64 bits."""
    if sums.extent.kind == "float":
        return exact_changes(sums, question)[0].astype(object)
    nets = sums.integers(AFTER) - sums.integers(BEFORE) * question.has_sides
    return sums.extent.units.numbers(nets)


def _sizes(changes: Array, sign: str | None) -> Array:
    """Return what ranks totals. Those of the other sign get a negative number."""
    return np.abs(changes) if not sign else changes if sign == "positive" else -changes


def _by_group(places: Array | None, values: Array, groups: int) -> Array:
    return np.asarray(values.sum() if places is None else np.bincount(places, values, groups))


def _ranks(sizes: Array, places: Array) -> Array:
    """Return each entry's rank in its group, from 0 for the largest."""
    order = np.argsort(-sizes, kind="stable")
    order = order[np.argsort(places[order].astype(np.uint16), kind="stable")]
    ranks = np.empty(len(order), int)
    counts = np.bincount(places)
    ranks[order] = np.arange(len(order)) - (counts.cumsum() - counts)[places[order]]
    return ranks


def _first_of_groups(sizes: Array, places: Array, count: int) -> Array:
    """Return a mask of each group's `count` largest."""
    return _ranks(sizes, places) < count if places.any() else largest_mask(sizes, count)


def _nth_of_groups(sizes: Array, places: Array, n: int, groups: int) -> Array:
    nth = np.zeros(groups, sizes.dtype)
    rows = np.flatnonzero(_ranks(sizes, places) == n - 1)
    nth[places[rows]] = sizes[rows]
    return nth


def _leading(sizes: Array, places: Array, n: int, ties: int) -> Array:
    """Return a mask of each group's n largest, and of up to `ties` that equal the last."""
    nth = _nth_of_groups(sizes, places, n, int(places.max(initial=0)) + 1)
    return np.asarray(_first_of_groups(sizes, places, n + ties) & (sizes >= nth[places]))
