"""The members of a folder, such as sites: which of them lack a period, or sent too little of it."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from distsketch.errors import visible
from distsketch.folders import labels
from distsketch.folders.finder import Stored
from distsketch.folders.labels import Labels

# Labels with their values, in the order of a path. One stands for a member, a period or both.
Pairs = tuple[tuple[str, str | None], ...]

_LONG_UNITS = {"decade", "year", "quarter", "month"}
_UNITS = _LONG_UNITS | {"week", "day", "date", "dt", "hour", "minute", "period"}
_DATE = re.compile(r"\d{4}-\d\d\b")
# A period is held against this many on either side. A week's median is then a working day.
_NEIGHBOURS = 3
# It is short if it has less than this share of their rows, and fewer by this many deviations of
# a count, so that a handful of rows is never called short.
_SHORT_SHARE, _SHORT_DEVIATIONS = 0.5, 4


@dataclass(frozen=True)
class Roles:
    """Which labels say when a sketch's rows are from, and which say whose they are."""

    period: tuple[str, ...] = ()  # As in `day`, or `year` and `month`.
    member: tuple[str, ...] = ()
    is_timed: bool = False  # Whether the periods are known to be times, and not, say, countries.
    main: str | None = None  # The label that a history runs along, if all sketches have one.

    @classmethod
    def of(cls, sketches: Sequence[Stored]) -> "Roles":
        """A label is of the period if it holds dates or is named for a unit of time.

        So is the label in the files' own names, unless the folders above them give the period.
        """
        values: dict[str, set[str | None]] = defaultdict(set)
        for sketch in sketches:
            for name, value in sketch.labels.items():
                values[name].add(value)
        texts = {name: [text for text in seen if text] for name, seen in values.items()}
        times = [name for name in values if name.lower() in _UNITS or _are_dates(texts[name])]
        period = dict.fromkeys(times)
        for name in dict.fromkeys(sketch.own_label for sketch in sketches if sketch.own_label):
            divides = all(map(str.isdigit, texts[name])) and {*map(str.lower, times)} <= _LONG_UNITS
            if divides or not times:
                period[name] = None
        # A label that only the path up to the folder has tells no sketch from another.
        found = {name for sketch in sketches for name in sketch.subfolders}
        member = [n for n in values if n not in period and (n in found or len(values[n]) > 1)]
        shared = [name for name in values if all(name in sketch.labels for sketch in sketches)]
        varying = [name for name in shared if len(values[name]) > 1]
        choices = ([n for n in varying if n in period], [n for n in shared if n in times], varying)
        main = next((names[-1] for names in (*choices, shared) if names), None)
        return cls(tuple(period), tuple(member), bool(times), main)

    def member_of(self, own: Labels) -> Pairs:
        return tuple((name, own[name]) for name in self.member if name in own)

    def period_of(self, own: Labels) -> Pairs | None:
        """Return None for a sketch that lacks a label of the period, or has null for it."""
        pairs = tuple((name, own.get(name)) for name in self.period)
        return None if any(value is None for _, value in pairs) else pairs

    def varying(self, sketches: Sequence[Stored]) -> list[str]:
        """Return the labels of the period that these sketches all have, and differ in."""
        shared = [name for name in self.period if all(name in each.labels for each in sketches)]
        return [name for name in shared if len({each.labels[name] for each in sketches}) > 1]

    def members(self, sketches: Iterable[Stored]) -> list[Pairs]:
        """Return the members that have any period, in order."""
        dated = (each.labels for each in sketches if self.period_of(each.labels) is not None)
        return in_order(map(self.member_of, dated))

    def periods(self, sketches: Iterable[Stored]) -> list[Pairs]:
        """Return the periods that any member has, in order."""
        periods = (self.period_of(sketch.labels) for sketch in sketches)
        return in_order(period for period in periods if period is not None)


def _are_dates(texts: Sequence[str]) -> bool:
    return bool(texts) and all(map(_DATE.match, texts))


def in_order(many: Iterable[Pairs]) -> list[Pairs]:
    """Sort distinct members or periods by their first label, then their second, with null last."""
    distinct = set(many)
    texts: dict[str, list[str]] = defaultdict(list)
    for name, text in {pair for pairs in distinct for pair in pairs}:
        texts[name] += [] if text is None else [text]
    places: dict[tuple[str, str | None], int] = {
        (name, text): place
        for name in texts
        for place, text in enumerate(labels.in_order(texts[name]))
    }
    return sorted(distinct, key=lambda pairs: [(p[0], places.get(p, math.inf)) for p in pairs])


def spelled(pairs: Pairs) -> str:
    """Return labels as a path has them, as in `region=eu/site=oslo`, safe to show."""
    return visible("/".join(f"{name}={'null' if text is None else text}" for name, text in pairs))


def short_periods(roles: Roles, folder: Sequence[Stored], rows: Mapping[Pairs, int]) -> list[str]:
    """Describe each period with far fewer rows than its neighbours in a folder.

    `rows` has those of the sketches that were read, by their labels. A period that is short at
    every member is named once, and any other with the member that is short.
    """
    periods = roles.periods(folder) if roles.is_timed else []
    places: dict[Pairs | None, int] = {period: place for place, period in enumerate(periods)}
    of_member: dict[Pairs, dict[int, float]] = defaultdict(dict)
    of_period: dict[int, list[int]] = defaultdict(list)
    for pairs, number in rows.items():
        if (place := places.get(roles.period_of(dict(pairs)))) is not None:
            of_member[roles.member_of(dict(pairs))][place] = number
            of_period[place].append(number)
    by_member = {member: _short(of_member[member]) for member in in_order(of_member)}
    short = []
    for place in sorted(of_period):
        usual = {member: found[place] for member, found in by_member.items() if place in found}
        if len(usual) == len(of_period[place]):
            short.append((periods[place], sum(of_period[place]), sum(usual.values())))
        else:
            short += [(m + periods[place], int(of_member[m][place]), usual[m]) for m in usual]
    return [f"{spelled(name)} has {has:,} against {usual:,.0f}" for name, has, usual in short]


def _short(rows: Mapping[int, float]) -> dict[int, float]:
    """Return the places in a series that are short, each with the median of its neighbours."""
    short = {}
    for place, number in rows.items():
        near = range(place - _NEIGHBOURS, place + _NEIGHBOURS + 1)
        usual = statistics.median([rows[p] for p in near if p in rows and p != place] or [0])
        if number < min(_SHORT_SHARE * usual, usual - _SHORT_DEVIATIONS * math.sqrt(usual)):
            short[place] = usual
    return short
