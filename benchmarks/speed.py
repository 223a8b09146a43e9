"""Time and memory beside the exact engines. It needs Linux, 3 GB of disk and 12 GB of memory."""

import argparse
import cProfile
import pstats
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import dask

from benchmarks import contenders, ordinary
from benchmarks.contenders import Answer, measure
from benchmarks.datasets import dataset, shop
from benchmarks.reporting import machine, table

OURS, OTHER, EXACT = "distsketch", "the other checkout", ["Polars", "DuckDB"]
_PEERS = ["pyarrow, reading only", "approx_top_k", "DataSketches", "Dask group-by"]
_VARIANTS = ["distsketch, --exact", "encode, k = 100", "encode, k = 1,000"]
CASES = {
    "int": (["int"], [OURS, *EXACT, *_PEERS, *_VARIANTS]),
    "text": (["text"], [OURS, *EXACT, *_PEERS]),
    "few": (["few"], [OURS, *EXACT]),
    "unique": (["unique"], [OURS, *EXACT]),
    "diff": (["int", "shifted"], [OURS, *EXACT]),
}
_COUNTING = {"approx_top_k", "DataSketches"}  # They take no weights.
_SLOW = {"DataSketches", "Dask group-by"}  # They run once: noise cannot close such a gap.
# The function that each stage of `top` runs in. None of them calls another.
_STAGES = {
    "reading Parquet": "reader.py:read_shard",
    "indexing keys": "encoding.py:read_batch",
    "ledger, cells and names": "encoder.py:add",
    "merging": "graph.py:add",
    "decoding": "listing.py:decode",
}


@dataclass(frozen=True)
class Plan:
    root: Path
    rows: int
    runs: int
    shop_rows: int = 20_000_000
    checkout: str | None = None
    lean: bool = False

    def folders(self, names: list[str], rows: int | None = None) -> tuple[list[str], list[str]]:
        """Return the datasets, and small ones like them to warm up on."""
        return (
            [dataset(self.root, name, rows or self.rows) for name in names],
            [dataset(self.root, name, self.rows // 50, 2) for name in names],
        )


def middle(runs: list[dict[str, Any]], figure: str = "seconds") -> float:
    return median(run[figure] for run in runs)


def accuracy(answer: Answer, truth: Answer) -> str:
    """Return the recall of the top keys, and the largest error of a total."""
    if not answer:
        return ""
    exact = dict(truth)
    hits = [(total, exact[key]) for key, total in answer if key in exact]
    errors = [abs(total / true - 1) for total, true in hits if total is not None]
    return f"{len(hits) / len(exact):.2f}" + (f", {max(errors):.2%}" if errors else "")


def race(case: str, plan: Plan, only: list[str] | None = None) -> str:
    """Run the contenders in turn, several times over, and check each answer."""
    data = plan.folders(CASES[case][0])
    names = only or ([OURS, *EXACT] if plan.lean else CASES[case][1])
    if plan.checkout:
        names = [OURS, OTHER, *names[1:]]
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in names}
    for turn in range(plan.runs):
        for name in names:
            if not turn or name not in _SLOW:
                runs[name].append(measure(name, *data, plan.checkout if name == OTHER else None))
    sums = runs["DuckDB"][0]["answer"]
    counts = measure("DuckDB, counts", *data)["answer"] if _COUNTING & set(names) else []
    seconds, peak = middle(runs[OURS]), middle(runs[OURS], "peak")
    rows = []
    for name, own in runs.items():
        times, is_whole = [run["seconds"] for run in own], name != "DataSketches"
        memory = middle(own, "peak")  # Of one process, so not shown for one that starts more.
        rows.append(
            [
                name,
                f"{middle(own):.2f} ({min(times):.2f}–{max(times):.2f})",
                f"{middle(own) / seconds:.2f}",
                f"{middle(own, 'process'):.1f}",
                f"{memory / 1e6:,.0f} ({memory / peak:.2f})" if is_whole else "",
                " / ".join(
                    {accuracy(run["answer"], counts if name in _COUNTING else sums) for run in own}
                ),
            ]
        )
    headings = ["Seconds (range)", "× ours", "Process, s", "Peak MB (× ours)", "Recall, error"]
    return table(case, ["", *headings], rows)


def parallel(plan: Plan) -> str:
    """These differ by little, so they run back to back, and twice as often as the others."""
    data, names = plan.folders(["int"]), [OURS, "distsketch, one thread", "distsketch, cluster"]
    turns = [[measure(name, *data) for name in names] for _ in range(2 * plan.runs)]
    runs = dict(zip(names, zip(*turns, strict=True), strict=True))
    assert all(run["answer"] == turns[0][0]["answer"] for turn in turns for run in turn)
    rows = [
        [name, f"{middle(own):.2f}", f"{middle(own) / middle(runs[OURS]):.2f}"]
        for name, own in runs.items()
    ]
    return table(
        f"Threads and processes on int, {len(turns)} runs", ["", "Seconds", "× ours"], rows
    )


def growth(plan: Plan) -> str:
    rows = []
    for name in ("int", "text"):
        sizes = [plan.folders([name], rows) for rows in (plan.rows // 10, plan.rows)]
        runs = [[measure(OURS, *data) for data in sizes] for _ in range(plan.runs)]
        small, large = zip(*runs, strict=True)
        ratios = (middle(large, figure) / middle(small, figure) for figure in ("seconds", "peak"))
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    title = f"From {plan.rows // 10:,} rows to {plan.rows:,}"
    return table(title, ["", "× time", "× peak memory"], rows)


def profile(plan: Plan) -> str:
    rows = []
    for name in ("int", "text"):
        folders, warm_up = plan.folders([name])
        with dask.config.set(scheduler="sync"):
            contenders.sketch(warm_up)
            with cProfile.Profile() as profiler:
                contenders.sketch(folders)
        stats = pstats.Stats(profiler)
        spent = {f"{file}:{function}": row[3] for (file, _, function), row in stats.stats.items()}
        parts = [
            sum(seconds for where, seconds in spent.items() if where.endswith(ending))
            for ending in _STAGES.values()
        ]
        parts.append(stats.total_tt - sum(parts))
        rows.append([name, *(f"{part / stats.total_tt:.0%}" for part in parts)])
    return table("Where the time goes, on one thread", ["", *_STAGES, "the rest"], rows)


def ordinary_data(plan: Plan) -> str:
    folder, warm_up = shop(plan.root, plan.shop_rows), shop(plan.root, plan.shop_rows // 20, 2)
    return ordinary.race(folder, warm_up, plan.runs)


_OTHERS = {"shop": ordinary_data, "parallel": parallel, "growth": growth, "profile": profile}


def sections(plan: Plan, parts: list[str]) -> Iterator[str]:
    yield machine("numba", "pyarrow", "dask", "polars", "duckdb", "datasketches")
    for part in parts or [*CASES, *_OTHERS]:
        yield race(part, plan) if part in CASES else _OTHERS[part](plan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join([*CASES, *_OTHERS]))
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--shop-rows", type=int, default=Plan.shop_rows)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--data", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--checkout", type=Path, help="another copy of distsketch, to race too")
    parser.add_argument("--lean", action="store_true", help="race only the exact engines")
    given = parser.parse_args()
    if unknown := set(given.parts) - {*CASES, *_OTHERS}:
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    checkout = given.checkout and str(given.checkout.resolve())
    plan = Plan(given.data, given.rows, given.runs, given.shop_rows, checkout, given.lean)
    for section in sections(plan, given.parts):
        print(section, flush=True)


if __name__ == "__main__":
    main()
