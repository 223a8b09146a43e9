"""Data whose files or layout were rewritten between runs."""

import datetime as dt
import shutil

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import distsketch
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
from tests.helpers import as_dict, write


def totals(folder):
    """Return the totals of each sketch in a folder, by its period's value."""
    return {
        path.name.split("=")[1].split(".")[0]: as_dict(distsketch.load(path).decode(100))
        for path in folder.glob("*.sketch")
    }


def test_a_period_whose_files_have_all_gone_is_kept(root, cli):
    shutil.rmtree(root / "d")
    write_rows(root / "d" / "c.parquet", (4, "z", 32))
    assert "Gone from the data, or not named in this run: day=2024-02-01 and 2" in cli(*BY_DAY).err
    write_rows(root / "d" / "a.parquet", (5, "z", 64))  # The name is free again.
    assert days(encode_days(root, dropped="forget").gone) == [1, 2, 3]
    assert by_day(root / "s") == FIRST | {4: {"z": 32}, 5: {"z": 64}}


def test_late_rows_for_a_dropped_day_wait_for_a_choice_which_is_remembered(root, cli):
    shutil.rmtree(root / "d")
    write_rows(root / "d" / "late.parquet", (1, "x", 16), (1, "x", 16), (4, "z", 32))
    assert "add --dropped keep" in cli(*BY_DAY, status=1).err
    assert by_day(root / "s") == FIRST
    assert "count twice" in cli(*BY_DAY, "--dropped", "keep").err
    write_rows(root / "d" / "later.parquet", (1, "x", 64), (3, "y", 1))
    cli(*BY_DAY)
    assert by_day(root / "s") == FIRST | {1: {"x": 97}, 3: {"y": 9}, 4: {"z": 32}}


@pytest.mark.parametrize(("choice", "second"), [("keep", FIRST[2]), ("forget", {"y": 4})])
def test_a_period_that_lost_some_of_its_files_waits_for_a_choice(root, cli, choice, second):
    (root / "d" / "a.parquet").unlink()
    assert "day=2024-02-02 counted are gone" in cli(*BY_DAY, status=1).err
    cli(*BY_DAY, "--dropped", choice)
    cli(*BY_DAY)
    assert by_day(root / "s") == FIRST | {2: second}


def test_rows_that_are_kept_outlast_moves_and_corrections_of_the_other_files(root, monkeypatch):
    (root / "d" / "a.parquet").unlink()
    assert days(encode_days(root, dropped="keep").gone) == [1, 2]
    (root / "d" / "b.parquet").rename(root / "d" / "c.parquet")
    encode_days(root)
    assert by_day(root / "s") == FIRST
    write_rows(root / "d" / "c.parquet", (2, "y", 5), (3, "y", 8))
    encode_days(root, overwritten="forget")
    reads = watch_reads(monkeypatch)
    write_rows(root / "d" / "e.parquet", (2, "z", 1))
    encode_days(root)
    assert reads == ["e.parquet"]
    assert by_day(root / "s") == FIRST | {2: {"x": 2, "y": 5, "z": 1}}
    assert distsketch.load(root / "s" / "day=2024-02-02.sketch").rows == 3
    encode_days(root, dropped="forget")
    assert by_day(root / "s")[2] == {"y": 5, "z": 1}


@pytest.mark.parametrize(("choice", "first"), [("keep", {"x": 1, "z": 16}), ("forget", {"z": 16})])
def test_a_file_that_is_overwritten_with_as_many_rows_waits_for_a_choice(root, cli, choice, first):
    write_rows(root / "d" / "a.parquet", (1, "z", 16), (2, "x", 2))
    for flags in ([], ["--dropped", "keep"]):
        assert "add --overwritten keep" in cli(*BY_DAY, *flags, status=1).err
        assert by_day(root / "s") == FIRST
    cli(*BY_DAY, "--overwritten", choice)
    assert by_day(root / "s") == FIRST | {1: first}
    copies = {"2024-02-01": {"x": 1}} if choice == "forget" else {}
    assert totals(root / "s" / ".replaced") == copies


