"""Every released command, option, function and field, through public names alone.

This file is only ever added to. A failure here breaks a program that somebody has written.
"""

import csv
import io
import json
import logging
import pickle
import shutil
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dask.delayed import Delayed

import distsketch
from tests.helpers import wait_until

ROWS = {"k": ["a", "b", "a", None], "sex": ["F", "M", "F", "F"], "w": [5, -7, 1, 2]}
TOTALS = {"b": -7, "a": 6, None: 2}
READ = ["--key", "k", "--weight", "w"]
SIZE = ["-k", "5", "--epsilon", "0.5", "--seed", "3", "--scheme", "fast"]
STORE = ["--storage-option", "anon=true"]
JSON = ["--format", "json"]


@pytest.fixture
def data(tmp_path):
    for day in (1, 2):
        (tmp_path / "d" / f"day={day}").mkdir(parents=True)
        users = [{"id": day}] * 4
        table = pa.table({**ROWS, "w": [w * day for w in ROWS["w"]], "user": users})
        pq.write_table(table, tmp_path / "d" / f"day={day}" / "part.parquet")
    return tmp_path / "d"


def as_dict(result):
    return dict(zip(result.keys, result.estimates.tolist(), strict=True))


def test_version_0_1_top_and_diff(cli, data, tmp_path):
    shown = ["-n", "5", "--exact", "--where", "w!=0", *SIZE, *STORE, *JSON]
    answer = cli("top", "d/day=1", *READ, *shown).json
    assert answer["items"][0] == {"key": "b", "estimate": -7, "low": -7, "high": -7}
    assert (answer["rows"], answer["exact"]) == (4, True)
    assert (answer["threshold"], answer["residual"]) == (0, 0)
    assert cli("diff", "d/day=1", "d/day=2", *READ, *shown).totals == TOTALS
    assert cli("top", "d/day=1", "d/day=2/*.parquet", "--key", "day", *JSON).totals == {1: 4, 2: 4}
    assert cli("top", f"file://{data}", "--key", "user.id", *JSON).totals == {1: 4, 2: 4}
    assert cli("top", "d/day=1", *READ, "--key", "sex", *JSON).json["items"][0]["key"] == ["b", "M"]
    assert cli("top", "d/day=1", *READ, "--scheme", "paper", "-k", "3", *JSON).totals == TOTALS
    assert cli("top", "d/day=1", *READ, "--workers", "1", *JSON).totals == TOTALS


@pytest.mark.parametrize("command", [["top", "d/day=1"], ["diff", "d/day=1", "d/day=2"]])
def test_version_0_1_formats(cli, data, tmp_path, command):
    columns = ["key", "estimate", "low", "high"]
    assert next(csv.reader(io.StringIO(cli(*command, *READ, "--format", "csv").out))) == columns
    cli(*command, *READ, "-o", "r.parquet")
    assert pq.read_table(tmp_path / "r.parquet").column_names == columns
    cli(*command, *READ, "--output", "r.html")
    assert (tmp_path / "r.html").read_text("utf-8").startswith("<!doctype html>")
    assert cli(*command, *READ, "--format", "table").out.splitlines()[1].startswith("b ")


def test_version_0_1_sketch_files(cli, data, tmp_path):
    cli("encode", "d", *READ, "--where", "w!=0", *SIZE, *STORE, "--by", "day", "-o", "days")
    assert {"day=1.sketch", "day=2.sketch"} <= {path.name for path in (tmp_path / "days").iterdir()}
    cli("encode", "d/day=1", *READ, *SIZE, "-o", "one.sketch")
    cli("merge", "days/day=2*", "--minus", "days/day=1.sketch", *STORE, "-o", "change.sketch")
    assert cli("decode", "change.sketch", "-n", "3", *STORE, *JSON).totals == TOTALS
    assert cli("decode", "days", "--minus", "days/day=2.sketch", *JSON).totals == TOTALS
    assert cli("diff", "days/day=1.sketch", "days/day=2.sketch", *JSON).totals == TOTALS
    assert cli("diff", "one.sketch", "d/day=2", *JSON).totals == TOTALS
    with_data = ["--data", "d", "--where", "day=1", "--exact", *READ]
    assert cli("decode", "one.sketch", *with_data, *JSON).totals == TOTALS
    assert cli("query", "one.sketch", "a", "null", *STORE, *JSON).totals == {"a": 6, None: 2}
    cli("query", "one.sketch", "a", "-o", "q.csv")
    assert "rows" in cli("info", "one.sketch").out
    info = cli("info", "one.sketch", *STORE, *JSON).json
    released = {"format_version": 1, "k": 5, "epsilon": 0.5, "seed": 3, "scheme": "fast", "rows": 4}
    assert released.items() <= info.items()
    assert {"cells", "names", "key_kinds", "weight_kind", "key", "weight", "where"} <= info.keys()


