"""The table that people read, as text for a screen and as HTML for a page or a notebook."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from html import escape
from itertools import accumulate, pairwise, takewhile
from operator import eq
from typing import Literal

from rich.cells import cell_len

from distsketch.caching import cached_property
from distsketch.errors import count, visible
from distsketch.render.screen import BOLD, DIM, GREEN, PLAIN, RED, Screen, truncated
from distsketch.results.findings import Number
from distsketch.results.key_list import KeyList

# What a column holds, which is also the class of its cells in HTML. A label is text that a page
# does not wrap. Numbers and margins are aligned to the right, and are never shortened.
Role = Literal["text", "label", "number", "margin", "old", "new"]

_STYLES = {"margin": DIM, "old": RED, "new": GREEN}
_GAP = "  "
_LINES_A_RECORD = 12  # A terminal leaves out a record's further lines, and a page folds them.
_LEAD = 3  # Characters kept before the first that differs, where an old and a new value are cut.


@dataclass(frozen=True)
class Column:
    """A heading and cells, in which control characters are already `visible`."""

    heading: str
    cells: Sequence[str]
    role: Role = "text"

    @cached_property
    def width(self) -> int:
        return max(map(cell_len, [self.heading, *self.cells]))

    @property
    def is_numeric(self) -> bool:
        return self.role in ("number", "margin")


@dataclass(frozen=True)
class Table:
    """Columns of equal length."""

    columns: Sequence[Column]
    title: str = ""
    # Where a record has a line for each of its own columns: how many lines each record has.
    records: Sequence[int] = ()

    @cached_property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def width(self) -> int:
        return sum(column.width for column in self.columns) + len(_GAP) * (len(self.columns) - 1)

    def room_beside(self, screen: Screen) -> int:
        """Return how many characters a drawing can have, to the right of each line."""
        return screen.columns - self.width - len(_GAP)

    def narrowed(self, screen: Screen, narrowest: int, spare: int = 0) -> "Table":
        """Shorten the widest text until the table fits, with `spare` characters left beside it.

        No column is cut to less than `narrowest`. If nothing is cut, the result equals this table.
        """
        texts = {i: column.width for i, column in enumerate(self.columns) if not column.is_numeric}
        widths = {i: min(width, max(screen.columns, narrowest)) for i, width in texts.items()}
        needed = self.width - sum(texts.values()) + sum(widths.values())
        excess = needed + (len(_GAP) + spare if spare else 0) - screen.columns
        for _ in range(excess):
            if widths[widest := max(widths, key=widths.__getitem__)] <= narrowest:
                break
            widths[widest] -= 1
        columns = list(self.columns)
        for i, width in widths.items():
            if width < (column := columns[i]).width:
                heading, *cells = (
                    screen.shortened(text, width) for text in (column.heading, *column.cells)
                )
                columns[i] = Column(heading, cells, column.role)
        if [column.role for column in columns[-2:]] == ["old", "new"]:
            columns[-2:] = _around_differences(self.columns[-2:], columns[-2:], screen)
        return replace(self, columns=columns)

    def text(self, screen: Screen, drawings: Sequence[str] = (), padding: int = 0) -> list[str]:
        """Return the lines, each ending in its drawing, if any.

        With `padding`, no cell is padded beyond that, so one long value does not widen every line.
        """
        widths = [min(column.width, padding or column.width) for column in self.columns]

        def line(texts: Sequence[str], styles: Mapping[str, int], drawing: str = "") -> str:
            cells = []
            for text, column, width in zip(texts, self.columns, widths, strict=True):
                fill = " " * (width - cell_len(text))
                painted = screen.painted(text, styles.get(column.role, PLAIN))
                cells.append(fill + screen.drawn(painted) if column.is_numeric else painted + fill)
            return _GAP.join([*cells, drawing]).rstrip()

        headings = line([column.heading for column in self.columns], {})
        head = [
            screen.painted(self.title, BOLD),
            screen.painted(headings, DIM if self.title else BOLD),
        ]
        rows = zip(self.rows, drawings or [""] * len(self.rows), strict=True)
        return [*filter(None, head), *(line(row, _STYLES, drawing) for row, drawing in rows)]

    def fitted_text(self, screen: Screen, narrowest: int) -> tuple[list[str], bool]:
        """Return lines that fit a terminal, and whether anything was shortened or left out.

        A long record loses its last lines, and a table with one line a record its last columns.
        """
        if self.records:
            spans = [span[:_LINES_A_RECORD] for span in self._spans]
            columns = [
                replace(column, cells=[column.cells[row] for span in spans for row in span])
                for column in self.columns
            ]
            ends = accumulate(map(len, spans))
            omitted = {end: n - _LINES_A_RECORD for end, n in zip(ends, self.records, strict=True)}
        else:
            needs = (min(column.width, 2 * narrowest) + len(_GAP) for column in self.columns)
            kept = max(1, sum(need <= screen.columns + len(_GAP) for need in accumulate(needs)))
            columns, omitted = (
                list(self.columns[:kept]),
                {len(self.rows): len(self.columns) - kept},
            )
        table = replace(self, columns=columns).narrowed(screen, narrowest)
        lines = table.text(screen)
        head = len(lines) - len(table.rows)
        for end, more in reversed(omitted.items()):
            if more > 0:
                lines.insert(head + end, f"{screen.drawn('…')} and {count(more, 'more column')}")
        return lines, table.rows != self.rows

    def html(self) -> str:
        """Return the table under its title. Its look comes from the style of `page`."""
        title = f"<h2>{escape(self.title)}</h2>\n" if self.title else ""
        headings = [column.heading for column in self.columns]
        head = f"<thead>{self._html_row(headings, 'th')}</thead>" if any(headings) else ""
        bodies = []
        for span in self._spans:
            rows = [self._html_row(self.rows[row], "td") for row in span]
            if self.records and (folded := rows[_LINES_A_RECORD:]):
                label = f"<summary>{count(len(folded), 'more column')}</summary>"
                details = f"<details>{label}<table>{''.join(folded)}</table></details>"
                rows[_LINES_A_RECORD:] = [f'<tr><td colspan="{len(headings)}">{details}</td></tr>']
            bodies.append(f"<tbody>{''.join(rows)}</tbody>\n")
        kind = "records" if self.records else "rows"
        return f'{title}<div class="{kind}"><table>{head}\n{"".join(bodies)}</table></div>'

    @property
    def _spans(self) -> list[range]:
        """The lines of each record, or else all lines as one."""
        ends = accumulate(self.records or [len(self.rows)], initial=0)
        return [range(start, end) for start, end in pairwise(ends)]

    def _html_row(self, texts: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} class="{column.role}">{escape(text)}</{tag}>'
            for text, column in zip(texts, self.columns, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"


def _around_differences(
    whole: Sequence[Column], cut: Sequence[Column], screen: Screen
) -> list[Column]:
    """Cut old and new values again, so that the place where they first differ stays in sight."""
    dots, widths = screen.drawn("…"), [column.width for column in cut]
    olds, news = [], []
    for old, new in zip(*(column.cells for column in whole), strict=True):
        common = len(list(takewhile(bool, map(eq, old, new))))
        fits = cell_len(old) <= widths[0] and cell_len(new) <= widths[1]
        is_far = not fits and cell_len(old[:common]) > min(widths) // 2
        lead, start = (dots, max(common - _LEAD, 0)) if is_far else ("", 0)
        olds.append(truncated(lead + old[start:], widths[0], dots))
        news.append(truncated(lead + new[start:], widths[1], dots))
    return [replace(cut[0], cells=olds), replace(cut[1], cells=news)]


def key_columns(keys: KeyList) -> list[Column]:
    """Return a column for each part of the keys."""
    return [
        Column(heading, cells)
        for heading, *cells in zip(keys.headings(), *keys.texts(), strict=True)
    ]


def facts_table(facts: Mapping[str, str]) -> Table:
    """Return a line for each fact that has a text: its name, and then that text."""
    known = {name: visible(text) for name, text in facts.items() if text}
    return Table([Column("", list(known), "label"), Column("", list(known.values()))])


def facts_text(facts: Mapping[str, str]) -> str:
    """Return `facts_table` as text, with nothing cut."""
    return "".join(line + "\n" for line in facts_table(facts).text(Screen()))


def number_format(numbers: Sequence[Number], margins: Sequence[Number], smallest: float) -> str:
    """Return one format for all the numbers of a table.

    Floats get the places that the least of their `margins` leaves meaningful. Exact ones get seven
    digits of `smallest`, which is the least size that matters, and keep their cents at any size.
    """
    if not numbers or not isinstance(numbers[0], float):
        return ",f" if numbers and isinstance(numbers[0], Decimal) else ","
    if max(abs(float(number)) for number in numbers) >= 1e15 or smallest < 1e-4:
        return ".6g"
    if margins:
        finest = max(float(min(margins)), smallest * 1e-5)
        return f",.{max(0, 1 - math.floor(math.log10(finest)))}f"
    places = max(2, 6 - math.floor(math.log10(smallest)))
    while places > 1 and all(f"{number:.{places}f}".endswith("0") for number in numbers):
        places -= 1
    return f",.{places}f"
