"""A source made ready for the graph: shards of rows, and where they came from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dask.delayed import Delayed

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage
from distsketch.expr.query import Batch, Query
from distsketch.sketch.amounts import weight_kind
from distsketch.sketch.contents import Origin
from distsketch.sketch.parameters import Parameters
from distsketch.sources.parquet.catalog import Types
from distsketch.storage.location import Location

_SOURCES_NAMED = 8  # In a sketch's origin. A shell's glob may give thousands.

Read = Callable[..., Iterable[Batch]]  # Gives one shard's rows, from the values of its tasks.


@dataclass(frozen=True)
class Scan:
    """Shards of rows. A shard is a function that yields batches, and the tasks that it takes."""

    query: Query
    shards: list[tuple[Read, list[Delayed]]]
    origin: Origin
    types: dict[str, Types] = field(default_factory=dict)  # Of the needed columns, where known.
    repeatable: bool = True  # Whether its rows can be read a second time.
    is_partial: bool = False  # Whether files that cancel against the other side were left out.
    adapt: Callable[[Batch], Batch] | None = None  # What to do to each batch that a shard gives.

    def tasks(
        self, name: str, function: Callable[..., Any], after: Sequence[Delayed] = ()
    ) -> list[Delayed]:
        """Make a task for each shard that calls `function(query, batches, *after)`."""
        stage, function = Stage(name), self.adapting(function)
        shards = self.shards or [(_no_batches, [])]  # With no rows, there is still a value to sum.
        return [
            stage.task(
                _scan_shard, function, self.query, read, len(inputs), after=[*inputs, *after]
            )
            for read, inputs in shards
        ]

    def adapting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the function of a scan, made to take the batches as the shards give them."""
        return function if self.adapt is None else partial(_on_adapted, self.adapt, function)


def _no_batches() -> Iterable[Batch]:
    return ()


def _on_adapted(
    adapt: Callable[[Batch], Batch],
    function: Callable[..., Any],
    query: Query,
    batches: Iterable[Batch],
    *inputs: object,
) -> object:
    return function(query, map(adapt, batches), *inputs)


def _scan_shard(
    function: Callable[..., Any], query: Query, read: Read, own: int, *inputs: object
) -> object:
    """Of the values of the tasks before, the first `own` go to `read`, and the rest after it."""
    return function(query, read(*inputs[:own]), *inputs[own:])


def origin_of(query: Query, named: Sequence[Location], parts: Sequence[int]) -> Origin:
    """Describe where a sketch's rows came from. `parts` identify them, file by file."""
    where = tuple(condition.text for condition in query.where)
    sources = tuple(map(str, named[:_SOURCES_NAMED]))
    return Origin(query.key, query.weight, where, sources, dict.fromkeys(parts, 1))


def check_types(types: dict[str, Types], query: Query) -> None:
    """Refuse, before any row is read, columns that cannot give the weight or meet the filters."""
    check_weight(query.result_types(types), query)


def check_weight(term_types: dict[str, Types], query: Query) -> None:
    """Refuse a weight of a type that cannot be summed, and say which file has it."""
    for type_, place in term_types.get(query.weight or "", {}).items():
        try:
            weight_kind(type_)
        except DistsketchError as error:
            raise type(error)(f"{place}, column '{query.weight}': {error}") from None


def least_rows(parameters: Parameters) -> int:
    """Making and merging a sketch costs about as much a cell as encoding costs a row."""
    return 3 * parameters.matrix.size if parameters.scheme == "fast" else 1
