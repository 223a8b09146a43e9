"""history: the totals of some keys in each period of a folder of sketches."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distsketch.commands import asked_keys
from distsketch.commands.asked_keys import Values
from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.graph import Stage
from distsketch.execution.runners import Runner
from distsketch.folders import labels, sums
from distsketch.folders.finder import Stored
from distsketch.folders.selection import (
    Chosen,
    check_filters,
    choose,
    missing_text,
)
from distsketch.jit import Array
from distsketch.keys.headings import heading
from distsketch.keys.indexing import Name, keys_of
from distsketch.keys.kinds import KeyType, KeyTypes, unite
from distsketch.notes import tell
from distsketch.results.history import History, Ranking
from distsketch.results.key_list import KeyList
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.book import names_of
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.encoder import check_in_universe
from distsketch.sketch.inputs import read_keys
from distsketch.sketch.totals import Totals

# Up to this many periods, each is decoded if need be, which gives the intervals that `query` does.
# Decoding costs many times what reading a sketch does, so longer histories only read the cells.
_PERIODS_DECODED = 16


@dataclass(frozen=True)
class _Column:
    """What one period's sketch says about the keys."""

    numbers: tuple[Amounts, ...]  # Estimates, and the low and high ends of their intervals.
    exact: bool
    names: dict[int, Name]  # Of the keys that had none.
    measures: dict[str, str]
    origin: Origin


def run(request: Request, runner: Runner) -> History:
    if request.has("keys") and not isinstance(request.keys, Values):
        request = asked_keys.with_all_sketches(request)
    has_keys = bool(request.keys)
    if has_keys and request.has("rank"):
        raise UsageError("--rank chooses the keys, so it does not go with keys that are named.")
    chosen = choose(request.sketches, request.where, request.storage_options)
    periods = _by_period(chosen)
    groups = list(periods.values())
    ranking = None
    if has_keys:
        keys = _asked(request.keys, groups)
    else:
        keys, ranking = _ranked(chosen, groups, request, runner)
    columns = _columns(groups, keys, runner)
    origin = columns[-1].origin
    check_filters(chosen, origin.where)
    if ranking is None or ranking.by == "change":  # A sum of all the periods has said so already.
        sums.warn_of_mixed({m: name for c in reversed(columns) for m, name in c.measures.items()})
    estimates, low, high = _tables(columns)
    found = {index: name for column in columns for index, name in column.names.items()}
    steps = chosen.calendar.steps if chosen.calendar else {}
    return History(
        key_list=replace(keys.named(found), columns=tuple(map(heading, origin.key))),
        period_list=_period_list(list(periods), chosen.label),
        steps=[steps.get(name, place) for place, name in enumerate(periods)],
        estimates=estimates,
        low=low,
        high=high,
        exact=all(column.exact for column in columns),
        weight=heading(origin.weight) if origin.weight else "rows" if origin.key else "total",
        where=(*origin.where, *chosen.label_filters),
        missing=missing_text(chosen.missing),
        ranking=ranking,
    ).ranked()


def _by_period(chosen: Chosen) -> dict[str, list[Stored]]:
    """Group the sketches by period, in order. Without labels, each file's name is its period."""
    groups: dict[str | None, list[Stored]] = {}
    for sketch in chosen.sketches:
        period = (
            sketch.labels[chosen.label] if chosen.label else sketch.name.removesuffix(".sketch")
        )
        groups.setdefault(period, []).append(sketch)
    if nulls := groups.pop(None, None):
        tell(f"Left out, as its rows have no {chosen.label}: {nulls[0].name}.")
    if not groups:
        raise DistsketchError("There is no period to show.")
    names = labels.in_order(name for name in groups if name is not None)
    folder = "" if chosen.label else names[0].rpartition("/")[0] + "/"
    if not all(name.startswith(folder) for name in names):
        folder = ""
    return {name.removeprefix(folder): groups[name] for name in names}


def _period_list(names: list[str], label: str | None) -> KeyList:
    # Local times stay as they are spelled: a key would show them in UTC, or lose their offsets.
    values = keys_of(pa.array(names) if labels.local_times(names) else labels.column(names))
    spelled = names_of(values.spell(np.arange(len(names))))
    return KeyList(values.types, values.indices, tuple(spelled), (label or "period",))


