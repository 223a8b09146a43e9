"""Streams give the totals of their rows, a batch at a time."""

import os
import sqlite3
import threading

import dask
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from pyarrow.parquet import encryption

import distsketch
from distsketch import DistsketchError
from distsketch.execution.round_robin import deal
from distsketch.sources.batch_sizes import BATCH_ROWS, resized
from tests.helpers import as_dict, totals

TABLE = pa.table(
    {
        "unused": [[1], [], None, [2]],
        'the "key"': ["a", "b", "a", None],
        "*": [1, 2, 4, 8],
        "s": [{"id": 1}, {"id": 1}, {"id": 2}, None],
    }
)


class OnlyAStream:
    def __init__(self, table):
        self.table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


REPEATABLE = {
    "relation": lambda table: duckdb.connect().from_arrow(table),
    "LazyFrame": lambda table: pl.from_arrow(table).lazy(),
    "dataset": ds.dataset,
}
STREAMS = REPEATABLE | {
    "reader": lambda table: table.to_reader(max_chunksize=1000),
    "scanner": lambda table: ds.dataset(table).scanner(),
    "C stream": OnlyAStream,
}


@pytest.fixture(autouse=True)
def keep_nothing(monkeypatch):
    """Treat every stream as too long to keep, and share it between two threads on any machine."""
    monkeypatch.setattr("distsketch.sources.memory.streams._KEPT_BYTES", 1)
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture(scope="module")
def many_keys():
    """More keys than are counted exactly, with the heavy ones last."""
    keys = np.concatenate([np.arange(10, 600_000), np.arange(3)])
    return pa.table({"k": keys, "w": np.where(keys < 3, 10**6 * (keys + 1), 1)})


@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_each_kind_gives_the_totals_of_its_rows(stream):
    assert totals(stream(TABLE), 'the "key"', "*") == {"a": 5, "b": 2, None: 8}
    assert totals(stream(TABLE), "s.id", where="s.id<2") == {1: 2}
    assert totals(stream(TABLE.slice(0, 0)), "s.id") == {}
    with pytest.raises(DistsketchError, match=r"no column 'unuse' in the stream.*'unused'"):
        totals(stream(TABLE), "unuse")


@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_a_long_stream_gives_the_same_bits_as_its_table(stream, many_keys):
    sketches = [distsketch.encode(s, key="k", weight="w") for s in (stream(many_keys), many_keys)]
    assert sketches[0].measurements.tobytes() == sketches[1].measurements.tobytes()
    assert sketches[0].rows == len(many_keys)


@pytest.mark.parametrize("stream", REPEATABLE.values(), ids=REPEATABLE)
def test_a_query_is_run_again_for_exact_totals(stream, many_keys):
    assert totals(stream(many_keys), weight="w", n=2, exact=True) == {2: 3 * 10**6, 1: 2 * 10**6}


def test_a_reader_says_that_it_cannot_be_read_again(many_keys):
    with pytest.raises(DistsketchError, match="only once"):
        totals(many_keys.to_reader(), weight="w", n=2, exact=True)


def test_compare_counts_the_rows_of_readers_and_shows_those_of_queries(caplog):
    before, after = pa.table({"k": [1, 2]}), pa.table({"k": [2]})
    assert distsketch.compare(before.to_reader(), after.to_reader()).counts["removed"] == 1
    assert "only once" in caplog.text
    shown = distsketch.compare(REPEATABLE["relation"](before), REPEATABLE["LazyFrame"](after))
    assert shown.items[0]["before"] == {"k": 1}


def test_a_short_reader_is_kept_for_a_second_pass(many_keys, monkeypatch):
    monkeypatch.undo()
    assert totals(many_keys.to_reader(), weight="w", n=1, exact=True) == {2: 3 * 10**6}


def test_a_reader_that_was_used_up_never_passes_for_an_empty_one(caplog):
    reader = TABLE.to_reader()
    with pytest.raises(DistsketchError, match="read before"):
        distsketch.diff(reader, reader, key="s.id")
    reader = TABLE.to_reader()
    reader.read_all()
    assert totals(reader, "s.id") == {}
    assert "gave no rows" in caplog.text


def test_a_query_whose_rows_change_between_passes_is_refused(many_keys):
    tables = iter([many_keys, many_keys.slice(1)])
    changing = pl.defer(lambda: pl.from_arrow(next(tables)), schema={"k": pl.Int64, "w": pl.Int64})
    with pytest.raises(DistsketchError, match="599,993 rows, and then 599,992"):
        totals(changing, weight="w", n=2, exact=True, memory="4MB")


@pytest.mark.parametrize("column", ["k", "w"])
def test_a_query_whose_values_change_between_passes_is_refused(many_keys, column):
    first = pl.from_arrow(many_keys)
    frames = iter([first, first.with_columns(pl.col(column) + 1)])
    changing = pl.defer(lambda: next(frames), schema=first.schema)
    with pytest.raises(DistsketchError, match="other keys or weights"):
        totals(changing, weight="w", n=2, exact=True, memory="4MB")


def test_a_query_may_give_its_rows_in_another_order(many_keys):
    first = pl.from_arrow(many_keys).with_columns(pl.col("w") * 0.1)
    frames = iter([first, first.reverse()])
    shuffled = pl.defer(lambda: next(frames), schema=first.schema)
    assert list(totals(shuffled, weight="w", n=2, exact=True, memory="4MB")) == [2, 1]
    assert next(frames, None) is None


