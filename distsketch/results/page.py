"""The report: one HTML page with no script, that loads nothing."""

import math
from dataclasses import replace
from html import escape

from rich.cells import cell_len, set_cell_size

from distsketch.errors import visible
from distsketch.results import html
from distsketch.results import text as display
from distsketch.results.findings import Findings, Listing
from distsketch.results.shown import Shown, group_text
from distsketch.results.summary import statement, summarise

# The chart, in SVG units. Beyond _MOST_BARS keys only the table goes on.
_WIDTH, _ROW, _TOP, _BOTTOM, _RIGHT = 860, 24, 28, 30, 36
_MOST_BARS, _LONGEST_LABEL, _CHARACTER = 100, 34, 8


def render(findings: Findings, what_ran: dict[str, str]) -> str:
    subject, first = findings.subject, findings.listings[0]
    if subject.has_sides or first.side_rows:
        kind = "Largest changes"
    else:
        kind = "Totals" if first.asked is None else "Largest totals"
    title = f"{kind}: {subject.weight} by {', '.join(findings.items.keys.headings())}"
    facts = {
        **what_ran,
        **({"where": " and ".join(subject.where)} if subject.where else {}),
        "rows": f"{findings.rows:,}",
        "sketch": ", ".join(f"{name} = {value}" for name, value in subject.parameters.items()),
        "threshold": display.rounded(findings.threshold),
        "norm of the keys not listed": display.rounded(findings.residual),
    }
    parts = [display.html_paragraph(summarise(findings))]
    if subject.per is not None:
        title += f", per {subject.per}"
        parts += [_group(findings, listing) for listing in findings.listings if listing.rows]
    elif len(findings.items):
        shown = Shown.of(findings)
        parts += [_chart(first, shown), "<h2>Keys</h2>", shown.html()]
    return html.document(visible(title), "\n".join(parts), facts)


def _group(findings: Findings, listing: Listing) -> str:
    """Give one group a section, with its own statement, scale and table."""
    subject = findings.subject
    name = group_text(subject, listing.group)
    parts = [f"<h2>{escape(name)}</h2>", display.html_paragraph(statement(listing, subject))]
    if len(listing.items):
        shown = Shown.of(Findings(replace(subject, per=None), (listing,)))
        parts += [_chart(listing, shown), shown.html()]
    return "\n".join(parts)


def _chart(listing: Listing, shown: Shown) -> str:
    """Draw a bar and its interval for each key, and the threshold on each side that has bars."""
    items, threshold = listing.items, 0 if listing.explained else listing.threshold
    rows = list(zip(items.estimates, items.low, items.high, strict=True))[:_MOST_BARS]
    numbers = [tuple(map(float, row)) for row in rows]
    labels = [", ".join(key) for key in items.keys.texts()[:_MOST_BARS]]
    marks = sorted({math.copysign(threshold, total) for total, _, _ in numbers if threshold})
    reach = [0.0, *marks, *(end for row in numbers for end in row)]
    low, high = min(reach), max(reach)
    span = high - low or 1.0
    left = 14 + _CHARACTER * min(max(map(cell_len, labels), default=0), _LONGEST_LABEL)
    floor = _TOP + _ROW * len(numbers)

    def x(value: float) -> float:
        return round(left + (value - low) / span * (_WIDTH - left - _RIGHT), 1)

    def upright(value: float, style: str, top: int = _TOP) -> str:
        return f'<path class="{style}" d="M{x(value)} {top}V{floor}"/>'

    def text(at: float, y: float, anchor: str, style: str, content: str) -> str:
        place = f'x="{at}" y="{y}" text-anchor="{anchor}"'
        return f'<text class="{style}" {place}>{escape(content)}</text>'

    parts = []
    for tick in html.ticks(low, low + span):
        parts += [
            upright(tick, "grid" if tick else "zero"),
            text(x(tick), floor + 18, "middle", "tick", html.short(tick)),
        ]
    for row, (label, (total, below, above)) in enumerate(zip(labels, numbers, strict=True)):
        y, (start, end) = _TOP + _ROW * row + _ROW // 2, sorted([x(0), x(total)])
        cut = (
            label
            if cell_len(label) <= _LONGEST_LABEL
            else set_cell_size(label, _LONGEST_LABEL - 1) + "…"
        )
        whisker = f'<path class="interval" d="M{x(below)} {y - 4}v8m0-4H{x(above)}m0-4v8"/>'
        if items.known[row]:
            whisker = ""
        parts.append(
            f"<g><title>{escape(label)}: {shown.totals[row]}</title>"
            f"{text(left - 8, y + 4, 'end', 'key', cut)}"
            f'<rect class="{"down" if total < 0 else "up"}" x="{start}" y="{y - 8}" '
            f'width="{max(end - start, 1):.1f}" height="16"/>{whisker}</g>'
        )
    parts += [upright(mark, "threshold", _TOP - 6) for mark in marks]
    if marks:
        caption = f"threshold {'±' if len(marks) > 1 else ''}{display.rounded(threshold)}"
        at = min(max(x(sum(marks) / len(marks)), 90), _WIDTH - 90)
        parts.append(text(at, _TOP - 11, "middle", "mark", caption))
    legend = []
    if shown.has_margins:
        legend.append("Whiskers are 95% intervals, and a bar with none is exact.")
    if marks:
        legend.append("Keys beyond the threshold are found 99 times in 100.")
    if len(items) > _MOST_BARS:
        legend.append(f"The chart has the first {_MOST_BARS} keys.")
    opening = (
        f'<svg role="img" aria-label="Totals by key" viewBox="0 0 {_WIDTH} {floor + _BOTTOM}">'
    )
    return "\n".join([opening, *parts, "</svg>", display.html_paragraph(" ".join(legend))])
