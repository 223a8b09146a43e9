"""The report of a history: a few figures and a line for each key."""

import math
from decimal import Decimal
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import count, visible
from distsketch.keys.spellings import arrow_values
from distsketch.render import charts
from distsketch.render.page import paragraph
from distsketch.render.report import Report, csv_keys
from distsketch.render.screen import Screen, sparkline
from distsketch.render.table import Column, Table, key_columns, number_format
from distsketch.results.history import History

_NARROWEST_KEY, _NARROWEST_LINE = 12, 16
_MOST_TOOLTIPS = 20_000  # Each is an element of its own, and a page must be quick to open.


class HistoryReport(Report[History]):
    """Text has a sparkline for each key, and a page has a chart."""

    @property
    def title(self) -> str:
        kind = "Largest changes in the last period" if self.value.is_change else "History"
        return f"{kind}: {self.value.weight} by {', '.join(self.value.key_list.headings())}"

    @property
    def size(self) -> str:
        return f"{count(len(self.value), 'key')} in {count(len(self.value.steps), 'period')}"

    def lines(self, screen: Screen) -> list[str]:
        """Show every period's total where that fits, and else figures that sum them up."""
        if not len(self.value):
            return screen.wrapped(self.value.summary)
        whole, periods = self._table(screen), len(self._periods)
        table = whole.narrowed(screen, _NARROWEST_KEY, spare=min(periods, _NARROWEST_LINE))
        per_mark = math.ceil(periods / max(table.room_beside(screen), _NARROWEST_LINE))
        drawn = [sparkline(list(map(float, row)), per_mark, screen) for row in self._totals]
        sentences = [self._caption, self.value.summary]
        if per_mark > 1:
            sentences.insert(1, f"A mark is the most unusual of {per_mark} periods.")
        if table != whole:
            sentences.append("Long keys are shortened: --format json or csv has them whole.")
        return [*table.text(screen, drawn), "", *screen.wrapped(" ".join(sentences))]

    def body(self) -> str:
        history, sentences = self.value, [self._caption, self.value.summary]
        if any(map(any, self._margins)):
            sentences.append("Bands are 95% intervals.")
        if any(later - earlier > 1 for earlier, later in pairwise(history.steps)):
            sentences.append("A line breaks where a period has no sketch.")
        if len(history) > 1:
            sentences.append("Each chart has its own scale.")
        if len(history) > charts.MOST_KEYS:
            sentences.append(f"These are the first {charts.MOST_KEYS} of {len(history):,} keys.")
        keys, figures = history.key_list.texts()[: charts.MOST_KEYS], self._figures()
        has_tooltips = len(keys) * len(history.steps) <= _MOST_TOOLTIPS
        parts = [paragraph(*sentences)]
        for row, cells in enumerate(keys):
            key = ", ".join(filter(None, cells))
            spans = " ".join(f"<span>{each.heading} {each.cells[row]}</span>" for each in figures)
            chart = charts.LineChart(
                history.steps, history.estimates[row], history.low[row], history.high[row]
            ).svg(key, self._periods, self._tooltips(row) if has_tooltips else [])
            caption = f"<figcaption><b>{escape(key)}</b> {spans}</figcaption>"
            parts.append(f"<figure>{caption}{chart}</figure>")
        return "\n".join(parts)

    def facts(self) -> dict[str, str]:
        return {"where": " and ".join(self.value.where), "missing": self.value.gaps}

    def fields(self) -> dict[str, Any]:
        history = self.value
        tables = {"estimates": history.estimates, "low": history.low, "high": history.high}
        return {
            "periods": [period["key"] for period in history.period_list.json()],
            "items": (
                key | {name: table[row].tolist() for name, table in tables.items()}
                for row, key in enumerate(history.key_list.json())
            ),
            "exact": history.exact,
            "complete": history.complete,
            **history.absent.json(),
        }

    def arrow(self, *, for_csv: bool) -> pa.Table:
        return self.value.long_form(csv_keys if for_csv else arrow_values)

    def _table(self, screen: Screen) -> Table:
        """Choose the columns of numbers that fit beside whole keys and a sparkline."""
        keys, figures, margins = key_columns(self.value.key_list), self._figures(), []
        periods = len(self._periods)
        if any(widest := list(map(max, self._margins))):
            texts = [f"± {self._text(margin)}" if margin else "exact" for margin in widest]
            margins = [Column("95% a period", texts, "margin")]
        if periods < screen.columns:
            totals = [
                Column(period, [self._text(row[place]) for row in self._totals], "number")
                for place, period in enumerate(self._periods)
            ]
            table = Table(keys + totals + (figures[:1] if self.value.is_change else []) + margins)
            if table.room_beside(screen) >= periods:
                return table
        table = Table(keys + figures + margins)
        if table.room_beside(screen) >= min(periods, 2 * _NARROWEST_LINE):
            return table
        return Table(keys + figures[:2] + margins)

    def _figures(self) -> list[Column]:
        """Return three columns that sum up each key's periods, the most telling first."""
        totals = self._totals

        def of_one_period(heading: str, periods: list[int]) -> Column:
            cells = [
                ("~" if self._margins[key][period] else "") + self._text(totals[key][period])
                for key, period in enumerate(periods)
            ]
            return Column(heading, cells, "number")

        def of_all_periods(heading: str, texts: list[str]) -> Column:
            # A figure that is made from estimates has no interval of its own, so it gets a ~.
            pairs = zip(texts, self._margins, strict=True)
            cells = [f"~{text}" if any(margins) else text for text, margins in pairs]
            return Column(heading, cells, "number")

        last = of_one_period("last", [-1] * len(totals))
        if self.value.is_change:
            means = [sum(row[:-1]) / (len(row) - 1) for row in totals]
            changes = [row[-1] - mean for row, mean in zip(totals, means, strict=True)]
            return [
                of_all_periods("change", [self._mean_text(change, "+") for change in changes]),
                last,
                of_all_periods("mean before", [self._mean_text(mean, "") for mean in means]),
            ]
        return [
            of_all_periods("total", [self._text(sum(row)) for row in totals]),
            last,
            of_one_period("peak", [row.index(max(row, key=abs)) for row in totals]),
        ]

    def _tooltips(self, key: int) -> list[str]:
        points = zip(self._periods, self._totals[key], self._margins[key], strict=True)
        return [
            f"{period}: {self._text(total)}" + (f" ± {self._text(margin)}" if margin else "")
            for period, total, margin in points
        ]

    def _text(self, number: Any) -> str:
        return format(number, self._style)

    def _mean_text(self, mean: Any, sign: str) -> str:
        """Return a mean, with at least one decimal place even where the totals have none."""
        if isinstance(mean, Decimal):
            return format(mean, f"{sign},.{max(1, -self._totals[0][0].as_tuple().exponent)}f")
        return format(mean, sign + (",.1f" if self._style == "," else self._style))

    @cached_property
    def _style(self) -> str:
        """The format of every number. A key's periods are shown as finely as its peak needs."""
        peaks = (float(max(map(abs, row))) for row in self._totals)
        return number_format(
            [total for row in self._totals for total in row],
            [max(row) for row in self._margins if any(row)],
            smallest=min(filter(None, peaks), default=1.0),
        )

    @cached_property
    def _totals(self) -> list[list[Any]]:
        return list(self.value.estimates.tolist())

    @cached_property
    def _margins(self) -> list[list[Any]]:
        """The larger side of each total's interval."""
        totals = self.value.estimates.astype(object)  # Python's integers do not overflow.
        return list(np.maximum(totals - self.value.low, self.value.high - totals).tolist())

    @cached_property
    def _periods(self) -> list[str]:
        return [cells[0] for cells in self.value.period_list.texts()]

    @property
    def _caption(self) -> str:
        label, periods = self.value.period_list.headings()[0], self._periods
        ends = " to ".join(dict.fromkeys([periods[0], periods[-1]]))
        return f"{visible(self.value.weight)} by {label}: {count(len(periods), 'period')}, {ends}."
