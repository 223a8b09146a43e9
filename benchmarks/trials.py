"""One seeded trial of a scheme on a signal, and the rates over many."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from benchmarks import count_sketch
from benchmarks.signals import FLAT, SIGNALS, TIES
from distsketch import Sketch, defaults

_ALL = 10**9


@dataclass(frozen=True)
class Setting:
    signal: str
    scheme: str = "fast"  # Or "paper", or "Count Sketch as large as" one of them.
    k: int = defaults.K
    epsilon: float = defaults.EPSILON
    bits: int = defaults.UNIVERSE_BITS


@dataclass
class Score:
    """Each field has an entry for every trial, or for every key, that it applies to."""

    ratios: list[float] = field(default_factory=list)  # ‖x − x̂‖ / ‖x − x_k‖
    guarantee: list[bool] = field(default_factory=list)
    exact: list[bool] = field(default_factory=list)  # Marked exact, and truly so.
    falsely_exact: list[bool] = field(default_factory=list)
    falsely_complete: list[bool] = field(default_factory=list)
    recalls: list[float] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)  # `residual` over ‖x − x̂‖
    # Of the top k keys reported: the error, as a share of the interval on its side.
    strains: list[float] = field(default_factory=list)
    # Of keys reported whose true |total| is from one to two thresholds: whether it is covered.
    covered_near: list[bool] = field(default_factory=list)
    leaders: list[list[bool]] = field(default_factory=list)  # Which of the first 20 are covered.
    found_above: list[bool] = field(default_factory=list)  # Of keys above the threshold.
    absent: list[bool] = field(default_factory=list)  # Of all the keys reported.

    @classmethod
    def joined(cls, scores: Iterable["Score"]) -> "Score":
        total = cls()
        for score in scores:
            for each in fields(cls):
                getattr(total, each.name).extend(getattr(score, each.name))
        return total

    @property
    def covered(self) -> list[bool]:
        return [strain <= 1 for strain in self.strains]

    def covered_among(self, n: int) -> list[bool]:
        """Return whether each key of the lists of n, up to 20, is covered."""
        return [flag for flags in self.leaders for flag in flags[:n]]


class Truth:
    """The exact vector x."""

    def __init__(self, keys: NDArray, weights: NDArray) -> None:
        self.keys, places = np.unique(keys, return_inverse=True)
        self.totals = np.zeros(len(self.keys), weights.dtype)
        np.add.at(self.totals, places, weights)
        self.sizes = np.abs(self.totals).astype(float)

    def of(self, keys: NDArray) -> NDArray:
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.totals[places], 0)

    def error(self, keys: NDArray, estimates: NDArray) -> float:
        """Return ‖x − x̂‖₂."""
        missed = self.sizes[~np.isin(self.keys, keys)]
        return float(np.linalg.norm(np.concatenate([missed, estimates - self.of(keys)])))

    def tail(self, k: int) -> float:
        """Return ‖x − x_k‖₂."""
        return float(np.linalg.norm(np.sort(self.sizes)[:-k]))

    def recall(self, keys: NDArray, k: int) -> float:
        """Return the share of the top k that is among `keys`. Any of several tied keys will do."""
        top = np.sort(self.sizes[self.sizes > 0])[-k:]
        return float((np.abs(self.of(keys)) >= top[0]).sum() / len(top))


def draw(setting: Setting, seed: int) -> tuple[NDArray, NDArray]:
    rng, signal = np.random.default_rng([seed, 1]), (SIGNALS | TIES)[setting.signal]
    keys, weights = signal(rng, setting.k, setting.epsilon, setting.bits)
    return keys.view(np.int64), weights


def without_ledger(sketch: Sketch) -> Sketch:
    """Return the same measurements with no exact totals beside them, so the decoder answers."""
    return Sketch.holding(sketch.contents.without_ledger())


def trial(setting: Setting, seed: int) -> Score:
    """Draw both the signal and Φ from the seed, encode, decode, and compare with the truth."""
    keys, weights = draw(setting, seed)
    truth, k = Truth(keys, weights), setting.k
    sketch = Sketch(k, setting.epsilon, seed, setting.scheme.split()[-1], setting.bits)
    if setting.scheme.startswith("Count Sketch"):
        cells = len(sketch.measurements)
        return _score(
            truth, setting, *count_sketch.top(keys, weights, k, cells, setting.bits, seed)
        )
    sketch.update(keys, weights)
    sketch = without_ledger(sketch)
    top, every = sketch.decode(), sketch.decode(_ALL)
    found = np.array(every.keys, np.int64)
    score = _score(truth, setting, np.array(top.keys, np.int64), top.estimates)
    true, error = truth.of(found), truth.error(np.array(top.keys, np.int64), top.estimates)
    covered = (every.low <= true) & (true <= every.high)
    side = np.where(true > every.estimates, every.high, every.low) - every.estimates
    with np.errstate(divide="ignore", invalid="ignore"):
        strains = np.where(true == every.estimates, 0, np.abs((true - every.estimates) / side))
    is_right = np.allclose(top.estimates, true[: len(top)], rtol=1e-9, atol=0)
    near = (np.abs(true) > top.threshold) & (np.abs(true) < 2 * top.threshold)
    score.exact, score.falsely_exact = [top.exact and error == 0], [top.exact and not is_right]
    score.residuals = [top.residual / error] if error else []
    score.strains, score.covered_near = strains[:k].tolist(), covered[near].tolist()
    score.leaders = [covered[:20].tolist()]
    score.found_above = np.isin(truth.keys[truth.sizes > top.threshold], found).tolist()
    score.absent = (true == 0).tolist()
    return score


def flat_trial(signal: str, size: int, seed: int) -> Score:
    """List the top 20 of `size` keys that are much alike.

    The keys are text, so the decoder tries those in the book of names, and finds some in a crowd.
    """
    totals, sketch = FLAT[signal](np.random.default_rng([seed, 1]), size), Sketch(seed=seed)
    sketch.update(np.arange(size).astype(str), totals)
    top = without_ledger(sketch).decode(20)
    named = [isinstance(key, str) for key in top.keys]
    true = totals[np.array([key for key in top.keys if isinstance(key, str)], int)]
    covered = (top.low[named] <= true) & (true <= top.high[named])
    is_true_list = all(named) and sorted(true) == np.sort(totals)[-20:].tolist()
    return Score(leaders=[covered.tolist()], falsely_complete=[top.complete and not is_true_list])


def _score(truth: Truth, setting: Setting, keys: NDArray, estimates: NDArray) -> Score:
    error, tail = truth.error(keys, estimates), truth.tail(setting.k)
    return Score(
        ratios=[error / tail] if tail else [],
        guarantee=[error <= (1 + setting.epsilon) * tail],
        recalls=[truth.recall(keys, setting.k)],
    )


def score(setting: Setting, seeds: Iterable[int]) -> Score:
    return Score.joined(trial(setting, seed) for seed in seeds)


def noisy_trial(setting: Setting, kind: str, size: float, seed: int) -> float:
    """Decode y + ν₂, and return the error as a share of the bound of the paper's third theorem.

    "spread" noise is Gaussian in every cell, and the k-th largest |total| is `size` deviations.
    "gross" noise puts `size` cells off by about a thousand times that total.
    """
    keys, weights = draw(setting, seed)
    truth, k, epsilon = Truth(keys, weights), setting.k, setting.epsilon
    sketch, column = (Sketch(k, epsilon, seed, setting.scheme, setting.bits) for _ in range(2))
    sketch.update(keys, weights)
    column.update([0])  # With random signs, ‖Φ‖ in the paper's norm is the length of a column.
    y, rng = sketch.measurements, np.random.default_rng([seed, 3])
    noise = rng.normal(size=len(y)) * np.sort(truth.sizes)[-k]
    if kind == "spread":
        noise /= size
    else:
        noise *= 1000 * (rng.permutation(len(y)) < size)
    result = sketch.with_measurements(y + noise).decode()
    scaled_noise = np.linalg.norm(noise) / np.linalg.norm(column.measurements)
    bound = (1 + epsilon) * truth.tail(k) + epsilon * np.log2(k) * scaled_noise
    return truth.error(np.array(result.keys, np.int64), result.estimates) / float(bound)
