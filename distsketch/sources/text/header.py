"""Which line of a CSV file is its header, and what separates its fields."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from distsketch.errors import UsageError, visible
from distsketch.expr.untyped import is_number

SEPARATORS = ",;\t|"
MOST_TITLE_LINES = 100
_ROWS_CHECKED = 20
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')


@dataclass(frozen=True)
class Header:
    """One way to read a line as the header."""

    separator: str
    names: tuple[str, ...]  # Without the spaces around them. A column may have none.
    first_line: int
    end_line: int  # The one after its last, as a name in quotes may have several.
    fits: bool  # Whether the next rows have as many fields.

    @property
    def filled(self) -> int:
        return sum(map(bool, self.names))

    @property
    def is_like_one(self) -> bool:
        """Whether it heads a table. Writers leave an index, or a last column, with no name."""
        return self.fits and self.filled > 1 and all(self.names[1:-1])

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.names))

    @property
    def may_be_a_row(self) -> bool:
        """Whether a row may well be the same, as under the names 0, 1 and 2 that pandas gives."""
        return len(self.names) == 1 or all(map(is_number, filter(None, self.names)))


def find_header(
    lines: Sequence[str], wanted: Collection[str], usual: str, source: str, *, is_raw: bool
) -> Header | None:
    """Return the header among a file's first lines, or None if they are all empty.

    It is the first line with one of the `wanted` names that heads a table. With no such name, it is
    the first that heads a table and has more fields than any title above it. `usual` is the
    separator of a file that shows none, and the only one of a raw file, where nothing is quoted.
    Raises `UsageError` if two separators would do.
    """
    lowered = {name.lower() for name in wanted}

    def named(header: Header) -> int:
        return len(lowered.intersection(name.lower() for name in header.names))

    above: list[list[Header]] = []
    by_shape: list[Header] = []
    for line in range(min(len(lines), MOST_TITLE_LINES)):
        if not lines[line].strip(SEPARATORS + ' "\r\n'):
            continue
        readings = list(_readings(lines, line, usual, is_raw))
        tables = [header for header in readings if header.is_like_one]
        if by_shape:  # A name that was mistyped must not make a header of a row.
            tables = [header for header in tables if not header.has_number or named(header) > 1]
        if any(map(named, tables)):
            return max(tables, key=lambda header: (named(header), header.filled))
        by_shape = by_shape or [header for header in tables if _is_under_titles(header, above)]
        if by_shape and not lowered:
            break
        above.append(readings)
    # Such a line heads a file of one column, or a broken one, whose rows will then say where.
    earlier = [
        each
        for each in above
        if each and not (by_shape and each[0].first_line >= by_shape[0].first_line)
    ]
    with_names = [each for each in earlier if any(map(named, each))]
    if with_names or not by_shape:
        readings = next(iter(with_names or earlier), [])
        return max(readings, key=lambda header: (named(header), len(header.names)), default=None)
    if len(by_shape) > 1 and not lowered:
        first, second = (visible(header.separator) for header in by_shape[:2])
        raise UsageError(
            f"Both '{first}' and '{second}' could separate the fields of {source}. "
            "Name one of its columns, as with --id, to show which does."
        )
    return max(by_shape, key=lambda header: header.filled)


def is_padded(lines: Sequence[str], header: Header) -> bool:
    """Whether the file was typed with a space after each separator, as in `a, b`."""
    text = _QUOTED.sub('"', "".join(lines[header.first_line :]))
    first, separator = text.splitlines()[0], re.escape(header.separator)
    return f"{header.separator} " in first and not re.search(
        rf'{separator}[^ "\r\n{separator}]', text
    )


def total_label(end: str, header: Header) -> str:
    """Return the first field of a file's last row, if that row is a total with empty fields."""
    separator = header.separator
    rows = [row for row in end.splitlines() if row.strip(f" {separator}")]
    fields = [field.strip('"') for field in rows[-1].split(separator)] if rows else [""]
    return fields[0] if _TOTAL.fullmatch(fields[0]) and not all(fields) else ""


def _readings(lines: Sequence[str], line: int, usual: str, is_raw: bool) -> Iterator[Header]:
    for separator in usual if is_raw else dict.fromkeys(usual + SEPARATORS):
        reader = csv.reader(
            islice(lines, line, None),
            delimiter=separator,
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE if is_raw else csv.QUOTE_MINIMAL,
        )
        try:
            names = tuple(name.strip() for name in next(reader))
        except csv.Error:
            continue
        end_line, widths = line + reader.line_num, list[int]()
        if end_line > line + 1 and '"' in "".join(names):  # A title has left a quote open.
            names = (lines[line].strip(),)
        if len(names) > 1:
            with suppress(csv.Error):  # It refuses a long field, which is no fault here.
                widths += (
                    len(row) for row in islice(reader, _ROWS_CHECKED) if "".join(row).strip()
                )
            if len(widths) > 1 and line + reader.line_num == len(lines):
                widths.pop()  # The lines may end in the middle of a row.
        if len(names) > 1 or separator == usual:
            yield Header(separator, names, line, end_line, set(widths) <= {len(names)})


def _is_under_titles(header: Header, above: Sequence[Sequence[Header]]) -> bool:
    titles = [title for line in above for title in line if title.separator == header.separator]
    is_wider = all(title.filled < header.filled for title in titles)
    return not above or (is_wider and not header.has_number)
