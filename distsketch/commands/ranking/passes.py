"""Answering a question: truly where its rows can be read again, and else from a sketch."""

import math
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from distsketch import notes
from distsketch.commands.ranking import recount, sketch_pass
from distsketch.commands.ranking.exact_passes import Search
from distsketch.commands.ranking.question import Question
from distsketch.defaults import MOST_PASSES
from distsketch.errors import UsageError
from distsketch.execution.graph import add, step
from distsketch.execution.runners import Runner, runner_of_task
from distsketch.results.findings import Findings
from distsketch.results.result import Result
from distsketch.sketch.amounts import weight_kind
from distsketch.sources.dataset import ShardedScan
from distsketch.sources.memory.readers import READ_ONCE


def answer(question: Question, runner: Runner) -> Findings:
    """Return the question's list. Raises `UsageError` if --exact cannot be met."""
    find = _true_findings if question.wants_true_answer else sketch_pass.findings_of
    findings = find(question, runner)
    if wanted := recount.lacking(question, findings):
        if question.is_repeatable:
            findings = recount.recounted(question, findings, wanted, runner)
        elif question.exact and not findings.exact:
            raise UsageError(f"Exact totals need a second pass. {READ_ONCE}")
        else:
            notes.tell(f"A second pass would tell more of these keys. {READ_ONCE}")
    findings = replace(findings, listings=tuple(each.cut() for each in findings.listings))
    if question.exact and not findings.items.known.all():
        raise UsageError(
            "--exact needs the rows behind each sketch. Give datasets to diff, or --data to decode."
        )
    _tell_if_text_had_floats(question, findings)
    return findings


def _tell_if_text_had_floats(question: Question, findings: Findings) -> None:
    """A weight from text is planned as exact, and only its rows can show that it is not."""
    weight = question.origin.weight or ""
    planned = [scan.term_types.get(weight) for scan in question.scans.values()]
    is_exact = all(types and "float" not in map(weight_kind, types) for types in planned)
    has_floats = any(isinstance(listing.net, float) for listing in findings.listings)
    if is_exact and has_floats and not question.stored:
        notes.tell(
            f"The weight '{weight}' has floats that were printed in full, so totals are rounded "
            "to about 16 digits. For exact ones, cast its columns, as to decimal(18, 6)."
        )


def answer_lazily(question: Question, runner: Runner) -> Delayed:
    """Return the result as a task. Its passes depend on the rows, so it submits them as it runs."""
    if all(isinstance(scan, ShardedScan) for scan in question.scans.values()):
        return step("answer", _answer_in_task, question)
    return step("take-result", add, Result(answer(question, runner)))  # A stream is read here.


def _answer_in_task(question: Question) -> Result:
    with notes.collected(), runner_of_task() as runner:
        return Result(answer(question, runner)).with_notes(notes.told())


def _true_findings(question: Question, runner: Runner) -> Findings:
    """Return the true list or, if that takes too many passes, a sketch's and a note of the cost."""
    search = Search.begin(question, runner)
    sketched = sketch_pass.findings_of(question, runner) if _has_few_changes(search) else None
    if sketched and _is_true(sketched):
        return sketched
    while search.share_in_doubt:
        needed = search.passes + search.passes_left
        if needed > MOST_PASSES and not question.exact:
            sketched = sketched or sketch_pass.findings_of(question, runner)
            if not _is_true(sketched):
                _tell_cost(question, runner, needed)
            return sketched
        if search.passes == 1:
            notes.tell("A key that was not counted may belong in the list: reading the data again.")
        elif search.passes == 2:
            notes.tell(f"That will take about {needed:,} passes in all. More --memory saves some.")
        search = search.further(runner)
    return search.findings


def _is_true(sketched: Findings) -> bool:
    return all(listing.explained for listing in sketched.listings)


def _has_few_changes(search: Search) -> bool:
    """Whether most keys are in doubt, yet so few seem to differ that a sketch may tell them all."""
    question, cells = search.question, search.overview.net_cells
    if cells is None or not question.has_sides or question.per:
        return False
    few = min(2 * question.parameters.k, len(cells.sums) // 4)
    if search.overview.extent.kind == "float":  # A sketch's cells round them.
        return False
    return int(np.count_nonzero(cells.sums)) <= few and search.share_in_doubt > 0.5


def _tell_cost(question: Question, runner: Runner, passes: int) -> None:
    # A pass fills about seven eighths of a table, whose room need not grow smoothly with memory.
    times = 2 ** math.ceil(math.log2(1.2 * (passes - 1) / (MOST_PASSES - 1)))
    memory = times * runner.budget(question.memory).total
    notes.tell(
        f"The true answer would take about {passes:,} passes over the data, so this is a sketch's. "
        f"Add --exact to make them all, or give --memory {math.ceil(memory / 1e6)}MB to need "
        f"at most {MOST_PASSES}."
    )
