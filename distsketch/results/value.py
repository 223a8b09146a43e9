"""What the results of all commands share."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self


@dataclass(frozen=True, eq=False, repr=False)
class Value:
    """The result of a command.

    Attributes:
        notes: What the command told beside its result: on standard error, or to the logger.
    """

    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def cautions(self) -> list[str]:
        """The notes that follow from the result itself, which a command tells once it has run."""
        return []

    def with_notes(self, notes: Iterable[str]) -> Self:
        """Return the same result with these notes, in place of any that it had."""
        return replace(self, notes=tuple(notes))
