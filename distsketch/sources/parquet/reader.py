"""Reading a shard of Parquet: the filter's columns first, and the others only where rows pass."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError, prefixed
from distsketch.expr.columns import Spelling, column_at
from distsketch.expr.functions.predicates import compare
from distsketch.expr.query import Batch, Query
from distsketch.expr.untyped import NULL_WORD
from distsketch.keys.arrays import from_numpy, unwrapped
from distsketch.keys.literals import from_text
from distsketch.sources.datafile import DataFile
from distsketch.sources.files import MANY_PIECES
from distsketch.sources.parquet.batches import MOST_ROWS, ColumnReader
from distsketch.sources.parquet.cursor import Cursor, RawBatch
from distsketch.sources.parquet.file_schema import FileSchema
from distsketch.sources.parquet.open_file import (
    OpenFile,
    attempts,
    one_after_another,
    open_file,
    with_open_file,
)
from distsketch.sources.parquet.polars_decoder import PolarsDecoder
from distsketch.sources.parquet.shards import Piece
from distsketch.sources.parquet.times import Columns, with_nanoseconds
from distsketch.sources.partitions import constant, values_in_path

# Under a filter, row groups are first taken one at a time, but tiny ones in spans of this many
# rows: starting on a span costs about as much as reading them.
_LEAST_SPAN_ROWS = 1 << 14
_JOINED_BYTES = 4 << 20  # Small files are joined into batches of about this size.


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
    if len(pieces) >= MANY_PIECES and any(piece.alike for piece in pieces):
        for kind, alike in groupby(pieces, partial(_kind_of, plan)):
            run = list(alike)
            yield from _read_together(run, plan) if kind else _read_apart(run, plan)
    else:
        yield from _read_apart(pieces, plan)


def _read_apart(pieces: Sequence[Piece], plan: ReadPlan) -> Iterator[Batch]:
    remote = bool(pieces) and pieces[0].file.location.answers_at_once
    return one_after_another(partial(_with_retries, plan), pieces, remote=remote)


def _kind_of(plan: ReadPlan, piece: Piece) -> tuple[object, ...] | None:
    """Return what small files must have in common to be read together, or None for a large one."""
    if piece.alike is None:
        return None
    in_path = values_in_path(piece.file) if plan.partition_types else {}
    folders = [
        in_path.get(plan.spelling.find(name, in_path) or name) for name in plan.partition_types
    ]
    return piece.alike, id(piece.queries[0]), folders


def _read_together(pieces: Sequence[Piece], plan: ReadPlan) -> Iterator[Batch]:
    """Read small files whole, and do all the rest of the work once for many of them."""
    first, query = pieces[0].file, pieces[0].queries[0]
    columns = with_open_file(first, partial(_FileColumns, first, plan))
    stored = {name: columns.stored[name] for name in query.columns if name in columns.stored}
    if not stored:
        yield from _read_apart(pieces, plan)
        return
    leaves = sorted({column.leaves[0] for column in stored.values()})
    # As a dictionary, a long text that many rows share takes the memory of one copy.
    read = partial(OpenFile.read_whole, leaves=leaves, as_dictionaries=columns.text_leaves)
    tables, rows, size = [], 0, 0
    for number, piece in enumerate(pieces, 1):
        tables.append(table := with_open_file(piece.file, read))
        if len(table) != piece.rows:
            raise _changed(piece.file)
        rows, size = rows + piece.rows, size + table.get_total_buffer_size()
        if rows >= MOST_ROWS or size >= _JOINED_BYTES or number == len(pieces):
            (joined,) = pa.concat_tables(tables).combine_chunks().to_batches()
            arrays = {name: column_at(joined, column.path) for name, column in stored.items()}
            for part in columns.meant(RawBatch(rows, arrays, {}), query.columns, 0):
                yield query.batch(part, f"{piece.file.location} or a file before it")
            tables, rows, size = [], 0, 0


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
        self._source = str(piece.file.location)
        self._last_fetched: int | None = None  # The last span whose later columns were read.
        sizes = opened.group_rows
        if sum(sizes[group] for group in piece.groups if group < len(sizes)) != piece.rows:
            raise _changed(piece.file)
        self._columns = _FileColumns(piece.file, plan, opened)
        self._polars = PolarsDecoder(opened, plan.rows)

    def batches(self) -> Iterator[Batch]:
        pairs = zip(self._piece.groups, self._piece.queries, strict=True)
        for _, alike in groupby(pairs, lambda pair: id(pair[1])):
            groups, queries = zip(*alike, strict=True)
            yield from self._batches_of(groups, queries[0])

    def _batches_of(self, groups: Sequence[int], query: Query) -> Iterator[Batch]:
        names, filtering = query.columns, query.filter_columns
        is_filtered = any(name in self._columns.stored for name in filtering)
        first = self._reader(filtering if is_filtered else names)
        rest = self._reader([name for name in names if is_filtered and name not in filtering])
        self._opened.will_read(groups, first.leaves)
        spans, joined = list(self._spans(groups, is_filtered=is_filtered)), 1
        self._last_fetched = None
        for number, span in enumerate(spans):
            # While rows keep passing, longer spans share their set-up, and Polars decodes ahead.
            joined = 2 * joined if self._last_fetched == number - 1 else 1
            if self._opened.is_plain and not self._plan.in_fixed_order:
                _extend(spans, number, joined)
            others = Cursor(self._fetched(rest, spans, number)) if rest.leaves else None
            rows_before, start = self._opened.first_rows[span[0]], 0
            for rows in first.batches(span):
                yield from self._selected(query, rows, others, rows_before + start, start)
                start += rows.count
            if start != self._opened.rows_in(span):
                raise _changed(self._piece.file)

    def _selected(
        self, query: Query, rows: RawBatch, others: Cursor | None, first_row: int, start: int
    ) -> Iterator[Batch]:
        """Yield what passes of some rows, which start at `start` in a span of row groups."""
        passed = None
        if query.narrows:
            masks = self._masks(query, rows, first_row)
            if not any(mask.true_count for mask in masks):
                return
            if len(masks) == 1:  # Else INT96 split the rows, and each part is filtered again.
                passed = masks[0]
        done = 0
        for part in [rows] if others is None else others.beside(rows, start):
            own = None if passed is None else passed.slice(done, part.count)
            if own is None or own.true_count:
                split = list(self._columns.meant(part, query.columns, first_row + done))
                for columns in split:
                    yield query.batch(columns, self._source, own if len(split) == 1 else None)
            done += part.count

    def _masks(self, query: Query, rows: RawBatch, first_row: int) -> list[pa.Array]:
        """Return which rows pass, for each part that the rows come in."""
        parts = list(self._columns.meant(rows, query.filter_columns or query.columns, first_row))
        with prefixed(f"{self._source}:"):
            return [query.wanted(columns) for columns in parts]

    def _reader(self, names: Sequence[str]) -> ColumnReader:
        stored = self._columns.stored
        return ColumnReader(
            self._opened, {n: stored[n] for n in names if n in stored}, self._polars
        )

    def _spans(self, groups: Sequence[int], *, is_filtered: bool) -> Iterator[list[int]]:
        """Cut row groups into consecutive runs, of which the later columns are read or not."""
        least = _LEAST_SPAN_ROWS if is_filtered else self._piece.rows
        if self._plan.in_fixed_order and self._plan.query.filters:
            least = 1
        return self._opened.spans(groups, least)

    def _fetched(
        self, reader: ColumnReader, spans: list[list[int]], number: int
    ) -> Iterator[RawBatch]:
        """Read a span. If the one before it was read too, the next is likely to be, so fetch it."""
        ahead = 2 if self._last_fetched == number - 1 else 1
        self._last_fetched = number
        for span in spans[number : number + ahead]:
            self._opened.will_read(span, reader.leaves)
        yield from reader.batches(spans[number])


class _FileColumns:
    """Where one file has each column of a job: stored in it, in its path, or nowhere."""

    def __init__(self, file: DataFile, plan: ReadPlan, opened: OpenFile) -> None:
        self._plan, self._source = plan, str(file.location)
        schema, in_path = FileSchema(opened.parquet(), file), values_in_path(file)
        self.stored = {name: schema.column(own) for name, own in self._own(schema.paths).items()}
        self._ranges = {name: schema.ranges[own] for name, own in self._own(schema.ranges).items()}
        self._folders = {name: in_path[own] for name, own in self._own(in_path).items()}
        self.text_leaves = opened.text_leaves(self.stored.values())

    def meant(self, rows: RawBatch, names: Sequence[str], first_row: int) -> Iterator[Columns]:
        """Give rows their meaning, and add the columns that are not stored in them."""
        columns = dict(rows.columns)
        for name in names:
            if name in self._ranges:
                index = self._ranges[name][first_row : first_row + rows.count]
                columns[name] = from_numpy(index.start + index.step * np.arange(rows.count))
            elif name not in columns and name not in self._folders:
                columns[name] = pa.nulls(rows.count)
        with prefixed(f"{self._source},"):
            for part in with_nanoseconds(columns, rows.wrapped):
                count = len(next(iter(part.values()))) if part else rows.count
                yield {name: self._column(name, part, count) for name in names}

    def _own(self, names: Collection[str]) -> dict[str, str]:
        """Map each needed column that is among some of the file's names to its spelling there."""
        find = self._plan.spelling.find
        found = {name: find(name, names) for name in self._plan.query.columns}
        return {name: own for name, own in found.items() if own is not None}

    def _column(self, name: str, columns: Columns, count: int) -> pa.Array:
        with prefixed(f"column '{name}':"):
            if name in self.stored:
                columns = {name: self._repaired(name, columns[name])}
            if name not in self._folders:
                return columns[name]
            type_ = self._plan.partition_types[name]
            return _partition_column(self._folders[name], type_, columns.get(name), count)

    def _repaired(self, name: str, array: pa.Array) -> pa.Array:
        column, zone = self.stored[name], self._plan.int96_zones.get(name)
        array = column.repaired(array)
        if zone and column.has_int96 and pa.types.is_timestamp(array.type) and not array.type.tz:
            return array.view(pa.timestamp(array.type.unit, zone))
        return array


def _extend(spans: list[list[int]], number: int, most: int) -> None:
    """Move into a span those that follow it with no gap, until it is made of `most`."""
    for _ in range(min(most, len(spans) - number) - 1):
        if spans[number + 1][0] == spans[number][-1] + 1:
            spans[number] += spans.pop(number + 1)


def _changed(file: DataFile) -> DistsketchError:
    return DistsketchError(
        f"{file.location} does not have the rows that its footer gave. "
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
