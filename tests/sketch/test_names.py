import functools
import operator

import numpy as np
import pyarrow as pa

from distsketch.sketch.book import BYTES_PER_PLACE, Book
from distsketch.sketch.totals import Totals
from tests.sketch.building import by_name, encoded, stored


def test_steady_keys_that_are_never_heavy_get_their_names_back():
    rng, steady = np.random.default_rng(0), [f"steady {i}" for i in range(20)]
    days = []
    for day in range(40):
        fresh = pa.array(np.arange(20_000) + day * 20_000).cast(pa.string())
        contents = encoded((fresh, rng.integers(1, 200, 20_000)), (steady, [100] * 20))
        days.append(contents.trimmed(0))
    totals = Totals(functools.reduce(operator.add, days))
    missing = totals.unnamed()
    assert len(missing)
    found = functools.reduce(Book.united, (day.book.only(missing) for day in days))
    assert set(by_name(stored(totals.with_names(found)), 20)) == set(steady)


def test_long_names_are_bounded_in_bytes_and_the_totals_stay_whole():
    batches = [([f"{batch} {i:09999}" for i in range(500)], None) for batch in range(4)]
    contents = encoded(*batches, (["late"], [50]), places=4000)
    assert contents.book.nbytes < 4000 * BYTES_PER_PLACE + 1_200_000
    assert contents.ledger.whole
    assert by_name(contents, 1) == {"late": 50}


def test_a_stored_total_without_a_name_is_named_when_its_key_comes_again():
    keys = pa.array(np.arange(12_000)).cast(pa.string())
    loaded = stored(encoded((keys, np.arange(12_000) + 1)))
    totals = Totals(loaded)
    assert loaded.ledger.whole
    assert totals.names(totals.indices[-1:]) == [None]
    assert by_name(encoded((["0"], [10**6]), start=loaded), 1) == {"0": 10**6 + 1}


def test_asking_for_names_does_not_lose_those_that_are_read_from_an_index():
    totals = Totals(encoded(([1.5, 2.5], [2, 1])))
    found = totals.contents.book.only(totals.indices)
    assert None not in Totals(totals.with_names(found)).names(totals.indices)
