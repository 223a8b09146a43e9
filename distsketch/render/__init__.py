"""Results as people and programs get them: a table, a page, JSON, CSV and Parquet."""

from distsketch.errors import visible
from distsketch.results.comparison import Comparison
from distsketch.results.comparison_forms import comparison_forms
from distsketch.results.forms import Forms as Report
from distsketch.results.history import History
from distsketch.results.history_forms import history_forms
from distsketch.results.result import Result
from distsketch.results.result_forms import result_forms
from distsketch.results.screen import Screen

__all__ = ["Report", "Screen", "facts_text", "report_of"]


def report_of(value: Result | History | Comparison, *, sides: bool = False) -> Report:
    """Return a result's report. With `sides`, a diff's CSV and Parquet have both sides' totals."""
    if isinstance(value, Result):
        return result_forms(value, sides=sides)
    if isinstance(value, History):
        return history_forms(value)
    return comparison_forms(value, {"id": ", ".join(value.ids)} if value.ids else {})


def facts_text(facts: dict[str, str]) -> str:
    """Return a line for each fact: its name, then its text."""
    return "".join(f"{name:16}{visible(text)}\n" for name, text in facts.items())
