import datetime as dt
import pickle
import tempfile
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distsketch
from distsketch import DistsketchError
from distsketch.expr.query import Query
from distsketch.sources.datafile import DataFile
from distsketch.sources.memory.frames import Slice
from distsketch.sources.parquet import reader
from distsketch.sources.parquet.footers import Footer
from distsketch.sources.parquet.shards import equal_shards, shards
from distsketch.storage.location import Location
from tests.helpers import sketch_of, totals, write
from tests.sources.planning import planned

INT96 = {"use_deprecated_int96_timestamps": True, "store_schema": False}
TIMES = st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1))
KINDS = [
    (st.integers(0, 127), [pa.int8(), pa.uint16(), pa.int64(), pa.uint64()]),
    (st.text(max_size=2), [pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())]),
    (st.floats(width=32), [pa.float32(), pa.float64()]),
    (st.decimals(-9, 9, places=2), [pa.decimal128(3, 2), pa.decimal128(30, 9)]),
    (TIMES, [pa.timestamp("us"), pa.timestamp("ns")]),
    (st.dates(), [pa.date32(), pa.date64()]),
    (st.binary(min_size=2, max_size=2), [pa.binary(), pa.binary(2)]),
]
WEIGHT_TYPES = [pa.int8(), pa.int32(), pa.int64(), pa.decimal128(25, 3)]
WRITING = st.fixed_dictionaries(
    {
        "row_group_size": st.integers(1, 20),
        "use_dictionary": st.booleans(),
        "compression": st.sampled_from(["none", "snappy", "zstd"]),
        "data_page_version": st.sampled_from(["1.0", "2.0"]),
        "use_deprecated_int96_timestamps": st.booleans(),
        "write_statistics": st.booleans(),
    }
)


@settings(max_examples=120)
@given(st.data())
def test_any_physical_form_and_split_gives_the_same_measurements(data):
    kinds = data.draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=2))
    cells = [values | st.none() for values, _ in kinds] + [st.integers(-99, 99) | st.none()]
    rows = data.draw(st.lists(st.tuples(*cells), min_size=1, max_size=25))
    names = [*"ab"[: len(kinds)], "w"]
    cuts = sorted(data.draw(st.lists(st.integers(0, len(rows)), max_size=3)))
    with tempfile.TemporaryDirectory() as folder:
        for i, (start, end) in enumerate(zip([0, *cuts], [*cuts, len(rows)], strict=True)):
            columns = {}
            for j in data.draw(st.permutations(range(len(names)))):
                type_ = data.draw(st.sampled_from(kinds[j][1] if j < len(kinds) else WEIGHT_TYPES))
                columns[names[j]] = pa.array([row[j] for row in rows[start:end]], type_)
            write(Path(folder, f"{i}.parquet"), data.draw(WRITING), **columns)
        encoded = distsketch.encode(folder, key=names[:-1], weight="w", k=2)
    expected = sketch_of([row[:-1] for row in rows], [row[-1] for row in rows], k=2)
    assert np.array_equal(encoded.measurements, expected.measurements)


def test_every_kind_of_source_gives_the_same_sketch(tmp_path):
    columns = {"k": ["a", None, "b", "a"], "n": [1, 2, 2, 1], "w": [5, 1, None, 2]}
    frame = pd.DataFrame(columns).astype({"w": "Int64"})
    sources = [
        write(tmp_path / "a.parquet", **columns),
        pa.table(columns),
        frame,
        frame.set_index("n"),
        pl.DataFrame(columns),
        dd.from_pandas(frame, npartitions=3),
        dd.read_parquet(tmp_path).astype({"w": "Int64"}),
    ]
    for source in sources:
        assert totals(source, ["k", "n"], "w") == {("a", 1): 7, (None, 2): 1}
        assert totals(source, where="n>1") == {None: 1, "b": 1}
        with pytest.raises(DistsketchError, match="no column 'kk'"):
            totals(source, "kk")


def test_a_field_of_a_struct_is_a_key(tmp_path):
    users = [{"id": "a", "at": {"x": 1}}, None, {"id": None, "at": None}, {"id": "a", "at": None}]
    path = write(tmp_path / "a.parquet", {"row_group_size": 2}, user=users * 50)
    for source in (path, pq.read_table(path), pl.read_parquet(path)):
        assert totals(source, "user.id") == {"a": 100, None: 100}
        assert totals(source, "user.at.x") == {None: 150, 1: 50}
    with pytest.raises(DistsketchError, match="one of its fields"):
        totals(path, "user")


