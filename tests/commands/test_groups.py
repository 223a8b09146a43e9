"""--per: the top within each group."""

import datetime as dt
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import distsketch
from distsketch import DistsketchError
from tests.helpers import long_tail, write

SALES = {
    "g": ["uk", "uk", "uk", "fr", None, "fr"],
    "k": ["tea", "jam", "egg", "egg", "tea", "tea"],
    "w": [9, 7, 1, 3, 2, -4],
}
PER = ["top", "s.parquet", "--key", "k", "--weight", "w", "--per", "g", "-n", 2]
EXPECTED = [
    ("fr", "tea", -4),
    ("fr", "egg", 3),
    ("uk", "tea", 9),
    ("uk", "jam", 7),
    (None, "tea", 2),
]


@pytest.fixture
def sales(tmp_path):
    return write(tmp_path / "s.parquet", **SALES)


def lines_of(result):
    return list(zip(result.groups, result.keys, result.estimates.tolist(), strict=True))


def test_n_counts_within_each_group(sales, cluster):
    result = distsketch.top(sales, "k", "w", per="g", n=2)
    assert lines_of(result) == EXPECTED
    assert (result.rows, result.exact, result.complete) == (6, True, True)
    assert result.to_arrow().column_names == ["group", "key", "estimate", "low", "high"]
    there = distsketch.top(sales, "k", "w", per="g", n=2, scheduler=cluster.address)
    lazy = distsketch.top(sales, "k", "w", per="g", n=2, compute=False)
    assert lines_of(there) == lines_of(lazy.compute(scheduler="sync")) == EXPECTED
    assert distsketch.top(sales, "k").groups is None


def test_every_format_has_the_group(cli, sales):
    answer = cli(*PER, "--format", "json").json
    assert [(i["group"], i["key"], i["estimate"]) for i in answer["items"]] == EXPECTED
    assert [(g["group"], g["rows"]) for g in answer["groups"]] == [("fr", 2), ("uk", 3), (None, 1)]
    assert cli(*PER, "--format", "csv").out.splitlines()[1] == '"fr","tea",-4,-4,-4'
    table = cli(*PER).out
    assert [line.split()[:3] for line in table.splitlines()[:2]] == [
        list("gkw"),
        ["fr", "tea", "-4"],
    ]
    assert "all 3 groups" in table
    assert cli(*PER, "--format", "html").out.count("<svg") == 3


def test_no_rows_give_no_groups(cli, sales):
    answer = cli(*PER, "--where", "w>100", "--format", "json").json
    assert (answer["items"], answer["groups"], answer["exact"]) == ([], [], True)


@pytest.mark.parametrize(
    "groups",
    [[-5, 2, 10], [-0.5, 2.0, 10.0], [Decimal("-1"), Decimal("2.5"), Decimal("10")], [False, True]],
)
def test_groups_come_in_the_order_of_their_values(groups):
    table = pa.table({"g": groups[::-1], "k": [0] * len(groups)})
    assert distsketch.top(table, "k", per="g").groups == groups


def test_groups_with_other_decimal_places_share_one_column():
    table = pa.table({"g": [1, 2], "k": [0, 0], "w": [Decimal("3.00"), Decimal("0.25")]})
    assert list(map(str, distsketch.top(table, "k", "w", per="g").estimates)) == ["3.00", "0.25"]


def test_a_group_can_be_an_expression_and_a_change_can_have_groups():
    times = [dt.datetime(2024, 1, day, hour) for day, hour in [(1, 9), (2, 9), (2, 15)]]
    table = pa.table({"at": times, "k": ["a", "a", "b"], "w": [5, 7, 1]})
    sides = {"before_where": "at < '2024-01-02'", "after_where": "at >= '2024-01-02'"}
    result = distsketch.diff(table, key="k", weight="w", per="hour(at) as hour", **sides)
    assert lines_of(result) == [(9, "a", 2), (15, "b", 1)]
    assert (result.before, repr(result).split()[0]) == ([5, 0], "hour")


def test_a_small_group_is_not_drowned_by_a_large_one():
    large = long_tail(last={2: 80_000})
    rows = len(large["k"])
    table = pa.concat_tables(
        [
            pa.table({"g": np.zeros(rows, int), **large}),
            pa.table({"g": [1, 1], "k": [7, 8], "w": [2, 1]}),
        ]
    )
    result = distsketch.top(table, "k", "w", per="g", n=2, k=20)
    assert lines_of(result)[2:] == [(1, 7, 2), (1, 8, 1)]
    assert "Keys may be missing in 1 of 2 groups: 0 under" in result.summary
    exact = distsketch.top(table, "k", "w", per="g", n=1, exact=True)
    assert lines_of(exact) == [(0, 2, 80_000), (1, 7, 2)]


def test_ledgers_share_their_room_and_small_groups_stay_exact():
    keys = np.arange(18 * 125_000 + 9)  # Each group would fit a ledger of its own.
    groups, weights = keys // 125_000, np.where(keys % 125_000, 1, 900)
    table = pa.table({"g": groups, "k": keys, "w": weights})
    result = distsketch.top(table, "k", "w", per="g", n=1, k=20)
    assert lines_of(result) == [(group, 125_000 * group, 900) for group in range(19)]
    assert result.threshold > 0


def test_a_thousand_groups_work_and_too_many_are_refused():
    table = pa.table({"g": np.arange(5000) % 1000, "k": np.arange(5000), "w": np.arange(5000)})
    assert distsketch.top(table, "k", "w", per="g", n=1).keys == list(range(4000, 5000))
    with pytest.raises(DistsketchError, match="more than 2,000 values"):
        distsketch.top(table, "g", per="k")


def test_a_sketch_has_no_groups(sales):
    with pytest.raises(DistsketchError, match="--per needs the rows"):
        distsketch.diff(distsketch.encode(sales, "k"), sales, per="g")


def test_revenue_in_each_country_of_the_retail_data_is_one_command(shared):
    files, revenue = f"{shared}/online-retail/**/*.parquet", "Quantity * UnitPrice"
    expected = duckdb.sql(
        f"select Country, StockCode, sum({revenue}) t from '{files}' group by 1, 2 qualify "
        "row_number() over (partition by Country order by abs(t) desc, StockCode) <= 3 "
        "order by 1, abs(t) desc, 2"
    ).fetchall()
    assert lines_of(distsketch.top(files, "StockCode", revenue, per="Country", n=3)) == expected
