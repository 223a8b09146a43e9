"""Comparing two datasets that can both be read again: every difference is counted."""

from distsketch.commands.compare.findings import Findings
from distsketch.commands.compare.pages import all_pages, chosen_page
from distsketch.commands.compare.ranges import Ranges
from distsketch.commands.compare.sides import Sides
from distsketch.commands.request import Request
from distsketch.defaults import MOST_PASSES
from distsketch.execution.runners import Runner
from distsketch.results.differences import Pages
from distsketch.rows.changes import CHANGED, Changes, Counts, changes_of
from distsketch.rows.estimates import Estimate, columns_from_sample, kinds_from_sample
from distsketch.rows.remainder import SignedRows


def compare_datasets(sides: Sides, request: Request, runner: Runner) -> Findings:
    """Find every difference or, if that takes too many passes, those of a random share of ids."""
    budget = runner.budget(request.memory)
    ranges, pages = Ranges.within(budget, sides.at_hand, sides.hasher, runner), Pages(sides.ids)
    earliest = changes_of(SignedRows.empty(len(sides.hasher.values)))
    counts = nothing = Counts.of(earliest)
    may_stop = not (request.exact or request.all)

    def noted(changes: Changes) -> Counts:
        nonlocal earliest
        if request.all:
            pages.spool(all_pages(changes, sides, ranges, runner, budget.total // 4))
        else:
            earliest = Changes.joined([earliest, changes.earliest(request.n)]).earliest(request.n)
        return Counts.of(changes)

    for changes, crowd in ranges:
        counts += noted(changes)
        del changes
        counts += sum(map(noted, crowd), nothing).as_one_id()
        # The choice is made once, as soon as the verdict is sure. A crowd may be the first of many.
        if may_stop and counts.rows.any():
            if ranges.share < 1 and ranges.expected_passes > MOST_PASSES:
                break
            may_stop = bool(crowd)
    if not request.all:
        pages.keep(chosen_page(earliest.chosen(request.n), sides, ranges, runner))

    rows, kinds = [seen.rows for seen in ranges.seen], [seen.kinds for seen in ranges.seen]
    if ranges.share == 1:
        by_kind = list(map(Estimate.exact, counts.rows.tolist()))
        by_column = list(map(Estimate.exact, counts.columns.tolist()))
        return Findings(rows, kinds, by_kind, by_column, counts.shared_ids, pages)
    weight, can_change = 1 / ranges.share, bool(sides.hasher.values)
    by_kind = kinds_from_sample(counts, weight, rows[0], rows[1], can_change=can_change)
    by_column = columns_from_sample(counts, weight, by_kind[CHANGED])
    caveat = (
        f"The counts are estimates, from a random {100 * ranges.share:.2g}% of the ids. The true "
        f"ones take about {ranges.expected_passes:,} passes over the data with --exact, or fewer "
        f"with more --memory than {budget.total / 1e6:,g}MB."
    )
    return Findings(rows, kinds, by_kind, by_column, counts.shared_ids, pages, caveat)
