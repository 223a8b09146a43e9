"""What explain lists, and what it leaves out."""

from itertools import product

import numpy as np
import pyarrow as pa
import pytest

import distsketch

SIZES = {"country": 12, "device": 4, "payment": 6, "channel": 5}


def orders(seed, rows=60_000, sizes=SIZES):
    rng = np.random.default_rng(seed)
    columns = {name: rng.integers(0, size, rows) for name, size in sizes.items()}
    return columns | {"revenue": rng.lognormal(3, 0.7, rows)}


def uneven(seed, **percentages):
    """Orders in which some dimensions' values are not equally common."""
    rng = np.random.default_rng([seed, 1])
    drawn = {k: rng.choice(len(p), 60_000, p=np.divide(p, 100)) for k, p in percentages.items()}
    return orders(seed) | drawn


def inside(columns, segment):
    return np.all([columns[name] == value for name, value in segment.items()], axis=0)


def scaled(columns, segment, factor, column="revenue"):
    return columns | {column: np.where(inside(columns, segment), factor, 1) * columns[column]}


def without(columns, segment):
    return {name: column[~inside(columns, segment)] for name, column in columns.items()}


def explain(before, after, weight="revenue", **options):
    return distsketch.explain(pa.table(before), pa.table(after), weight=weight, **options)


def segments(before, after, **options):
    return [item["segment"] for item in explain(before, after, **options).items]


@pytest.mark.parametrize(
    "cause",
    [{"country": 3}, {"country": 3, "device": 1}, {"country": 3, "device": 1, "payment": 2}],
)
@pytest.mark.parametrize("factor", [0.1, 3])
def test_a_cause_is_listed_without_its_parents_and_children(cause, factor):
    assert segments(orders(1, 100_000), scaled(orders(2, 110_000), cause, factor)) == [cause]


@pytest.mark.parametrize("rows", [2_000, 60_000, 200_000])
def test_growth_everywhere_is_the_trend(rows):
    found = explain(orders(1), orders(2, rows))
    assert found.items == []
    assert found.trend == pytest.approx(found.after - found.before)


def test_causes_come_by_their_effect_and_n_cuts_the_list():
    causes = [{"payment": 0}, {"country": 1, "device": 1}, {"country": 2, "channel": 2}]
    after = orders(2)
    for cause, factor in zip(causes, [2, 4, 0.1], strict=True):
        after = scaled(after, cause, factor)
    assert segments(orders(1), after) == causes
    cut = explain(orders(1), after, n=2)
    assert [item["segment"] for item in cut.items] == causes[:2]
    assert "So do others" in cut.summary


def test_depth_bounds_a_segment():
    cause = {"country": 3, "device": 1, "payment": 2, "channel": 0}
    before, after = orders(1, 200_000), scaled(orders(2, 200_000), cause, 9)
    assert segments(before, after, depth=4) == [cause]
    assert {len(segment) for segment in segments(before, after, depth=2)} == {2}


def test_a_child_with_an_effect_of_its_own_is_listed_too():
    parent, child = {"country": 3}, {"country": 3, "device": 1}
    after = scaled(scaled(orders(2), parent, 2), child, 5)
    assert segments(orders(1), after) == [child, parent]


def test_two_children_do_not_pass_for_their_parent():
    causes = [{"country": 3, "device": 1}, {"country": 3, "device": 2}]
    after = scaled(scaled(orders(2), causes[0], 3), causes[1], 2.5)
    assert segments(orders(1), after) == causes


def test_a_child_that_kept_to_the_trend_is_no_cause():
    causes = [{"country": 3, "device": device} for device in (0, 1)]
    sizes = {"country": 4, "device": 3}
    after = scaled(scaled(orders(2, sizes=sizes), causes[0], 0.6), causes[1], 0.6)
    assert sorted(segments(orders(1, sizes=sizes), after), key=str) == causes


def test_a_large_value_that_kept_to_the_trend_is_not_listed_for_several_that_fell():
    before, after = (uneven(seed, country=[44, 16, 11, 11, 8, 4, 3, 3]) for seed in (1, 2))
    causes = [{"country": country} for country in (1, 2, 3)]
    for cause in causes:
        after = scaled(after, cause, 0.7)
    assert sorted(segments(before, after), key=str) == causes


def test_what_one_cause_leaves_of_another_is_no_third():
    shares = {"country": [16, 44, 20, 20], "device": [30, 40, 30], "payment": [65, 25, 10]}
    before, after = (uneven(seed, **shares) for seed in (1, 2))
    causes = [{"device": 0}, {"payment": 1}]
    after = scaled(scaled(after, causes[0], 0.5), causes[1], 1.8)
    assert sorted(segments(before, after), key=str) == causes


