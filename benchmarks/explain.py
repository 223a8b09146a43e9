"""explain: how often it finds planted causes and nothing else, and its time against DuckDB's.

python -m benchmarks.explain quality [--runs 40] [--first-seed 0]
python -m benchmarks.explain speed FOLDER
"""

import argparse
import json
import sys
import time
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from benchmarks.datasets import kept
from benchmarks.processes import in_new_process, peak_bytes
from benchmarks.reporting import machine, table

# How many values each dimension has. A city is in one region, and a browser mostly on one device.
VALUES = {
    "region": 12,
    "device": 4,
    "payment": 6,
    "channel": 9,
    "city": 300,
    "browser": 16,
    "product": 100_000,
    "user": 1_000_000,
}
_GROWTH = 1.06
_LEAST_SHARE, _MOST_SHARE = 0.003, 0.04
_FACTORS = (0, 0.3, 0.5, 1.7, 2.5)
_FILE_ROWS = 1_000_000

Segment = dict[str, Any]
Columns = dict[str, NDArray]


def draw(rng: np.random.Generator, rows: int) -> Columns:
    """Return orders. The value of rank r is about 1/r as common as the first."""
    columns = {
        name: np.floor((size + 1) ** rng.random(rows)).astype(np.int32) - 1
        for name, size in VALUES.items()
    }
    columns["region"] = columns["city"] % VALUES["region"]
    usual = rng.random(rows) < 0.8
    columns["device"] = np.where(usual, columns["browser"] % VALUES["device"], columns["device"])
    columns["after"] = rng.random(rows) < _GROWTH / (1 + _GROWTH)
    columns["revenue"] = np.ceil(rng.lognormal(7, 1, rows)).astype(np.int64)
    return columns


def choose_causes(rng: np.random.Generator, columns: Columns, number: int) -> list[Segment]:
    """Return segments of depth 1 to 3, that need all their dimensions and overlap little."""
    causes: list[Segment] = []
    while len(causes) < number:
        depth = rng.integers(1, 4)
        while True:
            row = rng.integers(len(columns["after"]))
            cause = {str(d): int(columns[d][row]) for d in rng.choice(list(VALUES), depth, False)}
            inside = _inside(columns, cause)
            if not _LEAST_SHARE <= inside.mean() <= _MOST_SHARE:
                continue
            parents = ({d: v for d, v in cause.items() if d != free} for free in cause)
            overlaps = ((_inside(columns, other), inside) for other in causes)
            if all(inside[_inside(columns, parent)].mean() < 0.8 for parent in parents) and all(
                (a & b).sum() < 0.3 * min(a.sum(), b.sum()) for a, b in overlaps
            ):
                causes.append(cause)
                break
    return causes


def planted(rng: np.random.Generator, columns: Columns, causes: list[Segment]) -> pa.Table:
    """Scale each cause's rows after: by turns their number, and their revenue."""
    copies, revenue = np.ones(len(columns["after"]), int), columns["revenue"].copy()
    for cause in causes:
        rows, factor = (
            np.flatnonzero(_inside(columns, cause) & columns["after"]),
            rng.choice(_FACTORS),
        )
        if rng.random() < 0.5:
            copies[rows] *= (factor + rng.random(len(rows))).astype(int)
        else:
            revenue[rows] = np.ceil(revenue[rows] * factor)
    arrays = {
        name: pa.array(np.repeat(c, copies)) for name, c in (columns | {"revenue": revenue}).items()
    }
    for name in VALUES.keys() - {"user"}:
        arrays[name] = pa.array([f"{name}-{v}" for v in range(VALUES[name])]).take(arrays[name])
    return pa.table(arrays)


def _inside(columns: Columns, segment: Segment) -> NDArray:
    inside = np.ones(len(columns["after"]), bool)
    for name, value in segment.items():
        inside &= columns[name] == value
    return inside


