"""Answers equal DuckDB's wherever that is cheap, and say so where they do not."""

from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import distsketch
from tests.commands.passes import with_passes
from tests.helpers import BABYNAMES, as_dict, long_tail, write

NAMES = {"key": "name", "weight": "births"}


def largest(folder, key, total, n=100, where="true"):
    """Return DuckDB's n largest totals, and all its totals by key."""
    rows = duckdb.sql(
        f"select {key}, {total} t from read_parquet('{folder}/**/*.parquet') where {where} "
        "group by all order by abs(t) desc"
    ).fetchall()
    return [row[-1] for row in rows[:n]], {r[0] if len(r) == 2 else r[:-1]: r[-1] for r in rows}


def assert_equal(result, expected):
    totals, by_key = expected
    assert [abs(total) for total in result.estimates.tolist()] == [abs(t) for t in totals]
    assert as_dict(result) == {key: by_key[key] for key in result.keys}
    assert result.low.tolist() == result.high.tolist() == result.estimates.tolist()
    assert (result.exact, result.complete) == (True, True)
    assert not result.notes  # Another pass would have been announced.


def test_the_names_and_their_change_are_exact_in_one_pass(place):
    top = distsketch.top(BABYNAMES, **NAMES, n=100, **place)
    assert_equal(top, largest(BABYNAMES, "name", "sum(births)"))
    sides = BABYNAMES / "decade=1990", BABYNAMES / "decade=2010"
    signed = "sum(if(decade = 2010, births, -births))"
    expected = largest(BABYNAMES, "name", signed, where="decade in (1990, 2010)")
    assert_equal(distsketch.diff(*sides, **NAMES, n=100, **place), expected)


@pytest.mark.parametrize("key", [["StockCode"], ["InvoiceNo"], ["Country", "StockCode"]])
def test_the_retail_data_is_exact_in_one_pass(shared, place, key):
    folder = shared / "online-retail"
    result = distsketch.top(f"{folder}/**/*.parquet", key, "Quantity", n=100, **place)
    assert_equal(result, largest(folder, ", ".join(key), "sum(Quantity)"))


def test_flat_data_is_exact_and_complete_while_the_ledger_holds_it():
    keys = np.arange(125_000)
    result = distsketch.top(pa.table({"k": np.append(keys, [7, 99_999])}), "k", n=3)
    assert result.keys[:2] == [7, 99_999]
    assert (result.estimates.tolist(), result.exact, result.complete) == ([2, 2, 1], True, True)
    assert result.summary == "Exact: the 3 largest of 125,000 keys."


def test_a_tie_for_the_last_place_goes_to_the_first_name():
    table = pa.table({"k": [f"key {i:03}" for i in range(500, 0, -1)]})
    assert distsketch.top(table, "k", n=2).keys == ["key 001", "key 002"]


def test_the_table_shows_which_totals_are_exact(cli, tmp_path):
    write(tmp_path / "a.parquet", **long_tail(first={1: 90_000}, last={2: 80_000}))
    lines = cli(
        "top", "a.parquet", "--key", "k", "--weight", "w", "-n", 2, "-k", 100
    ).out.splitlines()
    assert lines[1].split()[:3] == ["1", "90,000", "exact"]
    assert lines[2].split()[2] == "±"


def test_a_size_asks_for_the_sketch_and_exact_for_the_truth_all_the_same():
    table = pa.table(long_tail(first={1: 90_000}, last={2: 80_000}))
    for size in ({"k": 100}, {"epsilon": 0.05}):
        rough = distsketch.top(table, "k", "w", n=2, **size)
        assert (rough.exact, rough.complete) == (False, True)
    result, passes = with_passes("top", datasets=table, key="k", weight="w", n=2, k=9, exact=True)
    assert (as_dict(result), passes) == ({1: 90_000, 2: 80_000}, ["Counting"])


def test_exact_decimals_keep_their_places_through_a_second_pass():
    columns = long_tail(last={2: 80_000})
    columns["w"] = pa.array(columns["w"]).cast(pa.decimal128(22, 0)).view(pa.decimal128(22, 2))
    result = distsketch.top(pa.table(columns), "k", "w", n=1, exact=True)
    assert str(result.estimates[0]) == "800.00"
    assert result.estimates[0] == Decimal(800)


@pytest.mark.parametrize("size", [{}, {"k": 100}])
def test_five_cents_are_found_between_two_ledgers_of_a_million_floats(size):
    rng = np.random.default_rng(0)
    ids, amounts = np.arange(1_000_000), rng.exponential(10_000, 1_000_000).round(2)
    before, order = pa.table({"k": ids, "w": amounts.copy()}), rng.permutation(len(ids))
    same = distsketch.diff(before, before.take(order), "k", "w", **size)
    assert (same.keys, same.exact, same.complete) == ([], True, True)
    assert ("float rounding" in same.summary) == bool(size)  # Only a sketch rounds its sums.
    changed = [5, 200_000, 400_000, 600_000, 999_999]
    amounts[changed] += 0.01
    result = distsketch.diff(
        before, pa.table({"k": ids, "w": amounts}).take(order), "k", "w", **size
    )
    assert as_dict(result) == pytest.approx(dict.fromkeys(changed, 0.01), rel=1e-5)
