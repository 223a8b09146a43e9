"""The search for a constant in many texts finds what Arrow's does."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distsketch
from distsketch.expr.functions.substrings import contains
from tests.helpers import as_dict


@pytest.mark.parametrize("wanted", ["a", "ab", "aba", "abéb", "bbbbbb", "z", "é"])
def test_no_match_is_missed_or_spans_two_texts(wanted):
    random = np.random.default_rng(0)
    texts = ["".join(random.choice([*"abé"], size)) for size in random.integers(0, 9, 16_000)]
    array = pa.array([None if len(text) == 5 else text for text in texts], pa.large_string())
    for part in (array, array[7:-3], array.drop_null(), pa.array([""] * 5000, array.type)):
        assert contains(part, wanted) == pc.match_substring(part, wanted)


@pytest.mark.parametrize("wanted", ["x", "xy", "x" + "a" * 70 + "y"])
def test_rare_matches_are_found_in_texts_of_any_length_and_in_the_last_bytes(wanted):
    random = np.random.default_rng(1)
    sizes = random.choice([0, 1, 30, 200], 6000, p=[0.6, 0.3, 0.08, 0.02])
    texts = ["a" * size + wanted * (random.random() < 0.02) + "a" * (size % 7) for size in sizes]
    array = pa.array([*texts, wanted], pa.large_string())
    assert contains(array, wanted).to_pylist() == [wanted in text for text in texts] + [True]


@pytest.mark.parametrize("pattern", ["%ab%é%", "%a_b%", "%bbé_", "%_", "%%", "%b%aab", "%0a00%"])
def test_a_pattern_of_several_parts_passes_the_rows_that_duckdb_does(pattern):
    random = np.random.default_rng(2)
    texts = ["".join(random.choice([*"abé00"], size)) for size in random.integers(0, 12, 9000)]
    table = pa.table({"n": range(9000), "t": [None if len(t) == 5 else t for t in texts]})
    for condition in (f"t like '{pattern}'", f"t not like '{pattern}'"):
        rows = duckdb.from_arrow(table).filter(condition).select("n, 1").fetchall()
        assert as_dict(distsketch.top(table, "n", where=condition, n=9000)) == dict(rows)
