"""Time and memory on text files, beside the exact engines. It needs Linux, and 14 GB of disk."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.contenders import ENGINES, OURS
from benchmarks.datasets import shop_text
from benchmarks.processes import in_new_process
from benchmarks.questions import QUESTIONS
from benchmarks.reporting import machine, table
from benchmarks.speed import WARM_UP, Plan, Tries, check, middle

# For each ending: the rows that make 1 GB of text, and our floor, as in `questions`.
FILES = {"csv": (6_600_000, 1.25), "jsonl": (4_520_000, 1), "csv.gz": (6_600_000, 1)}
_NUMBER, QUESTION = next(each for each in enumerate(QUESTIONS) if each[1].name == "session")


def _tries(plan: Plan, ending: str, names: Sequence[str], share: float = 1) -> dict[str, Tries]:
    """Run the contenders in turn, several times over, on a multiple of the usual rows."""
    rows = FILES[ending][0] * plan.scale
    files = [shop_text(plan.root, round(rows * each), ending) for each in (share, WARM_UP)]
    tries: dict[str, Tries] = {name: [] for name in names}
    for name in [*names] * plan.runs:
        with open(files[0], "rb") as file:  # So that no contender waits for the disk.
            while file.read(1 << 20):
                pass
        tries[name] += in_new_process("benchmarks.contenders", name, [_NUMBER], *files)
    return tries


def race(plan: Plan, endings: Sequence[str]) -> str:
    """Find the top 100 sessions in each kind of file. An answer that is not DuckDB's stops it."""
    rows = []
    for ending in endings:
        tries = _tries(plan, ending, [OURS, *ENGINES])
        check(QUESTION, tries, tries["DuckDB"][0]["answer"])
        ours, *engines = map(middle, tries.values())
        speed, floor = min(engines) / ours, FILES[ending][1]
        cells = map(_cell, tries.values())
        rows.append([ending, *cells, f"{speed:.2f}", f"{floor:g}{', missed' * (speed < floor)}"])
    return table("Seconds (peak MB)", ["File", OURS, *ENGINES, "Our speed", "Floor"], rows)


def growth(plan: Plan) -> str:
    small, large = (_tries(plan, "csv", [OURS], share)[OURS] for share in (1, 10))
    return table(
        "Seconds (peak MB)", ["", "CSV", "Ten times the rows"], [[OURS, _cell(small), _cell(large)]]
    )


def _cell(tries: Tries) -> str:
    return f"{middle(tries):.2f} ({middle(tries, 'peak') / 1e6:,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join([*FILES, "growth"]))
    parser.add_argument("--scale", type=float, default=1, help="a multiple of the usual sizes")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path(__file__).with_name("data"))
    given = parser.parse_args()
    parts = given.parts or [*FILES, "growth"]
    if unknown := set(parts) - {*FILES, "growth"}:
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    plan = Plan(given.data, given.runs, given.scale)
    print(machine("numba", "pyarrow", "isal", "polars", "duckdb", "chdb"))
    if endings := [part for part in parts if part in FILES]:
        print(race(plan, endings), flush=True)
    if "growth" in parts:
        print(growth(plan))


if __name__ == "__main__":
    main()
