"""Report: one result in each format. A subclass says what the result has, and this writes it."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, Generic, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import visible
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import KeyType
from distsketch.keys.spellings import arrow_values, json_value
from distsketch.render import page
from distsketch.render.screen import Screen
from distsketch.results.columns import Column, cast_or_spelled
from distsketch.results.text import json_text
from distsketch.results.value import Value
from distsketch.storage.output import RESULT_MARK

V = TypeVar("V", bound=Value)

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_NUMBER_TYPES = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_boolean,
)
_NUMBER_KINDS = ("integer", "float", "decimal", "boolean")
# Text with none of these needs no escape. It is wider than the two above, in Arrow's syntax.
_MAY_ACT = r"[\x00-\x1f\x7f-\x9f]|^[\s\pZ]*[=+\-@]"
_LINES_A_CHUNK = 2000
_TEXT = pa.large_string()


@dataclass
class Report(ABC, Generic[V]):
    """A result's formats. Only the one that is asked for is made, and it comes in chunks."""

    value: V

    @property
    @abstractmethod
    def title(self) -> str:
        """The heading of the page."""

    @property
    @abstractmethod
    def size(self) -> str:
        """How much a file of this result holds, as in "20 keys"."""

    @abstractmethod
    def lines(self, screen: Screen) -> Iterable[str]:
        """Return the tables and the summary as text."""

    @abstractmethod
    def body(self) -> str:
        """Return the summary, charts and tables as HTML."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """Return what the page lists after the command and its inputs."""

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """Return the JSON's fields in order, without `notes`. `items` may be an iterator."""

    def arrow(self, *, for_csv: bool) -> pa.Table:
        """Return the rows of Parquet, or of CSV."""
        return self.value.to_arrow()

    def batches(self, *, for_csv: bool) -> pa.RecordBatchReader:
        """Return those rows as a stream. A result that may be large overrides this."""
        return self.arrow(for_csv=for_csv).to_reader()

    @property
    def caveat(self) -> str:
        """What `table` says of the result, and standard error must say beside any other format."""
        return "" if self.value.complete else self.value.summary

    @property
    def status(self) -> int:
        """The exit status."""
        return 0

    def table(self, screen: Screen) -> str:
        return "".join(self.text(screen))

    def text(self, screen: Screen) -> Iterator[str]:
        return _chunks(line + "\n" for line in self.lines(screen))

    def html(self, what_ran: Mapping[str, str]) -> str:
        """Return the page. `what_ran` has the command, its inputs and its options."""
        facts = {name: text for name, text in self.facts().items() if text}
        told = [note for note in self.value.notes if note != self.value.summary]
        notes = {f"note {number}": note for number, note in enumerate(told, 1)}
        return page.page(self.title, self.body(), {**what_ran, **facts, **notes})

    def json(self) -> Iterator[bytes]:
        """Yield one JSON object, with a line for each item."""

        def texts() -> Iterator[str]:
            for number, (name, value) in enumerate(self._fields().items()):
                yield (",\n " if number else "{") + f'"{name}": '
                if name != "items":
                    yield json_text(value)
                    continue
                lines = (f"{',' * bool(n)}\n  {json_text(item)}" for n, item in enumerate(value))
                yield from chain("[", lines, "]")
            yield "}\n"

        return map(str.encode, _chunks(texts()))

    def parquet(self) -> Iterator[bytes]:
        """Yield a Parquet file, with the JSON's fields other than `items` in its metadata."""
        import pyarrow.parquet as pq

        facts = {name: value for name, value in self._fields().items() if name != "items"}
        batches, sink = self.batches(for_csv=False), io.BytesIO()
        # Arrow cannot write intervals, so they go as text.
        fields = [f.with_type(_TEXT) if pa.types.is_interval(f.type) else f for f in batches.schema]
        schema = pa.schema(fields, {RESULT_MARK: json_text(facts)})
        with pq.ParquetWriter(sink, schema) as writer:
            for batch in batches:
                writer.write_table(cast_or_spelled(pa.Table.from_batches([batch]), schema))
                yield _drained(sink)
        yield _drained(sink)

    def csv(self) -> Iterator[bytes]:
        """Yield CSV in which all but numbers and booleans are `_inert`, spelled as in JSON."""
        import pyarrow.csv

        batches, sink = self.batches(for_csv=True), io.BytesIO()
        names = _inert(pa.array(batches.schema.names, _TEXT)).to_pylist()
        types = [
            t if any(test(t) for test in _NUMBER_TYPES) else _TEXT for t in batches.schema.types
        ]
        with pyarrow.csv.CSVWriter(sink, pa.schema(zip(names, types, strict=True))) as writer:
            for batch in batches:
                columns = [
                    _inert(Column([column]).text()) if type_ == _TEXT else column
                    for column, type_ in zip(batch.columns, types, strict=True)
                ]
                writer.write_table(pa.table(columns, names))
                yield _drained(sink)
        yield _drained(sink)

    def python_repr(self) -> str:
        """Return what Python's prompt shows."""
        return "\n".join(self.lines(Screen(columns=100, is_terminal=True)))

    def notebook(self) -> str:
        """Return what a notebook shows."""
        return page.notebook_output(self.body())

    def _fields(self) -> dict[str, Any]:
        return self.fields() | {"notes": self.value.notes}


def csv_keys(type_: KeyType, spellings: Sequence[Spelling]) -> pa.Array:
    """Return keys as JSON spells them, so that a time is in UTC. Numbers stay numbers."""
    if type_.kind in _NUMBER_KINDS:
        return arrow_values(type_, spellings)
    return pa.array([json_value(type_, spelling) for spelling in spellings], pa.string())


def _chunks(lines: Iterator[str]) -> Iterator[str]:
    while chunk := "".join(islice(lines, _LINES_A_CHUNK)):
        yield chunk


def _drained(sink: io.BytesIO) -> bytes:
    """Take what has been written so far. Arrow's writers count their own position."""
    data = sink.getvalue()
    sink.truncate(sink.seek(0))
    return data


def _inert(texts: pa.Array) -> pa.Array:
    """Return texts that neither a spreadsheet nor a terminal will run."""

    def escaped(text: str) -> str:
        quote = "'" if _FORMULA.match(text) else ""
        return quote + _CONTROL.sub(lambda match: visible(match[0]), text)

    if not pc.any(pc.match_substring_regex(texts, _MAY_ACT)).as_py():
        return texts
    return pa.array([text and escaped(text) for text in texts.to_pylist()], _TEXT)
