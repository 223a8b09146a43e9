"""compare: sketch the rows of each side, subtract, and fetch the few that are left."""

import logging
from typing import Any

from dask.delayed import Delayed

from distsketch.commands.compare import passes
from distsketch.commands.compare.sides import Sides, open_sides
from distsketch.commands.compare.sketched import explained
from distsketch.commands.request import Request
from distsketch.execution.runners import Runner
from distsketch.results.comparison import Comparison
from distsketch.rows.sketch import RowContents
from distsketch.sources.dataset import Scan

_log = logging.getLogger("distsketch")


def run(request: Request, runner: Runner) -> Comparison:
    sides = open_sides(request, runner)
    if sides.obstacle:
        return _by_columns_alone(sides, runner)
    graphs = {
        side: passes.encoded(source, sides.hasher)
        for side, source in sides.each.items()
        if isinstance(source, Scan)
    }
    if isinstance(sides.shared, Scan):
        graphs["shared"] = passes.counted(sides.shared)
    made = {**sides.each, "shared": sides.shared, **_computed(graphs, "Encoding rows", runner)}
    comparison = explained(sides, made["before"], made["after"], made["shared"], request.n, runner)
    for note in comparison.notes:
        _log.warning(note)
    if request.where and not any(comparison.rows.values()):
        _log.warning(f"No row passes the filter {' and '.join(request.where)}.")
    return comparison


def _by_columns_alone(sides: Sides, runner: Runner) -> Comparison:
    """The columns differ, and of the rows nothing is known but how many there are."""
    graphs = {s: passes.counted(each) for s, each in sides.each.items() if isinstance(each, Scan)}
    stored = {s: each.rows for s, each in sides.each.items() if isinstance(each, RowContents)}
    found = stored | _computed(graphs, "Counting rows", runner)
    before, after = found["before"], found["after"]
    counts = {"removed": max(before - after, 0), "added": max(after - before, 0), "changed": 0}
    rows = {"before": before, "after": after}
    return Comparison(rows, counts, {}, False, sides.unmatched, caveat=sides.obstacle)


def _computed(
    graphs: dict[str, tuple[Delayed, list[Delayed]]], label: str, runner: Runner
) -> dict[str, Any]:
    """Compute several graphs at once, each given as its last task and its first ones."""
    leaves = [leaf for _, own in graphs.values() for leaf in own]
    totals = [total for total, _ in graphs.values()]
    return dict(zip(graphs, runner.compute(totals, label, leaves) if totals else [], strict=True))
