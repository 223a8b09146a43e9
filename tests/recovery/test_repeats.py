import numpy as np
import pytest

from distsketch.recovery.repeats import RepeatSummer
from distsketch.sketch.parameters import Parameters


@pytest.mark.parametrize("distinct", [1, 5000, 2**62])
def test_summing_repeats_first_changes_no_cell(distinct):
    matrix, rng = Parameters(k=5).matrix, np.random.default_rng(0)
    plain, summed = np.zeros((2, matrix.size), np.int64)
    adders = matrix.adder(plain), RepeatSummer(matrix.adder(summed))
    for batch in range(24):
        rows = 10 if batch % 5 == 1 else 20_000
        indices = rng.integers(0, distinct, rows, np.uint64) * np.uint64(2**64 - 1)
        weights, flush = rng.integers(-(10**9), 10**9, rows), batch % 8 == 7
        for add in adders:
            add(indices, weights, flush=flush)
        assert not flush or (plain.any() and np.array_equal(plain, summed))