def test_a_row_that_is_corrected_to_another_day_is_never_in_both(root, cli):
    write_rows(root / "d" / "a.parquet", (2, "x", 1), (2, "x", 2))
    cli(*BY_DAY, status=1)
    assert by_day(root / "s") == FIRST
    assert "no rows are left: day=2024-02-01" in cli(*BY_DAY, "--dropped", "forget").err
    assert by_day(root / "s") == {2: {"x": 3, "y": 4}, 3: {"y": 8}}
    assert totals(root / "s" / ".replaced") == {"2024-02-01": FIRST[1], "2024-02-02": FIRST[2]}


def test_rows_to_keep_and_rows_to_forget_cannot_be_told_apart_in_one_sketch(root):
    (root / "d" / "a.parquet").unlink()
    write_rows(root / "d" / "b.parquet", (2, "y", 4), (2, "y", 1), (3, "y", 8))
    with pytest.raises(distsketch.DistsketchError, match="cannot tell their rows apart"):
        encode_days(root, dropped="keep", overwritten="forget")
    assert by_day(root / "s") == FIRST


@pytest.mark.parametrize("name", ["a", "rewritten"])
def test_dates_that_are_rewritten_as_timestamps_are_in_one_period(tmp_path, name):
    arguments = tmp_path / "d", "day", tmp_path / "s", "k"
    write(tmp_path / "d" / "a.parquet", day=[dt.date(2024, 2, 1)], k=["x"])
    distsketch.encode_by(*arguments, **SMALL)
    shutil.rmtree(tmp_path / "d")
    write(tmp_path / "d" / f"{name}.parquet", day=[dt.datetime(2024, 2, 1)], k=["x"])
    with pytest.raises(distsketch.DistsketchError, match="would be in two periods"):
        distsketch.encode_by(*arguments, **SMALL)
    distsketch.encode_by(*arguments, dropped="forget", **SMALL)
    assert totals(tmp_path / "s") == {"2024-02-01T00%3A00%3A00": {"x": 1}}


@pytest.mark.parametrize("by", ["year", "year // 10 as p", "cast(year as text) as p"])
@pytest.mark.parametrize("rewritten", ["a", "b"])
def test_years_that_become_floats_count_once_with_the_index_lost(tmp_path, by, rewritten):
    arguments = tmp_path / "d", by, tmp_path / "s", "k"
    for name in "ab":
        write(tmp_path / "d" / f"{name}.parquet", year=[2024], k=[name])
    distsketch.encode_by(*arguments, **SMALL)
    write(tmp_path / "d" / f"{rewritten}.parquet", year=[2024.0], k=[rewritten])
    (tmp_path / "s" / ".index.json").unlink()
    distsketch.encode_by(*arguments, dropped="forget", **SMALL)
    assert as_dict(distsketch.merge(tmp_path / "s").decode()) == {"a": 1, "b": 1}


def test_a_new_filter_removes_a_period_that_has_no_row_in_it(root, cli):
    assert "since the options changed" in cli(*BY_DAY, "--where", "k!=x").err
    assert by_day(root / "s") == {2: {"y": 4}, 3: {"y": 8}}
    assert len(totals(root / "s" / ".replaced")) == 3


def test_a_new_filter_removes_a_partition_that_has_no_folder_in_it(tmp_path):
    for day in (1, 2):
        write(tmp_path / "d" / f"day={day}" / f"hour={day}" / "a.parquet", k=["x"])
    for where in (None, "hour=2"):
        distsketch.encode_by(tmp_path / "d", "day", tmp_path / "s", "k", where=where, **SMALL)
    assert totals(tmp_path / "s") == {"2": {"x": 1}}


