"""history: the totals of some keys in each period of a folder of sketches."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distsketch.commands import asked_keys
from distsketch.commands.asked_keys import Values
from distsketch.commands.request import Request
from distsketch.commands.stored import choice_of
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.graph import Stage
from distsketch.execution.runners import Runner
from distsketch.folders import labels, sums
from distsketch.folders.absences import missing_from
from distsketch.folders.finder import Stored
from distsketch.folders.members import Pairs
from distsketch.folders.selection import check_filters, choose, gaps_text
from distsketch.jit import Array
from distsketch.keys.headings import heading
from distsketch.keys.indexing import Name
from distsketch.keys.kinds import unite
from distsketch.notes import tell
from distsketch.results.history import History, Ranking
from distsketch.results.key_list import KeyList
from distsketch.results.listings import largest, weight_heading
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.mixed import totals_of
from distsketch.sketch.totals import Totals

# Up to this many periods, each is decoded if need be, which gives the intervals that `query` does.
# Decoding costs many times what reading a sketch does, so longer histories only read the cells.
_PERIODS_DECODED = 16


@dataclass(frozen=True)
class _Column:
    """What one period's sketches say about the keys."""

    numbers: tuple[Amounts, ...]  # Estimates, and the low and high ends of their intervals.
    exact: bool
    names: dict[int, Name]  # Of the keys that had none.
    measures: dict[str, str]
    rows: dict[Pairs, int]  # Of each sketch, by its labels.
    origin: Origin


def run(request: Request, runner: Runner) -> History:
    if request.has("keys"):
        request = asked_keys.with_all_sketches(request)
    has_keys = bool(request.keys)
    if has_keys and request.has("rank"):
        raise UsageError("--rank chooses the keys, so it does not go with keys that are named.")
    chosen = choose(request.sketches, choice_of(request))
    along = chosen.roles.varying(chosen.sketches) or [*filter(None, [chosen.label])]
    periods = _by_period(chosen.sketches, along)
    groups = list(periods.values())
    ranking = None
    if has_keys:
        keys = _asked(request.keys, groups)
    else:
        keys, ranking = _ranked(groups, request, runner)
    columns = _columns(groups, keys, runner)
    origin = columns[-1].origin
    check_filters(chosen, origin.where)
    sums.warn_of_mixed({m: name for c in reversed(columns) for m, name in c.measures.items()})
    sums.tell_of_short_periods(chosen, [column.rows for column in columns])
    estimates, low, high = _tables(columns)
    found = {index: name for column in columns for index, name in column.names.items()}
    steps = chosen.calendar.steps if chosen.calendar and along == [chosen.label] else {}
    return History(
        key_list=replace(keys.named(found), columns=tuple(map(heading, origin.key))),
        period_list=labels.as_keys("/".join(along) or "period", list(periods)),
        steps=[steps.get(name, place) for place, name in enumerate(periods)],
        estimates=estimates,
        low=low,
        high=high,
        exact=all(column.exact for column in columns),
        weight=weight_heading(origin),
        where=(*origin.where, *chosen.label_filters),
        gaps=gaps_text(chosen.gaps),
        absent=missing_from(chosen),
        ranking=ranking,
    ).ranked()


def _by_period(sketches: Sequence[Stored], along: Sequence[str]) -> dict[str, list[Stored]]:
    """Group sketches by the values of some labels, as in `2024/12`, in order.

    With no labels, each file's name is its period.
    """
    groups: dict[str | None, list[Stored]] = {}
    for sketch in sketches:
        values = [sketch.labels[name] for name in along] or [sketch.name.removesuffix(".sketch")]
        groups.setdefault(None if None in values else "/".join(map(str, values)), []).append(sketch)
    if nulls := groups.pop(None, None):
        tell(f"Left out, as its rows have no {' or no '.join(along)}: {nulls[0].name}.")
    if not groups:
        raise DistsketchError("There is no period to show.")
    names = labels.in_order(name for name in groups if name is not None)
    folder = "" if along else names[0].rpartition("/")[0] + "/"
    if not all(name.startswith(folder) for name in names):
        folder = ""
    return {name.removeprefix(folder): groups[name] for name in names}


