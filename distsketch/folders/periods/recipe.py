"""What a run of `encode --by` is asked for, and what identifies a file's rows under it."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from distsketch.expr.query import Query
from distsketch.folders.labels import is_about
from distsketch.keys.headings import heading
from distsketch.sketch.contents import Origin, Period
from distsketch.sketch.parameters import Parameters
from distsketch.sources.dataset import Dataset, origin_of
from distsketch.sources.files import FileDataset
from distsketch.sources.partitions import partition_types
from distsketch.storage.location import Location


@dataclass(frozen=True)
class Recipe:
    by: str  # The column or expression, as it was written.
    is_partition: bool  # Whether a file's path gives its one period.
    parameters: Parameters  # For new sketches. One that is there keeps its own.
    # What each sketch records. It has no filter on the period: within a period such a filter
    # changes nothing, so one that moves on each night does not make old sketches stale.
    recorded: Query
    period_filters: tuple[str, ...]
    reading: Query  # What is read. Unless `is_partition`, its first key is the period.
    # The types of the folder columns read, which a new folder can change, and `corrected_readings`.
    partition_types: tuple[str, ...]
    sources: tuple[Location, ...]

    @classmethod
    def of(
        cls,
        by: str,
        query: Query,
        parameters: Parameters,
        sources: Sequence[Location],
        dataset: Dataset,
    ) -> "Recipe":
        files = dataset.files if isinstance(dataset, FileDataset) else []
        types = partition_types(files)
        # A table's files that are older than its partitioning hold the column themselves.
        in_table = [file for file in files if file.table is not None]
        is_partition = by in types and all(by in file.partitions for file in in_table)
        on_period = [f for f in query.where if is_about(f.text, [heading(by)])]
        if on_period and heading(by) != by and _has_column(dataset, heading(by)):
            on_period = []  # As in SQL, a column comes before an alias.
        others = tuple(f for f in query.where if f not in on_period)
        recorded = replace(query, where=others)
        reading = query
        if not is_partition:
            key = (by, *query.key) if query.key else ()
            reading = Query.of(key, query.weight, [f.text for f in others])
        typed = recorded if is_partition else reading
        read_types = [f"{name} {t}" for name, t in types.items() if name in typed.candidates]
        corrected = dataset.corrected_readings(typed) if isinstance(dataset, FileDataset) else ()
        return cls(
            by,
            is_partition,
            parameters,
            recorded,
            tuple(f.text for f in on_period),
            reading,
            (*read_types, *corrected),
            tuple(sources),
        )

    @property
    def label(self) -> str:
        """The name before the `=` in each sketch's name."""
        return self.by if self.is_partition else heading(self.by)

    @property
    def split(self) -> str:
        """All that decides the periods of a file's rows, besides what its identity covers."""
        return "; ".join([self.by, *self.partition_types])

    def origin(
        self, name: str, files: Iterable[int], paths: Iterable[int], zones: Mapping[str, str]
    ) -> Origin:
        """Describe the sketch of a period that holds the files with these identities and paths."""
        period = Period(self.by, name, self.partition_types, frozenset(paths))
        mark = self.mark(name)
        parts = [file ^ mark for file in sorted(files)]
        return replace(
            origin_of(self.recorded, self.sources, parts), period=period, zones=dict(zones)
        )

    def mark(self, name: str) -> int:
        """Return what turns a file's identity into that of its rows of one period, by XOR."""
        return 0 if self.is_partition else period_mark(name)


def period_mark(name: str) -> int:
    """One file's rows of two periods are different rows, so they must be different parts."""
    return _hashed(name)


def path_hash(file: Location) -> int:
    """Return a number that stays the same when a file changes in place."""
    return _hashed(file.path)


def _hashed(text: str) -> int:
    digest = hashlib.sha256(text.encode(errors="surrogateescape")).digest()
    return int.from_bytes(digest[:8], "little")


def _has_column(dataset: Dataset, name: str) -> bool:
    """Whether the first file has a column. Looking in every file would cost each run too much."""
    if not isinstance(dataset, FileDataset):
        return False
    sure = [file for file in dataset.files if not file.uncertain]
    sample = dataset.only(sure[:1] or dataset.files)
    return name in sample.schema(Query.of_filters([])).top_level
