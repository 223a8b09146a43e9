"""The files that two versions of a table have in common, which cancel in a difference."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from distsketch.sources.datafile import DataFile
from distsketch.sources.table_files.columns import TableColumns


class Split(NamedTuple):
    before: list[DataFile]  # Only in the first version.
    after: list[DataFile]  # Only in the second.
    shared: list[DataFile]  # As the second version has them.


def split_shared(
    before: Sequence[DataFile], after: Sequence[DataFile], columns: Sequence[str] | None = None
) -> Split:
    """Set apart the table files that give both sides the same rows of the columns, or of all.

    A file is not shared if rows were deleted from it in between, or if a column's name has come
    to mean another of its columns. Files of no table are never shared.
    """

    @cache
    def agree(first: TableColumns, second: TableColumns) -> bool:
        return first.meaning(columns) == second.meaning(columns)

    def is_shared(old: DataFile | None, new: DataFile) -> bool:
        if old is None or old.table is None or new.table is None:
            return False
        # Only the values of the partitions count: their columns may have been renamed.
        in_one_partition = list(old.partitions.values()) == list(new.partitions.values())
        return old.stamp == new.stamp and in_one_partition and agree(old.table, new.table)

    earlier = {file.location.path: file for file in before}
    shared = [file for file in after if is_shared(earlier.get(file.location.path), file)]
    paths = {file.location.path for file in shared}
    return Split(
        [file for file in before if file.location.path not in paths],
        [file for file in after if file.location.path not in paths],
        shared,
    )
