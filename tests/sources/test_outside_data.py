"""Real datasets, with answers from DuckDB."""

import datetime as dt
import json
from decimal import Decimal

import duckdb
import pytest

import distsketch
from tests.helpers import as_dict, totals

LAYOUTS = {
    "null_and_empty": {"x": 2, None: 2, "y": 1},
    "int_widths": {1: 2, 2: 1, 2**40: 1},
    "hive_null": {None: 2, 1: 1},
    "hive_zeros": {"01": 1, "1": 2},
    "markers_stale_metadata": {"y": 2, "x": 1},
    "int96": {dt.datetime(9999, 12, 31): 2, dt.datetime(2020, 1, 1): 1},
    "pandas_index": {"x": 2},
    "nullable_big_ints": {2**53 + 1: 2, 2**53: 1, None: 1},
    "whole_numbers": {7: 4, 42: 2, None: 1},
}
WEIGHED_LAYOUTS = {
    "pandas_range_index": {101: 12, 100: 10, 102: 7, 105: 7},
    "column_case": {2: 66, 1: 55},
    "unused_int128": {"b": 4, "a": 3},
    "boolean_weight": {"a": 2, "b": 1},
    "duration_weight": {"a": 4, "b": 2},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_that_readers_get_wrong(shared, name):
    assert totals(shared / "layouts" / name) == LAYOUTS[name]


@pytest.mark.parametrize("name", WEIGHED_LAYOUTS)
def test_layouts_with_weights(shared, name):
    assert totals(shared / "layouts" / name, weight="w") == WEIGHED_LAYOUTS[name]


def test_the_other_layouts(shared):
    folder = shared / "layouts"
    assert totals(folder / "decimals", weight="w") == {"x": Decimal("-989.625")}
    assert list(totals(folder / "one_row_group").values()) == [2_000_000]
    coded = totals(folder / "categoricals", n=300)
    assert (list(coded)[:2], list(coded.values())) == (["y", "x"], [4, 2] + [1] * 200)
    assert totals(folder / "delta") == {"live": 1}
    hours = {dt.timedelta(hours=26): 12, dt.timedelta(hours=50): 6, dt.timedelta(hours=1): 3}
    assert totals(folder / "fastparquet_timedelta", "d", "v") == hours
    long = totals(folder / "repeated_long_keys")
    assert [(len(key) >= 10**6, total) for key, total in long.items()] == [(True, 1000)] * 5


@pytest.mark.parametrize(
    ("name", "key"), [("spark_calendars", ["id", "d", "t", "ntz"]), ("int96_and_zoned", "t")]
)
def test_the_same_times_written_two_ways_are_no_change(shared, name, key):
    before, after = (shared / "pairs" / name / f"{side}.parquet" for side in ("before", "after"))
    result = distsketch.diff(before, after, key=key)
    assert (result.exact, list(result.keys)) == (True, [])


def test_every_column_of_apaches_test_files(shared):
    folder, wrong = shared / "parquet-testing", []
    for case in json.loads((folder / "expected.json").read_text()):
        found = totals(folder / case["file"], case["column"], n=case["distinct"] + 1)
        seen = found.pop(None, 0), len(found), list(found.values())[:5]
        if seen != (case["nulls"], case["distinct"], case["top_counts"]):
            wrong.append((case, seen))
    assert wrong == []


@pytest.mark.parametrize("weight", ["Quantity", "Amount"])
def test_exact_retail_totals_equal_duckdb(shared, weight):
    folder = shared / "online-retail" / "data"
    query = f"select StockCode, sum({weight}) s from '{folder}/*/*.parquet' group by 1"
    expected = dict(duckdb.sql(f"{query} order by abs(s) desc limit 50").fetchall())
    result = distsketch.top(folder, key="StockCode", weight=weight, n=50, exact=True)
    assert list(as_dict(result).items()) == list(expected.items())
    assert "23843" not in result.keys
