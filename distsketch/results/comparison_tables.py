"""A comparison as tables that people read: in a terminal, a pipe, a notebook or a page."""

import operator
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import takewhile
from typing import Any

from rich.cells import cell_len, set_cell_size

from distsketch.errors import count, visible
from distsketch.results.columns import shown_text
from distsketch.results.screen import BOLD, DIM, GREEN, RED, Screen, fitted

Item = Mapping[str, Any]

_GAP = "  "
# A terminal shows this many lines of a group, such as the changed cells of one row, and a page
# this many before the rest are folded.
_LINES_A_GROUP = 12
_NARROWEST = 10  # A terminal drops columns of whole rows, rather than make any narrower.
_WIDEST_PADDING = 60  # In a pipe, one long value does not widen every line.
_LEAD = 3  # Characters kept before the first that differs, where two long values are cut.
_CLASSES = {RED: ' class="old"', GREEN: ' class="new"'}


@dataclass(frozen=True)
class Table:
    """Cells that are safe to show."""

    title: str
    headings: list[str]
    groups: list[list[list[str]]]  # Lines, in groups whose end may be left out.
    colours: Mapping[int, int]  # By column. Old is red and new is green.
    whole_rows: bool = False


def tables_of(
    columns: Mapping[str, int],
    counts: Mapping[str, int],
    ids: Sequence[str],
    items: Sequence[Item],
    *,
    complete: bool,
    counts_are_exact: bool,
) -> list[Table]:
    """Lay out the counts by column, the changed cells, and the removed and added rows."""
    tables = []
    if columns:
        width = len(f"{max(columns.values()):,}")
        lines = [[visible(name), f"{rows:{width},}"] for name, rows in columns.items()]
        tables.append(
            Table(
                "Changes by column", ["column", "rows" if complete else "rows, about"], [lines], {}
            )
        )
    for change, side in (("changed", None), ("removed", "before"), ("added", "after")):
        sides = [side] if side else ["before", "after"]
        shown = [i for i in items if i["change"] == change and any(s in i for s in sides)]
        if not shown:
            continue
        title = f"{change.capitalize()} rows"
        if len(shown) < counts[change]:
            title += (
                f" ({len(shown):,} of {'' if counts_are_exact else 'about '}{counts[change]:,})"
            )
        tables.append(_rows(title, ids, shown, side) if side else _cells(title, ids, shown))
    return tables


def _rows(title: str, ids: Sequence[str], items: Sequence[Item], side: str) -> Table:
    names = [*ids, *(name for name in items[0][side] if name not in ids)]
    groups = [[[shown_text(item[side][name]) for name in names]] for item in items]
    return Table(title, [visible(name) for name in names], groups, {}, whole_rows=True)


def _cells(title: str, ids: Sequence[str], items: Sequence[Item]) -> Table:
    """Give each changed cell a line. Where it is not known which changed, all are listed."""
    sides, groups = [side for side in ("before", "after") if side in items[0]], []
    for item in items:
        row, other = item[sides[0]], item[sides[-1]]
        labels, lines = [shown_text(row[name]) for name in ids], []
        for name in item["columns"] or [name for name in row if name not in ids]:
            texts = [shown_text(row[name], other[name]), shown_text(other[name], row[name])]
            mark = "" if item["columns"] else "?"
            lines.append([*labels, visible(name) + mark, *texts[: len(sides)]])
        groups.append(lines)
    colours = {len(ids) + 1 + i: RED if side == "before" else GREEN for i, side in enumerate(sides)}
    return Table(title, [*map(visible, ids), "column", *sides], groups, colours)


def as_text(summary: str, tables: Sequence[Table], screen: Screen) -> str:
    """Fit a terminal. In a pipe or a file, nothing is cut."""
    lines = textwrap.wrap(summary, max(screen.columns, 20)) if screen.is_terminal else [summary]
    is_cut = False
    for table in tables:
        cut = _cut(table, screen) if screen.is_terminal else table
        is_cut |= cut != table
        lines += ["", screen.painted(table.title, BOLD), *_text_lines(cut, screen)]
    if is_cut:
        lines += ["", screen.painted("Shortened to fit. A pipe, or -o FILE, has it all.", DIM)]
    return "\n".join(lines) + "\n"


def _widths(headings: list[str], groups: Sequence[Sequence[list[str]]]) -> list[int]:
    """Return the width of each column. A line of one cell spans them all."""
    lines = [line for group in groups for line in group if len(line) == len(headings)]
    return [max(map(cell_len, column)) for column in zip(headings, *lines, strict=True)]


