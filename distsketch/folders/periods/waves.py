"""Reading the data a wave at a time. A wave is whole files, so sketches can be written after it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from dask.delayed import Delayed

from distsketch.execution.graph import Stage
from distsketch.execution.runners import Runner
from distsketch.expr.columns import UnknownColumnError
from distsketch.folders.periods.recipe import Recipe
from distsketch.folders.periods.slicing import Order, Sliced, Wanted, slice_batches, slice_files
from distsketch.keys.kinds import KeyType, KeyTypes
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import Dataset
from distsketch.sources.files import FileDataset, FileScan, Reader
from distsketch.sources.open import bind_one

# An interruption loses a wave or two: some seconds of work or, in a large job, about a tenth.
_LEAST_WAVE_ROWS, _MOST_WAVES = 32_000_000, 16
# Tasks run a few for each thread at a time, which bounds the slices in this process's memory.
_TASKS_PER_THREAD, _MOST_TASKS = 2, 256


@dataclass(frozen=True)
class Wave:
    files: list[int]  # Their identities.
    results: Iterator[Sliced]  # Computed as they are asked for.


@dataclass(frozen=True)
class Waves:
    recipe: Recipe
    kinds: KeyTypes  # Of the keys in the folder's sketches.
    runner: Runner
    dataset: Dataset

    def of_files(self, wanted: Sequence[Wanted], files: Mapping[int, DataFile]) -> Iterator[Wave]:
        """Read what is wanted from some of the data's `files`."""
        if not wanted:
            return
        scan = self._scan([files[each.file] for each in wanted])
        rows = {file.location: count for file, count in scan.file_rows}
        sizes = [rows.get(files[each.file].location, 0) for each in wanted]
        for run in _runs(sizes, max(_LEAST_WAVE_ROWS, sum(sizes) // _MOST_WAVES)):
            by_location = {files[each.file].location: each for each in wanted[run]}
            part = scan.only(files[each.file] for each in wanted[run])
            orders = [
                [Order(piece, by_location[piece.file.location]) for piece in shard]
                for shard in part.pieces(self.recipe.parameters.least_shard_rows)
            ]
            yield Wave([each.file for each in wanted[run]], self._sliced(scan.reader, orders))

    def of_object(self, wanted: Wanted) -> Iterator[Wave]:
        """Read a table or a stream, as if it were one file."""
        scan = bind_one(self.dataset, self.recipe.reading, self._key_types)
        slice_shard = partial(slice_batches, self.recipe, self.kinds, wanted)
        least_rows = self.recipe.parameters.least_shard_rows
        tasks = scan.tasks("slice-shard", slice_shard, least_rows=least_rows)
        yield Wave([wanted.file], self._computed(tasks))

    @property
    def _key_types(self) -> KeyTypes:
        """The kinds that the columns read must have. The period can be of any."""
        is_read = self.kinds and not self.recipe.is_partition
        return (KeyType("null"), *self.kinds) if is_read else self.kinds

    def _scan(self, files: Sequence[DataFile]) -> FileScan:
        dataset, query = self.dataset, self.recipe.reading
        assert isinstance(dataset, FileDataset)
        try:
            scan = bind_one(dataset.only(files), query, self._key_types)
        except UnknownColumnError:  # It may be that only the new files lack the column.
            if len(files) == len(dataset.files):
                raise
            scan = bind_one(dataset, query, self._key_types)
        assert isinstance(scan, FileScan)
        return scan

    def _sliced(self, read: Reader, orders: list[list[Order]]) -> Iterator[Sliced]:
        """Run a task for each shard, and then for whatever those had no room for."""
        while orders:
            stage = Stage("slice-shard")
            tasks = [stage.task(slice_files, self.recipe, self.kinds, read, o) for o in orders]
            orders = []
            for sliced in self._computed(tasks):
                if sliced.rest:
                    orders.append(sliced.rest)
                yield sliced

    def _computed(self, tasks: Sequence[Delayed]) -> Iterator[Sliced]:
        size = min(_TASKS_PER_THREAD * self.runner.threads, _MOST_TASKS)
        for start in range(0, len(tasks), size):
            group = tasks[start : start + size]
            label = f"Encoding shards {start + 1:,} to {start + len(group):,} of {len(tasks):,}"
            results = self.runner.compute(group, label, group)
            while results:
                yield results.pop(0)


def _runs(sizes: Sequence[int], least: int) -> Iterator[slice]:
    """Cut a list into runs whose sizes add up to `least` or more, but for the last."""
    start = total = 0
    for end, size in enumerate(sizes, 1):
        total += size
        if total >= least or end == len(sizes):
            yield slice(start, end)
            start, total = end, 0
