"""Notes: what a job tells its user beside the result. They go to the logger `distsketch`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log = logging.getLogger("distsketch")
# Jobs on other threads have lists of their own. Dask's threads inherit that of their job.
_of_this_job: ContextVar[list[str]] = ContextVar("notes")


def tell(text: str) -> None:
    """Log a note, and keep it for the job's result even if the logger is silenced."""
    _of_this_job.get([]).append(text)
    _log.warning(text)


@contextmanager
def collected() -> Iterator[None]:
    """Start a job: within this block, `told` returns the notes given since."""
    token = _of_this_job.set([])
    try:
        yield
    finally:
        _of_this_job.reset(token)


def told() -> tuple[str, ...]:
    """Return the notes of the current job, in order. Outside `collected` there are none."""
    return tuple(_of_this_job.get([]))
