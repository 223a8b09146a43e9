import numpy as np
import pytest

from distsketch.recovery.explicit import (
    elementwise_product,
    explicit_matrix,
    row_direct_sum,
    semi_direct_product,
)
from distsketch.recovery.paper.matrix import CODEWORD_BITS, ONES
from distsketch.sketch.parameters import Parameters
from tests.helpers import sketch_of


def test_the_algebra_on_a_worked_example():
    code, buckets = np.array([[1, 0], [1, 1]]), np.array([[1, 0, -1], [0, 1, 0]])
    assert semi_direct_product(code, buckets).tolist() == [
        [1, 0, 0],
        [1, 0, -1],
        [0, 1, 0],
        [0, 1, 0],
    ]
    assert row_direct_sum(code, -code).tolist() == [[1, 0], [1, 1], [-1, 0], [-1, -1]]
    assert elementwise_product(code, np.array([[-1, 5], [2, 3]])).tolist() == [[-1, 0], [2, 3]]
    with pytest.raises(ValueError, match="one shape"):
        elementwise_product(code, code[:1])


@pytest.mark.parametrize("scheme", ["fast", "paper"])
@pytest.mark.parametrize(("k", "bits", "seed"), [(1, 3, 0), (3, 8, 1), (5, 11, 2**64 - 1)])
@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_the_kernels_measure_phi_times_x(scheme, k, bits, seed, dtype):
    parameters = {"k": k, "epsilon": 0.5, "seed": seed, "scheme": scheme, "universe_bits": bits}
    phi = explicit_matrix(Parameters(**parameters).matrix)
    x = np.random.default_rng(0).integers(-1000, 1000, 2**bits).astype(dtype)
    assert set(np.unique(phi)) == {-1, 0, 1}
    assert np.array_equal(sketch_of(np.arange(len(x)), x, **parameters).measurements, phi @ x)


def test_the_paper_kernels_hold_with_several_code_blocks_and_repetitions():
    parameters = {"k": 9, "epsilon": 1, "scheme": "paper", "universe_bits": 13}
    matrix = Parameters(**parameters).matrix
    identifying = matrix.layout.heights > 1
    assert matrix.layout.heights.max() == ONES + 2 * CODEWORD_BITS
    assert np.bincount(matrix.layout.layers[identifying]).max() == 2
    x = np.random.default_rng(0).integers(-1000, 1000, 2**13)
    expected = np.einsum("ij,j->i", explicit_matrix(matrix), x)
    assert np.array_equal(sketch_of(np.arange(len(x)), x, **parameters).measurements, expected)


@pytest.mark.parametrize("bits", [16, 32, 64])
def test_a_long_batch_adds_the_same_columns_as_single_keys(bits):
    matrix, rng = Parameters(k=5, universe_bits=bits).matrix, np.random.default_rng(0)
    indices, weights = rng.integers(0, 2**bits, 20_000, np.uint64), rng.integers(-9, 9, 20_000)
    cells, expected = np.zeros((2, matrix.size), np.int64)
    matrix.adder(cells)(indices, weights, flush=True)
    rows, signs = matrix.estimation_cells(indices)
    np.add.at(expected, rows, signs * weights[:, None])
    assert np.array_equal(cells, expected)
