"""Write the sketch files of the current format: python -m tests.format.write_files

Files that exist are never replaced. They stand for what users have on disk.
"""

import datetime as dt
import uuid
from decimal import Decimal
from pathlib import Path

import pyarrow as pa

from distsketch.sketch.file import FORMAT_VERSION
from tests.helpers import sketch_of

KEYS = {
    "integer": [0, -1, -(2**63), 2**64 - 1, None],
    "float": [0.0, -1.5, float("inf"), 5e-324, None],
    "boolean": [True, False, None],
    "text": ["", "Zoë", "x" * 47, "null", None],
    "binary": [b"", b"\0\xff", None],
    "decimal": [Decimal(0), Decimal("-1.5"), Decimal(10**30), None],
    "uuid": [uuid.UUID(int=2**100), None],
    "date": [dt.date(1969, 12, 31), dt.date(2024, 2, 29), None],
    "time": [dt.time(23, 59, 59, 1), None],
    "timestamp": [dt.datetime(2024, 2, 29, 12), dt.datetime(9999, 12, 31), None],
    "instant": [dt.datetime(2024, 2, 29, 12, tzinfo=dt.UTC), None],
    "duration": [dt.timedelta(seconds=-90), None],
    "interval": [pa.MonthDayNano([1, -2, 3]), None],
    "null": [None],
    "compound": [("ab", 1), ("a", None), (None, -1)],
}
WEIGHTS = {
    "counts": None,
    "integer": [2**40, -7, 5, 3, 1],
    "decimal": [Decimal(text) for text in ("99.125", "-7", "5.5", "3", "0.001")],
    "float": [99.125, -7.0, 5.5, 3.0, 0.25],
}
SMALL = {"k": 5, "epsilon": 0.5, "seed": 7}


def cases():
    """Yield each file's name, keys, weights and parameters."""
    for scheme in ("fast", "paper"):
        small = {**SMALL, "scheme": scheme}
        for kind, keys in KEYS.items():
            if scheme == "fast" or kind in ("integer", "text", "compound"):
                yield f"{scheme}-{kind}-keys", keys, WEIGHTS["integer"][: len(keys)], small
        for kind, weights in WEIGHTS.items():
            yield f"{scheme}-{kind}-weights", KEYS["text"], weights, small
        for bits in (16, 40):
            yield (
                f"{scheme}-{bits}-bits",
                [0, 2**bits - 1],
                [2, -1],
                {**small, "universe_bits": bits},
            )
        yield f"{scheme}-defaults", list(range(-20, 20)), list(range(1, 41)), {"scheme": scheme}


if __name__ == "__main__":
    for name, keys, weights, parameters in cases():
        path = Path(__file__).with_name(f"v{FORMAT_VERSION}") / f"{name}.sketch"
        if not path.exists():
            sketch_of(keys, weights, **parameters).save(path)
