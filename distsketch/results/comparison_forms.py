"""A comparison in each format that the command line delivers."""

import json
from functools import partial
from typing import Any

import pyarrow as pa

from distsketch.errors import count
from distsketch.results import comparison_tables
from distsketch.results.columns import json_text, plain_text, python_values
from distsketch.results.comparison import Comparison
from distsketch.results.forms import Forms, csv_bytes, inert, parquet_bytes
from distsketch.results.html import document

DIFFERENT = 3  # The exit status of tables that differ.
_STYLE = """
.verdict { color: var(--ink); font-size: 1.05rem; }
.cells th, .cells td, .rows th, .rows td { text-align: left; vertical-align: top;
                                           padding: .25rem .75rem; }
.cells td { white-space: pre-wrap; border: 0; } .cells td:not([class]) { white-space: pre; }
.cells > table > tbody { border-bottom: 1px solid var(--line); }
th, .rows td { white-space: pre; } summary { color: var(--faint); cursor: pointer; }
.old, .new { min-width: 5rem; } .old { background: #e58a6b30; } .new { background: #4caf7030; }
"""


def comparison_forms(comparison: Comparison, facts: dict[str, str]) -> Forms:
    """`facts` are the options that the page lists, after the command and its inputs."""
    return Forms(
        table=lambda screen: comparison_tables.as_text(
            comparison.summary, comparison.tables, screen
        ),
        json=partial(_json, comparison),
        csv=partial(_csv, comparison),
        parquet=lambda: parquet_bytes(comparison.to_arrow(), _verdict(comparison)),
        html=lambda what_ran: _page(comparison, what_ran | facts),
        size=count(len(comparison.listed), "difference"),
        caveat="" if comparison.equal else comparison.summary,
        status=0 if comparison.equal else DIFFERENT,
    )


def _verdict(comparison: Comparison) -> dict[str, Any]:
    names = ["equal", "complete", "rows", "counts", "columns"]
    if any(comparison.unmatched.values()):
        names.append("unmatched")
    return {name: getattr(comparison, name) for name in names}


def _json(comparison: Comparison) -> bytes:
    """Write the verdict, then one item a line."""
    verdict = json.dumps(_verdict(comparison)).removesuffix("}")
    items = ",".join(f"\n  {json_text(item)}" for item in comparison.items)
    return f'{verdict},\n "items": [{items}]}}\n'.encode()


def _csv(comparison: Comparison) -> bytes:
    """Write all but numbers and booleans as JSON spells them."""
    table = comparison.to_arrow()
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    columns = []
    for column in table.columns:
        if not any(test(column.type) for test in tests):
            values = python_values(column.combine_chunks())
            column = pa.array([inert(plain_text(value)) for value in values], pa.large_string())
        columns.append(column)
    return csv_bytes(pa.table(columns, table.column_names))


def _page(comparison: Comparison, facts: dict[str, str]) -> str:
    body = comparison_tables.as_html(comparison.summary, comparison.tables)
    notes = {f"note {number}": note for number, note in enumerate(comparison.notes, 1)}
    return document("Comparison of two tables", body, facts | notes, _STYLE)
