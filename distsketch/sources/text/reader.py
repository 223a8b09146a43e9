"""From a piece of a text file to batches, with the file and the line of any fault."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.expr.columns import Spelling
from distsketch.expr.names import Scope
from distsketch.expr.query import Batch, Query
from distsketch.expr.readings import read_as, with_points
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import NUMBERS, booleans, kind
from distsketch.jit import Array
from distsketch.jit.instructions import STRIDE
from distsketch.keys.arrays import from_numpy
from distsketch.sources.batch_sizes import BATCH_ROWS
from distsketch.sources.datafile import DataFile
from distsketch.sources.partitions import constant, values_in_path
from distsketch.sources.text.content import ENCODING_ADVICE, Content, Fault, Stream, fill
from distsketch.sources.text.csv import Csv
from distsketch.sources.text.fields import (
    ESCAPED,
    LF,
    NESTED,
    Fields,
    Format,
    Splitter,
    column_of,
    whole_lines,
)
from distsketch.sources.text.jsonl import JsonLines, NewField
from distsketch.sources.text.nested import NESTED_KINDS, read_nested
from distsketch.sources.text.options import TextOptions
from distsketch.storage.output import CSV_RESULT

# Enough rows that the Python around each batch costs little, and few enough to stay in the cache.
_BLOCK_BYTES = 8 << 20
# A piece is longer than the text that proves a cut, and has work enough to pay for that.
_LEAST_PIECE_BYTES, _MOST_PIECE_BYTES = 16 << 20, 256 << 20
_MOST_FIELDS = 1000  # At the top level of JSON Lines, where all of them are wanted.


@dataclass(frozen=True)
class TextFile:
    """A file or a pipe whose first lines have been read."""

    file: DataFile
    content: Content
    format: Format

    @classmethod
    def of(
        cls, file: DataFile, content: Content, options: TextOptions, wanted: Sequence[str]
    ) -> "TextFile":
        """Read the first lines. In CSV, the `wanted` names show which is the header."""
        if options.format_of(file.location.name) == "jsonl":
            return cls(file, content, JsonLines.of(content))
        return cls(file, content, Csv.of(content, file.location.name, wanted, options))

    @property
    def is_result(self) -> bool:
        """Whether a command of distsketch wrote the file, with -o."""
        return isinstance(self.format, Csv) and bool(CSV_RESULT.match(self.format.header))

    @property
    def likely_rows(self) -> int:
        head = self.format.head
        return math.ceil(max(0, self.content.likely_size - head.start) / head.row_bytes)

    def pieces(self, least_rows: int) -> list["Piece"]:
        """Cut the file into equal pieces, each of about `least_rows` or more, if it can be cut."""
        size = self.content.size or 0
        least = min(
            max(least_rows * self.format.head.row_bytes, _LEAST_PIECE_BYTES), _MOST_PIECE_BYTES
        )
        count = max(1, int(size // least))
        step = size // count + 1
        cuts, rows = range(step, size, step), -(-self.likely_rows // count)
        return [
            Piece(self.file, self.content, self.format, rows, cuts, n) for n in range(len(cuts) + 1)
        ]


@dataclass(frozen=True)
class Piece(TextFile):
    """The rows of a file between two cuts. A cut is made where a row starts, soon after a byte."""

    rows: int  # An estimate.
    cuts: range = range(0)  # All the bytes at which the file may be cut.
    number: int = 0  # Of the cuts before it.

    def bounds(self) -> tuple[int, int | None]:
        """Return its first byte, and the one after its last unless that is the end of the file."""
        start = self._cut(self.number - 1) if self.number else self.format.head.start
        later = filter(None, map(self._cut, range(self.number, len(self.cuts))))
        return (0, 0) if start is None else (start, next(later, None))

    @contextmanager
    def opened(self, start: int, end: int | None) -> Iterator[Stream]:
        """Give the text from a row on. A `Fault` becomes a `DistsketchError` with its line."""
        try:
            with self.content.open(start, end) as stream:
                yield stream
        except Fault as fault:
            raise fault.located(self.content, self._lines_before(start)) from None

    def _lines_before(self, start: int) -> int:
        """Count the lines before a row. Raises `DistsketchError` for the first fault among them."""
        head, lines = self.format.head, 0
        if start > head.start:
            with self.opened(head.start, start) as stream:
                for block in _blocks(stream, self, self.format.splitter([])):
                    lines = block.line + block.fields.line_count
        return head.lines + lines

    def _cut(self, number: int) -> int | None:
        return self.format.row_start(self.content, self.cuts[number])


@dataclass(frozen=True)
class ReadPlan:
    """What planning decided from all the files, so that every shard gives the same columns."""

    query: Query
    types: Mapping[str, pa.DataType]  # Of each column that the query reads.
    spelling: Spelling
    has_commas: bool  # Whether numbers have a decimal comma.
    awaited: Sequence[str] = ()  # Fields of a pipe that are not known to exist until they come.


class _Block(NamedTuple):
    text: Array
    fields: Fields
    line: int  # The lines before it, from where reading began.


def read_pieces(pieces: Sequence[Piece], plan: ReadPlan) -> Generator[Batch, None, None]:
    """Yield once every row that passes the filter. The same pieces give the same batches."""
    for piece in pieces:
        start, end = piece.bounds()
        if start != end:
            with piece.opened(start, end) as stream:
                yield from _PieceReader(piece, plan).batches(stream, is_last=end is None)


def all_fields(piece: Piece, paths: Sequence[str]) -> JsonLines:
    """Read a piece of JSON Lines to learn all its top-level fields, and which of `paths` it has."""
    assert isinstance(piece.format, JsonLines)
    known = replace(piece.format, is_closed=True)
    split = known.splitter(paths)

    def learn(text: Array, size: int) -> Fields:
        nonlocal known, split
        try:
            return split(text, size)
        except NewField as new:
            fields = replace(known, is_closed=False).splitter(paths)(text, len(new.row))
            earlier, known = known, known.with_fields_of([new.row])
        if known.head == earlier.head:
            raise Fault("it has a new field, and a string with an escape that JSON forbids", 0)
        if len(known.head.names) > _MOST_FIELDS:
            raise Fault(f"by here, the fields are past the limit of {_MOST_FIELDS:,}", 0)
        split = known.splitter(paths)
        return fields

    with piece.opened(*piece.bounds()) as stream:
        for _, fields, _ in _blocks(stream, piece, learn):
            found = compress(paths, fields.spans[:, :, 2].max(axis=0, initial=0))
            known = replace(known, paths=tuple(dict.fromkeys([*known.paths, *found])))
    return replace(known, is_closed=False)


def _blocks(stream: Stream, piece: Piece, split: Splitter) -> Iterator[_Block]:
    """Yield the rows of a stream, a buffer at a time. Each is gone once the next is asked for."""
    most_bytes = piece.format.most_bytes
    buffer = np.empty(most_bytes + _BLOCK_BYTES + 2 * STRIDE, np.uint8)
    size = line = 0
    is_at_end = False
    while not is_at_end:
        try:
            more = fill(stream, buffer.data[size : size + _BLOCK_BYTES])
            size, is_at_end = size + more, more < _BLOCK_BYTES
            if is_at_end and size and buffer[size - 1] != LF:
                buffer[size], size = LF, size + 1
            done, end = 0, whole_lines(buffer, size)
            while done < end and (fields := split(buffer[done:], end - done)).used:
                yield _Block(buffer[done:], fields, line)
                done, line = done + fields.used, line + fields.line_count
            size -= done
            if size > most_bytes + 1 or (size and is_at_end):
                raise piece.format.unfinished(is_at_end)
        except Fault as fault:
            raise Fault(str(fault), line + fault.line) from None
        buffer[:size] = buffer[done : done + size]


class _PieceReader:
    def __init__(self, piece: Piece, plan: ReadPlan) -> None:
        self._piece, self._plan, self._source = piece, plan, str(piece.content)
        in_path, find = values_in_path(piece.file), plan.spelling.find
        self._stored: dict[str, str] = {}  # The file's own name for each column that it may hold.
        self._awaited = set(plan.awaited)
        self._constants: dict[str, pa.Array] = {}
        for name, type_ in plan.types.items():
            if (own := find(name, piece.format.head.names)) is not None:
                self._stored[name] = own
            elif (folder := find(name, in_path)) is not None:
                self._constants[name] = constant(in_path[folder], type_)
            elif isinstance(piece.format, JsonLines):
                self._stored[name] = name
            else:
                self._constants[name] = pa.nulls(1)

    def batches(self, stream: Stream, *, is_last: bool) -> Iterator[Batch]:
        """Raises `Fault`. Rows of empty fields count, unless they end the file."""
        split, empty_rows = self._piece.format.splitter(list(self._stored.values())), 0
        for text, fields, line in _blocks(stream, self._piece, split):
            if len(fields.spans):
                yield from self._of_nulls(empty_rows, line)
                yield self._located(text, fields.spans, fields.lines, line)
                empty_rows = 0
            empty_rows += fields.empty_rows
        if not is_last:
            yield from self._of_nulls(empty_rows, 0)
        if self._awaited:
            names = self._piece.format.head.names
            raise Scope(names, self._source).unknown(min(self._awaited))

    def _of_nulls(self, rows: int, line: int) -> Iterator[Batch]:
        for start in range(0, rows, BATCH_ROWS):
            size = min(BATCH_ROWS, rows - start)
            spans = np.zeros((size, len(self._stored), 3), np.int32)
            yield self._located(np.zeros(STRIDE, np.uint8), spans, np.zeros(size, np.int32), line)

    def _located(self, text: Array, spans: Array, lines: Array, line: int) -> Batch:
        """Return the batch of some rows. If they fail, halve them to find the first that does."""
        try:
            return self._batch(text, spans)
        except DistsketchError as error:
            if len(spans) > 1:
                half = len(spans) // 2
                self._located(text, spans[:half], lines[:half], line)
                self._located(text, spans[half:], lines[half:], line)
            problem = str(error).removeprefix(f"{self._source}: ").rstrip(".")
            raise Fault(problem, line + int(lines[0])) from None

    def _batch(self, text: Array, spans: Array) -> Batch:
        columns = {
            name: self._column(text, spans, slot, name) for slot, name in enumerate(self._stored)
        }
        if self._constants:
            zeros = from_numpy(np.zeros(len(spans), np.int32))
            for name, value in self._constants.items():
                is_null = value.type == pa.null()
                columns[name] = (
                    pa.nulls(len(spans))
                    if is_null
                    else pa.DictionaryArray.from_arrays(zeros, value)
                )
        return self._plan.query.batch(columns, self._source)

    def _column(self, text: Array, spans: Array, slot: int, name: str) -> pa.Array:
        array, forms = column_of(text, spans, slot)
        if array.null_count < len(array):
            self._awaited.discard(name)
        try:
            if np.frombuffer(array.buffers()[2], np.uint8).max(initial=0) > 127:
                array.validate(full=True)
        except pa.ArrowInvalid:
            raise DistsketchError(f"the column '{name}' is not UTF-8. {ENCODING_ADVICE}") from None
        try:
            for form in (ESCAPED, NESTED):
                if (has_form := forms == form).any():
                    mask = booleans(has_form)
                    values = self._piece.format.decoded(form, array.filter(mask))
                    array = pc.replace_with_mask(array, mask, values)
            type_ = self._plan.types[name]
            if self._plan.has_commas and kind(type_) in NUMBERS:
                array = with_points(array)
            return (
                read_nested(array, type_) if kind(type_) in NESTED_KINDS else read_as(array, type_)
            )
        except (DistsketchError, ExpressionError) as error:
            raise DistsketchError(f"column '{name}': {error}") from None
