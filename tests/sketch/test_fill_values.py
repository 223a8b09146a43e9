"""A huge float weight never lets a real change pass for rounding under "Exact"."""

import numpy as np
import pyarrow as pa
import pytest

import distsketch
from distsketch import Sketch
from tests.helpers import as_dict

CHANGED = 7


def sides(keys, filled):
    """Return two tables with 1e30 on the key `filled`. The later has 1e9 more on another, or it."""
    before = {"k": [*range(keys, -1, -1), filled], "w": [*np.linspace(1, 2, keys + 1), 1e30]}
    after = {"k": [*before["k"], CHANGED], "w": [*before["w"], 1e9]}
    return pa.table(before), pa.table(after)


@pytest.mark.parametrize("keys", [100, 200_000])
@pytest.mark.parametrize("filled", [CHANGED, 8])
def test_the_data_gives_the_change_and_a_sketch_is_never_sure_that_there_is_none(keys, filled):
    before, after = sides(keys, filled)
    true = distsketch.diff(before, after, "k", "w")
    assert (as_dict(true), true.total, true.exact, true.complete) == (
        {CHANGED: 1e9},
        1e9,
        True,
        True,
    )

    old, new = (distsketch.encode(side, "k", "w") for side in (before, after))
    stored = [Sketch.from_bytes(each.to_bytes()) for each in (old, new, new - old)]
    results = [distsketch.diff(old, new), distsketch.diff(*stored[:2]), stored[2].decode()]
    for result in results:
        assert not result.complete
        assert "may be lost in float rounding" in result.summary
        assert result.total in (None, 1e9)
        assert set(result.keys) == {CHANGED} if filled != CHANGED else len(result) <= 1
        assert all(result.low <= 1e9)
        assert all(result.high >= 1e9)
    for change in (new - old, stored[2]):
        asked = change.estimate([CHANGED])
        assert asked.low[0] <= 1e9 <= asked.high[0]


def test_a_huge_total_in_the_cells_does_not_explain_the_others_away():
    sketch = Sketch()
    sketch.update(np.arange(300_000), np.append(np.ones(299_999), 1e30))
    result = Sketch.from_bytes(sketch.to_bytes()).decode(1_000_000)
    assert (result.keys[0], result.complete) == (299_999, False)
