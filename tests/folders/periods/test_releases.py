"""Folders that earlier releases wrote."""

import shutil

import fsspec
import pytest

from tests.folders.periods.helpers import watch_reads
from tests.folders.periods.releases.write_folders import DATA, HERE, OPTIONS, put, put_data


@pytest.fixture(params=["0.1-partitions", "0.2-partitions", "0.2-expression"])
def encode(request, tmp_path):
    """The command that keeps a copy of the folder up to date."""
    shutil.copytree(HERE / request.param, tmp_path / "s")
    put_data()
    by = "day" if request.param.endswith("partitions") else "day + 0 as day"
    yield ["encode", DATA, *OPTIONS, "--by", by, "-o", "s"]
    fsspec.filesystem("memory").rm(DATA, recursive=True)


def test_it_is_current_and_reads_only_new_files(cli, encode, monkeypatch):
    reads = watch_reads(monkeypatch)
    assert "2 unchanged" in cli(*encode).err
    assert cli("decode", "s", "--format", "json").totals == {"x": 6, "y": 4, "z": 8}
    put("day=1/late.parquet", "b.parquet")
    put("day=3/new.parquet", "a.parquet")
    cli(*encode)
    assert sorted(reads) == ["late.parquet", "new.parquet"]
    assert cli("decode", "s", "--format", "json").totals == {"x": 11, "y": 6, "z": 16}


def test_it_keeps_the_rows_of_a_dropped_file(cli, encode):
    fsspec.filesystem("memory").rm(f"{DATA}/day=2/a.parquet")
    cli(*encode, status=1)
    cli(*encode, "--dropped", "keep")
    put("day=2/late.parquet", "b.parquet")
    cli(*encode)
    assert cli("decode", "s/day=2.sketch", "--format", "json").totals == {"x": 9, "y": 2, "z": 16}
