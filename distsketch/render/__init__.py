"""Results as people and programs get them: a table, a page, JSON, CSV and Parquet.

Each kind of result has a `Report`, which lays it out as a `Table` and as records. For a new kind,
subclass `Report` and name it in `report_of`.
"""

from typing import Any

from distsketch.render.comparison import ComparisonReport
from distsketch.render.explanation import ExplanationReport
from distsketch.render.history import HistoryReport
from distsketch.render.page import facts_html
from distsketch.render.report import Report
from distsketch.render.result import ResultReport
from distsketch.render.screen import Screen
from distsketch.render.table import facts_text
from distsketch.results.comparison import Comparison
from distsketch.results.explanation import Explanation
from distsketch.results.history import History
from distsketch.results.result import Result
from distsketch.results.value import Value

__all__ = ["Report", "Screen", "facts_html", "facts_text", "report_of"]


def report_of(value: Value, *, sides: bool = False) -> Report[Any]:
    """Return a result's report. With `sides`, a diff's CSV and Parquet have both sides' totals."""
    match value:
        case Result():
            return ResultReport(value, sides=sides)
        case History():
            return HistoryReport(value)
        case Comparison():
            return ComparisonReport(value)
        case Explanation():
            return ExplanationReport(value)
    raise TypeError(f"There is no report for a {type(value).__name__}.")
