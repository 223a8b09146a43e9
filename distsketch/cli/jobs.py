"""submit, status and cancel."""

import json
import sys
from functools import partial
from typing import TYPE_CHECKING

from distsketch.cli.console import emit, note, progress_bar
from distsketch.cli.outputs import run_here, run_on
from distsketch.commands.job_file import read_job
from distsketch.commands.request import Request
from distsketch.errors import UsageError, visible
from distsketch.storage.location import Location
from distsketch.storage.output import check_apart

if TYPE_CHECKING:  # `distributed` is slow to import, and a job on threads does without it.
    from distsketch.execution.detached import Record


def submit(
    path: str, output: str | None, scheduler: str | None, workers: int | None, *, detach: bool
) -> int:
    """Run a job file, or hand it to a cluster. Return the exit status."""
    location = Location.of(path)
    fields = read_job(location)
    if scheduler is not None or workers is not None:
        fields |= {"scheduler": scheduler, "workers": workers}
    if output is not None:
        fields["output"] = Location.of(output).path
    job = Request.of(**fields)
    if job.destination:
        check_apart(job.destination, [location])
    if not detach:
        return run_here(job)
    from distsketch.execution import cluster, detached

    if job.output is None:
        raise UsageError("A detached job needs somewhere to write: give it an output, or -o.")
    if any("-" in (source or ()) for source in (job.datasets, job.before, job.after, job.data)):
        raise UsageError("A detached job cannot read standard input. Write it to a file first.")
    if job.workers is not None:
        raise UsageError("--detach needs a cluster that outlives this command: use --scheduler.")
    with cluster.connect(job.scheduler) as client:
        job_id = detached.submit(
            client, location.name, str(Location.of(job.output)), partial(run_on, job)
        )
        address = cluster.address_of(client)
    emit(f"{job_id}\n")
    if sys.stderr.isatty():
        note(f"Follow it with: distsketch status {job_id} --scheduler {address}")
    return 0


def status(job_id: str | None, scheduler: str | None, *, as_json: bool, wait: bool) -> int:
    """Show one job or all. Return the exit status, which with `wait` is the job's own."""
    from distsketch.execution import cluster, detached

    if wait and job_id is None:
        raise UsageError("--wait needs the id of a job, as 'submit --detach' printed it.")
    with cluster.connect(scheduler) as client:
        if wait and job_id is not None:
            with progress_bar() as progress:
                records = [detached.wait(client, job_id, progress)]
        else:
            records = detached.status(client, job_id)
    if as_json:
        emit(json.dumps({"jobs": records}, indent=1) + "\n")
    elif not records:
        note("This scheduler has no detached jobs.")
    else:
        emit("".join(f"{visible(line)}\n" for record in records for line in _lines(record)))
    return records[0].get("exit_status", 1) if wait else 0  # A cancelled or lost job has none.


def cancel(job_id: str, scheduler: str | None) -> None:
    """Stop a job, or say that it has ended."""
    from distsketch.execution import cluster, detached

    with cluster.connect(scheduler) as client:
        state = detached.cancel(client, job_id)["state"]
    if state == "running":
        note(f"Cancelled {job_id}.")
    else:
        note(f"Job {job_id} has already ended: {state}.")


def _lines(record: "Record") -> list[str]:
    heading = f"{record['id']}  {record['state']:9}  {record['submitted']}  {record['name']}"
    return [heading, *(f"          {detail}" for detail in _details(record))]


def _details(record: "Record") -> list[str]:
    """Return how far a running job has got, or what a job that has ended had to say."""
    if record["state"] == "cancelled":
        return []
    if record["state"] == "running":
        if not record["total"]:
            return [record["stage"]]
        return [f"{record['stage']}: {record['done']:,} of {record['total']:,} tasks"]
    details = list(record.get("notes", []))
    if "cause" in record:
        details.append(record["cause"])
    elif record.get("exit_status"):
        details.append(f"It exited with {record['exit_status']}. See {record['output']}")
    return details
