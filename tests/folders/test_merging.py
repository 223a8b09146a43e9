import shutil

import pytest

import distsketch
from tests.helpers import sketch_of, write

JSON = ["--format", "json"]


def test_hundreds_of_files_merge_in_a_tree(cli, tmp_path):
    for i in range(300):
        sketch_of([f"key {i % 3}"], [i], k=3, epsilon=1).save(tmp_path / "s" / f"{i}.sketch")
    cli("merge", "s", "--minus", "s/299.sketch", "-o", "all.sketch")
    expected = sketch_of([f"key {i % 3}" for i in range(299)], range(299), k=3, epsilon=1)
    assert distsketch.load(tmp_path / "all.sketch") == expected


def test_rows_that_would_count_twice_are_caught(cli, tmp_path):
    for name in "ab":
        write(tmp_path / f"{name}.parquet", k=["x"])
        cli("encode", f"{name}.parquet", "--key", "k", "-o", f"{name}.sketch")
    cli("merge", "a.sketch", "b.sketch", "-o", "sum.sketch")
    cli("encode", "a.parquet", "--key", "k", "-o", "again.sketch")
    shutil.copy(tmp_path / "a.sketch", tmp_path / "copy.sketch")
    for other in ("a", "copy", "again", "sum"):
        assert "count twice" in cli("decode", "a.sketch", f"{other}.sketch", status=1).err
    assert cli("decode", "sum.sketch", *JSON).totals == {"x": 2}
    assert cli("decode", "a.sketch", "--minus", "copy.sketch", *JSON).totals == {}


def test_a_mismatch_names_the_files_and_the_parameter(cli, tmp_path):
    sketch_of([1]).save(tmp_path / "a.sketch")
    sketch_of([1], seed=5).save(tmp_path / "b.sketch")
    error = cli("merge", "*.sketch", "-o", "c.sketch", status=1).err
    assert "a.sketch and b.sketch: The sketches do not combine: seed differs (0 and 5)" in error
    assert not (tmp_path / "c.sketch").exists()


def test_sketches_of_different_columns_merge_with_a_note(cli, tmp_path):
    write(tmp_path / "a.parquet", k=["x"], w=[5])
    cli("encode", "a.parquet", "--key", "k", "-o", "a.sketch")
    cli("encode", "a.parquet", "--key", "k", "--weight", "w", "-o", "b.sketch")
    assert "a.sketch has rows by k; b.sketch has w by k" in cli("decode", "*.sketch").err


def test_sketches_of_different_filters_combine_with_a_note(cli, tmp_path):
    write(tmp_path / "a.parquet", k=["x"], w=[5])
    cli("encode", "a.parquet", "--key", "k", "--where", "w>1", "-o", "a.sketch")
    all_rows = ["diff", "a.sketch", "a.parquet", "--after", "true"]
    assert "before has rows by k where w>1" in cli(*all_rows).err
    narrowed = ["decode", "a.sketch", "--data", "a.parquet", "--where", "w>9"]
    assert "cannot change" in cli(*narrowed, status=2).err


def test_a_whole_dataset_and_one_of_its_partitions_are_caught(cli, tmp_path):
    for day in (1, 2):
        write(tmp_path / "d" / f"day={day}" / "a.parquet", k=["x"])
    cli("encode", "d", "--key", "k", "-o", "all.sketch")
    cli("encode", "d", "--key", "k", "--by", "day", "-o", "s")
    assert "count twice" in cli("decode", "all.sketch", "s/day=1.sketch", status=1).err
    assert cli("decode", "all.sketch", "--minus", "s/day=1.sketch", *JSON).totals == {"x": 1}


def test_data_against_a_filtered_sketch_has_two_readings(cli, tmp_path):
    write(tmp_path / "a.parquet", k=["x", "bot"], w=[1, 2])
    cli("encode", "a.parquet", "--key", "k", "--where", "k!=bot", "-o", "a.sketch")
    for other_filter in ([], ["--where", "w>0"]):
        error = cli("diff", "a.sketch", "a.parquet", *other_filter, status=2).err
        assert "--after 'k!=bot'" in error
        assert "--after true" in error
    assert cli("diff", "a.sketch", "a.parquet", "--after", "k!=bot", *JSON).totals == {}
    assert cli("diff", "a.parquet", "a.sketch", "--before", "true", *JSON).totals == {"bot": -1}
    assert cli("decode", "a.sketch", "--data", "a.parquet", "--exact", *JSON).totals == {"x": 1}


