"""One data file of a dataset or a table, as a listing describes it."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from distsketch.sources.table_files.columns import TableColumns
from distsketch.sources.table_files.deletes import Deletes
from distsketch.storage.location import Location
from distsketch.storage.stamps import Stamp


@dataclass(frozen=True)
class DataFile:
    location: Location
    stamp: str  # Changes whenever the file's rows do.
    partitions: dict[str, str | None]
    # Whether only its first bytes can tell if it is data: it is in a folder, with no known ending.
    uncertain: bool = False
    version: Stamp = field(default=Stamp(""), compare=False)  # What each open must find.
    table: TableColumns | None = None  # For a file of a Delta or an Iceberg table.
    deletes: Deletes | None = None  # The rows of it that the table has deleted.

    @property
    def declared(self) -> Collection[str]:
        """The columns of the file's table, and the fields of its structs. A plain file has none."""
        return self.table.paths if self.table else ()

    def stamp_for(self, columns: Sequence[str]) -> str:
        """Return a stamp that also changes if a table gives one of the names to another column."""
        return f"{self.stamp} {self.table.meaning(columns)}" if self.table else self.stamp


class Commit(NamedTuple):
    """One entry of a table's log."""

    is_update: bool  # Whether it may have changed rows, and not only added, deleted or copied them.
    removed: list[Location]  # The files that lost rows.
    added: list[Location]
    rows_deleted: int  # 0 where the log does not say.


class Inventory(NamedTuple):
    """The files of a dataset, and the columns that its tables declare, even those with no file."""

    files: list[DataFile]
    declared: Mapping[str, pa.DataType]
    # For one table, reads the commits that its log still has, from the listed one backwards.
    commits: Callable[[], Iterable[Commit]] = tuple


def declared_types(files: Sequence[DataFile]) -> dict[str, pa.DataType]:
    """Return the columns that the tables among the files declare."""
    tables = {id(file.table): file.table for file in files if file.table}
    return {name: type_ for table in tables.values() for name, type_ in table.types.items()}
