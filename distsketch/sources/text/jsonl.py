"""The rows of a JSON Lines file: one object on each line, whose values are text with no type."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.expr.columns import Spelling
from distsketch.expr.values import TEXT, text, texts
from distsketch.jit import Array, i64, inlined, kernel, u64
from distsketch.sources.text import nested
from distsketch.sources.text.content import ENCODING_ADVICE, Content, Fault, bytes_at
from distsketch.sources.text.fields import (
    CR,
    LF,
    LINE_END,
    NESTED,
    NULL,
    PLAIN,
    QUOTE,
    Fields,
    Head,
    Splitter,
    buffer_of,
    empty_tables,
    first_lines,
)
from distsketch.sources.text.json_tokens import (
    LOWER_CASE,
    past_spaces,
    string_end,
    unescape,
    word_end,
)

_MOST_BYTES = 16 << 20
_MOST_DEPTH = 64
_WINDOW = 1 << 16
_LINE = re.compile(rb"[^\r\n]*+\r?\n?")
_LINES_SAMPLED = 100
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST, _COLON, _COMMA = b"{}[]:,"
_ROOT, _UNWANTED = 0, -1  # Of the numbers that `_Keys` gives to paths.
_NO_OBJECT, _NOT_JSON, _TOO_DEEP, _TOO_LONG, _NEW_FIELD = range(1, 6)
_PROBLEMS = {
    _NO_OBJECT: "it is not a JSON object. JSON Lines has one on each line, and no list around them",
    _NOT_JSON: "it is not one whole JSON object. JSON Lines has one on each line",
    _TOO_DEEP: f"it is nested deeper than the limit of {_MOST_DEPTH}",
    _TOO_LONG: f"it is longer than the limit of {_MOST_BYTES >> 20} MiB",
    _NEW_FIELD: "it has a field that the first lines lack. Write the text to a file, and name that",
}


class _Keys(NamedTuple):
    """The keys to look for. Each leads from one numbered path to another."""

    letters: Array
    # For each key: its first letter, its length, its parent's path, its own, and the bit by which
    # a letter may differ, if its case does not count.
    rows: Array
    slots: Array  # For each path, its column in the spans, or −1.


class NewField(Fault):
    """A line has a top-level field that is not known yet."""

    def __init__(self, line: int, row: bytes) -> None:
        super().__init__(_PROBLEMS[_NEW_FIELD], line)
        self.row = row


@dataclass(frozen=True)
class JsonLines:
    """A file whose head has the fields that were seen so far. Any other may come later."""

    head: Head
    paths: tuple[str, ...] = ()  # Those within objects, such as `user.id`.
    lists: frozenset[str] = frozenset()  # The fields that were seen to hold a list.
    is_closed: bool = False  # Whether a top-level field that is not in the head is a fault.
    most_bytes = _MOST_BYTES

    @classmethod
    def of(cls, content: Content) -> "JsonLines":
        """Look at a file's first lines. Any fault in them is left for the reader."""
        mark, lines = first_lines(content, _MOST_BYTES)
        row_bytes = sum(map(len, lines)) / len(lines) if lines else 1
        if first := next((line for line in lines if line.strip()), None):
            try:
                nested.parse(first)
            except DistsketchError:  # Or the job would say that there are no columns.
                try:
                    cls(Head((), 0, 0, 1)).splitter([])(buffer_of(first + b"\n"), len(first) + 1)
                except Fault as fault:
                    raise fault.located(content, lines.index(first)) from None
        try:
            return cls(Head((), mark, 0, row_bytes)).with_fields_of(lines[:_LINES_SAMPLED])
        except Fault as fault:
            raise fault.located(content) from None

    def with_fields_of(self, lines: Sequence[bytes]) -> "JsonLines":
        """Return this format with the fields of some more lines. Raises `Fault`."""
        names, paths = dict.fromkeys(self.head.names), dict.fromkeys(self.paths)
        lists = set(self.lists)
        for number, line in enumerate(lines):
            with suppress(DistsketchError):
                row = nested.parse(line)
                names |= dict.fromkeys(row if isinstance(row, dict) else ())
                for path, value in _paths(row):
                    if "\ufffd" in path and "\ufffd".encode() not in line:
                        raise Fault(f"a field's name is not UTF-8. {ENCODING_ADVICE}", number)
                    paths[path] = None
                    lists.update([path] if isinstance(value, list) else [])
        inner = tuple(path for path in paths if path not in names)
        head = replace(self.head, names=tuple(names))
        return replace(self, head=head, paths=inner, lists=frozenset(lists))

    def joined(self, other: "JsonLines") -> "JsonLines":
        """Return this format with the fields that were seen in another part of the file."""
        head = replace(self.head, names=tuple(dict.fromkeys(self.head.names + other.head.names)))
        paths = tuple(dict.fromkeys(self.paths + other.paths))
        return replace(self, head=head, paths=paths, lists=self.lists | other.lists)

    def splitter(self, columns: Sequence[str]) -> Splitter:
        known = frozenset([*self.head.names, *self.paths])
        keys = _keys(tuple(columns), known, self.head.names if self.is_closed else ())
        spans, lines = empty_tables(len(columns))

        def split(buffer: Array, size: int) -> Fields:
            rows, used, line, fault = _split(buffer, size, *keys, self.is_closed, spans, lines)
            if fault == _NEW_FIELD and not used:
                row = _LINE.match(buffer.data[:size])
                assert row  # The text ends with a line.
                raise NewField(line, bytes(row[0]))
            if fault and not used:  # A fault in an earlier row comes first.
                raise Fault(_PROBLEMS[fault], line)
            return Fields(spans[:rows], lines[:rows], used, line)

        return split

    def decoded(self, form: int, fields: pa.Array) -> pa.Array:
        if form == NESTED:
            return texts([nested.spelled(nested.parse(field)) for field in fields.to_pylist()])
        from pyarrow.json import ParseOptions, ReadOptions, read_json

        rows = pc.binary_join_element_wise(text('{"v":"'), fields, text('"}\n'), text(""))
        data = rows.buffers()[2].slice(
            0, int(np.frombuffer(rows.buffers()[1], np.int64)[len(rows)])
        )
        reading, schema = ReadOptions(False, data.size + 1), pa.schema({"v": TEXT})
        try:
            return read_json(pa.BufferReader(data), reading, ParseOptions(schema))["v"].chunk(0)
        except pa.ArrowInvalid:
            raise DistsketchError(
                "a string has an escape or a control character that JSON forbids"
            ) from None

    def row_start(self, content: Content, offset: int) -> int | None:
        line_end = LINE_END.search(bytes_at(content, offset, _WINDOW))
        return offset + line_end.end() if line_end else None

    def unfinished(self, is_at_end: bool) -> Fault:
        return Fault(_PROBLEMS[_TOO_LONG], 0)


