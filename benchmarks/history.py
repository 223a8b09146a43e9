"""`history` against `merge` of a year of daily sketches, and `encode --by` against `encode`.

Each job runs in a new process, so that its peak memory is its own. It needs Linux.
"""

import argparse
import datetime as dt
import logging
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distsketch
from benchmarks.processes import peak_bytes
from benchmarks.reporting import machine, table

FIRST_DAY = dt.date(2024, 1, 1)
# Keys are ⌊2^(BITS·u)⌋ for uniform u, so the key r has a share of about 1 / (r · BITS · ln 2).
BITS = 30
LIGHT_KEYS = np.arange(20) * 1000 + 50_000  # About one row a day in a million: seldom in a ledger.
COUNTED = 100_000  # The true totals of the keys below this are kept.


def draw(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    return np.exp2(BITS * rng.random(rows)).astype(np.int64), rng.integers(1, 100, rows)


def save_day(folder: Path, rows: int, day: int) -> np.ndarray:
    """Write one day's sketch, and return the true totals of its first keys."""
    keys, weights = draw(np.random.default_rng(day), rows)
    sketch = distsketch.Sketch()
    sketch.update(keys, weights)
    sketch.save(folder / f"day={FIRST_DAY + dt.timedelta(day)}.sketch")
    return np.bincount(np.minimum(keys, COUNTED), weights, COUNTED + 1).astype(np.int32)


def timed(job: partial, warm_up: partial, on_cluster: bool) -> tuple[float, int, object]:
    """Return a job's seconds, the peak bytes of its largest process, and its history if any."""
    logging.getLogger("distsketch").setLevel(logging.ERROR)
    with ExitStack() as stack:
        processes = [os.getpid()]
        if on_cluster:
            from distributed import Client, LocalCluster

            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(
                LocalCluster(n_workers=2, threads_per_worker=1, **loopback)
            )
            processes = list(stack.enter_context(Client(cluster)).run(os.getpid).values())
        warm_up()
        start = time.perf_counter()
        value = job()
        seconds = time.perf_counter() - start
        peak = max(map(peak_bytes, processes))
    return seconds, peak, value if isinstance(value, distsketch.History) else None


def in_new_process(job: partial, warm_up: partial, on_cluster: bool = False) -> tuple:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, job, warm_up, on_cluster).result()


def first_days(days: int) -> str:
    return f"day<{FIRST_DAY + dt.timedelta(days)}"


def history_rows(folder: Path, days: int, rows: int) -> list[list[str]]:
    with ThreadPoolExecutor(2) as pool:
        truth = np.stack(list(pool.map(partial(save_day, folder, rows), range(days))), axis=1)
    history, quarter = partial(distsketch.history, folder), max(days // 4, 2)
    jobs = {
        "merge": partial(distsketch.merge, folder),
        "history, the 20 largest keys": history,
        f"the same, {quarter} days": partial(history, where=first_days(quarter)),
        "history, 20 light keys by name": partial(history, LIGHT_KEYS),
        "history --rank change": partial(history, rank="change"),
    }
    lines = []
    for place in ("threads", "2 workers"):
        measured = {
            name: in_new_process(job, partial(job, where=first_days(20)), place != "threads")
            for name, job in jobs.items()
        }
        merging = measured["merge"][0]
        for name, (seconds, peak, found) in measured.items():
            figures = [f"{seconds:.2f}", f"{seconds / merging:.2f}", f"{peak / 1e6:.0f}"]
            lines.append([name, place, *figures, *(checks(found, truth) if found else ["", ""])])
    return lines


def checks(history: distsketch.History, truth: np.ndarray) -> list[str]:
    """Return the share of totals that are exact, and of the others whose intervals hold."""
    rows = [row for row, key in enumerate(history.keys) if key < COUNTED]
    true = truth[[history.keys[row] for row in rows], : len(history.periods)]
    low, high = history.low[rows], history.high[rows]
    holds, is_exact = (low <= true) & (true <= high), low == high
    assert holds[is_exact].all(), "a total that is called exact is wrong"
    return [f"{is_exact.mean():.0%}", "" if is_exact.all() else f"{holds[~is_exact].mean():.1%}"]


def encoding_rows(folder: Path, rows: int) -> list[list[str]]:
    rng, data, small = np.random.default_rng(0), folder / "data.parquet", folder / "small.parquet"
    keys, weights = draw(rng, rows)
    periods = {
        "10 in order": np.arange(rows) * 10 // rows,
        "1,000 mixed": rng.integers(0, 1000, rows),
    }
    columns = pa.table({"key": keys, "weight": weights, **periods})
    pq.write_table(columns, data)
    pq.write_table(columns.slice(0, 300_000), small)
    warm_up = partial(distsketch.encode, small, "key", "weight")
    jobs = {"encode": partial(distsketch.encode, data, "key", "weight")}
    for by in periods:
        jobs[f"encode --by, {by}"] = partial(
            distsketch.encode_by, data, by, folder / by, "key", "weight"
        )
    measured = {name: in_new_process(job, warm_up) for name, job in jobs.items()}
    return [
        [name, f"{seconds:.2f}", f"{seconds / measured['encode'][0]:.1f}", f"{peak / 1e6:.0f}"]
        for name, (seconds, peak, _) in measured.items()
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--rows", type=int, default=1_000_000, help="in each day")
    options = parser.parse_args(arguments)
    print(machine("distsketch", "dask"))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        headings = ["", "On", "Seconds", "× merge", "Peak MB", "Exact", "Other intervals that hold"]
        title = f"{options.days} sketches of {options.rows:,} rows"
        print(table(title, headings, history_rows(folder / "days", options.days, options.rows)))
        headings = ["", "Seconds", "× encode", "Peak MB"]
        title = f"One file of {10 * options.rows:,} rows"
        print(table(title, headings, encoding_rows(folder, 10 * options.rows)))


if __name__ == "__main__":
    main()
