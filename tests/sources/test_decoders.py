"""Large chunks go to Polars, and small files are read together. The rows are the same."""

import os
import subprocess
import sys
from dataclasses import replace

import dask
import duckdb
import numpy as np
import polars  # noqa: F401  With it imported, a job of any size may use it.
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch.keys.arrays import unwrapped
from distsketch.sources.datafile import DataFile
from distsketch.sources.parquet import polars_decoder
from distsketch.sources.parquet.file_schema import FileSchema
from distsketch.sources.parquet.open_file import OpenFile
from distsketch.sources.parquet.polars_decoder import PolarsDecoder
from distsketch.sources.parquet.reader import read_shard
from distsketch.storage.location import Location
from tests.helpers import as_dict
from tests.sources.planning import batches_of, planned

ROWS, GROUP_ROWS = 180_000, 140_000
COPIES = 50  # Of a file, to make a job that is large enough for Polars.


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    numbers = pa.array(random.integers(-(10**6), 10**6, ROWS), mask=random.random(ROWS) < 0.1)
    texts = pa.compute.binary_join_element_wise(numbers.cast(pa.string()), "é" * 20, "/")
    return pa.table(
        {
            "^p.*$": numbers.cast(pa.decimal128(19, 0)).view(pa.decimal128(12, 2)),
            "text": texts,
            "bytes": texts.cast(pa.large_binary()),
            "whole": numbers,
            "at": numbers.cast(pa.timestamp("ms", "Europe/Oslo")),
        }
    )


@pytest.fixture
def decoded(monkeypatch):
    """The lengths of the chunks that Polars has decoded."""
    lengths, as_arrays = [], polars_decoder._as_arrays

    def counted(frame):
        lengths.append(len(frame))
        return as_arrays(frame)

    monkeypatch.setattr(polars_decoder, "_as_arrays", counted)
    return lengths


def large_job(folder, table, key, **options):
    """Return the first file of a large job, and a function that gives its batches."""
    path = folder / "[0].parquet"
    pq.write_table(table.select(key), path, row_group_size=GROUP_ROWS, **options)
    for number in range(COPIES):
        (folder / f"copy-{number}.parquet").hardlink_to(path)
    scan = planned(folder, key)
    (piece,) = scan.only([scan.file_rows[0][0]]).pieces(ROWS)[0]
    return path, lambda: scan.read_pieces([piece])


def column_of(batches, place=0):
    return pa.concat_arrays([unwrapped(batch.keys[place]) for batch in batches])


@pytest.mark.parametrize("key", [["^p.*$"], ["text"], ["bytes"], ["whole"], ["at"]], ids=str)
def test_polars_gives_the_values_that_arrow_does(tmp_path, table, decoded, key):
    _, read = large_job(tmp_path, table, key, use_dictionary=False)
    values = column_of(read())
    assert GROUP_ROWS in decoded
    assert values == table[key[0]].chunk(0).cast(values.type)


def test_columns_from_both_decoders_stay_in_step(tmp_path, table, decoded):
    key = ["text", "whole", "^p.*$"]
    _, read = large_job(tmp_path, table, key, compression="zstd")
    batches = list(read())
    assert decoded == [GROUP_ROWS, ROWS - GROUP_ROWS]
    for place, name in enumerate(key):
        assert column_of(batches, place) == table[name].chunk(0)


def test_a_zone_that_polars_lacks_prints_nothing(tmp_path, table, capfd):
    times = table["at"].cast(pa.timestamp("ms", "+05:30"))
    _, read = large_job(tmp_path, table.append_column("local", times), ["text", "local"])
    assert column_of(read()) == table["text"].chunk(0)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("key", [["text", "whole"], ["^p.*$"]], ids=str)