def _paths(value: object, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict) and depth < _MOST_DEPTH:
        for name, inner in value.items():
            yield prefix + name, inner
            yield from _paths(inner, f"{prefix}{name}.", depth + 1)


@lru_cache(maxsize=16)
def _keys(columns: tuple[str, ...], known: frozenset[str], others: Collection[str]) -> _Keys:
    """A column `a.b` is the field `b` of the object `a`, or a field with a dot in its name.

    One whose spelling in this file is not `known` yet is looked for in any case.
    """
    is_cased = bool(Spelling.of([known, columns]).cased)
    paths, keys = {"": _ROOT}, dict[tuple[int, str, int], int]()

    def number(parts: Sequence[str]) -> int:
        path = "".join(f".{part}" for part in parts)
        return paths.setdefault(path if is_cased else path.lower(), len(paths))

    for column in columns:
        parts, fold = column.split("."), 0 if is_cased or column in known else LOWER_CASE
        steps = (
            combinations(range(len(parts) + 1), 2)
            if len(parts) <= _MOST_DEPTH
            else [(0, len(parts))]
        )
        for start, end in steps:
            keys[number(parts[:start]), ".".join(parts[start:end]), fold] = number(parts[:end])
    keys |= {(_ROOT, name, 0): number([name]) for name in others}
    slots = np.full(len(paths), -1, np.int64)
    slots[[number([column]) for column in columns]] = range(len(columns))
    letters, rows = bytearray(), []
    for (parent, name, fold), path in keys.items():
        spelling = name.encode(errors="surrogatepass")
        rows.append((len(letters), len(spelling), parent, path, fold))
        letters += spelling
    return _Keys(np.frombuffer(letters, np.uint8), np.array(rows, np.int64).reshape(-1, 5), slots)


