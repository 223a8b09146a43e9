"""Every command, with its help. Those that run a request take their options from `Options`."""

import inspect
import sys
from typing import Annotated, Any

import typer
from typer import Argument, Option

from distsketch.cli.app import (
    TOP_EXAMPLE,
    Scheduler,
    Storage,
    TableOrJson,
    Workers,
    command,
    parameter,
    storage_options,
    wants_json,
)
from distsketch.cli.console import note, progress_bar
from distsketch.commands.options import OPTIONS, Kind, options_of
from distsketch.errors import UsageError


def _declare(name: str, arguments: str, help: str, *examples: str) -> None:
    """Add a command. In `arguments`, a name with ... takes several, and one in [] is optional."""
    parameters = []
    for argument in arguments.split():
        type_ = list[str] if "..." in argument else str
        parameters.append(
            parameter(name, argument.strip("[.]"), type_, required=argument[0] != "[")
        )
    flags = [flag for flag, option in options_of(name).items() if option.flags]
    writes_sketch = "format" not in flags
    parameters += [
        parameter(name, flag, required=flag == "output" and writes_sketch) for flag in flags
    ]

    def run(**given: Any) -> None:
        raise typer.Exit(_run(name, given))

    run.__doc__ = help
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    # Unknown options are let through so that -1 can be a key.
    command(name, *examples, ignore_unknown_options="keys" in arguments)(run)


def _run(name: str, given: dict[str, Any]) -> int:
    from distsketch.cli.outputs import run_here
    from distsketch.commands.request import Request

    for option, value in given.items():
        if OPTIONS[option].kind is Kind.SOURCES and isinstance(value, str):
            given[option] = [value]
    _refuse_options_as_keys(given.get("keys") or [])
    given["storage_options"] = storage_options(given["storage_options"])
    return run_here(Request.of(name, **given))


def _refuse_options_as_keys(keys: list[str]) -> None:
    for key in [] if "--" in sys.argv else keys:
        if key.startswith("-") and not key[1:2].isdigit():
            raise UsageError(f"There is no option {key}. If it is a key, put -- before the keys.")


_declare(
    "top",
    "datasets...",
    "Show the keys with the largest totals.",
    TOP_EXAMPLE,
    f"{TOP_EXAMPLE} --per decade -n 3",
    "zcat log.jsonl.gz | distsketch top - --input-format jsonl --key user.id",
)
_declare(
    "diff",
    "before [after]",
    "Show the keys that changed most: AFTER minus BEFORE.\n\n"
    "With --before and --after, one dataset or folder of sketches gives both sides. "
    "With --fail-above, the exit status is 3 if a key changed by more.",
    "distsketch diff data/babynames/decade=1990 data/babynames/decade=2010 \\",
    "    --key name --weight births",
    "distsketch diff data/babynames --before year=2000 --after year=2020 \\",
    "    --key name --weight births",
    "distsketch diff fleet --last 7 --matched --fail-above 5000",
)
_declare(
    "explain",
    "before [after]",
    "Show the segments that made a sum or a rate move.\n\n"
    "Each --key is one dimension. With none, they are the text, integer and boolean columns "
    "that no other option uses.",
    "distsketch explain orders --before week=11 --after week=12 --weight revenue",
    "distsketch explain monday.csv tuesday.csv --weight failed --over 1",
)
_declare(
    "compare",
    "before after",
    "Show the rows that differ between two tables.\n\n"
    "The exit status is 0 if they hold the same rows, and 3 if they do not.",
    "distsketch compare orders exported/orders --id order_id",
)
_declare(
    "encode",
    "datasets...",
    "Write a dataset's sketch: a small file to query later.",
    "distsketch encode data/babynames --key name --weight births -o all.sketch",
    "distsketch encode data/babynames --key name --by decade -o sketches",
    "distsketch encode logs --key url --by 'date(at) as day' -o fleet/site=rome",
    "distsketch encode orders --rows --id order_id -o orders.sketch",
)
_declare(
    "merge",
    "sketches...",
    "Add and subtract sketches, into one.",
    "distsketch merge sketches --where 'decade<2000' -o earlier.sketch",
)
_declare(
    "decode",
    "sketches...",
    "Show the keys with the largest totals in sketches.\n\n"
    "--data is read as the sketch was. --key and --weight name its columns if they differ, "
    "and for --exact, --where narrows it to the rows of the sketch.",
    "distsketch decode sketches/decade=20* --minus 'sketches/decade=19*'",
    "distsketch decode fleet --last 1 --per site -n 3",
)
_declare(
    "query",
    "sketches keys...",
    "Show the totals of keys that you name.",
    "distsketch query all.sketch Liam Olivia",
)
_declare(
    "history",
    "sketches [keys...]",
    "Show the totals of keys in each period of a folder of sketches.",
    "distsketch history sketches Liam Olivia",
    "distsketch history fleet --last 30 --rank change -o report.html",
)


@command("info", "distsketch info all.sketch")
def info(
    sketch: Annotated[str, Argument(metavar="SKETCH", help="A sketch file or its URL.")],
    format: TableOrJson = "table",
    storage: Storage = None,
) -> None:
    """Describe a sketch file, and check that it is whole."""
    from distsketch.cli.info import describe_sketch

    describe_sketch(sketch, storage_options(storage), as_json=wants_json(format))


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
    from distsketch.cli import jobs

    raise typer.Exit(jobs.submit(job, output, scheduler, workers, detach=detach))


@command(
    "status",
    "distsketch status --scheduler tcp://HOST:8786",
    "distsketch status 3f9a1c2e --wait --scheduler tcp://HOST:8786",
)
def status(
    job: Annotated[str | None, Argument(metavar="ID", help="One job. By default, all.")] = None,
    wait: Annotated[
        bool,
        Option("--wait", help="Wait for the job's end, and exit as the job itself would have."),
    ] = False,
    scheduler: Scheduler = None,
    format: TableOrJson = "table",
) -> None:
    """Show the detached jobs on a cluster."""
    from distsketch.cli import jobs

    raise typer.Exit(jobs.status(job, scheduler, as_json=wants_json(format), wait=wait))


@command("cancel", "distsketch cancel 3f9a1c2e --scheduler tcp://HOST:8786")
def cancel(
    job: Annotated[str, Argument(metavar="ID", help="As 'submit --detach' printed it.")],
    scheduler: Scheduler = None,
) -> None:
    """Stop a detached job."""
    from distsketch.cli import jobs

    jobs.cancel(job, scheduler)


@command("compile", "NUMBA_CACHE_DIR=/opt/kernels distsketch compile")
def compile_kernels() -> None:
    """Compile the kernels now, so that no job has to wait for that."""
    from distsketch.commands.compile import fill_cache

    with progress_bar() as progress:
        folder = fill_cache(progress)
    note(f"The kernels for this processor are in {folder}.")
