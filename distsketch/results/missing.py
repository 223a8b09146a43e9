"""Missing: the sketches that the members of a folder lack, among the periods of a question."""

from dataclasses import dataclass, field
from typing import Any

from distsketch.results.text import listed


@dataclass(frozen=True)
class Missing:
    """It is true if any sketch is missing."""

    # The labels of each such sketch, as JSON has them: {"site": "oslo", "day": "2024-02-01"}.
    entries: list[dict[str, Any]] = field(default_factory=list)
    # For each member, as in `site=oslo`, the periods that it lacks, in order and safe to show.
    periods: dict[str, list[str]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.entries)

    @property
    def text(self) -> str:
        """Who lacks what, as in "site=oslo has no sketch for day=2"."""
        return listed([f"{who} {_lacks(when)}" for who, when in self.periods.items()], "; ")

    @property
    def warning(self) -> str:
        """The sentences that lead a summary."""
        them = "it" if len(self.periods) == 1 else "them"
        return f"Incomplete: {self.text}. --matched leaves {them} out."


def _lacks(periods: list[str]) -> str:
    if not periods:  # Two folders were compared, and their sketches are named for no period.
        return "has no sketch on one side"
    if len(periods) <= 2:
        return f"has no sketch for {' or '.join(periods)}"
    return f"has no sketch for {len(periods):,} periods between {periods[0]} and {periods[-1]}"
