"""A query's batches: guards, dictionaries, sides, and what can be left unread."""

import datetime as dt
import pickle
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distsketch import DistsketchError
from distsketch.expr.query import Query
from distsketch.expr.rows import Rows
from distsketch.expr.verdicts import Bounds, Ranges, Verdict, by_bounds
from distsketch.keys.arrays import unwrapped
from distsketch.keys.headings import heading
from tests.expr.oracle import TABLE, ZONE, batch_of, resolved

CODED = pa.table({"s": pa.array(["1", "x", "20", None]).dictionary_encode(), "n": [1, 0, 4, None]})


def keys(text, table=CODED, **options):
    return batch_of(Query.of(text, **options), table).keys[0].to_pylist()


@pytest.mark.parametrize(
    ("key", "where", "expected"),
    [
        ("s::int", "n > 0", [1, 20]),
        ("n", ["s::int > 5", "s != 'x'"], [4]),
        ("n", "8 // n > 2 and n != 0", [1]),
        ("n", "n = 0 or 8 // n > 2", [1, 0]),
        ("case when s != 'x' then s::int end", None, [1, None, 20, None]),
        ("case when n = 0 then 0 when 8 // n > 2 then 1 else 2 end", None, [1, 0, 2, 2]),
        ("coalesce(n, s::int)", None, [1, 0, 4, None]),
    ],
)
def test_a_row_or_an_entry_that_is_left_out_never_raises(key, where, expected):
    assert keys(key, where=where) == expected


def test_a_row_that_may_be_needed_does_raise():
    table = pa.table({"a": [None, 1], "n": [0, 1]})
    with pytest.raises(DistsketchError, match=r"the table: .*'//': it divides by"):
        keys("n", table, where="a > 0 or 1 // n > 0")
    with pytest.raises(DistsketchError, match="'x' does not convert to integer"):
        keys("s::int")


def test_a_dictionary_of_long_texts_stays_a_dictionary():
    entries = pa.array([letter * 100_000 for letter in "ab"])
    coded = pa.DictionaryArray.from_arrays(pa.array([0, 1, None] * 1000, pa.int32()), entries)
    table = pa.table({"s": coded, "t": coded, "n": range(3000)})
    batch = batch_of(Query.of(["upper(s)", "s || t"], "length(s) * n", "s is not null"), table)
    assert [len(key.dictionary) for key in batch.keys] == [2, 2]
    assert batch.weights[:3].to_pylist() == [0, 100_000, 300_000]


def test_a_batch_of_nulls_has_the_types_of_any_other():
    query = resolved(Query.of("coalesce(x, 0)", "coalesce(d, 1)"))
    batch = query.batch({"x": pa.nulls(2), "d": pa.nulls(2)}, "a file")
    assert pa.types.is_floating(batch.keys[0].type)
    assert batch.weights.to_pylist() == [Decimal("1.00")] * 2


def test_sides_follow_their_rows_through_filters_and_unnest():
    table = pa.table({"n": [1, 2, 3, 4, 5], "tags": [["a", "b"], ["c"], ["d"], ["e"], ["f"]]})
    query = Query.of("unnest(tags)", where="n != 5", sides=("n <= 2", ["n >= 2", "n != 3"]))
    batch = batch_of(query, table)
    assert batch.keys[0].to_pylist() == ["a", "b", "c", "e"]
    assert [side.tolist() for side in batch.sides] == [[1, 1, 1, 0], [0, 0, 1, 1]]


def test_the_departures_from_duckdb_are_those_in_the_manual():
    twice = [dt.datetime(2024, 11, 3, hour, 30, tzinfo=dt.UTC) for hour in (5, 6)]
    small = pa.array([2**31 - 1, 2], pa.int32())
    table = pa.table({"n": small, "z": pa.array(twice, pa.timestamp("s", ZONE))})
    assert keys("n + n", table) == [2**32 - 2, 4]
    assert [type(value) for value in keys("floor(n)", table)] == [int, int]
    assert keys("n = '1.5'", table) == [False, False]
    assert keys("epoch(z) - epoch(date_trunc('hour', z))", table) == [1800, 1800]


