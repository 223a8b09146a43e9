"""Whether to encode the data again into a larger sketch, and how large."""

import logging
from dataclasses import replace
from typing import NamedTuple

from distsketch.commands.ranking.question import Question
from distsketch.errors import UsageError, count
from distsketch.execution.runners import Runner
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import NUMBERED
from distsketch.results.findings import Findings
from distsketch.results.text import rounded
from distsketch.sketch.parameters import Parameters
from distsketch.sources.memory.readers import READ_ONCE

_log = logging.getLogger("distsketch")

MOST_PASSES = 3  # Over the data, with the one for names and exact totals.
# The cells of one side's sketches, over all the groups encoded again: 132 MB, or k = 10,000.
_MOST_CELLS, _MOST_K = 16_500_000, 10_000
# Advice has a margin, so a sketch this many times smaller is still worth a pass.
_SLACK = 1.5


class Larger(NamedTuple):
    parameters: Parameters
    groups: frozenset[Spelling]  # Those to encode again.


def larger(question: Question, findings: Findings, passes: int, runner: Runner) -> Larger | None:
    """Return the size for one more pass, and tell the user why, or None if there is to be none."""
    gaps = [each for each in findings.listings if each.advice]
    if not gaps or question.is_sized or question.stored:
        return None
    if passes + 1 + _may_need_second_pass(question, findings) > MOST_PASSES:
        return None
    present = question.parameters
    advised = max(each.advice.k for each in gaps if each.advice)
    k = min(advised, _largest_k(present, len(gaps)))
    if advised > _SLACK * k or k < _SLACK * present.k:
        return None
    parameters = replace(present, k=k)
    if not question.is_repeatable:
        _log.warning(f"A larger sketch would need a second pass. {READ_ONCE}")
        return None
    try:
        runner.budget().check_fits(parameters)
    except UsageError:  # The summary still names the size, for a larger machine.
        return None
    where = f" in {count(len(gaps), 'group')}" if question.per else ""
    bar = rounded(max(each.threshold for each in gaps))
    _log.warning(
        f"At k = {present.k:,}, keys under {bar} may be missing{where}, so the data is "
        f"read again with k = {k:,}. Give -k to read it once."
    )
    return Larger(parameters, frozenset(each.group for each in gaps))


def _largest_k(parameters: Parameters, groups: int) -> int:
    """Return the largest round k whose sketches, one for each group, are within the budget."""
    k = _MOST_K
    while k and groups * replace(parameters, k=k).matrix.size > _MOST_CELLS:
        digits = len(str(k - 1))
        k -= 10 ** (digits - 1)  # 10,000, 9,000, … 1,000, 900, … 1.
    return k


def _may_need_second_pass(question: Question, findings: Findings) -> bool:
    """Only a single column of numbers or times can always be named from its indices."""
    types = findings.items.keys.types
    return question.exact or len(types) > 1 or types[0].kind not in NUMBERED
