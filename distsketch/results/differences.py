"""The differences that a comparison lists, in pages. Many pages wait in a temporary file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.jit import Array
from distsketch.keys.arrays import from_numpy
from distsketch.results.columns import Column, cast_or_spelled
from distsketch.results.text import json_text
from distsketch.storage.spill import Spill

CHANGES = ("changed", "removed", "added")  # In the order in which they are listed.

Item = dict[str, Any]


@dataclass(frozen=True)
class Page:
    """Some differences, with their rows on each side that is at hand."""

    changes: Array  # Positions in CHANGES.
    columns: pa.Array  # The names of the columns that changed, or null.
    values: Mapping[str, Mapping[str, Column]]  # By side, and then by column.
    rows: Mapping[str, Array]  # By side: the position of each difference in `values`, or −1.

    def __len__(self) -> int:
        return len(self.changes)

    def items(self) -> Iterator[Item]:
        rows = {side: self._rows(side, list(columns)) for side, columns in self.values.items()}
        names = self.columns.to_pylist()
        for line, change in enumerate(CHANGES[number] for number in self.changes.tolist()):
            item: Item = {"change": change}
            if change == "changed":
                item["columns"] = names[line]
            for side, own in rows.items():
                if (row := own[line]) is not None:
                    item[side] = dict(zip(self.values[side], row, strict=True))
            yield item

    def table(self) -> pa.Table:
        """Return `change`, `columns`, and then `before.NAME` beside `after.NAME`."""
        table = {
            "change": pa.array(CHANGES).take(from_numpy(self.changes)),
            "columns": self.columns,
        }
        rows = {side: pa.array(own, mask=own < 0) for side, own in self.rows.items()}
        for name in next(iter(self.values.values()), ()):
            for side, columns in self.values.items():
                table[f"{side}.{name}"] = columns[name].arrow().take(rows[side])
        return pa.table(table)

    def sorted(self, ids: Sequence[str]) -> "Page":
        """Put the differences in order of kind and then of id, or else of all their values."""
        sides = [self._rows(side, ids or list(columns)) for side, columns in self.values.items()]
        ranks = [
            [change, *((value is None, value) for value in next(filter(None, rows), ()))]
            for change, *rows in zip(self.changes.tolist(), *sides, strict=True)
        ]
        try:
            lines = sorted(range(len(self)), key=ranks.__getitem__)
        except (TypeError, ArithmeticError):  # The ids have no order among themselves.
            lines = sorted(range(len(self)), key=lambda line: json_text(ranks[line]))
        order = np.array(lines, np.int64)
        rows = {side: own[order] for side, own in self.rows.items()}
        columns = self.columns.take(from_numpy(order))
        return replace(self, changes=self.changes[order], columns=columns, rows=rows)

    def _rows(self, side: str, names: Sequence[str]) -> list[tuple[Any, ...] | None]:
        """Return some values of each difference on one side, or None where it has no row there."""
        rows = [*zip(*(self.values[side][name].python() for name in names), strict=True), None]
        return [rows[position] for position in self.rows[side].tolist()]


class Pages:
    """The pages of one comparison. One alone is sorted, and several are as they were found."""

    def __init__(self, ids: Sequence[str] = ()) -> None:
        self._ids, self.size = ids, 0  # The number of differences.
        self._held: list[Page] = []
        self._spilled = Spill[Page]()

    def keep(self, page: Page) -> None:
        """Add a page, and hold it in memory."""
        self._held.append(page)
        self.size += len(page)

    def spool(self, pages: Iterable[Page]) -> None:
        """Add pages to the temporary file. Raises `DistsketchError` if it cannot be written."""
        for page in pages:
            self._spilled.append(page)
            self.size += len(page)

    def __iter__(self) -> Iterator[Page]:
        if len(self._held) + len(self._spilled) == 1:
            return (page.sorted(self._ids) for page in self._unsorted())
        return self._unsorted()

    def reader(self) -> pa.RecordBatchReader:
        """Return the tables of all pages, with one type for each column."""
        if len(self._held) + len(self._spilled) <= 1:
            return next(iter(self), _EMPTY).table().to_reader()
        schema = self._schema()
        tables = (cast_or_spelled(page.table(), schema) for page in self)
        return pa.RecordBatchReader.from_batches(
            schema, (b for t in tables for b in t.to_batches())
        )

    def __getstate__(self) -> tuple[Sequence[str], list[Page]]:
        return self._ids, list(self._unsorted())

    def __setstate__(self, state: tuple[Sequence[str], list[Page]]) -> None:
        Pages.__init__(self, state[0])
        for page in state[1]:
            self.keep(page)

    def _unsorted(self) -> Iterator[Page]:
        yield from self._held
        yield from self._spilled

    def _schema(self) -> pa.Schema:
        """Files may store a column in several types. Where no one holds them all, it is text."""
        types: dict[str, dict[pa.DataType, None]] = {}
        for page in self._unsorted():
            for field in page.table().schema:
                types.setdefault(field.name, {})[field.type] = None
        united = {n: Column([pa.nulls(0, t) for t in own]).arrow().type for n, own in types.items()}
        mixed = [name for name, own in types.items() if len(own.keys() - {pa.null()}) > 1]
        for table in map(Page.table, self._unsorted()) if mixed else ():
            for name in mixed:
                try:
                    table[name].cast(united[name])
                except pa.ArrowException:
                    united[name] = pa.large_string()
        return pa.schema(united)


_EMPTY = Page(np.empty(0, np.int64), pa.nulls(0, pa.list_(pa.string())), {}, {})
