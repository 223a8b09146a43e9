"""The table of a result as text, for a terminal, a notebook or a page."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from distsketch.errors import visible
from distsketch.keys.indexing import Spelling
from distsketch.keys.spellings import json_value
from distsketch.results.findings import Findings, Items, Number, Subject
from distsketch.results.text import key_text

_UNKNOWN = "?"


@dataclass(frozen=True)
class Shown:
    """Headings, then a line for each item. The first `key_columns` are keys, the rest numbers."""

    lines: list[list[str]]
    key_columns: int
    totals: list[str]
    has_margins: bool  # Whether the last column says how far each total may be off.

    @classmethod
    def of(cls, findings: Findings) -> "Shown":
        items, subject = findings.items, findings.subject
        columns = [
            list(column) for column in zip(items.keys.headings(), *items.keys.texts(), strict=True)
        ]
        if subject.per is not None:
            groups = [group_text(subject, group) for group in findings.groups]
            columns.insert(0, [visible(subject.per), *groups])
        key_columns, estimates = len(columns), items.estimates.tolist()
        margins = _margins(items)
        sides = [total for side in items.sides for total in side if total is not None]
        style = _style([*estimates, *sides], [margin for margin in margins if margin is not None])
        is_signed = subject.has_sides or min(estimates, default=0) < 0
        totals = [format(total, f"+{style}" if is_signed else style) for total in estimates]
        if sides:
            for heading, side in zip(("before", "after"), items.sides, strict=True):
                columns.append(
                    [heading, *(_UNKNOWN if t is None else format(t, style) for t in side)]
                )
            columns.append(["change", *totals])
            columns.append(["%", *map(_percent, items.before, estimates)])
        else:
            columns.append([visible(subject.weight), *totals])
        if has_margins := not items.known.all():
            columns.append(["95%", *("exact" if m is None else f"± {m:{style}}" for m in margins)])
        return cls(
            [list(line) for line in zip(*columns, strict=True)], key_columns, totals, has_margins
        )

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.key_columns else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            )
            for line in self.lines
        )

    def html(self) -> str:
        head, *body = self.lines
        rows = "".join(self._html_row(line, "td") for line in body)
        # The classes keep a notebook from typesetting a key that holds dollar signs.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<thead>{self._html_row(head, 'th')}</thead><tbody>{rows}</tbody></table>"

    def _html_row(self, line: list[str], tag: str) -> str:
        sides = ["left"] * self.key_columns + ["right"] * (len(line) - self.key_columns)
        cells = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for side, cell in zip(sides, line, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"


def group_text(subject: Subject, group: Spelling) -> str:
    return key_text(json_value(subject.group_type, group))


def _margins(items: Items) -> list[Number | None]:
    """Return the larger side of each interval, or None where the total is exact."""
    columns = items.estimates.tolist(), items.low.tolist(), items.high.tolist(), items.known
    return [
        None if known else max(total - low, high - total)
        for total, low, high, known in zip(*columns, strict=True)
    ]


def _percent(before: Number | None, change: Number) -> str:
    """Show a change against the size of what it started from."""
    if before is None:
        return _UNKNOWN
    if not before:
        return "new"
    percent = 100 * float(change) / abs(float(before))
    return f"{percent:+,.{1 if abs(percent) < 1000 else 0}f}%"


def _style(totals: Sequence[Number], margins: Sequence[Number]) -> str:
    """Choose one format for a column. Floats get the places that their errors leave meaningful."""
    if not totals or not isinstance(totals[0], float):
        return ",f" if totals and isinstance(totals[0], Decimal) else ","
    sizes = [abs(float(total)) for total in totals if total] or [1.0]
    if max(sizes) >= 1e15 or min(sizes) < 1e-4:
        return ".6g"
    if margins:
        finest = max(float(min(margins)), min(sizes) * 1e-5)
        return f",.{max(0, 1 - math.floor(math.log10(finest)))}f"
    # Exact totals keep their cents at any size, and lose only the zeros that all of them end in.
    places = max(2, 6 - math.floor(math.log10(min(sizes))))
    while places > 1 and all(f"{total:.{places}f}".endswith("0") for total in totals):
        places -= 1
    return f",.{places}f"
