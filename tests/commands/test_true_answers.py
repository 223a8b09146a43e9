"""Data that can be read again gets the true answer, whatever its shape and the memory."""

import math
from collections import defaultdict
from decimal import Decimal
from fractions import Fraction

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distsketch
from distsketch import DistsketchError
from tests.commands.passes import with_passes
from tests.helpers import BABYNAMES, as_dict, long_tail, sketch_of, write

FAINT = dict.fromkeys(range(20), 70)  # Under the default sketch's threshold in `long_tail`.
SHAPES = {
    "flat": lambda rng, rows: rng.integers(0, rows // 3, rows),
    "skewed": lambda rng, rows: np.floor(2 ** (16 * rng.random(rows))).astype(int),
    "sorted": lambda rng, rows: np.sort(rng.integers(-rows // 4, rows // 4, rows)),
    "heavy last": lambda rng, rows: -np.sort(-np.floor(2 ** (16 * rng.random(rows))).astype(int)),
    "unique": lambda rng, rows: rng.permutation(rows) << 32,
}
WEIGHTS = {
    "tied": lambda rng, rows: [1] * rows,
    "positive": lambda rng, rows: rng.integers(0, 100, rows).tolist(),
    "signed": lambda rng, rows: rng.integers(-50, 50, rows).tolist(),
    "huge": lambda rng, rows: (rng.integers(-9, 10, rows) * 2**53 + 1).tolist(),
    "decimal": lambda rng, rows: [Decimal(int(w)) / 100 for w in rng.integers(-99, 999, rows)],
    "float": lambda rng, rows: (
        rng.normal(size=rows) * 10.0 ** rng.integers(-12, 30, rows)
    ).tolist(),
}


@settings(max_examples=100)
@given(st.data())
def test_any_data_in_any_memory_gives_the_oracles_answer(data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    rng, rows = np.random.default_rng(one_of(*range(9))), one_of(12, 1500, 3000)
    keys, weights = SHAPES[one_of(*SHAPES)](rng, rows), WEIGHTS[one_of(*WEIGHTS)](rng, rows)
    columns = {
        "k": keys.astype(one_of(int, str)).tolist(),
        "w": weights,
        "g": np.floor(6 ** rng.random(rows)).astype(int).tolist(),
        "side": rng.integers(0, 3, rows).tolist(),  # 1 is on both sides.
    }
    if one_of(False, False, True):  # Most rows cancel.
        columns = {name: values + values[9:] for name, values in columns.items()}
        columns["w"][rows:] = [-weight for weight in weights[9:]]
    table, how = pa.table(columns), one_of("top", "one source", "two sources")
    n, sign, per = one_of(1, 7, 400), one_of(None, "positive", "negative"), one_of(None, "g")
    options = {"key": "k", "weight": "w", "n": n, "sign": sign, "per": per, "exact": True}
    options["memory"] = one_of("1kB", "100kB", "1GB")
    source = table
    if one_of(False, True):  # Several shards, on more than one thread.
        source = dd.from_pandas(table.to_pandas(types_mapper=pd.ArrowDtype), npartitions=3)
    sides = {"before_where": "side<=1", "after_where": "side>=1"}
    if how == "top":
        result = distsketch.top(source, **options)
    else:
        result = distsketch.diff(source, None if how == "one source" else table, **sides, **options)

    sums = defaultdict(lambda: [Fraction(0), Fraction(0)])
    for key, weight, group, side in zip(*columns.values(), strict=True):
        pair = sums[group if per else None, key]
        pair[0] += Fraction(weight) * (how != "top" and side <= 1)
        pair[1] += Fraction(weight) * (how == "top" or side >= 1)
    number = float if isinstance(weights[0], float) else Fraction
    truth = {entry: number(after - before) for entry, (before, after) in sums.items()}
    listed = list(zip(result.groups or [None] * len(result), result.keys, strict=True))
    assert (result.exact, result.complete, len(set(listed))) == (True, True, len(listed))
    assert list(map(number, result.estimates.tolist())) == [truth[entry] for entry in listed]
    for group in {group for group, _ in truth}:
        admitted = [
            abs(total)
            for (own, _), total in truth.items()
            if own == group and total and sign in (None, "positive" if total > 0 else "negative")
        ]
        found = [abs(truth[entry]) for entry in listed if entry[0] == group]
        assert found == sorted(admitted, reverse=True)[:n]
    if how != "top":
        found_sides = zip(map(number, result.before), map(number, result.after), strict=True)
        assert list(found_sides) == [tuple(map(number, sums[entry])) for entry in listed]
    if not per:
        assert number(result.total) == number(
            sum(after - before for before, after in sums.values())
        )


def skewed(rows, seed=0):
    return np.floor(2 ** (36 * np.random.default_rng(seed).random(rows))).astype(int)


def largest_counts(keys, n):
    values, counts = np.unique(keys, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:n]
    return dict(zip(values[order].tolist(), counts[order].tolist(), strict=True))


@pytest.mark.parametrize("type_", [pa.int64(), pa.string()])
def test_keys_that_stand_out_are_proven_in_one_pass_with_no_table_of_all(type_):
    keys = skewed(2_500_000)
    table = pa.table({"k": pa.array(keys).cast(type_)})
    result, passes = with_passes("top", datasets=table, key="k")
    assert {int(key): total for key, total in as_dict(result).items()} == largest_counts(keys, 20)
    assert (result.summary, passes) == ("Exact: the 20 largest keys.", ["Counting"])
    unlisted = np.sort(np.unique(keys, return_counts=True)[1])[:-20]
    assert result.residual == pytest.approx(np.linalg.norm(unlisted), rel=0.02)


def test_a_late_key_just_above_an_early_one_wins(place):
    keys = np.concatenate([np.full(100_000, -1), skewed(2_500_000), np.full(100_100, -2)])
    result = distsketch.top(pa.table({"k": keys[keys != 1]}), "k", n=1, **place)
    assert (as_dict(result), result.exact, result.complete) == ({-2: 100_100}, True, True)
    assert "reading the data again" in result.notes[0]


def test_a_sketch_does_not_call_complete_a_list_that_a_late_key_may_belong_in():
    columns = long_tail(first={1: 100_000}, last={2: 100_001})
    for seed in range(4):
        stored = sketch_of(columns["k"], columns["w"], seed=seed).to_bytes()
        one, two = (distsketch.Sketch.from_bytes(stored).decode(n) for n in (1, 2))
        assert (one.complete, "Too close to call" in one.summary) == (False, True)
        assert (sorted(two.keys), two.complete) == ([1, 2], True)


def test_flat_keys_are_counted_a_range_at_a_time(place):
    keys = np.random.default_rng(0).integers(0, 200_000, 2_200_000)
    result = distsketch.top(pa.table({"k": keys}), "k", n=50, memory="6MB", exact=True, **place)
    assert result.estimates.tolist() == list(largest_counts(keys, 50).values())
    assert as_dict(result) == {key: np.count_nonzero(keys == key) for key in result.keys}


def test_past_eight_passes_the_sketch_answers_and_the_cost_is_told():
    table = pa.table({"k": np.append(np.arange(400_000), [399_999, 7])})
    result, passes = with_passes("top", datasets=table, key="k", n=2, memory="300kB")
    assert (result.complete, passes) == (False, ["Counting", "Counting, pass 2", "Encoding"])
    assert "--exact" in result.notes[1]
    advised = result.notes[1].partition("--memory ")[2].split()[0]
    result, passes = with_passes("top", datasets=table, key="k", n=2, memory=advised)
    assert (as_dict(result), result.complete) == ({7: 2, 399_999: 2}, True)
    assert 1 < len(passes) <= 8


def test_a_few_changes_among_many_keys_take_two_passes_in_any_memory():
    before = pa.table({"k": np.arange(400_000)})
    sides = {"before": before, "after": before.slice(3, 399_995)}
    result, passes = with_passes("diff", **sides, key="k", memory="100kB")
    assert as_dict(result) == dict.fromkeys([0, 1, 2, 399_998, 399_999], -1)
    assert (result.exact, result.complete, passes) == (True, True, ["Counting", "Encoding"])


def test_a_hundred_keys_of_thirteen_among_three_million_of_one():
    heavy = 5_000_000 + np.arange(100)
    keys = np.random.default_rng(0).permutation(np.append(np.arange(3_000_000), heavy.repeat(13)))
    result = distsketch.top(pa.table({"k": keys}), "k", n=100)
    assert (as_dict(result), result.complete) == (dict.fromkeys(heavy.tolist(), 13), True)


def test_a_size_that_was_given_is_kept_and_so_is_that_of_a_stored_sketch():
    table = pa.table(long_tail(last=FAINT))
    assert not distsketch.top(table, "k", "w", k=100).complete
    assert not distsketch.top(table, "k", "w", epsilon=0.05).complete
    assert not distsketch.diff(sketch_of([0], [1]), table, "k", "w").complete
    assert as_dict(distsketch.top(table, "k", "w")) == FAINT


@pytest.mark.parametrize("size", [{}, {"k": 100}, {"memory": "10kB"}])
def test_losses_are_not_looked_for_where_no_weight_is_negative(size):
    options = {"key": "k", "weight": "w", "sign": "negative", **size}
    result, passes = with_passes("top", datasets=pa.table(long_tail()), **options)
    assert (result.keys, result.complete, len(passes)) == ([], True, 1)


def test_decode_with_its_data_and_exact_finds_what_the_sketch_cannot(cli, tmp_path):
    write(tmp_path / "a.parquet", **long_tail(last=FAINT))
    cli("encode", "a.parquet", "--key", "k", "--weight", "w", "-o", "a.sketch")
    assert (
        cli("decode", "a.sketch", "--data", "a.parquet", "--exact", "--format", "json").totals
        == FAINT
    )


def test_only_a_total_can_overflow_and_not_their_sum():
    table = pa.table({"k": [1, 2, 3, 3, 3], "w": [2**62, 2**62, 2**62, 2**62, -(2**62)]})
    result = distsketch.top(table, "k", "w")
    assert (result.estimates.tolist(), result.total) == ([2**62] * 3, 3 * 2**62)
    with pytest.raises(DistsketchError, match="overflow"):
        distsketch.top(table.slice(0, 4), "k", "w")


def test_float_totals_are_the_nearest_to_the_true_sums_and_their_rounding_is_no_total():
    weights = {"a": [0.1, 0.2, -0.3], "b": [1e30, 0.1, 3e30, 0.7, -1e30, -3e30], "c": [0.1] * 10}
    rows = [(key, weight) for key, own in weights.items() for weight in own]
    result = distsketch.top(pa.table(list(zip(*rows, strict=True)), ["k", "w"]), "k", "w")
    assert as_dict(result) == {"b": math.fsum([0.1, 0.7]), "c": 1.0}
    assert "float rounding" in result.summary


@pytest.mark.parametrize("size", ["0", "500", "lots", "-1GB", "", "MB", "nan"])
def test_a_memory_that_is_no_size_is_refused(cli, size):
    assert "such as 500MB" in cli("top", BABYNAMES, "--key", "name", "--memory", size, status=2).err


def test_the_advice_on_a_long_tail_is_near_what_is_needed():
    keys = np.random.default_rng(0).zipf(1.2, 3_000_000)

    def decoded(k):
        sketch = sketch_of(keys, k=k)
        return sketch.with_measurements(sketch.measurements).decode(500)

    advised = int(decoded(30).summary.partition("-k ")[2].split()[0])
    assert advised <= 1000
    assert abs(decoded(advised).estimates[499]) >= decoded(advised).threshold


def test_a_very_long_list_needs_no_k():
    result = distsketch.top(BABYNAMES / "decade=1880", "name", "births", n=1_000_000)
    assert result.summary == f"Exact and complete: {len(result):,} keys in all."


@pytest.mark.parametrize("late", [Decimal("-0.000000001"), 0.5])
def test_finer_weights_may_come_after_a_sum_over_all_keys_has_passed_64_bits(tmp_path, late):
    weights = np.arange(10**9, 10**9 + 20) * (10**9 if isinstance(late, float) else -1)
    write(tmp_path / "0.parquet", k=np.arange(20), w=weights)
    write(tmp_path / "1.parquet", k=[19], w=[late])
    result = distsketch.top(tmp_path, "k", "w", n=1)
    assert as_dict(result) == {19: int(weights[19]) + late}
    assert result.total == sum(weights.tolist()) + late


def test_no_cost_is_told_where_the_sketch_gave_the_true_answer():
    table = pa.table({"k": np.arange(50_000), "w": np.random.default_rng(0).permutation(50_000)})
    result, passes = with_passes("top", datasets=table, key="k", weight="w", n=1, memory="100kB")
    assert passes[-1] == "Encoding"
    assert (result.exact, result.complete) == (True, True)
    assert not any("sketch" in note for note in result.notes)


@pytest.mark.parametrize("unit", [1e-10, 1e-30, 1e-305])
@pytest.mark.parametrize("zeros", ["0.parquet", "2.parquet"])
def test_a_file_of_zeros_adds_nothing_to_tiny_floats(tmp_path, unit, zeros):
    write(tmp_path / "1.parquet", k=[1, 2], w=[unit, -2 * unit])
    write(tmp_path / zeros, k=[1, 3], w=[0.0, 0.0])
    assert as_dict(distsketch.top(tmp_path, "k", "w")) == {1: unit, 2: -2 * unit}


def test_winners_that_come_late_in_different_shards_all_get_their_names(tmp_path, place):
    rows = 2_400_000
    numbers, weights, late = (
        np.arange(rows),
        np.ones(rows, np.int8),
        np.arange(500_000, rows, 300_000),
    )
    weights[late] = 5
    path = write(
        tmp_path / "a.parquet", {"row_group_size": 10**5}, a=numbers, b=numbers % 7, w=weights
    )
    result = distsketch.top(path, ["a", "b"], "w", n=len(late), **place)
    assert as_dict(result) == {(row, row % 7): 5 for row in late.tolist()}


@pytest.mark.parametrize("threads", [2, 4])
@pytest.mark.parametrize("heavy", [0, 1_200_000, 2_399_000])
def test_a_sorted_key_may_have_rows_on_both_sides_of_a_cut(tmp_path, threads, heavy):
    keys = np.arange(2_400_000) // 3 * 11
    keys[max(0, heavy - 700_000) : heavy + 700_000] = keys[heavy]
    weights = np.where(np.arange(len(keys)) < 1000, 2.0**-70, 0.1)  # Sums of other widths.
    path = write(tmp_path / "a.parquet", {"row_group_size": 100_001}, k=keys, w=weights)
    with dask.config.set(num_workers=threads):
        result = distsketch.top(path, "k", "w", n=1)
    assert as_dict(result) == {keys[heavy]: math.fsum(weights[keys == keys[heavy]])}
    with dask.config.set(num_workers=threads):
        counts = distsketch.top(path, "k", n=2)
    assert counts.estimates.tolist() == [np.count_nonzero(keys == keys[heavy]), 3]
    unlisted = np.sort(np.unique(keys, return_counts=True)[1])[:-2]
    assert counts.residual == pytest.approx(np.linalg.norm(unlisted))
