import shutil

import pytest

from distsketch import DistsketchError
from tests.helpers import totals, write


@pytest.mark.parametrize("name", ["a b", "x[1]", "данные", "50%", "what?", "_under/.hid", "a*b"])
def test_odd_folder_names_mean_themselves(tmp_path, name):
    write(tmp_path / name / f"{name[-2:]}.parquet", k=["x"])
    assert totals(tmp_path / name) == totals(f"{tmp_path}/{name}/*.parquet") == {"x": 1}


def test_markers_and_hidden_files_are_skipped_and_files_with_no_ending_are_read(tmp_path, caplog):
    write(tmp_path / "000000_0", k=["x"])
    for name in (".hidden.parquet", "_temporary/0/a.parquet", "_metadata", "a.parquet.tmp"):
        write(tmp_path / name, k=["stale"])
    for name in ("_SUCCESS", ".a.crc", "README.md", "notes.txt"):
        (tmp_path / name).write_text("text")
    assert totals(tmp_path) == totals(f"{tmp_path}/*") == {"x": 1}
    assert "notes.txt" in caplog.text
    assert "a.parquet.tmp" in caplog.text


def test_a_file_named_twice_counts_once(tmp_path, caplog):
    path = write(tmp_path / "d" / "a.parquet", k=["x"])
    (tmp_path / "link.parquet").symlink_to(path)
    sources = [path, path.parent, f"{tmp_path}/d/../d/*.parquet", tmp_path / "link.parquet"]
    assert totals(sources) == {"x": 1}
    assert "Counted once" in caplog.text


def test_a_recursive_glob_keeps_partition_columns(tmp_path):
    write(tmp_path / "k=1" / "deep" / "a.parquet", v=[0, 0])
    assert totals(f"{tmp_path}/**/*.parquet") == {1: 2}


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/x", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
@pytest.mark.parametrize("part", ["", "/data/p=1", "/data/*/*.parquet"])
def test_a_table_format_is_refused_by_name(tmp_path, marker, name, part):
    write(tmp_path / "data" / "p=1" / "a.parquet", k=["stale"])
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).write_text("{}")
    with pytest.raises(DistsketchError, match=name):
        totals(f"{tmp_path}{part}")


def test_paths_with_no_data_are_errors(tmp_path):
    cases = {"nope": "no such file", "*.parquet": "Nothing matches", "": "no Parquet files"}
    for part, cause in cases.items():
        with pytest.raises(DistsketchError, match=cause):
            totals(f"{tmp_path}/{part}")


def test_a_copy_under_another_name_is_more_data(tmp_path):
    shutil.copy(write(tmp_path / "a.parquet", k=["x"]), tmp_path / "b.parquet")
    assert totals(tmp_path) == {"x": 2}


def test_a_link_to_a_partition_does_not_hide_its_value(tmp_path):
    (tmp_path / "current").symlink_to(write(tmp_path / "k=2" / "a.parquet", v=[0]).parent)
    assert totals(tmp_path) == {2: 1}
