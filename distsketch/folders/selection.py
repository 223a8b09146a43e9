"""Choosing among stored sketches by their labels, and saying which periods were chosen."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from distsketch.errors import DistsketchError, UsageError, count, visible
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.query import Query
from distsketch.folders import labels
from distsketch.folders.calendars import Calendar
from distsketch.folders.finder import Stored, find
from distsketch.notes import tell
from distsketch.sources.listing import some
from distsketch.storage.location import StorageOptions

_RUNS_NAMED = 8  # Of missing periods.


@dataclass(frozen=True)
class Chosen:
    """The sketches whose labels pass some filters."""

    sketches: list[Stored]
    label: str | None  # The label that stands for their periods, if all have one.
    label_filters: tuple[str, ...] = ()
    other_filters: tuple[str, ...] = ()  # Those that name no label. They would be about rows.
    calendar: Calendar | None = None  # Of all the periods that there were to choose from.
    missing: Sequence[Sequence[str]] = ()  # Runs of periods that pass, and have no sketch.

    @property
    def periods(self) -> list[str]:
        """The values of the label, in order, without null."""
        return _values(self.sketches, self.label)


def choose(
    side: Any, where: Sequence[str], storage: StorageOptions | None, name: str = ""
) -> Chosen:
    """Find the sketches whose labels pass the filters, and say which periods they are.

    `side` is files, folders, globs or sketch objects, and `name` is what notes call it.
    """
    every = find(side, storage)
    known = list(dict.fromkeys(label for sketch in every for label in sketch.labels))
    on_labels = tuple(text for text in where if labels.is_about(text, known))
    others = tuple(text for text in where if text not in on_labels)
    _check_labelled(every, on_labels, known)
    passes = labels.passing([sketch.labels for sketch in every], on_labels)
    sketches = [sketch for sketch, passed in zip(every, passes, strict=True) if passed]
    label = _period_label(every)
    values = _values(every, label)
    if not sketches:
        there = f" They run from {_span(str(label), values)}." if values else ""
        raise DistsketchError(
            f"None of the {len(every):,} sketches passes {' and '.join(on_labels)}.{there}"
        )
    # With `country=DE`, a day that only other countries have is missing.
    on_period = [text for text in on_labels if label and labels.is_about(text, [label])]
    in_series = labels.passing(
        [s.labels for s in every], [f for f in on_labels if f not in on_period]
    )
    series = _values([s for s, passed in zip(every, in_series, strict=True) if passed], label)
    calendar = Calendar.of(series)
    # A local time that has no sketch has no known offset, so it cannot be held against an instant.
    is_unknown = bool(labels.local_times(series)) and any(map(labels.has_offset, on_period))
    missing = calendar.missing(label, on_period) if label and calendar and not is_unknown else []
    chosen = Chosen(sketches, label, on_labels, others, calendar, missing)
    if on_labels or missing or (name and len(values) > 1):
        tell(_described(chosen, len(every), name))
    return chosen


def choose_terms(
    added: Any, minus: Any, where: Sequence[str], storage: StorageOptions | None
) -> tuple[Chosen, Chosen | None]:
    """Choose the sketches to add, and any to subtract. Filters on labels apply to both."""
    if isinstance(minus, list | tuple) and not minus:
        return choose(added, where, storage), None
    plus = choose(added, where, storage, "added")
    return plus, choose(minus, plus.label_filters, storage, "subtracted")


def tell_overlap(before: Chosen, after: Chosen) -> None:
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


def _check_labelled(sketches: Sequence[Stored], filters: Sequence[str], known: list[str]) -> None:
    """A sketch without the label would be left out in silence, though it may hold those periods."""
    if not filters:
        return
    for label in Query.of_filters(filters).resolved(known, "the labels").columns:
        if lacking := [sketch.name for sketch in sketches if label not in sketch.labels]:
            raise UsageError(
                f"A filter on '{label}' cannot choose {some(lacking)}, with no {label}=VALUE in "
                "its name. Move it away, or name the others with a glob."
            )


def _period_label(sketches: Sequence[Stored]) -> str | None:
    """Return the last label that all the sketches have. One that varies comes first."""
    shared = [name for name in sketches[0].labels if all(name in s.labels for s in sketches)]
    varying = [name for name in shared if len({s.labels[name] for s in sketches}) > 1]
    return (varying or shared)[-1] if shared else None


def _values(sketches: Sequence[Stored], label: str | None) -> list[str]:
    texts = [sketch.labels[label] for sketch in sketches] if label else []
    return labels.in_order(text for text in texts if text is not None)


def _span(label: str, values: Sequence[str]) -> str:
    return visible(f"{label}={values[0]}" + (f" to {values[-1]}" if len(values) > 1 else ""))


def missing_text(missing: Sequence[Sequence[str]]) -> str:
    """Name missing periods, with a long run by its ends."""
    runs = [", ".join(run) if len(run) < 3 else f"{run[0]} to {run[-1]}" for run in missing]
    more = sum(map(len, missing[_RUNS_NAMED:]))
    return ", ".join(runs[:_RUNS_NAMED]) + (f" and {more:,} more" if more else "")


def _described(chosen: Chosen, of: int, name: str) -> str:
    start, periods = f"{name.capitalize()}: " if name else "", chosen.periods
    if not periods:
        return f"{start}{len(chosen.sketches):,} of {of:,} sketches."
    text = f"{start}{count(len(periods), 'period')}, {_span(str(chosen.label), periods)}."
    if absent := sum(map(len, chosen.missing)):
        text += f" {absent:,} missing: {missing_text(chosen.missing)}."
    return text