def test_version_0_1_a_key_with_no_name(cli, tmp_path):
    sketch, other = distsketch.Sketch(), distsketch.Sketch()
    sketch.update(["kept"])
    other.update(["lost"])
    nameless = sketch.with_measurements(other.measurements)
    assert isinstance(nameless.decode().keys[0], distsketch.Fingerprint)
    nameless.save(tmp_path / "s.sketch")
    assert len(cli("decode", "s.sketch", *JSON).json["items"][0]["fingerprint"]) == 16
    assert cli("decode", "s.sketch", "--format", "csv").out.splitlines()[0].endswith('print"')


def test_version_0_1_exit_statuses(cli, data):
    assert cli("top", "d", "--key", "nope", status=2).out == ""
    assert cli("top", "nowhere", "--key", "k", status=1).out == ""
    assert cli("--version").out.startswith("distsketch ")


def test_version_0_1_jobs(cli, data, tmp_path, cluster):
    at = ["--scheduler", cluster.address]
    fields = 'key = "k"\nweight = "w"\nwhere = ["day=1"]\nk = 5\nepsilon = 0.5\nseed = 1\nn = 3\n'
    job = f'command = "top"\ndatasets = "d"\n{fields}exact = true\nformat = "json"\n'
    (tmp_path / "j.toml").write_text(f"{job}[storage_options]\nanon = true\n")
    assert cli("submit", "j.toml").totals == cli("submit", "j.toml", *at).totals == TOTALS
    id_ = cli("submit", "j.toml", "--detach", "-o", "r.json", *at).out.strip()
    wait_until(lambda: cli("status", id_, *at, *JSON).json["jobs"][0]["state"] != "running")
    assert f"{id_}  done" in cli("status", *at).out
    assert json.loads((tmp_path / "r.json").read_text())["items"][0]["key"] == "b"
    assert "already ended" in cli("cancel", id_, *at).err
    assert cli("status", id_, "--wait", *at, *JSON).json["jobs"][0]["state"] == "done"  # From 0.2.


def test_version_0_1_functions(data, tmp_path, cluster):
    size = {"k": 5, "epsilon": 0.5, "seed": 3, "scheme": "fast", "universe_bits": 64}
    options = {"where": "w!=0", "storage_options": {}, **size}
    day, frame = data / "day=1", pd.DataFrame(ROWS)
    tables = [pa.table(ROWS), frame, pl.DataFrame(ROWS), dd.from_pandas(frame, npartitions=2)]
    for source in [day, str(day), [day], *tables]:
        assert as_dict(distsketch.top(source, "k", "w", n=5, exact=True, **options)) == TOTALS
    sketch = distsketch.encode(source=day, key=["k"], weight="w", **options)
    change = distsketch.diff(before=sketch, after=data / "day=2", n=5, **options)
    assert as_dict(change) == as_dict(distsketch.diff(day, data / "day=2", "k", "w")) == TOTALS
    assert as_dict(distsketch.top(day, "k", "w", scheduler=cluster.address)) == TOTALS
    with cluster.client() as client:
        assert as_dict(distsketch.top(day, "k", "w", client=client)) == TOTALS
    lazy = distsketch.top(day, "k", "w", compute=False, workers=None)
    assert isinstance(lazy, Delayed)
    assert as_dict(lazy.compute(scheduler="sync")) == TOTALS
    with pytest.raises(distsketch.DistsketchError):
        distsketch.load(tmp_path / "none.sketch", storage_options=None)


def test_version_0_1_sketch(tmp_path):
    a = distsketch.Sketch(k=5, epsilon=0.5, seed=3, scheme="fast", universe_bits=16)
    a.update(keys=np.array([1, 2, 1]), weights=[5, -7, 1])
    assert (a.k, a.epsilon, a.seed, a.scheme, a.universe_bits, a.rows) == (5, 0.5, 3, "fast", 16, 3)
    assert a + a - a == sum([a, a, -a]) == a.with_measurements(a.measurements) == a
    assert as_dict(a.decode()) == as_dict(a.decode(n=2)) == {2: -7, 1: 6}
    assert as_dict(a.estimate(keys=[1, 9])) == {1: 6, 9: 0}
    a.save(path=tmp_path / "a.sketch", storage_options=None)
    assert distsketch.load(tmp_path / "a.sketch") == distsketch.Sketch.from_bytes(a.to_bytes()) == a
    assert b"cdistsketch\nSketch\n" in pickle.dumps(a, protocol=0)
    assert pickle.loads(pickle.dumps(a)) == a


