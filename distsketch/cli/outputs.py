"""Running a request, here or detached on a worker, and delivering its output in some format."""

import os
import shutil
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

from distsketch.cli.console import emit, progress_bar
from distsketch.commands.options import Kind, options_of
from distsketch.commands.request import Request
from distsketch.commands.run import run
from distsketch.errors import UsageError, count, did_you_mean
from distsketch.execution.runners import Runner, open_runner
from distsketch.notes import tell
from distsketch.render import Report, Screen, report_of
from distsketch.sources.listing import some
from distsketch.storage.location import Location
from distsketch.storage.output import guarded

_FORMATS = ("table", "json", "csv", "parquet", "html")
_ENDINGS = {
    "json": "json",
    "csv": "csv",
    "parquet": "parquet",
    "pq": "parquet",
    "html": "html",
    "htm": "html",
}
_TEXT_ENDINGS = ("", "txt", "text", "log", "out")


def run_here(request: Request) -> int:
    """Return the exit status. The output is delivered once the progress bar is gone."""
    _check_output(request)
    with (
        _guarded(request),
        progress_bar() as progress,
        open_runner(None, request.scheduler, request.workers, progress) as runner,
    ):
        value = run(request, runner)
    return _deliver(value, request)


def run_on(request: Request, runner: Runner) -> int:
    """Run a request from within a cluster, and return the exit status."""
    _check_output(request)
    with _guarded(request):
        value = run(request, runner)
    return _deliver(value, request)


def _check_output(request: Request) -> None:
    """Check, before any work, that the output can be delivered."""
    output = request.destination
    if output:
        output.check_writable(as_folder=request.has("by"))
    if "format" not in options_of(request.command):
        return
    if (format_ := _format(request)) not in _FORMATS:
        hint = did_you_mean(format_, _FORMATS)
        raise UsageError(f"The format is one of {', '.join(_FORMATS)}, not '{format_}'.{hint}")
    if _ending(request) == "sketch":
        raise UsageError("This command writes a result. For a sketch, use 'encode' or 'merge'.")
    if not request.format and _ending(request) not in (*_ENDINGS, *_TEXT_ENDINGS):
        tell(
            f"There is no format for .{_ending(request)}, so {output} will hold the text table. "
            "The endings .csv, .json, .parquet and .html choose a format, and so does --format."
        )
    if not output and _format(request) == "parquet" and sys.stdout.isatty():
        raise UsageError("Parquet is not for a terminal. Write it with -o FILE.parquet.")


def _deliver(made: Any, request: Request) -> int:
    """Write what a command made, tell what goes with it, and return the exit status."""
    output = request.destination
    if request.has("by"):  # The command has written its folder, and told what it did.
        return 0
    if request.command in ("encode", "merge"):
        assert output, "a sketch always has an output"
        output.write(data := made.to_bytes())
        tell(f"Wrote {output}: {count(made.rows, 'row')} in {len(data) / 1000:,.0f} kB.")
        return 0
    report = report_of(made, sides=request.sides)
    is_shown = not output and _format(request) == "table"
    if is_shown:
        emit(report.text(_screen()))
    elif output:
        output.write(_encoded(report, request))
        tell(f"Wrote {output}: {report.size}.")
    else:
        emit(_encoded(report, request))
    # Beside JSON, standard error has just its notes: the verdict of a comparison is in its fields.
    is_in_json = not output and _format(request) == "json" and report.caveat not in made.notes
    if report.caveat and not is_shown and not is_in_json:
        tell(report.caveat)
    return report.status


def _guarded(request: Request) -> AbstractContextManager[None]:
    """Keep the output apart from the inputs. A folder of periods looks after its own files."""
    output = None if request.has("by") else request.destination
    return guarded(
        output, _format(request) if "format" in options_of(request.command) else "sketch"
    )


def _ending(request: Request) -> str:
    name = request.destination.name if request.destination else ""
    return name.rpartition(".")[2].lower() if "." in name else ""


def _format(request: Request) -> str:
    return request.format or _ENDINGS.get(_ending(request), "table")


def _encoded(report: Report[Any], request: Request) -> Iterable[bytes]:
    format_ = _format(request)
    if format_ == "table":
        return map(str.encode, report.text(Screen()))
    if format_ == "html":
        inputs = {name: some(locations) for name, locations in _inputs(request).items()}
        choices = {
            "before, where": " and ".join(request.before_where),
            "after, where": " and ".join(request.after_where),
            "sign": request.sign,
            "ignored": ", ".join(request.ignore),
            "where": " and ".join(request.where),
            "rounded to": "" if request.round is None else f"{request.round} places",
            "tolerance": ", ".join(map(str, request.tolerance or ())),
        }
        given = {name: text for name, text in choices.items() if text}
        return [report.html({"command": request.command, **inputs, **given}).encode()]
    return {"json": report.json, "csv": report.csv, "parquet": report.parquet}[format_]()


def _screen() -> Screen:
    is_terminal = sys.stdout.isatty()
    wants_colour = not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    return Screen(
        columns=shutil.get_terminal_size().columns,
        unicode="utf" in (sys.stdout.encoding or "").lower(),
        colour=is_terminal and wants_colour,
        is_terminal=is_terminal,
    )


def _inputs(request: Request) -> dict[str, list[Location]]:
    return {
        name: [Location.of(path) for path in getattr(request, name)]
        for name, option in options_of(request.command).items()
        if option.kind is Kind.SOURCES and request.has(name)
    }
