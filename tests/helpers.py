import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import distsketch
from distsketch.sources.listing import inventory_of

ROOT = Path(__file__).parent.parent
BABYNAMES = ROOT / "data" / "babynames"
NAMES = ["--key", "name", "--weight", "births"]
COMMAND = [sys.executable, "-m", "distsketch"]


def list_files(locations):
    return inventory_of(locations).files


def wait_until(condition, seconds=60):
    """Poll. The limit only turns a hang into a failure, and is no measure of speed."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def notes(text):
    """Return standard error without the note about compiling, which any first run can give."""
    return "".join(line for line in text.splitlines(True) if not line.startswith("Compiling"))


def write(path, options=None, **columns):
    """Write a Parquet file, and the folders above it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **(options or {}))
    return path


def sketch_of(keys, weights=None, **parameters):
    sketch = distsketch.Sketch(**parameters)
    sketch.update(keys, weights)
    return sketch


def as_dict(result):
    return dict(zip(result.keys, result.estimates.tolist(), strict=True))


def totals(source, key="k", weight=None, **options):
    """Return every key's total, of data so small that the answer must be exact."""
    result = distsketch.top(source, key=key, weight=weight, **{"n": 100, **options})
    assert result.exact
    return as_dict(result)


def long_tail(first=None, last=None, seed=0, keys=300_000):
    """Return the columns k and w: more light keys than a ledger holds, between some heavy ones.

    Those that come `first` get places in the ledger, and those that come `last` do not.
    """
    first, last, rng = first or {}, last or {}, np.random.default_rng(seed)
    return {
        "k": np.concatenate([list(first), 1000 + np.arange(keys), list(last)]).astype(int),
        "w": np.concatenate([[*first.values()], rng.integers(1, 9, keys), [*last.values()]]).astype(
            int
        ),
    }
