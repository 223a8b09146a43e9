"""Batches are bounded in bytes, and are the same whichever library reads them."""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch.sources.parquet import decimals
from tests.helpers import totals, write
from tests.sources.planning import batches_of, planned

LONG = [letter * 200_000 for letter in "abcde"]
POOLS = []  # A pool must outlive every buffer that came from it.
BARE = {"store_schema": False, "compression": "zstd"}  # Nothing says that it was a dictionary.


def long_keys(codes):
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32()), [*LONG, "short"])


@pytest.mark.parametrize("where", [None, "n>=10", "k is not null"])
def test_long_keys_take_the_memory_of_their_dictionary_even_after_short_ones(tmp_path, where):
    codes = [5] * 5000 + [0, 1, 2, 3, 4] * 400
    path = write(tmp_path / "a.parquet", BARE, k=long_keys(codes), n=range(len(codes)))
    assert max(batch.keys[0].nbytes for batch in batches_of(planned(path, "k", where))) < 2_000_000


def test_long_keys_are_counted_and_named_in_little_memory(tmp_path):
    rows = 5000  # A gigabyte, if each row had a copy.
    path = write(tmp_path / "a.parquet", BARE, k=long_keys(np.arange(rows) % 5), n=range(rows))
    before, pool = pa.default_memory_pool(), pa.proxy_memory_pool(pa.default_memory_pool())
    POOLS.append(pool)
    pa.set_memory_pool(pool)
    try:
        assert totals(path) == dict.fromkeys(LONG, 1000)
        result = distsketch.top(path, key=["k", "n"], weight="n", n=2, exact=True)
    finally:
        pa.set_memory_pool(before)
    assert list(result.keys) == [(LONG[4], 4999), (LONG[3], 4998)]
    assert pool.max_memory() < 100_000_000


def test_long_keys_that_share_their_start_with_the_row_before_come_in_small_batches(tmp_path):
    options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    path = write(tmp_path / "a.parquet", options, k=pa.repeat("x" * 50_000, 1000))
    assert max(batch.keys[0].nbytes for batch in batches_of(planned(path, "k"))) < 5_000_000


@pytest.fixture
def prices():
    random, rows = np.random.default_rng(0), 180_000
    cents = pa.array(random.integers(-5000, 5000, rows), mask=random.random(rows) < 0.1)
    return cents.cast(pa.decimal128(19, 0)).view(pa.decimal128(12, 2))


def test_polars_gives_the_batches_that_arrow_does(tmp_path, prices, monkeypatch):
    pytest.importorskip("polars")
    names = pa.array(np.arange(len(prices))).cast(pa.string())
    path = write(
        tmp_path / "[a].parquet", {"row_group_size": 140_000}, k=names, **{"^p.*$": prices}
    )
    read, arrays = decimals.read_decimals, []

    def recorded(*arguments):
        arrays.append(read(*arguments))
        return arrays[-1]

    monkeypatch.setattr(decimals, "read_decimals", recorded)
    keys = [["k", "^p.*$"], ["^p.*$"]]
    with_polars = [batches_of(planned(path.parent, key)) for key in keys]
    assert [len(array) for array in arrays] == [140_000, 40_000] * 2
    monkeypatch.setitem(sys.modules, "polars", None)
    assert [batches_of(planned(path.parent, key)) for key in keys] == with_polars
    assert pa.concat_arrays([batch.keys[0] for batch in with_polars[1]]) == prices


def test_a_decimal_page_with_a_wrong_checksum_stops_the_job(tmp_path, prices):
    pytest.importorskip("polars")
    options = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    path = write(tmp_path / "a.parquet", options, k=prices)
    data = bytearray(path.read_bytes())
    data[pq.read_metadata(path).row_group(0).column(0).total_compressed_size - 9] ^= 1
    path.write_bytes(data)
    with pytest.raises(distsketch.DistsketchError, match=r"a\.parquet"):
        totals(path)


def test_a_file_that_is_replaced_in_mid_read_keeps_the_decimals_that_it_had(tmp_path, prices):
    pytest.importorskip("polars")
    options = {"row_group_size": 90_000}
    path = write(tmp_path / "a.parquet", options, k=prices)
    plan = planned(path, "k")
    (shard,) = plan.pieces(len(prices))
    batches = iter(plan.reader(shard))
    first = next(batches)
    write(tmp_path / "new.parquet", options, k=prices[::-1]).replace(path)
    assert pa.concat_arrays([batch.keys[0] for batch in (first, *batches)]) == prices