def test_version_0_1_result():
    sketch = distsketch.Sketch()
    sketch.update([("a", 1), ("b", 2)], [Decimal("1.5"), Decimal("-2")])
    result = sketch.decode(1)
    assert isinstance(result, distsketch.Result)
    assert (result.keys, len(result), result.exact, result.rows) == ([("b", 2)], 1, True, 2)
    for numbers in (result.estimates, result.low, result.high):
        assert isinstance(numbers, np.ndarray)
        assert numbers.tolist() == [Decimal("-2")]
    assert (result.threshold, result.residual) == (0, pytest.approx(1.5))
    assert isinstance(result.summary, str)
    assert list(result.to_pandas()) == result.to_arrow().column_names
    assert result.to_arrow().column_names == ["key_1", "key_2", "estimate", "low", "high"]


def test_version_0_1_notes_go_to_the_logger(data, caplog):
    with caplog.at_level(logging.WARNING, "distsketch"):
        distsketch.top([data, data], "k")
    assert "distsketch" in {record.name for record in caplog.records}


def test_version_0_2_questions(cli, data, tmp_path):
    terms = ["--key", "upper(k) as letter", "--weight", "w * 2", "--where", "w > 0 or k = 'b'"]
    answer = cli("top", "d", *terms, "--per", "day", "--sign", "negative", *JSON).json
    assert answer["items"][0] == {"group": 1, "key": "B", "estimate": -14, "low": -14, "high": -14}
    fields = {"rows", "exact", "complete", "threshold", "residual"}
    assert fields < answer.keys()
    assert answer["groups"][0].keys() == {"group", *fields}
    sides = ["diff", "d", "--before", "day=1", "--after", "day=2", *READ]
    assert {"before": -7, "after": -14}.items() < cli(*sides, *JSON).json["items"][0].items()
    assert '"high","before","after"' in cli(*sides, "--sides", "--format", "csv").out
    filters = {"before_where": "day=1", "after_where": "day=2"}
    result = distsketch.diff(data, key="k", weight="w", per="sex", sign="positive", n=1, **filters)
    assert (result.groups, result.keys, result.before, result.after) == (["F"], ["a"], [6], [12])
    assert result.complete
    columns = ["group", "key", "estimate", "low", "high", "before", "after"]
    assert result.to_arrow(sides=True).column_names == list(result.to_pandas(sides=True)) == columns


def test_version_0_2_compare(cli, data, tmp_path):
    before, after = {"id": [1, 2], "a": [1.0, 2.0], "x": [0, 0]}, {"id": [2, 3], "b": [2.5, 3.0]}
    pq.write_table(pa.table(before), tmp_path / "a.parquet")
    pq.write_table(pa.table(after), tmp_path / "b.parquet")
    how = ["--id", "id", "--ignore", "x", "--rename", "a=b", "--round", "1", "--where", "id>0"]
    answer = cli("compare", "a.parquet", "b.parquet", *how, "-n", "5", *JSON, status=3).json
    assert (answer["equal"], answer["complete"], answer["columns"]) == (False, True, {"a": 1})
    assert answer["rows"] == {"before": 2, "after": 2}
    assert answer["counts"] == {"removed": 1, "added": 1, "changed": 1}
    assert {"change", "columns", "before", "after"} == answer["items"][0].keys()
    cli("encode", "a.parquet", "--rows", "--id", "id", "-o", "a.sketch")
    assert cli("compare", "a.sketch", "a.parquet", *JSON).json["equal"]
    options = {"id": "id", "ignore": "x", "rename": {"a": "b"}, "round": 1}
    found = distsketch.compare(before=pa.table(before), after=pa.table(after), **options)
    assert isinstance(found, distsketch.Comparison)
    assert {name: getattr(found, name) for name in answer} == answer
    assert (len(found.to_arrow()), len(found.to_pandas()), type(found.summary)) == (3, 3, str)
    with pytest.raises(distsketch.DistsketchError, match=r"\.equal"):
        bool(found)
    halves = [distsketch.encode(pa.table(before)[i : i + 1], rows=True) for i in (0, 1)]
    whole = halves[0] + halves[1]
    whole.save(tmp_path / "w.sketch")
    assert (whole.rows, whole.to_bytes()) == (2, (tmp_path / "w.sketch").read_bytes())
    assert distsketch.compare(whole, pa.table(before)).equal


