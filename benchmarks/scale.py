"""Many rows, many files and many sketches, on two workers of 1 GB each. It needs Linux."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster, get_task_stream

import distsketch
from benchmarks import contenders
from benchmarks.datasets import dataset
from benchmarks.processes import peak_bytes
from benchmarks.questions import Question
from benchmarks.reporting import machine, table
from benchmarks.speed import is_true

COLUMNS = {"key": "key", "weight": "weight"}
HEADINGS = ["", "Seconds", "Tasks", "Workers busy", "Peak MB a worker", "MB spilled", "Check"]


def on_small_workers(label: str, job: Callable[[], Callable[[], str]], warm_up: str) -> list[str]:
    """Time a job on a new cluster. The job returns a function that checks its answer."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster,
        Client(cluster) as client,
    ):
        distsketch.top(warm_up, **COLUMNS)
        workers = client.run(os.getpid)
        with get_task_stream() as stream:
            start = time.perf_counter()
            check = job()
            seconds = time.perf_counter() - start
        assert client.run(os.getpid) == workers, "a worker was restarted"
        peak = max(map(peak_bytes, workers.values()))
        spilled = sum(client.run(_bytes_spilled).values())
    spans = [span for task in stream.data for span in task["startstops"]]
    busy = sum(span["stop"] - span["start"] for span in spans if span["action"] == "compute")
    figures = [f"{seconds:.1f}", f"{len(stream.data):,}", f"{busy / seconds / 2:.0%}"]
    return [label, *figures, f"{peak / 1e6:.0f}", f"{spilled / 1e6:.0f}", check()]


def _bytes_spilled(dask_worker) -> float:
    return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)


def top_of(folder: str, n: int = 100, **options: object) -> Callable[[], str]:
    result = distsketch.top(folder, **COLUMNS, n=n, **options)

    def check() -> str:
        truth = contenders.duckdb(folder, Question("", "", ("key",), "weight", n=n))
        answer = list(zip(result.keys, result.estimates.tolist(), strict=True))
        return "equals DuckDB's" if is_true(answer, truth) else "WRONG"

    return check


def write_sketches(folder: Path, count: int) -> distsketch.Sketch:
    """Write dense default sketches with full books of names. Return their sum."""
    rng, total = np.random.default_rng(0), distsketch.Sketch()
    for number in range(count):
        keys, sketch = (2 ** (24 * rng.random(60_000))).astype(int), distsketch.Sketch()
        sketch.update([f"/item/{key}" for key in keys.tolist()], rng.integers(-20, 101, len(keys)))
        sketch.save(folder / f"{number}.sketch")
        total += sketch
    return total


def merge_of(folder: Path, expected: distsketch.Sketch) -> Callable[[], str]:
    merged = distsketch.merge(folder)
    return lambda: "equals their plain sum" if merged == expected else "WRONG"


def report(root: Path, rows: int, files: int, sketches: int) -> str:
    large, small = dataset(root, "int", rows, 64), dataset(root, "int", 1000 * files, files)
    flat = dataset(root, "unique", rows * 9 // 100)
    warm_up = dataset(root, "text", 100_000, 2)
    with tempfile.TemporaryDirectory(dir=root) as name:
        folder = Path(name)
        total = write_sketches(folder, sketches)
        size = np.mean([path.stat().st_size for path in folder.iterdir()]) / 1e3
        jobs = {
            f"`top` of {rows:,} rows": lambda: top_of(large),
            f"`top -n 1000 --memory 150MB --exact` of {rows * 9 // 100:,} rows of unique": (
                lambda: top_of(flat, 1000, memory="150MB", exact=True)
            ),
            f"`top` of {files:,} files of 1,000 rows": lambda: top_of(small),
            f"`merge` of {sketches:,} sketches of {size:.0f} kB": lambda: merge_of(folder, total),
        }
        lines = [on_small_workers(label, job, warm_up) for label, job in jobs.items()]
    return table("Two workers of 1 GB", HEADINGS, lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000_000)
    parser.add_argument("--files", type=int, default=10_000)
    parser.add_argument("--sketches", type=int, default=1000)
    parser.add_argument("--data", type=Path, default=Path(__file__).with_name("data"))
    given = parser.parse_args()
    print(machine("numba", "pyarrow", "dask"))
    print(report(given.data, given.rows, given.files, given.sketches))
