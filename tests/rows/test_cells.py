import datetime as dt
import decimal
import math
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distsketch.errors import DistsketchError
from distsketch.rows.cells import Rules, cell_words

WIDE = decimal.Context(prec=200, rounding=decimal.ROUND_HALF_UP)
TOKEN = uuid.UUID("0123abcd-4567-89ef-0123-456789abcdef")
TEXT_TO_INT = pa.map_(pa.string(), pa.int64())


def one(value, type_=None):
    return pa.array([value], type_)


def word(array, places=None):
    return int(cell_words(array, Rules(places))[0])


# Within a group all are equal, and no two groups are.
GROUPS = [
    [one(None), one(None, pa.int8()), one(None, pa.list_(pa.int8())), one(None, pa.string())],
    [one(0), one(-0.0), one(Decimal("0.00")), one(0, pa.uint64())],
    [one(""), one("", pa.large_string()), one("", pa.string_view())],
    [one(b"")],
    [one(False)],
    [one(True), one(True).dictionary_encode()],
    [one(1), one(1.0, pa.float32()), pa.array(np.ones(1, np.float16)), one(1, pa.decimal32(5, 2))],
    [one("1"), one("1").dictionary_encode(), pa.RunEndEncodedArray.from_arrays([1], ["1"])],
    [one(0.1), one(Decimal("0.10")), one(Decimal("0.1"), pa.decimal256(70, 60))],
    [one(0.1, pa.float32()), one(float(np.float32(0.1)))],
    [one(0.1 + 0.2), one(Decimal("0.30000000000000004"), pa.decimal128(38, 18))],
    [one(Decimal("0.30000000000000005"))],
    [one(2**53), one(2.0**53), one(Decimal(2**53))],
    [one(2**53 + 1), one(2**53 + 1, pa.decimal128(38, 10)), one(2**53 + 1, pa.uint64())],
    [one(-(2**63)), one(-(2.0**63)), one(Decimal(-(2**63)))],
    [one(2**63, pa.uint64()), one(2.0**63)],
    [one(2**64 - 1, pa.uint64()), one(Decimal(2**64 - 1))],
    [one(-1)],
    [one(1e20), one(Decimal(10**20)), one(Decimal("1e20"), pa.decimal128(5, -18))],
    [one(math.nan), one(-math.nan, pa.float32())],
    [one(math.inf)],
    [
        one(TOKEN.bytes, pa.binary(16)).cast(pa.uuid()),
        one(TOKEN.bytes),
        one(str(TOKEN)),
    ],
    [one(str(TOKEN).upper())],
    [one(str(TOKEN)[:-1] + "g")],
    [one(str(TOKEN)[:-1] + "h")],
    [
        one(86_400, pa.timestamp("s")),
        one(86_400 * 10**9, pa.timestamp("ns", "Asia/Tokyo")),
        one(dt.date(1970, 1, 2)),
        one(dt.date(1970, 1, 2), pa.date64()),
    ],
    [one(-1, pa.timestamp("ms")), one(-(10**6), pa.timestamp("ns"))],
    [one(253402214400, pa.timestamp("s")), one(dt.date(9999, 12, 31))],
    [one((253402214400 * 10**9 + 2**63) % 2**64 - 2**63, pa.timestamp("ns"))],  # It, wrapped.
    [one(1, pa.duration("s")), one(1000, pa.duration("ms"))],
    [one(1, pa.time32("s")), one(10**6, pa.time64("us"))],
    [one((1, 2, 3), pa.month_day_nano_interval())],
    [one([]), one([], pa.large_list(pa.string()))],
    [one([None])],
    [one([[]])],
    [one([1, 2]), one([1.0, 2.0], pa.list_(pa.float32(), 2)), one([1, 2], pa.list_view(pa.int8()))],
    [one([2, 1])],
    [one([[1], [2]])],
    [one([[1, 2], []])],
    [one({"x": 1, "y": 2}), one({"Y": 2.0, "X": 1}), one({"x": 1, "y": 2, "z": None})],
    [one({"x": 2, "y": 1})],
    [one({"x": None})],
    [one([], TEXT_TO_INT)],
    [one([("a", 1), ("b", 2)], TEXT_TO_INT), one([("b", 2), ("a", 1)], TEXT_TO_INT)],
    [one([("a", 2), ("b", 1)], TEXT_TO_INT)],
]


def test_values_are_equal_by_meaning_and_only_then():
    words = [{word(array) for array in group} for group in GROUPS]
    assert [group for group, found in zip(GROUPS, words, strict=True) if len(found) > 1] == []
    assert len(set.union(*words)) == len(GROUPS)


def test_a_word_does_not_depend_on_the_rows_around_it():
    for array in (array for group in GROUPS for array in group):
        if pa.types.is_run_end_encoded(array.type):
            continue
        null = pa.nulls(1, array.type)
        longer = pa.concat_arrays([array, null, null, array, array]).slice(2)
        assert cell_words(longer, Rules()).tolist() == [word(one(None)), word(array), word(array)]


def test_a_null_in_a_dictionary_is_null():
    codes = pa.array([0, 1, None, 0], pa.int8())
    coded = pa.DictionaryArray.from_arrays(codes, pa.array(["a", None]))
    assert np.array_equal(
        cell_words(coded, Rules()), cell_words(pa.array(["a", None, None, "a"]), Rules())
    )


def test_a_union_is_refused():
    union = pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [one(1)])
    with pytest.raises(DistsketchError, match="--ignore"):
        cell_words(union, Rules())


def as_decimal(value):
    return one(value, pa.decimal256(76, 45))


decimals = st.builds(
    lambda digits, cut, scale: Decimal(digits // 10**cut).scaleb(-scale, WIDE),
    st.integers(-(10**30), 10**30),
    st.integers(0, 28),
    st.integers(0, 24),
)


@given(st.lists(decimals, min_size=20, max_size=20), st.sampled_from([None, 0, 2, 9, 18]))
def test_numbers_agree_with_pythons_decimals(values, places):
    for value in values:
        nearest = float(value)
        printed = Decimal(nearest) if nearest.is_integer() else Decimal(repr(nearest))
        assert (word(as_decimal(value)) == word(one(nearest))) == (value == printed)
        assert word(as_decimal(printed), places) == word(one(nearest), places)
        if places is not None:
            rounded = value.quantize(Decimal(1).scaleb(-places), context=WIDE)
            assert word(as_decimal(value), places) == word(as_decimal(rounded))


@pytest.mark.parametrize("places", [0, 2, 4])
def test_every_half_rounds_away_from_zero_however_it_is_stored(places):
    units = [*range(-3000, 3000), *range(999_000, 999_999)]
    halves = [Decimal(10 * unit + 5).scaleb(-places - 1) for unit in units]
    expected = cell_words(pa.array([Decimal(u + (u >= 0)).scaleb(-places) for u in units]), Rules())
    floats = np.array(halves, np.float64)
    narrow = floats.astype(np.float32)
    for stored in (halves, floats, narrow, narrow.astype(np.float64)):
        assert np.array_equal(cell_words(pa.array(stored), Rules(places)), expected)
    below = cell_words(pa.array(np.nextafter(floats, 0)), Rules(places))
    assert not (below == expected).any()


def test_rounding_reaches_into_lists_and_leaves_the_largest_numbers_alone():
    assert word(one([{"x": 1.004}]), 2) == word(one([{"x": 1}]))
    for value in (1e300, math.inf, math.nan, 2**53 + 1):
        assert word(one(value), 18) == word(one(value))
