"""Data whose files or layout were rewritten between runs."""

import pyarrow as pa
from pyiceberg.catalog.sql import SqlCatalog

import distsketch
from tests.folders.periods.helpers import BY_DAY, SMALL, by_day, write_rows


def test_keep_says_that_compacted_rows_count_twice_and_forget_mends_it(cli, tmp_path):
    write_rows(tmp_path / "d/old.parquet", (1, "a", 5))
    cli(*BY_DAY)
    (tmp_path / "d/old.parquet").unlink()
    write_rows(tmp_path / "d/compacted.parquet", (1, "a", 5), (1, "b", 2))
    assert "count twice" in cli(*BY_DAY, "--dropped", "keep").err
    assert "count twice" not in cli(*BY_DAY, "--dropped", "keep").err
    cli(*BY_DAY, "--dropped", "forget")
    assert by_day(tmp_path / "s") == {1: {"a": 5, "b": 2}}


def test_keep_is_not_advised_where_the_options_changed(cli, tmp_path):
    write_rows(tmp_path / "d/old.parquet", (1, "a", 5), (1, "a", 1))
    cli(*BY_DAY)
    (tmp_path / "d/old.parquet").unlink()
    write_rows(tmp_path / "d/late.parquet", (1, "b", 2))
    assert "--dropped keep" in cli(*BY_DAY).err
    notes = cli(*BY_DAY, "--seed", 1).err
    assert "NOT updated" in notes
    assert "--dropped keep" not in notes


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
