import shutil

import pytest

import distsketch
from distsketch.storage.location import Location
from tests.helpers import BABYNAMES, NAMES, write

BY_DAY = ["encode", "d", "--key", "k", "--by", "day", "-o", "s"]


@pytest.fixture
def days(tmp_path):
    for day in (1, 2, 3):
        write(tmp_path / "d" / f"day={day}" / "a.parquet", k=["x"] * day, w=[10] * day)
    return tmp_path / "d"


def inodes(folder):
    return {path.name: path.stat().st_ino for path in folder.iterdir()}


def test_after_one_partition_changes_only_its_sketch_is_rewritten(cli, tmp_path):
    shutil.copytree(BABYNAMES, tmp_path / "d")
    command = ["encode", "d", *NAMES, "--by", "decade", "-o", "s"]
    cli(*command)
    before = inodes(tmp_path / "s")
    write(tmp_path / "d" / "decade=1950" / "late.parquet", name=["Zed"], births=[7])
    assert "Encoded 1 partition (decade=1950) into s; 14 unchanged" in cli(*command).err
    assert [n for n, i in inodes(tmp_path / "s").items() if i != before[n]] == [
        "decade=1950.sketch"
    ]
    fresh = distsketch.encode(tmp_path / "d", key="name", weight="births")
    assert sum(map(distsketch.load, (tmp_path / "s").iterdir())) == fresh


@pytest.mark.parametrize("option", [["--weight", "w"], ["--where", "w>0"]])
def test_other_options_make_every_sketch_stale(cli, days, option):
    cli(*BY_DAY)
    assert "Encoded 3 partitions" in cli(*BY_DAY, *option).err


def test_a_filter_on_the_partition_column_makes_none_stale(cli, days):
    cli(*BY_DAY)
    notes = cli(*BY_DAY, "--where", "day>=2").err
    assert "2 unchanged" in notes
    assert "Outside the filter, so left as they were: day=1" in notes


def test_the_sketch_of_a_partition_that_is_gone_is_kept_with_a_note(cli, days):
    cli(*BY_DAY)
    shutil.rmtree(days / "day=1")
    assert "Gone from the data, or not named in this run: day=1" in cli(*BY_DAY).err
    assert cli("decode", "s", "--format", "json").totals == {"x": 6}


def test_an_interrupted_run_resumes_and_a_damaged_sketch_is_made_again(cli, days, monkeypatch):
    save = Location.write

    def stop_at_the_third(location, data):
        if location.name == "day=3.sketch":
            raise KeyboardInterrupt
        save(location, data)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", stop_at_the_third)
        cli(*BY_DAY, status=130)
    (days.parent / "s" / "day=1.sketch").write_bytes(b"damaged")
    assert "Encoded 2 partitions (day=1 and 1 other) into s; 1 unchanged" in cli(*BY_DAY).err
    assert cli("decode", "s/day=[23]*", "--minus", "s/day=1*", "--format", "json").totals == {
        "x": 4
    }


def test_a_partition_value_cannot_leave_the_folder(cli, tmp_path):
    write(tmp_path / "d" / "day=..%2F..%2Fx" / "a.parquet", k=[1])
    cli(*BY_DAY)
    assert list(inodes(tmp_path / "s")) == ["day=..%2F..%2Fx.sketch"]


def test_rows_that_no_sketch_would_count_are_an_error(cli, days):
    assert "Did you mean 'day'" in cli(*BY_DAY[:5], "dya", "-o", "s", status=2).err
    write(days / "stray.parquet", k=["y"])
    assert "stray.parquet is in no day=VALUE folder" in cli(*BY_DAY, status=1).err


def test_quoting_a_filters_number_makes_the_sketch_stale(cli, tmp_path):
    for hour in ("01", "1"):
        write(tmp_path / "d" / "day=1" / f"hour={hour}" / "a.parquet", k=[hour])
    cli(*BY_DAY, "--where", "hour=1")
    assert cli("decode", "s", "--format", "json").totals == {"01": 1, "1": 1}
    cli(*BY_DAY, "--where", "hour='1'")
    assert cli("decode", "s", "--format", "json").totals == {"1": 1}
