"""A file means what its writer recorded."""

import datetime as dt
import json
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsketch import DistsketchError
from distsketch.sources.parquet.times import from_legacy_dates, from_legacy_times
from tests.helpers import totals, write
from tests.sources.planning import planned, values_of

EPOCH = dt.date(1970, 1, 1)
LEGACY = {"version": "3.5.1", "legacyDateTime": "", "legacyINT96": "", "timeZone": "UTC"}


def julian_day(year, month, day):
    """Count the days from 1970 to a Julian date, by the textbook formula for its day number."""
    early = (14 - month) // 12
    year, month = year + 4800 - early, month + 12 * early - 3
    return day + (153 * month + 2) // 5 + 365 * year + year // 4 - 32083 - 2440588


def write_as_spark(path, notes, int96=False, **columns):
    table = pa.table(columns)
    options = {"use_deprecated_int96_timestamps": int96, "store_schema": False}
    with pq.ParquetWriter(path, table.schema, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({f"org.apache.spark.{k}": v for k, v in notes.items()})
    return path


def test_every_legacy_date_keeps_its_year_month_and_day():
    dates = [(y, m, d) for y in range(1, 1582) for m, d in [(1, 1), (2, 28), (3, 1), (12, 31)]]
    dates += [(400, 2, 29), (1582, 10, 4)]
    stored = pa.array([julian_day(*date) for date in dates], pa.date32())
    assert from_legacy_dates(stored).to_pylist() == [dt.date(*date) for date in dates]
    edges = pa.array([julian_day(1500, 2, 29), None, julian_day(1582, 10, 5)], pa.date32())
    meant = [dt.date(1500, 3, 1), None, dt.date(1582, 10, 15)]
    assert from_legacy_dates(edges).to_pylist() == meant


@pytest.mark.parametrize(
    ("name", "zone", "hours"),
    [
        ("UTC", dt.UTC, 0),
        ("GMT+05:30", dt.timezone(dt.timedelta(hours=5.5)), 5.5),
        ("America/Los_Angeles", zoneinfo.ZoneInfo("America/Los_Angeles"), -8),
    ],
)
def test_a_legacy_time_keeps_its_clock_in_the_writers_zone(name, zone, hours):
    days = [julian_day(1000, 1, 1), (dt.date(1800, 1, 1) - EPOCH).days]
    micros = [day * 86_400 * 10**6 - int(hours * 3600) * 10**6 + 7 for day in days]
    meant = [dt.datetime(year, 1, 1, 0, 0, 0, 7, tzinfo=zone) for year in (1000, 1800)]
    stored = pa.array([*micros, 0, None], pa.timestamp("us", "UTC"))
    expected = [*meant, dt.datetime(1970, 1, 1, tzinfo=dt.UTC), None]
    assert from_legacy_times(name, stored).to_pylist() == expected


@pytest.mark.parametrize(
    ("notes", "date_moves", "int96_moves"),
    [
        (LEGACY, True, True),
        ({"version": "2.4.8"}, True, True),
        ({"version": "3.0.1"}, False, True),
        ({"version": "3.5.1"}, False, False),
    ],
)
def test_the_footer_says_which_calendar_spark_used(tmp_path, notes, date_moves, int96_moves):
    day = julian_day(1000, 1, 1)
    times = pa.array([day * 86_400 * 10**6], pa.timestamp("us"))
    path = write_as_spark(
        tmp_path / "a.parquet", notes, True, d=pa.array([day], pa.date32()), t=times
    )
    date = dt.date(1000, 1, 1 if date_moves else 6)
    time = dt.datetime(1000, 1, 1 if int96_moves else 6)
    assert totals(path, ["d", "t"], where=f"d={date}") == {(date, time): 1}


def test_legacy_dates_and_int96_are_right_inside_lists_structs_and_maps(tmp_path):
    day, meant = julian_day(1000, 1, 1), dt.date(1000, 1, 1)
    fine = pd.Timestamp("2020-01-01 00:00:00.000000001")
    fields = [
        ("days", pa.list_(pa.date32())),
        ("by_name", pa.map_(pa.string(), pa.date32())),
        ("at", pa.timestamp("ns")),
    ]

    def rows(date):
        return [None, {"days": [date, None], "by_name": [("a", date)], "at": fine}]

    column = pa.array(rows(day), pa.struct(fields))
    path = write_as_spark(tmp_path / "a.parquet", LEGACY, True, s=column)
    assert values_of(planned(path, "s")) == rows(meant)


def test_a_range_index_counts_in_every_row_group_and_in_filters(tmp_path):
    frame = pd.DataFrame({"w": range(1, 7)}, pd.RangeIndex(50, 20, -5, name="k"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    assert totals(tmp_path, weight="w", where="w>3") == {35: 4, 30: 5, 25: 6}
    assert totals(tmp_path, "w", where="k=45") == {2: 1}


def test_a_range_index_of_other_rows_is_not_used(tmp_path):
    table = pa.Table.from_pandas(pd.DataFrame({"w": [1, 2, 3]}, pd.RangeIndex(3, name="k")))
    pq.write_table(table.slice(1), tmp_path / "a.parquet")
    with pytest.raises(DistsketchError, match="no column 'k'"):
        totals(tmp_path)


def test_a_duration_and_a_zone_that_only_pandas_metadata_records(tmp_path):
    columns = [
        {"name": "d", "numpy_type": "timedelta64[ns]", "pandas_type": "timedelta64"},
        {"name": "t", "pandas_type": "datetimetz", "metadata": {"timezone": "Asia/Tokyo"}},
    ]
    table = pa.table(
        {
            "d": pa.array(np.array([26, 50]) * 3600 * 10**6).view(pa.time64("us")),
            "t": pa.array([0, 3600 * 10**6], pa.timestamp("us", "UTC")),
        }
    )
    with pq.ParquetWriter(tmp_path / "a.parquet", table.schema, store_schema=False) as writer:
        writer.write_table(table)
        notes = json.dumps({"index_columns": [], "columns": columns})
        writer.add_key_value_metadata({"pandas": notes})
    assert totals(tmp_path, "d") == {dt.timedelta(hours=26): 1, dt.timedelta(hours=50): 1}
    assert totals(tmp_path, "d", where="t=1970-01-01T10:00") == {dt.timedelta(hours=50): 1}


def test_names_that_differ_only_in_case_are_one_column(tmp_path, caplog):
    write(tmp_path / "Day=01" / "a.parquet", k=[1], w=[5], user=[{"id": "x"}])
    write(tmp_path / "day=2" / "a.parquet", K=[1], W=[50], User=[{"ID": "x"}])
    assert totals(tmp_path, ["k", "user.id"], "W") == {(1, "x"): 55}
    assert totals(tmp_path, "day", "w") == {"01": 5, "2": 50}
    assert totals(tmp_path, "k", "w", where=["day>1", "w>1"]) == {1: 50}
    assert "missing" not in caplog.text


def test_case_counts_once_a_file_has_both_names(tmp_path, caplog):
    write(tmp_path / "a.parquet", k=[1], w=[5], W=[700])
    write(tmp_path / "b.parquet", k=[1], W=[50])
    assert (totals(tmp_path, weight="w"), totals(tmp_path, weight="W")) == ({1: 5}, {1: 750})
    assert "Column 'w' is missing from 1 file" in caplog.text


def test_a_column_that_cannot_be_read_stops_only_a_job_that_uses_it(tmp_path):
    huge = pl.Series([[1]], dtype=pl.List(pl.Int128))
    frame = pl.DataFrame({"k": [dt.timedelta(hours=26)], "id": huge.list.first(), "ids": huge})
    frame.write_parquet(tmp_path / "a.parquet")
    assert totals(tmp_path) == {dt.timedelta(hours=26): 1}
    with pytest.raises(DistsketchError, match=r"a\.parquet, column 'id': 128-bit"):
        totals(tmp_path, "id")
    periods = pd.DataFrame(
        {"k": ["month"], "month": pd.period_range("2020-01", periods=1, freq="M")}
    )
    periods.to_parquet(tmp_path / "b.parquet")
    assert totals(tmp_path / "b.parquet", where="k='month'") == {"month": 1}
