"""Both sides of a change, and changes of one sign."""

import csv
import io

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from tests.commands.passes import with_passes
from tests.helpers import as_dict, long_tail, sketch_of, write

SALES = {
    "day": [1, 1, 1, 2, 2, 2, 3],
    "k": ["tea", "jam", "old", "tea", "jam", "new", "tea"],
    "w": [10, 8, 3, 15, 2, 4, 100],
}
READ = ["--key", "k", "--weight", "w"]
CHANGE = ["diff", "s.parquet", "--before", "day=1", "--after", "day=2", *READ]


@pytest.fixture
def sales(tmp_path):
    return write(tmp_path / "s.parquet", **SALES)


def sides_of(result):
    return dict(zip(result.keys, zip(result.before, result.after, strict=True), strict=True))


def test_one_dataset_gives_both_sides_in_one_pass(sales):
    filters = {"before_where": "day=1", "after_where": "day=2"}
    result, passes = with_passes("diff", before=sales, key="k", weight="w", **filters)
    assert as_dict(result) == {"jam": -6, "tea": 5, "new": 4, "old": -3}
    assert sides_of(result) == {"jam": (8, 2), "tea": (10, 15), "new": (0, 4), "old": (3, 0)}
    assert (result.rows, len(passes)) == (6, 1)


def test_a_row_can_be_on_both_sides_and_where_applies_to_both(sales):
    filters = {"before_where": "day<=2", "after_where": ["day>=2"], "where": "k!=jam"}
    result = distsketch.diff(sales, key="k", weight="w", **filters)
    assert sides_of(result) == {"tea": (25, 115), "old": (3, 0)}


def test_each_of_two_datasets_takes_its_own_filter(sales):
    result = distsketch.diff(sales, pa.table(SALES), "k", "w", before_where="day=1")
    assert sides_of(result)["tea"] == (10, 125)


def test_the_table_has_both_sides_and_the_change_in_percent(cli, sales):
    lines = [line.split()[:5] for line in cli(*CHANGE).out.splitlines()]
    assert lines[0] == ["k", "before", "after", "change", "%"]
    assert lines[1:4] == [
        ["jam", "8", "2", "-6", "-75.0%"],
        ["tea", "10", "15", "+5", "+50.0%"],
        ["new", "0", "4", "+4", "new"],
    ]
    page = cli(*CHANGE, "--format", "html").out
    assert all(text in page for text in ("-75.0%", "day=1", "day=2"))


def test_json_has_the_sides_and_csv_and_parquet_have_them_when_asked(cli, sales, tmp_path):
    item = cli(*CHANGE, "--format", "json").json["items"][0]
    assert item == {"key": "jam", "estimate": -6, "low": -6, "high": -6, "before": 8, "after": 2}
    rows = list(csv.reader(io.StringIO(cli(*CHANGE, "--format", "csv", "--sides").out)))
    assert rows[:2] == [list(item), [str(value) for value in item.values()]]
    cli(*CHANGE, "--sides", "-o", "r.parquet")
    assert pq.read_table(tmp_path / "r.parquet").to_pylist()[0] == item


def test_a_job_file_takes_the_filters_of_the_sides(cli, sales, tmp_path):
    (tmp_path / "j.toml").write_text(
        'command = "diff"\nbefore = "s.parquet"\nkey = "k"\nweight = "w"\nformat = "json"\n'
        'before_where = "day=1"\nafter_where = "day=2"\nsign = "positive"\n'
    )
    assert cli("submit", "j.toml").totals == {"tea": 5, "new": 4}


@pytest.mark.parametrize("filters", [[], ["--before", "day=1"], ["--after", "day=1"]])
def test_one_dataset_needs_both_filters(cli, sales, filters):
    assert "--before and --after" in cli("diff", "s.parquet", *READ, *filters, status=2).err


def test_a_side_with_no_rows_is_noted(cli, sales):
    run = cli("diff", "s.parquet", "--before", "day=0", "--after", "day=2", *READ)
    assert "The before side has no rows" in run.err


