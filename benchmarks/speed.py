"""Time and memory beside the exact engines. It needs Linux, 5 GB of disk and 12 GB of memory."""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.contenders import ENGINES, OURS, SETTINGS, Answer
from benchmarks.datasets import NAMED
from benchmarks.processes import in_new_process
from benchmarks.questions import QUESTIONS, Question
from benchmarks.reporting import machine, table

# The warm-up is on data of the same kind and this share of the size. It is large enough that every
# contender loads all the code that the real data needs.
WARM_UP = 1 / 8

Tries = list[dict[str, Any]]  # Of one contender at one question.


@dataclass(frozen=True)
class Plan:
    root: Path
    runs: int
    scale: float = 1

    def tries(self, data: str, names: Sequence[str]) -> Iterator[tuple[Question, dict[str, Tries]]]:
        """Run the contenders in turn, several times over, on the questions about one dataset."""
        numbers = [number for number, each in enumerate(QUESTIONS) if each.data == data]
        folders = [NAMED[data](self.root, share) for share in (self.scale, self.scale * WARM_UP)]
        turns = [
            {n: in_new_process("benchmarks.contenders", n, numbers, *folders) for n in names}
            for _ in range(self.runs)
        ]
        for place, number in enumerate(numbers):
            yield QUESTIONS[number], {name: [turn[name][place] for turn in turns] for name in names}


def middle(tries: Tries, figure: str = "seconds") -> float:
    return median(each[figure] for each in tries)


def is_true(answer: Answer, truth: Answer, *, grouped: bool = False) -> bool:
    """Whether an answer is the true one, up to float rounding and ties for a last place."""
    found, true = ({tuple(row[:-1]): float(row[-1]) for row in each} for each in (answer, truth))
    last: dict[Any, float] = {}
    for key, total in true.items():
        last[key[:grouped]] = min(last.get(key[:grouped], math.inf), abs(total))

    def is_in(others: dict[Any, float], key: Any, total: float) -> bool:
        if key in others:
            return math.isclose(total, others[key])
        return math.isclose(abs(total), last.get(key[:grouped], math.nan))

    return (
        len(answer) == len(found) == len(true)
        and all(is_in(true, *item) for item in found.items())
        and all(is_in(found, *item) for item in true.items())
    )


def race(plan: Plan, datasets: Sequence[str]) -> Iterator[str]:
    """Time every question about some datasets. An answer that is not DuckDB's stops the race."""
    times, memory = [], []
    for data in datasets:
        for question, tries in plan.tries(data, [OURS, *ENGINES]):
            check(question, tries, tries["DuckDB"][0]["answer"])
            ours, *engines = map(middle, tries.values())
            speed, floor = min(engines) / ours, question.floor
            verdict = "" if floor is None else f"{floor:g}{', missed' if speed < floor else ''}"
            seconds = [f"{each:.3f}" for each in (ours, *engines)]
            times.append([data, question.name, *seconds, f"{speed:.2f}", verdict])
            if question.shows_memory:
                peaks = [middle(own, "peak") for own in tries.values()]
                shown = [f"{peak / 1e6:,.0f}" for peak in peaks]
                memory.append([data, *shown, f"{peaks[0] / min(peaks[1:]):.2f}"])
    yield table("Seconds", ["Data", "Question", OURS, *ENGINES, "Our speed", "Floor"], times)
    if memory:
        yield table("Peak MB", ["Data", OURS, *ENGINES, "Ours ÷ the leanest"], memory)


def parallel(plan: Plan) -> str:
    """Set threads beside one thread, and beside a running cluster with a process for each core."""
    rows = []
    for data in ("int", "lineitem"):
        for question, tries in plan.tries(data, [OURS, *SETTINGS]):
            check(question, tries, tries[OURS][0]["answer"])
            ours, *others = map(middle, tries.values())
            rows.append([question.name, f"{ours:.2f}", *(f"{each / ours:.2f}" for each in others)])
    return table("Where it runs", ["", "Threads, s", *(f"{n}, ×" for n in SETTINGS)], rows)


def growth(plan: Plan) -> str:
    rows, tenth = [], Plan(plan.root, plan.runs, plan.scale / 10)
    for data in ("int", "text"):
        small, large = (next(each.tries(data, [OURS]))[1][OURS] for each in (tenth, plan))
        ratios = (middle(large, figure) / middle(small, figure) for figure in ("seconds", "peak"))
        rows.append([data, *(f"{ratio:.2f}" for ratio in ratios)])
    return table("Ten times the rows", ["", "× time", "× peak memory"], rows)


def check(question: Question, tries: dict[str, Tries], truth: Answer) -> None:
    for name, own in tries.items():
        if not all(is_true(each["answer"], truth, grouped=bool(question.per)) for each in own):
            raise SystemExit(f"{name} has another answer to: {question.data}, {question.name}.")


_OTHERS = {"parallel": parallel, "growth": growth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join([*NAMED, *_OTHERS]))
    parser.add_argument("--scale", type=float, default=1, help="a multiple of the usual sizes")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--data", type=Path, default=Path(__file__).with_name("data"))
    given = parser.parse_args()
    parts = given.parts or [*NAMED, *_OTHERS]
    if unknown := set(parts) - {*NAMED, *_OTHERS}:
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    plan = Plan(given.data, given.runs, given.scale)
    print(machine("numba", "pyarrow", "dask", "polars", "duckdb", "chdb"))
    if datasets := [part for part in parts if part in NAMED]:
        print(*race(plan, datasets), sep="\n", flush=True)
    for part in (part for part in parts if part in _OTHERS):
        print(_OTHERS[part](plan), flush=True)


if __name__ == "__main__":
    main()
