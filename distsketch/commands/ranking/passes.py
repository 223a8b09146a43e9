"""The graphs that answer a question: encode each shard, sum, decode, and read again if need be."""

import logging
from dataclasses import replace
from functools import partial

from dask.delayed import Delayed

from distsketch.commands.ranking import recovering, resizing, second_pass
from distsketch.commands.ranking.parts import MOST_GROUPS, Parts, Router, Slot, encode_parts
from distsketch.commands.ranking.question import Question, Side
from distsketch.errors import UsageError
from distsketch.execution.graph import Stage, add, step, tree_sum
from distsketch.execution.runners import Runner
from distsketch.keys.indexing import Spelling
from distsketch.results.findings import Findings
from distsketch.results.result import Result
from distsketch.sketch.contents import Contents, Origin
from distsketch.sources.memory.readers import READ_ONCE

_log = logging.getLogger("distsketch")

_DECODING_TASKS = 8  # That share the groups between them.


def first_pass(
    question: Question, groups: frozenset[Spelling] | None = None
) -> tuple[Delayed, list[Delayed]]:
    """Return the graph of the findings, and the tasks whose end is progress."""
    parameters, asked = question.parameters, question.for_tasks
    # y = Φx for each shard.
    shards = []
    for side, scan in question.to_encode.items():
        encode = partial(encode_parts, parameters, _router(question, side), groups)
        shards += scan.tasks("encode-shard", encode, least_rows=parameters.least_shard_rows)
    # Φ is linear, so their sum is the sketch of all the rows.
    stored = Parts({Slot(None, side): contents for side, contents in question.stored.items()})
    terms = [*shards, step("take-sketch", add, stored)] if question.stored else shards
    sketches = MOST_GROUPS if question.per else 1
    total = tree_sum("sum-sketches", terms, sketches * parameters.matrix.size)
    # Recover the heavy keys from the sum.
    stage, tasks = Stage("decode"), _DECODING_TASKS if question.per else 1
    blank = _blank(question)
    shares = [
        stage.task(recovering.decode, asked, blank, slice(i, None, tasks), after=[total])
        for i in range(tasks)
    ]
    findings = step("join-groups", recovering.joined, after=shares) if question.per else shares[0]
    return findings, shards or shares


def answer(question: Question, runner: Runner) -> Findings:
    """Answer now. The data is read again only for a larger sketch, or for what is missing."""
    graph, leaves = first_pass(question)
    label = "Encoding" if question.to_encode else "Decoding"
    findings: Findings = runner.compute([graph], label, leaves)[0]
    for passes in range(1, resizing.MOST_PASSES):
        if not (larger := resizing.larger(question, findings, passes, runner)):
            break
        question = replace(question, parameters=larger.parameters)
        graph, leaves = first_pass(question, larger.groups)
        better = runner.compute([graph], "Encoding a larger sketch", leaves)[0]
        findings = recovering.joined(findings, better)
    return _finished(question, findings, runner)


def answer_lazily(question: Question) -> Delayed:
    """Return one graph for both passes. Its second reads nothing unless it is needed."""
    findings = first_pass(question)[0]
    if not question.is_repeatable:
        question = replace(question, scans={})
    return step("make-result", Result, after=[_second_pass(question, findings)[0]])


def _finished(question: Question, findings: Findings, runner: Runner) -> Findings:
    is_needed = bool(second_pass.wanted(question, findings, question.sides_read))
    if is_needed and not question.is_repeatable:
        if question.exact and not findings.exact:
            raise UsageError(f"Exact totals need a second pass. {READ_ONCE}")
        _log.warning(f"A second pass would tell more of these keys. {READ_ONCE}")
    if not is_needed or not question.is_repeatable:
        return _checked(question, (), findings, second_pass.Recounts({}))
    graph, leaves = _second_pass(question, step("take-result", add, findings))
    label = "Counting exactly" if question.exact else "Finding names"
    completed: Findings = runner.compute([graph], label, leaves)[0]
    return completed


def _second_pass(question: Question, findings: Delayed) -> tuple[Delayed, list[Delayed]]:
    asked, shards = question.for_tasks, []
    for side, scan in question.scans.items():
        recount = partial(second_pass.recount_shard, asked, _router(question, side))
        shards += scan.tasks(
            "recount-shard", recount, [findings], question.parameters.least_shard_rows
        )
    terms = shards or [step("take-result", add, second_pass.Recounts({}))]
    inputs = [findings, tree_sum("sum-recounts", terms)]
    return step("name-keys", _checked, asked, question.sides_read, after=inputs), shards


def _checked(
    question: Question, read: tuple[Side, ...], findings: Findings, recounts: second_pass.Recounts
) -> Findings:
    """Complete the findings, and refuse to pass estimates off as what --exact asked for."""
    completed = second_pass.completed(question, read, findings, recounts)
    if question.exact and not completed.items.known.all():
        raise UsageError(
            "--exact needs the rows behind each sketch. Give datasets to diff, or --data to decode."
        )
    return completed


def _router(question: Question, side: Side | None) -> Router:
    return Router(side, grouped=question.per is not None)


def _blank(question: Question) -> Contents:
    """Return a sketch of no rows, labelled as the answer will be."""
    origins = [scan.origin for scan in question.to_encode.values()]
    origins += [contents.origin for contents in question.stored.values()]
    origin: Origin = add(*(replace(each, parts={}) for each in origins))
    if question.per:
        origin = replace(origin, key=origin.key[1:])
    return replace(Contents.empty(question.parameters), origin=origin)
