"""The report of a list of keys, from `top`, `diff`, `decode` or `query`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import pyarrow as pa

from distsketch.errors import count, visible
from distsketch.keys.spellings import arrow_values, json_value
from distsketch.notes import tell
from distsketch.render import charts
from distsketch.render.page import notebook_output, paragraph
from distsketch.render.report import Report, csv_keys
from distsketch.render.screen import Screen, bars
from distsketch.render.table import Column, Table, key_columns, number_format
from distsketch.results.findings import SIDES, Findings, Items, Listing, Number, Sides
from distsketch.results.result import Result
from distsketch.results.summary import statement
from distsketch.results.text import rounded

_NARROWEST_KEY = 8
_UNKNOWN = "?"
_MOST_SHARE_PLACES = 5  # Of a percentage. The largest share gets two digits, as far as this.
_LARGEST_SHARE = 10  # Where totals cancel further than this, shares of what is left say nothing.


@dataclass
class ResultReport(Report[Result]):
    """Keys with their totals, margins and bars."""

    sides: bool = False  # Whether a diff's CSV and Parquet have the totals before and after.

    @property
    def title(self) -> str:
        findings = self.value.findings
        subject, first = findings.subject, findings.listings[0]
        if subject.has_sides or first.side_rows:
            kind = "Largest changes"
        else:
            kind = "Totals" if first.asked is None else "Largest totals"
        per = "" if subject.per is None else f", per {subject.per}"
        return f"{kind}: {subject.weight} by {', '.join(findings.items.keys.headings())}{per}"

    @property
    def size(self) -> str:
        return count(len(self.value), "key")

    @property
    def status(self) -> int:
        return 3 if self.value.alert_rows else 0

    @property
    def _overall(self) -> str:
        """The sum over all keys, as a sentence. An empty list has none."""
        findings, total = self.value.findings, self.value.total
        if total is None or not len(self.value):
            return ""
        style = number_format([total], [], abs(float(total)) or 1.0)
        if findings.subject.has_sides or findings.listings[0].side_rows:
            return f"Change over all keys: {total:{'+' if total else ''}{style}}."
        return f"Total over all keys: {total:{style}}."

    def lines(self, screen: Screen) -> list[str]:
        """On a narrow screen, bars give way first, and then long keys."""
        summary = [*screen.wrapped(self._overall), *screen.wrapped(self.value.summary)]
        if not len(self.value):
            return summary
        whole = _table(self.value.findings)
        table = whole.narrowed(screen, _NARROWEST_KEY)
        if table != whole:
            tell("Long keys are shortened. --format json or csv has them whole.")
        drawn = bars(_relative_totals(self.value.findings), table.room_beside(screen), screen)
        return [*table.text(screen, drawn), "", *summary]

    def body(self) -> str:
        """Each group has a section, with its own statement, scale and table."""
        subject, parts = self.value.findings.subject, [paragraph(self._overall, self.value.summary)]
        for listing in self.value.findings.listings:
            if subject.per is not None and listing.rows:
                parts.append(f"<h2>{escape(subject.group_text(listing.group))}</h2>")
                parts.append(
                    paragraph(statement(listing, subject, lacks_rows=self._lacks(listing)))
                )
            if len(listing.items):
                findings = Findings(replace(subject, per=None), (listing,))
                table = replace(_table(findings), title="Keys" if subject.per is None else "")
                parts += [_chart(listing, _texts(findings)["estimate"]), table.html()]
        return "\n".join(parts)

    def facts(self) -> dict[str, str]:
        result, subject = self.value, self.value.findings.subject
        return {
            "where": " and ".join(subject.where),
            "rows": f"{result.rows:,}",
            "sketch": ", ".join(f"{name} = {value}" for name, value in subject.parameters.items()),
            "threshold": rounded(result.threshold) if subject.parameters else "",
            "norm of the keys not listed": rounded(result.residual),
        }

    def fields(self) -> dict[str, Any]:
        findings, subject = self.value.findings, self.value.findings.subject
        fields = {"items": _items(findings), **_quality(self.value), "total": self.value.total}
        fields |= self.value.absent.json()
        if self.value.limit is not None:
            keys = findings.items.keys.take(self.value.alert_rows).json()
            fields["alerts"] = [key.get("key", key.get("fingerprint")) for key in keys]
        if subject.per is not None:
            fields["groups"] = [
                {"group": json_value(subject.group_type, listing.group), **_quality(listing)}
                | {"complete": listing.complete and not self._lacks(listing)}
                for listing in findings.listings
                if listing.rows
            ]
        return fields

    def _lacks(self, listing: Listing) -> bool:
        """Whether a sketch of this listing's group is missing."""
        subject = self.value.findings.subject
        group = json_value(subject.group_type, listing.group)
        return any(entry.get(str(subject.per), group) == group for entry in self.value.missing)

    def arrow(self, *, for_csv: bool) -> pa.Table:
        return self.value.findings.arrow(csv_keys if for_csv else arrow_values, sides=self.sides)

    def python_repr(self) -> str:
        lines = [*_table(self.value.findings).text(Screen()), self._overall, self.value.summary]
        return "\n".join(filter(None, lines))

    def notebook(self) -> str:
        sentences = paragraph(self._overall, self.value.summary)
        return notebook_output(_table(self.value.findings).html() + sentences)


