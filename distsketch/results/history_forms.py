"""A history in each format."""

import json
from decimal import Decimal
from typing import Any

from distsketch.errors import count
from distsketch.results import history_page, history_table
from distsketch.results.forms import Forms, csv_bytes, parquet_bytes
from distsketch.results.history import History


def history_forms(history: History) -> Forms:
    facts = {"where": " and ".join(history.where), "missing": history.missing}
    facts = {name: text for name, text in facts.items() if text}
    return Forms(
        table=lambda screen: history_table.render(history.series(), screen),
        json=lambda: _to_json(history),
        csv=lambda: csv_bytes(history.long_form(for_csv=True)),
        parquet=lambda: parquet_bytes(history.to_arrow(), _flags(history)),
        html=lambda what_ran: history_page.render(history.series(), what_ran | facts),
        size=f"{count(len(history), 'key')} in {count(len(history.steps), 'period')}",
        caveat="" if history.complete else history.summary,
        notes=history.cautions,
    )


def _to_json(history: History) -> bytes:
    """Write one item a line. `json` cannot write a decimal as a number, so numbers are set in."""
    tables = {"estimates": history.estimates, "low": history.low, "high": history.high}
    items = []
    for row, key in enumerate(history.key_list.json()):
        lists = [f'"{name}": {_numbers(table[row].tolist())}' for name, table in tables.items()]
        items.append(f"\n {json.dumps(key)[:-1]}, {', '.join(lists)}}}")
    periods = json.dumps([period["key"] for period in history.period_list.json()])
    flags = json.dumps(_flags(history))[1:]
    return f'{{"periods": {periods},\n "items": [{",".join(items)}],\n {flags}\n'.encode()


def _numbers(numbers: list[Any]) -> str:
    return f"[{', '.join(format(n, 'f') if isinstance(n, Decimal) else repr(n) for n in numbers)}]"


def _flags(history: History) -> dict[str, bool]:
    return {"exact": history.exact, "complete": history.complete}
