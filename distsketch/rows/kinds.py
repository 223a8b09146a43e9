"""The kinds of value that a table was seen to hold. They explain surprises in a comparison."""

from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa

from distsketch.keys.arrays import value_type
from distsketch.rows.cells import family_of
from distsketch.rows.uuids import UuidForms, uuid_forms

ZONED, UNZONED, NARROW_FLOAT = "zoned time", "unzoned time", "narrow float"
# The values were text with no type, as the names of folders are. A number follows: the places
# that they were padded to, as in 2.50, or 0.
UNTYPED = "untyped "


@dataclass(frozen=True)
class Kinds:
    """What is known of a table's columns from its rows. Those of its parts add up."""

    # Pairs of a column's key with a family of types, or with one of the traits above.
    by_column: frozenset[tuple[str, str]] = frozenset()
    uuids: UuidForms = frozenset()

    @classmethod
    def of(cls, key: str, array: pa.Array) -> "Kinds":
        """Look at some values of one column."""
        if array.null_count == len(array):
            return cls()
        by_column = frozenset((key, kind) for kind in _kinds(array.type))
        return cls(by_column, frozenset(uuid_forms(array, (key,))))

    def __add__(self, other: "Kinds") -> "Kinds":
        return Kinds(self.by_column | other.by_column, self.uuids | other.uuids)

    def of_column(self, key: str) -> set[str]:
        return {kind for own, kind in self.by_column if own == key}


@lru_cache(maxsize=1024)
def _kinds(type_: pa.DataType) -> frozenset[str]:
    """Return a type's family, with those of its traits that can surprise in a comparison."""
    type_ = value_type(type_)
    kinds = {family_of(type_)}
    if pa.types.is_timestamp(type_):
        kinds.add(ZONED if type_.tz else UNZONED)
    elif pa.types.is_date(type_):
        kinds.add(UNZONED)
    elif pa.types.is_floating(type_) and type_.bit_width < 64:
        kinds.add(NARROW_FLOAT)
    for number in range(type_.num_fields):
        kinds |= _kinds(type_.field(number).type) & {ZONED, UNZONED, NARROW_FLOAT}
    return frozenset(kinds)
