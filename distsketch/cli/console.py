"""Standard output for results; standard error for notes and progress."""

import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from distsketch.errors import DistsketchError, visible


def note(text: str) -> None:
    """Tell the user something. A message can quote a file's own text, so none of it may act."""
    print(visible(text), file=sys.stderr, flush=True)


class NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def emit(output: str | bytes | Iterable[str | bytes]) -> None:
    """Write to standard output. A reader that has seen enough, such as `head`, is no error."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        for chunk in [output] if isinstance(output, str | bytes) else output:
            data = chunk.encode(encoding, "backslashreplace") if isinstance(chunk, str) else chunk
            sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or the exit flushes again.
        if not isinstance(error, BrokenPipeError):
            raise DistsketchError(f"Cannot write the output: {error.strerror}.") from None


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Show progress on a terminal, and nothing in a pipe or a log."""
    if not sys.stderr.isatty():
        yield lambda label, done, total: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=30),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task("Starting", total=None)

        def update(label: str, done: int, total: int) -> None:
            bar.update(task, description=visible(label), completed=done, total=total)
            bar.tasks[0].finished_time = None  # Keep the clock running from one stage to the next.

        yield update
