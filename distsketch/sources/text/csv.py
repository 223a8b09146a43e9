"""The rows of a CSV file, by RFC 4180 but with any separator and any line ends.

A quote opens a field only as its first byte, and is an ordinary letter elsewhere.
"""

import codecs
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import UsageError, count
from distsketch.jit import Array, inlined, kernel, u64
from distsketch.jit.instructions import STRIDE, lowest_bit, matches
from distsketch.sources.text.content import ENCODING_ADVICE, Content, Fault, bytes_at
from distsketch.sources.text.fields import (
    CR,
    ESCAPED,
    LF,
    LINE_END,
    NULL,
    PLAIN,
    QUOTE,
    SPACE,
    TAB,
    Fields,
    Head,
    Splitter,
    buffer_of,
    empty_tables,
    first_lines,
    whole_lines,
)
from distsketch.sources.text.header import find_header, is_padded, total_label
from distsketch.sources.text.options import RAW_TSV, TextOptions, endings

# A cut between shards is proved by reading this far, so a higher limit would slow every large file.
_MOST_BYTES = 4 << 20
_FIRST_WINDOW = 1 << 16
_MARK = tuple(codecs.BOM_UTF8)
_LAST_LINES, _LAST_BYTES = 20, 4096
_OTHER_WIDTH, _AFTER_QUOTE, _UNCLOSED, _TOO_LONG, _TWO_READINGS, _REORDERED = range(1, 7)
_QUOTING = 'Within quotes, write a quote as "", and not as \\"'
_PROBLEMS = {
    _AFTER_QUOTE: f"a quote is not closed, or text follows the closing one. {_QUOTING}",
    _UNCLOSED: f"a quote is not closed. {_QUOTING}",
    _TOO_LONG: f"the row is longer than the limit of {_MOST_BYTES >> 20} MiB, "
    "or a quote is not closed",
    _TWO_READINGS: "a quote opens a field of several lines, but each of them could also be a row. "
    "If it is one field, add --input-format csv",
    _REORDERED: "it has the header's names in another order. If files were joined, name them "
    "apart. If it is a row, put one of its fields in quotes",
}
# What a quote at the start of a field is. Between tabs, writers differ.
_OPENS_FIELD, _MAY_BE_LETTER, _IS_LETTER = range(3)