@kernel
def _split(
    text: Array,
    size: int,
    letters: Array,
    keys: Array,
    slots: Array,
    is_closed: bool,
    spans: Array,
    lines: Array,
) -> tuple[int, int, int, int]:
    """Find rows until the text ends, the tables are full, or a line has a fault.

    Returns the rows, their bytes, their lines, and the fault or 0. Nothing reads past a line's end.
    """
    # For each open object or list: the byte that will close it, its path, and where it began.
    stack = np.empty((_MOST_DEPTH, 3), np.int64)
    name = np.empty(len(letters) + 4, np.uint8)  # For a key that has escapes.
    rows = line = used = 0
    while used < size and rows < len(lines):
        at, depth, path = past_spaces(text, used), 0, _ROOT
        is_blank = text[u64(at)] == LF or text[u64(at)] == CR
        if not is_blank and text[u64(at)] != _OPEN_OBJECT:
            return rows, used, line, _NO_OBJECT
        for column in range(spans.shape[1]):
            spans[u64(rows), column, 2] = NULL
        while not is_blank:  # Each turn reads a value, the closings after it, and the next key.
            byte, is_first = text[u64(at)], False
            if byte == _OPEN_OBJECT or byte == _OPEN_LIST:  # noqa: SIM109
                if depth == _MOST_DEPTH:
                    return rows, used, line, _TOO_DEEP
                stack[depth, 0] = _CLOSE_OBJECT if byte == _OPEN_OBJECT else _CLOSE_LIST
                stack[depth, 1], stack[depth, 2] = path, at
                at, depth, is_first = at + 1, depth + 1, True
            else:
                end, form = string_end(text, at + 1) if byte == QUOTE else word_end(text, at)
                if end < 0:
                    return rows, used, line, _NOT_JSON
                quotes = i64(byte == QUOTE)
                if path > _ROOT:
                    _put(spans, rows, slots[u64(path)], at + quotes, end, form)
                at = end + quotes
            at = past_spaces(text, at)
            while depth and text[u64(at)] == stack[u64(depth - 1), 0]:
                depth, is_first = depth - 1, False
                if stack[depth, 1] > _ROOT:
                    _put(spans, rows, slots[stack[depth, 1]], stack[depth, 2], at + 1, NESTED)
                at = past_spaces(text, at + 1)
            if not depth:
                break
            if not is_first:
                if text[u64(at)] != _COMMA:
                    return rows, used, line, _NOT_JSON
                at = past_spaces(text, at + 1)
            path = _UNWANTED
            if stack[u64(depth - 1), 0] == _CLOSE_OBJECT:
                end, form = string_end(text, at + 1) if text[u64(at)] == QUOTE else (-1, PLAIN)
                if end < 0:
                    return rows, used, line, _NOT_JSON
                parent = stack[u64(depth - 1), 1]
                if form == PLAIN:
                    path, is_exact = _path(text, at + 1, end, parent, letters, keys)
                else:
                    length = unescape(text, at + 1, end, name)
                    path, is_exact = _path(name, 0, length, parent, letters, keys)
                if not is_exact and slots[path] >= 0 and spans[rows, slots[path], 2] != NULL:
                    path = _UNWANTED  # The line has both `t` and `T`, which are two fields.
                if is_closed and depth == 1 and path == _UNWANTED:
                    return rows, used, line, _NEW_FIELD
                at = past_spaces(text, end + 1)
                if text[u64(at)] != _COLON:
                    return rows, used, line, _NOT_JSON
                at = past_spaces(text, at + 1)
        if text[u64(at)] != LF and text[u64(at)] != CR:
            return rows, used, line, _NOT_JSON
        if at - used > _MOST_BYTES:
            return rows, used, line, _TOO_LONG
        lines[u64(rows)] = line
        rows, line = rows + (not is_blank), line + 1
        used = at + 1 + (text[u64(at)] == CR and text[u64(at + 1)] == LF)
    return rows, used, line, 0


@inlined
def _put(spans: Array, row: int, slot: int, start: int, end: int, form: int) -> None:
    if slot >= 0:
        spans[u64(row), u64(slot), 0] = start
        spans[u64(row), u64(slot), 1] = end
        spans[u64(row), u64(slot), 2] = form


@inlined
def _path(
    text: Array, start: int, end: int, parent: int, letters: Array, keys: Array
) -> tuple[int, bool]:
    """Return the path that a key leads to from its parent's, and False if its case differs."""
    for key in range(len(keys)):
        if keys[key, 1] == end - start and keys[key, 2] == parent:
            at, first, fold, is_exact = 0, keys[key, 0], keys[key, 4], True
            while start + at < end:
                byte, letter = text[u64(start + at)], letters[u64(first + at)]
                if byte != letter:
                    if byte ^ letter != fold or not ord("a") <= byte | fold <= ord("z"):
                        break
                    is_exact = False
                at += 1
            if start + at == end:
                return int(keys[key, 3]), is_exact
    return _UNWANTED, True
