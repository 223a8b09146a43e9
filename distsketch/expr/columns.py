"""Finding a column, or a field of a struct, by its name."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from distsketch.errors import DistsketchError, UsageError
from distsketch.keys.arrays import PERIOD, PERIOD_ADVICE


class UnknownColumnError(UsageError):
    """No file has a column that the job names."""


def column_paths(fields: Iterable[pa.Field]) -> dict[str, tuple[str, ...]]:
    """Map each name, such as `user.id`, to the fields that lead to it. A top-level name wins."""
    fields = list(fields)
    paths: dict[str, tuple[str, ...]] = {field.name: (field.name,) for field in fields}
    for field in fields:
        if pa.types.is_struct(field.type):
            for name, path in column_paths(field.type).items():
                paths.setdefault(f"{field.name}.{name}", (field.name, *path))
    return paths


def find_column(name: str, names: Collection[str]) -> str | None:
    """Return the one of `names` that is meant: the name, or its only match in another case."""
    if name in names:
        return name
    matches = {other for other in names if other.lower() == name.lower()}
    return matches.pop() if len(matches) == 1 else None


@dataclass(frozen=True)
class Spelling:
    """Names that differ only in case are one column, unless some file of the dataset has both."""

    cased: frozenset[str] = frozenset()  # In lower case, the names for which case counts.

    @classmethod
    def of(cls, files: Iterable[Iterable[str]]) -> "Spelling":
        """Learn it from the names in each file."""
        cased: set[str] = set()
        for names in files:
            times = Counter(name.lower() for name in set(names))
            cased.update(name for name, number in times.items() if number > 1)
        return cls(frozenset(cased))

    def find(self, name: str, names: Collection[str]) -> str | None:
        """Return how one file spells a column, or None if it lacks it."""
        if name.lower() in self.cased:
            return name if name in names else None
        return find_column(name, names)

    def distinct(self, names: Iterable[str]) -> list[str]:
        """Return each column once, as it is first spelled."""
        first: dict[str, str] = {}
        for name in names:
            first.setdefault(name if name.lower() in self.cased else name.lower(), name)
        return list(first.values())


def column_type(schema: pa.Schema, path: Sequence[str], source: str) -> pa.DataType:
    """Return the type at a path. Refuse a repeated name, and a pandas Period."""
    parent = schema
    for name in path:
        if len(parent.get_all_field_indices(name)) > 1:
            raise DistsketchError(f"{source} has more than one column named '{name}'.")
        field = parent.field(name)
        parent = field.type
        # Arrow knows this extension only where pandas has been imported.
        marks = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
        if PERIOD in (marks, getattr(parent, "extension_name", None)):
            raise DistsketchError(f"{source}, column '{name}': {PERIOD_ADVICE}")
    return parent


def column_at(batch: pa.RecordBatch, path: Sequence[str]) -> pa.Array:
    """Return a column or a field. Where a struct is null, so are its fields."""
    array = batch.column(path[0])
    for name in path[1:]:
        array = array.flatten()[array.type.get_field_index(name)]
    # A column of nulls has a type only by accident, and writers differ on it.
    return pa.nulls(len(array)) if array.null_count == len(array) else array