def test_version_0_2_folders(cli, data, tmp_path):
    cli("encode", "d", *READ, "--by", "day + 0 as n", "--dropped", "keep", "-o", "days")
    assert cli("decode", "days", "--where", "n=1", "--sign", "negative", *JSON).totals == {"b": -7}
    assert cli("query", "days", "a", "--where", "n=2", *JSON).totals == {"a": 12}
    assert cli("diff", "days", "--before", "n=1", "--after", "n=2", *JSON).totals == TOTALS
    cli("merge", "days", "--where", "n=1", "-o", "one.sketch")
    answer = cli("history", "days", "--where", "n>0", "--rank", "change", "-n", "1", *JSON).json
    item = {"key": "b", "estimates": [-7, -14], "low": [-7, -14], "high": [-7, -14]}
    assert answer["periods"] == [1, 2]
    assert item.items() <= answer["items"][0].items()
    folder = tmp_path / "again"
    outcome = distsketch.encode_by(source=data, by="day", output=folder, key="k", weight="w")
    assert outcome.written == ["day=1", "day=2"]
    assert outcome.unchanged == outcome.held == outcome.gone == outcome.filtered == []
    one = distsketch.merge(sketches=folder, minus=(), where="day=1")
    assert one == distsketch.load(tmp_path / "one.sketch")
    found = distsketch.history(folder=folder, keys=["a"], where="day>0")
    assert isinstance(found, distsketch.History)
    assert (found.periods, found.keys, found.exact, found.complete) == ([1, 2], ["a"], True, True)
    assert found.estimates.tolist() == found.low.tolist() == found.high.tolist() == [[6, 12]]
    assert (len(found.to_arrow()), len(found.to_pandas()), type(found.summary)) == (2, 2, str)
    assert distsketch.history(folder, n=1, rank="total").keys == ["b"]


def test_version_0_3_explain(cli, tmp_path):
    for day, failures in ((1, 100), (2, 400)):
        failed = [int(n < most) for most in (failures, 100, 100) for n in range(1000)]
        table = pa.table({"day": [day] * 3000, "k": np.repeat([7, 8, 9], 1000), "failed": failed})
        pq.write_table(table, tmp_path / f"{day}.parquet")
    asked = ["--key", "k", "--weight", "failed", "--depth", "1", "-n", "5", "--where", "k>0", *JSON]
    answer = cli("explain", "1.parquet", "2.parquet", *asked).json
    assert (answer["before"], answer["after"], answer["trend"]) == (300, 600, 0)
    (item,) = answer["items"]
    assert (item["segment"], item["where"], item["effect"]) == ({"k": 7}, "k = 7", 300)
    assert (item["before"], item["after"]) == (100, 400)
    assert (item["rows"], answer["notes"]) == ({"before": 1000, "after": 1000}, [])
    sides = ["--before", "day=1", "--after", "day=2"]
    assert cli("explain", "*.parquet", *sides, *asked, "--over", "1").json["after"] == 0.2
    found = distsketch.explain(tmp_path / "1.parquet", tmp_path / "2.parquet", "k", "failed")
    assert isinstance(found, distsketch.Explanation)
    assert (found.before, found.after, found.trend, found.items) == (300, 600, 0, [item])
    assert (len(found.to_arrow()), len(found.to_pandas()), type(found.summary)) == (1, 1, str)
    assert found.dimensions == ["k"]


def test_version_0_3_text(cli, tmp_path):
    (tmp_path / "a.txt").write_bytes("k;w\né;1,5\né;1.000,0\n".encode("cp1252"))
    (tmp_path / "b.txt").write_text('{"k": "a", "w": 2}\n')
    (tmp_path / "c.txt").write_text('k\tw\n"a\t2\n')
    how = ["--input-format", "csv", "--encoding", "cp1252", "--decimal", ",", "--memory", "500MB"]
    answer = cli("top", "a.txt", *READ, *how, *JSON).json
    assert (answer["items"][0]["key"], answer["total"], answer["notes"]) == ("é", 1001.5, [])
    assert cli("top", "b.txt", *READ, "--input-format", "jsonl", *JSON).totals == {"a": 2}
    assert cli("top", "c.txt", *READ, "--input-format", "raw-tsv", *JSON).totals == {'"a': 2}
    options = {"input_format": "csv", "encoding": "cp1252", "decimal": ",", "memory": "500MB"}
    result = distsketch.top(tmp_path / "a.txt", "k", "w", **options)
    assert (result.total, result.shares, result.notes) == (Decimal("1001.5"), [1], [])


