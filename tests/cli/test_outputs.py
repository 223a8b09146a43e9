import csv
import datetime as dt
import io
import json
from decimal import Decimal
from html.parser import HTMLParser

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from rich.cells import cell_len

from tests.helpers import BABYNAMES, NAMES, ROOT, long_tail, write

HOSTILE = ["<script>alert(1)</script>", "\x1b[31mred", "[bold]x[/bold]", "=1+1", "a\nb", "\u202ez"]
CHANGE = ["diff", BABYNAMES / "decade=1990", BABYNAMES / "decade=2010", *NAMES]


@pytest.fixture
def rough_change(tmp_path):
    """A diff of 20 large gains and losses, which are estimates: the keys are too many to hold."""
    heavy = {key: (-1) ** key * 1000 * (300 + key) for key in range(20)}
    write(tmp_path / "a.parquet", **long_tail())
    write(tmp_path / "b.parquet", **long_tail(last=heavy, seed=1))
    return ["diff", "a.parquet", "b.parquet", "--key", "k", "--weight", "w", "-k", 100]


@pytest.fixture
def top(cli, tmp_path):
    def run(keys, *options, weights=None):
        write(tmp_path / "a.parquet", k=keys, w=weights or range(len(keys), 0, -1))
        return cli("top", "a.parquet", "--key", "k", "--weight", "w", *options)

    return run


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.classes, self.attributes, self.texts = [], [], set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.classes.append(dict(attributes).get("class"))
        self.attributes.update(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)


def test_json_has_the_fields_of_the_contract(cli, rough_change):
    answer = cli("top", BABYNAMES, *NAMES, "--format", "json").json
    fields = ["items", "rows", "exact", "threshold", "residual", "complete", "total", "missing"]
    assert list(answer) == [*fields, "notes"]
    assert len(answer["items"]) == 20
    key, estimate, low, high = answer["items"][0].values()
    assert (key, type(estimate)) == ("James", int)
    assert low == estimate == high == 5_262_396
    rough = cli(*rough_change, "--format", "json").json["items"][0]
    assert rough["low"] < rough["estimate"] < rough["high"]


@pytest.mark.parametrize(
    ("key", "spelled"),
    [
        (2**63 - 1, 2**63 - 1),
        (None, None),
        (float("nan"), "NaN"),
        (b"\0\xff", "00ff"),
        (Decimal("100.50"), "100.5"),
        (dt.date(2024, 2, 29), "2024-02-29"),
        (dt.time(1, 2, 3, 4), "01:02:03.000004"),
        (dt.datetime(2024, 2, 29, 12, tzinfo=dt.UTC), "2024-02-29T12:00:00+00:00"),
    ],
)
def test_json_spells_each_kind_of_key(top, key, spelled):
    assert top([key], "--format", "json").totals == {spelled: 1}


def test_a_decimal_total_is_an_exact_json_number(top):
    total = Decimal("1234567890123456.789")
    text = top(["x"], "--format", "json", weights=[total]).out
    assert json.loads(text, parse_float=Decimal)["items"][0]["estimate"] == total


def test_json_and_parquet_carry_keys_unchanged(top, tmp_path):
    top(HOSTILE, "-o", "r.parquet")
    assert pq.read_table(tmp_path / "r.parquet")["key"].to_pylist() == HOSTILE
    assert list(top(HOSTILE, "--format", "json").totals) == HOSTILE


def test_csv_has_no_formula_and_no_escape_but_keeps_negative_numbers(top):
    text = top(["=1+1", "@x", "-2", "\x1b[0m", "a,b"], "--format", "csv").out
    keys = [row["key"] for row in csv.DictReader(io.StringIO(text))]
    assert keys == ["'=1+1", "'@x", "'-2", "\\x1b[0m", "a,b"]
    assert top([-2], "--format", "csv", weights=[-3]).out.splitlines()[1] == "-2,-3,-3,-3"


