"""The size that a decoding asks for completes the list, and is not far more than that needs."""

import numpy as np
import pytest

from distsketch.recovery.sizing import Size, larger_size
from tests.recovery.decodings import decode

MOST = 13_000


def zipf(exponent, keys=100_000):
    return np.ceil(1e12 / np.arange(1, keys + 1) ** exponent).astype(np.int64)


def decoded(x, k):
    return decode(np.arange(len(x)), x, k=k)


def is_complete(result, n):
    return result.exact or (len(result.totals) >= n and result.totals[n - 1] >= result.threshold)


@pytest.mark.parametrize(
    ("x", "n", "k", "enough"),
    [
        (zipf(1.2), 500, 30, 1000),
        (zipf(0.7), 100, 10, 1000),
        (np.resize([1, -1], 1500), 20, 10, 1500),
        (np.arange(1, 1001), 1_000_000, 10, 1500),
        (np.repeat([10**9, 1], [10, 1000]), 20, 10, 1500),
    ],
    ids=["steep", "shallow", "crowded", "all keys", "giants"],
)
def test_the_size_completes_the_list(x, n, k, enough):
    first = decoded(x, k)
    assert not is_complete(first, n)
    size = larger_size(first, n, k, most=MOST)
    assert not size.is_guess
    assert size.k <= enough
    assert is_complete(decoded(x, size.k), n)


def test_keys_far_below_the_noise_get_a_guess_that_finds_them():
    x = np.repeat([13, 1], [100, 400_000])
    first = decoded(x, 10)
    assert len(first.indices) == 0
    size = larger_size(first, 100, 10, most=MOST)
    assert size.is_guess
    assert sorted(decoded(x, size.k).indices) == list(range(100))


def test_no_size_is_given_where_none_within_the_limit_would_help():
    unique = decoded(np.ones(400_000, np.int64), 10)
    assert larger_size(unique, 20, 10, most=12) is None
    assert larger_size(unique, 20, 10, most=500) == Size(500, is_guess=True)
    assert larger_size(decoded(zipf(0.7), 10), 50_000, 10, most=MOST) is None


def test_known_totals_give_the_aim():
    result = decoded(np.ones(400_000, np.int64), 10)
    known = np.full(20, result.threshold / 3)
    assert larger_size(result, 20, 10, most=MOST, known=known) == Size(230)


@pytest.mark.parametrize("scale", [1e-200, 1e250])
def test_the_size_does_not_depend_on_the_unit_of_the_weights(scale):
    x, huge = zipf(1.0, 10_000).astype(float), np.array([1e300])
    sizes = [larger_size(decoded(x * s, 10), 200, 10, most=MOST, known=huge) for s in (1, scale)]
    assert sizes[0] == sizes[1] is not None
