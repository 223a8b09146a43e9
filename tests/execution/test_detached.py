import json
import os
import signal
import subprocess
from contextlib import ExitStack

import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch.execution import detached
from tests.helpers import BABYNAMES, COMMAND, wait_until, write

JOB = f"command = 'encode'\ndatasets = '{BABYNAMES}'\nkey = 'name'\noutput = 'out.sketch'\n"


@pytest.fixture
def jobs(cluster, cli, tmp_path):
    class Jobs:
        @staticmethod
        def run(*arguments, status=0):
            return cli(*arguments, "--scheduler", cluster.address, status=status)

        def record(self, job):
            return self.run("status", job, "--format", "json").json["jobs"][0]

        def end(self, job):
            wait_until(lambda: self.record(job)["state"] != "running")
            return self.record(job)

    (tmp_path / "j.toml").write_text(JOB)
    return Jobs()


def test_a_detached_job_outlives_its_client(cluster, jobs, tmp_path):
    submit = [*COMMAND, "submit", "j.toml", "--detach", "--scheduler", cluster.address]
    with cluster.holding():
        job = subprocess.run(submit, capture_output=True, text=True, check=True).stdout.strip()
        wait_until(lambda: jobs.record(job)["stage"] == "Encoding")
        assert f"{job}  running" in jobs.run("status").out
        assert "Encoding: 0 of " in jobs.run("status", job).out
        assert not (tmp_path / "out.sketch").exists()
    assert jobs.end(job)["state"] == "done"
    assert distsketch.load(tmp_path / "out.sketch") == distsketch.encode(BABYNAMES, key="name")
    assert "already ended: done" in jobs.run("cancel", job).err


def test_a_detached_job_survives_the_worker_that_drives_it(cluster, jobs, tmp_path):
    def drives(dask_worker):
        return any("run-job" in str(key) for key in dask_worker.state.tasks) and os.getpid()

    with cluster.holding() as held, cluster.client() as client:
        job = jobs.run("submit", "j.toml", "--detach").out.strip()
        wait_until(held)
        os.kill(max(client.run(drives).values()), signal.SIGKILL)
        cluster.add_worker()
    assert jobs.end(job)["state"] == "done"
    assert distsketch.load(tmp_path / "out.sketch") == distsketch.encode(BABYNAMES, key="name")
    cluster.wait_for_workers(2)


def test_cancel_stops_a_job_and_frees_the_cluster(cluster, jobs, tmp_path):
    with cluster.holding() as held:
        job = jobs.run("submit", "j.toml", "--detach").out.strip()
        wait_until(held)
        jobs.run("cancel", job)
        wait_until(lambda: cluster.tasks() <= 1)  # The job's own task needs a thread to end on.
    assert jobs.record(job)["state"] == "cancelled"
    assert not (tmp_path / "out.sketch").exists()


def test_status_gives_the_cause_of_a_failure(jobs, tmp_path):
    (tmp_path / "j.toml").write_text(JOB.replace("'name'", "'nme'"))
    job = jobs.run("submit", "j.toml", "--detach").out.strip()
    assert jobs.end(job)["state"] == "failed"
    assert "Did you mean 'name'?" in jobs.run("status", job).out


def test_wait_ends_with_the_jobs_own_success_or_failure(cluster, jobs, tmp_path):
    with cluster.holding() as held:
        job = jobs.run("submit", "j.toml", "--detach").out.strip()
        wait_until(held)
        jobs.run("cancel", job)
    assert "cancelled" in jobs.run("status", job, "--wait", status=1).out

    with ExitStack() as hold:  # It is let go only once the wait has seen the job running.
        hold.enter_context(cluster.holding())
        job = jobs.run("submit", "j.toml", "--detach").out.strip()
        with cluster.client() as client:
            assert detached.wait(client, job, lambda *_: hold.close())["state"] == "done"
        assert f"{job}  done" in jobs.run("status", job, "--wait").out
    assert (tmp_path / "out.sketch").exists()

    (tmp_path / "j.toml").write_text(JOB.replace("'name'", "'nme'"))
    job = jobs.run("submit", "j.toml", "--detach").out.strip()
    failed = jobs.run("status", job, "--wait", "--format", "json", status=2)
    assert "Did you mean 'name'?" in failed.json["jobs"][0]["cause"]
    assert "needs the id" in jobs.run("status", "--wait", status=2).err


def test_wrong_calls_are_refused(jobs, cli, tmp_path):
    assert "no job 'abc'" in jobs.run("cancel", "abc", status=2).err
    assert "Name a scheduler" in cli("submit", "j.toml", "--detach", status=2).err
    (tmp_path / "j.toml").write_text("command = 'top'\ndatasets = 'd'\nkey = 'k'")
    assert "somewhere to write" in jobs.run("submit", "j.toml", "--detach", status=2).err


def test_a_detached_job_exits_notes_and_guards_as_an_attached_one(jobs, tmp_path):
    write(tmp_path / "a" / "1.parquet", k=[1])
    write(tmp_path / "b" / "1.parquet", k=[2])
    write(tmp_path / "b" / "1.parquet.bak", k=[2])
    (tmp_path / "j.toml").write_text("command = 'compare'\nbefore = 'a'\nafter = 'b'")

    def waited(output, status):
        job = jobs.run("submit", "j.toml", "--detach", "-o", output).out.strip()
        return jobs.run("status", job, "--wait", status=status).out

    assert "1.parquet.bak" in waited("r.json", 3)
    assert any("1.parquet.bak" in n for n in json.loads((tmp_path / "r.json").read_text())["notes"])
    assert "would replace the data" in waited("a/1.parquet", 2)
    assert pq.read_table(tmp_path / "a" / "1.parquet").to_pydict() == {"k": [1]}
