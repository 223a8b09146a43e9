"""The data of the speed and scale benchmarks. It is made once, from a seed, and kept."""

import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

FILES = 16
_PLANTED = 200


def _mixed(ranks: NDArray) -> NDArray:
    """A one-to-one mix of 64 bits (the finaliser of MurmurHash3), unrelated to the sketch's own."""
    words = ranks.astype(np.uint64)
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        words = (words ^ (words >> np.uint64(33))) * np.uint64(factor)
    return (words ^ (words >> np.uint64(33))).view(np.int64)


def _ranks(rng: np.random.Generator, rows: int, bits: float = 36) -> NDArray:
    return np.floor(2 ** (bits * rng.random(rows))).astype(np.int64)


def _as_text(keys: NDArray) -> pa.Array:
    return pc.binary_join_element_wise("/item/", pa.array(keys.view(np.uint64)).cast("string"), "")


def _int(rng: np.random.Generator, rows: int, part: int) -> pa.Array:
    return pa.array(_mixed(_ranks(rng, rows)))


def _text(rng: np.random.Generator, rows: int, part: int) -> pa.Array:
    return _as_text(_mixed(_ranks(rng, rows)))


def _few(rng: np.random.Generator, rows: int, part: int) -> pa.Array:
    return _as_text(_mixed(np.arange(10_000))).take(_ranks(rng, rows, np.log2(10_001)) - 1)


def _unique(rng: np.random.Generator, rows: int, part: int) -> pa.Array:
    """No key repeats, but for the planted ones that share one row in fifty."""
    ranks = _PLANTED + part * rows + np.arange(rows)
    planted = rng.random(rows) < 0.02
    ranks[planted] = _ranks(rng, int(planted.sum()), np.log2(_PLANTED))
    return pa.array(_mixed(ranks))


def _shifted(rng: np.random.Generator, rows: int, part: int) -> pa.Array:
    """Like `_int`, but the heavy keys have moved a place along."""
    ranks = _ranks(rng, rows)
    return pa.array(_mixed(np.where(ranks < 1000, ranks * 7 % 1000, ranks)))


_KEYS: dict[str, tuple[int, Callable[[np.random.Generator, int, int], pa.Array]]] = {
    "int": (1, _int),
    "text": (1, _text),
    "few": (2, _few),
    "unique": (3, _unique),
    "shifted": (4, _shifted),
}


def dataset(root: Path, name: str, rows: int, files: int = FILES) -> str:
    """Return a folder of Snappy files with the columns `key` and `weight`."""
    folder = root / f"{name}-{rows}-{files}"
    if not folder.exists():
        draft = folder.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        seed, keys = _KEYS[name]
        for part in range(files):
            rng, size = np.random.default_rng([seed, part]), rows // files
            table = pa.table({"key": keys(rng, size, part), "weight": rng.integers(-20, 101, size)})
            pq.write_table(table, draft / f"part-{part:04}.parquet", compression="snappy")
        draft.rename(folder)
    return str(folder)
