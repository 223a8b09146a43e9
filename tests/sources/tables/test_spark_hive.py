"""Folders in which not every file is data: the output of Spark's streams, and Hive's."""

import json
from urllib.parse import quote

import pytest

from distsketch import DistsketchError
from tests.helpers import totals, write


def log(folder, batch, *names, action="add"):
    entries = [{"path": quote(f"/elsewhere/out/{name}"), "action": action} for name in names]
    (folder / "_spark_metadata").mkdir(exist_ok=True)
    (folder / "_spark_metadata" / batch).write_text("\n".join(["v1", *map(json.dumps, entries)]))


@pytest.fixture
def stream(tmp_path):
    """Only a and c were committed. The file of b has the name of a's, in another folder."""
    folder = tmp_path / "out"
    for name, key in {"p=x y/0": "a", "p=z/0": "b", "p=z/1": "c"}.items():
        write(folder / f"{name}.parquet", k=[key])
    log(folder, "0", "p=x y/0.parquet")
    log(folder, "1", "p=z/1.parquet")
    return folder


def test_only_the_files_in_sparks_log_count_however_they_are_named(stream, caplog, s3):
    for source in (stream, stream.parent, f"{stream}/*/*", list(stream.glob("*/*.parquet"))):
        assert totals(source) == {"a": 1, "c": 1}
    assert "Spark's log does not list them" in caplog.text
    assert totals(stream / "p=z") == {"c": 1}
    assert totals("s3://bucket/out", storage_options=s3.options) == {"a": 1, "c": 1}
    assert totals(stream / "p=z/0.parquet") == {"b": 1}


def test_a_compact_file_stands_for_all_earlier_batches(stream):
    log(stream, "9.compact", "p=z/0.parquet", "p=z/1.parquet")
    assert totals(stream) == {"b": 1, "c": 1}
    log(stream, "10", "p=z/1.parquet", action="delete")
    log(stream, ".11.tmp", "p=x y/0.parquet")
    assert totals(stream) == {"b": 1}


def test_a_log_with_a_gap_or_of_another_version_is_refused(stream):
    log(stream, "3")
    with pytest.raises(DistsketchError, match="lacks batch 2"):
        totals(stream)
    (stream / "_spark_metadata/2").write_text("v2\n")
    with pytest.raises(DistsketchError, match="_spark_metadata/2: it is not a log of version v1"):
        totals(stream)


def test_a_hive_acid_table_is_refused_and_its_base_can_be_named(tmp_path):
    for folder in ("base_0000001_v0000007", "delta_0000001_0000001_0000"):
        write(tmp_path / "day=1" / folder / "000000_0", k=["a"])
    for source in (tmp_path, f"{tmp_path}/*/*/*"):
        with pytest.raises(DistsketchError, match="day=1 is part of a Hive ACID table"):
            totals(source)
    assert totals(f"{tmp_path}/*/base_*") == {"a": 1}


def test_folders_that_are_named_by_dates_are_not_hives(tmp_path):
    for folder in ("base_20240101", "delta_20240101_20240102"):
        write(tmp_path / folder / "a.parquet", k=["a"])
    assert totals(tmp_path) == {"a": 2}