def test_the_batches_do_not_depend_on_the_cores(tmp_path, table, decoded, monkeypatch, key):
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=60_000, use_dictionary=False)
    plan = replace(planned(tmp_path, key).read_pieces.keywords["plan"], rows=10**9)
    (pieces,) = planned(tmp_path, key).pieces(ROWS)
    monkeypatch.setattr("distsketch.execution.runners.CPU_COUNT", 4)
    batches = {}
    for threads in (4, 1):
        decoded.clear()
        with dask.config.set(num_workers=threads):
            batches[threads] = [list(map(unwrapped, b.keys)) for b in read_shard(pieces, plan)]
        assert sum(decoded) == ROWS * (len(key) if threads == 1 else 1)
        monkeypatch.setattr("polars.LazyFrame.collect_batches", None)  # It takes several chunks.
    assert batches[4] == batches[1]


@pytest.mark.parametrize("group_rows", [45_000, 70_000, 10**6])
def test_the_batches_of_numbers_do_not_depend_on_whether_polars_is_imported(
    tmp_path, table, decoded, monkeypatch, group_rows
):
    key = ["^p.*$", "text", "whole"]
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=group_rows)
    with_polars = [batch.keys for batch in batches_of(planned(tmp_path, key))]
    assert sum(decoded) == ROWS
    monkeypatch.delitem(sys.modules, "polars")
    assert [batch.keys for batch in batches_of(planned(tmp_path, key))] == with_polars
    assert sum(decoded) == ROWS


def test_pages_with_sound_checksums_go_to_polars(tmp_path, table, decoded):
    _, read = large_job(tmp_path, table, ["text"], write_page_checksum=True)
    assert column_of(read()) == table["text"].chunk(0).cast(pa.large_string())
    assert sum(decoded) == ROWS


