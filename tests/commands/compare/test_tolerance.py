import datetime as dt
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsketch import DistsketchError, compare, encode

NOON = 1_700_000_000 * 10**9
MAP = pa.map_(pa.string(), pa.float64())


def one(value, type_=None):
    return pa.array([value], type_)


@pytest.mark.parametrize(
    ("before", "after", "tolerance", "equal"),
    [
        (one(1.0), one(1.1), 0.1, True),
        (one(1.0), one(math.nextafter(1.1, 2)), 0.1, False),
        (one(Decimal("1234567.10")), one(1234567.11), "0.01", True),
        (one(Decimal("1.000000000000000000001")), one(1), 1e-21, True),
        (one(Decimal("1.000000000000000000002")), one(1), 1e-21, False),
        (one(Decimal("0.30000000000000004")), one(0.1 + 0.2), 1e-20, True),
        (one(Decimal(10**37)), one(Decimal(10**37 + 1)), 1e-6, False),
        (one(2**63 - 1), one(2**63, pa.uint64()), 1, True),
        (one(-(2**63)), one(2 - 2**63), 1, False),
        (one(0.1), one(0.1, pa.float32()), 1e-8, True),
        (one(1e300), one(1e300), 1e-9, True),
        (one(math.inf), one(math.inf), 1, True),
        (one(math.nan), one(math.nan), 1, True),
        (one(math.nan), one(0.0), 1, False),
        (one(None, pa.float64()), one(0.0), 1, False),
        (one(True), one(False), 1, False),
        (one(1.0).dictionary_encode(), one(2), 1, True),
        (one(NOON, pa.timestamp("ns")), one(NOON + 1, pa.timestamp("ns")), "1ns", True),
        (one(NOON, pa.timestamp("ns")), one(NOON + 2, pa.timestamp("ns")), "1ns", False),
        (one(2, pa.timestamp("s")), one(0, pa.timestamp("us")), dt.timedelta(seconds=2), True),
        (one(0, pa.timestamp("s")), one(1, pa.timestamp("s")), 5, False),
        (one(0, pa.timestamp("s")), one(1, pa.duration("s")), "5s", False),
        (one(0), one(1), "5s", False),
        (one(dt.date(2024, 1, 1)), one(dt.datetime(2024, 1, 1, 1)), [1e-6, "1h"], True),
        (one(dt.time(1)), one(dt.time(1, 2)), "1.5min", False),
        (one([1.0, None, 2.0]), one([1.5, None, 1.5]), 0.5, True),
        (one([1.0, 2.0]), one([2.0, 1.0]), 0.5, False),
        (one([1.0]), one([1.0, 1.0]), 0.5, False),
        (one([{"a": 1, "b": [5]}]), one([{"B": [6], "c": None, "a": 0}]), 1, True),
        (one([("a", 1), ("b", 5)], MAP), one([("b", 6), ("a", 0)], MAP), 1, True),
        (one([("a", 1), ("b", 5)], MAP), one([("b", 1), ("a", 5)], MAP), 1, False),
    ],
)
def test_values_no_further_apart_are_equal_and_any_others_differ(before, after, tolerance, equal):
    tables = [pa.table({"id": [1], "v": values}) for values in (before, after)]
    assert compare(*tables, tolerance=tolerance).equal == equal
    assert compare(*tables, "id", tolerance=tolerance).columns == ({} if equal else {"v": 1})


def test_noise_is_no_change_and_every_cent_is_at_the_limit():
    cents = np.arange(20_000)
    before = pa.table({"id": cents, "v": cents / 100})
    noise = np.random.default_rng(0).uniform(-1e-10, 1e-10, len(cents))
    noisy = pa.table({"id": cents, "v": cents / 100 + noise + (cents == 7) * 1e-9})
    assert compare(before, noisy, "id", tolerance=2e-10).counts["changed"] == 1
    assert compare(before.select(["v"]), noisy.select(["v"]), tolerance=0.05).equal
    dearer = pa.table({"id": cents, "v": (cents + 1) / 100})
    assert compare(before, dearer, "id", tolerance=0.01).equal
    assert compare(before, dearer, "id", tolerance=0.00999).counts["changed"] == len(cents)
    # With no id, each value must pair with its neighbour, and not with its exact equal.
    assert compare(before.select(["v"]), dearer.select(["v"]), tolerance=0.01).equal


def test_ids_are_exact():
    comparison = compare(pa.table({"id": [1.0]}), pa.table({"id": [1.1]}), "id", tolerance=1)
    assert comparison.counts == {"removed": 1, "added": 1, "changed": 0}


@pytest.mark.parametrize("tolerance", [-1, "2 weeks", "1e999", math.nan, True, [1, 2], "", {}])
def test_a_tolerance_that_makes_no_sense_is_refused(tolerance):
    with pytest.raises(DistsketchError, match="--tolerance"):
        compare(pa.table({"v": [1]}), pa.table({"v": [1]}), tolerance=tolerance)


def test_it_goes_with_neither_a_sketch_nor_rounding():
    table = pa.table({"v": [1]})
    with pytest.raises(DistsketchError, match="needs two datasets"):
        compare(encode(table, rows=True), table, tolerance=1)
    with pytest.raises(DistsketchError, match="not both"):
        compare(table, table, tolerance=1, round=2)


def test_the_command_line_and_a_job_file_take_both_kinds(cli, tmp_path):
    for name, shift in (("a", 0), ("b", 1)):
        at = pa.array([shift], pa.timestamp("ms"))
        pq.write_table(pa.table({"v": [shift / 1e7], "at": at}), f"{name}.parquet")
    cli("compare", "a.parquet", "b.parquet", "--tolerance", "1e-6", status=3)
    cli("compare", "a.parquet", "b.parquet", "--tolerance", "1e-6", "--tolerance", "2s")
    job = 'command = "compare"\nbefore = "a.parquet"\nafter = "b.parquet"\ntolerance = [1e-6, "2s"]'
    (tmp_path / "job.toml").write_text(job)
    cli("submit", "job.toml")