def test_the_table_shows_hostile_keys_as_text(top):
    lines = top(HOSTILE).out.splitlines()
    shown = [HOSTILE[0], "\\x1b[31mred", "[bold]x[/bold]", "=1+1", "a\\nb", "\\u202ez"]
    assert [line.split()[0] for line in lines[1:7]] == shown


def test_the_table_tells_null_from_text_that_looks_like_it(top):
    lines = top([None, "null", ""]).out.splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["null", '"null"', '""']


def test_long_and_wide_keys_fit_eighty_columns_and_keep_both_ends(top):
    run = top(["start" + "x" * 150 + "end", "start" + "y" * 900 + "end", "漢字" * 60])
    assert max(map(cell_len, run.out.splitlines())) <= 80
    for line in run.out.splitlines()[1:3]:
        assert line.split()[0].startswith("start")
        assert line.split()[0].endswith("end")
    assert "shortened" in run.err


def test_changes_have_grouped_digits_intervals_and_bars_on_both_sides(cli, rough_change):
    lines = {line.split()[0]: line for line in cli(*rough_change).out.splitlines() if line}
    assert lines["19"].split()[3][:3] + lines["19"].split()[5] == "-31±"
    assert lines["19"].endswith("█│")
    assert "+31" in lines["18"]
    assert "│█" in lines["18"]
    assert "+162,306" in cli(*CHANGE).out


def test_a_short_list_is_noted_on_standard_error_beside_json(cli, tmp_path):
    write(tmp_path / "a.parquet", **long_tail())
    run = cli("top", "a.parquet", "--key", "k", "--format", "json", "-k", 100)
    assert not run.json["complete"]
    assert "may be missing" in run.err


def test_the_report_has_a_chart_a_table_and_what_was_run_and_loads_nothing(
    cli, tmp_path, rough_change
):
    cli(*rough_change, "-o", "r.html")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert page.classes.count("up") + page.classes.count("down") == 20
    assert (page.classes.count("interval"), page.classes.count("threshold")) == (20, 2)
    assert {"19", "What was run", "diff"} <= set(page.texts)
    assert not {"src", "href"} & page.attributes


def test_the_report_shows_hostile_keys_as_text(top):
    page = Page(top(HOSTILE, "--format", "html").out)
    assert "script" not in page.tags
    assert HOSTILE[0] in page.texts


@pytest.mark.parametrize("format_", ["table", "json", "csv", "parquet", "html"])
def test_every_format_takes_an_empty_result(cli, tmp_path, format_):
    write(tmp_path / "a.parquet", k=pa.array([], pa.string()))
    run = cli("top", "a.parquet", "--key", "k", "--format", format_, "-o", "r")
    assert run.err == "Wrote r: 0 keys.\n"
    assert (tmp_path / "r").stat().st_size


def test_a_result_does_not_replace_a_file_within_its_dataset(cli, tmp_path):
    (tmp_path / "data").mkdir()
    pq.write_table(pa.table({"k": [1]}), "data/part.parquet")
    refused = cli("top", "data", "--key", "k", "-o", "data/part.parquet", status=2)
    assert "would replace the data" in refused.err
    assert pq.read_schema("data/part.parquet").names == ["k"]
    for _ in range(2):
        cli("top", "data", "--key", "k", "-o", "data/_top.parquet")


def test_parquet_has_interval_keys_as_json_spells_them(cli):
    decode = ["decode", ROOT / "tests" / "format" / "v1" / "fast-interval-keys.sketch"]
    cli(*decode, "-o", "r.parquet")
    spelled = list(cli(*decode, "--format", "json").totals)
    assert pq.read_table("r.parquet")["key"].to_pylist() == spelled


def test_a_page_names_a_sketch_only_if_one_answered(cli):
    assert "epsilon" not in cli(*CHANGE, "--format", "html").out
    assert "k = 50, epsilon" in cli(*CHANGE, "-k", "50", "--format", "html").out
