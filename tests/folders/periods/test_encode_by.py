import datetime as dt
import shutil
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import distsketch
from distsketch.expr.query import Query
from distsketch.folders.periods import reader, slices, update
from distsketch.sketch import file
from distsketch.sources import shard_encoder
from distsketch.sources.files import identity
from distsketch.storage.location import Location
from tests.folders.periods.helpers import (
    BY_DAY,
    FIRST,
    SMALL,
    by_day,
    days,
    encode_days,
    watch_reads,
    write_rows,
)
from tests.helpers import as_dict, list_files, sketch_of, write


def test_an_expression_gives_a_sketch_for_each_value(root, cli):
    assert by_day(root / "s") == FIRST
    assert "Encoded 0 periods into s; 3 unchanged." in cli(*BY_DAY).err
    whole = distsketch.encode(root / "d", "k", "w", **SMALL)
    assert distsketch.merge(root / "s") == whole


def test_a_new_file_is_read_once_and_changes_only_its_periods(root, monkeypatch):
    reads = watch_reads(monkeypatch)
    write_rows(root / "d" / "c.parquet", (4, "z", 16), (1, "x", 32))
    assert days(encode_days(root).written) == [1, 4]
    assert not encode_days(root).written
    assert reads == ["c.parquet"]
    assert by_day(root / "s") == FIRST | {1: {"x": 33}, 4: {"z": 16}}


def test_a_file_with_no_row_in_the_filter_is_not_read_again(root, monkeypatch):
    encode_days(root, where="k=x")
    reads = watch_reads(monkeypatch)
    encode_days(root, where="k=x")
    assert reads == []


@pytest.mark.parametrize("dropped", [None, "keep", "forget"])
def test_files_that_are_moved_or_compacted_count_once(root, dropped):
    (root / "d" / "a.parquet").rename(root / "d" / "moved.parquet")
    encode_days(root, dropped=dropped)
    assert by_day(root / "s") == FIRST
    shutil.rmtree(root / "d")
    write_rows(root / "d" / "all.parquet", (3, "y", 8), (2, "y", 4), (1, "x", 1), (2, "x", 2))
    encode_days(root, dropped=dropped)
    assert by_day(root / "s") == FIRST
    assert days(encode_days(root).unchanged) == [1, 2, 3]


def test_a_filter_on_the_period_chooses_periods_and_makes_none_stale(root):
    write_rows(root / "d" / "c.parquet", (1, "z", 1), (3, "z", 1))
    outcome = encode_days(root, where="day>=2024-02-02")
    assert [days(outcome.filtered), days(outcome.unchanged), days(outcome.written)] == [
        [1],
        [2],
        [3],
    ]
    assert days(encode_days(root).written) == [1]
    assert by_day(root / "s") == FIRST | {1: {"x": 1, "z": 1}, 3: {"y": 8, "z": 1}}


@pytest.mark.parametrize("damage", [b"", b"[1]", b'{"split": "other"}'])
def test_the_index_only_saves_reading(root, damage):
    (root / "s" / ".index.json").write_bytes(damage)
    (root / "s" / "day=2024-02-02.sketch").unlink()
    assert days(encode_days(root).written) == [2]
    assert by_day(root / "s") == FIRST


def test_a_file_with_another_kind_of_key_is_refused_before_anything_is_written(root, cli):
    write_rows(root / "d" / "c.parquet", (4, 7, 1))
    assert "text in the sketch, but integer in d/c.parquet" in cli(*BY_DAY, status=1).err
    assert by_day(root / "s") == FIRST


def test_whole_numbers_are_one_key_and_one_period_however_a_later_file_stores_them(tmp_path):
    for name, number in [("a", 5), ("b", 5.0)]:
        write(tmp_path / "d" / f"{name}.parquet", p=[number], k=[number])
        distsketch.encode_by(tmp_path / "d", "p", tmp_path / "s", "k", **SMALL)
    assert as_dict(distsketch.load(tmp_path / "s" / "p=5.sketch").decode()) == {5: 2}


def test_one_name_cannot_stand_for_two_expressions(root):
    with pytest.raises(distsketch.DistsketchError, match=r"made with --by 'date\(at\) as day'"):
        distsketch.encode_by(root / "d", "w as day", root / "s", "k")


def test_periods_and_the_whole_of_their_files_do_not_sum(root, cli):
    cli(*BY_DAY[:6], "-o", "all.sketch", *BY_DAY[-4:])
    assert "count twice" in cli("decode", "all.sketch", "s/*03.sketch", status=1).err
    rest = cli("decode", "all.sketch", "--minus", "s/*03.sketch", "--format", "json")
    assert rest.totals == {"x": 3, "y": 4}
    distsketch.encode_by(root / "d", "month(at) as month", root / "m", "k", "w", **SMALL)
    assert "split one file in different ways" in cli("decode", "s", "m").err


def test_a_new_size_is_for_new_periods_and_late_rows_take_their_periods_own(root, monkeypatch):
    reads = watch_reads(monkeypatch)
    assert days(encode_days(root, k=5, seed=1).unchanged) == [1, 2, 3]
    write_rows(root / "d" / "c.parquet", (1, "x", 16), (4, "z", 32))
    assert days(encode_days(root, k=5, seed=1).written) == [1, 4]
    assert reads == ["c.parquet"]
    old, new = (distsketch.load(root / "s" / f"day=2024-02-0{day}.sketch") for day in (1, 4))
    assert old == sketch_of(["x", "x"], [1, 16], **SMALL)
    assert new == sketch_of(["z"], [32], **SMALL | {"k": 5, "seed": 1})


