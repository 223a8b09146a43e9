"""Two datasets are compared exactly, in any memory, against a plain oracle."""

import csv
import json
import tracemalloc
import uuid
from collections import Counter
from fractions import Fraction

import dask
import dask.dataframe as dd
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distsketch import DistsketchError, compare
from distsketch.commands.request import Request
from distsketch.commands.run import run
from distsketch.execution.runners import ThreadRunner

NAMES = ["id", "x", "n", "text"]
SCHEMA = pa.schema({"id": pa.int64(), "x": pa.float64(), "n": pa.int64(), "text": pa.string()})


def is_close(a, b, tolerance):
    if isinstance(a, int | float) and isinstance(b, int | float):
        return abs(Fraction(repr(a)) - Fraction(repr(b))) <= Fraction(repr(tolerance))
    return a == b


def most_pairs(before, after, are_equal):
    mates = {}

    def finds_mate(i, seen):
        for j, row in enumerate(after):
            if j not in seen and are_equal(before[i], row):
                seen.add(j)
                if j not in mates or finds_mate(mates[j], seen):
                    mates[j] = i
                    return True
        return False

    return sum(finds_mate(i, set()) for i in range(len(before)))


def true_counts(before, after, has_id, tolerance):
    def are_equal(a, b):
        first = a[0] == b[0] if has_id else is_close(a[0], b[0], tolerance)
        return first and all(is_close(x, y, tolerance) for x, y in zip(a[1:], b[1:], strict=True))

    equal = most_pairs(before, after, are_equal)
    same_id = Counter(row[0] for row in before) & Counter(row[0] for row in after)
    paired = same_id.total() if has_id else equal
    return {
        "removed": len(before) - paired,
        "added": len(after) - paired,
        "changed": paired - equal,
    }


def random_rows(random, size, ids):
    def column(values):
        return [values[i] for i in random.integers(len(values), size=size)]

    floats = [None, *(tenths / 10 for tenths in range(12))]
    columns = column([None, *range(ids)]), column(floats), column([0, 1, 2]), column(["a", "b"])
    return list(zip(*columns, strict=True))


@settings(max_examples=50)
@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(*[st.sampled_from([0, 1, 10, 60])] * 3),
    ids=st.sampled_from([1, 10, 100, 10_000]),
    has_id=st.booleans(),
    tolerance=st.sampled_from([0, 0, 0.1, 0.3, 1]),
    memory=st.sampled_from(["1kB", "20kB", None]),
)
def test_any_edits_agree_with_an_oracle(seed, sizes, ids, has_id, tolerance, memory):
    random = np.random.default_rng(seed)
    kept, lost, gained = (random_rows(random, size, ids) for size in sizes)
    edited = [(old[0], *new[1:]) for old, new in zip(lost[::2], gained, strict=False)]
    before, after = kept + lost, gained + edited + kept[::-1]
    tables = [
        pa.table(list(zip(*rows, strict=True)) or [[]] * 4, SCHEMA) for rows in (before, after)
    ]
    options = {"id": "id" if has_id else None, "tolerance": tolerance}
    comparison = compare(*tables, **options, memory=memory, all=True)
    assert comparison.complete
    assert comparison.counts == true_counts(before, after, has_id, tolerance)
    assert Counter(item["change"] for item in comparison.items) == +Counter(comparison.counts)

    listed = {
        side: Counter(tuple(item[side].values()) for item in comparison.items if side in item)
        for side in ("before", "after")
    }
    assert listed["before"] <= Counter(before)
    assert listed["after"] <= Counter(after)
    rest = (Counter(before) - listed["before"], Counter(after) - listed["after"])
    unlisted = true_counts(*(list(rows.elements()) for rows in rest), has_id, tolerance)
    assert not any(unlisted.values())
    columns = Counter()
    for item in comparison.items:
        if item["change"] == "changed":
            old, new = item["before"], item["after"]
            assert item["columns"] == [n for n in NAMES if not is_close(old[n], new[n], tolerance)]
            columns.update(item["columns"])
    assert comparison.columns == columns
    few, roomy = (compare(*tables, **options, memory=m, exact=True, n=5) for m in (memory, None))
    assert (
        (few.counts, few.columns) == (roomy.counts, roomy.columns) == (comparison.counts, columns)
    )
    assert len(few.items) == min(5, sum(few.counts.values()))


