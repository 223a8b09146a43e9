"""The steps that a folder's periods take, so that the missing ones can be named."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from distsketch.folders import labels

_DATED = re.compile(r"(?P<date>\d{4}-\d\d(-\d\d)?)(?P<time>[T ]\d\d:\d\d:\d\d)?(?P<zone>\+00:00)?")
_PACKED_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_WHOLE = re.compile(r"-?\d{1,15}")
_HOUR, _WEEK = 3600, 7
# Beyond this many steps, the values are too scattered for gaps to mean anything.
_MOST_STEPS = 100_000
# A filter that passes a period from _NEAR to _FAR steps beyond the folder's end is open that way.
_NEAR, _FAR = 1000, 1400


@dataclass(frozen=True)
class Calendar:
    """Evenly spaced periods. The folder's first is step 0."""

    steps: dict[str, int]  # Of the values that have a sketch.
    spell: Callable[[int], str]  # Gives the value at any step.

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Calendar | None":
        """Recognise days, weeks, months, years, hours or a run of numbers, given sorted values."""
        if local := labels.local_times(texts):
            return cls._of_local_times(local)
        try:
            found = _dated(texts) or _packed_dates(texts) or _counted(texts)
        except ValueError:  # It only looks like a date.
            return None
        if not found:
            return None
        numbers, step, spell = found
        steps = {text: (n - numbers[0]) // step for text, n in zip(texts, numbers, strict=True)}
        calendar = cls(steps, lambda place: spell(numbers[0] + place * step))
        is_faithful = all(calendar.spell(place) == text for text, place in steps.items())
        return calendar if is_faithful and max(steps.values()) <= _MOST_STEPS else None

    @classmethod
    def _of_local_times(cls, local: dict[str, tuple[str, str]]) -> "Calendar | None":
        """Count steps on the local clock, where days stay whole though the offset changes."""
        clocks = [clock for clock, _ in local.values()]
        times_of_day = {clock.partition("T")[2] for clock in clocks}
        offsets = {offset for _, offset in local.values()}
        if len(times_of_day) > 1 and len(offsets) > 1:
            return None  # An hour that the clocks skipped would be called missing.
        if not (calendar := cls.of(clocks)):
            return None
        steps = {text: calendar.steps[clock] for text, (clock, _) in local.items()}
        return cls(steps, calendar.spell)

    def missing(self, label: str, filters: Sequence[str]) -> list[list[str]]:
        """Return the runs of periods that pass the filters and have no sketch.

        A range that is open at one end stops where the folder does.
        """
        last = max(self.steps.values())
        wanted = set(range(last + 1))
        if filters:
            places = [p for p in range(-_FAR, last + _FAR + 1) if self._is_spellable(p)]
            passes = labels.passing([{label: self.spell(p)} for p in places], filters)
            wanted = {place for place, passed in zip(places, passes, strict=True) if passed}
            if min(wanted, default=0) <= max(-_NEAR, places[0]):
                wanted = {place for place in wanted if place >= 0}
            if max(wanted, default=0) >= min(last + _NEAR, places[-1]):
                wanted = {place for place in wanted if place <= last}
        absent = np.array(sorted(wanted - set(self.steps.values())), np.int64)
        runs = np.split(absent, np.flatnonzero(np.diff(absent) > 1) + 1)
        return [[self.spell(place) for place in run.tolist()] for run in runs if len(run)]

    def _is_spellable(self, place: int) -> bool:
        """A far step may be a year that no date has, which would turn all the values into text."""
        text, first = self.spell(place), self.spell(0)
        return bool(_DATED.fullmatch(text)) == bool(_DATED.fullmatch(first)) and text[:4] != "0000"


# Each value as a number, the distance between periods, and the way back from a number to text.
_Scale = tuple[list[int], int, Callable[[int], str]]


def _dated(texts: Sequence[str]) -> _Scale | None:
    matches = [match for text in texts if (match := _DATED.fullmatch(text))]
    if not texts or len(matches) < len(texts):
        return None
    time, zone = matches[0]["time"] or "", matches[0]["zone"] or ""
    if all((match["time"] or "") == time for match in matches):
        numbers, step, spell = _days_or_months([match["date"] for match in matches])
        return numbers, step, lambda number: spell(number) + time + zone
    seconds = _since_1970([text.removesuffix(zone) for text in texts], "s")
    separator = time[:1] or "T"
    step = math.gcd(_HOUR, _common_step(seconds))
    return seconds, step, lambda n: str(np.datetime64(n, "s")).replace("T", separator) + zone


def _days_or_months(dates: Sequence[str]) -> _Scale:
    is_month = len(dates[0]) == len("2024-02")
    if is_month or (len(dates) > 1 and all(date.endswith("-01") for date in dates)):
        months, day = _since_1970([date[:7] for date in dates], "M"), "" if is_month else "-01"
        common = _common_step(months)
        step = next(size for size in (12, 3, 1) if common % size == 0) if len(dates) > 2 else 1
        return months, step, lambda number: f"{np.datetime64(number, 'M')}{day}"
    days = _since_1970(dates, "D")
    is_weekly = len(days) > 2 and _common_step(days) % _WEEK == 0
    return days, _WEEK if is_weekly else 1, lambda number: str(np.datetime64(number, "D"))


def _packed_dates(texts: Sequence[str]) -> _Scale | None:
    """Recognise 20240201 and 202402."""
    matches = [match for text in texts if (match := _PACKED_DATE.fullmatch(text))]
    if not texts or len(matches) < len(texts):
        return None
    numbers, step, spell = _days_or_months(["-".join(filter(None, m.groups())) for m in matches])
    return numbers, step, lambda number: spell(number).replace("-", "")


def _counted(texts: Sequence[str]) -> _Scale | None:
    """Recognise numbers that fill at least half of their range, as years do and ids do not."""
    if not texts or not all(map(_WHOLE.fullmatch, texts)):
        return None
    numbers = [int(text) for text in texts]
    common = _common_step(numbers)
    step = common if common and common % 5 == 0 else 1  # Decades, but not the days 1 and 3.
    if (numbers[-1] - numbers[0]) // step >= 2 * len(numbers):
        return None
    width = min(map(len, texts)) if any(re.match(r"0\d", text) for text in texts) else 0
    return numbers, step, lambda number: str(number).zfill(width)


def _since_1970(texts: Sequence[str], unit: str) -> list[int]:
    numbers: list[int] = np.array(texts, f"datetime64[{unit}]").astype(np.int64).tolist()
    return numbers


def _common_step(numbers: Sequence[int]) -> int:
    return math.gcd(*(later - earlier for earlier, later in pairwise(numbers)))