def test_decoding_with_polars_does_not_import_pandas(tmp_path, table):
    large_job(tmp_path, table, ["text"])
    program = (
        "import sys, distsketch; distsketch.top(sys.argv[1], 'text');"
        "assert 'polars' in sys.modules and 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)


def test_a_small_job_does_not_import_polars(tmp_path, table):
    pq.write_table(table, tmp_path / "a.parquet")
    program = (
        "import sys, distsketch; distsketch.top(sys.argv[1], 'text', '^p.*$');"
        "assert 'polars' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_damaged_page_stops_the_job(tmp_path, table, has_checksums):
    options = {"compression": "none", "use_dictionary": False, "write_page_checksum": has_checksums}
    path, _ = large_job(tmp_path, table, ["^p.*$"], **options)
    data = bytearray(path.read_bytes())
    if has_checksums:
        data[pq.read_metadata(path).row_group(0).column(0).total_compressed_size - 9] ^= 1
    else:
        data[4:24] = b"\xff" * 20
    path.write_bytes(data)
    with pytest.raises(distsketch.DistsketchError, match=r"Cannot read .*\.parquet"):
        distsketch.top(tmp_path, "^p.*$")


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_no_bit_of_a_pages_header_crashes_the_reader(tmp_path, table, decoded, version):
    options = {"compression": "none", "data_page_version": version}
    path, _ = large_job(tmp_path, table, ["^p.*$"], **options)
    chunk, sound = pq.read_metadata(path).row_group(0).column(0), path.read_bytes()
    file = DataFile(Location.of(path), "", {})
    for start in (chunk.dictionary_page_offset, chunk.data_page_offset):
        for place in range(start, start + 20):
            with path.open("r+b") as damaged:  # The lowest bit of a count is its sign.
                damaged.write(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
            with pa.OSFile(str(path)) as stream:
                opened = OpenFile(file, stream)
                column = FileSchema(opened.parquet(), file).column("^p.*$")
                values = next(PolarsDecoder(opened, 10**9).decode([[0]], [column]), None)
            assert values is None or len(values[0]) == GROUP_ROWS
    assert len(decoded) < 20
    path.write_bytes(sound)
    with pa.OSFile(str(path)) as stream:
        assert OpenFile(file, stream).has_sound_pages(chunk)


def test_damage_to_the_levels_of_a_page_is_an_error_with_polars_too(tmp_path, table):
    rows = table.select(["^p.*$"]).drop_null()
    path, _ = large_job(tmp_path, rows, ["^p.*$"], data_page_version="2.0")
    start, data = pq.read_metadata(path).row_group(0).column(0).data_page_offset, path.read_bytes()
    # The bytes of the definition levels, and then those of the repetition levels: none.
    place = data.index(b"\x15\x08\x15\x00", start, start + 40) + 3
    path.write_bytes(data[:place] + b"\x04" + data[place + 1 :])
    with pytest.raises(distsketch.DistsketchError, match="Cannot read"):
        distsketch.top(path, "^p.*$")


def test_polars_is_not_believed_where_the_footer_counts_other_nulls(tmp_path, table):
    path = tmp_path / "a.parquet"
    pq.write_table(table.select(["whole"]), path, compression="none", use_dictionary=False)
    data = bytearray(path.read_bytes())
    for is_sound in (True, False):
        with pa.OSFile(str(path)) as stream:
            opened = OpenFile(file := DataFile(Location.of(path), "", {}), stream)
            column = FileSchema(opened.parquet(), file).column("whole")
            assert bool(list(PolarsDecoder(opened, 10**9).decode([[0]], [column]))) == is_sound
        data[data.index(b"\xf7", 200)] = 0  # Seven more values' levels now say null.
        path.write_bytes(data)


def test_a_chunk_that_lies_past_the_end_of_its_file_prints_nothing(tmp_path, table, capfd):
    path, _ = large_job(tmp_path, table[:100_000], ["^p.*$"], max_rows_per_page=10**6)
    data, footer = path.read_bytes(), pq.read_metadata(path).serialized_size + 8
    path.write_bytes(data[: -footer - 9000] + data[-footer:])
    with pytest.raises(distsketch.DistsketchError, match="Cannot read"):
        distsketch.top(path, "^p.*$")
    assert capfd.readouterr().err == ""


def test_an_error_shows_no_control_character_of_a_damaged_file(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"k": range(100)}), path)
    data = path.read_bytes()
    path.write_bytes(data[:4] + b"\x1f" + data[5:])
    with pytest.raises(distsketch.DistsketchError, match=r"what type: \\x0f"):
        distsketch.top(path, "k")


def test_a_file_that_is_replaced_in_mid_read_keeps_the_values_that_it_had(
    tmp_path, table, decoded, monkeypatch
):
    monkeypatch.setattr("distsketch.sources.parquet.batches.MOST_BYTES", 1)
    path, read = large_job(tmp_path, table, ["^p.*$"])
    batches = read()
    first = next(batches)
    assert len(decoded) == 1
    pq.write_table(table[::-1], tmp_path / "new", row_group_size=GROUP_ROWS)
    os.replace(tmp_path / "new", path)
    assert column_of([first, *batches]) == table["^p.*$"].chunk(0)
    assert len(decoded) == 2


def test_a_file_that_is_cut_short_in_mid_read_is_an_error(tmp_path, table, monkeypatch):
    monkeypatch.setattr("distsketch.sources.parquet.batches.MOST_BYTES", 1)
    path, read = large_job(tmp_path, table, ["^p.*$"])
    batches = read()
    next(batches)
    os.truncate(path, 1000)
    with pytest.raises(distsketch.DistsketchError, match="changed during the job"):
        list(batches)


def small_files(folder, weight_of=float):
    """Write 40 files in two partitions. A few have other types, or lack a column."""
    for number in range(40):
        keys = pa.array([f"k{number % 3}", "all", None])
        columns = {"k": keys, "w": [weight_of(number)] * 3, "n": [number, number, number + 1]}
        if number in (7, 8):
            columns["k"] = keys.cast(pa.large_string())
        if number == 30:
            del columns["n"]
        (folder / f"p={number // 25}").mkdir(exist_ok=True)
        pq.write_table(pa.table(columns), folder / f"p={number // 25}" / f"{number:02}.parquet")


@pytest.mark.parametrize("where", [None, "n > 4", "n < 33 and k != 'k1'", "p = 1"])
def test_small_files_give_the_rows_that_each_gives_alone(tmp_path, where):
    small_files(tmp_path)
    scan = planned(tmp_path, ["p", "k", "w"], where)
    (shard,) = scan.shards(10**9)

    def rows(batches):
        return [row for b in batches for row in zip(*(k.to_pylist() for k in b.keys), strict=True)]

    pieces = scan.pieces(10**9)[0]
    alone = [batch for piece in pieces for batch in scan.reader([piece])]
    assert rows(shard.read()) == rows(alone) != []
    assert len(pieces) < 16 or len(list(shard.read())) < len(alone) / 2


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_small_files_of_delta_encoded_text_are_read(tmp_path, encoding):
    for number in range(20):
        options = {"use_dictionary": False, "column_encoding": encoding} if number % 7 else {}
        pq.write_table(pa.table({"k": ["a", "b", "a"]}), tmp_path / f"{number}.parquet", **options)
    assert as_dict(distsketch.top(tmp_path, "k")) == {"a": 40, "b": 20}


@pytest.mark.parametrize("files", [1, 20])
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_duckdb_enum_with_unused_members_keeps_its_values(tmp_path, files, version):
    member = "['c', 'd', 'e'][i % 3 + 1]::enum('a', 'b', 'c', 'd', 'e')"
    rows = f"select {member} as k, i % 3 as place from range(300) t(i)"
    for number in range(files):
        duckdb.sql(f"copy ({rows}) to '{tmp_path}/{number}.parquet' (parquet_version {version})")
    assert as_dict(distsketch.top(tmp_path, "k", where="place = 0")) == {"c": 100 * files}
    assert as_dict(distsketch.top(tmp_path, "k")) == dict.fromkeys("cde", 100 * files)


@pytest.mark.parametrize("key", ["k", "upper(k)"])
@pytest.mark.parametrize("type_", [pa.float64(), pa.binary(), pa.date32()], ids=str)
def test_the_type_of_a_column_of_nulls_does_not_count_in_small_files(tmp_path, key, type_):
    for number in range(40):
        keys = pa.nulls(2, type_) if number < 20 else ["A", "B"]
        pq.write_table(pa.table({"k": keys}), tmp_path / f"{number:02}.parquet")
    assert as_dict(distsketch.top(tmp_path, key)) == {None: 40, "A": 20, "B": 20}
    assert as_dict(distsketch.top(tmp_path, key, where="(k < 'B' or k is null)"))[None] == 40
    same = pa.table({"k": ["A", "B", None, None] * 20})
    assert distsketch.compare(tmp_path, same).equal


def test_a_fault_among_small_files_names_its_file(tmp_path):
    small_files(tmp_path)
    assert as_dict(distsketch.top(tmp_path, "k", "w"))["all"] == sum(range(40))
    small_files(tmp_path, lambda number: np.inf if number == 13 else 1.0)
    with pytest.raises(distsketch.DistsketchError, match=r"13\.parquet, column"):
        distsketch.top(tmp_path, "k", "w")


def test_a_filter_that_statistics_prove_is_not_read(tmp_path):
    path, day = tmp_path / "a.parquet", np.repeat([1, 2, 3, 4], 50)
    pq.write_table(pa.table({"day": day, "k": day % 2}), path, row_group_size=50)
    data, metadata = bytearray(path.read_bytes()), pq.read_metadata(path)
    for group in range(4):
        start = metadata.row_group(group).column(0).dictionary_page_offset
        data[start : start + 20] = b"\xff" * 20
    path.write_bytes(data)
    assert as_dict(distsketch.top(path, "k", where="day >= 2")) == {0: 100, 1: 50}
    sides = {"before_where": "day <= 2", "after_where": "day > 1 and day < 4"}
    assert as_dict(distsketch.diff(path, key="k", **sides)) == {}
    sides = {"before_where": "day = 1", "after_where": "day > 1"}
    assert as_dict(distsketch.diff(path, key="k", **sides)) == {0: 100}
    with pytest.raises(distsketch.DistsketchError, match="Cannot read"):
        distsketch.top(path, "k", where="day % 2 = 0")
