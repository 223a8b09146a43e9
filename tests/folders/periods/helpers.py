import datetime as dt

import distsketch
from distsketch.sources.parquet import dataset
from tests.helpers import as_dict, write

SMALL = {"k": 3, "epsilon": 1}
BY_DAY = ["encode", "d", "--key", "k", "--weight", "w", "--by", "date(at) as day", "-o", "s"]
BY_DAY += ["-k", "3", "--epsilon", "1"]
FIRST = {1: {"x": 1}, 2: {"x": 2, "y": 4}, 3: {"y": 8}}


def write_rows(path, *rows):
    """Write rows of (day in February 2024, key, weight)."""
    days, keys, weights = zip(*rows, strict=True)
    times = [dt.datetime(2024, 2, day, 12) for day in days]
    return write(path, at=times, k=list(keys), w=list(weights))


def encode_days(root, **options):
    arguments = root / "d", "date(at) as day", root / "s", "k", "w"
    return distsketch.encode_by(*arguments, **SMALL | options)


def two_files_and_their_sketches(root):
    """Write two files that share a day, whose totals are `FIRST`."""
    write_rows(root / "d" / "a.parquet", (1, "x", 1), (2, "x", 2))
    write_rows(root / "d" / "b.parquet", (2, "y", 4), (3, "y", 8))
    encode_days(root)
    return root


def days(names):
    return [int(name[-2:]) for name in names]


def by_day(folder):
    """Return each day's totals."""
    paths = folder.glob("day=*.sketch")
    return {int(path.stem[-2:]): as_dict(distsketch.load(path).decode(100)) for path in paths}


def watch_reads(monkeypatch):
    """Return a list that gains a file's name each time that some of its row groups are read."""
    names, read = [], dataset.read_shard

    def reading(pieces, **rest):
        names.extend(piece.file.location.name for piece in pieces)
        return read(pieces, **rest)

    monkeypatch.setattr(dataset, "read_shard", reading)
    return names