def test_a_column_that_some_files_lack_is_null_there_with_a_note(tmp_path, caplog):
    write(tmp_path / "new.parquet", w=[5], k=["x"])
    write(tmp_path / "old.parquet", w=[1, 2])
    write(tmp_path / "empty.parquet", k=pa.array([], pa.int32()))
    assert totals(tmp_path, weight="w") == {"x": 5, None: 3}
    assert "Column 'k' is missing from 1 file" in caplog.text


def test_weights_of_different_kinds_mix_across_files(tmp_path):
    write(tmp_path / "a.parquet", k=["x"], w=[2])
    write(tmp_path / "b.parquet", k=["x"], w=[Decimal("0.25")])
    assert totals(tmp_path, weight="w") == {"x": Decimal("2.25")}
    write(tmp_path / "c.parquet", k=["x"], w=[0.5])
    assert totals(tmp_path, weight="w") == {"x": 2.75}


def test_keys_that_do_not_compare_name_both_files(tmp_path):
    write(tmp_path / "a.parquet", k=[1])
    write(tmp_path / "b.parquet", k=["1"])
    with pytest.raises(DistsketchError, match=r"'k' is integer in .*a\.parquet, but text in .*b\."):
        totals(tmp_path)


def test_int96_keeps_both_far_years_and_nanoseconds(tmp_path):
    fine = pd.Timestamp("2020-01-01 00:00:00.000000001")
    write(tmp_path / "a.parquet", INT96, k=[dt.datetime(9999, 12, 31), None])
    write(tmp_path / "b.parquet", INT96, k=pa.array([fine, fine.floor("s")], pa.timestamp("ns")))
    write(tmp_path / "c.parquet", k=pa.array([fine], pa.timestamp("ns")))
    assert totals(tmp_path) == {fine: 2, fine.floor("s"): 1, dt.datetime(9999, 12, 31): 1, None: 1}


@pytest.mark.parametrize(
    ("folders", "keys"),
    [
        (["1", "-20", "__HIVE_DEFAULT_PARTITION__"], [1, -20, None]),
        (["01", "1"], ["01", "1"]),
        (["a%2Fb", "a%20b", "a+b", "é", ""], ["a/b", "a b", "a+b", "é", ""]),
        (["2024-02-29"], [dt.date(2024, 2, 29)]),
    ],
)
def test_partition_values(tmp_path, folders, keys):
    for folder in folders:
        write(tmp_path / f"k={folder}" / "a.parquet", v=[0])
    assert totals(tmp_path) == dict.fromkeys(keys, 1)


def test_a_partition_column_that_is_also_in_the_files_must_agree(tmp_path):
    write(tmp_path / "k=1" / "a.parquet", k=["1", "1"])
    write(tmp_path / "k=2" / "a.parquet", v=[0])
    assert totals(tmp_path) == {"1": 2, "2": 1}
    write(tmp_path / "k=3" / "a.parquet", k=["4"])
    with pytest.raises(DistsketchError, match=r"k=3/a\.parquet, column 'k': the path says '3'"):
        totals(tmp_path)


@pytest.mark.parametrize("harm", ["cut", "page", "empty"])
def test_a_damaged_file_stops_the_job_and_is_named(tmp_path, harm):
    options = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    write(tmp_path / "good.parquet", k=[1])
    data = write(tmp_path / "bad.parquet", options, k=range(1000)).read_bytes()
    harmed = {"cut": data[:-20], "page": data[:4000] + b"\xff" + data[4001:], "empty": b""}
    (tmp_path / "bad.parquet").write_bytes(harmed[harm])
    with pytest.raises(DistsketchError, match=r"bad\.parquet"):
        totals(tmp_path)


def test_a_bad_weight_names_its_file_and_column(tmp_path):
    write(tmp_path / "a.parquet", k=[1, 2], w=[1.0, float("nan")])
    with pytest.raises(DistsketchError, match=r"a\.parquet, column 'w': A weight is NaN"):
        totals(tmp_path, weight="w")


