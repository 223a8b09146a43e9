"""The stored sketches that were chosen for one side of a question."""

from collections.abc import Sequence
from dataclasses import dataclass

from distsketch.errors import UsageError
from distsketch.folders import labels
from distsketch.folders.calendars import Calendar
from distsketch.folders.finder import Stored
from distsketch.folders.members import Pairs, Roles, in_order
from distsketch.sources.listing import some

# A member, and a period for which it has no sketch. With no labels, it stands for every member.
Absence = tuple[Pairs, Pairs]


@dataclass(frozen=True)
class Chosen:
    """The sketches of one side of a question."""

    sketches: list[Stored]
    every: list[Stored]  # All that there were to choose from.
    vacant: list[labels.Labels]  # As in `Found`.
    roles: Roles
    periods: list[Pairs]  # Those that were asked for, and that some member has.
    label_filters: tuple[str, ...] = ()
    other_filters: tuple[str, ...] = ()  # Those that name no label. They would be about rows.
    calendar: Calendar | None = None  # Of all the periods that there were to choose from.
    gaps: Sequence[Sequence[str]] = ()  # Runs of periods that pass, and have no sketch.
    absences: Sequence[Absence] = ()
    left_out: Sequence[Absence] | None = None  # With --matched, those of the members it left out.

    @property
    def label(self) -> str | None:
        """The label that stands for their periods, if all have one."""
        return self.roles.main

    def by_label(self, name: str) -> dict[str | None, list[Stored]]:
        """Group the sketches by a label, in order. Raises `UsageError` if any lacks it."""
        check_labelled(self.sketches, name, f"--per {name} cannot place")
        values = in_order(((name, sketch.labels[name]),) for sketch in self.sketches)
        groups: dict[str | None, list[Stored]] = {value: [] for ((_, value),) in values}
        for sketch in self.sketches:
            groups[sketch.labels[name]].append(sketch)
        return groups


def check_labelled(sketches: Sequence[Stored], label: str, refusal: str) -> None:
    """A sketch without the label would be left out in silence, though it may hold those periods."""
    if lacking := [sketch.name for sketch in sketches if label not in sketch.labels]:
        raise UsageError(
            f"{refusal} {some(lacking)}, with no {label}=VALUE in its name. "
            "Move it away, or name the others with a glob."
        )
