"""Where the fields of some rows lie in a buffer of text, and how they become Arrow arrays.

A format's kernel fills a table of spans, with one for each row and wanted column: the field's first
byte, the byte after its last, and its form. No other field is copied or decoded.
"""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from distsketch.expr.values import TEXT
from distsketch.jit import Array, i64, kernel
from distsketch.jit.instructions import STRIDE, copy_stride
from distsketch.sources.batch_sizes import BATCH_ROWS
from distsketch.sources.text.content import ENCODING_ADVICE, Content, Fault, bytes_at

# The forms of a field. The bytes of a plain one are its value, and its format decodes the others.
NULL, PLAIN, ESCAPED, NESTED = range(4)
LF, CR, QUOTE, SPACE, TAB = b'\n\r" \t'
LINE_END = re.compile(rb"\r?\n|\r(?=[^\n])")
_HEAD_BYTES, _HEAD_LINES = 1 << 16, 8  # A head has so many bytes, or more if it has fewer lines.
# How files begin that are not UTF-8 text, with what to do about each.
_OTHER_STARTS = {
    (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", *(b"BZh%d1AY" % n for n in range(1, 10))): (
        "it is compressed. Give it the ending .gz, .zst or .bz2, or pipe it through zcat"
    ),
    (b"PK\x03\x04",): "it is a zip archive or a workbook. Unpack it, or save it as CSV",
    (b"PAR1\x15",): "it is Parquet, which is read from a file and without --input-format",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): f"it is not UTF-8. {ENCODING_ADVICE}",
}
_MOST_SPANS = 1 << 21  # 24 MB, which bounds the rows of a batch where the columns are many.


class Fields(NamedTuple):
    """The whole rows at the start of a buffer."""

    spans: Array  # By row and column.
    lines: Array  # For each row, the lines in the buffer before it.
    used: int  # The bytes up to the first that is in none of these rows.
    line_count: int  # In those bytes.
    empty_rows: int = 0  # Rows of empty fields that follow these, and that are among those bytes.


# Takes a buffer and how many bytes of it to read, which end with a line. Raises `Fault`.
Splitter = Callable[[Array, int], Fields]


@dataclass(frozen=True)
class Head:
    """What the start of a file shows."""

    names: tuple[str, ...]
    start: int  # The bytes above its first row.
    lines: int  # The lines above its first row.
    row_bytes: float  # The mean of its first rows, for estimates alone.


class Format(Protocol):
    """How the rows of one file are written."""

    @property
    def head(self) -> Head: ...

    @property
    def most_bytes(self) -> int:
        """The limit on one row."""

    def splitter(self, columns: Sequence[str]) -> Splitter:
        """Return the function that finds some columns, by the names that this file has for them."""

    def decoded(self, form: int, fields: pa.Array) -> pa.Array:
        """Return the values of fields that are not plain. Raises `DistsketchError`."""

    def row_start(self, content: Content, offset: int) -> int | None:
        """Return where a row starts, soon after a byte, or None if the text there cannot tell."""

    def unfinished(self, is_at_end: bool) -> Fault:
        """Say what is wrong with a row that does not end, within the limit or the file."""


def first_lines(content: Content, most_bytes: int) -> tuple[int, list[bytes]]:
    """Return the bytes of a byte-order mark, and the first lines after it with their ends.

    Raises `DistsketchError` if they are plainly no text, or if the first is past the limit.
    """
    for size in (_HEAD_BYTES, _HEAD_BYTES << 4, most_bytes + _HEAD_BYTES):
        head = bytes_at(content, 0, size)
        text = head.removeprefix(codecs.BOM_UTF8)
        lines = text.splitlines(keepends=True)
        if len(head) < size or len(lines) > _HEAD_LINES:
            break
    problems = [problem for starts, problem in _OTHER_STARTS.items() if text.startswith(starts)]
    if lines and b"\0" in lines[0]:
        problems.append(f"it is not UTF-8 text. {ENCODING_ADVICE}")
    if lines and len(lines[0]) > most_bytes:
        problems.append(f"it is longer than the limit of {most_bytes >> 20} MiB")
    if problems:
        raise Fault(problems[0], 0).located(content)
    return len(head) - len(text), lines[:-1] if len(head) == size else lines


def buffer_of(text: bytes) -> Array:
    """Return a copy of some text that a kernel may read."""
    return np.frombuffer(bytearray(text + bytes(STRIDE)), np.uint8)


def empty_tables(columns: int) -> tuple[Array, Array]:
    """Return room for the `spans` and the `lines` of a batch."""
    rows = max(1, min(BATCH_ROWS, _MOST_SPANS // max(columns, 1)))
    return np.empty((rows, columns, 3), np.int32), np.empty(rows, np.int32)


def column_of(text: Array, spans: Array, column: int) -> tuple[pa.Array, Array]:
    """Return the bytes of one column's fields, which may not be UTF-8, and the form of each."""
    offsets, forms = _measure(spans, column)
    characters = pa.allocate_buffer(int(offsets[-1]) + STRIDE)
    _copy(text, spans, column, offsets, np.frombuffer(characters, np.uint8))
    valid = None if forms.all() else pa.py_buffer(np.packbits(forms, bitorder="little"))
    buffers = [valid, pa.py_buffer(offsets), characters.slice(0, int(offsets[-1]))]
    return pa.Array.from_buffers(TEXT, len(spans), buffers), forms


@kernel
def _measure(spans: Array, column: int) -> tuple[Array, Array]:
    offsets, forms = np.empty(len(spans) + 1, np.int64), np.empty(len(spans), np.uint8)
    offsets[0] = total = 0
    for row in range(len(spans)):
        forms[row] = spans[row, column, 2]
        if forms[row] != NULL:
            total += spans[row, column, 1] - spans[row, column, 0]
        offsets[row + 1] = total
    return offsets, forms


@kernel
def _copy(text: Array, spans: Array, column: int, offsets: Array, characters: Array) -> None:
    """Copy whole strides. What one writes past its field, the next field overwrites."""
    for row in range(len(spans)):
        source, target = i64(spans[row, column, 0]), offsets[row]
        while target < offsets[row + 1]:
            copy_stride(text, source, characters, target)
            source, target = source + STRIDE, target + STRIDE


@kernel
def whole_lines(text: Array, size: int) -> int:
    """Count the bytes up to the last line end. A CR at the very end may be half of one."""
    if size and text[size - 1] == CR:
        size -= 1
    while size and text[size - 1] != LF and text[size - 1] != CR:
        size -= 1
    return size