def test_a_read_that_fails_once_in_mid_file_changes_no_bit(tmp_path, monkeypatch):
    path, batches, failures = (
        write(tmp_path / "a.parquet", k=range(300_000)),
        reader._read_piece,
        [],
    )

    def flaky(*arguments):
        for number, batch in enumerate(batches(*arguments)):
            if number == 2 and not failures:
                failures.append(number)
                raise ConnectionResetError
            yield batch

    monkeypatch.setattr(reader, "_read_piece", flaky)
    assert distsketch.encode(path, key="k") == sketch_of(np.arange(300_000))
    assert failures == [2]


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False}])
def test_one_huge_row_group_is_read_in_bounded_batches(tmp_path, options):
    write(tmp_path / "a.parquet", options, k=pa.repeat("x" * 2000, 50_000))
    plan = planned(tmp_path, "k")
    (shard,) = shards(plan.footers, 1)
    sizes = [batch.keys[0].nbytes for batch in plan.reader(shard)]
    assert max(sizes) < 10_000_000


def test_a_huge_file_is_split_and_tiny_files_are_grouped(tmp_path):
    write(tmp_path / "a" / "a.parquet", {"row_group_size": 10_000}, k=np.zeros(4_000_000, np.int8))
    for i in range(200):
        write(tmp_path / "b" / f"{i}.parquet", k=[i])
    for folder, rows in (("a", 4_000_000), ("b", 200)):
        parts = shards(planned(tmp_path / folder, "k").footers, 1)
        assert 4 <= len(parts) <= 10
        assert sum(piece.rows for shard in parts for piece in shard) == rows


@pytest.mark.parametrize("files", [1, 2, 8, 400])
def test_shards_are_of_about_equal_size(files):
    file = DataFile(Location.of("a.parquet"), "", {})
    footer = Footer((), (), (2**20, 2**20, 400_000), queries=(Query.of("k"),) * 3)
    sizes = [sum(piece.rows for piece in part) for part in shards([(file, footer)] * files, 1)]
    assert sum(sizes) == files * sum(footer.group_rows)
    assert len(sizes) >= 3
    assert max(sizes) <= 1.5 * sum(sizes) / len(sizes)


@pytest.mark.parametrize("lanes", [1, 2, 3, 16])
@pytest.mark.parametrize(("files", "groups"), [(1, (115_000,) * 160), (2500, (2000,)), (7, (1,))])
def test_each_thread_gets_an_equal_share_of_the_row_groups_that_are_read(lanes, files, groups):
    file, queries = DataFile(Location.of("a.parquet"), "", {}), (Query.of("k"),) * len(groups)
    footer = Footer((), (), (*groups, 10**9), queries=(*queries, None))
    sizes = [sum(p.rows for p in part) for part in equal_shards([(file, footer)] * files, lanes)]
    assert sum(sizes) == files * sum(groups)
    assert len(sizes) % lanes == 0 if files * sum(groups) > 10**6 else len(sizes) == 1
    assert max(sizes) <= 1.15 * min(sizes)


def test_the_columns_of_a_polars_frame_may_be_in_unlike_chunks():
    numbers = np.arange(300_000)

    def chunked(values, cut):
        return pl.concat([pl.Series(values[:cut]), pl.Series(values[cut:])], rechunk=False)

    columns = {"k": chunked(numbers % 3, 100_001), "t": chunked((numbers % 2).astype(str), 7)}
    frame = pl.DataFrame(columns | {"w": chunked(numbers, 250_000)})
    assert frame["k"].n_chunks() == 2
    result = distsketch.top(frame, ["k", "t"], "w")
    expected = {(n % 3, str(n % 2)): numbers[n::6].sum() for n in range(6)}
    assert dict(zip(result.keys, result.estimates.tolist(), strict=True)) == expected


def test_a_slice_of_text_views_is_sent_without_the_text_of_other_rows():
    texts = pa.array([f"{number:040}" for number in range(50_000)], pa.string_view())
    part = Slice(pa.table({"t": texts, "n": range(50_000)}).slice(700, 100))
    assert len(sent := pickle.dumps(part)) < 10_000
    assert pickle.loads(sent).table == part.table