def _text_lines(table: Table, screen: Screen) -> list[str]:
    widths = _widths(table.headings, table.groups)
    if not screen.is_terminal:
        widths = [min(width, _WIDEST_PADDING) for width in widths]

    def joined(line: list[str], colours: Mapping[int, int]) -> str:
        cells = []
        for column, (text, width) in enumerate(zip(line, widths, strict=False)):
            painted = screen.painted(text, colours[column]) if column in colours else text
            cells.append(painted + " " * (width - cell_len(text)))
        return _GAP.join(cells).rstrip()

    lines = [joined(line, table.colours) for group in table.groups for line in group]
    return [screen.painted(joined(table.headings, {}), DIM), *lines]


def _cut(table: Table, screen: Screen) -> Table:
    """Leave out the end of long groups and of wide rows, and shorten the widest cells."""
    dots, groups = screen.drawn("…"), [group[:_LINES_A_GROUP] for group in table.groups]
    widths = _widths(table.headings, groups)

    def excess(widths: Sequence[int]) -> int:
        return sum(widths) + len(_GAP) * (len(widths) - 1) - screen.columns

    narrowest = [min(width, 2 * _NARROWEST) for width in widths]
    while table.whole_rows and len(widths) > 1 and excess(narrowest[: len(widths)]) > 0:
        widths.pop()
    while excess(widths) > 0 and max(widths) > _NARROWEST:
        widths[widths.index(max(widths))] -= 1

    def shortened(line: list[str]) -> list[str]:
        cells = [
            text if cell_len(text) <= width else fitted(text, width, screen)
            for text, width in zip(line, widths, strict=False)
        ]
        if len(table.colours) == 2 and cells[-2:] != line[-2:]:
            cells[-2:] = _around_difference(line[-2:], widths[-2:], dots)
        return cells

    lines = [[shortened(line) for line in group] for group in groups]
    for group, whole in zip(lines, table.groups, strict=True):
        if left_out := len(whole) - len(group):
            group.append([f"{dots} and {count(left_out, 'more column')}"])
    if left_out := len(table.headings) - len(widths):
        lines.append([[f"{dots} and {count(left_out, 'more column')}"]])
    return Table(table.title, shortened(table.headings), lines, table.colours, table.whole_rows)


def _around_difference(texts: list[str], widths: list[int], dots: str) -> list[str]:
    """Cut two long values so that the place where they first differ stays in sight."""
    common = len(list(takewhile(bool, map(operator.eq, *texts))))
    if cell_len(texts[0][:common]) > min(widths) // 2:
        texts = [dots + text[max(common - _LEAD, 0) :] for text in texts]
    return [
        text if cell_len(text) <= width else set_cell_size(text, width - 1) + dots
        for text, width in zip(texts, widths, strict=True)
    ]


def as_html(summary: str, tables: Sequence[Table]) -> str:
    parts = [f'<p class="verdict">{escape(summary)}</p>']
    for table in tables:
        headings = "".join(f"<th>{escape(heading)}</th>" for heading in table.headings)
        parts += [
            f"<h2>{escape(table.title)}</h2>",
            f'<div class="{"rows" if table.whole_rows else "cells"}" style="overflow:auto">',
            # These classes keep a notebook from typesetting text that holds dollar signs.
            f'<table class="tex2jax_ignore mathjax_ignore"><thead><tr>{headings}</tr></thead>',
            *(_html_group(group, table) for group in table.groups),
            "</table></div>",
        ]
    return "\n".join(parts)


def _html_group(group: list[list[str]], table: Table) -> str:
    rows = []
    for line in group:
        marks = [_CLASSES.get(table.colours.get(column, 0), "") for column in range(len(line))]
        cells = (f"<td{mark}>{escape(text)}</td>" for mark, text in zip(marks, line, strict=True))
        rows.append(f"<tr>{''.join(cells)}</tr>")
    if folded := rows[_LINES_A_GROUP:]:
        label = f"<summary>{count(len(folded), 'more column')}</summary>"
        details = f"<details>{label}<table>{''.join(folded)}</table></details>"
        rows[_LINES_A_GROUP:] = [f'<tr><td colspan="{len(table.headings)}">{details}</td></tr>']
    return f"<tbody>{''.join(rows)}</tbody>"