def edited_pair(rows, every):
    """Return two tables in unlike orders: one in `every` rows changed, 7 removed and 3 added."""
    ids = np.random.default_rng(0).permutation(np.arange(7, rows + 3))
    before = pa.table({"id": np.arange(rows), "v": np.arange(rows) / 4})
    after = pa.table({"id": ids, "v": ids / 4 + (ids % every == 0)})
    changed = np.count_nonzero((ids % every == 0) & (ids < rows))
    return before, after, {"removed": 7, "added": 3, "changed": changed}


def counting(table, reads):
    return pl.LazyFrame(pl.from_arrow(table)).map_batches(
        lambda frame: reads.append(1) or frame, streamable=False, projection_pushdown=False
    )


@pytest.mark.parametrize(("every", "passes"), [(10**9, 2), (100, 2), (8, 6)])
def test_tables_far_larger_than_memory_take_passes_only_for_what_differs(every, passes):
    (before, after, counts), reads = edited_pair(100_000, every), []
    comparison = compare(counting(before, reads), after, "id", memory="4MB", n=0)
    assert (comparison.counts, comparison.complete) == (counts, True)
    assert len(reads) <= passes


def test_equal_tables_in_any_order_and_memory_are_read_once():
    (before, *_), reads = edited_pair(50_000, 1), []
    assert compare(counting(before, reads), before[::-1], "id", memory="1MB").equal
    assert len(reads) == 1


def test_past_the_limit_of_passes_the_counts_have_intervals_and_the_cost_is_told():
    before, after, counts = edited_pair(40_000, 2)
    comparison = compare(before, after, "id", memory="1MB")
    assert (comparison.complete, comparison.equal, len(comparison.items)) == (False, False, 20)
    for change, (low, high) in comparison.intervals["counts"].items():
        assert low <= counts[change] <= high
        assert low <= comparison.counts[change] <= high
    low, high = comparison.intervals["columns"]["v"]
    assert 0.8 * counts["changed"] < low < counts["changed"] < high < 1.2 * counts["changed"]
    assert "passes over the data with --exact" in comparison.summary
    assert compare(before, after, "id", memory="1MB", exact=True).counts == counts


@pytest.mark.parametrize("crowded", range(12))
def test_one_id_with_most_of_the_rows_is_no_reason_to_give_up(crowded):
    ids = np.concatenate([np.full(8000, crowded), np.arange(100, 300)])
    before, after = (pa.table({"id": ids, "v": np.arange(len(ids)) + shift}) for shift in (0, 0.5))
    comparison = compare(before, after, "id", memory="1MB", n=0)
    assert (comparison.complete, comparison.counts["changed"]) == (True, len(ids))


@pytest.mark.parametrize(("lost", "gained"), [(5000, 3000), (3000, 0), (0, 0), (3, 2), (900, 2)])
def test_an_id_with_more_rows_than_fit_gets_the_same_answer(lost, gained):
    def table(seed, size):
        values = np.random.default_rng(seed).integers(10, size=(4, size))
        kept = np.random.default_rng(9).integers(10, 20, size=(4, 3000))
        values = np.random.default_rng(seed).permutation(np.hstack([values, kept]), axis=1)
        return pa.table({"id": pa.nulls(size + 3000), **dict(zip("abcd", values, strict=True))})

    before, after = table(1, lost), table(2, gained)
    tight, roomy = (compare(before, after, "id", memory=m, all=True) for m in ("600kB", None))
    assert tight.counts["removed"] - tight.counts["added"] == lost - gained
    assert (tight.counts, tight.columns, tight.notes) == (roomy.counts, roomy.columns, roomy.notes)
    assert sorted(map(str, tight.items)) == sorted(map(str, roomy.items))


def test_an_id_with_few_values_that_are_all_crowded_stops_at_the_limit_of_passes():
    rows = np.arange(200_000)
    before, after = (pa.table({"id": rows % 40, "v": rows + shift}) for shift in (0, 0.5))
    comparison = compare(before, after, "id", memory="1MB", n=0)
    low, high = comparison.intervals["counts"]["changed"]
    assert low <= len(rows) <= high