def test_a_column_that_is_not_used_is_never_computed():
    relation = duckdb.connect().sql("select range k, error('no') bad from range(2)")
    frame = pl.LazyFrame({"k": [0, 1], "bad": ["x", "y"]}).with_columns(pl.col("bad").cast(int))
    for source in (relation, frame, frame.with_columns(pl.col("k").cast(pl.Int128).alias("wide"))):
        assert totals(source) == {0: 1, 1: 1}
    for source in (relation, frame):
        with pytest.raises(DistsketchError, match="Cannot read the stream"):
            totals(source, "bad")


def test_a_database_cursor_is_read_on_the_thread_that_made_it():
    cursor = sqlite3.connect(":memory:").execute("values ('a'), ('b'), ('a')")
    batches = (pa.record_batch({"k": [key]}) for (key,) in cursor)
    reader = pa.RecordBatchReader.from_batches(pa.schema({"k": pa.string()}), batches)
    assert totals(reader) == {"a": 2, "b": 1}
    cursor.connection.close()


def test_a_stream_that_fails_halfway_gives_no_answer():
    def batches():
        yield from TABLE.to_batches()
        raise ValueError("the connection dropped")

    with pytest.raises(DistsketchError, match="Cannot read the stream: the connection dropped"):
        totals(pa.RecordBatchReader.from_batches(TABLE.schema, batches()), "s.id")


def test_a_job_that_fails_leaves_the_connection_free():
    connection = duckdb.connect()
    relation = connection.sql("select 1 k, 'inf'::double w from range(10_000_000)")
    with pytest.raises(DistsketchError, match="column 'w'") as kept_as_in_a_notebook:
        totals(relation, weight="w")
    assert connection.sql("select 1").fetchall() == [(1,)]
    assert kept_as_in_a_notebook.traceback


def test_only_a_few_batches_are_held_at_once():
    held = []

    def batches():
        for _ in range(60):
            yield pa.record_batch({"k": pa.repeat(7, BATCH_ROWS)})
            held.append((pa.total_allocated_bytes() - before) / (8 * BATCH_ROWS))

    before = pa.total_allocated_bytes()
    reader = pa.RecordBatchReader.from_batches(pa.schema({"k": pa.int64()}), batches())
    assert totals(reader) == {7: 60 * BATCH_ROWS}
    assert max(held) < 30


def test_a_datasets_options_and_the_environment_are_left_as_they_are(tmp_path):
    ds.write_dataset(TABLE, tmp_path, format="parquet")
    files, environment = ds.dataset(tmp_path), dict(os.environ)
    files.format.default_fragment_scan_options.pre_buffer = True
    assert totals(files, "s.id") == totals(pl.scan_parquet(tmp_path), "s.id")
    assert files.format.default_fragment_scan_options.pre_buffer
    assert os.environ == environment


class PlainKeys(encryption.KmsClient):
    def wrap_key(self, key, master):
        return key.hex()

    def unwrap_key(self, wrapped, master):
        return bytes.fromhex(wrapped)


def test_an_encrypted_dataset_is_read_with_its_own_keys(tmp_path):
    keys = encryption.CryptoFactory(lambda _: PlainKeys()), encryption.KmsConnectionConfig()
    locked = encryption.EncryptionConfiguration("footer", column_keys={"column": ["k"]})
    options = ds.ParquetFileFormat().make_write_options(
        encryption_config=ds.ParquetEncryptionConfig(*keys, locked)
    )
    ds.write_dataset(pa.table({"k": ["a", "a"]}), tmp_path, format="parquet", file_options=options)
    unlocked = ds.ParquetDecryptionConfig(*keys, encryption.DecryptionConfiguration())
    scan = ds.ParquetFragmentScanOptions(decryption_config=unlocked)
    files = ds.dataset(tmp_path, format=ds.ParquetFileFormat(default_fragment_scan_options=scan))
    assert totals(files) == {"a": 2}


def test_with_a_cluster_a_stream_is_read_here_and_meets_the_other_side_there(cluster, tmp_path):
    ds.write_dataset(pa.table({"k": ["a", "b"]}), tmp_path, format="parquet")
    after = pa.table({"k": ["a", "a", "a", "b"]})
    for stream in (STREAMS["reader"], STREAMS["relation"]):
        result = distsketch.diff(tmp_path, stream(after), key="k", scheduler=cluster.address)
        assert as_dict(result) == {"a": 2}
    with cluster.client() as client:
        lazy = distsketch.top(after.to_reader(), key="k", compute=False)
        assert as_dict(client.compute(lazy).result()) == {"a": 3, "b": 1}


def test_a_column_is_not_a_table():
    with pytest.raises(DistsketchError, match="Cannot read the stream"):
        totals(pa.chunked_array([[1]]))


def test_batches_are_joined_and_cut_with_no_row_lost_or_moved():
    sizes = [1] * 3000 + [3 * BATCH_ROWS + 1, 0, 5]
    rows, starts = pa.record_batch({"k": np.arange(sum(sizes))}), np.cumsum([0, *sizes])
    batches = list(
        resized(rows.slice(start, size) for start, size in zip(starts, sizes, strict=False))
    )
    assert pa.concat_batches(batches).equals(rows)
    assert len(batches) < 10
    assert max(map(len, batches)) <= BATCH_ROWS


def test_long_texts_make_short_batches_even_if_their_views_share_memory():
    views = pa.concat_arrays([pa.array(["x" * 2**20], pa.string_view())] * 100)
    assert max(map(len, resized([pa.record_batch({"k": views})]))) <= 8


def test_dealing_is_in_turn_and_stops_when_a_thread_fails():
    assert deal(range(7), list, 3) == [[0, 3, 6], [1, 4], [2, 5]]
    threads = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        deal(iter(int, 1), lambda share: [1 / item for item in share], 2)  # Zeros without end.
    assert threading.active_count() <= threads
