import datetime as dt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from distsketch.expr.query import Batch
from distsketch.keys.spellings import python_value
from distsketch.sources.groups import split


def parts_of(leading, keys, weights=None):
    return [
        (
            python_value(*value),
            part.keys[0].to_pylist(),
            None if part.weights is None else part.weights.to_pylist(),
        )
        for value, part in split(Batch("a file", [leading, keys], weights))
    ]


def grouped(leading, keys, weights):
    groups = {}
    for value, key, weight in zip(leading, keys, weights, strict=True):
        group = groups.setdefault(value, (value, [], []))
        group[1].append(key)
        group[2].append(weight)
    return list(groups.values())


@pytest.mark.parametrize("values", [1, 2, 300, 1000])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_every_row_goes_to_its_value_in_order(values, is_sorted):
    leading = np.random.default_rng(0).integers(0, values, 5000)
    leading = np.sort(leading) if is_sorted else leading
    keys = [f"key {row % 7}" for row in range(5000)]
    found = parts_of(pa.array(leading), pa.array(keys).dictionary_encode(), pa.array(range(5000)))
    assert found == grouped(leading.tolist(), keys, range(5000))


@pytest.mark.parametrize(
    "leading",
    [
        pa.array(["b", None, "", "b", None]),
        pa.array(["b", None, "", "b", None], pa.string_view()),
        pa.array([dt.date(2024, 2, 1), None, None, dt.date(1969, 1, 1), dt.date(2024, 2, 1)]),
        pa.array([0.0, -0.0, 1.5, None, 0.0]),
        pa.nulls(5),
        # One entry is unused, one is there twice, and null is both an entry and a code.
        pa.DictionaryArray.from_arrays([1, 2, None, 3, 1], ["unused", "a", "a", None]),
    ],
)
def test_equal_values_are_one_part_however_they_are_stored(leading):
    keys = pc.run_end_encode(pa.array(list("vwxyz")))
    expected = grouped(leading.to_pylist(), "vwxyz", range(5))
    assert parts_of(leading, keys, pa.array(range(5))) == expected


def test_a_batch_needs_neither_weights_nor_rows():
    assert parts_of(pa.array([2, 1, 2]), pa.array([7, 8, 9])) == [(2, [7, 9], None), (1, [8], None)]
    assert parts_of(pa.array([], pa.int8()), pa.array([], pa.int8())) == []
