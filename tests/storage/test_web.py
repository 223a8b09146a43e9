"""Datasets on a web server."""

import pytest

from distsketch import DistsketchError
from tests.helpers import totals, write


@pytest.fixture(autouse=True)
def data(tmp_path):
    write(tmp_path / "my data" / "day=1" / "part.parquet", k=["a", "a", "b"])
    write(tmp_path / "my data" / "day=2" / "part.parquet", k=["b"])
    return tmp_path / "my data"


@pytest.mark.parametrize("path", ["", "/day=*/", "/**/*.parquet"])
@pytest.mark.parametrize("query", ["", "?sig=a/b=c"])
def test_escaped_folders_are_partitions_and_a_query_is_no_part_of_a_path(web, path, query):
    if query:
        web.refuse = lambda request: None if request.query == {"sig": "a/b=c"} else 403
    assert totals(f"{web.url}/my%20data{path}{query}", "day") == {1: 3, 2: 1}


def test_one_file_with_a_query(web):
    assert totals(f"{web.url}/my%20data/day%3D1/part.parquet?path=/day=7/x", "day") == {1: 3}


def test_a_partition_that_was_escaped_on_disk_too(web, tmp_path):
    write(tmp_path / "odd" / "k=a%2Fb" / "part.parquet", v=[1])
    assert totals(f"{web.url}/odd") == totals(tmp_path / "odd") == {"a/b": 1}


@pytest.mark.parametrize("status", [401, 403, 503])
@pytest.mark.parametrize("path", ["", "/day=1/part.parquet", "/*/*.parquet"])
def test_a_refusal_is_not_a_missing_file(web, status, path):
    web.refuse = lambda request: status if "day=1" in request.path else None
    with pytest.raises(DistsketchError, match=rf"day(=|%3D)1.*answered {status}") as caught:
        totals(f"{web.url}/my%20data{path}?sig=hush")
    assert "hush" not in str(caught.value)


def test_a_missing_file_is_one(web):
    with pytest.raises(DistsketchError, match="no such file"):
        totals(f"{web.url}/nope.parquet")


@pytest.mark.parametrize("gives_stamps", [True, False])
def test_encode_by_sees_a_changed_file(web, data, cli, gives_stamps):
    web.gives_stamps = gives_stamps
    encode = ["encode", f"{web.url}/my%20data", "--key", "k", "--by", "day", "-o", "days"]
    cli(*encode)
    web.sent.clear()
    cli(*encode)
    assert bool(web.sent) != gives_stamps
    size = (data / "day=2" / "part.parquet").stat().st_size
    write(data / "day=2" / "new", k=["c"]).replace(data / "day=2" / "part.parquet")
    assert (data / "day=2" / "part.parquet").stat().st_size == size
    cli(*encode, "--overwritten", "forget")
    assert cli("decode", "days", "--format", "json").totals == {"a": 2, "b": 1, "c": 1}


def test_a_server_that_ignores_ranges(web, tmp_path):
    web.gives_ranges = False
    write(tmp_path / "large.parquet", k=["x"] * 50_000, w=range(50_000))
    assert totals(f"{web.url}/large.parquet", weight="w") == {"x": sum(range(50_000))}


def test_a_folder_named_like_a_file_and_files_served_as_pages(web, tmp_path):
    web.file_type = "text/html"
    write(tmp_path / "spark.parquet" / "part-0", k=["x"])
    assert totals(f"{web.url}/spark.parquet") == {"x": 1}