def test_sides_are_null_where_unknown_and_exact_fills_them_in():
    before, after = (pa.table(long_tail(last={2: total})) for total in (50_000, 80_000))
    rough = distsketch.diff(before, after, "k", "w", k=100)
    assert (as_dict(rough), sides_of(rough)) == ({2: 30_000}, {2: (None, None)})
    assert sides_of(distsketch.diff(before, after, "k", "w", exact=True)) == {2: (50_000, 80_000)}
    stored = distsketch.encode(before, "k", "w")
    assert sides_of(distsketch.diff(stored, after, exact=True)) == {2: (50_000, 80_000)}


def test_exact_works_on_one_dataset_with_noise_on_both_sides():
    sides = [long_tail(last={2: 50_000}), long_tail(last={2: 80_000, 3: -9_000}, seed=1)]
    table = pa.concat_tables(
        pa.table({**side, "day": np.full(len(side["k"]), day)}) for day, side in enumerate(sides)
    )
    filters = {"before_where": "day=0", "after_where": "day=1"}
    result = distsketch.diff(table, key="k", weight="w", n=2, exact=True, **filters)
    assert as_dict(result) == {2: 30_000, 3: -9_000}
    assert sides_of(result) == {2: (50_000, 80_000), 3: (0, -9_000)}


def test_sign_lists_only_gains_or_only_losses(cli, sales):
    assert cli(*CHANGE, "--sign", "negative", "--format", "json").totals == {"jam": -6, "old": -3}
    assert "no total is negative" in cli("top", "s.parquet", *READ, "--sign", "negative").out
    sketch_of(["a", "b"], [5, -1]).save(sales.with_name("s.sketch"))
    assert cli("decode", "s.sketch", "--sign", "negative", "--format", "json").totals == {"b": -1}
    assert "positive or negative" in cli(*CHANGE, "--sign", "up", status=2).err


def test_sign_is_honest_where_losses_are_lost_in_the_noise_of_gains():
    table = pa.table(long_tail(last={2: 80_000, 3: -9_000, 4: -2}))
    one, two = (distsketch.top(table, "k", "w", n=n, sign="negative", k=100) for n in (1, 2))
    assert (one.keys, one.complete) == ([3], True)
    assert (two.keys, two.complete) == ([3], False)
    assert "may be missing" in two.summary


def test_thousands_of_small_changes_do_not_read_like_no_change():
    ids = np.arange(400_000)
    weights = np.where(ids >= 380_000, 6, 5)
    before, after = (
        pa.table({"k": ids, "w": np.full(len(ids), 5)}),
        pa.table({"k": ids, "w": weights}),
    )
    result = distsketch.diff(before, after, "k", "w", k=10)
    assert (result.keys, result.exact, result.complete) == ([], False, False)
    assert result.summary.startswith("The totals differ")
    assert "All changes sum to +20,000" in result.summary


def test_equal_totals_of_different_numbers_of_rows_are_pointed_out():
    before, after = pa.table({"k": [1, 1], "w": [2, 3]}), pa.table({"k": [1], "w": [5]})
    assert "(2 before and 1 after)" in distsketch.diff(before, after, "k", "w").summary
    assert distsketch.diff(after, after, "k", "w").summary == "Exact: every total is zero."


def test_two_months_of_the_retail_data_are_one_command(cli, shared):
    files = f"{shared}/online-retail/**/*.parquet"
    months = [
        "InvoiceDate >= '2011-10-01' and InvoiceDate < '2011-11-01'",
        "month(InvoiceDate) = 11",
    ]
    items = cli(
        *["diff", files, "--before", months[0], "--after", months[1], "--key", "StockCode"],
        *["--weight", "Quantity", "--format", "json", "-n", 10],
    ).json["items"]
    sums = [f"sum(if({month}, Quantity, 0))" for month in months]
    expected = duckdb.sql(
        f"select StockCode, {sums[0]} b, {sums[1]} a from '{files}' group by 1 "
        "order by abs(a - b) desc, 1 limit 10"
    ).fetchall()
    assert [(item["key"], item["before"], item["after"]) for item in items] == expected