def test_new_options_do_not_cost_a_sketch_its_dropped_rows(root, cli):
    (root / "d" / "a.parquet").unlink()
    error = cli(*BY_DAY, "--where", "w>0", "--dropped", "keep", status=1).err
    assert "filters are not those of day=2024-02-02" in error
    assert by_day(root / "s") == FIRST
    outcome = encode_days(root, where="w>0", dropped="forget")
    assert (days(outcome.held), days(outcome.written)) == ([1], [2, 3])


def test_forget_mends_compacted_rows_that_add_took_for_new_ones(cli, tmp_path):
    write_rows(tmp_path / "d/old.parquet", (1, "a", 5))
    cli(*BY_DAY)
    (tmp_path / "d/old.parquet").unlink()
    write_rows(tmp_path / "d/compacted.parquet", (1, "a", 5), (1, "b", 2))
    assert "count twice" in cli(*BY_DAY, "--dropped", "add").err
    assert "count twice" not in cli(*BY_DAY, "--dropped", "add").err
    cli(*BY_DAY, "--dropped", "forget")
    assert by_day(tmp_path / "s") == {1: {"a": 5, "b": 2}}


def test_damaged_choices_are_not_taken_for_none(root, cli):
    (root / "s" / ".choices.json").write_text('{"dropped": "kept"}')
    assert ".choices.json is damaged" in cli(*BY_DAY, status=1).err


@pytest.fixture(params=[None, ["day"]], ids=["one file", "partitioned"])
def delta(tmp_path, request):
    """A Delta table that has been encoded, and the function that appends a row and encodes it."""
    rows = pa.table({"day": [1, 2, 2], "k": ["a", "b", "c"]})
    write_deltalake(tmp_path / "t", rows, partition_by=request.param)

    def encoded(*row, **options):
        if row:
            write_deltalake(
                tmp_path / "t", pa.table([row[:1], row[1:]], ["day", "k"]), mode="append"
            )
        distsketch.encode_by(tmp_path / "t", "day", tmp_path / "s", "k", **SMALL, **options)
        return totals(tmp_path / "s")

    encoded()
    return DeltaTable(tmp_path / "t"), encoded


@pytest.mark.parametrize("dropped", [None, "keep"])
def test_a_tables_log_says_that_rows_were_deleted(delta, dropped):
    table, encoded = delta
    table.delete("k != 'a'")
    assert encoded(2, "new", dropped=dropped) == {"1": {"a": 1}, "2": {"new": 1}}


def test_a_day_that_a_table_deletes_is_kept_and_can_take_late_rows(delta):
    table, encoded = delta
    table.delete("day = 1")
    assert encoded(3, "d") == {"1": {"a": 1}, "2": {"b": 1, "c": 1}, "3": {"d": 1}}
    with pytest.raises(distsketch.DistsketchError, match="--dropped keep"):
        encoded(1, "late")
    assert encoded(dropped="keep")["1"] == {"a": 1, "late": 1}


def test_a_row_that_a_table_updates_to_another_day_is_never_in_both(delta):
    table, encoded = delta
    table.update({"day": "2"}, predicate="k = 'a'")
    with pytest.raises(distsketch.DistsketchError, match="moved to another period"):
        encoded()
    assert encoded(overwritten="forget") == {"2": {"a": 1, "b": 1, "c": 1}}


def test_a_table_that_was_partitioned_later_counts_its_older_files(tmp_path):
    rows = pa.table({"day": [1, 2], "k": ["a", "b"], "w": [3, 4]})
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", rows.schema)
    table.append(rows)
    distsketch.encode_by(table, "day", tmp_path / "s", "k", "w", **SMALL)
    with table.update_spec() as update:
        update.add_identity("day")
    table.append(rows)
    distsketch.encode_by(table, "day", tmp_path / "s", "k", "w", **SMALL)
    catalog.engine.dispose()
    assert distsketch.history(tmp_path / "s", ["a", "b"]).estimates.tolist() == [[6, 0], [0, 8]]


def test_info_of_a_folder_says_what_to_name(cli, tmp_path):
    (tmp_path / "s").mkdir()
    assert "Name a file in it" in cli("info", "s", status=1).err
