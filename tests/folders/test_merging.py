import shutil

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
    assert "before has rows by k where w>1" in cli("diff", "a.sketch", "a.parquet").err
    narrowed = ["decode", "a.sketch", "--data", "a.parquet", "--where", "w>9"]
    assert "cannot change" in cli(*narrowed, status=2).err


def test_a_whole_dataset_and_one_of_its_partitions_are_caught(cli, tmp_path):
    for day in (1, 2):
        write(tmp_path / "d" / f"day={day}" / "a.parquet", k=["x"])
    cli("encode", "d", "--key", "k", "-o", "all.sketch")
    cli("encode", "d", "--key", "k", "--by", "day", "-o", "s")
    assert "count twice" in cli("decode", "all.sketch", "s/day=1.sketch", status=1).err
    assert cli("decode", "all.sketch", "--minus", "s/day=1.sketch", *JSON).totals == {"x": 1}