@dataclass(frozen=True)
class Csv:
    head: Head
    separator: int
    header: bytes = b""  # As it is written. Files that were joined have it again among their rows.
    is_padded: bool = False  # Whether a space after a separator belongs to the separator.
    titles: int = 0  # The lines above the header, unless they are all empty.
    total: str = ""  # The first field of a last row that looks like a sum of the others.
    quote: int = _OPENS_FIELD
    most_bytes = _MOST_BYTES

    @classmethod
    def of(
        cls, content: Content, name: str, wanted: Collection[str], options: TextOptions
    ) -> "Csv":
        """Read the header of the file with a `name`. See `find_header`."""
        is_raw = options.input_format == RAW_TSV
        has_tabs = is_raw or endings(name)[0] == "tsv"
        usual = "\t" if has_tabs else ";" if options.decimal == "," else ","
        mark, raw = first_lines(content, _MOST_BYTES)
        lines = [line.decode(errors="replace") for line in raw]
        header = find_header(lines, wanted, usual, str(content), is_raw=is_raw)
        if header is None:
            return cls(Head((), mark, 0, 1), ord(usual))
        written = b"".join(raw[header.first_line : header.end_line]).rstrip(b"\r\n")
        try:
            written.decode()
        except UnicodeDecodeError:
            fault = Fault(f"the header is not UTF-8. {ENCODING_ADVICE}", header.first_line)
            raise fault.located(content) from None
        if not options.input_format and written.startswith(b'{"') and written.endswith(b"}"):
            raise UsageError(
                f"The first line of {content} looks like JSON, and not like a header. "
                "Add --input-format jsonl, or --input-format csv if it is one."
            )
        start, rows = mark + sum(map(len, raw[: header.end_line])), raw[header.end_line :]
        row_bytes = sum(map(len, rows)) / len(rows) if rows else start
        has_title = "".join(lines[: header.first_line]).strip(f' "\r\n{header.separator}')
        is_in_doubt = header.separator == "\t" and options.input_format != "csv"
        return cls(
            Head(header.names, start, header.end_line, row_bytes),
            ord(header.separator),
            b"" if header.may_be_a_row else written,
            is_padded(lines, header),
            header.first_line if has_title else 0,
            total_label(_last_lines(content, mark, raw), header),
            _IS_LETTER if is_raw else _MAY_BE_LETTER if is_in_doubt else _OPENS_FIELD,
        )

    def splitter(self, columns: Sequence[str]) -> Splitter:
        slots = np.full(max(1, len(self.head.names)), -1, np.int64)
        slots[[self.head.names.index(name) for name in columns]] = range(len(columns))
        spans, lines = empty_tables(len(columns))
        header = np.frombuffer(bytearray(self.header), np.uint8)

        def split(text: Array, size: int) -> Fields:
            rows, filled, used, line, fault, fields = _split(
                text, size, self.separator, self.quote, self.is_padded, header, slots, spans, lines
            )
            if fault and not rows:  # A fault in an earlier row comes first.
                raise Fault(self._problem(fault, fields), line)
            return Fields(spans[:filled], lines[:filled], used, line, rows - filled)

        return split

    def decoded(self, form: int, fields: pa.Array) -> pa.Array:
        return pc.replace_substring(fields, '""', '"')

    def row_start(self, content: Content, offset: int) -> int | None:
        """A line starts either a row or in quotes. If one reading breaks a rule, the other is true.

        Were the file itself broken, the shard before the cut would stop at its fault.
        """
        for size in (_FIRST_WINDOW, _MOST_BYTES + 2 * _FIRST_WINDOW):
            window = bytes_at(content, offset, size)
            if not (line_end := LINE_END.search(window)):
                continue
            text = window[line_end.end() :]
            if (start := self._first_row(text)) is not None:
                # Empty rows are none at the end of a file, so they all stay with one shard.
                row = text[start : start + _FIRST_WINDOW].splitlines()[:1]
                is_empty = not b"".join(row).strip(bytes([self.separator, SPACE]))
                return None if is_empty else offset + line_end.end() + start
        return None

    def unfinished(self, is_at_end: bool) -> Fault:
        return Fault(self._problem(_UNCLOSED if is_at_end else _TOO_LONG), 0)

    def _first_row(self, text: bytes) -> int | None:
        """Return where the first row starts in some lines, or None if two places are possible."""
        if self.quote == _IS_LETTER:
            return 0
        if b'"' not in text:
            return 0 if len(text) > _MOST_BYTES else None
        # The rest of a row whose field is open: it is whole, or broken by text after a quote.
        quoted, separator = rb'(?:[^"]++|"")*+"', re.escape(bytes([self.separator]))
        gap = b" ?+" if self.is_padded else b""
        field = rb'%b%b(?:"%b|(?!")[^%b\r\n]*+)' % (separator, gap, quoted, separator)
        ending = rb"(?:(?P<whole>%b)|[^%b\r\n])" % (LINE_END.pattern, separator)
        rest = re.match(rb"%b(?:%b)*+%b" % (quoted, field, ending), text)
        if not rest:
            return 0 if len(text) > _MOST_BYTES else None
        if not rest["whole"] or not self._may_be_rows(text[rest.end() :]):
            return 0
        return None if self._may_be_rows(text) else rest.end()

    def _may_be_rows(self, text: bytes) -> bool:
        buffer, split = buffer_of(text), replace(self, quote=_OPENS_FIELD).splitter([])
        size, done = whole_lines(buffer, len(text)), 0
        try:
            while used := split(buffer[done:], size - done).used:
                done += used
        except Fault:
            return False
        return len(text) - done <= _MOST_BYTES

    def _problem(self, fault: int, fields: int = 0) -> str:
        if fault == _OTHER_WIDTH:
            width = len(self.head.names)
            quoting = ". A value with a separator in it needs quotes" if fields > width else ""
            return f"the row has {count(fields, 'field')}, but the header has {width}{quoting}"
        letters = f". If a quote is a letter in this file, add --input-format {RAW_TSV}"
        is_in_doubt = self.quote == _MAY_BE_LETTER and fault != _REORDERED
        return _PROBLEMS[fault] + (letters if is_in_doubt else "")


def _last_lines(content: Content, mark: int, first: Sequence[bytes]) -> str:
    """Return the end of a file if that is quick to reach, as it is in any from a spreadsheet."""
    size = content.size
    if size is None or size == mark + sum(map(len, first)):
        return b"".join(first[-_LAST_LINES:]).decode(errors="replace")
    return bytes_at(content, max(0, size - _LAST_BYTES), _LAST_BYTES).decode(errors="replace")