def _explain(source: Any) -> list[Segment]:
    """Return the segments that are listed, with their values as `draw` has them."""
    import distsketch

    sides = {"before_where": "after=false", "after_where": "after=true"}
    items = distsketch.explain(source, weight="revenue", **sides).items
    return [{d: int(str(v).rpartition("-")[2]) for d, v in i["segment"].items()} for i in items]


def trial(seed: int, rows: int) -> tuple[list[Segment], list[Segment]]:
    """Return the causes that were planted, which are `seed` modulo 4, and the segments listed."""
    rng = np.random.default_rng([25, seed])
    columns = draw(rng, rows)
    causes = choose_causes(rng, {name: c[:100_000] for name, c in columns.items()}, seed % 4)
    return causes, _explain(planted(rng, columns, causes))


def quality(seeds: range, rows: int) -> str:
    """Return a table of how many exact segments were found, missed and wrongly listed."""
    trials = [trial(seed, rows) for seed in seeds]
    found = sum(cause in listed for causes, listed in trials for cause in causes)
    causes, listed = (sum(map(len, each)) for each in zip(*trials, strict=True))
    quiet = [bool(listed) for causes, listed in trials if not causes]
    return table(
        f"{len(seeds)} runs of {rows:,} rows",
        ["Causes", "Found", "Listed wrongly", "F1", "Runs with no cause that list anything"],
        [
            [
                causes,
                found,
                listed - found,
                f"{2 * found / (causes + listed):.2f}",
                f"{sum(quiet)} of {len(quiet)}",
            ]
        ],
    )


def dataset(root: Path, rows: int) -> str:
    """Return a folder of orders with the same three causes at any size. It is made once."""
    rng = np.random.default_rng(25)
    causes = choose_causes(rng, draw(rng, 100_000), 3)

    def make(part: int) -> pa.Table:
        columns = draw(np.random.default_rng([26, part]), min(rows, _FILE_ROWS))
        return planted(np.random.default_rng(27), columns, causes)

    return kept(root / f"orders-{rows}", max(1, rows // _FILE_ROWS), make, "zstd")


def _grouping_sets(folder: str) -> int:
    """Sum every segment up to depth 3 in DuckDB, and choose nothing. Return how many there are."""
    import duckdb

    sets = ", ".join(f"({', '.join(s)})" for n in (1, 2, 3) for s in combinations(VALUES, n))
    cube = f"""select sum(revenue) filter (not "after") b, sum(revenue) filter ("after") a
        from '{folder}/*.parquet' group by grouping sets ({sets})"""
    return duckdb.sql(f"select count(*), max(abs(a - b)) from ({cube})").fetchall()[0][0]


CONTENDERS = {"distsketch": lambda folder: len(_explain(folder)), "DuckDB": _grouping_sets}


def speed(root: Path, rows: int, contenders: list[str]) -> str:
    """Return a table of whole processes. distsketch also runs on ten times the rows."""
    lines = []
    _explain(dataset(root, 10_000))  # Compiles the kernels.
    for name, size in [*((name, rows) for name in contenders), ("distsketch", 10 * rows)]:
        folder, start = dataset(root, size), time.perf_counter()
        segments, peak = in_new_process("benchmarks.explain", name, folder)
        seconds = time.perf_counter() - start
        lines.append([name, f"{size:,}", f"{seconds:.1f}", f"{peak / 1e6:,.0f}", f"{segments:,}"])
    return table("Whole processes", ["", "Rows", "Seconds", "Peak MB", "Segments"], lines)


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["quality", "speed"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--rows", type=int)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    given = parser.parse_args()
    print(machine("duckdb"))
    if given.what == "quality":
        seeds = range(given.first_seed, given.first_seed + given.runs)
        print(quality(seeds, given.rows or 1_000_000))
    else:
        print(speed(given.folder, given.rows or 4_000_000, given.contenders))


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):  # From `in_new_process`.
        name, folder = json.loads(sys.argv[1])
        print("\n" + json.dumps([CONTENDERS[name](folder), peak_bytes()]))
    else:
        _main()