def test_the_rows_of_one_id_are_held_within_the_memory():
    def peak(rows):
        sides = [pa.table({"id": pa.nulls(rows), "v": np.arange(rows) + s}) for s in (0, 0.5)]
        tracemalloc.start()
        try:
            with dask.config.set(scheduler="sync", num_workers=1):
                assert compare(*sides, "id", memory="40MB", n=0).counts["changed"] == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1_000_000) < 1.5 * peak(300_000)


def test_a_tolerance_refuses_an_id_whose_rows_do_not_fit():
    before, after = (pa.table({"v": np.arange(200_000) + shift}) for shift in (0, 0.5))
    with pytest.raises(DistsketchError, match="Give an --id that tells them apart"):
        compare(before, after, tolerance=0.1, memory="10MB")
    assert compare(before, after, tolerance=0.1).counts["added"] == 200_000


def test_a_cluster_pairs_a_crowded_id_alike(cluster):
    rows = np.arange(20_000)
    before, after = (pa.table({"id": rows // 19_990, "v": rows + shift}) for shift in (0, 0.5))
    there = compare(before, after, "id", memory="2MB", scheduler=cluster.address)
    assert (there.counts["changed"], there.items) == (20_000, compare(before, after, "id").items)


@pytest.mark.parametrize("tolerance", [None, 0.5])
def test_a_cluster_counts_alike_in_little_memory(cluster, tmp_path, tolerance):
    before, after, counts = edited_pair(250_000, 20)
    pq.write_table(before, tmp_path / "before.parquet", row_group_size=50_000)
    options = {"id": "id", "tolerance": tolerance, "memory": "16MB"}
    here = compare(tmp_path / "before.parquet", after, **options)
    there = compare(tmp_path / "before.parquet", after, **options, scheduler=cluster.address)
    assert (there.counts, there.items) == (counts, here.items)


def test_uuids_in_a_dask_frame_meet_bytes():
    token = uuid.UUID(int=0xABC)
    with dask.config.set({"dataframe.convert-string": False}):
        frames = [dd.from_dict({"u": [u]}, 1) for u in (str(token).upper(), token.bytes)]
    assert compare(*frames).equal


def test_all_writes_every_difference_in_each_format(cli):
    before, after, counts = edited_pair(12_000, 2)
    pq.write_table(before, "before.parquet")
    pq.write_table(after, "after.parquet")
    command = ["compare", "before.parquet", "after.parquet", "--id", "id", "--all"]
    ids = sorted([*range(7), *range(8, 12_000, 2)])
    assert "6,006 differences" in cli(*command, "-o", "all.parquet", status=3).err
    stored = pq.read_table("all.parquet")
    assert sorted(stored["before.id"].drop_null().to_pylist()) == ids
    assert json.loads(stored.schema.metadata[b"distsketch"])["counts"] == counts
    lines = list(csv.DictReader(cli(*command, "--format", "csv", status=3).out.splitlines()))
    assert Counter(line["change"] for line in lines) == counts
    items = cli(*command, "--format", "json", status=3).json["items"]
    assert sorted(item["before"]["id"] for item in items if "before" in item) == ids
    assert cli(*command, status=3).out.count("  v  ") == counts["changed"]


def test_all_streams_in_python_with_one_type_for_each_column(tmp_path):
    ids = np.arange(6000)
    pq.write_table(pa.table({"id": ids, "v": ids.astype(np.int16)}), tmp_path / "1.parquet")
    pq.write_table(pa.table({"id": [-1], "v": [2**40]}), tmp_path / "2.parquet")
    comparison = compare(tmp_path, pa.table({"id": [-2], "v": [0]}), "id", all=True)
    batches = list(comparison.to_reader())
    assert len(batches) > 1
    values = pa.Table.from_batches(batches)["before.v"]
    assert values.to_pylist() == [*range(6000), 2**40, None]


def test_a_few_differences_between_tables_in_one_order_need_no_second_reading(tmp_path):
    ids = np.arange(200_000)
    before = pa.table({"id": ids, "text": pa.array(ids).cast(pa.string()).cast(pa.string_view())})
    after = pa.concat_tables([before[:70_000], before[70_002:], before[5:6]])
    stages = []
    request = Request.of("compare", before=before, after=after, id="id")
    comparison = run(request, ThreadRunner(lambda stage, *_: stages.append(stage)))
    listed = [(item.get("before") or item["after"])["text"] for item in comparison.items]
    assert (listed, set(stages)) == (["70000", "70001", "5"], {"Comparing rows"})
