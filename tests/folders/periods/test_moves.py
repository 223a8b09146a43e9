"""Rows that go to another file or period, along with other changes."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import distsketch
from distsketch import DistsketchError
from tests.folders.periods.helpers import (
    FIRST,
    SMALL,
    by_day,
    encode_days,
    write_rows,
)
from tests.helpers import as_dict, write


@pytest.mark.parametrize("keys", [5, 500, 10**9], ids=["all change", "most stay", "no ledger"])
def test_a_compaction_with_late_rows_is_not_added_to_the_rows_that_it_holds(tmp_path, keys):
    rows = 200_000 if keys > 500 else 1000
    values = np.random.default_rng(1).integers(keys, size=rows + rows // 10)
    arguments = tmp_path / "d", "day", tmp_path / "s", "k"
    old = write(tmp_path / "d/day=1/old.parquet", k=values[:rows])
    distsketch.encode_by(*arguments, dropped="keep", **SMALL)
    old.unlink()
    compacted = write(tmp_path / "d/day=1/compacted.parquet", k=np.sort(values))
    with pytest.raises(DistsketchError, match="--dropped match"):
        distsketch.encode_by(*arguments, **SMALL)
    distsketch.encode_by(*arguments, dropped="match", **SMALL)
    assert distsketch.load(tmp_path / "s/day=1.sketch").rows == len(values)
    compacted.unlink()
    write(tmp_path / "d/day=1/late.parquet", k=values[:7])
    distsketch.encode_by(*arguments, **SMALL)
    assert distsketch.load(tmp_path / "s/day=1.sketch").rows == len(values) + 7


def test_a_move_beside_a_larger_expiry_stops(tmp_path):
    expired = write_rows(tmp_path / "d/a.parquet", *[(1, f"a{n}", 1) for n in range(90)])
    moved = write_rows(tmp_path / "d/b.parquet", *[(1, f"b{n}", 1) for n in range(30)])
    encode_days(tmp_path, dropped="match")
    expired.unlink()
    moved.rename(tmp_path / "d/c.parquet")
    with pytest.raises(DistsketchError, match="some of their rows"):
        encode_days(tmp_path)


def test_stray_rows_of_a_corrected_file_are_corrected_with_it(root):
    most = [(4, f"k{n}", 1) for n in range(30)]
    batch = write_rows(root / "d/batch.parquet", *most, (1, "z", 16), (2, "z", 32))
    encode_days(root, dropped="match", overwritten="forget")
    batch.unlink()
    write_rows(root / "d/fixed.parquet", *most, (1, "z", 64))
    encode_days(root)
    assert by_day(root / "s") == FIRST | {1: {"x": 1, "z": 64}, 4: {k: 1 for _, k, _ in most}}


def test_a_file_that_is_restored_after_its_rows_were_kept_counts_once(root):
    rows = [(2, "z", 1)] * 30
    file = write_rows(root / "d/c.parquet", *rows)
    encode_days(root, dropped="keep")
    file.unlink()
    encode_days(root)
    write_rows(file, *rows)
    encode_days(root)
    assert by_day(root / "s") == FIRST | {2: FIRST[2] | {"z": 30}}


@pytest.mark.parametrize("row", [(1, "x", 1), (2, "x", 2)], ids=["all gone", "some gone"])
def test_a_late_row_that_is_like_one_that_expired_is_not_taken_for_it(root, row):
    (root / "d/a.parquet").unlink()
    encode_days(root, dropped="keep")
    write_rows(root / "d/late.parquet", row)
    with pytest.raises(DistsketchError, match="--dropped add"):
        encode_days(root)
    encode_days(root, dropped="add")
    assert by_day(root / "s")[row[0]]["x"] == 2 * row[2]


def test_stray_rows_that_are_alike_by_chance_are_not_taken_for_a_move(root):
    (root / "d/a.parquet").unlink()
    write_rows(root / "d/c.parquet", (2, "x", 2), (4, "z", 16))
    with pytest.raises(DistsketchError, match="--dropped add"):
        encode_days(root, dropped="keep")
    encode_days(root, dropped="add")
    assert by_day(root / "s") == FIRST | {2: {"x": 4, "y": 4}, 4: {"z": 16}}


@pytest.mark.parametrize("day", [2, 3, 4], ids=["its own", "another", "a new one"])
def test_a_row_that_moves_to_another_day_under_a_new_name_is_never_in_both(root, day):
    (root / "d/a.parquet").unlink()
    write_rows(root / "d/fixed.parquet", (day, "x", 1), (2, "x", 2))
    with pytest.raises(DistsketchError, match="moved to another period"):
        encode_days(root)
    encode_days(root, dropped="forget")
    expected = {2: {"x": 2, "y": 4}, 3: {"y": 8}}
    expected.setdefault(day, {})["x"] = 3 if day == 2 else 1
    assert by_day(root / "s") == expected


def test_a_day_that_expires_is_kept_beside_a_new_one_that_is_like_it(tmp_path):
    first = write_rows(tmp_path / "d/1.parquet", (1, "x", 1))
    encode_days(tmp_path, dropped="forget")
    first.unlink()
    write_rows(tmp_path / "d/2.parquet", (2, "x", 1))
    encode_days(tmp_path)
    assert by_day(tmp_path / "s") == {1: {"x": 1}, 2: {"x": 1}}


@pytest.mark.parametrize("days", [[20240201, 20240202], ["2024/02/01", "2024/02/02"]])
def test_periods_that_come_back_in_another_spelling_count_once(tmp_path, days):
    arguments = tmp_path / "d", "day", tmp_path / "s", "k"
    old = write(tmp_path / "d/old.parquet", day=[dt.date(2024, 2, 1)], k=["x"])
    distsketch.encode_by(*arguments, **SMALL)
    old.unlink()
    write(tmp_path / "d/new.parquet", day=days, k=["x", "y"])
    with pytest.raises(DistsketchError, match="would be in two periods"):
        distsketch.encode_by(*arguments, **SMALL)
    distsketch.encode_by(*arguments, dropped="forget", **SMALL)
    assert as_dict(distsketch.merge(tmp_path / "s").decode()) == {"x": 1, "y": 1}


def rows_of(*rows):
    return pa.table(list(zip(*rows, strict=True)), ["day", "k", "w"])


def encoded(table, root, **options):
    distsketch.encode_by(table, "day", root / "s", "k", "w", **SMALL, **options)
    found = distsketch.history(root / "s", ["a"])
    return dict(zip(found.periods, found.estimates[0].tolist(), strict=True))


@pytest.mark.parametrize("folders", [None, ["day"]])
@pytest.mark.parametrize("dropped", [None, "forget"])
def test_a_day_that_a_table_deletes_is_kept_although_another_is_updated(tmp_path, dropped, folders):
    table = tmp_path / "t"
    write_deltalake(table, rows_of((1, "a", 1), (2, "a", 2)), partition_by=folders)
    encoded(table, tmp_path, dropped=dropped)
    DeltaTable(table).delete("day = 1")
    DeltaTable(table).update({"w": "5"}, predicate="day = 2")
    assert encoded(table, tmp_path) == {1: 1, 2: 5}


def test_a_day_that_iceberg_deletes_is_kept_although_another_is_rewritten(tmp_path):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", rows_of((1, "a", 1)).schema)
    table.append(rows_of((1, "a", 1), (2, "a", 2), (2, "a", 4)))
    encoded(table, tmp_path, dropped="forget")
    table.delete("day = 1")
    table.delete("w = 4")
    catalog.engine.dispose()
    assert encoded(table, tmp_path) == {1: 1, 2: 2}


@pytest.mark.parametrize("is_compacted", [False, True])
def test_keep_does_not_keep_rows_that_a_table_updated_to_another_day(tmp_path, is_compacted):
    table = tmp_path / "t"
    for rows in (rows_of((1, "a", 1)), rows_of((1, "a", 2))):
        write_deltalake(table, rows, partition_by=["day"], mode="append")
    encoded(table, tmp_path, dropped="keep")
    if is_compacted:
        DeltaTable(table).optimize.compact()
    DeltaTable(table).update({"day": "2", "w": "8"}, predicate=None if is_compacted else "w = 2")
    with pytest.raises(DistsketchError, match="moved to another period"):
        encoded(table, tmp_path)
    expected = {2: 16} if is_compacted else {1: 1, 2: 8}
    assert encoded(table, tmp_path, overwritten="forget") == expected
