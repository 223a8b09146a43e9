"""compile: fill the cache of kernels, by running a small job of each kind.

Numba compiles a kernel for each set of argument types that it meets. Real jobs meet just those
that users' jobs will, and they reach a new kernel without anyone having to list it here.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.commands.request import Request
from distsketch.errors import DistsketchError
from distsketch.execution.graph import Progress
from distsketch.execution.runners import ThreadRunner
from distsketch.jit import dispatcher
from distsketch.jit.store import kernel_store

# More keys than a ledger holds, so that the sketch itself has to be decoded; and a few.
_MANY_ROWS, _FEW_ROWS = 300_000, 2000
_KEYS = ["id", "unsigned", "text", "coded", "money", "float", "at", ["id", "coded"]]
_WEIGHTS = [None, "id", "int32", "money", "wide", "float"]

Job = dict[str, Any]


def fill_cache(progress: Progress) -> Path:
    """Compile whatever is not yet in the cache, and return its folder."""
    folder = kernel_store().writable
    if folder is None:
        raise DistsketchError("No folder for kernels is writable. Set NUMBA_CACHE_DIR to one.")
    with tempfile.TemporaryDirectory() as scratch, _without_notes():
        jobs = list(_jobs(Path(scratch)))
        for done, job in enumerate(jobs):
            progress("Compiling", done, len(jobs))
            _run(Request.of(**job))
    if reason := dispatcher.UNSAVED.get(folder):
        raise DistsketchError(
            f"Cannot save kernels in {folder}: {reason}. Make room there, or set NUMBA_CACHE_DIR "
            "to another folder."
        )
    return folder


def _run(request: Request) -> None:
    """Run a job. A sketch that it makes is written, for a later job to read."""
    made = request.module.run(request, ThreadRunner())
    if request.rows:
        Path(str(request.output)).write_bytes(made.to_bytes())


def _jobs(scratch: Path) -> Iterator[Job]:
    """Yield the options of each job, once its data has been written."""
    few = _write(scratch / "few.parquet", _FEW_ROWS)
    edited = _write(scratch / "edited.parquet", _FEW_ROWS - 5)
    many = _write(scratch / "many.parquet", _MANY_ROWS)
    for key, weight in product(_KEYS, _WEIGHTS):
        for size in ({}, {"k": 2}):  # The true answer, and a sketch's.
            yield {"command": "top", "datasets": few, "key": key, "weight": weight, **size}
    yield {"command": "top", "datasets": few, "key": "id // 4"}  # Sorted, in runs.
    views = pa.table({"text": pa.array(["a"], pa.string_view())})
    yield {"command": "top", "datasets": views, "key": "text"}
    for key, weight in product(["unsigned", "text"], ["int32", "float"]):
        columns = {"key": key, "weight": weight, "k": 10, "n": 10}
        yield {"command": "top", "datasets": many, **columns}
        yield {"command": "top", "datasets": many, "exact": True, "memory": "8MB", **columns}
        yield {"command": "diff", "before": few, "after": edited, **columns}
    for weight in ("int32", "float"):
        columns, folder = {"key": "id", "weight": weight}, str(scratch / weight)
        yield {"command": "top", "datasets": many, "scheme": "paper", "k": 2, "n": 2, **columns}
        for size in ({}, {"k": 2}):
            yield {"command": "top", "datasets": few, "per": "coded", **size, **columns}
        yield {"command": "encode", "datasets": many, "by": "coded", "output": folder, **columns}
        yield {"command": "history", "sketches": folder}
    yield {"command": "top", "datasets": many, "key": "coded", "where": "text like '%12%'"}
    import_module("polars")  # With it at hand, a job this small uses it.
    yield {"command": "top", "datasets": many, "key": "coded", "weight": "money"}
    pair = {"command": "compare", "before": few, "after": edited}
    yield {**pair, "round": 2}
    yield {**pair, "id": "coded", "tolerance": [0.1, "1s"], "memory": "100kB"}
    for name, text in (("a.csv", "k,w\na,1.5\n"), ("a.jsonl", '{"k": "a", "w": 1.5}')):
        (scratch / name).write_text(text)
        yield {"command": "top", "datasets": str(scratch / name), "key": "k", "weight": "w"}
    yield {"command": "explain", "before": few, "after": edited, "weight": "float", "over": "id"}
    rows = str(scratch / "rows.sketch")
    yield {"command": "encode", "datasets": edited, "rows": True, "id": "id", "output": rows}
    yield {"command": "compare", "before": few, "after": rows, "id": "id"}


def _write(path: Path, rows: int) -> str:
    """Write a column of each kind. The last rows, which a ledger turns away, weigh the most."""
    numbers = np.arange(rows)
    weights = 1 + 1_000_000 // (rows - numbers) ** 2
    columns = {
        "id": numbers,
        "unsigned": ~numbers.astype(np.uint64),
        "text": pa.array(numbers).cast(pa.string()),
        "coded": pa.array(numbers % 3).cast(pa.string()),
        "at": numbers.astype("datetime64[us]"),
        "list": pa.FixedSizeListArray.from_arrays(numbers, 1).cast(pa.list_(pa.int64())),
        "int32": weights.astype(np.int32),
        "money": pa.array(weights / 4).cast(pa.decimal128(12, 2)),
        "wide": pa.array(weights).cast(pa.decimal128(38, 18)),
        "float": weights / 3,
    }
    pq.write_table(pa.table(columns), path, use_dictionary=["coded"])
    return str(path)


@contextmanager
def _without_notes() -> Iterator[None]:
    """The notes of these jobs are about data that the user has never seen."""
    log = logging.getLogger("distsketch")
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled
