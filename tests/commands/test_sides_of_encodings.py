"""Two filters on one source cut its batches, which Arrow cannot do in every encoding."""

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import distsketch

TEXTS = pa.array(["a", "b", "a"])


@pytest.mark.parametrize("per", [None, "upper(k)"])
@pytest.mark.parametrize("key", [TEXTS.cast(pa.string_view()), pc.run_end_encode(TEXTS)])
def test_views_and_runs_are_cut_into_sides(key, per):
    table = pa.table({"k": key, "w": pc.run_end_encode(pa.array([1, 20, 300])), "t": [0, 1, 1]})
    result = distsketch.diff(
        table, key="k", weight="w", per=per, before_where="t=0", after_where="t=1"
    )
    assert dict(zip(result.keys, result.estimates, strict=True)) == {"a": 299, "b": 20}
