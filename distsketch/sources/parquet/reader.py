"""Reading a shard of Parquet: the filter's columns first, and the others only where rows pass."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.expr.columns import Spelling
from distsketch.expr.functions.predicates import compare
from distsketch.expr.query import Batch, Query
from distsketch.expr.untyped import NULL_WORD
from distsketch.keys.arrays import from_numpy, unwrapped
from distsketch.keys.literals import from_text
from distsketch.sources.parquet import decimals
from distsketch.sources.parquet.batches import ColumnReader
from distsketch.sources.parquet.cursor import Cursor, RawBatch
from distsketch.sources.parquet.file_schema import FileSchema
from distsketch.sources.parquet.open_file import OpenFile, attempts, one_after_another, open_file
from distsketch.sources.parquet.shards import Piece
from distsketch.sources.parquet.times import Columns, with_nanoseconds
from distsketch.sources.partitions import constant, values_in_path

# Under a filter, row groups are taken one at a time, but tiny ones in spans of this many rows:
# starting on a span costs about as much as reading them.
_LEAST_SPAN_ROWS = 1 << 14


@dataclass(frozen=True)
class ReadPlan:
    """What planning decided from all the files, so that every shard gives the same columns."""

    query: Query
    partition_types: dict[str, pa.DataType]
    int96_zones: dict[str, str]  # INT96 columns that other files show to be instants.
    spelling: Spelling
    rows: int  # In all the shards.
    # Whether the weights are floats. Their sum depends on its order, so skipping a row group
    # must change no shard or batch of the others.
    in_fixed_order: bool


def read_shard(pieces: Sequence[Piece], plan: ReadPlan) -> Iterator[Batch]:
    """Yield once every row that passes the filter. The same pieces give the same batches."""
    remote = bool(pieces) and pieces[0].file.location.answers_at_once
    yield from one_after_another(partial(_with_retries, plan), pieces, remote=remote)


def _with_retries(plan: ReadPlan, piece: Piece) -> Iterator[Batch]:
    """Yield the batches of a piece. A read that fails is tried again, from that batch."""
    done = 0
    for attempt in attempts(piece.file.location):
        with attempt:
            for batch in islice(_read_piece(piece, plan), done, None):
                yield batch
                done += 1
            break


def _read_piece(piece: Piece, plan: ReadPlan) -> Iterator[Batch]:
    with open_file(piece.file) as opened:
        yield from _PieceReader(piece, plan, opened).batches()


class _PieceReader:
    def __init__(self, piece: Piece, plan: ReadPlan, opened: OpenFile) -> None:
        self._piece, self._plan, self._opened = piece, plan, opened
        self._query, self._source = plan.query, str(piece.file.location)
        self._last_fetched: int | None = None  # The last span whose later columns were read.
        metadata = opened.metadata
        self._sizes = [metadata.row_group(g).num_rows for g in range(metadata.num_row_groups)]
        if sum(self._sizes[g] for g in piece.groups if g < len(self._sizes)) != piece.rows:
            raise self._changed()
        schema = FileSchema(opened.parquet(), piece.file)
        self._stored = {
            name: schema.column(own) for name, own in self._own_names(schema.paths).items()
        }
        self._ranges = {
            name: schema.ranges[own] for name, own in self._own_names(schema.ranges).items()
        }
        in_path = values_in_path(piece.file)
        self._folders = {name: in_path[own] for name, own in self._own_names(in_path).items()}

    def batches(self) -> Iterator[Batch]:
        names, filtering = self._query.columns, self._query.filter_columns
        is_filtered = any(name in self._stored for name in filtering)
        first = self._reader(filtering if is_filtered else names)
        rest = self._reader([name for name in names if is_filtered and name not in filtering])
        self._opened.will_read(self._piece.groups, first.leaves)
        spans = list(self._spans(is_filtered=is_filtered))
        for number, span in enumerate(spans):
            others = Cursor(self._fetched(rest, spans, number)) if rest.leaves else None
            rows_before, start = sum(self._sizes[: span[0]]), 0
            for rows in first.batches(span):
                yield from self._selected(rows, others, rows_before, start)
                start += rows.count
            if start != self._opened.rows_in(span):
                raise self._changed()

    def _selected(
        self, rows: RawBatch, others: Cursor | None, rows_before: int, start: int
    ) -> Iterator[Batch]:
        """Yield what passes of some rows, which start at `start` in a span of row groups."""
        first_row, passed = rows_before + start, None
        if self._query.filters:
            masks = self._masks(rows, first_row)
            if not any(mask.true_count for mask in masks):
                return
            if len(masks) == 1:  # Else INT96 split the rows, and each part is filtered again.
                passed = masks[0]
        done = 0
        for part in [rows] if others is None else others.beside(rows, start):
            own = None if passed is None else passed.slice(done, part.count)
            if own is None or own.true_count:
                split = list(self._columns(part, self._query.columns, first_row + done))
                for columns in split:
                    yield self._query.batch(columns, self._source, own if len(split) == 1 else None)
            done += part.count

    def _masks(self, rows: RawBatch, first_row: int) -> list[pa.Array]:
        """Return which rows pass, for each part that the rows come in."""
        names = self._query.filter_columns or self._query.columns
        parts = list(self._columns(rows, names, first_row))
        try:
            return [self._query.wanted(columns) for columns in parts]
        except DistsketchError as error:
            raise type(error)(f"{self._source}: {error}") from None

    def _own_names(self, names: Collection[str]) -> dict[str, str]:
        """Map each needed column that is among some of the file's names to its spelling there."""
        find = self._plan.spelling.find
        found = {name: find(name, names) for name in self._query.columns}
        return {name: own for name, own in found.items() if own is not None}

    def _reader(self, names: Sequence[str]) -> ColumnReader:
        columns = {name: self._stored[name] for name in names if name in self._stored}
        with_polars = any(
            pa.types.is_decimal(column.raw_type) for column in columns.values()
        ) and decimals.is_worth_trying(self._piece.rows, sum(self._sizes), self._plan.rows)
        return ColumnReader(self._opened, columns, with_polars=with_polars)

    def _spans(self, *, is_filtered: bool) -> Iterator[list[int]]:
        """Cut the piece into consecutive row groups, of which the later columns are read or not."""
        least = self._piece.rows
        if is_filtered:
            least = 1 if self._plan.in_fixed_order else _LEAST_SPAN_ROWS
        span: list[int] = []
        rows = 0
        for group in self._piece.groups:
            if span and (rows >= least or group != span[-1] + 1):
                yield span
                span, rows = [], 0
            span.append(group)
            rows += self._sizes[group]
        yield span

    def _fetched(
        self, reader: ColumnReader, spans: list[list[int]], number: int
    ) -> Iterator[RawBatch]:
        """Read a span. If the one before it was read too, the next is likely to be, so fetch it."""
        ahead = 2 if self._last_fetched == number - 1 else 1
        self._last_fetched = number
        for span in spans[number : number + ahead]:
            self._opened.will_read(span, reader.leaves)
        yield from reader.batches(spans[number])

    def _columns(self, rows: RawBatch, names: Sequence[str], first_row: int) -> Iterator[Columns]:
        """Give rows their meaning, and add the columns that are not stored in them."""
        columns = dict(rows.columns)
        for name in names:
            if name in self._ranges:
                index = self._ranges[name][first_row : first_row + rows.count]
                columns[name] = from_numpy(index.start + index.step * np.arange(rows.count))
            elif name not in columns and name not in self._folders:
                columns[name] = pa.nulls(rows.count)
        try:
            for part in with_nanoseconds(columns, rows.wrapped):
                count = len(next(iter(part.values()))) if part else rows.count
                yield {name: self._meant(name, part, count) for name in names}
        except DistsketchError as error:
            raise DistsketchError(f"{self._source}, {error}") from None

    def _meant(self, name: str, columns: Columns, count: int) -> pa.Array:
        try:
            if name in self._stored:
                columns = {name: self._repaired(name, columns[name])}
            if name not in self._folders:
                return columns[name]
            type_ = self._plan.partition_types[name]
            return _partition_column(self._folders[name], type_, columns.get(name), count)
        except DistsketchError as error:
            raise DistsketchError(f"column '{name}': {error}") from None

    def _repaired(self, name: str, array: pa.Array) -> pa.Array:
        column, zone = self._stored[name], self._plan.int96_zones.get(name)
        array = column.repaired(array)
        if zone and column.has_int96 and pa.types.is_timestamp(array.type) and not array.type.tz:
            return array.view(pa.timestamp(array.type.unit, zone))
        return array

    def _changed(self) -> DistsketchError:
        return DistsketchError(
            f"{self._source} does not have the rows that its footer gave. "
            "It is damaged, or it changed during the job."
        )


def _partition_column(
    text: str | None, type_: pa.DataType, stored: pa.Array | None, rows: int
) -> pa.Array:
    """Return a partition column. Where the file has it too, the two must agree."""
    if stored is not None and stored.type != pa.null():
        type_ = stored.type
    try:
        value = constant(text, type_)
    except DistsketchError as error:
        if stored is not None:  # The path spells it oddly: the file's column decides.
            return stored
        raise DistsketchError(f"in its path, {error}.") from None
    if stored is None:
        if text is None:
            return pa.nulls(rows)
        codes = from_numpy(np.zeros(rows, np.int32))
        return pa.DictionaryArray.from_arrays(codes, value, safe=False)
    values = pc.unique(unwrapped(stored))
    if text is None:  # Writers also file the empty string, and the text NULL, as they do null.
        agree = set(values.to_pylist()) <= {None, "", NULL_WORD}
    else:
        agree = len(values) == 1 and compare("equal", values, from_text(text)[0]).true_count == 1
    if not agree:
        raise DistsketchError(
            f"the path says {text!r}, but the file holds other values. "
            "Move the file, or drop the column from it."
        )
    return stored
