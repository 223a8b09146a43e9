"""The entry point: notes go to standard error, and every failure is a short message."""

import atexit
import gc
import logging
import os
import sys
from typing import NoReturn

from distsketch import notes
from distsketch.cli import commands  # noqa: F401 (they join the app)
from distsketch.cli.app import app
from distsketch.cli.console import NoteHandler, note
from distsketch.errors import DistsketchError, UsageError, public_url, redact

_INTERRUPTED = 130


def main() -> None:
    # Imports make many objects and no garbage. Searching them took a fifth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    logging.getLogger("distsketch").addHandler(NoteHandler())
    try:
        _check_globs(sys.argv[1:])
        with notes.collected():
            app(prog_name="distsketch")
    except DistsketchError as error:
        _fail(str(error), error.exit_status)
    except MemoryError:
        _fail(
            "Out of memory. Use fewer threads (DASK_NUM_WORKERS), or a smaller sketch if you "
            "have sized it with -k, -n or --epsilon.",
            1,
        )
    except KeyboardInterrupt:
        _fail("Interrupted.", _INTERRUPTED)
    except Exception as error:
        if os.environ.get("DISTSKETCH_DEBUG"):
            raise
        cause = redact(f"{type(error).__name__}: {error}", sys.argv)
        _fail(f"Unexpected {cause}. Set DISTSKETCH_DEBUG=1 for a traceback.", 1)


def _fail(message: str, status: int) -> NoReturn:
    note(f"Error: {message}")
    sys.exit(status)


def _check_globs(arguments: list[str]) -> None:
    """Catch `a b --minus c d`: a shell made it of `--minus GLOB`, and d would be added."""
    for i, argument in enumerate(arguments[:-2]):
        follower = arguments[i + 2]
        if (
            argument in ("--minus", "--data")
            and not follower.startswith("-")
            and _has_sketch(arguments[1:i])
        ):
            raise UsageError(
                f"{argument} takes one path, and '{public_url(follower)}' follows it. "
                f"Quote a glob, as in {argument} 'dir/*', or repeat {argument}."
            )


def _has_sketch(arguments: list[str]) -> bool:
    """Whether any argument is neither an option nor an option's value."""
    previous = ["--exact", *arguments]
    return any(
        not argument.startswith("-")
        and (before == "--exact" or not before.startswith("-") or "=" in before)
        for before, argument in zip(previous, arguments, strict=False)
    )
