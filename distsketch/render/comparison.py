"""The report of a comparison: the verdict, the changed cells, and the removed and added rows."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import pyarrow as pa

from distsketch.errors import count, visible
from distsketch.render.report import Report
from distsketch.render.screen import DIM, PLAIN, Screen
from distsketch.render.table import Column, Role, Table
from distsketch.results.comparison import Comparison
from distsketch.results.differences import CHANGES
from distsketch.results.findings import SIDES
from distsketch.results.text import plain_text

Item = Mapping[str, Any]

_DIFFERENT = 3  # The exit status of tables that differ.
_NARROWEST_COLUMN, _WIDEST_PADDING = 10, 60


class ComparisonReport(Report[Comparison]):
    """A terminal gets what fits it. In a pipe, a file or a page, nothing is cut."""

    @property
    def title(self) -> str:
        return "Comparison of two tables"

    @property
    def size(self) -> str:
        return count(self.value.pages.size, "difference")

    @property
    def caveat(self) -> str:
        return "" if self.value.equal else self.value.summary

    @property
    def status(self) -> int:
        return 0 if self.value.equal else _DIFFERENT

    def lines(self, screen: Screen) -> Iterator[str]:
        summary, any_cut = self.value.summary, False
        yield from screen.wrapped(summary, PLAIN) if screen.is_terminal else [summary]
        for table in self._tables():
            if screen.is_terminal:
                text, is_cut = table.fitted_text(screen, _NARROWEST_COLUMN)
                any_cut |= is_cut
            else:
                text = table.text(screen, padding=_WIDEST_PADDING)
            yield from ["", *text]
        if any_cut:
            yield ""
            yield screen.painted("Shortened to fit. A pipe, or -o FILE, has it all.", DIM)

    def body(self) -> str:
        verdict = f'<p class="verdict">{escape(self.value.summary)}</p>'
        return "\n".join([verdict, *(table.html() for table in self._tables())])

    def facts(self) -> dict[str, str]:
        return {"id": ", ".join(self.value.ids)}

    def fields(self) -> dict[str, Any]:
        comparison, names = self.value, ["equal", "complete", "rows", "counts", "columns"]
        names += ["intervals"] if comparison.intervals else []
        names += ["unmatched"] if any(comparison.unmatched.values()) else []
        items = (item for page in comparison.pages for item in page.items())
        return {name: getattr(comparison, name) for name in names} | {"items": items}

    def batches(self, *, for_csv: bool) -> pa.RecordBatchReader:
        return self.value.to_reader()

    def _tables(self) -> Iterator[Table]:
        comparison, ids = self.value, self.value.ids
        if columns := (comparison.intervals or {}).get("columns", comparison.columns):
            yield _by_column(comparison, list(columns))
        for page in comparison.pages:
            at_hand = [item for item in page.items() if any(side in item for side in SIDES)]
            for change in CHANGES:
                if not (items := [item for item in at_hand if item["change"] == change]):
                    continue
                title = f"{change.capitalize()} rows"
                if (total := comparison.count_text(change)) != f"{len(items):,}":
                    title += f" ({len(items):,} of {total.partition(' (')[0]})"
                yield (_cells if change == "changed" else _whole_rows)(title, ids, items)


def _by_column(comparison: Comparison, names: Sequence[str]) -> Table:
    counts = [comparison.count_text(name, "columns") for name in names]
    width = max(map(len, counts)) if comparison.complete else 0
    columns = [
        Column("column", list(map(visible, names))),
        Column("rows", [text.rjust(width) for text in counts], "label"),
    ]
    return Table(columns, "Changes by column", records=[len(counts)])


def _whole_rows(title: str, ids: Sequence[str], items: Sequence[Item]) -> Table:
    """Give each removed or added row a line, with its ids first."""
    rows = [item.get("before") or item.get("after") or {} for item in items]
    names = dict.fromkeys([*ids, *rows[0]])
    columns = [Column(visible(n), [_shown(row[n]) for row in rows], "label") for n in names]
    return Table(columns, title)


def _cells(title: str, ids: Sequence[str], items: Sequence[Item]) -> Table:
    """Give each changed cell a line. Where it is not known which changed, all are listed."""
    sides = [side for side in SIDES if side in items[0]]
    lines, records = [], []
    for item in items:
        row, other = item[sides[0]], item[sides[-1]]
        labels, doubt = [_shown(row[name]) for name in ids], "" if item["columns"] else "?"
        names = item["columns"] or [name for name in row if name not in ids]
        for name in names:
            texts = [_shown(row[name], other[name]), _shown(other[name], row[name])]
            lines.append([*labels, visible(name) + doubt, *texts[: len(sides)]])
        records.append(len(names))
    roles: list[Role] = ["label"] * (len(ids) + 1)
    roles += ["old" if side == "before" else "new" for side in sides]
    headings = [*map(visible, ids), "column", *sides]
    columns = [
        Column(heading, cells, role)
        for heading, role, *cells in zip(headings, roles, *lines, strict=True)
    ]
    return Table(columns, title, records)


def _shown(value: Any, beside: Any = None) -> str:
    """Return a cell's text. It is quoted where it could pass for null, nothing or a number."""
    text = plain_text(value)
    if text is None:
        return "null"
    if isinstance(value, bytes):
        return f"0x{text}"
    is_beside_other = beside is not None and not isinstance(beside, str)
    if isinstance(value, str) and (text in ("", "null") or text != text.strip() or is_beside_other):
        return f'"{visible(text)}"'
    return visible(text)
