"""Wrote the folders beside it. It is run with a release on the path, a folder's name and a --by.

A sketch knows its files by their paths, sizes and times. So the data is read from fsspec's memory,
where those can be the same on every machine. The folders are never written again.
"""

import datetime as dt
import sys
from pathlib import Path

import fsspec

HERE = Path(__file__).parent
DATA = "memory://released-periods"
OPTIONS = ["--key", "k", "--weight", "w", "--where", "w>0", "-k", "3", "--epsilon", "1"]


def put(path, source):
    """Put one of the Parquet files beside this script into the data."""
    memory = fsspec.filesystem("memory")
    memory.pipe_file(f"{DATA}/{path}", (HERE / source).read_bytes())
    stored = memory.store[f"/released-periods/{path}"]
    stored.created = stored.modified = dt.datetime(2024, 2, 1, tzinfo=dt.UTC)


def put_data():
    put("day=1/a.parquet", "a.parquet")
    put("day=2/a.parquet", "a.parquet")
    put("day=2/b.parquet", "b.parquet")


if __name__ == "__main__":
    from distsketch.cli.main import main

    put_data()
    folder, by = sys.argv[1:]
    sys.argv[1:] = ["encode", DATA, *OPTIONS, "--by", by, "-o", str(HERE / folder)]
    main()
