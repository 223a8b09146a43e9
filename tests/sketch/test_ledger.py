import math
import pickle
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from distsketch import DistsketchError
from distsketch.sketch import file, totals
from distsketch.sketch.contents import Contents
from distsketch.sketch.encoder import Encoder
from distsketch.sketch.inputs import read_keys, read_weights
from distsketch.sketch.ledger import PLACES
from distsketch.sketch.parameters import Parameters
from distsketch.sketch.totals import Totals
from tests.sketch.building import by_name, encoded, first_release_bytes, stored


def texts(numbers):
    return pa.array(numbers).cast(pa.string())


def long_tail(seed, rows):
    rng = np.random.default_rng(seed)
    return np.floor(2 ** (36 * rng.random(rows))).astype(np.int64), rng.integers(-20, 101, rows)


def test_flat_keys_over_many_shards_are_exact_with_no_cells_and_no_decoder(monkeypatch):
    monkeypatch.delattr(totals, "Decoding")
    shards = [encoded((texts(np.arange(start, PLACES, 5)), None)) for start in range(5)]
    total = sum(shards[1:], encoded((["7"], [2]))) + shards[0]
    assert total.rest is None
    assert Totals(total).exact
    assert by_name(total) == {str(key): 1 for key in range(PLACES)} | {"7": 3}


def test_the_difference_of_two_full_ledgers_is_whole():
    before, after = (encoded((np.arange(start, start + PLACES), None)) for start in (0, PLACES - 1))
    difference = Totals(after + -before)
    assert difference.exact
    assert len(difference.indices) == 2 * PLACES - 2


@pytest.mark.parametrize("make", [np.asarray, texts])
def test_heavy_keys_of_a_long_tail_are_exact_and_named_across_shards(make):
    shards = [long_tail(seed, 400_000) for seed in range(2)]
    first, second = (encoded((make(keys), weights)) for keys, weights in shards)
    keys, weights = map(np.concatenate, zip(*shards, strict=True))
    truth = np.bincount(keys[keys < 10_000], weights[keys < 10_000]).astype(int)
    total = first + second
    found = Totals(total)
    assert not found.exact
    assert found.is_exact(found.indices[:100]).all()
    assert by_name(total, 100) == {str(key): truth[key] for key in np.argsort(-truth)[:100]}
    assert total.cells.same_as(encoded((make(keys), weights), places=0).cells)


def test_known_totals_do_not_hide_the_keys_that_the_ledger_turned_away():
    known = np.arange(50_000), np.full(50_000, 10**6)
    total = encoded(known, ([-1, -2], [3, -4]), places=50_000)
    found = Totals(total)
    assert found.exact
    assert found.totals[-2:].tolist() == [-4, 3]


def test_float_totals_are_the_nearest_to_the_true_sum_in_any_order():
    rng = np.random.default_rng(0)
    keys, weights = (
        rng.integers(0, 50, 20_000),
        rng.normal(size=20_000) * 10.0 ** (np.arange(20_000) % 9),
    )
    order = rng.permutation(len(keys))
    halves = [encoded((keys[rows], weights[rows])) for rows in np.array_split(order, 2)]
    whole, summed = encoded((keys, weights)), halves[0] + halves[1]
    truth = {str(key): math.fsum(weights[keys == key]) for key in range(50)}
    assert by_name(whole) == by_name(summed) == truth
    assert whole.cells.same_as(summed.cells)
    for difference in (whole + -summed, stored(whole) + -stored(halves[0]) + -stored(halves[1])):
        assert (by_name(difference), Totals(difference).net) == ({}, 0)


def test_a_cent_is_a_difference_and_rounding_is_not():
    before = encoded((["a", "a", "b"], [0.1, 0.2, 1e9]))
    difference = encoded((["a", "b"], [0.3, 1e9 + 0.01])) + -before
    assert by_name(difference) == {"b": pytest.approx(0.01, abs=1e-6)}
    assert 0 < Totals(difference).rounding < 1e-15


def test_weights_whose_sum_overflows_stay_exact_while_each_total_fits():
    keys, weights = texts(np.arange(2000)), np.arange(2000) + 2**55
    total = encoded((keys, weights), (keys, weights))
    assert by_name(total) == {str(key): 2 * (key + 2**55) for key in range(2000)}
    assert total.balance.net == 2 * sum(weights.tolist())


