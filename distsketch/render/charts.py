"""Charts in SVG. Their colours come from the style of `page`."""

import math
from collections.abc import Sequence
from html import escape
from itertools import accumulate, pairwise
from typing import NamedTuple

from rich.cells import cell_len

from distsketch.jit import Array
from distsketch.render.screen import Screen, truncated
from distsketch.results.text import rounded

MOST_KEYS = 100  # Beyond this many bars or lines, a page would be slow to open.

# Sizes are in SVG units.
_WIDTH, _CHARACTER = 860, 8
_BAR_ROW, _BAR_TOP, _BAR_BOTTOM, _BAR_RIGHT = 24, 28, 30, 36
_LINE_HEIGHT, _LINE_LEFT, _LINE_RIGHT, _LINE_TOP, _LINE_FLOOR = 140, 64, 12, 8, 116
_LONGEST_KEY, _LONGEST_PERIOD, _LONGEST_SEGMENT = 34, 26, 52  # In characters.
_MOST_LINE_TICKS = 5
_MOST_DOTS = 60  # With more periods, dots would hide the line.


class Bar(NamedTuple):
    """A total and its interval. `text` is the total as the table shows it."""

    label: str
    text: str
    total: float
    low: float
    high: float


def bar_chart(bars: Sequence[Bar], threshold: float) -> str:
    """Draw each bar with its interval, and any threshold on each side of zero that has bars."""
    marks = sorted({math.copysign(threshold, bar.total) for bar in bars if threshold})
    reach = [0.0, *marks, *(end for bar in bars for end in (bar.total, bar.low, bar.high))]
    low, span = min(reach), max(reach) - min(reach) or 1.0
    left = 14 + _CHARACTER * min(max(cell_len(bar.label) for bar in bars), _LONGEST_KEY)
    floor = _BAR_TOP + _BAR_ROW * len(bars)

    def x(value: float) -> float:
        return round(left + (value - low) / span * (_WIDTH - left - _BAR_RIGHT), 1)

    parts = [
        _path("grid" if tick else "zero", f"M{x(tick)} {_BAR_TOP}V{floor}")
        + _text("tick", x(tick), floor + 18, _tick_label(tick))
        for tick in _ticks(low, low + span)
    ]
    for row, bar in enumerate(bars):
        y, (start, end) = _BAR_TOP + _BAR_ROW * row + _BAR_ROW // 2, sorted([x(0), x(bar.total)])
        whisker = _path("interval", f"M{x(bar.low)} {y - 4}v8m0-4H{x(bar.high)}m0-4v8")
        parts.append(
            f"<g><title>{escape(bar.label)}: {bar.text}</title>"
            f"{_text('key', left - 8, y + 4, Screen().shortened(bar.label, _LONGEST_KEY), 'end')}"
            f'<rect class="{"down" if bar.total < 0 else "up"}" x="{start}" y="{y - 8}" '
            f'width="{max(end - start, 1):.1f}" height="16"/>'
            f"{whisker if bar.low < bar.high else ''}</g>"
        )
    if marks:
        parts += [_path("threshold", f"M{x(mark)} {_BAR_TOP - 6}V{floor}") for mark in marks]
        caption = f"threshold {'±' if len(marks) > 1 else ''}{rounded(threshold)}"
        at = min(max(x(sum(marks) / len(marks)), 90), _WIDTH - 90)
        parts.append(_text("mark", at, _BAR_TOP - 11, caption))
    return _svg("Totals by key", floor + _BAR_BOTTOM, parts)


class Step(NamedTuple):
    """A level or a change. `text` is its size as the table shows it."""

    label: str
    text: str
    size: float


def waterfall(first: Step, changes: Sequence[Step], last: Step) -> str:
    """Draw changes that lead from one level to another, each starting where the last ended.

    The axis spans only the way between, so the two levels are marks and not bars.
    """
    steps = [first, *changes, last]
    levels = list(accumulate((change.size for change in changes), initial=first.size))
    low, span = min(levels), max(levels) - min(levels) or abs(first.size) or 1.0
    left = 24 + _CHARACTER * min(max(cell_len(step.label) for step in steps), _LONGEST_SEGMENT)
    right = _WIDTH - 24 - _CHARACTER * max(len(step.text) for step in steps)
    floor = _BAR_ROW * len(steps)

    def x(value: float) -> float:
        return round(left + (value - low) / span * (right - left), 1)

    parts = [
        _path("grid", f"M{x(tick)} 0V{floor}")
        + _text("tick", x(tick), floor + 18, _tick_label(tick))
        for tick in _ticks(low, low + span)
    ]
    for row, (start, end) in enumerate(pairwise([levels[0], *levels, levels[-1]])):
        step, y = steps[row], _BAR_ROW * row + _BAR_ROW // 2
        is_level = row in (0, len(steps) - 1)
        style = "level" if is_level else "down" if step.size < 0 else "up"
        width = 4 if is_level else max(abs(x(end) - x(start)), 1)
        label = Screen().shortened(step.label, _LONGEST_SEGMENT)
        parts.append(
            f"<g><title>{escape(step.label)}: {step.text}</title>"
            f"{_text('key', left - 18, y + 4, label, 'end')}"
            f'<rect class="{style}" x="{(x(start) + x(end) - width) / 2:.1f}" y="{y - 8}" '
            f'width="{width:.1f}" height="16"/>'
            f"{_path('zero', f'M{x(start)} {y - 8}v-8') if row else ''}"
            f"{_text('key', _WIDTH, y + 4, step.text, 'end')}</g>"
        )
    return _svg("From before to after", floor + _BAR_BOTTOM, parts)


