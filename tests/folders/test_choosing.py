"""A folder of sketches is a table."""

import numpy as np
import pyarrow as pa
import pytest

import distsketch
from distsketch.folders import labels
from distsketch.folders.calendars import Calendar
from tests.helpers import as_dict, sketch_of, write

JSON, SMALL = ["--format", "json"], {"k": 3, "epsilon": 1}


@pytest.fixture
def days(tmp_path):
    for day in (1, 2, 4, 5, 6):
        sketch_of(["x"], [10**day], **SMALL).save(tmp_path / "s" / f"day=2024-02-0{day}.sketch")
    return tmp_path / "s"


def test_filters_choose_sketches_and_the_note_names_what_is_missing(cli, days):
    where = ["--where", "day>=2024-02-02", "--where", "day<2024-02-06"]
    run = cli("query", "s", "x", *where, *JSON)
    assert run.totals == {"x": 110_100}
    assert run.err == "3 periods, day=2024-02-02 to 2024-02-05. 1 missing: 2024-02-03.\n"
    cli("merge", "s", "--where", "day in ('2024-02-01', '2024-02-06')", "-o", "two.sketch")
    assert cli("decode", "two.sketch", *JSON).totals == {"x": 1_000_010}


def test_diff_says_what_each_side_has_and_what_both_have(cli, days):
    cli("history", "s", "-o", "s/report.html")
    run = cli("diff", "s", "--before", "day<=2024-02-04", "--after", "day>=2024-02-04", *JSON)
    assert run.totals == {"x": 1_100_000 - 110}
    assert run.err.splitlines() == [
        "Before: 3 periods, day=2024-02-01 to 2024-02-04. 1 missing: 2024-02-03.",
        "After: 3 periods, day=2024-02-04 to 2024-02-06.",
        "On both sides, so left out of the difference: s/day=2024-02-04.sketch.",
    ]


def test_merge_takes_paths_and_sketches(days):
    one = distsketch.load(days / "day=2024-02-01.sketch")
    assert as_dict(distsketch.merge(days, minus=one).decode()) == {"x": 1_110_100}
    assert distsketch.merge(days.glob("*"), where="day<2024-02-02") == one
    with pytest.raises(distsketch.DistsketchError, match="count twice"):
        distsketch.merge([one, days])


def test_a_filter_that_cannot_choose_is_an_error(cli, days):
    assert "labels: day" in cli("query", "s", "x", "--where", "dya>1", status=2).err
    none = cli("query", "s", "x", "--where", "day>2025-01-01", status=1).err
    assert "They run from day=2024-02-01 to 2024-02-06" in none
    sketch_of(["x"], **SMALL).save(days / "extra.sketch")
    assert "s/extra.sketch" in cli("query", "s", "x", "--where", "day>2024-02-01", status=2).err


def test_folders_above_a_sketch_are_labels_too(cli, tmp_path):
    for shop, day in [("a", 1), ("a", 3), ("b", 1), ("b", 2), ("b", 3)]:
        sketch_of(["x"], [day], **SMALL).save(tmp_path / f"shop={shop}" / f"day={day}.sketch")
    run = cli("query", "shop=*", "x", "--where", "shop=a", *JSON)
    assert run.totals == {"x": 4}
    assert "1 missing: 2." in run.err
    assert distsketch.history(tmp_path / "shop=*").estimates.tolist() == [[2, 2, 6]]


