"""Waiting for several requests at once, since a remote store is slow to start each answer."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

# Requests that one task keeps open. More gain little, since each costs a millisecond of Python.
REQUESTS_AT_ONCE = 8
# Files that a shard opens before it needs them. Each holds its own fetched bytes.
_FILES_AHEAD = 3


def at_once(
    function: Callable[[Item], Value], items: Sequence[Item], is_remote: bool = True
) -> list[Value]:
    """Return the function's values in order, calling it on several remote items at a time."""
    if len(items) < 2 or not is_remote:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "distsketch-ask")
    try:
        # In the caller's context, so that a note reaches the job that it belongs to.
        calls = [pool.submit(copy_context().run, function, item) for item in items]
        return [call.result() for call in calls]
    finally:
        pool.shutdown(cancel_futures=True)


def started_ahead(streams: Iterable[Iterator[Value]]) -> Iterator[Value]:
    """Chain streams, taking the first value of the next few while the present one is used."""
    waiting = iter(streams)
    started: deque[tuple[Future[list[Value]], Iterator[Value]]] = deque()
    with ThreadPoolExecutor(_FILES_AHEAD + 1, "distsketch-open") as pool:
        while True:
            for stream in islice(waiting, _FILES_AHEAD + 1 - len(started)):
                started.append((pool.submit(_first, stream), stream))
            if not started:
                return
            first, rest = started.popleft()
            yield from first.result()
            yield from rest


def _first(stream: Iterator[Value]) -> list[Value]:
    return list(islice(stream, 1))
