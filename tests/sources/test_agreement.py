"""One job has one kind of key, whatever its files and sides store."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pytest

import distsketch
from distsketch import DistsketchError
from tests.helpers import as_dict, sketch_of, totals, write

INT96 = {"use_deprecated_int96_timestamps": True, "store_schema": False}
NUMBERS = [pa.int16(), pa.float32(), pa.decimal128(38, 0), pa.decimal128(9, 2)]


@pytest.mark.parametrize("first", NUMBERS, ids=str)
@pytest.mark.parametrize("second", NUMBERS, ids=str)
def test_whole_numbers_are_one_key_in_files_sides_and_sketches(tmp_path, first, second):
    before = write(tmp_path / "a.parquet", k=pa.array([7, -3, 0, None], first))
    after = write(tmp_path / "b.parquet", k=pa.array([7, 7, -3, 0, None, 100], second))
    assert totals(tmp_path) == {7: 3, -3: 2, 0: 2, None: 2, 100: 1}
    for old in (before, distsketch.encode(before, key="k", k=5)):
        assert as_dict(distsketch.diff(old, after, key="k", n=5)) == {7: 1, 100: 1}


def test_tables_and_streams_agree_with_files(tmp_path):
    before, after = write(tmp_path / "a.parquet", k=[1, 2]), pa.table({"k": [1.0, 2.0, 2.0]})
    for source in (after, after.to_reader()):
        assert as_dict(distsketch.diff(before, source, key="k")) == {2: 1}


@pytest.mark.parametrize("value", [1.0, Decimal(1)])
def test_a_job_of_one_kind_keeps_that_kinds_indices(tmp_path, value):
    encoded = distsketch.encode(write(tmp_path / "a.parquet", k=[value]), key="k")
    assert encoded == sketch_of([value]) != sketch_of([1])


def test_decimals_keep_their_places_beside_integers(tmp_path):
    write(tmp_path / "a.parquet", k=[1, 2**63 - 1])
    write(tmp_path / "b.parquet", k=[Decimal("1.00"), Decimal("1.50")])
    assert totals(tmp_path) == {1: 2, Decimal("1.5"): 1, 2**63 - 1: 1}


@pytest.mark.parametrize("value", [1.5, float("nan"), 1e30, Decimal(10**30)])
def test_a_number_that_is_no_integer_names_its_column_file_and_side(tmp_path, value):
    before = write(tmp_path / "a.parquet", k=[1])
    after = write(tmp_path / "b.parquet", k=[type(value)(1), value, None])
    with pytest.raises(DistsketchError, match=r"b\.parquet \(after\), column 'k': the") as error:
        distsketch.diff(before, after, key="k")
    assert f" {value} does not compare" in str(error.value)


def test_an_integer_is_never_rounded_to_meet_a_sketch_of_floats(tmp_path):
    sketch = distsketch.encode(write(tmp_path / "a.parquet", k=[2.0**53]), key="k")
    with pytest.raises(DistsketchError, match=f"the integer {2**53 + 1} does not compare"):
        distsketch.diff(sketch, write(tmp_path / "b.parquet", k=[2**53, 2**53 + 1]))


def test_kinds_that_do_not_compare_name_the_column_the_files_and_the_sides(tmp_path):
    before, after = write(tmp_path / "a.parquet", k=[1]), write(tmp_path / "b.parquet", K=["1"])
    message = r"'k' is integer in .*a\.parquet \(before\), but text in .*b\.parquet \(after\)"
    with pytest.raises(DistsketchError, match=message):
        distsketch.diff(before, after, key="k")
    with pytest.raises(DistsketchError, match=r"integer in the sketch, but text in .*\(after\)"):
        distsketch.diff(distsketch.encode(before, key="k"), after)


def test_int96_meets_zoned_times_on_the_other_side_or_in_a_sketch(tmp_path):
    noon = dt.datetime(2024, 3, 1, 12, tzinfo=dt.UTC)
    zoned = write(tmp_path / "a.parquet", t=[noon])
    int96 = write(tmp_path / "b.parquet", INT96, t=[noon, noon])
    for before in (zoned, distsketch.encode(zoned, key="t")):
        assert as_dict(distsketch.diff(before, int96, key="t")) == {noon: 1}


def test_a_duration_is_summed_in_seconds_and_never_with_plain_numbers(tmp_path, caplog):
    write(tmp_path / "a" / "1.parquet", k=["x"], w=pa.array([1500], pa.duration("ms")))
    write(tmp_path / "a" / "2.parquet", k=["x"], w=pa.array([2], pa.duration("s")))
    assert totals(tmp_path / "a", weight="w") == {"x": 3.5}
    assert caplog.text.count("'w' is a duration, and is summed in seconds") == 1
    plain = write(tmp_path / "b.parquet", k=["x"], w=[2])
    with pytest.raises(DistsketchError, match=r"duration in .*1\.parquet, but a number in .*b\."):
        totals(tmp_path, weight="w")
    with pytest.raises(DistsketchError, match=r"\(before\), but a number in .*\(after\)"):
        distsketch.diff(tmp_path / "a", plain, key="k", weight="w")
