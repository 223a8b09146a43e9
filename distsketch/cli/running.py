"""Running a request, here or detached on a worker, and delivering what it makes."""

from distsketch.cli.console import progress_bar
from distsketch.cli.outputs import check_output, deliver
from distsketch.commands.request import Request
from distsketch.execution.runners import Runner, open_runner


def run_here(request: Request) -> int:
    """Return the exit status. The output is delivered once the progress bar is gone."""
    check_output(request)
    with (
        progress_bar() as progress,
        open_runner(None, request.scheduler, request.workers, progress) as runner,
    ):
        value = request.module.run(request, runner)
    return deliver(value, request)


def run_on(request: Request, runner: Runner) -> int:
    """Run a request from within a cluster, and return the exit status."""
    check_output(request)
    value = request.module.run(request, runner)
    return deliver(value, request)
