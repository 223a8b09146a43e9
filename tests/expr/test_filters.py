import datetime as dt
import json
from decimal import Decimal

import pyarrow as pa
import pytest

import distsketch
from distsketch import DistsketchError
from tests.helpers import totals, write

DAYS = [dt.datetime(2024, 1, day, tzinfo=dt.UTC) for day in (1, 2, 3)] + [None]
COLUMNS = {
    "k": [0, 1, 2, 3],
    "n": pa.array([9, 10, 100, None], pa.int8()),
    "big": pa.array([0, 2**63, 2**64 - 1, None], pa.uint64()),
    "x": pa.array([0.1, 0.5, -1, None], pa.float32()),
    "d": [Decimal("1.10"), Decimal("2.00"), Decimal("-3.25"), None],
    "s": ["9", "10", "a and b=c", None],
    "flag": [True, False, True, None],
    "day": [day and day.date() for day in DAYS],
    "at": pa.array(DAYS, pa.timestamp("ms", "Asia/Tokyo")),
    "took": [day and day - DAYS[0] for day in DAYS],
    "two words": ["it's", "", "null", None],
}


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("n>9", [1, 2]),
        ("n < 1000", [0, 1, 2]),
        ("n>=9.5", [1, 2]),
        ("n!=10", [0, 2]),
        (["n>9", "n<100"], [1]),
        ("n>9 and n<100", [1]),
        ("n is null", [3]),
        ("n IS NOT NULL", [0, 1, 2]),
        ("big>9223372036854775808", [2]),
        ("big>-1", [0, 1, 2]),
        ("x=0.1", [0]),
        ("d=1.1", [0]),
        ("d<1.105", [0, 2]),
        ("s<'9'", [1]),
        ("s=9", [0]),
        ("s ~ '^1.$'", [1]),
        ("s !~ 'b.c'", [0, 1]),
        ("s=k-means", []),
        ("s=/k/n", []),
        ("s='null'", []),
        ("s='a and b=c'", [2]),
        ("flag=true", [0, 2]),
        ("day>=2024-01-02", [1, 2]),
        ("at=2024-01-02T09:00", [1]),
        ("at>2024-01-02T00:00:00Z", [2]),
        ("two words='it''s'", [0]),
        ("two words=''", [1]),
        ("took > interval 1 day", [2]),
        ("s=interval 1 day", []),
        ("s=__import__('os').abort()", []),
    ],
)
def test_values_are_read_in_the_columns_type(tmp_path, where, rows):
    for source in (pa.table(COLUMNS), write(tmp_path / "a.parquet", **COLUMNS)):
        assert sorted(totals(source, where=where)) == rows


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("n", "Cannot read the filter"),
        ("n=>1", "Cannot read the filter"),
        ("s!='a' AND 'b'", "true or false, not text"),
        ("n=ten", "'ten' is not a value"),
        ("n=null", "n is null"),
        ("s<9", "'a and b=c' does not convert to a number. To compare text, put the value in"),
        ("s = k", r"two readings.*'\(s = k\)'.*s = 'k'"),
        ('s = "two words"', r"two readings.*\(s = .two words.\)"),
        ("s <> lower(s)", r"two readings.*'\(s <> lower\(s\)\)'.*s != 'lower\(s\)'"),
        ("s = lowr(s)", "two readings"),
        ("s = tea and flag", "two readings"),
        ("s > 9 or false", "two readings"),
        ("s > 2024-01-01 and flag", "two readings"),
        ("s = s is null", "two readings"),
        ("s = n-k", "two readings"),
        ("s = null", "two readings.*'s is null'.*s = 'null'"),
        ("s != NULL", "two readings.*'s is not null'"),
        ("m=1", "no column 'm'"),
    ],
)
def test_a_bad_filter_says_why(where, cause):
    with pytest.raises(DistsketchError, match=cause):
        totals(pa.table(COLUMNS), where=where)


