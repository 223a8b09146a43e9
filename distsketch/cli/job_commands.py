"""The commands that submit jobs, follow them, and make a machine ready for them."""

from typing import Annotated

import typer
from typer import Argument, Option

from distsketch.cli.app import command
from distsketch.cli.console import note, progress_bar
from distsketch.cli.options import Scheduler, TableOrJson, Workers, wants_json


@command(
    "submit",
    "distsketch submit jobs/top-names.toml",
    "distsketch submit jobs/by-decade.toml --scheduler tcp://HOST:8786 --detach",
)
def submit(
    job: Annotated[str, Argument(metavar="JOB.toml", help="A job file.")],
    detach: Annotated[
        bool, Option("--detach", help="Print an id, and leave the job to the cluster.")
    ] = False,
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="FILE", help="In place of the job's own output."),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Run the job that a file describes."""
    from distsketch.cli import submitting

    raise typer.Exit(submitting.submit(job, output, scheduler, workers, detach=detach))


@command(
    "status",
    "distsketch status --scheduler tcp://HOST:8786",
    "distsketch status 3f9a1c2e --wait --scheduler tcp://HOST:8786",
)
def status(
    job: Annotated[str | None, Argument(metavar="ID", help="One job. By default, all.")] = None,
    wait: Annotated[
        bool,
        Option("--wait", help="Wait for the job's end. Exit with 0 if it is done, and 1 if not."),
    ] = False,
    scheduler: Scheduler = None,
    format: TableOrJson = "table",
) -> None:
    """Show the detached jobs on a cluster."""
    from distsketch.cli import submitting

    raise typer.Exit(submitting.status(job, scheduler, as_json=wants_json(format), wait=wait))


@command("cancel", "distsketch cancel 3f9a1c2e --scheduler tcp://HOST:8786")
def cancel(
    job: Annotated[str, Argument(metavar="ID", help="As 'submit --detach' printed it.")],
    scheduler: Scheduler = None,
) -> None:
    """Stop a detached job."""
    from distsketch.cli import submitting

    submitting.cancel(job, scheduler)


@command("compile", "NUMBA_CACHE_DIR=/opt/kernels distsketch compile")
def compile_kernels() -> None:
    """Compile the kernels now, so that no job has to wait for that."""
    from distsketch.commands.compile import fill_cache

    with progress_bar() as progress:
        folder = fill_cache(progress)
    note(f"The kernels for this processor are in {folder}.")
