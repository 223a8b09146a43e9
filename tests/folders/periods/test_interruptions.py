"""Kills, and two runs at once."""

import itertools
import os
import random
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from distsketch.folders.periods import reader
from distsketch.folders.periods.folder import Folder
from distsketch.storage.location import Location
from tests.folders.periods.helpers import by_day, encode_days, watch_reads, write_rows
from tests.helpers import ROOT

# Dies with no chance to clean up, just before or just after a file is renamed into place.
KILLED = """
import itertools, os, pathlib, signal, sys
from distsketch.folders.periods import reader
from tests.folders.periods.helpers import encode_days

points, rename, reader._LEAST_STEP_ROWS = itertools.count(), os.replace, 1

def point(target):
    if target.startswith(sys.argv[1]) and next(points) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

def replace(source, target):
    point(str(target)), rename(source, target), point(str(target))

os.replace = replace
encode_days(pathlib.Path(sys.argv[1]))
"""
EXPECTED = {day: {"x": 2**day + (day > 1) * 2 ** (day + 9), "late": day} for day in range(1, 5)}


@pytest.fixture
def root(tmp_path, monkeypatch):
    """Files that each span two days, and one with late rows for all. Each is a step."""
    monkeypatch.setattr(reader, "_LEAST_STEP_ROWS", 1)
    for day in range(1, 5):
        spill = [(day + 1, "x", 2 ** (day + 10))] if day < 4 else []
        write_rows(tmp_path / "d" / f"{day}.parquet", (day, "x", 2**day), *spill)
    write_rows(tmp_path / "d" / "late.parquet", *[(day, "late", day) for day in range(1, 5)])
    return tmp_path


def before_write(monkeypatch, number, action):
    """Act once, just before the write with this number."""
    writes, write = itertools.count(), Location.write

    def hooked(location, data):
        if next(writes) == number:
            action()
        write(location, data)

    monkeypatch.setattr(Location, "write", hooked)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_runs_that_are_killed_at_random_points_end_with_the_same_sketches(root):
    for point in random.Random(0).sample(range(3, 8), 2):
        command = [sys.executable, "-c", KILLED, os.path.realpath(root), str(point)]
        assert subprocess.run(command, cwd=ROOT, check=False).returncode == -signal.SIGKILL
    encode_days(root)
    assert by_day(root / "s") == EXPECTED


@pytest.mark.parametrize("number", range(11))
def test_a_run_that_stops_at_any_write_resumes(root, monkeypatch, number):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        before_write(patch, number, interrupt)
        encode_days(root)
    reads = watch_reads(monkeypatch)
    encode_days(root)
    assert by_day(root / "s") == EXPECTED
    assert number < 7 or "1.parquet" not in reads


def test_two_runs_at_once_count_each_row_once(root):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(encode_days, [root, root]))
    assert by_day(root / "s") == EXPECTED


@pytest.mark.parametrize("number", [0, 2, 5, 9])
def test_without_a_lock_a_run_in_the_midst_of_another_does_no_harm(root, monkeypatch, number):
    def other_run():
        write_rows(root / "d" / "new.parquet", *[(day, "new", 1) for day in range(1, 5)])
        encode_days(root)

    monkeypatch.setattr(Folder, "locked", lambda _: nullcontext())
    before_write(monkeypatch, number, other_run)
    encode_days(root)
    encode_days(root)
    assert by_day(root / "s") == {day: totals | {"new": 1} for day, totals in EXPECTED.items()}