@pytest.mark.parametrize("places", [1, PLACES])
@pytest.mark.parametrize("weights", [[1, 2**62, 2**62], [1, 1, Decimal("1e-9")], [1, 1e300, 1e300]])
def test_a_refused_batch_changes_nothing(places, weights):
    encoder = Encoder(Contents.empty(Parameters(), places))
    encoder.add(read_keys(["a", "b"]), read_weights([10**12, 5]))
    with pytest.raises(DistsketchError, match="overflow"):
        encoder.add(read_keys(["c", "a", "a"]), read_weights(weights))
    encoder.add(read_keys(["b"]), None)
    total = encoder.finish()
    assert by_name(total) == {"a": 10**12, "b": 6}
    assert (total.units.kind, total.rows, total.balance.net) == ("integer", 3, 10**12 + 6)


def test_a_difference_knows_its_sum_and_its_rows_on_each_side():
    difference = encoded(([1, 2, 3], [1, 2, Decimal("0.5")])) + -encoded(([1], [7]))
    for contents in (difference, stored(difference)):
        balance = contents.balance
        assert (balance.net, balance.rows_added, balance.rows_subtracted) == (-3.5, 3, 1)
    assert (file.from_bytes(first_release_bytes(difference)) + difference).balance is None


def test_a_few_keys_take_little_memory():
    encoder = Encoder(Contents.empty(Parameters()))
    encoder.add(read_keys(texts(np.arange(100_000) % 100)), None)
    assert encoder.nbytes < 30_000
    assert len(pickle.dumps(encoder.finish())) < 10_000


def test_a_larger_sketch_is_advised_for_late_repeats_among_unique_keys():
    late_repeats = encoded((np.arange(3_000_000), None), (np.arange(1300) % 100 - 100, None))
    assert Totals(late_repeats).larger_size(100, 10_000).k > 1000


@pytest.mark.parametrize("count", [1, 130, 1500, 9000, 60_000])
@pytest.mark.parametrize("kind", ["counts", "floats", "text"])
def test_a_stored_ledger_adds_less_than_half_and_a_small_one_stays_whole(count, kind):
    rng = np.random.default_rng(0)
    keys = rng.integers(0, 2**63, count)
    weights = {"counts": None, "floats": rng.random(count), "text": rng.integers(1, 999, count)}
    contents = encoded((texts(keys) if kind == "text" else keys, weights[kind]))
    assert len(file.to_bytes(contents)) < 1.5 * len(first_release_bytes(contents))
    loaded = stored(contents)
    assert loaded.cells.same_as(contents.cells)
    assert loaded.ledger.whole or count > 1500
    largest = np.sort(contents.ledger.totals.values)[-len(loaded.ledger) :]
    assert np.array_equal(np.sort(loaded.ledger.totals.values), largest)


def test_keys_whose_totals_are_known_in_part_are_found_below_the_threshold():
    noise = encoded((np.arange(100, 200_000), None), places=0)
    faint = encoded((np.arange(40), np.full(40, int(0.4 * Totals(noise).threshold))))
    total = noise + faint
    found, unaided = (np.isin(np.arange(40), Totals(c).indices) for c in (total, stored(total)))
    assert found.sum() >= unaided.sum() + 10


@pytest.mark.parametrize("hidden", [0, 150, -1001, 5000])
@pytest.mark.parametrize("noise", [0, 30_000])
def test_a_list_skips_the_decoder_only_if_no_other_key_can_belong_in_it(hidden, noise, monkeypatch):
    known = np.arange(20), np.r_[np.arange(1000, 1010), -np.arange(1, 11)]
    total = encoded(
        known, (np.arange(100, 101 + noise), np.r_[hidden, [1] * noise].astype(int)), places=20
    )
    everything = Totals(total)
    expected, residual = everything.indices[:10], everything.unlisted_norm(everything.indices[:10])
    assert (100 in expected) == (abs(hidden) > 1000)
    if hidden < 0:
        assert everything.for_list(1, "negative").indices[everything.totals < 0][0] == 100
    if abs(hidden) < 1000:
        monkeypatch.delattr(totals, "Decoding")
    listing = Totals(total).for_list(10)
    assert np.array_equal(listing.indices[:10], expected)
    assert listing.threshold < 1000
    assert listing.unlisted_norm(expected) == pytest.approx(residual, rel=0.1)
