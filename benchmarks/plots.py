"""The plots of the accuracy benchmark."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from distsketch import defaults
from distsketch.sketch.parameters import Parameters


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "distsketch"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def spikes(heights: Sequence[float], ratios: Sequence[float], scheme: str, path: Path) -> None:
    figure = Figure((5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(heights, ratios, "o-", label=scheme)
    axes.axhline(1 + defaults.EPSILON, color="grey", linestyle="--", label="1 + ε")
    axes.set(xlabel="energy of the spikes ÷ what may be missed")
    axes.set(ylabel="worst error ratio", title="k equal spikes over Gaussian noise")
    _save(figure, path)


def costs(
    against_k: dict[str, dict[int, float]], against_n: dict[str, dict[int, float]], path: Path
) -> None:
    figure = Figure((11, 3.4), layout="constrained")
    size, by_k, by_n = figure.subplots(1, 3)
    grid = list(itertools.product((1, 10, 100, 1000, 10_000), (0.02, 0.05, 0.2, 1), (24, 40, 64)))
    theory = [k / epsilon * (bits - math.log2(k)) for k, epsilon, bits in grid]
    for scheme, times in against_k.items():
        cells = [Parameters(k, e, 0, scheme, bits).matrix.size for k, e, bits in grid]
        size.loglog(theory, cells, ".", label=scheme)
        by_k.loglog(list(times), list(times.values()), "o-", label=scheme)
        by_n.semilogy(list(against_n[scheme]), list(against_n[scheme].values()), "o-", label=scheme)
    size.loglog(sorted(theory), sorted(theory), color="grey", linestyle="--", label="equal")
    size.set(xlabel="(k/ε) log₂(N/k)", ylabel="cells, m", title="Size")
    by_k.set(xlabel="k", ylabel="seconds", title="Decoding, N = 2⁶⁴")
    by_n.set(xlabel="log₂ N", ylabel="seconds", title="Decoding, k = 100")
    _save(figure, path)