def _asked(given: Values | Sequence[str], groups: Sequence[list[Stored]]) -> KeyList:
    """Read the keys that were named, with the latest sketch that shows their kind."""
    for group in reversed(groups):
        sample = group[0].read()
        if sample.key_types and all(type_.kind != "null" for type_ in sample.key_types):
            break
    if isinstance(given, Values):
        batch = read_keys(given.keys).by_row()
        if any(type_.kind == "float" for type_ in batch.types):
            names = tuple(names_of(batch.spell(np.arange(len(batch)))))
            values = KeyList(batch.types, batch.indices, names).python()
            rows = [value if isinstance(value, tuple) else (value,) for value in values]
            batch = read_keys(asked_keys.as_stored(rows, sample)).by_row()
    else:
        batch = read_keys(asked_keys.read_texts(given, sample)).by_row()
    check_in_universe(batch, sample.parameters.universe_bits)
    types = unite(sample.key_types, batch.types) if len(batch) else sample.key_types
    names = tuple(names_of(batch.spell(np.arange(len(batch)))))
    return KeyList(types or (KeyType("integer"),), batch.indices.copy(), names)


def _ranked(
    chosen: Chosen, groups: Sequence[list[Stored]], request: Request, runner: Runner
) -> tuple[KeyList, Ranking]:
    """Choose the keys by decoding one linear combination of the periods."""

    def total_of(some: Sequence[list[Stored]]) -> Contents:
        return sums.total(replace(chosen, sketches=[s for group in some for s in group]), runner)

    if request.rank == "change":
        if len(groups) < 2:
            raise UsageError("--rank change needs two periods or more, and there is one.")
        # The last period less the mean of the others, times their number so that it stays exact.
        multiple = len(groups) - 1
        combined = _times(total_of(groups[-1:]), multiple) + -total_of(groups[:-1])
    else:
        multiple, combined = 1, total_of(groups)
    totals = Totals(combined)
    indices = totals.indices[: request.n]
    is_full = len(indices) == request.n and abs(totals.totals[request.n - 1]) >= totals.threshold
    threshold = totals.threshold / multiple / 10**combined.units.scale
    types = combined.key_types or (KeyType("integer"),)
    keys = KeyList(types, indices, tuple(totals.names(indices)))
    return keys, Ranking(request.rank or "total", bool(totals.exact or is_full), threshold)


def _times(contents: Contents, multiple: int) -> Contents:
    """Multiply by doubling and adding, which keeps the ledger exact and checks for overflow."""
    if multiple == 1:
        return contents
    half = _times(contents, multiple // 2)
    return half + half + contents if multiple % 2 else half + half


def _columns(groups: Sequence[list[Stored]], keys: KeyList, runner: Runner) -> list[_Column]:
    """Ask each period's sketch about the keys. A task holds one period at a time."""
    decodes = len(groups) <= _PERIODS_DECODED
    stage, size = Stage("read-periods"), 1 if decodes else sums.FILES_PER_TASK
    tasks = [
        stage.task(_read_periods, groups[start : start + size], keys, decodes)
        for start in range(0, len(groups), size)
    ]
    return [column for each in runner.compute(tasks, "Reading periods", tasks) for column in each]


def _read_periods(groups: Sequence[list[Stored]], keys: KeyList, decodes: bool) -> list[_Column]:
    return [_read_period(group, keys, decodes) for group in groups]


def _read_period(sketches: list[Stored], keys: KeyList, decodes: bool) -> _Column:
    merged = sums.sum_of(Stored.read, sketches)
    contents, totals = merged.contents, Totals(merged.contents)
    types = _united(contents.key_types, keys.types, merged.first)
    numbers = None if decodes else totals.estimate_without_decoding(keys.indices)
    exact = totals.in_ledger(keys.indices) if numbers else totals.is_exact(keys.indices)
    return _Column(
        tuple(replace(contents.units, values=v) for v in numbers or totals.estimate(keys.indices)),
        bool(exact.all()),
        sums.names_kept(contents.book, types, keys.unnamed),
        merged.measures,
        replace(contents.origin, parts={}, period=None),
    )


def _united(own: KeyTypes, asked: KeyTypes, name: str) -> KeyTypes:
    try:
        return unite(own, asked)
    except DistsketchError as error:
        raise DistsketchError(f"{name}: {error}") from None


def _tables(columns: Sequence[_Column]) -> list[Array]:
    """Return estimates, lows and highs as keys × periods, in units that suit every period."""
    units = functools.reduce(Amounts.suiting, (column.numbers[0].units for column in columns))
    by_number = zip(*(column.numbers for column in columns), strict=True)
    return [
        np.stack([units.numbers(amounts.suiting(units).values) for amounts in each], axis=1)
        for each in by_number
    ]