@pytest.mark.parametrize("name", ["order", "values", "at", "date", "end", "left", "größe"])
def test_a_column_can_be_named_like_a_word_of_sql(name):
    assert keys(f"abs({name}) + {name.upper().replace('SS', 'ß')}", pa.table({name: [2]})) == [4]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date(at) AS day", "day"),
        ('a + b as "the ""sum"""', 'the "sum"'),
        ("cast(a as int)", "cast(a as int)"),
        ("a || ' as b'", "a || ' as b'"),
    ],
)
def test_a_heading_is_the_name_after_as(text, expected):
    assert heading(text) == expected


def test_a_resolved_selection_travels_without_the_parser():
    query = resolved(Query.of("upper(unnest(tags))", "d * i", "i in (1, 2)"))
    sent = pickle.dumps(query)
    assert b"sqlglot" not in sent
    columns = {name: TABLE[name].chunk(0) for name in query.columns}
    assert pickle.loads(sent).batch(columns, "") == query.batch(columns, "")


PIECES = """i > 2;2 >= i;i = 2.5;i != 7;i in (1, '7', -25);i between -1 and 1;x > 0.1;f = 0.1
odd > 5;odd != 1;odd <= 'nan';d < 2.5e0;d = 2.5;u > 5;coded = 'a';s is null;s is not null;b = true
z >= '2024-03-10';z < date '2024-03-10';day > timestamp '2024-03-09 01:00:00';not i > 2;i > j
t < '2024-03-10'::date + interval 7 hours;f >= 0.1e0;i not in (1, 2)""".replace("\n", ";").split(
    ";"
)
FILTERS = st.recursive(
    st.sampled_from(PIECES),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner),
    max_leaves=3,
)


def verdicts_and_passes(where):
    """Judge each row as a block of its own, by its bounds alone."""
    query = resolved(Query.of_filters(f"({where})"))
    columns = {name: TABLE[name].chunk(0) for name in query.columns}

    def bounds_of(name):
        column = unwrapped(columns[name])
        valid = column.is_valid().to_numpy(zero_copy_only=False)
        known = [row for row, v in enumerate(column.to_pylist()) if v is not None and v == v]
        return Bounds(~valid, valid, [Ranges(known, column.take(known), column.take(known))])

    verdicts = by_bounds(bounds_of, len(TABLE), query.where[0].formula)
    return verdicts.tolist(), [bool(passed) for passed in query.passing(columns).to_pylist()]


@settings(max_examples=60)
@given(FILTERS)
def test_a_verdict_from_bounds_is_never_wrong(where):
    for verdict, passes in zip(*verdicts_and_passes(where), strict=True):
        assert verdict != (Verdict.NEVER if passes else Verdict.ALWAYS)


@pytest.mark.parametrize(
    "where",
    [
        "2 < i and s is null",
        "i in (1, 7) or false = b and d > 1",
        "z between '2024-01-01' and '2025-01-01'",
        "not (i > 2 or day != '2024-01-31')",
    ],
)
def test_comparisons_with_constants_decide_all_that_they_can(where):
    verdicts, passes = verdicts_and_passes(where)
    assert verdicts == [Verdict.ALWAYS if passed else Verdict.NEVER for passed in passes]


def test_a_float_may_be_nan_whatever_its_bounds():
    assert Verdict.NEVER not in verdicts_and_passes("odd > 5 or odd is null")[0]
    assert Verdict.ALWAYS not in verdicts_and_passes("odd < 5")[0]


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.89])
@pytest.mark.parametrize("start", [0, 3, 16])
def test_a_mask_picks_its_own_rows_and_none_after_its_end(share, start):
    chosen = np.random.default_rng(0).random(40_000) < share
    chosen[30_001 + start :] = True
    mask, numbers = pa.array(chosen).slice(start, 30_001), pa.array(np.arange(30_001))
    assert Rows.of({"n": numbers}).where(mask).arrays["n"] == numbers.filter(mask)
