"""A job with the data and no given size runs again where a larger sketch completes its list."""

import numpy as np
import pyarrow as pa
import pytest

import distsketch
from distsketch.commands.ranking import passes
from tests.helpers import BABYNAMES, long_tail, sketch_of

FAINT = dict.fromkeys(range(20), 70)  # Under the default sketch's threshold in `long_tail`.


@pytest.fixture
def sizes(monkeypatch):
    """The k of each pass that encodes."""
    seen, first_pass = [], passes.first_pass

    def spy(question, *groups):
        seen.append(question.parameters.k)
        return first_pass(question, *groups)

    monkeypatch.setattr(passes, "first_pass", spy)
    return seen


def test_a_hundred_keys_of_thirteen_among_three_million_of_one(sizes, caplog):
    heavy = 5_000_000 + np.arange(100)
    keys = np.random.default_rng(0).permutation(np.append(np.arange(3_000_000), heavy.repeat(13)))
    result = distsketch.top(pa.table({"k": keys}), "k", n=100)
    assert (sorted(result.keys), result.complete) == (heavy.tolist(), True)
    assert sizes[0] == 100 < sizes[-1] <= 10_000
    assert len(sizes) <= 3
    assert "so the data is read again" in caplog.text


def test_a_size_that_was_given_is_kept_and_so_is_that_of_encode(sizes):
    table = pa.table(long_tail(last=FAINT))
    assert not distsketch.top(table, "k", "w", k=100).complete
    assert not distsketch.top(table, "k", "w", epsilon=0.05).complete
    stored = distsketch.encode(table, "k", "w")
    assert not distsketch.diff(sketch_of([0], [1]), table, "k", "w").complete
    assert (stored.k, sizes) == (100, [100] * 3)


def test_only_the_groups_with_gaps_are_encoded_again(sizes):
    large = long_tail(last=FAINT)
    groups = np.zeros(len(large["k"]), int)
    groups[:3] = 1
    result = distsketch.top(pa.table({"g": groups, **large}), "k", "w", per="g")
    assert (sorted(result.keys[:20]), result.complete) == (list(FAINT), True)
    assert (result.groups[20:], result.rows) == ([1] * 3, len(groups))
    assert sizes[0] < sizes[1]


def test_keys_that_are_all_unique_are_read_once(sizes):
    result = distsketch.top(pa.table({"k": np.arange(2_000_000)}), "k")
    assert (result.complete, sizes) == (False, [100])
    assert "use an exact engine" in result.summary


def test_losses_are_not_looked_for_where_no_weight_is_negative(sizes):
    result = distsketch.top(pa.table(long_tail()), "k", "w", sign="negative")
    assert (result.keys, result.complete, sizes) == ([], True, [100])


def test_the_advice_on_a_long_tail_is_near_what_is_needed():
    keys = np.random.default_rng(0).zipf(1.2, 3_000_000)

    def decoded(k):
        sketch = sketch_of(keys, k=k)
        return sketch.with_measurements(sketch.measurements).decode(500)

    advised = int(decoded(30).summary.partition("-k ")[2].split()[0])
    assert advised <= 1000
    assert decoded(advised).complete


def test_a_very_long_list_needs_no_k():
    result = distsketch.top(BABYNAMES / "decade=1880", "name", "births", n=1_000_000)
    assert result.summary == f"Exact and complete: {len(result):,} keys in all."
