"""What k and ε buy in the default scheme, and whether the size that it asks for is enough."""

import argparse
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from benchmarks.reporting import table
from benchmarks.trials import Setting, draw
from distsketch import defaults
from distsketch.recovery.decoding import Decoding
from distsketch.recovery.sizing import larger_size
from distsketch.sketch.parameters import Parameters

_LIGHT_KEYS = 100_000
_HEIGHTS = (1, 1.25, 1.5, 2)
_GROWN = ("spikes 0.25", "Zipf 0.7", "Zipf 1.0", "Zipf 1.5", "baby names")
# A signal, and how many keys are asked of a sketch with k = 10.
_ASKED = [
    ("Zipf 0.7", 200),
    ("Zipf 1.0", 500),
    ("Zipf 1.5", 500),
    ("spikes 2", 100),
    ("baby names", 500),
]
_LARGEST_K = 10_000


def decode(keys: NDArray, weights: NDArray, k: int, seed: int) -> Decoding:
    """Decode Φx alone, with no ledger in front of it."""
    matrix = Parameters(k, seed=seed).matrix
    cells = np.zeros(matrix.size, weights.dtype)
    matrix.adder(cells)(keys.astype(np.uint64), weights, flush=True)
    return Decoding(matrix, cells, float(np.abs(weights).sum()), len(keys))


def share_found(height: float, seed: int) -> float:
    """Return the share found of k keys at `height` × √(ε/k) × ‖tail‖, over a Gaussian tail."""
    k, tail = defaults.K, np.random.default_rng(seed).normal(size=_LIGHT_KEYS)
    size = height * np.sqrt(defaults.EPSILON / k) * np.linalg.norm(tail)
    x = np.concatenate([np.full(k, size), tail])
    return np.count_nonzero(decode(np.arange(len(x)), x, k, seed).indices < k) / k


def heights(seeds: range) -> str:
    shares = [np.mean([share_found(height, seed) for seed in seeds]) for height in _HEIGHTS]
    headings = ["Total ÷ (√(ε/k) ‖tail‖)", *map(str, _HEIGHTS)]
    return table("Keys found", headings, [["Found", *(f"{share:.1%}" for share in shares)]])


def thresholds(seeds: range) -> str:
    def ratio(signal: str, seed: int) -> float:
        data = draw(Setting(signal), seed)
        return (
            decode(*data, 4 * defaults.K, seed).threshold
            / decode(*data, defaults.K, seed).threshold
        )

    rows = []
    for signal in _GROWN:
        ratios = [ratio(signal, seed) for seed in seeds]
        rows.append([signal, f"{np.median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}"])
    return table("The threshold at k = 400 over that at 100", ["Signal", "Median", "Range"], rows)


def misses(seeds: range) -> str:
    """Compare two days whose totals differ by about 5%, with one seed and with two."""

    def missed(day: int, seed: int) -> NDArray:
        ranks = np.arange(1, _LIGHT_KEYS + 1)
        x = np.random.default_rng([seed, day]).normal(1, 0.05, len(ranks)) / ranks
        _, low, high = decode(ranks, x, defaults.K, seed).estimate(ranks[:5000].astype(np.uint64))
        return (x[:5000] < low) | (x[:5000] > high)

    first = np.concatenate([missed(0, seed) for seed in seeds])
    rows = []
    for label, step in (("the same", 0), ("another", len(seeds))):
        second = np.concatenate([missed(1, seed + step) for seed in seeds])
        rows.append([label, f"{second.mean():.1%}", f"{second[first].mean():.1%}"])
    headings = ["Seed of day 2", "Intervals that miss", "Of those that missed on day 1"]
    return table("Misses from day to day", headings, rows)


def advice(seeds: range) -> str:
    def follow(setting: Setting, n: int, seed: int) -> tuple[int, bool]:
        data = draw(replace(setting, k=defaults.K), seed)
        size = larger_size(decode(*data, setting.k, seed), n, setting.k, most=_LARGEST_K)
        if size is None:
            return 0, False
        again = decode(*data, size.k, seed)
        reached = np.count_nonzero(np.abs(again.totals) >= again.threshold)
        return size.k, again.exact or reached >= n

    rows = []
    for signal, n in _ASKED:
        ks, completes = zip(
            *(follow(Setting(signal, k=10), n, seed) for seed in seeds), strict=True
        )
        rows.append([signal, n, f"{min(ks):,} to {max(ks):,}", f"{sum(completes)} of {len(seeds)}"])
    return table(
        "Advice from k = 10", ["Signal", "n", "k advised", "Then above the threshold"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    given = range(parser.parse_args().seeds)
    for part in (heights, thresholds, misses, advice):
        print(part(given), flush=True)
