"""Choosing among stored sketches by their labels, and saying what is chosen."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from distsketch.errors import DistsketchError, UsageError, count, visible
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.query import Query
from distsketch.folders import labels
from distsketch.folders.absences import missing_from, with_absences, with_outages
from distsketch.folders.calendars import Calendar
from distsketch.folders.chosen import Chosen, check_labelled
from distsketch.folders.finder import Found, Stored, find
from distsketch.folders.members import Pairs, Roles, spelled
from distsketch.notes import tell
from distsketch.sources.listing import some
from distsketch.storage.location import StorageOptions

_RUNS_NAMED = 8  # Of missing periods.


@dataclass(frozen=True)
class Choice:
    """The options that choose among sketches."""

    where: Sequence[str] = ()
    last: int | None = None
    matched: bool = False
    storage: StorageOptions | None = None


def choose(side: Any, choice: Choice) -> Chosen:
    """Find the sketches that files, folders, globs or objects stand for, and choose among them.

    Raises `DistsketchError` if that leaves none.
    """
    return choose_terms(side, (), choice)[0]


def choose_terms(added: Any, minus: Any, choice: Choice) -> tuple[Chosen, Chosen | None]:
    """Choose the sketches to add, and any to subtract. The choice by labels applies to both."""
    plus = _filtered(find(added, choice.storage), choice.where)
    sides = {"": plus}
    if not isinstance(minus, list | tuple) or minus:
        less = _filtered(find(minus, choice.storage), plus.label_filters)
        sides = {"added": plus, "subtracted": less}
    if choice.last:
        sides = {name: _within(side, plus.periods[-choice.last :]) for name, side in sides.items()}
    # What is subtracted may well be a few of the members, so a sketch on either side will do.
    both = [sketch for side in sides.values() for sketch in side.sketches]
    sides = {name: with_absences(side, both, both) for name, side in sides.items()}
    first, *second = _settled(sides, choice).values()
    return first, second[0] if second else None


def choose_sides(
    sources: Mapping[Any, Any], filters: Mapping[Any, Sequence[str]], choice: Choice
) -> dict[Any, Chosen]:
    """Choose the sketches of "before", "after" or both, each by its own `filters` too.

    With `choice.last`, both sides must have one source.
    """
    is_one_folder = len(sources) == 2 and sources["before"] is sources["after"]
    sides: dict[str, Chosen] = {}
    found = None
    for name, source in sources.items():
        found = found if found and is_one_folder else find(source, choice.storage)
        sides[name] = _filtered(found, (*choice.where, *filters[name]))
    if choice.last:
        sides = _last_two_ranges(sides["after"], choice.last)
    both = [sketch for side in sides.values() for sketch in side.sketches]
    # Two folders with no member in common are not one fleet at two times.
    members = [set(side.roles.members(side.sketches)) for side in sides.values()]
    is_one_fleet = is_one_folder or bool(members and set.intersection(*members))
    for name, side in sides.items():
        sides[name] = with_absences(side, both if is_one_fleet else side.sketches, side.sketches)
    sides = _settled(sides, choice)
    if len(sides) == 2:
        _tell_overlap(sides["before"], sides["after"])
        most = max(len(side.periods) for side in sides.values())
        sides = {name: with_outages(side, most) for name, side in sides.items()}
    return sides


def _filtered(found: Found, where: Sequence[str]) -> Chosen:
    """Choose the sketches whose labels pass the filters."""
    every, vacant = found
    known = list(dict.fromkeys(label for sketch in every for label in sketch.labels))
    on_labels = tuple(text for text in where if labels.is_about(text, known))
    others = tuple(text for text in where if text not in on_labels)
    for name in (
        Query.of_filters(on_labels).resolved(known, "the labels").columns if on_labels else ()
    ):
        check_labelled(every, name, f"A filter on '{name}' cannot choose")
    roles = Roles.of(every)
    label, sketches = roles.main, _passing(every, on_labels)
    if not sketches:
        values = _values(every, label)
        there = f" They run from {_span(str(label), values)}." if values else ""
        raise DistsketchError(
            f"None of the {len(every):,} sketches passes {' and '.join(on_labels)}.{there}"
        )
    # With `country=DE`, a day that only other countries have is missing.
    on_period = [text for text in on_labels if label and labels.is_about(text, [label])]
    in_series = _passing(every, [f for f in on_labels if f not in on_period])
    # The months of several years are no one run of numbers.
    series = _values(in_series, label) if len(roles.varying(in_series)) < 2 else []
    calendar = Calendar.of(series)
    # A local time that has no sketch has no known offset, so it cannot be held against an instant.
    is_unknown = bool(labels.local_times(series)) and any(map(labels.has_offset, on_period))
    gaps = calendar.missing(label, on_period) if label and calendar and not is_unknown else []
    on_time = [text for text in on_labels if labels.is_about(text, roles.period)]
    periods = roles.periods(_passing(every, on_time))
    return Chosen(sketches, every, vacant, roles, periods, on_labels, others, calendar, gaps)


def _passing(sketches: Sequence[Stored], filters: Sequence[str]) -> list[Stored]:
    passes = labels.passing([sketch.labels for sketch in sketches], filters)
    return [sketch for sketch, passed in zip(sketches, passes, strict=True) if passed]


def _within(chosen: Chosen, periods: Sequence[Pairs]) -> Chosen:
    """Narrow a choice to a range of periods, for --last."""
    roles, wanted = chosen.roles, set(periods)
    if not roles.period or not periods:
        raise UsageError("--last needs sketches that are named for periods, as day=DATE.sketch is.")
    for name in roles.period:
        check_labelled(chosen.every, name, "--last cannot choose")
    sketches = [sketch for sketch in chosen.sketches if roles.period_of(sketch.labels) in wanted]
    if not sketches:
        ends = " to ".join(dict.fromkeys(map(spelled, (periods[0], periods[-1]))))
        passing = f" that passes {' and '.join(chosen.label_filters)}" * bool(chosen.label_filters)
        raise DistsketchError(f"There is no sketch for {ends}{passing}.")
    values = _values(sketches, chosen.label)
    order = labels.in_order([*values, *(run[0] for run in chosen.gaps)])
    between = order[order.index(values[0]) : order.index(values[-1])] if values else []
    gaps = [run for run in chosen.gaps if run[0] in between]
    return replace(chosen, sketches=sketches, periods=list(periods), gaps=gaps)


def _last_two_ranges(chosen: Chosen, length: int) -> dict[str, Chosen]:
    """Return the last `length` periods as after, and as many before them."""
    periods, after = chosen.periods, _within(chosen, chosen.periods[-length:])
    if len(periods) < 2 * length:
        raise DistsketchError(
            f"--last {length} compares {count(length, 'period')} with the {length:,} before, so it "
            f"needs {2 * length:,}, and the sketches have {len(periods):,}."
        )
    before = _within(chosen, periods[-2 * length : -length])
    gaps = [run for run in _within(chosen, periods[-2 * length :]).gaps if run not in after.gaps]
    return {"before": replace(before, gaps=gaps), "after": after}


def _settled(sides: dict[str, Chosen], choice: Choice) -> dict[str, Chosen]:
    """Say what each side has, and with --matched leave out the members that lack a period."""
    for name, side in sides.items():
        has_periods = len(_values(side.every, side.label)) > 1
        if side.label_filters or side.gaps or choice.last or (name and has_periods):
            tell(_described(side, name))
        if side.roles.member and len(side.roles.period) > 1 and not side.periods:
            tell(
                f"The periods have different names ({', '.join(side.roles.period)}), "
                "so who is missing cannot be told. Give every member the same --by."
            )
    if not choice.matched:
        return sides
    lacking = {member for side in sides.values() for member, _ in side.absences}
    who, matched = missing_from(*sides.values()).text, {}
    for name, side in sides.items():
        kept = [each for each in side.sketches if side.roles.member_of(each.labels) not in lacking]
        if not kept:
            raise DistsketchError(f"--matched leaves nothing: {who}.")
        matched[name] = replace(side, sketches=kept, absences=(), left_out=side.absences)
    if lacking:
        tell(f"Left out by --matched: {who}.")
    return matched


def _tell_overlap(before: Chosen, after: Chosen) -> None:
    """Note any sketch that is on both sides. It cancels, which is easily done with <= and >=."""
    earlier = {sketch.source for sketch in before.sketches}
    if shared := [sketch.name for sketch in after.sketches if sketch.source in earlier]:
        tell(f"On both sides, so left out of the difference: {some(shared)}.")


def check_filters(chosen: Chosen, recorded: Sequence[str]) -> None:
    """Raise `UsageError` for a filter that neither chose sketches nor is `recorded` in them."""
    for text in chosen.other_filters:
        if text not in recorded:
            with suppress(UnknownColumnError):  # Any other fault in the filter is told as it is.
                Query.of_filters(text).resolved(chosen.sketches[0].labels, "the labels")
            names = ", ".join(chosen.sketches[0].labels)
            hint = f" Here it can only choose sketches by their labels: {names}." if names else ""
            raise UsageError(
                f"--where '{text}' cannot change what a sketch holds. "
                f"Give it when you encode.{hint}"
            )


def _values(sketches: Sequence[Stored], label: str | None) -> list[str]:
    texts = [sketch.labels[label] for sketch in sketches] if label else []
    return labels.in_order(text for text in texts if text is not None)


def _span(label: str, values: Sequence[str]) -> str:
    return visible(f"{label}={values[0]}" + (f" to {values[-1]}" if len(values) > 1 else ""))


def gaps_text(gaps: Sequence[Sequence[str]]) -> str:
    """Name missing periods, with a long run by its ends."""
    runs = [", ".join(run) if len(run) < 3 else f"{run[0]} to {run[-1]}" for run in gaps]
    more = sum(map(len, gaps[_RUNS_NAMED:]))
    return ", ".join(runs[:_RUNS_NAMED]) + (f" and {more:,} more" if more else "")


def _described(chosen: Chosen, name: str) -> str:
    start, values = f"{name.capitalize()}: " if name else "", _values(chosen.sketches, chosen.label)
    if not values:
        return f"{start}{len(chosen.sketches):,} of {len(chosen.every):,} sketches."
    periods, span = chosen.roles.periods(chosen.sketches), _span(str(chosen.label), values)
    number = len(values)
    if len(chosen.roles.period) > 1 and len(periods) > 1:
        number, span = len(periods), f"{spelled(periods[0])} to {spelled(periods[-1])}"
    text = f"{start}{count(number, 'period')}, {span}."
    if absent := sum(map(len, chosen.gaps)):
        text += f" {absent:,} missing: {gaps_text(chosen.gaps)}."
    return text
