import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pytest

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
        ("s<9", [1]),
        ("s='a and b=c'", [2]),
        ("flag=true", [0, 2]),
        ("day>=2024-01-02", [1, 2]),
        ("at=2024-01-02T09:00", [1]),
        ("at>2024-01-02T00:00:00Z", [2]),
        ("two words='it''s'", [0]),
        ("two words=''", [1]),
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
    with pytest.raises(DistsketchError, match="folder p=unknown"):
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


@pytest.mark.parametrize(("where", "rows"), [("f > 1.5", [1]), ("f > 1.5 or isnan(f)", [1, 2])])
def test_nan_fails_a_simple_filter_unless_it_is_asked_for(where, rows):
    table = pa.table({"k": [0, 1, 2], "f": [1.0, 2.0, float("nan")]})
    assert sorted(totals(table, where=where)) == rows