def test_partitions_that_fail_the_filter_are_not_read(tmp_path):
    write(tmp_path / "p=10" / "a.parquet", k=["x"])
    write(tmp_path / "p=9" / "a.parquet", k=["y"]).write_bytes(b"damaged")
    assert totals(tmp_path, where="p>9") == {"x": 1}
    assert totals(tmp_path, where="p>10") == {}


@pytest.mark.parametrize(
    ("folders", "where", "kept"),
    [
        (["00", "02", "09", "10"], "p<3", [0, 1]),
        (["01", "1", "10"], "p=1", [0, 1]),
        (["01", "1", "10"], "p='1'", [1]),
        (["2.5", "10.0", "100.0"], "p>9", [1, 2]),
        (["5", "10", "unknown"], ["p>=10", "p!=unknown"], [1]),
        (["5", "10", "unknown"], ["p>10", "p!=unknown"], []),
        (["5", "unknown", "__HIVE_DEFAULT_PARTITION__"], "p!=5", [1]),
        (["2024-01-01 00%3A00%3A00", "2024-01-01 13%3A00%3A00"], "p>2024-01-01", [1]),
        (["2024-01-01 00%3A00%3A00", "2024-01-01 13%3A00%3A00"], "p>=2024-01-01T06:00", [1]),
        (["true", "false"], "p=True", [0]),
        (["2023-12", "2024-01"], "p>=2024-01", [1]),
    ],
)
def test_folder_names_compare_as_what_they_spell(tmp_path, folders, where, kept):
    for i, folder in enumerate(folders):
        write(tmp_path / f"p={folder}" / "a.parquet", k=[i])
    assert sorted(totals(tmp_path, where=where)) == kept


def test_a_folder_that_has_no_place_in_the_order_is_an_error(tmp_path):
    for folder in ("5", "unknown"):
        write(tmp_path / f"p={folder}" / "a.parquet", k=[0])
    with pytest.raises(DistsketchError, match=r"p=unknown.*'unknown' does not convert to a number"):
        totals(tmp_path, where="p>=10")


def test_nan_weights_can_be_filtered_out_as_the_error_says():
    table = pa.table({"k": [1, 2, 3], "w": [1.5, float("nan"), None]})
    with pytest.raises(DistsketchError, match="COLUMN!=NaN"):
        totals(table, weight="w")
    assert totals(table, weight="w", where="w!=NaN") == {1: 1.5}
    assert totals(table, where="w=nan") == {2: 1}


@pytest.mark.parametrize("clock", ["2024-11-03 01:30:00", "2024-03-10 02:30:00"])
def test_a_time_at_a_clock_change_asks_for_its_offset(clock):
    instant = dt.datetime.fromisoformat(f"{clock}-05:00")
    times = [instant - dt.timedelta(hours=1), instant]
    table = pa.table({"k": [0, 1], "at": pa.array(times, pa.timestamp("us", "America/New_York"))})
    with pytest.raises(DistsketchError, match=f"America/New_York skip or repeat {clock}.*offset"):
        totals(table, where=f"at>={clock}")
    assert totals(table, where=f"at>={clock}-05:00") == {1: 1}


@pytest.mark.parametrize(
    ("column", "test", "rows"),
    [
        ([1.0, 2.0, float("nan")], "> 1.5", [1, 2]),
        ([1.0, 2.0, float("nan")], "<= 1.5", [0]),
        (pa.array([1.0, 2.0, float("nan")], pa.float16()), ">= 2", [1, 2]),
        (["2", "9", "10", "100"], "> 9", [2, 3]),
        (["2", "9", "10", "100"], "< 10", [0, 1]),
        (["9007199254740993", "9007199254740992", "0.5"], "> 9007199254740992", [0]),
    ],
)
def test_the_short_form_passes_the_rows_that_sql_does(tmp_path, column, test, rows):
    columns = {"k": list(range(len(column))), "c": column}
    for source in (pa.table(columns), write(tmp_path / "a.parquet", **columns)):
        for where in (f"c {test}", f"(c {test})", f"(c {test} or false)", f"c {test} or k < 0"):
            assert sorted(totals(source, where=where)) == rows


