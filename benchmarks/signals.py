"""Vectors that test a sparse recovery system. Each is made from a generator, k, ε and log₂ N."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
from numpy.typing import NDArray

BABYNAMES = Path(__file__).parent.parent / "data" / "babynames"
RETAIL = Path(__file__).parents[2] / "shared" / "data" / "online-retail" / "data"

Values = Callable[[np.random.Generator, int, float, int], NDArray]
Signal = Callable[[np.random.Generator, int, float, int], tuple[NDArray, NDArray]]


def _tail_length(k: int, epsilon: float, bits: int) -> int:
    """Enough small keys that every cell gets several, as far as the universe has room."""
    return int(min(max(20_000, 50 * k / epsilon), 2_000_000, 2**bits - k))


def _random_keys(rng: np.random.Generator, size: int, bits: int) -> NDArray:
    if bits < 63:
        return rng.choice(2**bits, size, replace=False).astype(np.uint64)
    return rng.integers(0, 2**bits, size, dtype=np.uint64)


def scattered(values: Values) -> Signal:
    """Put values on keys drawn at random from the universe."""

    def signal(rng: np.random.Generator, k: int, epsilon: float, bits: int) -> tuple:
        x = values(rng, k, epsilon, _tail_length(k, epsilon, bits))
        return _random_keys(rng, len(x), bits), x

    return signal


def strided(values: Values, stride_bits: int) -> Signal:
    """Put values on the keys 0, s, 2s and so on."""

    def signal(rng: np.random.Generator, k: int, epsilon: float, bits: int) -> tuple:
        x = values(rng, k, epsilon, _tail_length(k, epsilon, bits))
        shift = min(stride_bits, bits - len(x).bit_length())
        return np.arange(len(x), dtype=np.uint64) << np.uint64(max(shift, 0)), x

    return signal


def _signs(rng: np.random.Generator, size: int) -> NDArray:
    return rng.choice([-1, 1], size)


def sparse_equal(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
    return _signs(rng, k)


def sparse_mixed(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
    return _signs(rng, k) * rng.integers(1, 1000, k)


def zipf(exponent: float, *, signed: bool = True) -> Values:
    def values(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
        x = np.ceil(1e12 / np.arange(1, k + tail + 1) ** exponent).astype(np.int64)
        return x * _signs(rng, len(x)) if signed else x

    return values


def spikes(height: float) -> Values:
    """k equal spikes over Gaussian noise. Above height 1, missing them breaks the guarantee."""

    def values(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
        noise = rng.normal(size=tail)
        energy = height * ((1 + epsilon) ** 2 - 1) * np.square(noise).sum()
        return np.concatenate([np.sqrt(energy / k) * _signs(rng, k), noise])

    return values


def tied(height: float, light: Values) -> Values:
    """200 equal keys over light ones, `height` times as large as the guarantee needs them to be."""

    def values(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
        rest = light(rng, k, epsilon, tail)
        size = height * np.sqrt(epsilon / k) * np.linalg.norm(rest)
        return np.concatenate([np.full(200, size), rest])

    return values


def gaussian(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
    return rng.normal(size=tail)


def long_tail(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
    """Zipf 1.0 without its k largest keys."""
    return 1 / np.arange(k + 1, k + tail + 1)


def twelve_orders(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
    heavy = 10 ** rng.uniform(0, 12, k) * _signs(rng, k)
    return np.concatenate([heavy, rng.normal(size=tail) / np.sqrt(tail)])


def positive_floor(rng: np.random.Generator, k: int, epsilon: float, tail: int) -> NDArray:
    """Equal positive spikes over a constant floor, which would add up but for the signs."""
    height = np.sqrt(2 * ((1 + epsilon) ** 2 - 1) * tail / k)
    return np.concatenate([np.full(k, round(100 * height)), np.full(tail, 100)])


def cancelling(rng: np.random.Generator, k: int, epsilon: float, bits: int) -> tuple:
    """Zipf, and k far heavier keys that are added and then taken away again."""
    keys, x = scattered(zipf(1.0))(rng, k, epsilon, bits)
    gone, huge = _random_keys(rng, k, bits), np.full(k, 10**15)
    return np.concatenate([gone, keys, gone]), np.concatenate([huge, x, -huge])


@cache
def _totals(path: Path, key: str, weight: str, before: str = "", after: str = "") -> NDArray:
    def read(folder: Path, sign: int) -> pa.Table:
        table = ds.dataset(folder).to_table([key, weight])
        return pa.table({"key": table[key], "x": sign * table[weight].to_numpy().astype(np.int64)})

    parts = [read(path / after, 1), read(path / before, -1)] if before else [read(path, 1)]
    table = pa.concat_tables(parts).group_by("key").aggregate([("x", "sum")]).sort_by("key")
    return table["x_sum"].to_numpy()


def real(path: Path, *columns_and_folders: str) -> Signal:
    """The totals of a dataset. Random keys stand in for the fingerprints of its text keys."""
    return scattered(lambda *_: _totals(path, *columns_and_folders))


def parts(rng: np.random.Generator, keys: int) -> NDArray:
    """Totals within a fifth or so of one another, as TPC-H's parts have by revenue."""
    return rng.normal(1_100_000, 220_000, keys).astype(np.int64)


def orders(rng: np.random.Generator, keys: int) -> NDArray:
    """Sums of 1 to 7 quantities of 1 to 50, as TPC-H's orders have."""
    lines = np.arange(7) < rng.integers(1, 8, (keys, 1))
    return (rng.integers(1, 51, (keys, 7)) * lines).sum(axis=1)


FLAT = {"parts": parts, "orders": orders}
SPIKE_HEIGHTS = (0.25, 0.5, 0.75, 1.02, 1.25, 2, 4)
SIGNALS: dict[str, Signal] = {
    "sparse, ±1": scattered(sparse_equal),
    "sparse, mixed": scattered(sparse_mixed),
    **{f"Zipf {exponent}": scattered(zipf(exponent)) for exponent in (0.7, 1.0, 1.5)},
    **{f"spikes {height}": scattered(spikes(height)) for height in SPIKE_HEIGHTS},
    "12 orders": scattered(twelve_orders),
    "positive Zipf": scattered(zipf(1.0, signed=False)),
    "positive floor": scattered(positive_floor),
    "cancelling": cancelling,
    "sequential keys": strided(spikes(1.25), 0),
    "strided keys": strided(spikes(1.25), 40),
    "baby names": real(BABYNAMES, "name", "births"),
    "names' change": real(BABYNAMES, "name", "births", "decade=1990", "decade=2010"),
}
TIES: dict[str, Signal] = {
    **{f"ties {height}, Gaussian": scattered(tied(height, gaussian)) for height in (1.5, 3, 30)},
    "ties 30, long tail": scattered(tied(30, long_tail)),
}
if RETAIL.is_dir():  # Public data that is not part of the project.
    SIGNALS["online retail"] = real(RETAIL, "StockCode", "Quantity")
