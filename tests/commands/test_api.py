import dask
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from dask.delayed import Delayed

import distsketch
from distsketch import DistsketchError, Fingerprint, Sketch
from distsketch.expr.query import Query
from tests.commands.passes import with_passes
from tests.helpers import BABYNAMES, as_dict, sketch_of, totals, write

NAMES = {"key": "name", "weight": "births"}


def exact_names(n):
    query = f"select name, sum(births) s from '{BABYNAMES}/*/*.parquet' group by 1 order by s desc"
    return dict(duckdb.sql(f"{query} limit {n}").fetchall())


def test_the_top_names_are_exact():
    result = distsketch.top(BABYNAMES, **NAMES)
    assert result.keys[:3] == ["James", "John", "Robert"]
    assert as_dict(result) == exact_names(20)
    assert (result.rows, result.exact) == (2_149_477, True)


def test_exact_gives_the_true_totals_in_their_true_order():
    result = distsketch.top(BABYNAMES, **NAMES, n=100, exact=True)
    assert list(as_dict(result).items()) == list(exact_names(100).items())
    assert result.exact
    assert np.array_equal(result.low, result.high)


def test_a_diff_takes_datasets_sketches_or_one_of_each():
    before, after = BABYNAMES / "decade=1990", BABYNAMES / "decade=2010"
    changes = as_dict(distsketch.diff(before, after, **NAMES, seed=3))
    assert next(iter(changes)) == "Michael"
    assert changes["Michael"] == pytest.approx(-318_883, rel=0.005)
    assert changes["Liam"] == pytest.approx(162_306, rel=0.005)
    old, new = (distsketch.encode(side, **NAMES, seed=3) for side in (before, after))
    assert as_dict(distsketch.diff(old, new)) == as_dict(distsketch.diff(old, after)) == changes


def test_two_tables_of_five_million_keys_differ_in_exactly_fifty(tmp_path):
    rng = np.random.default_rng(0)
    keys, weights = rng.integers(-(2**63), 2**63, 5_000_000), rng.integers(1, 99, 5_000_000)
    keys[:4] = 0, -1, 2**63 - 1, -(2**63)
    changes = dict(zip(keys[:50].tolist(), [1, -1] * 25, strict=True))
    write(tmp_path / "a.parquet", {"use_dictionary": False}, k=keys, w=weights)
    weights[:50] += list(changes.values())
    write(tmp_path / "b.parquet", {"use_dictionary": False}, k=keys[::-1], w=weights[::-1])
    result = distsketch.diff(tmp_path / "a.parquet", tmp_path / "b.parquet", "k", "w", n=100)
    assert (as_dict(result), result.exact) == (changes, True)


def test_a_second_pass_names_twenty_urls_among_two_million(tmp_path):
    numbers = pa.array(np.arange(2_000_000)).cast(pa.string())
    urls = pc.binary_join_element_wise("https://example.invalid/page/", numbers, "")
    before, extra = write(tmp_path / "a" / "all.parquet", k=urls), urls[7::100_000]
    after = [before, write(tmp_path / "extra.parquet", k=extra)]
    result = distsketch.diff(before, after, key="k")
    assert (as_dict(result), result.exact) == (dict.fromkeys(extra.to_pylist(), 1), True)


def test_a_key_that_leads_in_no_shard_is_found(tmp_path):
    for shard in range(30):
        local = [f"{shard}-{i}" for i in range(150)]
        write(tmp_path / f"{shard}.parquet", k=[*local, "steady"], w=[100] * 150 + [60])
    result = distsketch.top(tmp_path, key="k", weight="w", n=1)
    assert result.keys == ["steady"]
    assert result.low[0] <= 1800 <= result.high[0]


def test_an_empty_dataset_gives_an_empty_result(tmp_path):
    empty = pa.table({"k": pa.array([], pa.string())})
    assert totals(empty) == totals(write(tmp_path / "a.parquet", k=empty["k"])) == {}


def test_there_is_no_second_pass_unless_it_is_needed():
    for size in ({}, {"k": 100}):
        result, passes = with_passes("top", datasets=BABYNAMES / "decade=1880", **NAMES, **size)
        assert (result.keys[0], len(passes)) == ("Mary", 1)
    result, passes = with_passes("top", datasets=pa.table({"k": ["x"]}), key="k", exact=True)
    assert (as_dict(result), len(passes)) == ({"x": 1}, 1)


