"""How much memory a job may use. Every part that can grow asks here for its share."""

from dataclasses import dataclass
from typing import NamedTuple

import psutil

from distsketch.sketch.parameters import Parameters

DEFAULT_BYTES = 1_000_000_000
# What a process takes that is not ours to share out: the libraries, and each thread's batches.
_PROCESS_BYTES, _THREAD_BYTES = 250_000_000, 80_000_000
# Dask starts to spill at 60% of a worker's limit.
_SHARE_OF_A_WORKER = 0.6
_LEAST_DEFAULT_BYTES = 32_000_000


class Process(NamedTuple):
    """A process that runs tasks."""

    limit: int  # In bytes.
    threads: int
    is_worker: bool

    @classmethod
    def this_one(cls, threads: int) -> "Process":
        return cls(psutil.virtual_memory().total, threads, is_worker=False)

    @property
    def spare(self) -> int:
        """The bytes that are left for totals and differences."""
        return int(_SHARE_OF_A_WORKER * self.limit) - _PROCESS_BYTES - self.threads * _THREAD_BYTES


@dataclass(frozen=True)
class Budget:
    """The bytes that one process may hold for totals and differences, and how they are shared."""

    total: int
    process: Process  # The one with the least memory for each thread.

    @classmethod
    def of(cls, process: Process, asked: int | None = None) -> "Budget":
        """Use what --memory `asked` for, or else the default, if the process has room for it."""
        default = max(_LEAST_DEFAULT_BYTES, min(DEFAULT_BYTES, process.spare))
        return cls(asked or default, process)

    @property
    def per_task(self) -> int:
        """The share of each task that runs at once."""
        return self.total // self.process.threads

    def check_fits(self, parameters: Parameters) -> None:
        """Refuse a sketch that is too large for this machine, or for a worker."""
        parameters.check_memory()
        if self.process.is_worker:
            limit = self.process.limit // self.process.threads
            parameters.check_memory(limit, "a worker, for each thread,")
