import subprocess
import uuid

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from distsketch import DistsketchError
from tests.helpers import COMMAND, sketch_of, totals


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
