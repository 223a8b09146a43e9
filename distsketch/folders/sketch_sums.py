"""A sum of stored sketches that knows its inputs, so that no rows count twice."""

import logging
from dataclasses import dataclass, field

from dask.sizeof import sizeof

from distsketch.errors import DistsketchError
from distsketch.folders.periods.recipe import period_mark
from distsketch.sketch.contents import Contents

_log = logging.getLogger("distsketch")

# The identity of an input's rows, and whether they were added or subtracted.
_Signed = tuple[int, bool]


@dataclass(frozen=True)
class Merged:
    contents: Contents
    first: str  # The first sketch's name.
    owners: dict[_Signed, str] = field(repr=False)  # Which sketch each part came from.
    # For each data file that was split into periods, and each way of splitting, one such sketch.
    splits: dict[tuple[_Signed, str], str] = field(repr=False)
    measures: dict[str, str]  # What the sketches measure, each with the first that does.

    @classmethod
    def of(cls, contents: Contents, name: str) -> "Merged":
        origin = contents.origin
        owners = {(part, times > 0): name for part, times in origin.parts.items()}
        splits = {}
        if origin.period:
            mark, by = period_mark(origin.period.name), origin.period.by
            splits = {((part ^ mark, added), by): name for part, added in owners}
        return cls(contents, name, owners, splits, {origin.measure: name} if origin.key else {})

    def __add__(self, other: "Merged") -> "Merged":
        ours, theirs = self.contents.origin.parts, other.contents.origin.parts
        for part, times in theirs.items():
            if ours.get(part, 0) * times > 0:
                raise _counted_twice(self.owners[part, times > 0], other.owners[part, times > 0])
        try:
            total = self.contents + other.contents
        except DistsketchError as error:
            raise DistsketchError(f"{self.first} and {other.first}: {error}") from None
        measures = self.measures | other.measures | self.measures  # The first of each, in order.
        return Merged(
            total, self.first, self.owners | other.owners, other.splits | self.splits, measures
        )

    def __neg__(self) -> "Merged":
        owners = {(part, not added): name for (part, added), name in self.owners.items()}
        splits = {
            ((part, not added), by): name for ((part, added), by), name in self.splits.items()
        }
        return Merged(-self.contents, self.first, owners, splits, self.measures)

    def check_splits(self) -> None:
        """Refuse a whole file beside one of its periods, and warn of two ways to split one file."""
        first_split: dict[_Signed, str] = {}
        for (rows, _), name in self.splits.items():
            if rows in self.owners:
                raise _counted_twice(self.owners[rows], name)
            if first_split.setdefault(rows, name) != name:
                _log.warning(
                    f"{first_split[rows]} and {name} split one file in different ways. "
                    "Where their periods overlap, rows count twice."
                )
                return


sizeof.register(Merged, lambda merged: merged.contents.nbytes)


def _counted_twice(owner: str, again: str) -> DistsketchError:
    cause = f"{owner} is given twice" if owner == again else f"{again} repeats rows of {owner}"
    return DistsketchError(f"{cause}, so they would count twice. Leave one out.")