def test_a_filter_that_chose_partitions_leaves_one_reading(cli, tmp_path):
    write(tmp_path / "d" / "day=1" / "a.parquet", k=["x"])
    new = write(tmp_path / "d" / "day=2" / "a.parquet", k=["y"])
    shutil.copy(new, tmp_path / "new.parquet")
    cli("encode", "d", "--key", "k", "--where", "day=1", "-o", "a.sketch")
    for data in ("d/day=2", "new.parquet"):
        assert cli("diff", "a.sketch", data, *JSON).totals == {"x": -1, "y": 1}


@pytest.fixture
def cluttered(cli, tmp_path):
    """Folders of either kind of sketch, with things beside them that are not to be summed."""
    for folder, options in {"keys": ["--key", "k"], "rows": ["--rows"]}.items():
        for name in ("day=1", "day=2", "_old"):
            write(tmp_path / f"{name}.parquet", k=[name])
            cli("encode", f"{name}.parquet", *options, "-o", f"{folder}/{name}.sketch")
        (tmp_path / folder / "plots").mkdir()
        for stray in ("chart.png", "plots/a.png"):
            (tmp_path / folder / stray).write_bytes(b"\x89PNG")
        cli("decode", "keys", "-o", f"{folder}/top.parquet")


@pytest.mark.usefixtures("cluttered")
def test_every_command_finds_the_same_sketches_in_a_folder(cli):
    for ending in ("", "/*", "/*.sketch"):
        keys, rows = f"keys{ending}", f"rows{ending}"
        decoded = cli("decode", keys, *JSON)
        assert decoded.totals == {"day=1": 1, "day=2": 1}
        assert "Skipped as hidden: keys/_old.sketch" in decoded.err
        change = cli("diff", keys, "--before", "day=1", "--after", "day=2", *JSON)
        assert change.totals == {"day=1": -1, "day=2": 1}
        assert "2 rows" in cli("merge", rows, "-o", "sum.sketch").err
        cli("compare", rows, "day=*.parquet")
    assert "1 row" in cli("merge", "rows", "--where", "day=2", "-o", "sum.sketch").err
    assert cli("decode", "keys/_old.sketch", *JSON).totals == {"_old": 1}


@pytest.mark.usefixtures("cluttered")
def test_a_sum_replaces_a_period_only_if_that_is_named(cli, tmp_path):
    assert "would replace" in cli("merge", "keys", "-o", "keys/day=1.sketch", status=2).err
    shutil.copy(tmp_path / "keys" / "day=1.sketch", tmp_path / "a.bin")
    assert "would replace" in cli("decode", "*.bin", "-o", "a.bin", status=2).err
    cli("merge", "keys/day=1.sketch", "keys/_old.sketch", "-o", "keys/day=1.sketch")
    assert cli("decode", "keys/day=1.sketch", *JSON).totals == {"day=1": 1, "_old": 1}


def test_text_beside_a_sketch_is_data_unless_it_is_a_report_or_lies_among_periods(cli, tmp_path):
    sketch_of(["old"]).save(tmp_path / "a" / "all.sketch")
    sketch_of(["x"]).save(tmp_path / "b" / "day=1.sketch")
    (tmp_path / "b" / "sites.csv").write_text("k\noslo\n")
    cli("decode", "a", "-o", "a/report.csv")
    assert cli("diff", "a", "b", *JSON).totals == {"old": -1, "x": 1}
    (tmp_path / "a" / "report.csv").unlink()
    (tmp_path / "a" / "rows.csv").write_bytes("k\nné\n".encode("latin-1"))
    read = ["--key", "k", "--encoding", "latin-1"]
    assert cli("diff", "a", "b", *read, *JSON).totals == {"né": -1, "x": 1}
