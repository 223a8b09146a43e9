import csv
import datetime as dt
import io
import json
import pickle
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsketch import compare
from distsketch.render import Screen, report_of
from tests.helpers import ROOT


@pytest.fixture
def run(cli):
    def compared(before, after, *options, status=3):
        pq.write_table(pa.table(before), "before.parquet")
        pq.write_table(pa.table(after), "after.parquet")
        return cli("compare", "before.parquet", "after.parquet", *options, status=status)

    return compared


BEFORE = {"id": [1, 2, 3], "price": [1.5, 2.0, 3.0]}
AFTER = {"id": [2, 3, 4], "price": [Decimal("2.00"), Decimal("3.10"), Decimal("4.00")]}


def test_json_has_the_documented_shape_and_the_status_has_the_verdict(run):
    assert run(BEFORE, AFTER, "--id", "id", "--format", "json").json == {
        "equal": False,
        "complete": True,
        "rows": {"before": 3, "after": 3},
        "counts": {"removed": 1, "added": 1, "changed": 1},
        "columns": {"price": 1},
        "items": [
            {
                "change": "changed",
                "columns": ["price"],
                "before": {"id": 3, "price": 3.0},
                "after": {"id": 3, "price": 3.1},
            },
            {"change": "removed", "before": {"id": 1, "price": 1.5}},
            {"change": "added", "after": {"id": 4, "price": 4.0}},
        ],
        "notes": [],
    }
    assert run(BEFORE, BEFORE, status=0).out == "The tables are equal: 3 rows in each.\n"
    assert run(BEFORE, BEFORE | {"x": [1, 2, 3]}, "--format", "json").json["unmatched"][
        "after"
    ] == ["x"]
    run(BEFORE, BEFORE, "--id", "nothing", status=2)


def test_the_table_has_each_changed_cell_old_beside_new(run):
    lines = [line.split() for line in run(BEFORE, AFTER, "--id", "id").out.splitlines()]
    assert ["price", "1"] in lines
    assert ["3", "price", "3.0", "3.10"] in lines
    assert ["1", "1.5"] in lines


@pytest.mark.parametrize("format_", ["table", "json", "csv", "parquet", "html"])
def test_every_format_can_hold_nothing(run, format_):
    run(BEFORE, BEFORE, "-o", "out", "--format", format_, status=0)
    run(BEFORE, {"other": [1]}, "-o", "out", "--format", format_)


def test_text_stays_text_and_nothing_in_it_runs(run, tmp_path):
    before = {"id": ["007"], "=v": ["<script>\x1b[2J"]}
    after = {"id": ["007"], "=v": ["=1+1"]}
    assert "\x1b" not in run(before, after, "--id", "id").out
    rows = list(csv.reader(io.StringIO(run(before, after, "--id", "id", "--format", "csv").out)))
    assert rows[1] == ["changed", '["=v"]', "007", "007", "<script>\\x1b[2J", "'=1+1"]
    run(before, after, "--id", "id", "-o", "out.html")
    page = (tmp_path / "out.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    run(before, after, "--id", "id", "-o", "out.parquet")
    stored = pq.read_table("out.parquet")
    assert stored.select(["before.id", "after.=v"]).to_pylist() == [
        {"before.id": "007", "after.=v": "=1+1"}
    ]
    assert json.loads(stored.schema.metadata[b"distsketch"])["counts"]["changed"] == 1


def test_a_terminal_keeps_the_difference_in_sight_and_a_pipe_cuts_nothing(run):
    old, new = ("x" * 300 + word + "y" * 300 for word in ("OLD", "NEW"))
    wide = {f"column_{number}": [number, 0] for number in range(400)}
    before = {"id": [1, 2], "text": [old, ""], **wide}
    after = {"id": [1, 3], "text": [new, ""], **{name: [-1, 0] for name in wide}}
    piped = run(before, after, "--id", "id").out
    assert old in piped
    assert piped.count("column_399") == 4
    comparison = compare("before.parquet", "after.parquet", "id")
    lines = report_of(comparison).table(Screen(is_terminal=True)).splitlines()
    assert max(map(len, lines)) <= 80
    assert len(lines) < 50
    assert any("OLD" in line and "NEW" in line for line in lines)
    assert "… and 389 more columns" in lines


def test_odd_values_reach_every_form_whole(run):
    far = pa.array([5_000_000], pa.int32()).cast(pa.date32())
    before = pa.table(
        {
            "id": [2**53 + 1],
            "far": far,
            "inside": pa.StructArray.from_arrays([pa.ListArray.from_arrays([0, 1], far)], ["days"]),
            "late": pa.array([253402214400 * 10**6], pa.timestamp("us")),
            "fine": pa.array([1], pa.timestamp("ns", "UTC")),
            "time": pa.array([1], pa.time64("ns")),
            "span": [dt.timedelta(hours=26)],
            "map": pa.array([[("a", b"\xff")]], pa.map_(pa.string(), pa.binary())),
            "nan": [float("nan")],
            "long": [Decimal("12345678901234567890.123")],
        }
    )
    after = before.set_column(0, "id", pa.array([1]))
    text = run(before, after, "--format", "json").out
    assert json.loads(text, parse_float=Decimal)["items"][0]["before"] == {
        "id": 2**53 + 1,
        "far": "15659-07-15",
        "inside": {"days": ["15659-07-15"]},
        "late": "9999-12-31T00:00:00",
        "fine": "1970-01-01T00:00:00.000000001+00:00",
        "time": "00:00:00.000000001",
        "span": "PT93600S",
        "map": [["a", "ff"]],
        "nan": "NaN",
        "long": Decimal("12345678901234567890.123"),
    }
    for name in ("out.csv", "out.parquet", "out.html"):
        run(before, after, "-o", name)
    frame = pickle.loads(pickle.dumps(compare(before, after))).to_pandas()
    assert frame["before.id"][0] == 2**53 + 1
    assert frame["before.inside"][0] == {"days": [np.datetime64("15659-07-15")]}
    assert frame["before.late"][0].year == 9999


def test_a_comparison_has_no_truth_value():
    comparison = compare(pa.table(BEFORE), pa.table(AFTER))
    with pytest.raises(TypeError, match=r"\.equal"):
        assert comparison
    assert repr(comparison).startswith("The tables differ: 2 removed, 2 added")


def test_the_manuals_examples_run_and_print_what_it_shows(cli, tmp_path):
    for folder, columns in (("orders", BEFORE), ("exported/orders", AFTER)):
        (tmp_path / folder).mkdir(parents=True)
        pq.write_table(pa.table(columns), f"{folder}/part.parquet")
    page = (ROOT / "docs" / "compare.md").read_text("utf-8")
    examples = re.findall(r"^\$ distsketch (.*)\n([^$`]*)", page, re.MULTILINE)
    assert len(examples) == 3
    for command, printed in examples:
        out = cli(*command.split(), status=3 if command.startswith("compare") else 0).out
        assert out == printed or not printed