def _asked(given: Values | Sequence[str], groups: Sequence[list[Stored]]) -> KeyList:
    """Read the keys that were named, with the latest sketch that shows their kind."""
    for group in reversed(groups):
        sample = group[0].read()
        if sample.key_types and all(type_.kind != "null" for type_ in sample.key_types):
            break
    return asked_keys.read(given, Totals(sample))


def _ranked(
    groups: Sequence[list[Stored]], request: Request, runner: Runner
) -> tuple[KeyList, Ranking]:
    """Choose the keys by decoding one linear combination of the periods."""
    is_change = request.rank == "change"
    if is_change and len(groups) < 2:
        raise UsageError("--rank change needs two periods or more, and there is one.")
    ranges = [groups[-1:], groups[:-1]] if is_change else [groups]
    sides = [[sketch for group in periods for sketch in group] for periods in ranges]
    whole, *earlier = sums.sums_of(Stored.read, sides, runner)
    for each in (whole, *earlier):
        each.sources.check_splits()
    terms, multiple = whole.terms, len(groups) - 1 if is_change else 1
    if is_change:
        # The last period less the mean of the others, times their number so that it stays exact.
        sums.check_comparable(earlier[0], whole)
        terms = [*(_times(term, multiple) for term in terms), *(-earlier[0]).terms]
    listing = largest(totals_of(terms), request.n)
    bar = max(listing.threshold, listing.rival) / multiple
    return listing.items.keys, Ranking(request.rank or "total", listing.complete, bar)


def _times(contents: Contents, multiple: int) -> Contents:
    """Multiply by doubling and adding, which keeps the ledger exact and checks for overflow."""
    if multiple == 1:
        return contents
    half = _times(contents, multiple // 2)
    return half + half + contents if multiple % 2 else half + half


def _columns(groups: Sequence[list[Stored]], keys: KeyList, runner: Runner) -> list[_Column]:
    """Ask each period's sketch about the keys. A task holds one period at a time."""
    decodes = len(groups) <= _PERIODS_DECODED
    stage, size = (
        Stage("read-periods"),
        1 if decodes else math.ceil(sums.FILES_PER_TASK / len(groups[0])),
    )
    tasks = [
        stage.task(_read_periods, groups[start : start + size], keys, decodes)
        for start in range(0, len(groups), size)
    ]
    return [column for each in runner.compute(tasks, "Reading periods", tasks) for column in each]


def _read_periods(groups: Sequence[list[Stored]], keys: KeyList, decodes: bool) -> list[_Column]:
    return [_read_period(group, keys, decodes) for group in groups]


def _read_period(sketches: list[Stored], keys: KeyList, decodes: bool) -> _Column:
    only = None if len(keys.unnamed) else keys.indices
    merged = sums.sum_of(lambda sketch: sketch.read(only), sketches)
    totals = totals_of(merged.terms)
    contents, sources = totals.contents, merged.sources
    with sums.naming(sources.first):
        types = unite(contents.key_types, keys.types)
    if decodes:
        numbers, exact = totals.estimate(keys.indices), totals.is_exact(keys.indices)
    else:
        numbers, exact = totals.estimate_cheaply(keys.indices)
    return _Column(
        tuple(replace(contents.units, values=values) for values in numbers),
        bool(exact.all()),
        sums.names_kept(contents.book, types, keys.unnamed),
        sources.measures,
        sources.rows,
        replace(contents.origin, parts={}, period=None),
    )


def _tables(columns: Sequence[_Column]) -> list[Array]:
    """Return estimates, lows and highs as keys × periods, in units that suit every period."""
    units = functools.reduce(Amounts.suiting, (column.numbers[0].units for column in columns))
    by_number = zip(*(column.numbers for column in columns), strict=True)
    return [
        np.stack([units.numbers(amounts.suiting(units).values) for amounts in each], axis=1)
        for each in by_number
    ]
