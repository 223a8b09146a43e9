"""A list of keys in each format."""

from functools import partial

from distsketch.errors import count
from distsketch.results import page, records, terminal
from distsketch.results.forms import Forms, csv_bytes, parquet_bytes
from distsketch.results.result import Result


def result_forms(result: Result, *, sides: bool = False) -> Forms:
    """With `sides`, CSV and Parquet have a diff's totals before and after."""
    findings = result.findings
    table = partial(records.to_arrow, findings, sides=sides)
    return Forms(
        table=partial(terminal.render, findings),
        json=partial(records.to_json, findings),
        csv=lambda: csv_bytes(table(for_csv=True)),
        parquet=lambda: parquet_bytes(table(), records.facts(findings)),
        html=partial(page.render, findings),
        size=count(len(result), "key"),
        caveat="" if result.complete else result.summary,
        notes=result.cautions,
    )
