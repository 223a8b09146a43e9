"""Reading one file as its table sees it: under the table's names, and without deleted rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.keys.arrays import from_numpy
from distsketch.sources.table_files.columns import TableColumns
from distsketch.sources.table_files.deletes import Positions


class TableReader:
    """Replaces the `reader` of a ParquetFile, to rename its columns and drop its deleted rows.

    It has only the members that do so, so that any other way to read the rows fails.
    """

    def __init__(
        self, parquet: pq.ParquetFile, columns: TableColumns, deleted: Callable[[], Positions]
    ) -> None:
        self._reader, self._columns, self._deleted = parquet.reader, columns, deleted
        self.stored_schema = stored = self._reader.schema_arrow
        self.metadata = self._reader.metadata
        self.schema_arrow = columns.renamed(stored)
        self.column_paths = columns.leaf_paths(stored, self._reader.column_paths)

    def set_batch_size(self, rows: int) -> None:
        self._reader.set_batch_size(rows)

    def iter_batches(
        self, rows: int, groups: Sequence[int], leaves: Sequence[int], **options: Any
    ) -> Iterator[pa.RecordBatch]:
        deleted, start = deleted_among(self._deleted(), self.metadata, groups), 0
        for stored in self._reader.iter_batches(rows, groups, leaves, **options):
            batch = self._columns.renamed_batch(stored)
            first, last = np.searchsorted(deleted, [start, start + stored.num_rows])
            if first < last:
                kept = np.delete(np.arange(stored.num_rows), deleted[first:last] - start)
                batch = batch.take(from_numpy(kept))
            start += stored.num_rows
            if batch.num_rows:
                yield batch


def deleted_among(
    deleted: Positions, metadata: pq.FileMetaData, groups: Sequence[int]
) -> Positions:
    """Renumber a file's deleted rows, as if it held only those row groups."""
    if not len(deleted):
        return deleted
    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    starts = np.cumsum([0, *sizes])
    parts, rows_before = [deleted[:0]], 0
    for group in groups:
        first, last = np.searchsorted(deleted, starts[group : group + 2])
        parts.append(deleted[first:last] - starts[group] + rows_before)
        rows_before += sizes[group]
    return np.concatenate(parts)
