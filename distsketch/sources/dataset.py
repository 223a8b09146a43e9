"""What every source of rows offers: a schema, and a scan for a query.

    dataset = open_dataset(source, storage_options, runner)     # Lists files. Reads none.
    scan = dataset.bind(query)                                  # Checks the query. Reads no row.
    tasks = scan.tasks("encode-shard", function)                # One Dask task for each shard.

A new kind of source subclasses `Dataset` and `Scan`, and is recognised in `open.py`.
"""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple, Self

import pyarrow as pa
from dask.delayed import Delayed

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage
from distsketch.expr.query import Batch, Query
from distsketch.keys.kinds import KeyTypes
from distsketch.sketch.contents import Origin
from distsketch.sources.agreement import Types, with_key_types
from distsketch.sources.datafile import DataFile
from distsketch.sources.partitions import values_in_path
from distsketch.storage.location import Location

# With fewer rows, making and summing a shard's result takes longer than reading it.
LEAST_SHARD_ROWS = 500_000
_SOURCES_NAMED = 8  # In a sketch's origin. A shell's glob may give thousands.


class Schema(ABC):
    """The columns of a dataset. A name may be given in any case."""

    top_level: list[str]  # The names of the columns, without the fields of structs.
    untyped: Sequence[str] = ()  # Those of them that are stored as text with no type, as in CSV.

    @abstractmethod
    def types(self, name: str) -> Types:
        """Return the types that a column or a field has: several where files differ.

        There are none if it is absent, or if only its rows can tell. Raises `DistsketchError` if
        it cannot be read.
        """

    def path_column(self, folder: str) -> str | None:
        """Return the column that folders of some name give, unless files or a table hold it too."""
        return None

    def texts_in_paths(self, files: Sequence[DataFile]) -> dict[str, set[str]]:
        """Return the values, in some files, of each column that has no type: only paths hold it."""
        texts: dict[str, set[str]] = {}
        column_of = cache(self.path_column)
        for folder, text in {pair for file in files for pair in values_in_path(file).items()}:
            if text is not None and (column := column_of(folder)) is not None:
                texts.setdefault(column, set()).add(text)
        return texts


@dataclass(frozen=True)
class Hints:
    """What the other inputs of a job settle about columns that a dataset leaves open."""

    # The type in which to read a column that is stored as text with no type, as in CSV.
    untyped: Mapping[str, pa.DataType] = field(default_factory=dict)
    # The zone of a column of times that do not say if they have one, by its name in lower case.
    zones: Mapping[str, str] = field(default_factory=dict)


NO_HINTS = Hints()


class Shard(NamedTuple):
    """The rows of one task. `read` is called with the values of `inputs`, and yields batches."""

    read: Callable[..., Iterable[Batch]]
    inputs: Sequence[Delayed] = ()
    # If `read` joins files, a slower way whose batches each have one. It names a faulty file.
    read_apart: Callable[[], Iterable[Batch]] | None = None


@dataclass(frozen=True, kw_only=True)
class Scan(ABC):
    """A query that is bound to a dataset, and ready to be read."""

    query: Query
    term_types: Mapping[str, Types]  # Of each key and the weight, by their texts, where known.
    # How many will be read before any filter, where that is known. Of text, it is a guess.
    rows: int | None = None
    repeatable: bool = True  # Whether the rows can be read a second time.
    is_partial: bool = False  # Whether files that cancel against the other side were left out.
    key_types: KeyTypes = ()  # If given, keys that are another kind of number are converted.
    lacks_empty_text: bool = False  # Whether empty text is written as null is, as in CSV.
    empty_is_null: bool = False  # Whether to make it null here, as the other side lacks it.
    side: str = ""  # In a job with several scans, which one this is, for messages.

    @abstractmethod
    def tasks(
        self,
        name: str,
        function: Callable[..., Any],
        after: Sequence[Delayed] = (),
        least_rows: int = LEAST_SHARD_ROWS,
    ) -> list[Delayed]:
        """Make a task for each shard, and at least one: `function(query, batches, *after)`."""

    def fold(
        self,
        name: str,
        function: Callable[..., Any],
        start: object,
        lanes: int,
        earlier: Sequence[Delayed] = (),
    ) -> tuple[list[Delayed], list[Delayed]]:
        """Pass a value through the shards, in up to `lanes` chains of tasks that run side by side.

        A task is `function(query, batches, value)`, where the value is that of the task before it,
        or else `start`. The chains go on from `earlier` ones where they can. Returns the last task
        of every chain, and all the tasks made.
        """
        tasks = self.tasks(name, partial(_from_start, function, start))
        return [*earlier, *tasks], tasks

    def beside(self, scans: Iterable["Scan"]) -> Self:
        """Return the scan that does not tell empty text from null, if one of some others cannot."""
        is_needed = not self.lacks_empty_text and any(scan.lacks_empty_text for scan in scans)
        return replace(self, empty_is_null=is_needed)

    @property
    def origin(self) -> Origin:
        """What a sketch records of these rows. Those with no file are new rows at each call."""
        return origin_of(self.query, [], [secrets.randbits(64)])

    @property
    def conform(self) -> Callable[[Batch], Batch]:
        """The function that gives a batch the job's kinds of key, and names its side."""
        return partial(
            with_key_types, self.query.key, self.key_types, self.side, self.empty_is_null
        )


