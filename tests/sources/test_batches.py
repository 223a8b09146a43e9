"""Batches are bounded in bytes, and are the same whichever library reads them."""

import numpy as np
import pyarrow as pa
import pytest

import distsketch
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