def _items(findings: Findings) -> Iterator[dict[str, Any]]:
    subject, numbers = findings.subject, findings.numbers(sides=True)
    for row, (group, key) in enumerate(
        zip(findings.groups, findings.items.keys.json(), strict=True)
    ):
        grouped = {} if subject.per is None else {"group": json_value(subject.group_type, group)}
        item = grouped | key | {name: column[row] for name, column in numbers.items()}
        for side in SIDES if subject.has_sides else ():
            if item[side] is None:
                item[f"{side}_estimate"] = getattr(findings.sides[row], side)
        yield item


def _quality(whole: Result | Listing) -> dict[str, Any]:
    names = ("rows", "exact", "threshold", "residual", "complete")
    return {name: getattr(whole, name) for name in names}


def _table(findings: Findings) -> Table:
    items, subject, texts = findings.items, findings.subject, _texts(findings)
    columns = key_columns(items.keys)
    if subject.per is not None:
        groups = [subject.group_text(group) for group in findings.groups]
        columns.insert(0, Column(visible(subject.per), groups))
    if any(sides.before is not None for sides in findings.sides):
        percents = list(map(_percent, findings.sides, items.estimates.tolist(), items.known))
        columns += [
            Column("before", texts["before"], "number"),
            Column("after", texts["after"], "number"),
            Column("change", texts["estimate"], "number"),
            Column("%", percents, "number"),
        ]
    else:
        columns.append(Column(visible(subject.weight), texts["estimate"], "number"))
    if not items.known.all():
        columns.append(Column("95%", texts["margin"], "margin"))
    shares = [share for listing in findings.listings for share in listing.shares]
    known = [abs(share) for share in shares if share is not None]
    if 0 < max(known, default=0) < _LARGEST_SHARE:
        places = max(1, min(-1 - math.floor(math.log10(max(known))), _MOST_SHARE_PLACES))
        columns.append(
            Column("share", ["" if s is None else f"{s:.{places}%}" for s in shares], "number")
        )
    return Table(columns)


def _texts(findings: Findings) -> dict[str, list[str]]:
    """Return each item's estimate, margin, before and after, all in one format."""
    items = findings.items
    estimates, margins = items.estimates.tolist(), _margins(items)
    numbers = [*estimates, *(total for side in items.sides for total in side if total is not None)]
    smallest = min((abs(float(number)) for number in numbers if number), default=1.0)
    style = number_format(numbers, [margin for margin in margins if margin is not None], smallest)
    sign = "+" if findings.subject.has_sides or min(estimates, default=0) < 0 else ""

    def side(exact: Number | None, estimate: Number | None) -> str:
        if estimate is None:
            return _UNKNOWN
        return ("~" if exact is None else "") + format(
            estimate, f"z{style}" if isinstance(estimate, float) else style
        )

    return {
        "estimate": [format(total, sign + style) for total in estimates],
        "margin": ["exact" if margin is None else f"± {margin:{style}}" for margin in margins],
        "before": list(map(side, items.before, (each.before for each in findings.sides))),
        "after": list(map(side, items.after, (each.after for each in findings.sides))),
    }


def _margins(items: Items) -> list[Number | None]:
    """Return the larger side of each interval, or None where the total is exact."""
    columns = items.estimates.tolist(), items.low.tolist(), items.high.tolist(), items.known
    return [
        None if known else max(total - low, high - total)
        for total, low, high, known in zip(*columns, strict=True)
    ]


def _percent(sides: Sides, change: Number, is_exact: bool) -> str:
    """Return a change as a share of the size of what it started from."""
    if sides.before is None:
        return _UNKNOWN
    if not sides.before or (sides.may_be_new and change > 0):
        return "new?" if sides.may_be_new else "new"
    percent = 100 * float(change) / abs(float(sides.before))
    mark = "" if is_exact and sides.is_exact else "~"
    return f"{mark}{percent:+,.{1 if abs(percent) < 1000 else 0}f}%"


def _relative_totals(findings: Findings) -> list[float]:
    """Return each total over the largest of its listing, so that each group has its own scale."""
    relative = []
    for listing in findings.listings:
        totals = [float(total) for total in listing.items.estimates]
        largest = max(map(abs, totals), default=0) or 1.0
        relative += [total / largest for total in totals]
    return relative


def _chart(listing: Listing, totals: list[str]) -> str:
    items, threshold = listing.items, 0 if listing.explained else listing.threshold
    rows = zip(items.keys.texts(), totals, items.estimates, items.low, items.high, strict=True)
    drawn = [charts.Bar(", ".join(key), text, *map(float, ends)) for key, text, *ends in rows]
    legend = paragraph(
        "" if items.known.all() else "Whiskers are 95% intervals, and a bar with none is exact.",
        "Keys beyond the threshold are found 99 times in 100." if threshold else "",
        f"The chart has the first {charts.MOST_KEYS} keys." if drawn[charts.MOST_KEYS :] else "",
    )
    return charts.bar_chart(drawn[: charts.MOST_KEYS], threshold) + legend
