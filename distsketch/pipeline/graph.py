"""Building blocks of the graph: named tasks, and sums in a tree."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed, delayed

import distsketch
from distsketch.pipeline import tasks

# A task sums at most this many partial results, and fewer where they would exceed the bytes.
_FAN_IN, _FAN_IN_BYTES = 8, 64 << 20


class Stage:
    """Tasks of one kind. The dashboard shows them as one group, such as `encode-shard`."""

    def __init__(self, name: str) -> None:
        # A new name each time: files change, and two jobs must not cancel each other's tasks.
        self._name, self._tasks = f"{name}-{uuid.uuid4().hex}", 0

    def task(
        self, function: Callable[..., Any], *arguments: Any, after: Sequence[Delayed] = ()
    ) -> Delayed:
        """Call `function` with plain `arguments`, followed by the results of `after`."""
        self._tasks += 1
        call = tasks.Call(distsketch.__version__, function, arguments)
        made: Delayed = delayed(call, name=self._name, traverse=False)(
            *after, dask_key_name=(self._name, self._tasks)
        )
        return made


def step(
    name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Delayed] = ()
) -> Delayed:
    """Make a stage of one task."""
    return Stage(name).task(function, *arguments, after=after)


def tree_sum(name: str, terms: Sequence[Delayed], cells: int = 1) -> Delayed:
    """Sum terms of `cells` cells each. The tree's shape is fixed, and so is the sum of floats."""
    width = max(2, min(_FAN_IN, _FAN_IN_BYTES // (8 * cells)))
    while len(terms) > 1:
        level = Stage(name)
        groups = [terms[start : start + width] for start in range(0, len(terms), width)]
        terms = [
            level.task(tasks.add, after=group) if len(group) > 1 else group[0] for group in groups
        ]
    return terms[0]
