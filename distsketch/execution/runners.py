"""Where a graph runs: on threads in this process, or on a Dask cluster."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

import dask
import dask.local
import dask.threaded
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from distsketch.errors import UsageError
from distsketch.execution.graph import Progress, ignore_progress
from distsketch.execution.memory import Budget, Process
from distsketch.sketch.parameters import whole_number

if TYPE_CHECKING:
    from distributed import Client, Worker

_SERIAL = ("sync", "synchronous", "single-threaded")


class Runner(Protocol):
    """A place that computes graphs. Commands use it without knowing which kind it is."""

    def compute(
        self, outputs: Sequence[Delayed], label: str, counted: Sequence[Delayed]
    ) -> list[Any]:
        """Compute the outputs, and report progress as the `counted` tasks finish."""

    def budget(self, asked: int | None = None) -> Budget:
        """Return the memory that a job may use here, given the bytes that --memory `asked` for."""

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""


class ThreadRunner:
    """Dask's threaded scheduler, or its synchronous one where the configuration says so."""

    def __init__(self, progress: Progress = ignore_progress) -> None:
        self._progress = progress

    @property
    def threads(self) -> int:
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def budget(self, asked: int | None = None) -> Budget:
        return Budget.of(Process.this_one(self.threads), asked)

    def compute(
        self, outputs: Sequence[Delayed], label: str, counted: Sequence[Delayed]
    ) -> list[Any]:
        waiting = {task.key for task in counted}

        def finished(key: Any, *_: Any) -> None:
            waiting.discard(key)
            self._progress(label, len(counted) - len(waiting), len(counted))

        self._progress(label, 0, len(counted))
        # Called directly, because `dask.compute` imports all of `distributed` to look for a client.
        graph = HighLevelGraph.merge(*(output.dask for output in outputs))
        keys = [output.key for output in outputs]
        is_serial = dask.config.get("scheduler", None) in _SERIAL
        get = dask.local.get_sync if is_serial else dask.threaded.get
        after_each_task = (None, None, None, finished, None)  # The fourth of Dask's five hooks.
        return list(get(graph, keys, callbacks=[after_each_task]))


@contextmanager
def open_runner(
    client: "Client | None" = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = ignore_progress,
) -> Iterator[Runner]:
    """Use the cluster that is named, else the active client or the configured one, else threads."""
    if sum(option is not None for option in (client, scheduler, workers)) > 1:
        raise UsageError("Give only one of a client, a scheduler and a number of workers.")
    if workers is not None:
        workers = whole_number("workers", workers, 1)
    elif scheduler is None and client is None:
        client = _active_client()
        scheduler = None if client else dask.config.get("scheduler-address", None)
    if client is None and scheduler is None and workers is None:
        yield ThreadRunner(progress)
        return
    from distsketch.execution import cluster  # Only now, as `distributed` is slow to import.

    if client is not None:
        yield cluster.ClusterRunner(client, progress)
        return
    connection = cluster.local_cluster(workers) if workers else cluster.connect(scheduler)
    with connection as own_client:
        yield cluster.ClusterRunner(own_client, progress)


@contextmanager
def runner_of_task() -> Iterator[Runner]:
    """Use the cluster of the worker that runs the calling task or, on no worker, threads."""
    if _worker_of_task():
        from distributed import worker_client

        with worker_client() as client, open_runner(client) as runner:
            yield runner
    else:
        yield ThreadRunner()


def has_all_cores() -> bool:
    """Whether the process of the calling task may run as many threads as its machine has cores."""
    worker = _worker_of_task()
    return int(worker.state.nthreads if worker else ThreadRunner().threads) >= CPU_COUNT


def _worker_of_task() -> "Worker | None":
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def _active_client() -> "Client | None":
    """Return the client that `dask.compute` would use, if there is one."""
    if "distributed" not in sys.modules:  # No one has a client without importing it.
        return None
    from distributed import default_client

    try:
        client: Client = default_client()
    except ValueError:
        return None
    return client
