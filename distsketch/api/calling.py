"""From a Python call to a request, and to its value."""

from typing import Any

from distsketch import notes
from distsketch.commands.request import Request
from distsketch.commands.run import run, run_lazily
from distsketch.errors import UsageError
from distsketch.execution.runners import open_runner


def call(command: str, *, compute: bool = True, **given: Any) -> Any:
    """Run a command and return its value or, unless `compute`, a `Delayed` of it."""
    request = Request.of(command, **given)
    if request.has("format") or (request.has("output") and not request.has("by")):
        raise UsageError("In Python there is no output or format: use the value that is returned.")
    if not compute and (request.has("scheduler") or request.has("workers")):
        raise UsageError("With compute=False, choose where to run when you compute the result.")
    with (
        notes.collected(),
        open_runner(request.client, request.scheduler, request.workers) as runner,
    ):
        return run(request, runner) if compute else run_lazily(request, runner)
