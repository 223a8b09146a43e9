"""Both schemes against the paper's theorems, and against their own statements of error."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks import plots
from benchmarks.reporting import machine, table
from benchmarks.signals import FLAT, SIGNALS, SPIKE_HEIGHTS, TIES
from benchmarks.trials import Score, Setting, draw, flat_trial, noisy_trial, trial, without_ledger
from distsketch import Sketch
from distsketch.sketch.parameters import Parameters

SCHEMES = ("fast", "paper")
# k, ε, log₂ N, and how many times fewer seeds they get, for their cost.
_CORNERS = [
    (1, 1, 64, 1),
    (1, 0.02, 64, 1),
    (10, 0.3, 32, 2),
    (100, 1, 16, 2),
    (100, 0.02, 40, 20),
    (1000, 0.1, 48, 50),
    (10_000, 1, 64, 100),
]
_AT_CORNERS = ["sparse, ±1", "Zipf 0.7", "spikes 1.02", "spikes 1.25", "positive floor"]
_NOISES = [*(("spread", size) for size in (1.5, 2, 2.5, 3, 5)), ("gross", 10), ("gross", 1000)]
_OF_KEYS = ["Guarantee", "Worst ratio", "Recall", "Absent"]
_OF_STATEMENTS = ["Covered", "Near", "Width", "Found"]
_OF_CORNERS = ["Guarantee", "Worst ratio", "Covered", "Near", "Found", "Absent"]
_LISTS = (1, 5, 20)
_CROWDS = (6000, 10_000, 12_000, 14_000, 20_000, 50_000)  # Keys. Φ has 10,240 cells a section.
_KS = (1, 10, 100, 1000, 10_000)
_BITS = (16, 24, 32, 48, 64)


@dataclass(frozen=True)
class Bench:
    pool: Executor
    seeds: int
    images: Path

    def score(self, setting: Setting, fewer: int = 1) -> Score:
        seeds = range(max(1, self.seeds // fewer))
        return Score.joined(self.pool.map(partial(trial, setting), seeds))


def share(flags: Sequence[bool]) -> str:
    """Show a rate, rounded down."""
    return f"{1000 * sum(flags) // len(flags) / 10:g}%" if len(flags) else ""


def _columns(score: Score) -> dict[str, str]:
    """Return every figure of a score, by its heading."""
    needed = np.quantile(score.strains, 0.95) if score.strains else 0
    return {
        "Guarantee": share(score.guarantee),
        "Worst ratio": f"{max(score.ratios):.3f}"
        if score.ratios
        else f"{share(score.exact)} exact",
        "Recall": f"{np.mean(score.recalls):.3f}",
        "Absent": f"{sum(score.absent)} of {len(score.absent):,}",
        "Covered": share(score.covered),
        "Near": share(score.covered_near),
        "Width": f"{1 / needed:.2f}" if needed else "",
        "Found": share(score.found_above),
    }


def defaults(scheme: str, bench: Bench) -> Iterator[str]:
    scores = {signal: bench.score(Setting(signal, scheme)) for signal in SIGNALS}
    columns = {signal: _columns(score) for signal, score in scores.items()}
    for headings in (_OF_KEYS, _OF_STATEMENTS):
        rows = [[signal, *(row[name] for name in headings)] for signal, row in columns.items()]
        yield table(f"`{scheme}`, {bench.seeds} seeds a row", ["Signal", *headings], rows)
    every = Score.joined(scores.values())
    low, high = np.quantile(every.residuals, [0.01, 0.99])
    yield (
        f"Wrongly marked exact: {sum(every.falsely_exact)} of {len(every.falsely_exact):,}. "
        f"In 98% of trials, `residual` was {low:.2f} to {high:.2f} times the true norm.\n"
    )
    worst = [max(scores[f"spikes {height}"].ratios) for height in SPIKE_HEIGHTS]
    plots.spikes(SPIKE_HEIGHTS, worst, scheme, bench.images / f"spikes-{scheme}.svg")


def ties(scheme: str, bench: Bench) -> Iterator[str]:
    """Ranking puts the luckiest of equal keys first, which is the hardest test of an interval."""
    scores = {signal: bench.score(Setting(signal, scheme)) for signal in TIES}
    rows = [
        [signal, *(share(score.covered_among(n)) for n in _LISTS)]
        for signal, score in scores.items()
    ]
    headings = ["Signal", *(f"Covered, n = {n}" for n in _LISTS)]
    yield table(f"`{scheme}` on ties, {bench.seeds} seeds a row", headings, rows)


def flat(bench: Bench) -> Iterator[str]:
    """From a crowd that can just be decoded to one in which no key stands out."""
    rows = []
    for signal in FLAT:
        for size in _CROWDS:
            trials = bench.pool.map(partial(flat_trial, signal, size), range(bench.seeds))
            score = Score.joined(trials)
            covered = [share(score.covered_among(n)) for n in _LISTS]
            listed, wrong = len(score.covered_among(20)), sum(score.falsely_complete)
            rows.append([signal, f"{size:,}", f"{listed:,}", *covered, wrong])
    headings = ["Signal", "Keys", "Listed", *(f"Covered, n = {n}" for n in _LISTS)]
    title = f"`fast` on flat signals, {bench.seeds} seeds a row"
    yield table(title, [*headings, "Wrongly complete"], rows)


def corners(bench: Bench) -> Iterator[str]:
    rows = []
    for k, epsilon, bits, fewer in _CORNERS:
        for scheme in SCHEMES:
            settings = [Setting(signal, scheme, k, epsilon, bits) for signal in _AT_CORNERS]
            scores = [bench.score(setting, fewer) for setting in settings]
            row = _columns(Score.joined(scores))
            row["Guarantee"] = share(min((score.guarantee for score in scores), key=np.mean))
            label = f"{k:,}, {epsilon}, 2^{bits}"
            seeds = len(scores[0].guarantee)
            rows.append([label, scheme, seeds, *(row[name] for name in _OF_CORNERS)])
    yield table("Other sizes", ["k, ε, N", "Scheme", "Seeds", *_OF_CORNERS], rows)


def noise(bench: Bench) -> Iterator[str]:
    seeds, rows = range(max(1, bench.seeds // 10)), []
    for signal in ("sparse, ±1", "Zipf 1.0"):
        for scheme in SCHEMES:
            trials = [partial(noisy_trial, Setting(signal, scheme), *kind) for kind in _NOISES]
            worst = [max(bench.pool.map(each, seeds)) for each in trials]
            rows.append([signal, scheme, *(f"{ratio:.2f}" for ratio in worst)])
    headings = [f"{size:,} σ" if kind == "spread" else f"{size:,} cells" for kind, size in _NOISES]
    title = f"Noise after measurement: error over bound, worst of {len(seeds)} seeds"
    yield table(title, ["Signal", "Scheme", *headings], rows)


def count_sketch(bench: Bench) -> Iterator[str]:
    rivals, rows = [name for s in SCHEMES for name in (s, f"Count Sketch as large as {s}")], []
    for signal in ("Zipf 0.7", "Zipf 1.5", "spikes 0.5", "spikes 1.02"):
        scores = [bench.score(Setting(signal, rival, bits=20), 20) for rival in rivals]
        rows.append([signal, *(f"{max(s.ratios):.3f}, {np.mean(s.recalls):.2f}" for s in scores)])
    title = (
        f"Beside a Count Sketch, N = 2^20: worst ratio and recall, {len(scores[0].ratios)} seeds"
    )
    yield table(title, ["Signal", *rivals], rows)


def decode_seconds(setting: Setting) -> float:
    sketch, times = Sketch(setting.k, setting.epsilon, 0, setting.scheme, setting.bits), []
    sketch.update(*draw(setting, 0))
    for _ in range(6 if setting.k < 10_000 else 2):
        fresh, start = without_ledger(sketch), time.perf_counter()
        fresh.decode()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def costs(bench: Bench) -> Iterator[str]:
    """Cells and decoding time. These run one at a time, with the pool idle."""
    ks = [k for k in _KS if k <= 50 * bench.seeds]
    by_k = {s: [k for k in ks if s == "fast" or k < 10_000] for s in SCHEMES}
    against_k = {s: {k: decode_seconds(Setting("Zipf 1.0", s, k)) for k in by_k[s]} for s in by_k}
    against_n = {
        s: {bits: decode_seconds(Setting("Zipf 1.0", s, bits=bits)) for bits in _BITS} for s in by_k
    }
    plots.costs(against_k, against_n, bench.images / "costs.svg")
    rows = []
    for scheme, times in against_k.items():
        for k, seconds in times.items():
            cells = Parameters(k, scheme=scheme).matrix.size
            step = f"{seconds / times[k // 10]:.1f}" if k > 1 else ""
            per_key = f"{cells * 0.05 / k:,.0f}"
            rows.append([scheme, f"{k:,}", f"{cells:,}", per_key, f"{1000 * seconds:,.0f}", step])
    headings = ["Scheme", "k", "Cells", "Cells ÷ (k/ε)", "Decode, ms", "× the row above"]
    yield table("Size and decoding time, on Zipf 1.0", headings, rows)


PARTS: dict[str, Callable[[Bench], Iterator[str]]] = {
    "costs": costs,
    **{scheme: partial(defaults, scheme) for scheme in SCHEMES},
    **{f"ties-{scheme}": partial(ties, scheme) for scheme in SCHEMES},
    "flat": flat,
    "corners": corners,
    "noise": noise,
    "count-sketch": count_sketch,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--images", type=Path, default=Path(__file__).parents[1] / "docs/images")
    parser.add_argument("--processes", type=int, help="one a core by default")
    given = parser.parse_args()
    print(machine("numba", "numpy"))
    with ProcessPoolExecutor(given.processes, mp_context=get_context("spawn")) as pool:
        for part in given.parts or PARTS:
            for text in PARTS[part](Bench(pool, given.seeds, given.images)):
                print(text, flush=True)
