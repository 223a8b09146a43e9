import json
import re
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch.render import Screen, report_of
from tests.helpers import long_tail, sketch_of, write

JSON = ["--format", "json"]


def test_json_python_and_standard_error_have_the_same_notes(cli, tmp_path):
    write(tmp_path / "a.parquet", k=[1, 2])
    run = cli("top", "a.parquet", "--key", "k", "--where", "k>5", *JSON)
    assert run.json["notes"] == run.err.splitlines() == ["No row passes the filter k>5."]
    assert distsketch.top("a.parquet", "k", where="k>5").notes == run.json["notes"]
    cli("top", "a.parquet", "--key", "k", "--where", "k>5", "-o", "r.parquet")
    stored = json.loads(pq.read_schema("r.parquet").metadata[b"distsketch"])
    assert stored["notes"] == run.json["notes"]


def test_the_summary_of_an_incomplete_list_is_a_note(cli, tmp_path):
    write(tmp_path / "a.parquet", **long_tail())
    run = cli("top", "a.parquet", "--key", "k", "-k", "20", *JSON)
    assert run.json["notes"] == run.err.splitlines()
    assert "may be missing" in run.json["notes"][-1]


def test_the_notes_of_tables_that_differ_are_all_of_standard_error(cli, tmp_path):
    write(tmp_path / "a.parquet", id=[1], code=[7])
    write(tmp_path / "b.parquet", id=[1], code=["7"])
    run = cli("compare", "a.parquet", "b.parquet", "--id", "id", *JSON, status=3)
    assert run.json["notes"] == run.err.splitlines()
    assert "'code' holds number values" in run.json["notes"][0]


def test_the_total_counts_keys_that_are_not_listed(cli, tmp_path):
    weights = [Decimal("5.10"), Decimal("-1.00"), Decimal("0.25")]
    write(tmp_path / "a.parquet", k=["a", "b", "c"], g=[1, 1, 2], w=weights)
    write(tmp_path / "b.parquet", k=["a"], g=[1], w=[Decimal("9.00")])
    terms = ["--key", "k", "--weight", "w", "-n", "1", *JSON]
    assert cli("top", "a.parquet", *terms).json["total"] == 4.35
    assert cli("top", "a.parquet", "--per", "g", *terms).json["total"] == 4.35
    assert cli("diff", "a.parquet", "b.parquet", *terms).json["total"] == 4.65
    assert distsketch.top("a.parquet", "k", "w", n=1).total == Decimal("4.35")


def test_the_total_of_bare_measurements_is_not_known():
    sketch = sketch_of(["a"], [3])
    assert sketch.with_measurements(sketch.measurements).decode().total is None


def test_a_history_keeps_the_cents_of_large_totals(tmp_path):
    sketch_of(["a"], [1_234_567.89]).save(tmp_path / "day=1.sketch")
    assert "1,234,567.89" in repr(distsketch.history(tmp_path))


def test_wide_characters_keep_a_repr_aligned():
    assert repr(sketch_of(["漢字", "abcd"], [2, 1]).decode()).splitlines()[1:3] == [
        "漢字      2  66.7%",
        "abcd      1  33.3%",
    ]


@pytest.mark.parametrize("columns", [1, 30, 200])
def test_a_number_is_never_cut_however_narrow_the_screen(columns):
    result = distsketch.top(pa.table({"k": ["x" * 500], "w": [10**15]}), "k", "w")
    assert "1,000,000,000,000,000" in report_of(result).table(Screen(columns))


def test_a_chart_tells_apart_long_keys_that_differ_at_their_ends():
    result = sketch_of(
        [f"https://example.org/{'long/' * 20}{end}" for end in "ab"], [2, 1]
    ).decode()
    labels = re.findall('class="key"[^>]*>(.*?)<', report_of(result).html({}))
    assert [label[-2:] for label in labels] == ["/a", "/b"]