@pytest.mark.parametrize(
    ("values", "where", "missing"),
    [
        ("2024-02-28 2024-03-02", "", "2024-02-29 2024-03-01"),
        ("2024-02-02 2024-02-03", "p>=2024-02-01", "2024-02-01"),
        ("2024-02-02 2024-02-03", "p<=2024-02-04", "2024-02-04"),
        ("2024-01-01 2024-01-08 2024-01-22", "", "2024-01-15"),
        ("2023-12-01 2024-02-01", "", "2024-01-01"),
        ("2023-11 2024-01", "p>2023-01", " ".join(f"2023-{m:02}" for m in [*range(2, 11), 12])),
        ("20240130 20240202", "", "20240131 20240201"),
        ("2024-02-01T22:00:00 2024-02-02T00:00:00", "", "2024-02-01T23:00:00"),
        ("2024-02-01T00:00:00+00:00 2024-02-03T00:00:00+00:00", "p<2024-02-03",
         "2024-02-02T00:00:00+00:00"),
        ("1980 1990 2010", "p<2015", "2000"),
        ("2020-01-01 2021-01-01 2023-01-01", "p>=2020-01-01", "2022-01-01"),
        ("08 10", "p<11", "09"),
    ],
)  # fmt: skip
def test_missing_periods_follow_the_folders_own_calendar(values, where, missing):
    runs = Calendar.of(values.split()).missing("p", where.split())
    assert [period for run in runs for period in run] == missing.split()


@pytest.mark.parametrize("values", [["3", "17", "204"], ["DE", "FR"], ["2024-13-45"], []])
def test_values_that_are_no_periods_have_none_missing(values):
    assert Calendar.of(values) is None


def test_periods_sort_as_people_expect():
    assert labels.in_order(["10", "-1", "9", "1.5"]) == ["-1", "1.5", "9", "10"]
    assert labels.in_order(["w10", "w9"]) == ["w9", "w10"]


def test_a_key_after_a_file_is_a_key_though_a_folder_has_its_name(cli, days, tmp_path):
    sketch_of(["s", "x"], [3, 4], **SMALL).save(tmp_path / "one/m.sketch")
    assert cli("query", "one/m.sketch", "s", *JSON).totals == {"s": 3}
    assert cli("query", "one/m.sketch", "s", "x", *JSON).totals == {"s": 3, "x": 4}
    both = cli("query", "one", "s", "x", *JSON)
    assert both.totals == {"x": 1_110_114}
    assert "taken for sketches" in both.err


def test_query_sums_the_files_that_a_shell_expanded(cli, days):
    run = cli("query", "s/day=2024-02-04.sketch", "s/day=2024-02-05.sketch", "x", *JSON)
    assert run.totals == {"x": 110_000}
    assert cli("query", "s/day=*[45].sketch", "x", *JSON).totals == run.totals
    assert "taken for a key" in cli("query", "s/day=2024-02-04.sketch", "typo.sketch", "x").err
    assert "at least one key" in cli("query", "s/*4.sketch", "s/*5.sketch", status=2).err


@pytest.mark.parametrize("type_", [np.float16, np.float32, np.float64])
def test_a_float_key_is_found_as_it_was_written(cli, tmp_path, type_):
    keys = np.array([0.1, 0.1, 2.5], type_)
    sketch_of(keys, **SMALL).save(tmp_path / "day=1.sketch")
    sketch_of(pa.table({"a": keys, "b": ["x"] * 3}), **SMALL).save(tmp_path / "pairs.sketch")
    assert list(cli("query", "day=1.sketch", "0.1", "2.5", *JSON).totals.values()) == [2, 1]
    assert cli("query", "pairs.sketch", "0.1,x", *JSON).json["items"][0]["estimate"] == 2
    assert distsketch.history(tmp_path / "day=*", [0.1]).estimates.tolist() == [[2]]


def test_two_ranges_of_one_column_do_not_measure_different_things(cli, tmp_path):
    write(tmp_path / "a.parquet", k=["x", "x"], year=[1, 2])
    for name, where in [("old", "year<2"), ("new", "year>=2"), ("other", "k=x")]:
        cli("encode", "a.parquet", "--key", "k", "--where", where, "-o", f"{name}.sketch")
    assert "different things" not in cli("decode", "new.sketch", "--minus", "old.sketch").err
    assert "different things" not in cli("diff", "old.sketch", "new.sketch").err
    assert "different things" in cli("decode", "new.sketch", "--minus", "other.sketch").err
