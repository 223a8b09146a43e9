"""The search for a constant in many texts finds what Arrow's does."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from distsketch.expr.functions.substrings import contains


@pytest.mark.parametrize("wanted", ["a", "ab", "aba", "abéb", "bbbbbb", "z", "é"])
def test_no_match_is_missed_or_spans_two_texts(wanted):
    random = np.random.default_rng(0)
    texts = ["".join(random.choice([*"abé"], size)) for size in random.integers(0, 9, 6000)]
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
