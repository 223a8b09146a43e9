"""The report of `explain`: the overall change, a line for each cause, and a waterfall."""

from dataclasses import dataclass
from html import escape
from typing import Any

from distsketch.errors import count, visible
from distsketch.keys.spellings import json_value
from distsketch.render.charts import Step, waterfall
from distsketch.render.page import paragraph
from distsketch.render.report import Report
from distsketch.render.screen import BOLD, Screen
from distsketch.render.table import Column, Table
from distsketch.results.explanation import Cause, Explanation
from distsketch.results.findings import Number

_HEADINGS = ("effect", "share", "before", "after", "rows")
_TREND = "the trend"
_ABOVE = "above"
_NESTED = f"An effect of '{_ABOVE}' is counted in an earlier line, which holds the rows that moved."
_KEY = (
    "An effect is a segment's change beyond the trend, and its share is that of the overall "
    "change. A row counts for the first segment that holds it."
)


@dataclass
class ExplanationReport(Report[Explanation]):
    """Segments come last in a line and are never shortened, so that they can be pasted."""

    @property
    def title(self) -> str:
        return f"Where the change is: {self.value.measure}"

    @property
    def size(self) -> str:
        return count(len(self.value), "segment")

    def lines(self, screen: Screen) -> list[str]:
        value = self.value
        table = ["", *self._table().text(screen), ""] if value.causes else []
        return [screen.painted(value.headline, BOLD), *table, *screen.wrapped(self._verdict)]

    def body(self) -> str:
        value = self.value
        parts = [f'<p class="verdict">{escape(value.headline)}</p>', paragraph(self._verdict)]
        if value.before is not None and value.after is not None and value.trend is not None:
            changes = [(visible(c.where), c.effect) for c in value.causes if c.effect]
            changes.append((_TREND, value.trend))
            steps = [Step(label, value.text(size, "+"), size) for label, size in changes]
            before, after = (
                Step(label, value.text(level), float(level))
                for label, level in (("before", value.before), ("after", value.after))
            )
            parts.append(waterfall(before, steps, after))
        if value.causes:
            parts += [self._table().html(), paragraph(_KEY)]
        return "\n".join(parts)

    def facts(self) -> dict[str, str]:
        return {"rows": "{:,} before and {:,} after".format(*self.value.overall.rows)}

    def fields(self) -> dict[str, Any]:
        value = self.value
        items = [cause.item(json_value) for cause in value.causes]
        return {"before": value.before, "after": value.after, "trend": value.trend, "items": items}

    @property
    def _verdict(self) -> str:
        is_nested = not all(cause.effect for cause in self.value.causes)
        return f"{self.value.verdict} {_NESTED}" if is_nested else self.value.verdict

    def _table(self) -> Table:
        causes = self.value.causes
        lines = [*map(self._line, causes), [*self._effect(self.value.trend or 0), "", "", ""]]
        columns = [
            Column(heading, cells, "number")
            for heading, *cells in zip(_HEADINGS, *lines, strict=True)
        ]
        segments = Column("segment", [*(visible(cause.where) for cause in causes), _TREND])
        return Table([*(column for column in columns if any(column.cells)), segments])

    def _line(self, cause: Cause) -> list[str]:
        before, after, rows = cause.figures
        size = f"{sum(rows):,} ({sum(rows) / sum(self.value.overall.rows):.1%})"
        effect = self._effect(cause.effect) if cause.effect else [_ABOVE, ""]
        return [*effect, self._own(before), self._own(after), size]

    def _effect(self, effect: float) -> list[str]:
        """Return an effect, and its share of the overall change if there is one."""
        change = float(self.value.after or 0) - float(self.value.before or 0)
        return [self.value.text(effect, "+"), f"{effect / change + 0:,.0%}" if change else ""]

    def _own(self, number: Number | None) -> str:
        return "none" if number is None else self.value.text(number)
