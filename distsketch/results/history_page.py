"""A history as a page: a line chart with its band for each key, each on its own scale."""

from collections.abc import Sequence
from html import escape
from itertools import pairwise

from distsketch.errors import visible
from distsketch.results.history_series import Series
from distsketch.results.html import document, short, ticks
from distsketch.results.text import html_paragraph

# A chart, in SVG units.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 860, 140, 64, 12, 8, 24
_CHARACTER, _LONGEST_LABEL = 8, 26  # The width of one, and the most in a label of the axis.
_MOST_TICKS = 5
# Limits that keep a page quick to open. Each total with a tooltip is an element of its own.
_MOST_CHARTS, _MOST_TOOLTIPS = 100, 20_000
_MOST_DOTS = 60  # With more periods, dots would hide the line.
# A notebook has none of the page's colours, so each has a fallback.
_STYLE = """
.history figure { margin: 0 0 1.2rem; max-width: 880px; }
.history figcaption { text-align: left; overflow-wrap: anywhere; }
.history figcaption span { color: var(--faint, gray); margin-left: 1em; white-space: nowrap; }
.history svg { width: 100%; height: auto; font-size: 12px; }
.history .tick { fill: var(--faint, gray); } .history .zero { stroke: var(--faint, gray); }
.history .grid { stroke: var(--line, #8883); }
.history .band { fill: var(--up, #5b9bd5); stroke: var(--up, #5b9bd5); opacity: .3; }
.history .line, .history .dots { fill: none; stroke: var(--up, #5b9bd5); stroke-width: 1.6;
                                 stroke-linejoin: round; stroke-linecap: round; }
.history .dots { stroke-width: 5; }
.history rect { fill: transparent; } .history rect:hover { fill: #8884; }
"""


def render(series: Series, facts: dict[str, str]) -> str:
    kind = "Largest changes in the last period" if series.is_change else "History"
    title = f"{kind}: {visible(series.weight)} by {', '.join(series.key_headings)}"
    return document(title, _body(series), facts, _STYLE)


def fragment(series: Series) -> str:
    """Return the charts for a notebook."""
    return f"<style>{_STYLE}</style>{_body(series)}"


def _body(series: Series) -> str:
    notes = [series.caption, series.summary]
    if any(series.widest_margins):
        notes.append("Bands are 95% intervals.")
    if any(later - earlier > 1 for earlier, later in pairwise(series.steps)):
        notes.append("A line breaks where a period has no sketch.")
    if len(series.keys) > 1:
        notes.append("Each chart has its own scale.")
    if len(series.keys) > _MOST_CHARTS:
        notes.append(f"These are the first {_MOST_CHARTS} of {len(series.keys):,} keys.")
    figures, charts = series.figures(), []
    for row, cells in enumerate(series.keys[:_MOST_CHARTS]):
        key = escape(", ".join(filter(None, cells)))
        spans = [f"<span>{name} {column[row]}</span>" for name, column in figures.items()]
        charts.append(
            f"<figure><figcaption><b>{key}</b> {' '.join(spans)}</figcaption>"
            f"{_Chart(series, row).svg(key)}</figure>"
        )
    # The last two classes keep a notebook from typesetting a key that holds dollar signs.
    opening = '<div class="history tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, html_paragraph(" ".join(notes)), *charts, "</div>"])


