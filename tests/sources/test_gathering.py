import numpy as np
import pyarrow as pa

from distsketch.expr.query import Batch
from distsketch.sources.batch_sizes import gathered


def test_batches_of_one_file_and_type_are_joined_in_order():
    sides = np.array([True]), np.array([False])
    batches = [Batch("a", [pa.array([n])], pa.array([n * 2]), sides) for n in (1, 2)]
    others = [Batch("a", [pa.array([3.0])], None), Batch("b", [pa.array([4.0])], None)]
    first, *rest = gathered([*batches, *others])
    assert (first.keys[0].to_pylist(), first.weights.to_pylist()) == ([1, 2], [2, 4])
    assert [side.tolist() for side in first.sides] == [[True, True], [False, False]]
    assert rest == others


def test_dictionaries_that_hold_nulls_keep_their_values():
    columns = [pa.DictionaryArray.from_arrays([0, 1], [text, None]) for text in "ab"]
    joined = gathered(Batch("a", [column], None) for column in columns)
    assert [v for batch in joined for v in batch.keys[0].to_pylist()] == ["a", None, "b", None]
