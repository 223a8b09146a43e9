"""What becomes of a period's sketch, given the rows that were read for it.

Rows cannot be taken out of a sketch once their file is gone, and nothing in a new file says whether
it has late rows or repeats those of a file that it replaces. So where files are lost, the safe
answer may be to leave the sketch alone and ask.
"""

from dataclasses import dataclass
from enum import Enum, auto

from distsketch.folders.periods.standing import Standing
from distsketch.sketch.contents import Contents

# Floats summed in another order differ by far less than this share of the largest cell.
_FLOAT_TOLERANCE = 1e-9


class Fate(Enum):
    UPDATED = auto()  # It holds just what the data has.
    REDONE = auto()  # Its files changed, so it was made again from the data.
    SET_ASIDE = auto()  # Made again, and the old one is kept apart, as some of its files are gone.
    ADDED = auto()  # New files were added on top of rows that have left the data.
    HELD = auto()  # Left as it was, though the data has rows for it that it lacks.


@dataclass(frozen=True)
class Settled:
    fate: Fate
    contents: Contents  # What to write or, if the sketch is held, what the data has.


def settle_lost(
    period: Standing, stored: Contents, fresh: Contents, counted: Contents, *, dropped: str | None
) -> Settled:
    """Decide on a sketch that holds lost files.

    `fresh` is the rows of files that it does not hold, and `counted` the rows of those that it
    does and that are still there. Their sum is all that the data has for the period.
    """
    remade = counted + fresh
    if period.same_options and _same_rows(stored, remade):  # Files were moved, or compacted.
        return Settled(Fate.UPDATED, remade)
    if dropped == "forget":
        return Settled(Fate.REDONE, remade)
    if dropped == "keep" and period.has_dropped:
        if period.same_options and not period.changed:
            return Settled(Fate.ADDED, stored + fresh)
        return Settled(Fate.HELD, remade)  # A changed file's old rows cannot be taken out.
    if remade.rows < stored.rows:
        return Settled(Fate.HELD, remade)
    return Settled(Fate.SET_ASIDE if period.has_dropped else Fate.REDONE, remade)


def _same_rows(stored: Contents, remade: Contents) -> bool:
    ours, theirs = stored.cells, remade.cells
    if stored.rows != remade.rows:
        return False
    if "float" not in (ours.kind, theirs.kind):
        return ours.same_as(theirs)
    return bool((ours + -theirs).largest() <= _FLOAT_TOLERANCE * ours.suiting(theirs).largest())