class _Chart:
    def __init__(self, series: Series, row: int) -> None:
        self._series, self._row = series, row
        self._totals, self._lows, self._highs = (
            [float(number) for number in table[row]]
            for table in (series.estimates, series.low, series.high)
        )
        self._bottom, self._top = min(0.0, *self._lows), max(0.0, *self._highs)
        if self._top == self._bottom:
            self._top = 1.0
        # Each period has a slot of equal width, with its point in the middle.
        self._slot = (_WIDTH - _LEFT - _RIGHT) / (series.steps[-1] - series.steps[0] + 1)
        self._xs = [
            round(_LEFT + (step - series.steps[0] + 0.5) * self._slot, 1) for step in series.steps
        ]

    def svg(self, name: str) -> str:
        runs = self._runs()
        parts = [*self._value_axis(), *self._period_axis()]
        if self._series.widest_margins[self._row]:
            bands = [
                f"M{self._points(run, self._highs)}L{self._points(run[::-1], self._lows)}Z"
                for run in runs
            ]
            parts.append(f'<path class="band" d="{"".join(bands)}"/>')
        lines = "".join(f"M{self._points(run, self._totals)}" for run in runs)
        dotted = [p for run in runs if len(run) == 1 or len(self._xs) <= _MOST_DOTS for p in run]
        dots = "".join(f"M{self._points([period], self._totals)}h0" for period in dotted)
        parts += [f'<path class="line" d="{lines}"/>', f'<path class="dots" d="{dots}"/>']
        if len(self._xs) * min(len(self._series.keys), _MOST_CHARTS) <= _MOST_TOOLTIPS:
            parts += map(self._tooltip, range(len(self._xs)))
        opening = f'<svg role="img" aria-label="{name}" viewBox="0 0 {_WIDTH} {_HEIGHT}">'
        return "".join([opening, *parts, "</svg>"])

    def _y(self, value: float) -> float:
        share = (value - self._bottom) / (self._top - self._bottom)
        return round(_HEIGHT - _BOTTOM - share * (_HEIGHT - _BOTTOM - _TOP), 1)

    def _points(self, periods: Sequence[int], values: Sequence[float]) -> str:
        return " ".join(f"{self._xs[period]},{self._y(values[period])}" for period in periods)

    def _runs(self) -> list[range]:
        """Return the stretches of periods with none missing between them."""
        steps = self._series.steps
        starts = [0, *(p for p in range(1, len(steps)) if steps[p] - steps[p - 1] > 1)]
        return [range(start, end) for start, end in pairwise([*starts, len(steps)])]

    def _value_axis(self) -> list[str]:
        values = ticks(self._bottom, self._top)
        if len(values) > _MOST_TICKS:  # Every other one, keeping zero.
            values = values[values.index(0) % 2 :: 2]
        if isinstance(self._series.estimates[self._row][0], int):
            values = [value for value in values if value == int(value)]
        return [
            f'<path class="{"grid" if value else "zero"}" d="M{_LEFT} {self._y(value)}'
            f'H{_WIDTH - _RIGHT}"/>{_label(_LEFT - 6, self._y(value) + 4, "end", short(value))}'
            for value in values
        ]

    def _period_axis(self) -> list[str]:
        """Label the first and last periods, and as many between them as do not touch."""
        texts = [
            text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
            for text in self._series.periods
        ]
        width = _CHARACTER * max(map(len, texts))
        centres = [min(max(x, width / 2), _WIDTH - width / 2) for x in self._xs]
        last, apart, chosen = len(texts) - 1, width + 2 * _CHARACTER, [0]
        for period in range(1, last):
            if centres[chosen[-1]] + apart <= centres[period] <= centres[last] - apart:
                chosen.append(period)
        return [
            f'<path class="zero" d="M{self._xs[period]} {_HEIGHT - _BOTTOM}v4"/>'
            + _label(centres[period], _HEIGHT - 6, "middle", texts[period])
            for period in dict.fromkeys([*chosen, last])
        ]

    def _tooltip(self, period: int) -> str:
        series = self._series
        text = f"{series.periods[period]}: {series.text(series.estimates[self._row][period])}"
        if margin := series.margin(self._row, period):
            text += f" ± {series.text(margin)}"
        return (
            f'<rect x="{self._xs[period] - self._slot / 2:.1f}" width="{self._slot:.2f}" '
            f'height="{_HEIGHT - _BOTTOM}"><title>{escape(text)}</title></rect>'
        )


def _label(x: float, y: float, anchor: str, text: str) -> str:
    return f'<text class="tick" x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(text)}</text>'