def test_of_twins_and_dependent_dimensions_the_plainest_is_listed():
    def dependent(columns):
        return columns | {"code": columns["country"] + 100, "continent": columns["country"] // 4}

    before, after = dependent(orders(1)), dependent(orders(2))
    assert segments(before, scaled(after, {"country": 3}, 2)) == [{"country": 3}]
    assert segments(before, scaled(after, {"continent": 1}, 2)) == [{"continent": 1}]


def test_new_and_vanished_segments_count():
    new, gone = {"country": 11}, {"device": 0, "payment": 0}
    found = explain(without(orders(1), new), without(orders(2), gone))
    assert [item["segment"] for item in found.items] == [new, gone]
    assert (found.items[0]["before"], found.items[1]["rows"]["after"]) == (0, 0)


def test_a_shift_that_cancels_in_every_single_dimension_is_found():
    cells = [{"country": country, "device": device} for country, device in product([0, 1], [0, 1])]
    after = orders(2)
    for cell, factor in zip(cells, [1.6, 0.4, 0.4, 1.6], strict=True):
        after = scaled(after, cell, factor)
    assert sorted(segments(orders(1), after), key=str) == cells


def test_a_shift_that_cancels_is_not_named_by_parents_that_did_not_move():
    before, after = (uneven(seed, device=[30, 30, 40], member=[30, 70]) for seed in (1, 2))
    cells = [{"device": device, "member": member} for device, member in product([0, 1], [0, 1])]
    for cell, factor in zip(cells, [1.56, 0.76, 0.44, 1.24], strict=True):
        after = scaled(after, cell, factor)
    assert sorted(segments(before, after), key=str) == cells


@pytest.mark.parametrize("half", [0, 1])
def test_of_two_halves_the_one_that_moved_is_listed(half):
    sizes = {"member": 2, "device": 3}
    after = scaled(orders(2, sizes=sizes), {"member": half}, 1.5)
    assert segments(orders(1, sizes=sizes), after) == [{"member": half}]


def test_one_heavy_value_is_found_among_very_many():
    sizes = {"user": 10**9, "device": 4}
    after = orders(2, sizes=sizes)
    after["user"][:500] = 7
    assert segments(orders(1, sizes=sizes), after) == [{"user": 7}]


@pytest.mark.parametrize("rows", [3_000, 60_000])
@pytest.mark.parametrize("tail", ["pareto", "cauchy"])
def test_huge_rows_are_chance(tail, rows):
    def heavy(seed, rows):
        rng = np.random.default_rng([seed, 1])
        weights = rng.pareto(1.1, rows) if tail == "pareto" else rng.standard_cauchy(rows)
        return orders(seed, rows) | {"revenue": weights}

    for seed in (1, 3, 5):
        assert segments(heavy(seed, 60_000), heavy(seed + 1, rows)) == []


def test_a_cause_is_found_under_a_heavy_tail():
    before, after = (orders(seed) for seed in (1, 2))
    for side in (before, after):
        side["revenue"] = side["revenue"] ** 3
    cause = {"country": 3, "device": 1}
    assert segments(before, scaled(after, cause, 0.1)) == [cause]


@pytest.mark.parametrize("refunds", [0.1, 0.5, 1])
def test_weights_may_be_signed(refunds):
    def signed(seed):
        columns = orders(seed)
        signs = np.where(np.random.default_rng([seed, 1]).random(60_000) < refunds, -1, 1)
        return columns | {"revenue": signs * columns["revenue"]}

    cause, after = {"country": 3, "device": 1}, signed(2)
    assert segments(signed(1), after) == []
    after["revenue"] -= 30 * inside(after, cause)
    (item,) = explain(signed(1), after).items
    assert item["segment"] == cause
    assert item["effect"] == pytest.approx(-30 * item["rows"]["after"], rel=0.15)


def test_rows_that_come_in_runs_are_chance():
    def lines(seed):
        columns = orders(seed, 3_000, {"country": 40, "device": 4})
        return {name: np.repeat(column, 30) for name, column in columns.items()}

    assert segments(lines(1), lines(2)) == []
    assert segments(lines(1), scaled(lines(2), {"country": 3}, 20)) == [{"country": 3}]


def daily_totals(seed, sizes, days=7):
    """A row for each day and combination, whose level is the same for every seed."""
    grid = np.array(list(product(*map(range, sizes.values()))))
    levels = np.random.default_rng(0).lognormal(8, 0.5, len(grid))
    columns = {name: np.tile(grid[:, place], days) for place, name in enumerate(sizes)}
    noise = np.random.default_rng(seed).normal(1, 0.03, days * len(grid))
    day = np.repeat(np.arange(days) + seed * days, len(grid))
    return columns | {"day": day, "revenue": np.round(np.tile(levels, days) * noise).astype(int)}


@pytest.mark.parametrize("sizes", [{"country": 4, "device": 3}, SIZES])
@pytest.mark.parametrize("days", [1, 7])
@pytest.mark.parametrize("cause", [{"country": 3}, {"country": 3, "device": 1}])
def test_rows_may_be_sums_already(sizes, days, cause):
    before, after = daily_totals(1, sizes, days), daily_totals(2, sizes, days)
    after["revenue"] = after["revenue"] * 11 // 10
    assert segments(before, after) == []
    found = explain(before, scaled(after, cause, 0.4))
    assert [item["segment"] for item in found.items] == [cause]
    assert found.notes == ["Left out, as the sides have almost no value in common: day."]


def test_other_counts_in_a_table_of_totals_hide_no_cause():
    before, after = (daily_totals(seed, {"country": 12, "device": 4}) for seed in (1, 2))
    for side in (before, after):
        side["clicks"] = side["revenue"] // 3
    assert segments(before, after) == []
    assert segments(before, scaled(after, {"country": 3}, 0.75)) == [{"country": 3}]


def test_rows_that_one_side_lacks_at_random_are_chance():
    before = orders(1, sizes=SIZES | {"product": 500})
    kept = np.random.default_rng(2).random(60_000) > 0.01
    assert segments(before, {name: column[kept] for name, column in before.items()}) == []


def test_one_odd_row_that_a_side_lacks_is_no_change_of_rate():
    before = orders(1, sizes={"product": 200}) | {"items": np.ones(60_000)}
    before["items"][0] = 300
    after = {name: column[1:] for name, column in before.items()}
    assert segments(before, after, over="items") == []


def requests(seed, rates=(), busier=None):
    """Device 0 fails ten times as often as the others. `rates` multiply that in some segments."""
    columns = orders(seed, 150_000)
    del columns["revenue"]
    if busier:
        copies = np.where(inside(columns, busier), 4, 1)
        columns = {name: np.repeat(column, copies) for name, column in columns.items()}
    chance = np.where(columns["device"] == 0, 0.2, 0.02)
    for segment, factor in rates:
        chance = chance * np.where(inside(columns, segment), factor, 1)
    return columns | {"failed": np.random.default_rng([seed, 1]).random(len(chance)) < chance}


RATE = {"weight": "failed", "over": "1"}


@pytest.mark.parametrize("busier", [None, {"device": 0}, {"device": 0, "payment": 1}])
def test_a_worse_rate_is_told_from_more_traffic(busier):
    cause = {"country": 3, "channel": 1}
    assert segments(requests(1), requests(2, busier=busier), **RATE) == []
    (item,) = explain(requests(1), requests(2, [(cause, 4)], busier), **RATE).items
    assert item["segment"] == cause
    assert item["effect"] > 0


def test_a_segment_with_more_traffic_is_listed_if_its_rate_moved_too():
    cause = {"country": 3, "device": 1}
    assert segments(requests(1), requests(2, [(cause, 6)], cause), **RATE) == [cause]


def test_a_rate_that_moves_everywhere_is_the_trend():
    assert segments(requests(1), requests(2, [({}, 1.5)]), **RATE) == []


def test_a_new_segment_is_listed_only_if_its_rate_is_unusual():
    new = {"country": 11}
    before = without(requests(1), new)
    assert segments(before, requests(2), **RATE) == []
    (item,) = explain(before, requests(2, [(new, 3)]), **RATE).items
    assert (item["segment"], item["before"]) == (new, None)
    assert item["effect"] > 0


def test_a_rate_may_be_of_daily_totals():
    def with_failures(seed, factor):
        columns = daily_totals(seed, {"country": 12, "device": 4}, days=1)
        chance = 0.05 * np.where(inside(columns, cause), factor, 1)
        return columns | {
            "failed": np.random.default_rng(seed).binomial(columns["revenue"], chance)
        }

    cause, rate = {"country": 3, "device": 1}, {"weight": "failed", "over": "revenue"}
    assert segments(with_failures(1, 1), with_failures(2, 1), **rate) == []
    assert segments(with_failures(1, 1), with_failures(2, 3), **rate) == [cause]


def test_a_rate_that_rose_by_half_is_found_among_totals_of_very_unlike_sizes():
    def totals(seed, factor):
        columns = daily_totals(seed, {"country": 30, "device": 3})
        columns["revenue"] = columns["revenue"] * 200 // (1 + columns["country"]) ** 2
        chance = 0.002 * 3 ** columns["device"] * np.where(columns["country"] == 1, factor, 1)
        failed = np.random.default_rng(seed).binomial(columns["revenue"], chance)
        return columns | {"failed": failed}

    rate = {"weight": "failed", "over": "revenue"}
    assert segments(totals(1, 1), totals(2, 1), **rate) == []
    assert segments(totals(1, 1), totals(2, 1.5), **rate) == [{"country": 1}]
