"""Running on a Dask cluster, with a message and not a hang for each way that it can be unfit."""

import logging
import pkgutil
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.client import FutureCancelledError

from distsketch.errors import DistsketchError, MissingFileError, UsageError, public_url, redact
from distsketch.execution.graph import Progress
from distsketch.execution.memory import Budget, Process
from distsketch.notes import tell
from distsketch.version import VERSION

_POLL_SECONDS = 0.25
PENDING = ("waiting", "queued", "no-worker", "processing")
_INSTALL = f"Install distsketch {VERSION} in its environment, and restart it."


def _timeout(name: str, default: str) -> float:
    """Read a time limit from Dask's configuration, as in DASK_DISTSKETCH__WORKER_TIMEOUT=5m."""
    try:
        return float(parse_timedelta(dask.config.get(f"distsketch.{name}", default)))
    except (ValueError, KeyError, IndexError):
        raise UsageError(f"Dask's setting distsketch.{name} must be a time, such as 30s.") from None


def _new_client(address: str, timeout: float) -> Client:
    # Dask's handshake fails an assertion if other news, such as a worker's death, comes with it.
    for _ in range(2):
        with suppress(AssertionError):
            return Client(address, timeout=timeout, set_as_default=False)
    return Client(address, timeout=timeout, set_as_default=False)


@contextmanager
def connect(address: str | None) -> Iterator[Client]:
    """Connect to the scheduler at `address`, or else to the one in Dask's configuration."""
    address = address or dask.config.get("scheduler-address", None)
    if not address:
        raise UsageError("Name a scheduler with --scheduler ADDRESS, or in DASK_SCHEDULER_ADDRESS.")
    timeout = _timeout("connect-timeout", "10s")
    try:
        client = _new_client(address, timeout)
    except Exception as error:  # A bad address, a refused connection and bad TLS all differ.
        cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
        reason = redact(str(cause), [address]).rpartition(">: ")[2] or type(cause).__name__
        raise DistsketchError(
            f"Cannot reach the Dask scheduler at {public_url(address)} ({reason}). Check the "
            "address, that 'dask scheduler' runs there, and the TLS settings if it uses TLS."
        ) from None
    with client:
        yield client


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Start worker processes that listen on loopback only."""
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        host="127.0.0.1",
        # With None here, the scheduler would still serve HTTP, on port 8787 of every interface.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        memory_limit=0,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def task_states(client: Client, keys: Sequence[Any]) -> dict[Any, str | None]:
    """Return the scheduler's state of each task, or None for one that it does not hold."""
    scheduler: Any = client.scheduler
    return dict(client.sync(scheduler.get_task_status, keys=list(keys)))


def address_of(client: Client) -> str:
    """Return the scheduler's address, for a command that a message suggests."""
    return str(getattr(client.scheduler, "address", "ADDRESS"))


@contextmanager
def explained() -> Iterator[None]:
    """Turn the loss of the scheduler, during any exchange with it, into a message."""
    try:
        yield
    except (FutureCancelledError, OSError) as error:
        raise DistsketchError(
            f"The scheduler was lost, or it cancelled the job ({_first_line(error)}). "
            "Check the cluster and run the job again."
        ) from None


