"""Working out which members of a fleet lack a sketch for a period, and saying so."""

from collections.abc import Sequence
from dataclasses import replace

from distsketch.folders import labels
from distsketch.folders.chosen import Absence, Chosen
from distsketch.folders.finder import Stored
from distsketch.folders.members import Pairs, in_order, spelled
from distsketch.notes import tell
from distsketch.results.missing import Missing


def with_absences(chosen: Chosen, asked: Sequence[Stored], held: Sequence[Stored]) -> Chosen:
    """Find the sketches that are expected, and not `held`.

    A member of the `asked` sketches is expected in each period, and any other from its first on.
    So one that has gone silent stays missing, even when only its empty subfolder is left.
    """
    roles = chosen.roles
    if not roles.member:
        return chosen
    present = {(roles.member_of(each.labels), roles.period_of(each.labels)) for each in held}
    places = {period: place for place, period in enumerate(roles.periods(chosen.every))}
    starts = dict.fromkeys(roles.members(asked), 0)
    for sketch in chosen.every:
        if (period := roles.period_of(sketch.labels)) is not None:
            member = roles.member_of(sketch.labels)
            starts[member] = min(places[period], starts.get(member, len(places)))
    for own in chosen.vacant:
        if own.keys() >= set(roles.member):
            starts.setdefault(roles.member_of(own), 0)
    absent = [
        (member, period)
        for member in filter(None, in_order(starts))
        for period in chosen.periods
        if places.get(period, 0) >= starts[member] and (member, period) not in present
    ]
    # Labels are typed by all their values, so the filters see the folder's beside these.
    rows = [
        *(dict(member + period) for member, period in absent),
        *(s.labels for s in chosen.every),
    ]
    passes = labels.passing(rows, chosen.label_filters) if absent else []
    return replace(
        chosen, absences=[a for a, passed in zip(absent, passes, strict=False) if passed]
    )


def with_outages(side: Chosen, periods: int) -> Chosen:
    """Count the periods that no member has as missing, if they leave a side short of `periods`.

    Every key would seem to change. Gaps that both sides have, such as weekends, do no harm.
    """
    if not side.roles.member or side.roles.period != (side.label,) or len(side.periods) >= periods:
        return side
    gaps = [((str(side.label), text),) for run in side.gaps for text in run]
    outages = [((), period) for period in gaps if period not in side.periods]
    return replace(side, absences=[*side.absences, *outages])


def missing_from(*sides: Chosen | None) -> Missing:
    """Return the sketches that the members lack, and those for which --matched left any out."""
    chosen = [side for side in sides if side]
    every = [sketch for side in chosen for sketch in side.every]
    missing = _as_missing([absence for side in chosen for absence in side.absences], every)
    if all(side.left_out is None for side in chosen):
        return missing
    left_out = [absence for side in chosen for absence in side.left_out or ()]
    return replace(missing, left_out=_as_missing(left_out, every))


def tell_of_missing(*sides: Chosen | None) -> None:
    """Note what is missing, for a sum that has no summary to say so."""
    if missing := missing_from(*sides):
        tell(f"Incomplete: {missing.text}.")


def _as_missing(absences: Sequence[Absence], every: Sequence[Stored]) -> Missing:
    """Spell labels as JSON has keys, in the types that they have among `every` sketch."""
    periods: dict[Pairs, list[Pairs]] = {}
    for member, period in set(absences):
        periods.setdefault(member, []).append(period)
    periods = {member: in_order(periods[member]) for member in in_order(periods)}
    entries = [dict(member + period) for member in periods for period in periods[member]]
    for name in {name for entry in entries for name in entry}:
        texts = list({own[name] for own in (*entries, *(s.labels for s in every)) if name in own})
        keys = dict(zip(texts, labels.as_keys(name, texts).json(), strict=True))
        entries = [e | {name: keys[e[name]]["key"]} if name in e else e for e in entries]
    described = {spelled(who): [*map(spelled, filter(None, when))] for who, when in periods.items()}
    return Missing(entries, described)