class LineChart:
    """One key's totals with the band of their intervals, on a scale that includes zero.

    `steps` has each period's place on the axis. The line breaks where a place is skipped.
    """

    def __init__(self, steps: Sequence[int], totals: Array, lows: Array, highs: Array) -> None:
        self._steps, self._is_whole = steps, totals.dtype.kind == "i"
        self._totals, self._lows, self._highs = (
            numbers.astype(float).tolist() for numbers in (totals, lows, highs)
        )
        self._bottom, self._top = min(0.0, *self._lows), max(0.0, *self._highs)
        if self._top == self._bottom:
            self._top = 1.0
        # Each period has a slot of equal width, with its point in the middle.
        self._slot = (_WIDTH - _LINE_LEFT - _LINE_RIGHT) / (steps[-1] - steps[0] + 1)
        self._xs = [round(_LINE_LEFT + (step - steps[0] + 0.5) * self._slot, 1) for step in steps]

    def svg(self, name: str, periods: Sequence[str], tooltips: Sequence[str]) -> str:
        """Return the chart, given each period's label and, optionally, its tooltip."""
        runs = self._runs()
        parts = [*self._value_axis(), *self._period_axis(periods)]
        if self._lows != self._highs:
            bands = (
                f"M{self._points(run, self._highs)}L{self._points(run[::-1], self._lows)}Z"
                for run in runs
            )
            parts.append(_path("band", "".join(bands)))
        dotted = [p for run in runs if len(run) == 1 or len(self._xs) <= _MOST_DOTS for p in run]
        parts += [
            _path("line", "".join(f"M{self._points(run, self._totals)}" for run in runs)),
            _path("dots", "".join(f"M{self._points([p], self._totals)}h0" for p in dotted)),
        ]
        parts += [
            f'<rect class="tooltip" x="{x - self._slot / 2:.1f}" width="{self._slot:.2f}" '
            f'height="{_LINE_FLOOR}"><title>{escape(text)}</title></rect>'
            for x, text in zip(self._xs, tooltips, strict=False)
        ]
        return _svg(name, _LINE_HEIGHT, parts)

    def _y(self, value: float) -> float:
        share = (value - self._bottom) / (self._top - self._bottom)
        return round(_LINE_FLOOR - share * (_LINE_FLOOR - _LINE_TOP), 1)

    def _points(self, periods: Sequence[int], values: Sequence[float]) -> str:
        return " ".join(f"{self._xs[period]},{self._y(values[period])}" for period in periods)

    def _runs(self) -> list[range]:
        """Return the stretches of periods with none missing between them."""
        steps = self._steps
        starts = [0, *(p for p in range(1, len(steps)) if steps[p] - steps[p - 1] > 1)]
        return [range(start, end) for start, end in pairwise([*starts, len(steps)])]

    def _value_axis(self) -> list[str]:
        values = _ticks(self._bottom, self._top)
        if len(values) > _MOST_LINE_TICKS:  # Every other one, keeping zero.
            values = values[values.index(0) % 2 :: 2]
        return [
            _path("grid" if v else "zero", f"M{_LINE_LEFT} {self._y(v)}H{_WIDTH - _LINE_RIGHT}")
            + _text("tick", _LINE_LEFT - 6, self._y(v) + 4, _tick_label(v), "end")
            for v in values
            if v == int(v) or not self._is_whole
        ]

    def _period_axis(self, periods: Sequence[str]) -> list[str]:
        """Label the first and last periods, and as many between them as do not touch."""
        texts = [truncated(text, _LONGEST_PERIOD) for text in periods]
        width = _CHARACTER * max(map(cell_len, texts))
        centres = [min(max(x, width / 2), _WIDTH - width / 2) for x in self._xs]
        last, apart, chosen = len(texts) - 1, width + 2 * _CHARACTER, [0]
        for period in range(1, last):
            if centres[chosen[-1]] + apart <= centres[period] <= centres[last] - apart:
                chosen.append(period)
        return [
            _path("zero", f"M{self._xs[period]} {_LINE_FLOOR}v4")
            + _text("tick", centres[period], _LINE_HEIGHT - 6, texts[period])
            for period in dict.fromkeys([*chosen, last])
        ]


def _svg(name: str, height: int, parts: Sequence[str]) -> str:
    opening = f'<svg role="img" aria-label="{escape(name)}" viewBox="0 0 {_WIDTH} {height}">'
    return "".join([opening, *parts, "</svg>"])


def _path(style: str, outline: str) -> str:
    return f'<path class="{style}" d="{outline}"/>'


def _text(style: str, x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text class="{style}" x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(text)}</text>'


def _ticks(low: float, high: float) -> list[float]:
    """Return up to eight round values between two."""
    power = 10.0 ** math.floor(math.log10(max((high - low) / 7, 1e-300)))
    step = next(
        power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 7.01
    )
    return [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _tick_label(value: float) -> str:
    """Return a short form, such as 2.5M for 2,500,000."""
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e15:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
