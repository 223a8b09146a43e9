"""The two sides of `explain` and their dimensions: choosing, binding and reading them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.columns import find_column
from distsketch.expr.names import column_sql
from distsketch.expr.query import Batch, Query
from distsketch.expr.untyped import is_number, spelled_type
from distsketch.folders.finder import holds_sketches
from distsketch.jit import Array
from distsketch.keys.headings import split_alias
from distsketch.keys.indexing import Keys, keys_of
from distsketch.keys.kinds import KeyType
from distsketch.sketch.amounts import Amounts
from distsketch.sources.agreement import check_weight
from distsketch.sources.dataset import Dataset, Scan, Schema
from distsketch.sources.open import bind_sides, open_dataset
from distsketch.sources.shard_encoder import blaming
from distsketch.sources.text.dataset import PipeDataset, TextDataset

# Every row is added to one cell of each combination of dimensions, so these bound a row's work.
MOST_DIMENSIONS, MOST_COMBINATIONS = 30, 5000
_DEFAULT_KINDS = ("text", "integer", "boolean")


class Dimension(NamedTuple):
    """One key of the job."""

    name: str
    sql: str  # How a filter refers to it.


class Part(NamedTuple):
    """A batch, with its weights read and its rows told apart by side."""

    source: str
    columns: dict[str, pa.Array]  # One for each dimension, by its text.
    measures: list[Amounts]  # The weight and, for a rate, its denominator.
    rows: dict[int, Array | slice]  # Those of side 0, which is before, and of side 1.

    def keys(self, dimension: int, of: Callable[[pa.Array], pa.Array] = lambda x: x) -> Keys:
        """Index a dimension's values, or those that `of` takes from them."""
        text, column = list(self.columns.items())[dimension]
        with blaming(f"{self.source}, column '{text}'"):
            return keys_of(of(column))


@dataclass(frozen=True)
class Sides:
    """The rows before and after. With one scan, its filters tell which side a row is on."""

    scans: Sequence[Scan]
    are_named: bool  # Whether the user named the dimensions.
    is_text: bool  # Whether the columns have no types, as in CSV.

    @classmethod
    def of(cls, request: Request, runner: Runner) -> "Sides":
        """Open and bind the sources. Raises `UsageError` if they cannot be explained as asked."""
        _check_size(request.key, request.depth)
        sides = _opened(request, runner)
        key = tuple(dict.fromkeys(request.key)) or _default_dimensions(list(sides.values()))
        _check_size(key, request.depth)
        scans = bind_sides({s: (d, replace(query, key=key)) for s, (d, query) in sides.items()})
        check_weight(request.over, {side: scan.term_types for side, scan in scans.items()})
        if not all(scan.repeatable for scan in scans.values()):
            raise UsageError(
                "explain reads its data several times, and this stream can be read only once. "
                "Write it to a file first."
            )
        is_text = all(isinstance(d, TextDataset | PipeDataset) for d, _ in sides.values())
        opened = cls(list(scans.values()), bool(request.key), is_text)
        names = [dimension.name for dimension in opened.dimensions]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise UsageError(f"Two dimensions are named '{twice}'. Give one another name with as.")
        return opened

    @property
    def dimensions(self) -> list[Dimension]:
        query = self.scans[0].query
        return [Dimension(query.headings[text], _as_sql(query, text)) for text in query.key]

    def suits(self, type_: KeyType, examples: Sequence[str]) -> bool:
        """Whether a dimension is to be searched, now that some of its values have been read."""
        if self.are_named:
            return True
        return type_.kind in _DEFAULT_KINDS and not (self.is_text and _are_measured(examples))

    def tasks(
        self, name: str, function: Callable[..., Any], after: Sequence[Delayed] = ()
    ) -> list[Delayed]:
        """Make a task for each shard of each side: `function(parts, *after)`."""
        return [
            task
            for side, scan in enumerate(self.scans)
            for task in scan.tasks(name, partial(_read, function, side), after)
        ]


