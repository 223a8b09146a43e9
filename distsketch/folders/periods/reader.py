"""Running the tasks that sort rows by period, and holding their slices until they are written."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from dask.delayed import Delayed

from distsketch.errors import DistsketchError
from distsketch.execution.graph import Stage
from distsketch.execution.runners import Runner
from distsketch.expr.columns import UnknownColumnError
from distsketch.expr.formula import zone_advice
from distsketch.folders.periods.slices import (
    Order,
    Plan,
    Slices,
    Wanted,
    slice_batches,
    slice_files,
)
from distsketch.keys.kinds import KeyType, KeyTypes
from distsketch.sketch.contents import Contents
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import Dataset, Scan, origin_of
from distsketch.sources.files import FileDataset, FileScan, Reader
from distsketch.sources.open import bind_one
from distsketch.sources.shard_encoder import sketch_of
from distsketch.storage.spill import Spill

# An interruption loses a step or two: some seconds of work or, in a large job, about a tenth.
_LEAST_STEP_ROWS, _MOST_STEPS = 32_000_000, 16
# Tasks run a few for each thread at a time, which bounds the slices in this process's memory.
_TASKS_PER_THREAD, _MOST_TASKS = 2, 256


@dataclass(frozen=True)
class Step:
    """Some whole files, so that sketches can be written after it."""

    files: list[int]  # Their identities.
    results: Iterator[Slices]  # Computed as they are asked for.


@dataclass(frozen=True)
class PeriodReader:
    plan: Plan
    runner: Runner
    dataset: Dataset
    # The zone of each column whose clock is read: in the folder's sketches, and then in the data.
    zones: dict[str, str]

    def files(self, wanted: Sequence[Wanted], files: Mapping[int, DataFile]) -> Iterator[Step]:
        """Read what is wanted from some of the data's `files`."""
        if not wanted:
            return
        scan = self._scan([files[each.file] for each in wanted])
        rows = {file.location: count for file, count in scan.file_rows}
        sizes = [rows.get(files[each.file].location, 0) for each in wanted]
        for run in _runs(sizes, max(_LEAST_STEP_ROWS, sum(sizes) // _MOST_STEPS)):
            by_location = {files[each.file].location: each for each in wanted[run]}
            part = scan.only(files[each.file] for each in wanted[run])
            orders = [
                [Order(piece, by_location[piece.file.location]) for piece in shard]
                for shard in part.pieces(self.plan.recipe.parameters.least_shard_rows)
            ]
            yield Step([each.file for each in wanted[run]], self._sliced(scan.reader, orders))

    def whole(self, wanted: Wanted) -> Iterator[Step]:
        """Read a table in memory or a stream, as if it were one file."""
        recipe = self.plan.recipe
        scan = bind_one(self.dataset, recipe.reading, self._key_types)
        self._check_zones(scan)
        slice_shard = partial(slice_batches, self.plan, wanted)
        tasks = scan.tasks(
            "slice-shard", slice_shard, least_rows=recipe.parameters.least_shard_rows
        )
        yield Step([wanted.file], self._computed(tasks))

    @property
    def _key_types(self) -> KeyTypes:
        """The kinds that the columns read must have. The period can be of any."""
        kinds = self.plan.kinds
        return (KeyType("null"), *kinds) if kinds and not self.plan.recipe.is_partition else kinds

    def _scan(self, files: Sequence[DataFile]) -> FileScan:
        dataset, query = self.dataset, self.plan.recipe.reading
        assert isinstance(dataset, FileDataset)
        try:
            scan = bind_one(dataset.only(files), query, self._key_types)
        except UnknownColumnError:  # It may be that only the new files lack the column.
            if len(files) == len(dataset.files):
                raise
            scan = bind_one(dataset, query, self._key_types)
        assert isinstance(scan, FileScan)
        self._check_zones(scan)
        return scan

    def _check_zones(self, scan: Scan) -> None:
        """Record a scan's zones, or raise `DistsketchError` if the sketches have others."""
        for column, zone in origin_of(scan.query, [], []).zones.items():
            if self.zones.setdefault(column, zone) != zone:
                raise DistsketchError(
                    f"The zone of the column '{column}' is {zone} in the new rows, but "
                    f"{self.zones[column]} in the folder's sketches, so their clocks differ. "
                    f"Rewrite them in that zone, or start another folder. {zone_advice(column)}"
                )

    def _sliced(self, read: Reader, orders: list[list[Order]]) -> Iterator[Slices]:
        """Run a task for each shard, and then for whatever those had no room for."""
        while orders:
            stage = Stage("slice-shard")
            tasks = [stage.task(slice_files, self.plan, read, shard) for shard in orders]
            orders = []
            for slices in self._computed(tasks):
                if slices.rest:
                    orders.append(slices.rest)
                yield slices

    def _computed(self, tasks: Sequence[Delayed]) -> Iterator[Slices]:
        size = min(_TASKS_PER_THREAD * self.runner.threads, _MOST_TASKS)
        for start in range(0, len(tasks), size):
            group = tasks[start : start + size]
            label = f"Encoding shards {start + 1:,} to {start + len(group):,} of {len(tasks):,}"
            results = self.runner.compute(group, label, group)
            while results:
                yield results.pop(0)


class SliceStore:
    """The slices of each period, in memory or, past `room` bytes, in a temporary file."""

    def __init__(self, plan: Plan, room: int) -> None:
        self._plan, self._room = plan, room
        self._spill = Spill[bytes](room)
        self._places: dict[str, list[int]] = {}

    @property
    def nbytes(self) -> int:
        return self._spill.nbytes

    def put(self, period: str, pickled: bytes) -> None:
        self._places.setdefault(period, []).append(len(self._spill))
        self._spill.append(pickled)

    def sketch(self, period: str) -> Contents:
        """Return the sum of a period's slices. Several threads may ask at once."""
        places = self._places.get(period, [])
        parts = (part for place in places for part in pickle.loads(self._spill[place]))
        return sketch_of(self._plan.parameters(period), self._plan.recipe.recorded, parts)

    def discard(self, period: str) -> None:
        """Forget a period's slices, and free the room if they were the last."""
        if self._places.pop(period, None) and not self._places:
            self._spill = Spill(self._room)


def _runs(sizes: Sequence[int], least: int) -> Iterator[slice]:
    """Cut a list into runs whose sizes add up to `least` or more, but for the last."""
    start = total = 0
    for end, size in enumerate(sizes, 1):
        total += size
        if total >= least or end == len(sizes):
            yield slice(start, end)
            start, total = end, 0
