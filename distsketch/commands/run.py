"""Running a request, for the command line and for Python. Call these within `notes.collected`."""

from dataclasses import replace
from typing import Any

from dask.delayed import Delayed

from distsketch import notes
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.graph import step
from distsketch.execution.runners import Runner
from distsketch.results.value import Value


def run(request: Request, runner: Runner) -> Any:
    """Compute the command's value. A result gets the notes that this job has told."""
    return _finished((), request.fail_above, request.module.run(request, runner))


def run_lazily(request: Request, runner: Runner) -> Delayed:
    """Plan the command, and return its value as a graph. Raises `UsageError` if it has none."""
    if not (lazily := getattr(request.module, "lazily", None)):
        raise UsageError(f"{request.command} does not take compute=False.")
    value = lazily(request, runner)
    return step("add-notes", _finished_later, notes.told(), request.fail_above, after=[value])


def _finished_later(of_planning: tuple[str, ...], limit: float | None, value: Any) -> Any:
    with notes.collected():
        return _finished(of_planning, limit, value)


def _finished(earlier: tuple[str, ...], limit: float | None, value: Any) -> Any:
    """Give a result the limit of --fail-above, if there is one, and then its notes."""
    if limit is not None:
        value = replace(value, limit=limit)
    if not isinstance(value, Value):
        return value
    for caution in value.cautions:
        notes.tell(caution)
    return value.with_notes((*earlier, *value.notes, *notes.told()))
