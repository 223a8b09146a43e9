"""Sums in a table are exact, whatever the indices and the weights, and it keeps to its bytes."""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from distsketch.sketch.amounts import Amounts
from distsketch.sketch.exact_sums import ExactSums
from distsketch.sketch.sum_table import _MARK, ADMITTED, MISSED, Entries, SumTable

INDICES = st.sampled_from([0, 1, 2**12, 2**13, 2**63, 2**64 - 1, int(_MARK)])
FLOATS = st.floats(-1e290, 1e290) | st.sampled_from([1.0, -1.0, 2.0**53, 2.0**-60, 5e-324])


def add(table, indices, weights, column=0):
    return table.add(Entries(np.array(indices, np.uint64), ExactSums.of([weights], column)))


@given(st.lists(st.lists(st.tuples(INDICES, FLOATS), min_size=1), min_size=1, max_size=4))
def test_floats_of_any_size_give_the_float_nearest_to_their_sum(batches):
    table, rows = SumTable(10**6), defaultdict(list)
    for number, batch in enumerate(batches):
        indices, weights = zip(*batch, strict=True)
        add(table, indices, Amounts(np.array(weights), "float"), column=number % 2)
        for index, weight in batch:
            rows[index].append(-weight if number % 2 else weight)
    (entries,) = table.entries()
    found = zip(entries.indices.tolist(), entries.sums.amounts(0, 1).values.tolist(), strict=True)
    assert dict(found) == {index: math.fsum(weights) for index, weights in rows.items()}


def test_a_table_widens_for_finer_and_larger_weights():
    table = SumTable(10**6)
    add(table, [5, 6], Amounts(np.array([3, -4])))
    add(table, [5], Amounts(np.array([25]), "decimal", 2))
    add(table, [6] * 4, Amounts(np.full(4, -(2**62)), "decimal", 2))
    sums = table.look_up(np.array([5, 6, 7], np.uint64)).sums
    assert sums.fractions(0) == [Fraction(13, 4), -4 - Fraction(2**64, 100), 0]


def test_a_full_table_closes_and_still_adds_to_the_keys_that_it_holds():
    table, keys = SumTable(200_000), np.arange(50_000) << 20
    ones = Amounts(np.ones(len(keys), int))
    first, second = add(table, keys, ones), add(table, keys, ones)
    assert not table.is_open
    assert 5000 < len(table) == np.count_nonzero(first == ADMITTED)
    assert table.nbytes <= 200_000
    assert np.array_equal(first == MISSED, second == MISSED)
    totals = table.look_up(keys.view(np.uint64)).sums.amounts(0).values
    assert np.array_equal(totals, np.where(first == MISSED, 0, 2))
