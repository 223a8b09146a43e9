"""Peak memory and time of `top` on each kind of stream. It needs Linux.

The rows are those of **int**, listed several times over, so that they take little disk.
"""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.datasets import dataset
from benchmarks.processes import in_new_process, peak_bytes
from benchmarks.reporting import machine, table

_TOP = 10


def reader(files: list[str]) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    batches = (batch for file in files for batch in pq.ParquetFile(file).iter_batches())
    return pa.RecordBatchReader.from_batches(pq.read_schema(files[0]), batches)


def relation(files: list[str]) -> Any:
    import duckdb

    return duckdb.connect().read_parquet(files)


def lazy_frame(files: list[str]) -> Any:
    import polars as pl

    return pl.scan_parquet(files)


def arrow_dataset(files: list[str]) -> Any:
    import pyarrow.dataset as ds

    return ds.dataset(files)


STREAMS = {
    "RecordBatchReader": reader,
    "DuckDB relation": relation,
    "Polars LazyFrame": lazy_frame,
    "pyarrow dataset": arrow_dataset,
}


def report(folder: str, rows: int, repeats: int, kinds: list[str]) -> str:
    """Stream a folder of `rows` rows `repeats` times over, each kind in a process of its own."""
    import duckdb

    files = sorted(map(str, Path(folder).glob("*.parquet")))
    lines = []
    for kind in kinds:
        run = in_new_process(__spec__.name, kind, files * repeats)
        query = "select key, sum(weight) from read_parquet($1) where key in $2 group by key"
        once = dict(duckdb.execute(query, [files, run["keys"]]).fetchall())
        bounds = zip(run["keys"], run["low"], run["high"], strict=True)
        held = sum(low <= repeats * once[key] <= high for key, low, high in bounds)
        figures = [f"{run['seconds']:.1f}", f"{run['peak'] / 1e6:.0f}"]
        lines.append([kind, *figures, f"{held} of {_TOP}"])
    headings = ["", "Seconds", "Peak MB of the process", "Totals within their bounds"]
    return table(f"A stream of {rows * repeats:,} rows", headings, lines)


def _measure(kind: str, files: list[str]) -> dict[str, Any]:
    import distsketch

    start = time.perf_counter()
    result = distsketch.top(STREAMS[kind](files), key="key", weight="weight", n=_TOP)
    figures = {"seconds": time.perf_counter() - start, "peak": peak_bytes()}
    return figures | {"keys": result.keys, "low": result.low.tolist(), "high": result.high.tolist()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000, help="rows on disk")
    parser.add_argument("--repeats", type=int, default=3, help="times that each is streamed")
    parser.add_argument("--data", type=Path, default=Path(__file__).with_name("data"))
    given = parser.parse_args()
    print(machine("numba", "pyarrow", "polars", "duckdb"))
    folder = dataset(given.data, "int", given.rows)
    print(report(folder, given.rows, given.repeats, list(STREAMS)))


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1].startswith("["):  # From `in_new_process`.
        print("\n" + json.dumps(_measure(*json.loads(sys.argv[1]))))
    else:
        main()
