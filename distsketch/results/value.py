"""What the results of all commands share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from distsketch.errors import DistsketchError


@dataclass(frozen=True, eq=False, repr=False)
class Value(ABC):
    """The result of a command.

    Attributes:
        notes: What the command line would print on standard error beside this result.
    """

    notes: list[str] = field(default_factory=list, kw_only=True)

    if TYPE_CHECKING:  # A subclass may have it as a field, which a property here would block.

        @property
        def complete(self) -> bool: ...

    @property
    @abstractmethod
    def summary(self) -> str:
        """What was found and how far to trust it, in a few sentences."""

    @abstractmethod
    def to_arrow(self) -> pa.Table:
        """Return the items as a table."""

    @property
    def cautions(self) -> list[str]:
        """The notes that follow from the result itself, which a command tells once it has run."""
        return []

    def with_notes(self, notes: Iterable[str]) -> Self:
        """Return the result with these notes and then, if it is not complete, its summary."""
        return replace(self, notes=[*notes] if self.complete else [*notes, self.summary])

    # Python and notebooks ask the value itself for these, so they import `render` when they do.
    def __repr__(self) -> str:
        from distsketch.render import report_of

        return report_of(self).python_repr()

    def _repr_html_(self) -> str:
        from distsketch.render import report_of

        return report_of(self).notebook()


def import_pandas() -> Any:
    """Return the pandas module, or raise `DistsketchError` if it is not installed."""
    try:
        import pandas
    except ImportError:
        raise DistsketchError("to_pandas needs pandas: pip install pandas") from None
    return pandas


def renamed(table: pa.Table, names: Mapping[str, str]) -> pa.Table:
    """Rename columns, except where another column has the new name."""
    columns = list(table.column_names)
    for old, new in names.items():
        if old in columns and new not in columns:
            columns[columns.index(old)] = new
    return table.rename_columns(columns)


def to_pandas(table: pa.Table) -> Any:
    """Convert a table of keys. Integers beside a null stay integers, and far dates survive."""
    import_pandas()
    try:
        return table.to_pandas(integer_object_nulls=True)
    except (ValueError, OverflowError):  # A date that `datetime.date` cannot hold.
        return table.to_pandas(integer_object_nulls=True, date_as_object=False)
