"""Missing: the sketches that the members of a folder lack, among the periods of a question."""

from dataclasses import dataclass, field
from typing import Any

from distsketch.results.text import listed
from distsketch.results.value import Value


@dataclass(frozen=True)
class Missing:
    """It is true if any sketch is missing."""

    # The labels of each such sketch, as JSON has them: {"site": "oslo", "day": "2024-02-01"}.
    entries: list[dict[str, Any]] = field(default_factory=list)
    # For each member, as in `site=oslo`, the periods that it lacks, in order and safe to show.
    # Those that no member has are under "".
    periods: dict[str, list[str]] = field(default_factory=dict)
    left_out: "Missing | None" = None  # With --matched, what the members that it left out lack.

    def __bool__(self) -> bool:
        return bool(self.entries)

    @property
    def text(self) -> str:
        """Who lacks what, as in "site=oslo has no sketch for day=2"."""
        return listed([_lacks(who, when) for who, when in self.periods.items()], "; ")

    @property
    def warning(self) -> str:
        """The sentences that lead a summary, if any member is missing or left out."""
        sentences = [f"Incomplete: {self.text}."] if self else []
        if members := [who for who in self.periods if who]:
            sentences.append(f"--matched leaves {'it' if len(members) == 1 else 'them'} out.")
        if self.left_out:
            sentences.append(f"Without {listed(list(self.left_out.periods))}.")
        return " ".join(sentences)

    def json(self) -> dict[str, Any]:
        """Return the field `missing` and, with --matched, `left_out`."""
        left_out = {} if self.left_out is None else {"left_out": self.left_out.entries}
        return {"missing": self.entries, **left_out}


def _lacks(member: str, periods: list[str]) -> str:
    lacks = f"{member} has no sketch" if member else "no member has a sketch"
    if not periods:  # Two folders were compared, and their sketches are named for no period.
        return f"{lacks} on one side"
    if len(periods) <= 2:
        return f"{lacks} for {' or '.join(periods)}"
    return f"{lacks} for {len(periods):,} periods between {periods[0]} and {periods[-1]}"


@dataclass(frozen=True, eq=False, repr=False)
class FolderValue(Value):
    """A result that can come from a folder of sketches, whose members may lack some."""

    absent: Missing = field(default_factory=Missing, kw_only=True)

    @property
    def missing(self) -> list[dict[str, Any]]:
        """The labels of each sketch that a member of a folder lacks, among the chosen periods."""
        return self.absent.entries

    @property
    def left_out(self) -> list[dict[str, Any]]:
        """With `matched`, what `missing` would have had: why each member was left out."""
        return self.absent.left_out.entries if self.absent.left_out else []
