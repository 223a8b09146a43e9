"""A worker's preload script, which holds a job in mid-air for as long as a test wants."""

import functools
import inspect
import os
import time
from pathlib import Path

from distsketch.sources.parquet import reader

FOLDER = Path(os.environ["GATE"])
read_piece = inspect.unwrap(reader._read_piece)  # Dask runs a preload script twice.


@functools.wraps(read_piece)
def held(*arguments):
    for columns in read_piece(*arguments):
        yield columns
        if (FOLDER / "hold").exists():
            (FOLDER / f"held-{os.getpid()}").touch()
        while (FOLDER / "hold").exists():
            time.sleep(0.02)


reader._read_piece = held
