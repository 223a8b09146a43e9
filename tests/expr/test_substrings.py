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
