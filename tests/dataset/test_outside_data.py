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
    "hive_zeros": {"01": 1, "1": 2},  # Its README says 1 each, but k=1/ holds two rows.
    "markers_stale_metadata": {"y": 2, "x": 1},
    "int96": {dt.datetime(9999, 12, 31): 2, dt.datetime(2020, 1, 1): 1},
    "pandas_index": {"x": 2},
    "nullable_big_ints": {2**53 + 1: 2, 2**53: 1, None: 1},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_that_readers_get_wrong(shared, name):
    assert totals(shared / "layouts" / name) == LAYOUTS[name]


def test_the_other_layouts(shared):
    folder = shared / "layouts"
    assert totals(folder / "decimals", weight="w") == {"x": Decimal("-989.625")}
    assert list(totals(folder / "one_row_group").values()) == [2_000_000]
    coded = totals(folder / "categoricals", n=300)
    assert (list(coded)[:2], list(coded.values())) == (["y", "x"], [4, 2] + [1] * 200)
    with pytest.raises(distsketch.DistsketchError, match="Delta"):
        totals(folder / "delta")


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