@dataclass(frozen=True, kw_only=True)
class ShardedScan(Scan):
    """A scan whose rows any worker can read."""

    @abstractmethod
    def shards(self, least_rows: int) -> list[Shard]:
        """Cut the rows into shards. The cuts never depend on the cluster."""

    def shards_for(self, lanes: int) -> list[Shard]:
        """Cut the rows into shards that some threads can share equally, for sums that are exact."""
        shards = self.shards(LEAST_SHARD_ROWS)
        if self.rows and len(shards) > lanes and len(shards) % lanes:
            return self.shards(-(-self.rows // (len(shards) // lanes * lanes)))
        return shards

    def tasks(
        self,
        name: str,
        function: Callable[..., Any],
        after: Sequence[Delayed] = (),
        least_rows: int = LEAST_SHARD_ROWS,
    ) -> list[Delayed]:
        stage, scan = Stage(name), partial(_scan_shard, function, self.query, self.conform)
        return [
            stage.task(scan, read, read_apart, len(inputs), after=[*inputs, *after])
            for read, inputs, read_apart in self.shards(least_rows) or [Shard(tuple)]
        ]

    def fold(
        self,
        name: str,
        function: Callable[..., Any],
        start: object,
        lanes: int,
        earlier: Sequence[Delayed] = (),
    ) -> tuple[list[Delayed], list[Delayed]]:
        shards = self.shards_for(lanes) or [Shard(tuple)]
        stage, lanes, tasks = Stage(name), min(lanes, len(shards)), []
        ends = dict(enumerate(earlier))
        # `start` is no task of its own: Dask would run every chain on the worker that held it.
        first = partial(_from_start, function, start)
        for number, (read, inputs, read_apart) in enumerate(shards):
            lane = number * lanes // len(shards)  # Neighbours stay together, and so sorted keys.
            own, after = (function, [*inputs, ends[lane]]) if lane in ends else (first, inputs)
            scan = partial(_scan_shard, own, self.query, self.conform)
            ends[lane] = stage.task(scan, read, read_apart, len(inputs), after=after)
            tasks.append(ends[lane])
        return list(ends.values()), tasks


class Dataset(ABC):
    """Rows to read: Parquet or text files, a Delta or Iceberg table, a DataFrame or a stream."""

    @abstractmethod
    def schema(self, query: Query) -> Schema:
        """Describe the columns that a query may use or, if it has no key, all of them."""

    @abstractmethod
    def bind(self, query: Query, hints: Hints = NO_HINTS) -> Scan:
        """Look a query's names up here. Raises `DistsketchError` if it cannot be computed."""


def origin_of(query: Query, named: Sequence[Location], parts: Sequence[int]) -> Origin:
    """Describe where a sketch's rows came from. `parts` identify them, file by file."""
    where = tuple(condition.text for condition in query.where)
    sources = tuple(map(str, named[:_SOURCES_NAMED]))
    zones = {name.lower(): min(own) for f in query.formulas for name, own in f.zones.items()}
    return Origin(query.key, query.weight, where, sources, dict.fromkeys(parts, 1), zones=zones)


def _from_start(
    function: Callable[..., Any], start: object, query: Query, batches: Iterable[Batch]
) -> object:
    return function(query, batches, start)


def _scan_shard(
    function: Callable[..., Any],
    query: Query,
    conform: Callable[[Batch], Batch],
    read: Callable[..., Iterable[Batch]],
    read_apart: Callable[[], Iterable[Batch]] | None,
    own: int,
    *inputs: object,
) -> object:
    """Of the values of the tasks before, the first `own` go to `read`, and the rest after it."""
    try:
        return function(query, map(conform, read(*inputs[:own])), *inputs[own:])
    except DistsketchError:
        if read_apart is not None:
            function(query, map(conform, read_apart()), *inputs[own:])
        raise