def test_a_long_number_in_text_is_never_rounded_to_be_compared():
    assert totals(pa.table({"k": ["1e999", "3", "1"]}), where="k>2") == {"1e999": 1, "3": 1}
    with pytest.raises(DistsketchError, match="more than 38 digits"):
        totals(pa.table({"k": ["1e999", "9007199254740993"]}), where="k>9007199254740992")


def test_a_null_test_binds_less_tightly_than_a_comparison():
    assert totals(pa.table(COLUMNS), where="k = n is null") == {3: 1}


def in_two_zones(folder):
    late = [dt.datetime(2024, 1, 31, 23, tzinfo=dt.UTC)]
    return [
        write(folder / f"{name}.parquet", k=[1], t=pa.array(late, pa.timestamp("us", zone)))
        for name, zone in (("a", "UTC"), ("b", "Asia/Tokyo"))
    ]


@pytest.mark.parametrize("form", ["{}", "({})"])
def test_a_time_with_no_offset_is_not_read_on_the_clocks_of_two_zones(tmp_path, form):
    before, after = in_two_zones(tmp_path)
    local, instant = (form.format(f"t>='{time}'") for time in ("2024-02-01", "2024-01-31T23:00Z"))
    for job in (
        lambda where: distsketch.top(tmp_path, key="k", where=where),
        lambda where: distsketch.diff(before, after, key="k", where=where),
        lambda where: distsketch.compare(before, after, where=where),
    ):
        with pytest.raises(DistsketchError, match=r"UTC.*Asia/Tokyo.*Name the zone"):
            job(local)
    assert totals(tmp_path, where=instant) == {1: 2}
    assert not distsketch.diff(before, after, key="k", where=instant).keys


def test_a_key_is_not_read_on_the_clocks_of_two_zones(tmp_path):
    before, after = in_two_zones(tmp_path)
    with pytest.raises(DistsketchError, match="UTC in BEFORE, but Asia/Tokyo in AFTER"):
        distsketch.diff(before, after, key="date(t)")
    for key in ("t", "date(t at time zone 'UTC')"):
        assert not distsketch.diff(before, after, key=key).keys


@pytest.mark.parametrize(
    "where", ["day>1", "1 < day", "abs(day) > 1", "day(date '2024-01-01' + day) > 2", "u.x > 1"]
)
def test_a_filter_follows_a_renamed_column_and_nothing_else(cli, tmp_path, where):
    for name, day, user, first in (("a", "day", "u", 0), ("b", "d", "v", 7)):
        columns = {day: [1, 2], user: [{"x": 1}, {"x": 2}], "w": [first, 5]}
        write(tmp_path / f"{name}.parquet", **columns)
    options = ["a.parquet", "b.parquet", "--rename", "day=d", "--rename", "u=v", "--format", "json"]
    assert json.loads(cli("compare", *options, "--where", where).out)["rows"]["after"] == 1


def test_a_stored_sketch_is_not_compared_on_the_clocks_of_another_zone(tmp_path):
    utc, tokyo = in_two_zones(tmp_path)
    for name, data in (("utc", utc), ("tokyo", tokyo)):
        distsketch.encode(data, "date(t)").save(tmp_path / f"{name}.sketch")
    for after in (tokyo, tmp_path / "tokyo.sketch"):
        with pytest.raises(DistsketchError, match="UTC in before, but Asia/Tokyo in after"):
            distsketch.diff(tmp_path / "utc.sketch", after)
    assert not distsketch.diff(tmp_path / "tokyo.sketch", tokyo).keys
    assert not distsketch.diff(distsketch.encode(utc, "date(t at time zone 'UTC')"), tokyo).keys