def test_version_0_3_compare(cli, tmp_path):
    before, after = (pa.table({"id": [1, 2, 3], "a": a}) for a in ([1, 2, 3], [2, 4, 6]))
    pq.write_table(before, tmp_path / "a.parquet")
    pq.write_table(after, tmp_path / "b.parquet")
    how = ["--id", "id", "--tolerance", "1", "--all", "-n", "1", "--exact", "--memory", "500MB"]
    answer = cli("compare", "a.parquet", "b.parquet", *how, *JSON, status=3).json
    assert [item["after"]["a"] for item in answer["items"]] == [4, 6]
    found = distsketch.compare(before, after, id="id", tolerance=1, all=True, exact=True)
    assert (found.to_reader().read_all().num_rows, found.intervals, found.notes) == (2, None, [])
    wider = distsketch.compare(before, after.append_column("b", after["a"]))
    assert wider.unmatched["after"] == ["b"]


def test_version_0_3_fleet(cli, data, tmp_path):
    choices = ["--by", "day", "--dropped", "match", "--overwritten", "forget"]
    cli("encode", "d", *READ, *choices, "-o", "fleet/site=a")
    shutil.copytree(data / "day=1", tmp_path / "other" / "day=1")
    cli("encode", "other", *READ, "--by", "day", "--dropped", "add", "-o", "fleet/site=b")
    fleet, lacking = tmp_path / "fleet", [{"site": "b", "day": 2}]
    answer = cli("diff", "fleet", "--last", "1", *JSON).json
    assert (answer["missing"], answer["complete"]) == (lacking, False)
    alert = ["--last", "1", "--matched", "--fail-above", "6"]
    answer = cli("diff", "fleet", *alert, *JSON, status=3).json
    assert (answer["left_out"], answer["alerts"], answer["total"]) == (lacking, ["b"], 1)
    assert len(cli("decode", "fleet", "--per", "site", *JSON).json["groups"]) == 2
    assert cli("history", "fleet", *JSON).json["missing"] == lacking
    change = distsketch.diff(fleet, last=1, matched=True, fail_above=6)
    assert change.left_out == distsketch.history(fleet, matched=True).left_out == lacking
    assert (as_dict(change), change.alerts, change.missing) == (TOTALS, ["b"], [])
    by_site = distsketch.decode(sketches=fleet, minus=(), where="day=1", n=1, per="site")
    assert (by_site.groups, by_site.keys) == (["a", "b"], ["b", "b"])
    assert by_site.to_arrow(own_names=True).column_names[:3] == ["site", "k", "w"]
    assert list(by_site.to_pandas(own_names=True))[:3] == ["site", "k", "w"]
    assert as_dict(distsketch.query(sketches=fleet, keys=["a"], where="day=1")) == {"a": 12}
    found = distsketch.history(fleet, ["a"])
    assert (found.missing, type(found.notes)) == (lacking, list)
    assert list(found.to_pandas(own_names=True))[:3] == ["k", "day", "w"]


def test_version_0_3_estimated_sides(cli, tmp_path):
    sides = [distsketch.Sketch(k=5), distsketch.Sketch(k=5)]
    for sketch, heavy, name in zip(sides, (10_000, 30_000), "ab", strict=True):
        sketch.update(np.arange(200_000), np.r_[np.ones(199_999, int), heavy])
        sketch.with_measurements(sketch.measurements).save(tmp_path / f"{name}.sketch")
    item = cli("diff", "a.sketch", "b.sketch", *JSON).json["items"][0]
    assert (item["key"], item["before"], item["after"]) == (199_999, None, None)
    estimates = [item["before_estimate"], item["after_estimate"]]
    assert estimates == pytest.approx([10_000, 30_000], rel=0.05)
    result = distsketch.diff(tmp_path / "a.sketch", tmp_path / "b.sketch")
    assert [*result.before_estimates, *result.after_estimates] == estimates
