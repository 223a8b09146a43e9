"""No output replaces an input, or becomes one."""

import os

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from tests.helpers import totals, write

KEY = ["--key", "k"]


@pytest.fixture(autouse=True)
def data(tmp_path):
    write(tmp_path / "g" / "a.parquet", k=["x"])
    write(tmp_path / "g" / "b.parquet", k=["y"])
    (tmp_path / "links").mkdir()
    os.symlink("../g/a.parquet", tmp_path / "links" / "l.parquet")
    os.symlink("g", tmp_path / "alias")


@pytest.mark.parametrize(
    "arguments",
    [
        ["top", "g/*.parquet", *KEY],
        ["top", "links", *KEY],
        ["top", "alias/*", *KEY, "--format", "csv"],
        ["top", "simplecache::file://{here}/g", *KEY],
        ["diff", "g/b.parquet", "links", *KEY],
        ["compare", "g/b.parquet", "g/a*"],
        ["encode", "g/b.parquet", *KEY],
        ["encode", "g/*", "--rows"],
    ],
)
@pytest.mark.parametrize("output", ["g/a.parquet", "links/l.parquet"])
def test_an_input_is_not_replaced(cli, tmp_path, arguments, output):
    arguments = [each.format(here=tmp_path) for each in arguments]
    assert "would replace the data" in cli(*arguments, "-o", output, status=2).err
    assert totals("g") == {"x": 1, "y": 1}


@pytest.mark.parametrize("command", ["top", "encode"])
@pytest.mark.parametrize("source", ["s3://bucket/g/a.parquet", "s3a://bucket/g/*", "s3://bucket/g"])
def test_an_input_in_a_store_is_not_replaced(cli, s3, command, source):
    options = [f"--storage-option={name}={value}" for name, value in s3.options.items()]
    refused = cli(command, source, *KEY, "-o", "s3://bucket/g/a.parquet", *options, status=2)
    assert "would replace the data" in refused.err


@pytest.mark.parametrize("source", ["g", "alias", "g/*.parquet", "g*", "g/**"])
def test_a_result_does_not_become_data(cli, source):
    assert "read it as data" in cli("top", source, *KEY, "-o", "g/top.parquet", status=2).err
    for _ in range(2):
        cli("top", source, *KEY, "-o", "g/top.html")


def test_a_result_may_lie_beside_a_glob_that_does_not_match_it(cli):
    for _ in range(2):
        cli("top", "g/?.parquet", *KEY, "-o", "g/top.parquet")


def test_a_job_file_is_guarded_and_guards_its_inputs(cli, tmp_path):
    (tmp_path / "j.toml").write_text("command = 'top'\ndatasets = 'g/*'\nkey = 'k'")
    for output in ("j.toml", "g/a.parquet"):
        assert "would replace" in cli("submit", "j.toml", "-o", output, status=2).err


def test_the_log_of_a_table_is_not_replaced(cli, tmp_path):
    write_deltalake(tmp_path / "t", pa.table({"k": ["x"]}))
    cli("top", "t@0", *KEY, "-o", f"t/_delta_log/{0:020}.json", status=2)
    assert totals("t") == {"x": 1}


def test_a_linked_input_with_no_ending_is_not_replaced(cli, tmp_path):
    write(tmp_path / "000000_0", k=["z"])
    os.symlink("../000000_0", tmp_path / "g" / "000000_0")
    assert "would replace the data" in cli("top", "g", *KEY, "-o", "000000_0", status=2).err


def test_a_result_that_another_job_left_in_a_folder_is_not_data(cli):
    cli("top", "g/a.parquet", *KEY, "-o", "g/top.parquet")
    later = cli("top", "g", *KEY, "--format", "json")
    assert later.totals == {"x": 1, "y": 1}
    assert "not data: g/top.parquet" in later.err
    assert totals("g/top.parquet", "key") == {"x": 1}
