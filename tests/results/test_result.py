import re

import numpy as np
import pyarrow as pa
import pytest

import distsketch
from tests.helpers import sketch_of

ZIPF = np.arange(30_000), 10**7 // np.arange(1, 30_001)


def measured(keys, weights=None, **parameters):
    """Return a sketch that has only its measurements, and no exact totals."""
    sketch = sketch_of(keys, weights, **parameters)
    return sketch.with_measurements(sketch.measurements)


def test_a_result_converts_to_arrow_and_pandas():
    result = sketch_of([2**60 + 1, None], [5, -2]).decode()
    expected = {"key": [2**60 + 1, None], "estimate": [5, -2], "low": [5, -2], "high": [5, -2]}
    assert result.to_arrow().to_pydict() == expected
    assert result.to_pandas().to_dict("list") == expected


def test_a_key_of_several_columns_keeps_their_names():
    result = distsketch.top(pa.table({"a": [1], "b": ["x"]}), key=["a", "b"])
    assert (result.keys, result.to_arrow().column_names[:3]) == ([(1, "x")], ["a", "b", "estimate"])


def test_the_residual_counts_the_keys_that_are_not_listed():
    assert sketch_of(["a", "b", "c"], [9, 4, -3]).decode(1).residual == pytest.approx(5)


@pytest.mark.parametrize(
    ("n", "start"), [(5, "Complete"), (600, "The list runs below"), (10_000, "Found")]
)
def test_the_summary_says_when_keys_may_be_missing(n, start):
    summary = measured(*ZIPF).decode(n).summary
    assert summary.startswith(start)
    assert ("may be missing" in summary) == (n > 5)


@pytest.mark.parametrize("option", ["k", "epsilon"])
def test_the_advice_for_flat_data_helps(option):
    keys = np.arange(30_000) % 6000
    summary = measured(keys).decode(20).summary
    value = re.search(rf"-{option} ([\d.e-]*\d)", summary)[1]
    advised = measured(keys, **{option: (int if option == "k" else float)(value)}).decode(20)
    assert summary.startswith("Nothing stands out")
    assert advised.estimates.tolist() == [5] * 20


def test_nothing_stands_out_is_never_said_under_a_list():
    for n in (1, 20):
        result = sketch_of(np.arange(300_000)).decode(n)
        assert (len(result), result.complete) == (n, False)
        assert "stands out" not in result.summary


def test_a_notebook_shows_keys_as_text():
    sketch = sketch_of(["<img src=x>", "\x1b[2J"], [1234, 5])
    page, text = sketch.decode()._repr_html_(), repr(sketch.decode())
    assert "&lt;img src=x&gt;" in page
    assert "1,234" in page
    assert "\\x1b[2J" in text
    assert "163,840" in sketch._repr_html_()
    assert repr(sketch).startswith("<Sketch of 2 rows, k=100")


def test_a_date_beyond_pythons_range_reaches_pandas():
    frame = sketch_of(pa.array([-800_000], pa.date32())).decode().to_pandas()
    assert frame["key"].to_numpy()[0] == np.datetime64(-800_000, "D")


def test_a_total_that_was_taken_for_rounding_says_so_when_asked_by_name():
    sketch = sketch_of(["a", "a", "a", "b", "c"], [0.1, 0.2, -0.3, 5e3, 4e3])
    assert "count as float rounding" in sketch.estimate(["a"]).summary
    assert sketch.decode(1).summary.startswith("Exact: the largest of 2 keys.")


def test_a_whole_row_that_rounding_could_hide_gets_an_interval():
    result = sketch_of(["a", "a", "a"], [1e17, 1.0, -1e17]).estimate(["a"])
    assert not result.exact
    assert result.low[0] < 1 < result.high[0]
