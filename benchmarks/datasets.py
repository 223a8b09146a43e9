"""The data of the speed and scale benchmarks. It is made once, from a seed, and kept."""

import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from string import ascii_uppercase

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

FILES = 16
SHOP_FILES = 8
SHOP_START = np.datetime64("2024-03-01", "us")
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


_KEYS: dict[str, tuple[int, Callable[[np.random.Generator, int, int], pa.Array]]] = {
    "int": (1, _int),
    "text": (1, _text),
    "few": (2, _few),
    "unique": (3, _unique),
}


def dataset(root: Path, name: str, rows: int, files: int = FILES) -> str:
    """Return a folder of Snappy files with the columns `key` and `weight`."""
    seed, keys = _KEYS[name]

    def make(part: int) -> pa.Table:
        rng, size = np.random.default_rng([seed, part]), rows // files
        return pa.table({"key": keys(rng, size, part), "weight": rng.integers(-20, 101, size)})

    return kept(root / f"{name}-{rows}-{files}", files, make, "snappy")


def shop(root: Path, rows: int, files: int = SHOP_FILES, *, with_id: bool = False) -> str:
    """Return a folder of zstd files that are like a web shop's log: see `shop_day`."""

    def make(day: int) -> pa.Table:
        return shop_day(day, rows // files, with_id=with_id)

    return kept(root / f"shop{'-id' if with_id else ''}-{rows}-{files}", files, make, "zstd")


def shop_text(root: Path, rows: int, ending: str) -> str:
    """Return the shop as one file that DuckDB wrote, with an ending such as csv or jsonl.gz."""
    import duckdb

    folder = root / f"shop-{rows}.{ending}"
    if not folder.exists():
        days = (shop_day(day, rows // SHOP_FILES).to_batches()[0] for day in range(SHOP_FILES))
        reader = pa.RecordBatchReader.from_batches(shop_day(0, 1).schema, days)
        with _drafted(folder) as draft, duckdb.connect() as connection:
            connection.register("shop", reader)
            connection.execute(f"copy shop to '{draft}/shop.{ending}'")
    return str(folder / f"shop.{ending}")


def tpch(root: Path, name: str, scale: float) -> str:
    """Return a folder with one table of TPC-H, as `tpchgen-cli` writes it."""
    folder = root / f"{name}-{scale:g}"
    if not folder.exists():
        with _drafted(folder) as draft:
            program = Path(sys.executable).with_name("tpchgen-cli")
            options = ["--scale-factor", f"{scale:g}", "--tables", name, "--output-dir", draft]
            subprocess.run([program, "parquet", *options], check=True, capture_output=True)
    return str(folder)


def _small_files(root: Path, scale: float) -> str:
    files = max(1, round(2500 * scale))

    def make(part: int) -> pa.Table:
        return shop_day(part, 2000)

    return kept(root / f"small-{files}", files, make, "zstd")


def _of_keys(name: str) -> Callable[[Path, float], str]:
    return lambda root, scale: dataset(root, name, round(50_000_000 * scale))


# The datasets of the race. Each is made in a folder, at a multiple of its usual size.
NAMED: dict[str, Callable[[Path, float], str]] = {
    **{name: _of_keys(name) for name in _KEYS},
    "shop": lambda root, scale: shop(root, round(20_000_000 * scale)),
    "small files": _small_files,
    "lineitem": lambda root, scale: tpch(root, "lineitem", 3 * scale),
    "orders": lambda root, scale: tpch(root, "orders", 3 * scale),
}


def shop_day(day: int, rows: int, *, with_id: bool = False) -> pa.Table:
    """Return one day of the shop, counted from `SHOP_START`, sorted by `at`.

    `session` and `user` have millions of values, `page` has 8,191 and `country` has 181. In each
    of them the value of rank r is about 1/r as common as the first. The `id` is unique over all
    days of equal size, and asking for it changes no other column.
    """
    rng = np.random.default_rng([5, day])
    microseconds = np.sort(rng.integers(0, 86_400_000_000, rows))
    countries, pages = _countries_and_pages()
    columns = {
        "at": SHOP_START + np.timedelta64(day, "D") + microseconds.astype("timedelta64[us]"),
        "session": _as_hex(_ranks(rng, rows, 30)),
        "user": _mixed(_ranks(rng, rows, 30)),
        "country": countries.take(_ranks(rng, rows, 7.5)),
        "page": pages.take(_ranks(rng, rows, 13)),
        "price": _as_money(rng.integers(1, 50_001, rows)),
        "secs": rng.exponential(30, rows),
        "qty": rng.integers(1, 10, rows, dtype=np.int32),
    }
    ids = {"id": day * rows + np.arange(rows)} if with_id else {}
    return pa.table(ids | columns)


def country(rank: int) -> str:
    """Return the two letters of a country. Rank 1, which is AB, is the most common."""
    return ascii_uppercase[rank // 26] + ascii_uppercase[rank % 26]


@cache
def _countries_and_pages() -> tuple[pa.Array, pa.Array]:
    return pa.array(map(country, range(182))), pa.array(map(_page, range(2**13)))


def _page(rank: int) -> str:
    return f"https://shop.example/products/{rank % 40}/item-{rank}"


def _as_hex(ranks: NDArray) -> pa.Array:
    """Spell each rank as 32 hex digits that look random."""
    words = np.column_stack([_mixed(ranks + (1 << 40)), _mixed(ranks + (2 << 40))])
    digits = pa.py_buffer(words.tobytes().hex().encode())
    return pa.Array.from_buffers(pa.binary(32), len(ranks), [None, digits]).cast(pa.string())


def _as_money(cents: NDArray) -> pa.Array:
    words = np.column_stack([cents, np.zeros_like(cents)])
    return pa.Array.from_buffers(pa.decimal128(12, 2), len(cents), [None, pa.py_buffer(words)])


def kept(folder: Path, files: int, make: Callable[[int], pa.Table], compression: str) -> str:
    """Write a folder of files unless it is there."""
    if not folder.exists():
        with _drafted(folder) as draft:
            for part in range(files):
                path = draft / f"part-{part:04}.parquet"
                pq.write_table(make(part), path, compression=compression)
    return str(folder)


@contextmanager
def _drafted(folder: Path) -> Iterator[Path]:
    """Give a folder to fill, which takes the name of `folder` only once it is whole."""
    draft = folder.with_name(f"{folder.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    yield draft
    draft.rename(folder)