@kernel
def _split(
    text: Array,
    size: int,
    separator: int,
    quote: int,
    is_padded: bool,
    header: Array,
    slots: Array,
    spans: Array,
    lines: Array,
) -> tuple[int, int, int, int, int, int]:
    """Find whole rows until the text ends, the tables are full, or a row has a fault.

    `slots` has each field's column in `spans`, or −1. Returns the rows, those up to the last that
    is not empty, their bytes, their lines, the fault or 0, and the fields of the faulty row.
    """
    width = len(slots)
    rows = filled = row_start = row_line = line = field = start = 0
    in_quotes, closed_at, form = False, -1, PLAIN
    wanted = (separator, separator if quote == _IS_LETTER else QUOTE, LF, CR)
    for base in range(0, size, STRIDE):
        marks = matches(text, base, wanted)
        if size - base < STRIDE:
            marks &= (u64(1) << u64(size - base)) - u64(1)
        while marks:
            at = base + lowest_bit(marks)
            marks &= marks - u64(1)
            byte = text[u64(at)]
            if byte == QUOTE:
                if in_quotes:
                    in_quotes, closed_at = False, at
                elif at == start:
                    in_quotes = True
                elif closed_at == at - 1:
                    in_quotes, form = True, ESCAPED
                continue
            if in_quotes:
                line += byte == LF or (byte == CR and text[u64(at + 1)] != LF)
                continue
            if at < start:  # The LF of a CR LF.
                continue
            end = at
            if closed_at >= start:
                if closed_at != at - 1:
                    return rows, filled, row_start, row_line, _AFTER_QUOTE, 0
                start, end = start + 1, at - 1
            slot = slots[u64(field)] if field < width else -1
            if slot >= 0:
                spans[u64(rows), u64(slot), 0] = start
                spans[u64(rows), u64(slot), 1] = end
                spans[u64(rows), u64(slot), 2] = form if start < end else NULL
            field, start, form = field + 1, at + 1, PLAIN
            if byte == separator:
                if is_padded and text[u64(start)] == SPACE:
                    start += 1
                continue
            if byte == CR and text[u64(start)] == LF:
                start += 1
            if at - row_start > _MOST_BYTES:
                return rows, filled, row_start, row_line, _TOO_LONG, 0
            if (
                line > row_line
                and quote == _MAY_BE_LETTER
                and _are_rows(text, row_start, at, width)
            ):
                return rows, filled, row_start, row_line, _TWO_READINGS, 0
            if _is_header(text, row_start, at, header):
                pass
            elif at - row_start == len(header) and _has_names(text, row_start, header, separator):
                return rows, filled, row_start, row_line, _REORDERED, 0
            elif field == width:
                lines[u64(rows)] = row_line
                rows += 1
                if at - row_start >= width:  # It has more than its separators.
                    filled = rows
            elif not _is_blank(text, row_start, at, separator):
                return rows, filled, row_start, row_line, _OTHER_WIDTH, field
            line += 1
            field, row_start, row_line = 0, start, line
            if rows == len(lines):
                return rows, filled, row_start, row_line, 0, 0
    return rows, filled, row_start, row_line, 0, 0


@inlined
def _is_header(text: Array, start: int, end: int, header: Array) -> bool:
    if end - start == len(header) + len(_MARK) and text[u64(start)] == _MARK[0]:
        start += len(_MARK) if text[start + 1] == _MARK[1] and text[start + 2] == _MARK[2] else 0
    if end - start != len(header) or not len(header):
        return False
    at = 0
    while at < len(header) and text[start + at] == header[at]:
        at += 1
    return at == len(header)


@inlined
def _has_names(text: Array, start: int, header: Array, separator: int) -> bool:
    """Whether each of the header's names is a field of a row that is as long as the header."""
    size, name = len(header), 0
    while name < size:
        end = name
        while end < size and header[end] != separator:
            end += 1
        matched = 0  # Of the name's bytes, in the row's present field, or −1 if it is another.
        for at in range(size):
            if text[start + at] == separator:
                if matched == end - name:
                    break
                matched = 0
            elif 0 <= matched < end - name and text[start + at] == header[name + matched]:
                matched += 1
            else:
                matched = -1
        if matched != end - name:
            return False
        name = end + 1
    return size > 0


@inlined
def _are_rows(text: Array, start: int, end: int, width: int) -> bool:
    """Whether each of some lines is empty, or has `width` fields between its tabs."""
    tabs = 0
    for at in range(start, end + 1):
        if text[at] != LF and text[at] != CR:
            tabs += text[at] == TAB
        elif text[at - 1] != LF and text[at - 1] != CR:
            if tabs != width - 1:
                return False
            tabs = 0
    return width > 1


@inlined
def _is_blank(text: Array, start: int, end: int, separator: int) -> bool:
    while start < end and (text[start] == SPACE or text[start] == TAB or text[start] == separator):
        start += 1
    return start == end