def _opened(request: Request, runner: Runner) -> dict[str, tuple[Dataset, Query]]:
    """Return each dataset with its query, which has no key yet."""

    def opened(source: Any, *query: Any) -> tuple[Dataset, Query]:
        if holds_sketches(source, request.storage_options):
            raise UsageError("explain needs the rows of both sides: a sketch has only one key.")
        dataset = open_dataset(source, request.storage_options, runner, request.text_options)
        return dataset, replace(Query.of((), request.weight, *query), over=request.over)

    filters = request.before_where, request.after_where
    if request.has("after"):
        return {
            "before": opened(request.before, (*request.where, *request.before_where)),
            "after": opened(request.after, (*request.where, *request.after_where)),
        }
    if not all(filters):
        raise UsageError(
            "explain takes two datasets, or one with the filters --before and --after "
            "(before_where and after_where in Python and job files)."
        )
    return {"": opened(request.before, request.where, filters)}


def _default_dimensions(sides: Sequence[tuple[Dataset, Query]]) -> tuple[str, ...]:
    """Return the columns of a usual kind that every side has, and that no option uses."""
    schemas = [dataset.schema(replace(query, needs_key=False)) for dataset, query in sides]
    used = {name for _, query in sides for name in query.candidates}
    names = [
        name
        for name in dict.fromkeys(schemas[0].top_level)
        if not find_column(name, used) and all(_may_suit(schema, name) for schema in schemas)
    ]
    if not names:
        raise UsageError(
            "There is no text, integer or boolean column that both sides have and no other option "
            "uses. Name the dimensions with --key."
        )
    return tuple(names)


def _may_suit(schema: Schema, name: str) -> bool:
    """Whether a column may be a dimension by default. Where only rows can tell, it may."""
    with suppress(DistsketchError):
        if own := find_column(name, schema.top_level):
            return all(KeyType.of(t).kind in (*_DEFAULT_KINDS, "null") for t in schema.types(own))
    return False


def _are_measured(texts: Sequence[str]) -> bool:
    """Whether texts spell fractions or times, which with their own type would be no dimension."""
    numbers = [text.replace(",", ".") for text in texts]
    if all(map(is_number, numbers)):
        return any("." in number.removesuffix(".0") for number in numbers)
    return bool(pa.types.is_temporal(spelled_type(texts)))


def _check_size(key: Sequence[str], depth: int) -> None:
    if len(key) > MOST_DIMENSIONS:
        raise UsageError(
            f"explain takes at most {MOST_DIMENSIONS} dimensions, and there are {len(key):,}. "
            "Name those that matter with --key."
        )
    combinations = sum(math.comb(len(key), size + 1) for size in range(min(depth, len(key))))
    if combinations > MOST_COMBINATIONS:
        raise UsageError(
            f"{len(key)} dimensions have {combinations:,} combinations up to --depth {depth}, and "
            f"explain takes at most {MOST_COMBINATIONS:,}. Lower it, or name fewer with --key."
        )


def _as_sql(query: Query, text: str) -> str:
    meaning = query.terms[text].meaning if query.terms else text
    if isinstance(meaning, str):
        return column_sql(meaning)
    return f"({split_alias(text)[0].strip()})"


def _read(
    function: Callable[..., Any], side: int, query: Query, batches: Iterable[Batch], *after: Any
) -> Any:
    return function(_parts(side, query, batches), *after)


def _parts(side: int, query: Query, batches: Iterable[Batch]) -> Iterator[Part]:
    for batch in batches:
        if not (count := len(batch.keys[0])):
            continue
        measures = [Amounts(np.ones(count, np.int64))] if batch.weights is None else []
        for text, column in ((query.weight, batch.weights), (query.over, batch.over)):
            if column is not None:
                with blaming(f"{batch.source}, column '{text}'"):
                    measures.append(Amounts.of(column))
        rows: dict[int, Array | slice] = {side: slice(None)}
        if batch.sides:
            masks = ((own, mask) for own, mask in enumerate(batch.sides) if mask.any())
            rows = {own: slice(None) if mask.all() else np.flatnonzero(mask) for own, mask in masks}
        yield Part(batch.source, dict(zip(query.key, batch.keys, strict=True)), measures, rows)


def as_floats(amounts: Amounts) -> Array:
    """Return weights as the numbers that they stand for."""
    return amounts.values / 10.0**amounts.scale
