"""Building blocks of a graph: named tasks, sums in a tree, and reports of progress."""

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from dask.delayed import Delayed, delayed

from distsketch.errors import DistsketchError
from distsketch.version import VERSION

# Told what is being done, and how many of how many tasks have finished. It may raise, to cancel.
Progress = Callable[[str, int, int], None]


def ignore_progress(label: str, done: int, total: int) -> None:
    """The `Progress` of a caller who is not watching."""


# A task sums at most this many partial results, and fewer where they would exceed the bytes.
_FAN_IN, _FAN_IN_BYTES = 8, 64 << 20

_T = TypeVar("_T")


@dataclass(frozen=True, repr=False)
class Call:
    """A function with its first arguments. Dask neither searches them for keys nor logs them.

    `version` is that of the distsketch that made the call. No other version will run it.
    """

    version: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, *inputs: Any) -> Any:
        if self.version != VERSION:  # A worker can join after the job's own check.
            raise DistsketchError(
                f"A worker has distsketch {VERSION}, and this client has "
                f"{self.version}. Install the same version everywhere."
            )
        try:
            return self.function(*self.arguments, *inputs)
        except DistsketchError as error:
            error.__context__ = None  # What a filesystem raised may hold a secret, or not pickle.
            raise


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
        call = Call(VERSION, function, arguments)
        made: Delayed = delayed(call, name=self._name, traverse=False)(
            *after, dask_key_name=(self._name, self._tasks)
        )
        return made


def step(
    name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Delayed] = ()
) -> Delayed:
    """Make a stage of one task."""
    return Stage(name).task(function, *arguments, after=after)


def add(*terms: _T) -> _T:
    """Sum from left to right. As a task of one term, it puts a ready value into a graph."""
    return functools.reduce(operator.add, terms)


def tree_sum(name: str, terms: Sequence[Delayed], cells: int = 1) -> Delayed:
    """Sum terms of `cells` cells each. The tree's shape is fixed, and so is the sum of floats."""
    width = max(2, min(_FAN_IN, _FAN_IN_BYTES // (8 * cells)))
    while len(terms) > 1:
        level = Stage(name)
        groups = [terms[start : start + width] for start in range(0, len(terms), width)]
        terms = [level.task(add, after=group) if len(group) > 1 else group[0] for group in groups]
    return terms[0]
