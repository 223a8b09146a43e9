import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import fsspec
import psutil
import pyarrow as pa
import pytest
from distributed import Client, Security, get_task_stream

import distsketch
from distsketch import DistsketchError
from distsketch.execution.cluster import local_cluster
from tests.helpers import (
    BABYNAMES,
    COMMAND,
    NAMES,
    ROOT,
    as_dict,
    long_tail,
    notes,
    totals,
    wait_until,
    write,
)

TOP_NAMES = ROOT / "jobs" / "top-names.toml"


def encode_names(**where):
    return distsketch.encode(BABYNAMES, key="name", weight="births", **where).measurements.tobytes()


def test_a_job_on_a_cluster_equals_the_local_result(cluster, cli):
    assert cli("submit", TOP_NAMES, "--scheduler", cluster.address) == cli("submit", TOP_NAMES)


def test_the_python_script_equals_its_job(cluster, cli):
    script = [sys.executable, ROOT / "jobs" / "with_client.py", cluster.address]
    lines = subprocess.run(script, capture_output=True, text=True, check=True).stdout.splitlines()
    table = cli("submit", TOP_NAMES).out.splitlines()
    assert [line.split()[:2] for line in lines[:11]] == [line.split()[:2] for line in table[:11]]


def test_the_active_client_is_used_for_every_kind_of_job(cluster, tmp_path):
    path, expected = write(tmp_path / "a.parquet", k=["x", "x", "y"]), {"x": 2, "y": 1}
    exact = as_dict(distsketch.top(BABYNAMES, key="name", weight="births", exact=True))
    with Client(cluster.address) as client:
        assert totals(BABYNAMES, "name", "births", n=20, exact=True) == exact
        assert totals(pa.table(long_tail(last={2: 80_000})), "k", "w", n=1, exact=True) == {
            2: 80_000
        }
        assert totals(pa.table({"k": ["x", "x", "y"]})) == totals(dd.read_parquet(path)) == expected
        lazy = distsketch.encode(path, key="k", compute=False)
        assert as_dict(client.compute(lazy).result().decode()) == expected
        assert distsketch.top(BABYNAMES, "name", "births", k=100, n=1).keys == ["James"]
        groups = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"read-footers", "encode-shard", "sum-sketches", "count-shard", "sum-counts"} <= set(
        groups
    )


def test_the_workers_share_a_pass(cluster):
    with Client(cluster.address), get_task_stream() as stream:
        distsketch.top(BABYNAMES, "name", "births")
    counting = [task for task in stream.data if task["key"][0].startswith("count-shard")]
    assert len({task["worker"] for task in counting}) == 2


def test_the_nightly_routine_runs_on_the_configured_scheduler(cluster, cli):
    with dask.config.set({"scheduler-address": cluster.address}):
        cli("encode", BABYNAMES, *NAMES, "--by", "decade", "-o", "s")
        remote = cli("decode", "s")
    assert remote.out.splitlines()[:21] == cli("top", BABYNAMES, *NAMES).out.splitlines()[:21]


def test_a_killed_worker_and_a_late_one_change_no_bit(cluster):
    with ThreadPoolExecutor(1) as pool:
        with cluster.holding() as held:
            job = pool.submit(encode_names, scheduler=cluster.address)
            wait_until(held)
            os.kill(held()[0], signal.SIGKILL)
            late = cluster.add_worker()
            wait_until(lambda: late.pid in held())
        assert job.result() == encode_names()


def test_a_handshake_that_fails_once_is_tried_again(cluster, monkeypatch):
    failures = [AssertionError()]

    def flaky(*arguments, **options):
        if failures:
            raise failures.pop()
        return Client(*arguments, **options)

    monkeypatch.setattr("distsketch.execution.cluster.Client", flaky)
    with cluster.client() as client:
        assert client.status == "running"
    assert not failures


def test_ctrl_c_cancels_the_tasks_of_the_job(cluster, tmp_path):
    command = [*COMMAND, "encode", BABYNAMES, *NAMES, "-o", tmp_path / "s.sketch"]
    with cluster.holding() as held:
        process = subprocess.Popen(
            [*command, "--scheduler", cluster.address],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_until(held)
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate(timeout=30)[1]
        assert process.returncode == 130
        wait_until(lambda: cluster.tasks() == 0)
    assert list(tmp_path.iterdir()) == []


def test_a_lasting_error_ends_the_job_and_names_the_file(cluster, tmp_path):
    write(tmp_path / "bad.parquet", k=[1], w=[float("inf")])
    with pytest.raises(DistsketchError, match=r"bad\.parquet, column 'w'"):
        totals(tmp_path, weight="w", scheduler=cluster.address)


def test_a_path_that_workers_cannot_see_says_what_to_do(cluster, tmp_path):
    data = write(tmp_path / "a.parquet", k=[1]).read_bytes()
    fsspec.filesystem("memory").pipe("/only-here.parquet", data)
    with pytest.raises(DistsketchError, match=r"only-here\.parquet.*A worker cannot see it"):
        totals("memory://only-here.parquet", scheduler=cluster.address)


def test_an_unfit_cluster_gets_a_message_and_no_hang(new_cluster, cli):
    limits = {"distsketch.worker-timeout": "0.3s", "distsketch.connect-timeout": "2s"}
    preloads = {
        "cannot import distsketch": "import sys; sys.modules['distsketch'] = None",
        "has distsketch version 9.9": "import distsketch; distsketch.__version__ = '9.9'",
    }
    with dask.config.set(limits):
        with new_cluster() as cluster:
            job = ["submit", TOP_NAMES, "--scheduler", cluster.address]
            assert f"Start one with 'dask worker {cluster.address}'" in cli(*job, status=1).err
            for cause, preload in preloads.items():
                worker = cluster.add_worker(preload + "\n")
                cluster.wait_for_workers(1)
                assert cause in cli(*job, status=1).err
                worker.kill()
                cluster.wait_for_workers(0)
        assert f"Cannot reach the Dask scheduler at {cluster.address}" in cli(*job, status=1).err


def test_tls_from_dasks_configuration(new_cluster, tmp_path):
    security, cert, key = Security.temporary(), tmp_path / "cert.pem", tmp_path / "key.pem"
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    tls = {"ca-file": cert, "client.cert": cert, "client.key": key}
    settings = {f"distributed.comm.tls.{name}": str(path) for name, path in tls.items()}
    with new_cluster("--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key) as cluster:
        cluster.add_worker()
        assert cluster.address.startswith("tls://")
        with dask.config.set(settings):
            assert encode_names(scheduler=cluster.address) == encode_names()
        with pytest.raises(DistsketchError, match="TLS"):
            encode_names(scheduler=cluster.address)


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [s for p in processes if p.status() != "zombie" for s in p.net_connections()]
    return {s.laddr for s in sockets if s.status == "LISTEN"}


def test_a_cluster_that_we_start_listens_on_loopback_only_and_gives_the_same_bits():
    before = listening()
    with local_cluster(2) as client:
        assert encode_names(client=client) == encode_names()
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}


def test_workers_as_a_whole_command_prints_only_the_result(cli):
    done = subprocess.run([*COMMAND, "submit", TOP_NAMES, "--workers", "2"], capture_output=True)
    assert done.stdout.decode() == cli("submit", TOP_NAMES).out
    assert notes(done.stderr.decode()) == ""
