"""Cutting and joining batches of Arrow rows, to a size that is quick to encode and small."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from distsketch.expr.query import Batch

# Enough rows that the Python around each batch costs little, unless they exceed the bytes.
BATCH_ROWS, _BATCH_BYTES = 1 << 17, 8 << 20
_SMALL_SHARE = 1 / 8  # Of that, past which copying a batch costs more than the Python it saves.
_VIEW_BYTES = 16  # A string view is its length as an int32, and then where to find its text.


def resized(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield the same rows in the same order. Large batches are cut, and small ones are joined."""
    waiting: list[pa.RecordBatch] = []
    fullness = 0.0
    for batch in batches:
        if not batch.num_rows:
            continue
        share = _share_of_a_batch(batch)
        is_small = share < 0.25 and not any(_has_dictionary(field.type) for field in batch.schema)
        if waiting and not (is_small and fullness + share <= 1):
            yield pa.concat_batches(waiting)
            waiting, fullness = [], 0.0
        if is_small:
            waiting.append(batch)
            # Many tiny batches take more memory for themselves than for their rows.
            fullness += max(share, 1 / 1024)
        else:
            rows = -(-batch.num_rows // int(np.ceil(share)))
            yield from (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))
    if waiting:
        yield pa.concat_batches(waiting)


def _share_of_a_batch(batch: pa.RecordBatch) -> float:
    size = sum(map(_bytes_by_row, batch.columns))
    return float(max(batch.num_rows / BATCH_ROWS, size / _BATCH_BYTES))


def _bytes_by_row(column: pa.Array) -> int:
    """Return the bytes that grow with the rows once they are read, as a dictionary's do not."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return int(column.indices.nbytes)
    if pa.types.is_struct(kind):
        return sum(_bytes_by_row(column.field(i)) for i in range(kind.num_fields))
    if kind in (pa.string_view(), pa.binary_view()):  # Many views can share one long text.
        views = np.frombuffer(column.buffers()[1], np.int32).reshape(-1, _VIEW_BYTES // 4)
        lengths = views[column.offset : column.offset + len(column), 0]
        return max(int(lengths.sum()), _VIEW_BYTES * len(column))
    if pa.types.is_run_end_encoded(kind):
        return _bytes_by_row(column.values) * len(column) // max(1, len(column.values))
    return _bytes(column)


def _bytes(column: pa.Array) -> int:
    try:
        return int(column.nbytes)
    except pa.ArrowException:  # Arrow cannot measure a slice of every type.
        return int(column.get_total_buffer_size())


def _has_dictionary(kind: pa.DataType) -> bool:
    """Joining two dictionaries copies them, and fails where their codes are too narrow."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return True
    if isinstance(kind, pa.BaseExtensionType):
        return _has_dictionary(kind.storage_type)
    return any(_has_dictionary(kind.field(i).type) for i in range(kind.num_fields))


# With 1,000 groups this gives each about 1,000 rows, which take as long as the call that adds them.
_ROWS, _BYTES = 1 << 20, 32 << 20
_ROWS_PER_ENTRY = 12


def gathered(batches: Iterable[Batch], least_rows: int = _ROWS) -> Iterator[Batch]:
    """Yield the same rows in longer batches. Only batches of one file and one schema are joined."""
    run: list[Batch] = []
    rows = size = 0
    for batch in batches:
        if run and shape_of(batch) != shape_of(run[0]):
            yield from _joined(run)
            rows = size = 0
        run.append(batch)
        rows += len(batch.keys[0])
        # To unite large dictionaries takes longer than a batch's fixed cost.
        rows += _ROWS_PER_ENTRY * sum(len(getattr(key, "dictionary", ())) for key in batch.keys)
        if rows >= least_rows or (size := size + sum(map(_bytes, columns_of(batch)))) >= _BYTES:
            yield from _joined(run)
            rows = size = 0
    yield from _joined(run)


def small_ones_joined(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Yield the same rows, with small batches of one schema joined. They get the first's source."""
    run: list[Batch] = []
    fullness = 0.0
    for batch in batches:
        size = sum(column.get_total_buffer_size() for column in columns_of(batch))
        share = max(len(batch.keys[0]) / BATCH_ROWS, size / _BATCH_BYTES, 1 / 1024)
        if run and (share > _SMALL_SHARE or shape_of(batch)[1] != shape_of(run[0])[1]):
            yield from _joined(run)
            fullness = 0.0
        run.append(batch)
        fullness += share
        if fullness > _SMALL_SHARE:
            yield from _joined(run)
            fullness = 0.0
    yield from _joined(run)


def _joined(run: list[Batch]) -> list[Batch]:
    """Empty `run`, and return its rows as one batch if Arrow can join them."""
    batches, run[:] = list(run), []
    if len(batches) < 2:
        return batches
    try:
        columns = [pa.concat_arrays(parts) for parts in zip(*map(columns_of, batches), strict=True)]
    except pa.ArrowException:  # Such as dictionaries that hold nulls, or that outgrow their codes.
        return batches
    weights = None if batches[0].weights is None else columns.pop()
    masks = zip(*(batch.sides or () for batch in batches), strict=True)
    return [Batch(batches[0].source, columns, weights, tuple(map(np.concatenate, masks)) or None)]


def columns_of(batch: Batch) -> list[pa.Array]:
    return batch.keys if batch.weights is None else [*batch.keys, batch.weights]


def shape_of(batch: Batch) -> tuple[str, list[pa.DataType]]:
    """Return what batches must have in common to be joined: their file, and their types."""
    return batch.source, [column.type for column in columns_of(batch)]
