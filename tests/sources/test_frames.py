import subprocess
import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch import DistsketchError
from tests.helpers import COMMAND, as_dict, sketch_of, totals


def test_polars_objects_are_refused_and_not_keyed_by_their_address():
    frame = pl.DataFrame({"k": pl.Series([uuid.UUID(int=1)], dtype=pl.Object)})
    for attempt in (lambda: totals(frame), lambda: sketch_of(frame["k"])):
        with pytest.raises(DistsketchError, match="Python objects"):
            attempt()


def test_a_polars_type_that_arrow_lacks_is_a_clear_error():
    with pytest.raises(DistsketchError, match="Column 'k'"):
        totals(pl.DataFrame({"k": pl.Series([1], dtype=pl.Int128)}))


def test_pandas_periods_are_refused_and_not_keyed_by_their_number(tmp_path):
    frame = pd.DataFrame({"k": pd.period_range("2024-01", periods=2, freq="M")})
    frame.to_parquet(tmp_path / "a.parquet")
    without_pandas = subprocess.run([*COMMAND, "top", tmp_path, "--key", "k"], capture_output=True)
    assert b"periods" in without_pandas.stderr
    for source in (frame, tmp_path / "a.parquet", pq.read_table(tmp_path)):
        with pytest.raises(DistsketchError, match="periods"):
            totals(source)
    with pytest.raises(DistsketchError, match="periods"):
        sketch_of(frame["k"])


def test_a_level_of_a_dask_frames_index_is_a_key():
    frame = dd.from_pandas(pd.DataFrame({"k": ["a", "a"], "z": [1, 2], "w": [3, 4]}), 2)
    assert totals(frame.groupby(["k", "z"]).sum(), weight="w") == {"a": 7}
    with pytest.raises(DistsketchError, match="not Series"):
        totals(frame["k"])


def test_a_column_that_the_job_does_not_use_never_stops_it():
    frame = pd.DataFrame([["a", 1, 2, object()], ["a", 3, 4, b""]], columns=["k", "x", "x", "o"])
    odd = {"o": pl.Series([object()] * 2, dtype=pl.Object), "i": pl.Series([1, 2], dtype=pl.Int128)}
    twice = pa.table([["a", "a"], [1, 2], [3, 4]], ["k", "x", "x"])
    for source in (frame, pl.DataFrame({"k": ["a", "a"], **odd}), twice, twice.to_batches()[0]):
        assert totals(source) == {"a": 2}
    with pytest.raises(DistsketchError, match="more than one column named 'x'"):
        totals(twice, "x")


def test_memory_follows_the_size_of_a_dictionary_and_not_its_rows():
    names = [letter * 100_000 for letter in "abcde"]
    coded = pa.DictionaryArray.from_arrays(np.arange(1000, dtype=np.int8) % 4, names)
    chunks = pa.chunked_array([coded, coded])
    sources = [
        pa.table({"k": chunks}),
        pa.table({"k": chunks}).to_reader(),
        pd.DataFrame({"k": pd.arrays.ArrowExtensionArray(chunks)}),
        pd.DataFrame({"k": pd.Categorical.from_codes(np.arange(2000) % 4, names)}),
        pl.DataFrame({"k": pl.Series(names, dtype=pl.Enum(names)).gather(np.arange(2000) % 4)}),
    ]
    for source in sources:
        before = pa.default_memory_pool().total_bytes_allocated()
        assert totals(source, exact=True) == dict.fromkeys(names[:4], 500)
        spelled_out = 2000 * 100_000
        assert pa.default_memory_pool().total_bytes_allocated() - before < spelled_out / 4


MIXED_CASE = pa.table(
    {"Key": ["a", "A", "b"], "n": [1, 2, 3], "N": [10, 20, 30], "S": [{"Id": 1}] * 3}
)
SOURCES = {
    "Arrow": lambda table: table,
    "pandas": lambda table: table.to_pandas(),
    "Polars": pl.from_arrow,
    "Dask": lambda table: dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), 2),
    "reader": lambda table: table.to_reader(),
    "LazyFrame": lambda table: pl.from_arrow(table).lazy(),
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_names_match_in_any_case_unless_the_table_has_both(make):
    assert totals(make(MIXED_CASE), "KEY", "N", where="n>1") == {"A": 20, "b": 30}
    assert totals(make(MIXED_CASE), "s.id", "n") == {1: 6}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_expressions_are_computed(make):
    found = totals(make(MIXED_CASE), "lower(key)", "s.id * 2.5", where="key in ('a', 'A')")
    assert found == {"a": 5}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_whole_floats_meet_the_integers_of_the_other_side(make):
    change = distsketch.diff(pa.table({"k": [1, 2]}), make(pa.table({"k": [1.0, 3.0]})), key="k")
    assert as_dict(change) == {2: -1, 3: 1}


def test_a_word_that_only_looks_like_a_column_does_not_bring_it_in():
    frame = pd.DataFrame({"k": ["a", "b"], "a": [object(), 1], "K": [object(), 1]})
    assert totals(frame, "k", where=["k='a'", "k!=a-z"]) == {"a": 1}