def test_periods_that_differ_only_in_case_have_names_that_differ_on_any_disk(tmp_path):
    arguments = tmp_path / "d", "zone", tmp_path / "s", "k"
    write(tmp_path / "d" / "a.parquet", zone=["eu", "EU"], k=["a", "b"])
    distsketch.encode_by(*arguments, **SMALL)
    write(tmp_path / "d" / "b.parquet", zone=["Eu", "eu"], k=["c", "a"])
    assert distsketch.encode_by(*arguments, **SMALL).written == ["zone=Eu", "zone=eu"]
    assert len({path.name.lower() for path in (tmp_path / "s").glob("*.sketch")}) == 3
    for zone, totals in [("eu", {"a": 2}), ("EU", {"b": 1}), ("Eu", {"c": 1})]:
        assert as_dict(distsketch.merge(tmp_path / "s", where=f"zone='{zone}'").decode()) == totals


def test_a_column_with_too_many_values_is_refused_and_leaves_nothing(cli, tmp_path):
    write(tmp_path / "d.parquet", k=np.arange(slices.MOST_PERIODS + 1))
    error = cli("encode", "d.parquet", "--key", "k", "--by", "k", "-o", "s", status=2).err
    assert "more than 10,000 values" in error
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (["a/b", "", None], ["a%2Fb", "", "__HIVE_DEFAULT_PARTITION__"]),
        ([True, False], ["true", "false"]),
        ([Decimal("1.50"), Decimal(-2)], ["1.5", "-2"]),
        ([dt.datetime(2024, 2, 1, 9)], ["2024-02-01T09%3A00%3A00"]),
    ],
)
def test_any_kind_of_value_names_a_file(tmp_path, values, names):
    source = write(tmp_path / "d.parquet", v=values, k=range(len(values)))
    distsketch.encode_by(source, "v", tmp_path / "s", "k", **SMALL)
    for key, name in enumerate(names):
        assert distsketch.load(tmp_path / "s" / f"v={name}.sketch").decode().keys == [key]


def test_tasks_that_run_out_of_room_hand_on_the_rest(tmp_path, monkeypatch):
    for module, name, value in [
        (update, "_TASK_SHARE", 3000),
        (shard_encoder, "_ROW_BYTES", 30_000),
        (shard_encoder, "_BATCH_BYTES", 2000),
        (update, "_SPILL_SHARE", 1_000_000),
        (reader, "_LEAST_STEP_ROWS", 1),
    ]:
        monkeypatch.setattr(module, name, value)
    rng, reads = np.random.default_rng(0), watch_reads(monkeypatch)
    periods, weights = rng.zipf(1.5, 60_000) % 20, rng.integers(-5, 9, 60_000)
    keys = np.char.add("key ", rng.integers(0, 50, 60_000).astype(str))
    for part in range(2):
        columns = {"p": periods[part::2], "k": keys[part::2], "w": weights[part::2]}
        write(tmp_path / "d" / f"{part}.parquet", {"row_group_size": 5000}, **columns)
    distsketch.encode_by(tmp_path / "d", "p", tmp_path / "s", "k", "w", **SMALL)
    assert len(reads) > 2
    for period in range(20):
        found, rows = distsketch.load(tmp_path / "s" / f"p={period}.sketch"), periods == period
        assert found == sketch_of(keys[rows], weights[rows], **SMALL)
        assert found.rows == rows.sum()


def test_a_table_in_memory_counts_as_one_new_file(tmp_path):
    def encoded(keys, **options):
        table = pa.table({"day": [1] * len(keys), "k": keys})
        distsketch.encode_by(table, "day", tmp_path, "k", **SMALL, **options)
        return as_dict(distsketch.load(tmp_path / "day=1.sketch").decode())

    assert encoded(["a", "b"]) == encoded(["b", "a"]) == {"a": 1, "b": 1}
    with pytest.raises(distsketch.DistsketchError, match="--dropped keep"):
        encoded(["a"])
    assert encoded(["a"], dropped="keep") == {"a": 2, "b": 1}


@pytest.mark.parametrize(("key", "types"), [("k", []), ("hour", ["hour int64"])])
def test_a_folder_of_the_first_release_is_current_and_takes_new_files(
    tmp_path, monkeypatch, key, types
):
    write(tmp_path / "d" / "day=1" / "hour=5" / "a.parquet", k=[5])
    files, query = list_files([Location.of(tmp_path / "d")]), Query.of(key)
    parts = [identity(files, query), *([identity(files, query, *types)] if types else [])]
    contents = distsketch.encode(tmp_path / "d", key, **SMALL).contents.without_ledger()
    contents.origin.parts.update(dict.fromkeys(parts, 1))
    Location.of(tmp_path / "s" / "day=1.sketch").write(file.to_bytes(contents))
    arguments, reads = (tmp_path / "d", "day", tmp_path / "s", key), watch_reads(monkeypatch)
    assert distsketch.encode_by(*arguments, **SMALL).unchanged == ["day=1"]
    write(tmp_path / "d" / "day=1" / "hour=6" / "b.parquet", k=[6])
    distsketch.encode_by(*arguments, **SMALL)
    assert reads == ["b.parquet"]
    assert distsketch.merge(tmp_path / "s") == sketch_of([5, 6], **SMALL)


def test_a_cluster_makes_the_same_sketches_and_history(root, cluster):
    shutil.rmtree(root / "s")
    encode_days(root, scheduler=cluster.address)
    assert by_day(root / "s") == FIRST
    history = distsketch.history(root / "s", scheduler=cluster.address)
    assert history.estimates.tolist() == [[0, 4, 8], [1, 2, 0]]
