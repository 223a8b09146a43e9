"""Sums in a table are exact, whatever the indices and the weights, and it keeps to its bytes."""

import math
import pickle
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsketch.sketch.amounts import Amounts
from distsketch.sketch.exact_sums import ExactSums
from distsketch.sketch.sum_table import ADMITTED, HELD, MISSED, Entries, SumTable

INDICES = st.sampled_from([0, 1, 2**12, 2**13, 2**63, 2**64 - 1, 2**63 - 1])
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


def totals_of(table):
    parts = [(part.indices.view(int), part.sums.amounts(0).values) for part in table.entries()]
    keys, totals = (np.concatenate(each).tolist() for each in zip(*parts, strict=True))
    assert len(set(keys)) == len(keys)
    return {key: total for key, total in zip(keys, totals, strict=True) if total}


SHAPES = {
    "ascending": lambda random, step: np.sort(random.integers(0, 9001, 3000)) + 9000 * step,
    "descending": lambda random, step: -np.sort(random.integers(0, 9001, 3000)) - 9000 * step,
    "in a range": lambda random, step: random.integers(-2000, 2000, 3000),
    "at the top": lambda random, step: 2**63 - 1 - random.integers(0, 2000, 3000),
    "at the bottom": lambda random, step: -(2**63) + random.integers(0, 2000, 3000),
    "scattered": lambda random, step: random.integers(-2000, 2000, 3000) << 50,
}


@pytest.mark.parametrize("first", SHAPES)
@pytest.mark.parametrize("second", SHAPES)
def test_keys_may_come_in_any_order_and_change_it(first, second):
    random, table, truth = np.random.default_rng(0), SumTable(10**7), Counter()
    for step, shape in enumerate([first] * 3 + [second] * 3 + [first]):
        keys, weights = SHAPES[shape](random, step), random.integers(1, 4, 3000)
        add(table, keys.view(np.uint64), Amounts(weights))
        for key, weight in zip(keys.tolist(), weights.tolist(), strict=True):
            truth[key] += weight
        if step == 2:
            assert table.is_sorted == (first != "scattered")
            table = pickle.loads(pickle.dumps(table))
    assert totals_of(table) == truth
    asked = np.array([*truth, 10**15 + 1])
    sums = table.look_up(asked.view(np.uint64)).sums.amounts(0).values
    assert sums.tolist() == [truth[key] for key in asked.tolist()]


@pytest.mark.parametrize("shape", SHAPES)
def test_any_order_of_keys_keeps_to_the_bytes_and_loses_no_row(shape):
    random, table, truth = np.random.default_rng(1), SumTable(30_000), Counter()
    missed = set()
    for step in range(5):
        keys = SHAPES[shape](random, step)
        fates = add(table, keys.view(np.uint64), Amounts(np.ones(3000, int)))
        truth.update(keys.tolist())
        missed.update(keys[fates == MISSED].tolist())
        assert table.nbytes <= 30_000
    assert missed
    assert totals_of(table) == {key: n for key, n in truth.items() if key not in missed}


def test_only_the_first_row_of_a_key_is_admitted():
    table, ones = SumTable(10**6), Amounts(np.ones(4, int))
    assert add(table, [0, 0, 7, 7], ones).tolist() == [ADMITTED, HELD, ADMITTED, HELD]
    assert add(table, [2**40, 0, 2**40, 3], ones).tolist() == [ADMITTED, HELD, HELD, ADMITTED]


def test_a_table_that_fills_no_range_holds_just_the_keys_that_came():
    table = SumTable(10**6, fills=False)
    for keys in ([5], [3, 1, 3], [2**40, 2]):
        add(table, keys, Amounts(np.zeros(len(keys), int)))
    assert table.holds(np.arange(7, dtype=np.uint64)).tolist() == [0, 1, 1, 1, 0, 1, 0]
    assert len(table) == 5
