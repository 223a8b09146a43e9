"""Periods of a zoned timestamp are named, chosen and counted on the column's own clock."""

import datetime as dt
import json

import pyarrow as pa
import pytest

from distsketch.folders import labels
from tests.helpers import write


def encode(cli, tmp_path, by, start, step, count):
    """Sketch one row at each of some instants, from `start` in UTC, recorded in Berlin's zone."""
    times = [start.replace(tzinfo=dt.UTC) + number * step for number in range(count)]
    at = pa.array(times, pa.timestamp("us", "Europe/Berlin"))
    write(tmp_path / "d.parquet", at=at, k=["a"] * count)
    cli("encode", "d.parquet", "--key", "k", "--by", by, "-o", "s", "-k", 3, "--epsilon", 1)


def history(cli, *options):
    done = cli("history", "s", "a", "--format", "json", *options)
    found = json.loads(done.out)
    return dict(zip(found["periods"], found["items"][0]["estimates"], strict=True)), done.err


def test_a_filter_chooses_the_local_month(cli, tmp_path):
    by = "date_trunc('month', at) as m"
    encode(cli, tmp_path, by, dt.datetime(2024, 9, 1, 12), dt.timedelta(days=1), 91)
    for where in ("month(m) = 10", "m=2024-10-01", "m=2024-10-01T00:00:00+02:00"):
        totals, notes = history(cli, "--where", where)
        assert totals == {"2024-10-01T00:00:00+02:00": 31}
        assert "missing" not in notes


def test_only_absent_days_are_missing_when_the_clocks_change(cli, tmp_path):
    by = "date_trunc('day', at) as day"
    encode(cli, tmp_path, by, dt.datetime(2024, 10, 26, 12), dt.timedelta(days=1), 4)
    next((tmp_path / "s").glob("day=2024-10-28*")).unlink()
    assert "1 missing: 2024-10-28T00:00:00." in history(cli)[1]


def test_an_hour_that_the_clocks_repeat_is_two_periods_in_order(cli, tmp_path):
    encode(cli, tmp_path, "at", dt.datetime(2024, 10, 26, 23), dt.timedelta(hours=1), 3)
    totals, notes = history(cli)
    assert [period[11:] for period in totals] == [
        "01:00:00+02:00",
        "02:00:00+02:00",
        "02:00:00+01:00",
    ]
    for period in totals:
        assert history(cli, "--where", f"at={period}")[0] == {period: 1}
    for clock in ("hour(at) = 2", "at < '2024-10-27 03:00'"):
        mixed = f"at > '2024-10-27T00:00:00Z' and {clock}"
        assert history(cli, "--where", mixed)[0] == {"2024-10-27T02:00:00+01:00": 1}
    assert "missing" not in notes


def zoned(path, zone, day=1):
    at = pa.array([dt.datetime(2024, 2, day, 12, tzinfo=dt.UTC)], pa.timestamp("us", zone))
    write(path, at=at, k=["a"])


def test_new_files_must_have_the_zone_of_the_folder(cli, tmp_path):
    encode = ["encode", "d", "--key", "k", "--by", "date(at) as day", "-o", "s", "-k", 3]
    zoned(tmp_path / "d/1.parquet", "Europe/Berlin")
    cli(*encode)
    zoned(tmp_path / "d/2.parquet", "Asia/Tokyo", day=2)
    assert "is Asia/Tokyo in the new rows, but Europe/Berlin in" in cli(*encode, status=1).err
    assert [path.name for path in (tmp_path / "s").glob("*.sketch")] == ["day=2024-02-01.sketch"]
    zoned(tmp_path / "d/1.parquet", "Asia/Tokyo")  # All of it is rewritten, so the folder follows.
    cli(*encode, "--overwritten", "forget")
    zoned(tmp_path / "d/3.parquet", "Asia/Tokyo", day=3)
    cli(*encode)


@pytest.mark.parametrize(("key", "status"), [("hour(at)", 1), ("k", 0)])
def test_a_diff_across_zones_stops_unless_only_the_periods_are_local(cli, tmp_path, key, status):
    for name, zone in {"a": "Europe/Berlin", "b": "Asia/Tokyo"}.items():
        zoned(tmp_path / f"{name}.parquet", zone)
        cli("encode", f"{name}.parquet", "--key", key, "--by", "date(at) as day", "-o", name)
    for after in ("b", "b.parquet") if status else ("b",):
        told = cli("diff", "a", after, status=status).err
        assert "zone is Europe/Berlin in before, but Asia/Tokyo in after" in told


@pytest.mark.parametrize(
    ("time", "zone", "local"),
    [
        ("2024-02-01T00:00:00+00:00", "UTC", "2024-02-01T00:00:00+00:00"),
        ("2024-02-01T00:00:00.000000001+00:00", "-03:30", "2024-01-31T20:30:00.000000001-03:30"),
        ("9999-12-31T23:00:00+00:00", "Asia/Tokyo", "9999-12-31T23:00:00+00:00"),
    ],
)
def test_a_local_name_is_the_same_instant(time, zone, local):
    assert labels.in_zone(time, zone) == local
