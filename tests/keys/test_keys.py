import datetime as dt
import itertools
import math
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xxhash

from distsketch import DistsketchError
from distsketch.keys.fingerprint import fingerprints
from distsketch.keys.indexing import NULL_INDEX, keys_of
from tests.helpers import as_dict, sketch_of

NOON = dt.datetime(2024, 2, 29, 12)
UNITS = ["s", "ms", "us", "ns"]
FORMS = {
    "integer": (100, [pa.int8(), pa.uint8(), pa.int16(), pa.uint32(), pa.int64(), pa.uint64()]),
    "float": (1.5, [pa.float16(), pa.float32(), pa.float64()]),
    "boolean": (True, [pa.bool_()]),
    "text": ("né", [pa.string(), pa.large_string(), pa.string_view()]),
    "binary": (b"\xff\0", [pa.binary(), pa.large_binary(), pa.binary(2), pa.binary_view()]),
    "decimal": (Decimal("-1.5"), [pa.decimal32(3, 1), pa.decimal128(9, 4), pa.decimal256(70, 40)]),
    "date": (NOON.date(), [pa.date32(), pa.date64()]),
    "time": (NOON.time(), [pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns")]),
    "timestamp": (NOON, [pa.timestamp(unit) for unit in UNITS]),
    "far timestamp": (dt.datetime(9999, 12, 31), [pa.timestamp(unit) for unit in UNITS[:3]]),
    "instant": (
        NOON.replace(tzinfo=dt.UTC),
        [pa.timestamp("s", "UTC"), pa.timestamp("ns", "Asia/Tokyo"), pa.timestamp("ms", "-03:00")],
    ),
    "duration": (dt.timedelta(seconds=-90), [pa.duration(unit) for unit in UNITS]),
    "interval": (pa.MonthDayNano([1, 2, 3]), [pa.month_day_nano_interval()]),
}


@pytest.mark.parametrize("kind", FORMS)
def test_a_value_is_one_key_in_every_physical_form(kind):
    value, types = FORMS[kind]
    reference = None
    for type_ in types:
        plain = pa.array([None, value, None, value, value], type_)[1:]
        coded = pa.DictionaryArray.from_arrays(pa.array([0, None, 0, 0], pa.int8()), plain[:1])
        for array in (plain, coded, pa.chunked_array([plain[:1], plain[1:]])):
            sketch = sketch_of(array)
            assert sketch == (reference := reference or sketch)
            result = sketch.decode()
            assert as_dict(result) == {value: 3, None: 1}
            assert isinstance(result.keys[0], type(value))
            assert sketch.estimate(result.keys).estimates.tolist() == [3, 1]
            assert sketch_of(result.to_arrow()["key"], [3, 1]) == sketch


def test_libraries_agree_on_keys():
    values = ["b", None, "a", "b"]
    forms = [
        pd.Series(values, dtype="category"),
        pd.Series(values, dtype=object),
        pd.Series(values, dtype="string"),
        pl.Series(values, dtype=pl.Categorical),
        pc.run_end_encode(pa.array(values)),
    ]
    assert all(sketch_of(form) == sketch_of(values) for form in forms)


def test_uuids_come_back_as_uuids():
    key = uuid.UUID(int=5)
    array = pa.array([key.bytes], pa.binary(16)).cast(pa.uuid())
    assert as_dict((sketch_of(array) + sketch_of([key])).decode()) == {key: 2}


def test_all_nans_are_one_key_and_so_are_both_zeros():
    bits = np.array([0x7FF8 << 48, 0xFFF8 << 48, (0x7FF8 << 48) + 1, 0, 1 << 63], np.uint64)
    result = sketch_of(bits.view(float)).decode()
    assert math.isnan(result.keys[0])
    assert (repr(result.keys[1]), result.estimates.tolist()) == ("0.0", [3, 2])


@pytest.mark.parametrize(
    "keys",
    [
        [("ab", "c"), ("a", "bc"), ("abc", ""), ("abc", None), (None, "abc"), (None, None)],
        [(1, 2), (2, 1), (0, None), (None, 0), (-1, 0), (2**64 - 1, 0)],
        [-1, 2**64 - 1, 2**63, -(2**63), 2**53, 2**53 + 1, 0, None],
        [Decimal(text) for text in ("1", "10", "0.1", "-1", "0", "1e30")],
        [np.float32(0.1).item(), 0.1],
        [
            dt.datetime(1, 1, 1),
            dt.datetime(9999, 1, 1),
            NOON,
            pd.Timestamp(NOON.isoformat() + ".000000001"),
        ],
    ],
)
def test_unequal_values_are_never_one_key(keys):
    sketches = [sketch_of([key], [i + 1]) for i, key in enumerate(keys)]
    assert as_dict(sum(sketches).decode()) == {key: i + 1 for i, key in enumerate(keys)}


def test_keys_of_different_kinds_refuse_to_combine():
    kinds = [1, 1.0, True, "1", b"1", Decimal(1), NOON, NOON.replace(tzinfo=dt.UTC), (1, 1)]
    for a, b in itertools.combinations([sketch_of([key], k=1) for key in kinds], 2):
        with pytest.raises(DistsketchError, match="kind of key differs"):
            a + b


def test_a_sketch_of_nulls_alone_combines_with_any_kind():
    assert as_dict((sketch_of([None]) + sketch_of(["a", None])).decode()) == {None: 2, "a": 1}


def test_the_one_integer_that_stands_for_null_is_refused():
    with pytest.raises(DistsketchError, match="stands for null"):
        sketch_of([NULL_INDEX])


def test_views_of_any_length_have_the_fingerprints_and_names_of_their_texts():
    texts = [None, *("é" * (length // 2) + "x" * (length % 2) for length in range(70))] * 5
    plain, views = (keys_of(pa.array(texts, t)[3:]) for t in (pa.string(), pa.string_view()))
    assert views.indices.tolist() == plain.indices.tolist()
    rows = np.arange(60, 90)
    assert views.spell(rows) == plain.spell(rows)


def test_the_fingerprint_is_xxh64():
    rng = np.random.default_rng(0)
    values = [rng.bytes(length) for length in range(140)]
    assert fingerprints(pa.array(values)[1:]).tolist() == [
        xxhash.xxh64_intdigest(value) for value in values[1:]
    ]
    for value in values:  # Steps that no text of a block needs are left out.
        assert fingerprints(pa.array([value] * 9)).tolist() == [xxhash.xxh64_intdigest(value)] * 9
    assert fingerprints(pa.array([""]))[0] == xxhash.xxh64_intdigest(b"")
