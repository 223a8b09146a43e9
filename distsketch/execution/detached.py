"""Jobs that run on the cluster with no client.

A detached job is one fire-and-forget task, which submits the job's graph from a worker. Its state
lives in the scheduler's metadata, and so lasts as long as the scheduler does.
"""

import secrets
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Literal, TypedDict

from distributed import Client, fire_and_forget, get_worker, worker_client

from distsketch import notes
from distsketch.errors import DistsketchError, UsageError, did_you_mean, redact
from distsketch.execution.cluster import PENDING, ClusterRunner, explained, task_states
from distsketch.execution.graph import Call, Progress, ignore_progress
from distsketch.execution.runners import Runner
from distsketch.version import VERSION

_JOBS, _CANCELLED = "distsketch-jobs", "distsketch-cancelled"
_POLL_SECONDS = 0.1
# A job may run for hours, so one who waits for its end asks the scheduler less and less often.
_LONGEST_PAUSE_SECONDS = 2.0


# A job. It returns the exit status that it would have as a command.
Work = Callable[[Runner], int]


class Record(TypedDict, total=False):
    """What the scheduler keeps of a job, and what `status --format json` prints."""

    id: str
    name: str
    output: str
    submitted: str
    state: Literal["running", "done", "failed", "cancelled"]
    stage: str  # While it runs: what it is doing, and how many of how many tasks are done.
    done: int
    total: int
    notes: list[str]
    cause: str  # Of its failure.
    exit_status: int  # Once it is done or has failed: what the command would have exited with.
    ended: str


class _CancelledError(Exception):
    """Unwinds a job whose cancellation has been asked for."""


@explained()
def submit(client: Client, name: str, output: str, work: Work) -> str:
    """Hand `work` to the cluster, and return the job's id once the scheduler has it."""
    ClusterRunner(client, ignore_progress).wait_for_a_worker()
    job_id = secrets.token_hex(4)
    record = Record(id=job_id, name=name, output=output, submitted=_now(), state="running")
    client.set_metadata([_JOBS, job_id], record | Record(stage="Starting", done=0, total=0))
    future = client.submit(Call(VERSION, _drive, (record, work)), key=_key(job_id))
    fire_and_forget(future)
    # Messages to the scheduler go in batches, in order. Once this later one has an effect, the
    # scheduler has both the task and the word that it outlives this client.
    marker = client.submit(int, key=f"confirm-{job_id}", workers=["nobody"])
    while not task_states(client, [marker.key])[marker.key]:
        time.sleep(_POLL_SECONDS)
    return job_id


@explained()
def status(client: Client, job_id: str | None = None) -> list[Record]:
    """Return the record of one job or of all, oldest first."""
    ids = list(client.get_metadata([_JOBS], {}))
    if job_id is not None and job_id not in ids:
        raise UsageError(f"This scheduler has no job '{job_id}'.{did_you_mean(job_id, ids)}")
    ids = ids if job_id is None else [job_id]
    # Asked first, so that a job which ends in between is not taken for a lost one.
    states = task_states(client, [_key(each) for each in ids])
    records: list[Record] = [client.get_metadata([_JOBS, each]) for each in ids]
    for record in records:
        if record["state"] != "running":
            continue
        if client.get_metadata([_CANCELLED, record["id"]], False):
            record["state"] = "cancelled"
        elif states[_key(record["id"])] not in PENDING:
            record["state"] = "failed"
            record["cause"] = "Its task was lost or could not start. See the logs of the workers."
        elif not client.nthreads():
            record["stage"] = "Waiting for a worker"
    return records


def wait(client: Client, job_id: str, progress: Progress = ignore_progress) -> Record:
    """Return the record of a job once it has ended. Giving up the wait leaves the job running."""
    pause = _POLL_SECONDS
    while (record := status(client, job_id)[0])["state"] == "running":
        progress(record["stage"], record["done"], record["total"])
        time.sleep(pause)
        pause = min(1.2 * pause, _LONGEST_PAUSE_SECONDS)
    return record


@explained()
def cancel(client: Client, job_id: str) -> Record:
    """Stop a job if it is running, and return its record as it was."""
    record = status(client, job_id)[0]
    if record["state"] == "running":
        client.set_metadata([_CANCELLED, job_id], True)
    return record


def _drive(record: Record, work: Work) -> None:
    """Run a job from a worker. If that worker dies, Dask runs this again on another."""
    with worker_client() as client, notes.collected():

        def report(news: Record) -> None:
            told = Record(notes=list(notes.told()))
            client.set_metadata([_JOBS, record["id"]], record | news | told)

        def progress(stage: str, done: int, total: int) -> None:
            if client.get_metadata([_CANCELLED, record["id"]], False):
                raise _CancelledError
            report(Record(stage=stage, done=done, total=total))

        try:
            progress("Starting", 0, 0)
            exit_status = work(ClusterRunner(client, progress))
        except _CancelledError:
            report(Record(state="cancelled", ended=_now()))
        except Exception as error:
            if _is_closing():  # The job has not failed: it moves to another worker.
                raise
            code = error.exit_status if isinstance(error, DistsketchError) else 1
            report(Record(state="failed", cause=_cause(error), exit_status=code, ended=_now()))
        else:
            report(Record(state="done", exit_status=exit_status, ended=_now()))


def _cause(error: Exception) -> str:
    if isinstance(error, DistsketchError):
        return str(error)
    return redact(f"{type(error).__name__}: {error}")


def _is_closing() -> bool:
    return str(get_worker().status.name).startswith("clos")


def _key(job_id: str) -> str:
    return f"run-job-{job_id}"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
