"""A job reads the files that it listed, or fails. It never mixes two versions."""

import os

import numpy as np
import pytest

import distsketch
from distsketch import DistsketchError
from distsketch.sources.parquet.open_file import open_file
from distsketch.storage.location import Location
from distsketch.storage.stamps import Stamp
from tests.helpers import list_files, totals, write

PLAIN = {"compression": "none", "use_dictionary": False, "row_group_size": 20_000}


def put(path, key):
    """Replace a file by one of the same size, rows and time."""
    draft = write(path.with_name("_draft"), PLAIN, k=np.full(40_000, key))
    if path.exists():
        os.utime(draft, ns=(path.stat().st_atime_ns, path.stat().st_mtime_ns))
    draft.replace(path)
    return path


@pytest.fixture(params=["local", "s3", "web"])
def source(request, tmp_path, s3, web):
    path = put(tmp_path / "a.parquet", 1)
    urls = {"local": path, "s3": "s3://bucket/a.parquet", "web": f"{web.url}/a.parquet"}
    return Location.of(urls[request.param], s3.options if request.param == "s3" else {})


def test_a_file_that_is_replaced_after_planning(source, tmp_path):
    planned = distsketch.top(source.path, "k", storage_options=source.options, compute=False)
    put(tmp_path / "a.parquet", 2)
    with pytest.raises(DistsketchError, match=r"a\.parquet changed during the job"):
        planned.compute(scheduler="sync")


def test_a_file_that_is_overwritten_while_it_is_open(source, tmp_path):
    other = put(tmp_path / "other.parquet", 2).read_bytes()
    os.utime(tmp_path / "a.parquet", (1, 1))

    def read(file):
        with open_file(file) as opened:
            parquet = opened.parquet()
            (tmp_path / "a.parquet").write_bytes(other)
            parquet.read(use_threads=False)

    with pytest.raises(DistsketchError, match="changed during the job"):
        read(list_files([source])[0])


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_file_that_is_replaced_between_a_failed_read_and_its_retry(s3, tmp_path, is_replaced):
    path = put(tmp_path / "a.parquet", 1)
    planned = distsketch.top(
        "s3://bucket/a.parquet", "k", storage_options=s3.options, compute=False
    )
    failures = [403]

    def refuse_once(request):
        if failures and is_replaced:
            put(path, 2)
        return failures.pop() if failures else None

    s3.refuse = refuse_once
    if is_replaced:
        with pytest.raises(DistsketchError, match="changed during the job"):
            planned.compute(scheduler="sync")
    else:
        assert planned.compute(scheduler="sync").estimates.tolist() == [40_000]
    assert not failures


def test_an_empty_object_is_not_parquet(s3, tmp_path):
    (tmp_path / "a.parquet").touch()
    with pytest.raises(DistsketchError, match="It has no bytes"):
        totals("s3://bucket/a.parquet", storage_options=s3.options)


def test_a_listing_and_a_look_may_describe_one_version_in_other_words():
    listed = Stamp.of_remote({"size": 5, "etag": "abc", "mtime": 10.25})
    assert listed.matches(Stamp.of_remote({"size": 5, "ETag": '"abc"'}))
    assert listed.matches(Stamp.of_remote({"size": 5, "mtime": 10}))
    assert not listed.matches(Stamp.of_remote({"size": 5, "mtime": 10.5}))
    assert not listed.matches(Stamp.of_remote({"size": 5, "etag": "abd", "mtime": 10.25}))


def test_another_machines_copy_is_known_by_its_size_and_time(tmp_path):
    path = put(tmp_path / "a.parquet", 1)
    here = Stamp.of_local(path.stat())
    copy = Stamp.of_local(put(path, 1).stat())._replace(tag="its own", machine="elsewhere")
    assert here.matches(copy)
    assert not here.matches(copy._replace(time=copy.time + 1))
