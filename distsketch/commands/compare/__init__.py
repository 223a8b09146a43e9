"""compare: which rows of two tables were removed, added and changed.

`sides` opens the two and matches their columns. Two datasets are then compared by `exact`, and
anything else by `sketched`. Either gives `Findings`, of which the result is made.
"""

from distsketch.commands.compare.exact import compare_datasets
from distsketch.commands.compare.findings import comparison_of
from distsketch.commands.compare.passes import computed, counted
from distsketch.commands.compare.sides import Sides, open_sides
from distsketch.commands.compare.sketched import compare_sketches
from distsketch.commands.request import Request
from distsketch.execution.runners import Runner
from distsketch.notes import tell
from distsketch.results.comparison import Comparison
from distsketch.rows.sketch import RowContents
from distsketch.sources.dataset import Scan


def run(request: Request, runner: Runner) -> Comparison:
    sides = open_sides(request, runner)
    if sides.obstacle:
        return _by_columns_alone(sides, runner)
    compare = compare_datasets if len(sides.at_hand) == 2 else compare_sketches
    findings = compare(sides, request, runner)
    comparison = comparison_of(findings, sides, _rows({"": sides.shared}, runner)[""])
    if request.where and not any(comparison.rows.values()):
        tell(f"No row passes the filter {' and '.join(request.where)}.")
    return comparison


def _by_columns_alone(sides: Sides, runner: Runner) -> Comparison:
    """The columns differ, and of the rows nothing is known but how many there are."""
    rows = _rows(
        {s: e.rows if isinstance(e, RowContents) else e for s, e in sides.each.items()}, runner
    )
    before, after = rows.values()
    counts = {"removed": max(before - after, 0), "added": max(after - before, 0), "changed": 0}
    ends = {change: [least, least + min(before, after)] for change, least in counts.items()}
    intervals = {"counts": ends, "columns": {}}
    return Comparison(rows, counts, {}, False, sides.unmatched, intervals, sides.obstacle)


def _rows(sources: dict[str, Scan | int], runner: Runner) -> dict[str, int]:
    """Count the rows of those sources that are not yet a number."""
    graphs = {name: counted(each) for name, each in sources.items() if isinstance(each, Scan)}
    counts = computed(graphs, "Counting rows", runner)
    return {name: counts.get(name, each) for name, each in sources.items()}
