"""Keeping columns in step that are read apart, in batches of different lengths."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa


@dataclass(frozen=True)
class RawBatch:
    """Consecutive rows of some columns as Arrow reads them, before any repair or filter."""

    count: int
    columns: dict[str, pa.Array]
    wrapped: dict[str, pa.Array]  # The INT96 columns again, in nanoseconds.

    def part(self, start: int, count: int) -> "RawBatch":
        if count == self.count:
            return self
        return RawBatch(
            count,
            {name: array.slice(start, count) for name, array in self.columns.items()},
            {name: array.slice(start, count) for name, array in self.wrapped.items()},
        )

    def beside(self, other: "RawBatch") -> "RawBatch":
        """Return these rows with other columns too."""
        return RawBatch(self.count, self.columns | other.columns, self.wrapped | other.wrapped)


class Cursor:
    """Hands out the rows of some batches in other lengths, to keep step with other columns."""

    def __init__(self, batches: Iterator[RawBatch]) -> None:
        self._batches = batches
        self._current = RawBatch(0, {}, {})
        self._start = 0  # The number of the current batch's first row.

    def beside(self, rows: RawBatch, start: int) -> Iterator[RawBatch]:
        """Yield some rows, which start at row `start`, with this cursor's columns too.

        Earlier rows are passed over for good, and later ones are not read yet.
        """
        done = 0
        while done < rows.count:
            at = start + done - self._start
            if at >= self._current.count:
                self._advance()
                continue
            count = min(rows.count - done, self._current.count - at)
            yield rows.part(done, count).beside(self._current.part(at, count))
            done += count

    def _advance(self) -> None:
        following = next(self._batches, None)
        if following is None:
            raise pa.ArrowInvalid("its columns have different numbers of rows")
        self._start += self._current.count
        self._current = following


def in_step(batches: Iterator[RawBatch], others: Iterator[RawBatch]) -> Iterator[RawBatch]:
    """Join two streams that hold different columns of the same rows."""
    cursor, start = Cursor(others), 0
    for rows in batches:
        yield from cursor.beside(rows, start)
        start += rows.count
