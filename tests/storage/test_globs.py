"""Globs and walks: what they match, what they cost, and that they pass over no error."""

import glob
import os

import pytest

from distsketch import DistsketchError
from distsketch.storage import globs
from distsketch.storage.location import Location
from tests.helpers import list_files, totals, write

PATTERNS = ["", "/*", "/*/*.parquet", "/**/*.parquet", "/day=*/part.parquet", "/**"]


def days(folder, count):
    first = write(folder / "day=0" / "part.parquet", k=["x"])
    for day in range(1, count):
        (folder / f"day={day}").mkdir()
        os.link(first, folder / f"day={day}" / "part.parquet")


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_local_folder_that_cannot_be_listed_is_an_error(tmp_path, monkeypatch, pattern):
    days(tmp_path, 2)
    listdir = os.listdir

    def refusing(path):  # Modes would not stop the superuser.
        if str(path).endswith("day=1"):
            raise PermissionError(13, "Permission denied")
        return listdir(path)

    monkeypatch.setattr(os, "listdir", refusing)
    with pytest.raises(DistsketchError, match="day=1: Permission denied"):
        list_files([Location.of(f"{tmp_path}{pattern}")])


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_prefix_that_cannot_be_listed_is_an_error(s3, tmp_path, pattern):
    days(tmp_path / "data", 2)

    def would_show_the_day(request):
        is_above = "data/day=1/".startswith(request.path) and not request.query.get("delimiter")
        return request.method == "LIST" and (is_above or request.path == "data/day=1/")

    s3.refuse = lambda request: 403 if would_show_the_day(request) else None
    with pytest.raises(DistsketchError, match=r"Cannot read s3://bucket/data.*AccessDenied"):
        list_files([Location.of(f"s3://bucket/data{pattern}", s3.options)])


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_requests_of_a_listing_do_not_grow_with_its_matches(s3, tmp_path, pattern, monkeypatch):
    days(tmp_path / "data", 60)
    monkeypatch.setattr(s3, "page_size", 40)
    assert len(list_files([Location.of(f"s3://bucket/data{pattern}", s3.options)])) == 60
    assert len(s3.requests) <= 15


def test_one_object_needs_no_right_to_list(s3, tmp_path):
    days(tmp_path / "data", 1)
    s3.refuse = lambda request: 403 if request.method == "LIST" else None
    assert totals("s3://bucket/data/day=0/part.parquet", storage_options=s3.options) == {"x": 1}


@pytest.mark.parametrize(
    "pattern",
    ["*", "*/*", "a/?.x", "**/*.x", "a/**/c/*", "[ab]/*.x", "*/c", "*/.h*", "**/c/**/*.x"],
)
def test_a_glob_matches_what_pythons_does(s3, tmp_path, pattern):
    for name in ("1.x", "a/2.x", "a/22.x", "a/.hid.x", "a/c/3.x", "a/d/c/4.x", "b/5.y", "b/c"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("text")
    expected = sorted(glob.glob(pattern, root_dir=tmp_path, recursive=True))
    for root in (str(tmp_path), "s3://bucket"):
        tree, path, locate = Location.of(f"{root}/{pattern}", s3.options).explore()
        found = [locate(match.path) for match in globs.find(tree, path)[0]]
        assert [location.path for location in found] == [f"{root}/{name}" for name in expected]


def test_a_link_that_leads_back_up_is_followed_no_further(tmp_path):
    days(tmp_path, 1)
    (tmp_path / "day=0" / "up").symlink_to(tmp_path)
    assert totals(tmp_path) == totals(f"{tmp_path}/**/*.parquet") == {"x": 1}
