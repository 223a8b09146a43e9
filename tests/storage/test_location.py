"""URLs, against an S3 mock on loopback."""

import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import distsketch
from distsketch.errors import redact
from distsketch.storage.location import Location
from tests.helpers import totals, write

SECRET = "dummy-secret-0123456789"


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_url": endpoint, "key": "dummy-key", "secret": SECRET}
    store = s3fs.S3FileSystem(**options)
    store.mkdir("bucket")
    for day, keys in ((1, ["a", "a", "b"]), (2, ["b"])):
        sink = io.BytesIO()
        pq.write_table(pa.table({"k": keys}), sink)
        store.pipe(f"bucket/my data/day={day}/part.parquet", sink.getvalue())
    store.pipe("bucket/my data/_SUCCESS", b"")
    yield options
    server.stop()


@pytest.mark.parametrize("path", ["my data", "my data/", "my data/*/*.parquet", "my*"])
def test_a_dataset_on_s3(s3, path):
    assert totals(f"s3://bucket/{path}", storage_options=s3) == {"a": 2, "b": 2}
    assert totals(f"s3://bucket/{path}", "day", storage_options=s3) == {1: 3, 2: 1}


def test_a_sketch_on_s3_holds_no_credential(s3):
    sketch = distsketch.encode("s3://bucket/my data", key="k", storage_options=s3)
    sketch.save("s3://bucket/all.sketch", s3)
    assert distsketch.load("s3://bucket/all.sketch", s3) == sketch
    assert b"s3://bucket/my data" in sketch.to_bytes()
    assert b"dummy" not in sketch.to_bytes()


def test_the_nightly_routine_on_s3(s3, cli):
    options = [f"--storage-option={name}={value}" for name, value in s3.items()]
    encode = ["encode", "s3://bucket/my data", "--key", "k", "--by", "day", "-o", "s3://bucket/by"]
    assert "Encoded 2 partitions" in cli(*encode, *options).err
    assert "2 unchanged" in cli(*encode, *options).err
    change = ["decode", "s3://bucket/by/day=2*", "--minus", "s3://bucket/by/day=1*"]
    assert cli(*change, "--format", "json", *options).totals == {"a": -2}


@pytest.mark.parametrize("url", ["s3://bucket/nope", f"s3://dummy-key:{SECRET}@bucket/nope"])
def test_an_error_names_the_url_but_no_credential(s3, url):
    with pytest.raises(distsketch.DistsketchError, match="s3://bucket/nope") as caught:
        totals(url, storage_options=s3)
    assert SECRET not in str(caught.value)


def test_secrets_are_cut_from_what_a_filesystem_says():
    location = Location.of("s3://bucket/a", {"client_kwargs": {"aws_secret_access_key": SECRET}})
    assert location.cause(OSError(f"bad signature for {SECRET}")) == "bad signature for ***"
    assert redact("at https://me:p/w@example.invalid/a?sig=abc") == "at https://example.invalid/a"


def test_an_unknown_protocol_is_a_clear_error():
    with pytest.raises(distsketch.DistsketchError, match="nope://a"):
        totals("nope://a")


def test_objects_that_mark_folders_are_no_data_and_doubled_slashes_hide_none(s3):
    store = s3fs.S3FileSystem(**s3)
    data = store.cat("bucket/my data/day=2/part.parquet")
    for key, body in {
        "odd": b"",
        "odd/": b"",
        "odd/a.parquet": data,
        "odd//b.parquet": data,
    }.items():
        store.call_s3("put_object", Bucket="bucket", Key=key, Body=body)
    assert totals("s3://bucket/odd", storage_options=s3) == {"b": 2}


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:hush hush@host/a", "https://host/a"),
        ("sftp://me:hu/sh?hush#@x@host:22/a@3", "sftp://host:22/a@3"),
        ("https://host/a?hushhush", "https://host/a"),
        ("https://host:80/a?sig=x'hushhush&b=c d@e", "https://host:80/a"),
        ("https://host?hush=a@b", "https://host"),
        ("http://[::1]:80/a@b#hush", "http://[::1]:80/a@b"),
        ("zip://d::simplecache::ftp://me:hush hush@host/z", "zip://d::simplecache::ftp://host/z"),
        ("abfss://box@account/a?sig=hushhush", "abfss://box@account/a"),
        ("s3://bucket/a?/day=1/x:y@z#1", "s3://bucket/a?/day=1/x:y@z#1"),
    ],
)
def test_a_url_is_shown_without_its_secrets_even_in_a_librarys_words(url, shown):
    location = Location.of(url)
    assert str(location) == shown
    for said in (f"cannot reach {url} today", f"bad URL {url!r}"):
        assert "hush" not in location.cause(OSError(said))


def test_a_sketch_of_a_web_address_holds_none_of_its_query(web, tmp_path):
    write(tmp_path / "a.parquet", k=[1])
    data = distsketch.encode(f"{web.url}/a.parquet?hush'hush", key="k").to_bytes()
    assert b"/a.parquet" in data
    assert b"hush" not in data


def test_a_result_is_written_to_s3_whole_or_not_at_all(s3, cli):
    options = [f"--storage-option={name}={value}" for name, value in s3.items()]
    cli("top", "s3://bucket/my data", "--key", "k", "-o", "s3://bucket/out/top.csv", *options)
    output = Location.of("s3://bucket/out/top.csv", s3)
    written = output.head(1000)
    assert (written.count(b"\n"), written.count(b'"a",2')) == (3, 1)

    def failing():
        yield b"part"
        raise OSError("no more")

    with pytest.raises(distsketch.DistsketchError, match="no more"):
        output.write(failing())
    assert output.head(1000) == written
