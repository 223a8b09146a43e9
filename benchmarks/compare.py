"""`compare` beside the engines' joins, and how reliable its counts are.

`speed` needs Linux, 2 GB of disk and 8 GB of memory. Each contender runs in a process of its own,
and must return the right numbers of removed, added and changed rows.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.processes import peak_bytes

OURS, JOIN, EXCEPT_ALL = "distsketch", "DuckDB, full join", "DuckDB, EXCEPT ALL"
FILES = 8
_FEW, _MANY = 1000, 10  # One row in so many is changed.
ByKind = list[int]  # Removed, added and changed.


def ours(before: str, after: str) -> ByKind:
    import distsketch

    return list(distsketch.compare(before, after, "id").counts.values())


def duckdb_join(before: str, after: str) -> ByKind:
    """Like `compare`, this also counts the changes in each column."""
    import duckdb

    old, new = (duckdb.read_parquet(f"{folder}/*.parquet") for folder in (before, after))
    differ = [f'old."{name}" is distinct from new."{name}"' for name in old.columns if name != "id"]
    both = "old.id is not null and new.id is not null"
    conditions = [
        "new.id is null",
        "old.id is null",
        f"{both} and ({' or '.join(differ)})",
        *differ,
    ]
    counts = ", ".join(f"count(*) filter ({condition})" for condition in conditions)
    old.create_view("old")
    new.create_view("new")
    return list(
        duckdb.sql(f"select {counts} from old full join new on old.id = new.id").fetchall()[0]
    )[:3]


def duckdb_except_all(before: str, after: str) -> ByKind:
    import duckdb

    old, new = (f"(from '{folder}/*.parquet')" for folder in (before, after))
    lost, gained = (
        {id_ for (id_,) in duckdb.sql(f"select id from ({a} except all {b})").fetchall()}
        for a, b in ((old, new), (new, old))
    )
    return [len(lost - gained), len(gained - lost), len(lost & gained)]


def polars_join(before: str, after: str) -> ByKind:
    import polars as pl

    old, new = (pl.scan_parquet(f"{folder}/*.parquet") for folder in (before, after))
    names = [name for name in old.collect_schema().names() if name != "id"]
    differ = [pl.col(name).ne_missing(pl.col(f"{name}_right")) for name in names]
    lost, gained = pl.col("id_right").is_null(), pl.col("id").is_null()
    conditions = [lost, gained, ~lost & ~gained & pl.any_horizontal(differ), *differ]
    counts = [condition.sum().alias(str(number)) for number, condition in enumerate(conditions)]
    joined = old.join(new, on="id", how="full")
    return list(joined.select(counts).collect(engine="streaming").row(0))[:3]


def datacompy_polars(before: str, after: str) -> ByKind:
    import datacompy
    import polars as pl

    old, new = (pl.read_parquet(f"{folder}/*.parquet") for folder in (before, after))
    report = datacompy.PolarsCompare(old, new, join_columns="id")
    changed = len(report.intersect_rows) - report.count_matching_rows()
    return [len(report.df1_unq_rows), len(report.df2_unq_rows), changed]


CONTENDERS: dict[str, Callable[[str, str], ByKind]] = {
    OURS: ours,
    JOIN: duckdb_join,
    EXCEPT_ALL: duckdb_except_all,
    "Polars, full join": polars_join,
    "datacompy, on Polars": datacompy_polars,
}


def tables(root: Path, rows: int, one_in: int = _FEW) -> tuple[str, str, int]:
    """Return the shop with ids, a copy in which some rows have another `qty`, and how many."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    from benchmarks.datasets import shop

    before = shop(root, rows, FILES, with_id=True)
    after, each = Path(f"{before}-changed-{one_in}"), max(1, rows // one_in // FILES)
    if not after.exists():
        draft = after.with_suffix(".draft")
        draft.mkdir(exist_ok=True)
        for day, path in enumerate(sorted(Path(before).glob("*.parquet"))):
            table = pq.read_table(path)
            qty = table["qty"].to_numpy().copy()
            qty[np.random.default_rng(day).choice(len(qty), each, replace=False)] += 1
            table = table.set_column(table.column_names.index("qty"), "qty", pa.array(qty))
            pq.write_table(table, draft / path.name, compression="zstd")
        draft.rename(after)
    return before, str(after), each * FILES


def measure(
    name: str, pair: list[str], changed: int, warm_up: list[str], python: str = sys.executable
) -> dict[str, Any]:
    """Run a contender in a new process, check its counts, and return its time and peak memory."""
    command = [python, "-m", __spec__.name, "--one", json.dumps([name, pair, warm_up])]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    figures = json.loads(output.splitlines()[-1])
    if figures["counts"] != [0, 0, changed]:
        raise SystemExit(f"{name} counted {figures['counts']}, where {changed} rows changed.")
    return figures


def _one(name: str, pair: list[str], warm_up: list[str]) -> None:
    CONTENDERS[name](*warm_up)
    start = time.perf_counter()
    counts = CONTENDERS[name](*pair)
    seconds = time.perf_counter() - start
    print("\n" + json.dumps({"counts": counts, "seconds": seconds, "peak": peak_bytes()}))


def speed(root: Path, rows: int, runs: int, datacompy: str | None) -> Iterator[str]:
    from benchmarks.reporting import machine, table

    yield machine("numba", "pyarrow", "polars", "duckdb")
    (before, after, changed), warm_up = tables(root, rows), list(tables(root, 8000)[:2])
    _, much_changed, many = tables(root, rows, _MANY)

    def figures(name: str, pair: list[str], changed: int) -> tuple[float, float]:
        """Return the median seconds and peak memory. The slow ones run once."""
        python = datacompy if "datacompy" in name else sys.executable
        turns = 1 if name == EXCEPT_ALL or "datacompy" in name else runs
        own = [measure(name, pair, changed, warm_up, python) for _ in range(turns)]
        return median(run["seconds"] for run in own), median(run["peak"] for run in own)

    others = [name for name in CONTENDERS if datacompy or "datacompy" not in name]
    for title, other, expected, names in (
        ("Equal tables", before, 0, [OURS, JOIN, "Polars, full join"]),
        (f"{changed:,} changed rows", after, changed, others),
        (f"{many:,} changed rows", much_changed, many, [OURS, JOIN, "Polars, full join"]),
    ):
        found = {name: figures(name, [before, other], expected) for name in names}
        our_seconds, our_peak = found[OURS]
        lines = [
            [
                name,
                f"{s:.2f}",
                f"{s / our_seconds:.2f}",
                f"{p / 1e6:,.0f}",
                f"{p / our_peak:.2f}",
            ]
            for name, (s, p) in found.items()
        ]
        headings = ["", "Seconds", "× ours", "Peak MB", "× ours"]
        yield table(f"{title}, of {rows:,}", headings, lines)


def growth(root: Path, rows: int) -> Iterator[str]:
    """Measure our memory on smaller files, and on ten times as many, which are links to them."""
    from benchmarks.reporting import table

    warm_up, (*pair, changed) = list(tables(root, 8000)[:2]), tables(root, rows)
    *smaller, fewer = tables(root, rows // 10)
    with tempfile.TemporaryDirectory(dir=root) as scratch:
        larger = [Path(scratch, side) for side in ("before", "after")]
        for folder, original in zip(larger, pair, strict=True):
            folder.mkdir()
            for path, copy in product(Path(original).glob("*.parquet"), range(10)):
                (folder / f"{copy}-{path.name}").hardlink_to(path)
        peaks = {}
        for label, folders, expected in (
            (f"{rows // 10:,}, in files a tenth the size", smaller, fewer),
            (f"{rows:,}", pair, changed),
            (f"{10 * rows:,}, in ten times the files", list(map(str, larger)), 10 * changed),
        ):
            peaks[label] = measure(OURS, folders, expected, warm_up)["peak"]
    lines = [
        [label, f"{peak / 1e6:,.0f}", f"{peak / earlier:.2f}" if earlier else ""]
        for (label, peak), earlier in zip(peaks.items(), [0, *peaks.values()], strict=False)
    ]
    yield table("Memory as the tables grow", ["Rows", "Peak MB", "× the line above"], lines)


def reliability(rows: int, seeds: int) -> Iterator[str]:
    """Measure the scheme under many seeds. Rows that are equal cancel, so they are left out."""
    import numpy as np
    import pyarrow as pa

    from benchmarks.reporting import table
    from distsketch.rows.changes import CHANGED, Counts, changes_of
    from distsketch.rows.estimates import kinds_from_sketch
    from distsketch.rows.hasher import RowHasher
    from distsketch.rows.remainder import SignedRows
    from distsketch.rows.sketch import RowEncoder

    def recovered(seed: int, changed: int, added: int = 0) -> Any:
        sides = []
        for shift, size in ((0, changed), (1, changed + added)):
            encoder = RowEncoder(RowHasher(("id", "v"), ("id",), seed=seed))
            for start in range(0, size, 1 << 17):
                ids = np.arange(start, min(size, start + (1 << 17)))
                encoder.add([pa.array(ids), pa.array(ids % 100 + shift)])
            sides.append(encoder.contents.folded)
        return (-sides[0] + sides[1]).entries.recover()

    lines = []
    for changed in (20_000, 20_500, 21_000):
        found = (recovered(seed, changed) for seed in range(seeds))
        whole = sum(each.complete and len(each.entries) == 2 * changed for each in found)
        lines.append([f"{changed:,}", f"{whole} of {seeds}"])
    yield table("Changed rows that come back whole", ["Changed rows", "Seeds"], lines)

    lines, fewer = [], max(2, seeds // 20)
    for changed, added in (
        (50_000, 0),
        (rows // 3, 0),
        (rows // 30, rows // 30),
        (1000, rows // 10),
    ):
        errors, samples, held = [], [], 0
        for seed in range(fewer):
            found = recovered(seed, changed, added)
            ids, contents, copies = vars(found.entries).values()
            cells = np.empty((0, len(ids)), np.uint64)
            sample = changes_of(SignedRows(ids, contents, cells, copies, np.arange(len(ids))))
            kinds = kinds_from_sketch(Counts.of(sample), found, rows, rows + added, can_change=True)
            errors.append(abs(kinds[CHANGED].value / changed - 1))
            samples.append(sample.size)
            truth = zip(kinds, (changed, 0, added), strict=True)
            held += all(kind.low <= true <= kind.high for kind, true in truth)
        figures = [f"{median(errors):.1%}", f"{max(errors):.1%}", f"{min(samples):,}"]
        lines.append([f"{changed:,}", f"{added:,}", *figures, f"{held} of {fewer}"])
    headings = ["Changed rows", "Added rows", "Median error", "Largest error", "Smallest sample"]
    headings.append("Intervals hold")
    yield table(f"The count of changed rows past the capacity, over {fewer} seeds", headings, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["speed", "growth", "reliability"], default="speed"
    )
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--data", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument(
        "--datacompy",
        metavar="PYTHON",
        help="an interpreter that has datacompy, which pins versions of Polars and pandas",
    )
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.one:
        _one(*given.one)
        return
    if given.part == "speed":
        sections = speed(given.data, given.rows, given.runs, given.datacompy)
    elif given.part == "growth":
        sections = growth(given.data, given.rows)
    else:
        sections = reliability(given.rows, given.seeds)
    for section in sections:
        print(section, flush=True)


if __name__ == "__main__":
    main()
