"""Sketches of different sizes and seeds answer together, and their figures make sense."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import distsketch
from distsketch import Sketch
from tests.helpers import ROOT, as_dict, sketch_of, write

JSON, KEYS = ["--format", "json"], 4000
NAMES = np.array([f"key {key}" for key in range(KEYS)])
SIZES = [{"k": 10}, {"k": 10}, {"k": 25}, {"k": 25, "seed": 1}]
NEW, GONE = 3000, 3001


def blurred(weights, **size):
    """Return a sketch with no ledger, in which every total is an estimate."""
    sketch = sketch_of(NAMES[weights != 0], weights[weights != 0], **size)
    return Sketch.holding(sketch.contents.without_ledger())


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("sizes"), np.random.default_rng(0)
    truth = rng.poisson(20_000 / np.arange(1, KEYS + 1) + 2, (4, KEYS))
    truth[:, NEW], truth[:, GONE] = [0, 0, 0, 9000], [4000, 4000, 0, 0]
    for day, size in enumerate(SIZES):
        blurred(truth[day], **size).save(folder / f"day={day}.sketch")
    return folder, truth


def holds(result, truth):
    true = truth[[int(key.split()[1]) for key in result.keys]]
    return ((result.low <= true) & (true <= result.high)).mean()


def test_every_question_takes_several_sizes(days):
    folder, truth = days
    top = distsketch.decode(folder, n=5)
    assert top.keys == list(NAMES[:5])
    assert (holds(top, truth.sum(axis=0)), top.exact, top.total) == (1, False, truth.sum())
    change = distsketch.diff(folder, last=2, n=2)
    assert change.keys == [NAMES[NEW], NAMES[GONE]]
    assert holds(change, truth[2:].sum(axis=0) - truth[:2].sum(axis=0)) == 1
    assert holds(distsketch.query(folder, NAMES[::5]), truth.sum(axis=0)) >= 0.95
    history = distsketch.history(folder, n=1, rank="change")
    assert (history.keys, holds(history, truth.T)) == ([NAMES[NEW]], 1)


def test_no_steady_key_is_listed_for_the_noise_of_two_sizes(days):
    steady = days[1][0]
    change = distsketch.diff(blurred(steady, k=10), blurred(steady, k=20))
    assert (change.keys, change.exact, change.complete, change.total) == ([], False, False, 0)


def test_data_is_held_against_several_sizes(days):
    folder, truth = days
    more = np.where(np.arange(KEYS) == 77, 30_000, 0)
    data = pa.table({"k": NAMES, "w": truth.sum(axis=0) + more})
    change = distsketch.diff(folder, data, "k", "w")
    assert (change.keys, holds(change, more)) == (["key 77"], 1)


def test_an_alert_needs_the_whole_interval(days):
    low = distsketch.decode(days[0], n=1).low[0]
    assert distsketch.decode(days[0], n=1, fail_above=low).alerts == []
    assert distsketch.decode(days[0], n=1, fail_above=low - 1).alerts == ["key 0"]


@pytest.mark.parametrize("number", [int, float, Decimal])
def test_small_sketches_of_several_sizes_are_exact(cli, tmp_path, number):
    sketch_of(["a", "b"], [5, 7], k=3).save(tmp_path / "s/day=1.sketch")
    sketch_of(["b", "c"], [number(7), number(1)], k=9, seed=4).save(tmp_path / "s/day=2.sketch")
    change = distsketch.diff(tmp_path / "s", last=1)
    assert (as_dict(change), change.exact, change.complete) == ({"a": -5, "c": 1}, True, True)
    assert (change.before, change.after, change.shares) == ([5, 0], [0, 1], [1.25, -0.25])
    assert cli("decode", "s", *JSON).totals == {"b": 14, "a": 5, "c": 1}
    error = cli("merge", "s", "-o", "all.sketch", status=1).err
    assert "k differs (3 and 9)" in error
    assert "decode, diff, query and history" in error


def test_another_size_hides_neither_repeated_rows_nor_another_kind_of_key(cli, tmp_path):
    write(tmp_path / "a.parquet", k=["x"])
    for k in (3, 4):
        cli("encode", "a.parquet", "--key", "k", "-k", k, "-o", f"{k}.sketch")
    assert "count twice" in cli("decode", "3.sketch", "4.sketch", status=1).err
    sketch_of([1], k=5).save(tmp_path / "5.sketch")
    for command in ("decode", "diff"):
        assert "kind of key" in cli(command, "3.sketch", "5.sketch", status=1).err


def test_a_folder_of_the_release_takes_a_new_size(tmp_path):
    old = ROOT / "tests/folders/periods/releases/0.1-partitions"
    totals = as_dict(distsketch.decode(old))
    key = next(iter(totals))
    sketch_of([key], [1000], k=7).save(tmp_path / "day=3.sketch")
    assert as_dict(distsketch.decode([old, tmp_path])) == totals | {key: totals[key] + 1000}


def test_totals_keep_the_one_sign_that_their_weights_had(days):
    folder, truth = days
    sketch = distsketch.load(folder / "day=0.sketch")
    light = sketch.estimate(NAMES[2000:3000])
    assert light.low.min() == light.estimates.min() == 0
    assert (light.low < light.high).all()
    assert holds(light, truth[0]) >= 0.95
    assert (-sketch).estimate(NAMES[2000:3000]).high.max() == 0
    assert distsketch.history(folder, NAMES[2000:2100]).low.min() == 0
    signed = blurred(np.where(np.arange(KEYS) == 2500, -1, truth[0]), k=10)
    assert signed.estimate(NAMES[2000:3000]).estimates.min() < 0


def test_a_fill_value_does_not_hide_negative_weights(days):
    sketch = blurred(days[1][0] - 50.0, k=10)
    sketch += sketch_of(["fill"], [1e30], k=10)
    assert sketch.estimate(NAMES[2000:2100]).low.min() < 0


def test_both_sides_of_a_change_are_shown_and_none_is_negative(cli, days, tmp_path):
    truth = days[1]
    blurred(truth[0], k=10).save(tmp_path / "old.sketch")
    blurred(truth[3], k=10).save(tmp_path / "new.sketch")
    sketch_of(NAMES, truth[3], k=100).save(tmp_path / "exact.sketch")
    for after in ("new.sketch", "exact.sketch"):
        change = distsketch.diff(tmp_path / "old.sketch", tmp_path / after, n=2)
        before, later = np.array([change.before_estimates, change.after_estimates])
        assert (change.keys, change.before) == ([NAMES[NEW], NAMES[GONE]], [None, None])
        assert (later - before).tolist() == change.estimates.tolist()
        assert min(*before, *later) >= 0
        assert np.abs(before - [0, 4000]).max() < 100
        new, gone = cli("diff", "old.sketch", after, "-n", "2").out.splitlines()[1:3]
        assert "new?" in new
        assert 95 < float(gone.partition("~-")[2].partition("%")[0]) <= 100
    assert cli("diff", "old.sketch", after, *JSON).json["items"][0]["before_estimate"] == before[0]


def test_tables_give_the_overall_figure_and_each_share(cli, tmp_path):
    data = write(tmp_path / "a.parquet", url=["a", "b", "a"], size=[5, 2, 1], day=[1, 1, 2])
    read = ["a.parquet", "--key", "url", "--weight", "size"]
    top = cli("top", *read, "-n", "1").out
    assert "75.0%" in top
    assert "Total over all keys: 8." in top
    change = cli("diff", *read, "--before", "day=1", "--after", "day=2").out
    assert "66.7%" in change
    assert "Change over all keys: -6." in change
    frame = distsketch.top(data, "url", "size").to_pandas(own_names=True)
    assert list(frame) == ["url", "size", "low", "high"]
    distsketch.encode_by(data, "day", tmp_path / "s", "url", "size")
    frame = distsketch.history(tmp_path / "s").to_pandas(own_names=True)
    assert list(frame) == ["url", "day", "size", "low", "high"]