def test_compute_false_reads_no_row_until_it_is_computed(tmp_path, monkeypatch):
    path, batches, read = write(tmp_path / "a.parquet", k=["new"]), [], Query.batch
    monkeypatch.setattr(Query, "batch", lambda *given: batches.append(1) or read(*given))
    lazy = [
        distsketch.encode(path, key="k", compute=False),
        distsketch.top(path, key="k", compute=False),
        distsketch.diff(sketch_of(["gone"]), path, key="k", compute=False),
    ]
    assert not batches
    sketch, top, diff = dask.compute(*lazy)
    assert len(batches) == 3
    assert all(isinstance(each, Delayed) for each in lazy)
    assert (sketch, top.keys) == (sketch_of(["new"]), ["new"])
    assert as_dict(diff) == {"new": 1, "gone": -1}


def test_a_lazy_result_makes_all_its_passes_wherever_it_is_computed(cluster):
    lazy = distsketch.top(BABYNAMES, **NAMES, n=3, exact=True, memory="200kB", compute=False)
    with cluster.client() as client:
        for result in (lazy.compute(scheduler="sync"), client.compute(lazy).result()):
            assert as_dict(result) == exact_names(3)
            assert "reading the data again" in result.notes[0]


def test_float_measurements_do_not_depend_on_the_number_of_threads(tmp_path):
    rng = np.random.default_rng(0)
    for i in range(6):
        write(tmp_path / f"{i}.parquet", k=rng.integers(0, 999, 9**6), w=rng.random(9**6))
    sketches = []
    for threads in (1, 5):
        with dask.config.set(num_workers=threads):
            sketches.append(distsketch.encode(tmp_path, key="k", weight="w"))
    assert sketches[0].measurements.tobytes() == sketches[1].measurements.tobytes()


def test_a_key_that_only_a_sketch_saw_stays_a_fingerprint():
    keys = [f"key {i}" for i in range(40_000)]
    before = Sketch.from_bytes(sketch_of([*keys, "light"], [9] * 40_000 + [1]).to_bytes())
    result = distsketch.diff(before, pa.table({"k": keys, "w": [9] * 40_000}), "k", "w")
    assert [type(key) for key in result.keys] == [Fingerprint]


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (BABYNAMES, {"epsilom": 1}, "Did you mean 'epsilon'"),
        (BABYNAMES, {"n": 0}, "n must be"),
        (BABYNAMES, {"client": "here"}, "distributed.Client"),
        (BABYNAMES, {"workers": 1, "scheduler": "x"}, "only one"),
        ([], {}, "empty"),
        (42, {}, "not int"),
    ],
)
def test_a_wrong_call_is_a_distsketch_error(source, options, cause):
    with pytest.raises(DistsketchError, match=cause):
        distsketch.top(source, key="name", **options)


@pytest.mark.parametrize("keys", [1, 50, 20_000])
@pytest.mark.parametrize("prices", ["random", "equal"])
@pytest.mark.parametrize("as_text", [False, True])
def test_float_rounding_is_not_reported_as_a_change(tmp_path, keys, prices, as_text):
    rng, rows = np.random.default_rng(0), 200_000
    k = rng.integers(0, keys, rows).astype(str if as_text else int)
    w = rng.uniform(0, 100, rows).round(2) if prices == "random" else np.full(rows, 0.1)
    before, order = write(tmp_path / "a.parquet", k=k, w=w), rng.permutation(rows)
    same = distsketch.diff(before, pa.table({"k": k[order], "w": w[order]}), "k", "w")
    assert (same.keys, same.exact) == ([], True)
    assert same.summary.startswith("Exact: every total is zero.")
    w[0] += 0.01
    changed = distsketch.diff(before, pa.table({"k": k[order], "w": w[order]}), "k", "w")
    assert changed.keys == [k[0]]
    assert changed.low[0] == changed.high[0] == pytest.approx(0.01, rel=1e-9)


def test_a_partition_key_is_text_on_both_sides_of_a_diff_if_it_is_on_one(tmp_path):
    for folder in ("old/k=12", "new/k=01", "new/k=12"):
        write(tmp_path / folder / "a.parquet", v=[0])
    old, new = tmp_path / "old", tmp_path / "new"
    for after in (new, distsketch.encode(new, key="k"), pa.table({"k": ["01", "12"]})):
        assert as_dict(distsketch.diff(old, after, key="k")) == {"01": 1}


def test_an_empty_per_or_by_is_refused(cli):
    table = pa.table({"k": [1]})
    with pytest.raises(distsketch.DistsketchError, match="--per is empty"):
        distsketch.top(table, "k", per="")
    done = cli("encode", "data", "--key", "k", "--by", "", "-o", "days", status=2)
    assert "--by is empty" in done.err