class ClusterRunner:
    """Computes graphs on the cluster of a client. See `Runner`."""

    def __init__(self, client: Client, progress: Progress) -> None:
        if not isinstance(client, Client) or client.status != "running":
            raise UsageError("client must be a running distributed.Client.")
        self.client, self._progress = client, progress
        self._alone_since: float | None = None
        with explained():
            self._check_versions()

    @property
    def threads(self) -> int:
        with explained():
            return max(1, sum(self.client.nthreads().values()))

    def budget(self, asked: int | None = None) -> Budget:
        with explained():
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        processes = [
            Process(each["memory_limit"], each["nthreads"], is_worker=True)
            if each["memory_limit"]
            else Process.this_one(each["nthreads"])
            for each in workers
        ]
        tightest = min(processes, key=lambda each: each.limit / each.threads, default=None)
        return Budget.of(tightest or Process.this_one(1), asked)

    def compute(
        self, outputs: Sequence[Delayed], label: str, counted: Sequence[Delayed]
    ) -> list[Any]:
        if not outputs:
            return []
        keys = [task.key for task in counted]
        futures: list[Future[Any]] = []
        try:
            self._progress(label, 0, len(keys))
            with explained():
                futures = self.client.compute(list(outputs), optimize_graph=False)
            for pending in _until_finished(futures):
                with explained():
                    states = task_states(self.client, [pending.key, *keys])
                    self._has_workers()
                if states[pending.key]:  # Else the scheduler has not yet got the graph.
                    done = sum(states[key] not in PENDING for key in keys)
                    self._progress(label, done, len(keys))
            self._progress(label, len(keys), len(keys))
            with explained():
                return list(self.client.gather(futures))
        finally:  # On an error or Ctrl-C, this frees the cluster at once.
            with suppress(Exception):
                self.client.cancel(futures)

    def wait_for_a_worker(self) -> None:
        """Return once the cluster has a worker, with the right version of distsketch."""
        with explained():
            if self.client.nthreads():
                return
            # An adaptive cluster starts a worker only when a task is waiting for one.
            request = self.client.submit(int, key=f"ask-for-worker-{uuid.uuid4().hex}")
            try:
                while not self._has_workers():
                    time.sleep(_POLL_SECONDS)
                self._check_versions()
            finally:
                request.release()

    def _has_workers(self) -> bool:
        """Return whether there are workers, and give up once there have been none for a while."""
        if self.client.nthreads():
            self._alone_since = None
            return True
        limit = _timeout("worker-timeout", "20s")
        if self._alone_since is None:
            self._alone_since = time.monotonic()
            tell(f"The cluster has no workers. Waiting up to {limit:g} s for one.")
        if time.monotonic() - self._alone_since > limit:
            raise DistsketchError(
                "The cluster has no workers. Start one with "
                f"'dask worker {address_of(self.client)}', "
                "or wait longer with DASK_DISTSKETCH__WORKER_TIMEOUT=10m."
            )
        return False

    def _check_versions(self) -> None:
        """Ask through the standard library, which is there even where distsketch is not."""
        question = pkgutil.resolve_name, "distsketch:__version__"
        answers = self.client.run(*question, on_error="return")
        versions = {
            f"The worker {name}": v for name, v in answers.items() if not isinstance(v, OSError)
        }
        try:
            versions["The scheduler"] = self.client.run_on_scheduler(*question)
        except (ImportError, AttributeError) as error:
            versions["The scheduler"] = error
        for name, version in versions.items():
            if isinstance(version, Exception):
                raise DistsketchError(f"{name} cannot import distsketch ({version}). {_INSTALL}")
            if version != VERSION:
                raise DistsketchError(f"{name} has distsketch version {version}. {_INSTALL}")


def _until_finished(futures: list["Future[Any]"]) -> Iterator["Future[Any]"]:
    """Yield an unfinished future a few times a second, until all are done or one fails."""
    news = threading.Event()  # `distributed.wait` would need this to be the default client.
    for future in futures:
        future.add_done_callback(lambda _: news.set())
    while True:
        news.wait(_POLL_SECONDS)
        news.clear()
        for future in futures:
            if future.status == "error":
                with _explained_task():
                    future.result()
            elif future.status == "cancelled":
                with explained():
                    future.result()
        if not (pending := [future for future in futures if future.status != "finished"]):
            return
        yield pending[0]


@contextmanager
def _explained_task() -> Iterator[None]:
    """Say what a task's failure means on a cluster, where its machine may be the cause."""
    try:
        yield
    except MissingFileError as error:
        raise DistsketchError(
            f"{error} A worker cannot see it. Workers need the same paths as this machine: "
            "use a shared filesystem, or a URL such as s3://."
        ) from None
    except KilledWorker as error:
        raise DistsketchError(
            f"Workers died again and again while running {error.task}. See their logs: "
            "they may need more memory, or have an incomplete install of distsketch."
        ) from None
    except ImportError as error:
        raise DistsketchError(f"A worker lacks a package ({error}). {_INSTALL}") from None
    except OSError as error:
        raise DistsketchError(
            f"A task failed on a worker ({_first_line(error)}). Check that the workers can reach "
            "the job's files and have room to write. Their logs have the details."
        ) from None


def _first_line(error: BaseException) -> str:
    return redact(str(error)).partition("\n")[0] or type(error).__name__
