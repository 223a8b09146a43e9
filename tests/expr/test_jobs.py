"""Expressions in whole jobs, on files."""

import datetime as dt
import subprocess
import sys
from decimal import Decimal

import pyarrow as pa
import pytest

from distsketch import DistsketchError
from tests.helpers import ROOT, totals, write

SALES = {
    "country": ["FR", "fr", "De", None],
    "quantity": [2, 1, -1, 3],
    "price": [Decimal("0.10"), Decimal("0.20"), Decimal("5.00"), Decimal("1.05")],
    "tags": [["a", "b"], ["a"], [], None],
}
REVENUE = ["--key", "lower(country) as place", "--weight", "quantity * price"]


@pytest.fixture
def sales(tmp_path):
    return write(tmp_path / "sales" / "a.parquet", {"row_group_size": 2}, **SALES).parent


def test_keys_weights_and_filters_are_computed(sales):
    for source in (sales, pa.table(SALES)):
        assert totals(source, "lower(country)", "quantity * price") == {
            "fr": Decimal("0.40"),
            "de": Decimal("-5.00"),
            None: Decimal("3.15"),
        }
        assert totals(source, "unnest(tags) as tag", "2.5") == {"a": 5, "b": Decimal("2.5")}
        assert totals(source, "quantity * price", where="country in ('FR', 'x') or price > 2") == {
            Decimal("0.20"): 1,
            Decimal("-5.00"): 1,
        }


def test_a_sketch_reads_other_data_with_its_own_expressions(cli, sales, tmp_path):
    cli("encode", sales, *REVENUE, "--where", "quantity in (1, 2)", "-o", "old.sketch")
    again = cli("decode", "old.sketch", "--data", sales, "--exact", "--format", "json")
    assert {key: float(total) for key, total in again.totals.items()} == {"fr": 0.4}
    write(tmp_path / "new.parquet", country=["Fr"], quantity=[10], price=[Decimal("0.5")])
    change = cli("diff", "old.sketch", "new.parquet", "--after", "true", "--format", "json")
    assert {key: float(total) for key, total in change.totals.items()} == {"fr": 4.6}


def test_a_column_with_just_that_name_wins(tmp_path):
    columns = {"a": [1], "b": [2], "a + b": [10], "sold as new": ["yes"], "a-b": [5]}
    path = write(tmp_path / "a.parquet", **columns)
    assert totals(path, "sold as new", "a + b", where="a-b>0") == {"yes": 10}
    assert totals(path, "a + b as c", "a+b") == {10: 3}


def test_a_bare_word_that_names_a_column_has_two_readings(cli, tmp_path):
    path = write(tmp_path / "a.parquet", k=[0, 1], a=["b", "x"], b=["y", "x"], n=[1, 5])

    def top(where, status=0):
        return cli("top", path, "--key", "k", "--where", where, "--format", "json", status=status)

    assert top("a = 'b'").totals == {0: 1}
    assert top("a = b", status=2).err.count("'(a = b)'") == 1
    assert "'(a = lower(b))'" in top("a = lower(b)", status=2).err
    assert (top("(a = b)").totals, top("(a = b)").err, top("a = 'b'").err) == ({1: 1}, "", "")
    assert top("n > k * 2 + 1").totals == {1: 1}
    assert "'(n > k)'" in top("n > k", status=2).err


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("hour in (9, 10)", [0, 1]),
        ("hour between 9 and 10 and k > 0", [1]),
        ("(hour = 9 and k = 0) or hour::int % 10 = 0", [0, 1]),
        ("month(day) = 1 and lower(s) = 'x'", [0]),
        ("HOUR::int > 99 or day < '2000-01-01'", []),
    ],
)
def test_partitions_that_an_expression_rules_out_are_not_read(tmp_path, where, kept):
    for k, folder in enumerate(["day=2024-01-31/hour=09", "day=2024-02-01/hour=10"]):
        write(tmp_path / folder / "a.parquet", k=[k], s=["X"])
    write(tmp_path / "day=2024-03-01/hour=11/a.parquet", k=[2]).write_bytes(b"damaged")
    assert sorted(totals(tmp_path, where=where)) == kept


def test_files_that_store_a_number_in_several_ways_compute_alike(tmp_path):
    write(tmp_path / "a.parquet", n=[7])
    write(tmp_path / "b.parquet", n=[7.0])
    write(tmp_path / "c.parquet", other=[1])
    assert totals(tmp_path, "coalesce(n // 2, 0)") == {3.5: 2, 0: 1}


def test_files_in_different_zones_need_the_zone_named(tmp_path):
    late = [dt.datetime(2024, 1, 1, 23, tzinfo=dt.UTC)]
    for name, zone in (("a", "UTC"), ("b", "Asia/Tokyo")):
        write(tmp_path / f"{name}.parquet", at=pa.array(late, pa.timestamp("us", zone)))
    assert totals(tmp_path / "b.parquet", "date(at)") == {dt.date(2024, 1, 2): 1}
    with pytest.raises(DistsketchError, match=r"a\.parquet.*b\.parquet.*at time zone"):
        totals(tmp_path, "date(at)")
    assert totals(tmp_path, "date(at at time zone 'UTC')") == {dt.date(2024, 1, 1): 2}


def test_the_type_of_a_result_is_checked_before_any_row_is_read(cli, tmp_path):
    path = write(tmp_path / "a.parquet", n=[0])
    assert (
        "1 // n || 'x'" in cli("top", path, "--key", "n", "--weight", "1 // n || 'x'", status=1).err
    )
    overflow = cli("top", path, "--key", "n - 9223372036854775807 - 2", status=1).err
    assert "a.parquet" in overflow
    assert "overflows" in overflow


@pytest.mark.parametrize("key", ["lower(country.code)", "/* it's text */ country + 1 -- isn't it"])
def test_every_column_in_use_has_its_type_when_the_job_is_planned(cli, sales, key):
    assert "not text" in cli("top", sales, "--key", key, status=2).err


def test_a_weight_that_is_not_finite_can_be_filtered_out_as_the_error_says():
    table = pa.table({"k": [0, 1, 2], "a": [0, -1, 3], "b": [0, 0, 2]})
    assert totals(table, weight="a / b", where=["a / b!=NaN", "a / b!=-inf"]) == {2: 1.5}


def test_plain_columns_and_simple_filters_do_not_import_the_parser():
    script = """
import sys, pyarrow as pa
from distsketch.expr.query import Query
types = {"two words": [pa.string()], "day": [pa.date32()], "n": [pa.int64()]}
where = ["day>=2024-01-01", "n>-1", "two words=a/b", "two words>9", "two words=New York"]
Query.of(["two words", "day as d"], "n", where).resolved(types, "", types.get)
assert "sqlglot" not in sys.modules
Query.of('lower("two words")', "n * 1.5", "n in (1, 2)").resolved(types, "", types.get)
assert "sqlglot" in sys.modules and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
