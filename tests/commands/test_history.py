import csv
import datetime as dt
import io
import re
from dataclasses import replace
from decimal import Decimal
from html.parser import HTMLParser

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from rich.cells import cell_len

import distsketch
from distsketch.render import report_of
from distsketch.render.screen import Screen, sparkline
from distsketch.results.sketch import Sketch
from distsketch.sketch.book import Book
from tests.helpers import as_dict, sketch_of

JSON, SMALL = ["--format", "json"], {"k": 3, "epsilon": 1}
TOTALS = {"tea": [50, 60, 55], "milk": [1, 3, 20], "=ink": [9, 9, 0]}


@pytest.fixture
def days(tmp_path):
    for place, day in enumerate((1, 2, 4)):
        sketch = sketch_of(list(TOTALS), [row[place] for row in TOTALS.values()], **SMALL)
        sketch.save(tmp_path / "s" / f"day=2024-02-0{day}.sketch")
    return tmp_path / "s"


def test_json_has_the_periods_and_a_row_for_each_key(cli, days):
    run = cli("history", "s", "milk", "absent", "--where", "day>2024-02-01", *JSON)
    assert run.json == {
        "periods": ["2024-02-02", "2024-02-04"],
        "items": [
            {"key": "milk", "estimates": [3, 20], "low": [3, 20], "high": [3, 20]},
            {"key": "absent", "estimates": [0, 0], "low": [0, 0], "high": [0, 0]},
        ],
        "exact": True,
        "complete": True,
        "missing": [],
        "notes": run.err.splitlines(),
    }
    assert "1 missing: 2024-02-03" in run.err


def test_keys_are_chosen_by_total_or_by_their_last_change(days):
    assert distsketch.history(days, n=2).keys == ["tea", "milk"]
    changed = distsketch.history(days, rank="change")
    assert changed.keys == ["milk", "=ink"]
    assert changed.estimates.tolist() == [TOTALS["milk"], TOTALS["=ink"]]
    assert changed.periods == [dt.date(2024, 2, day) for day in (1, 2, 4)]


def test_a_rank_needs_two_periods_and_no_keys(cli, days):
    assert "two periods" in cli("history", "s/*1.sketch", "--rank", "change", status=2).err
    assert "does not go with" in cli("history", "s", "tea", "--rank", "change", status=2).err


def test_csv_and_arrow_are_in_long_form(cli, days):
    rows = list(csv.reader(io.StringIO(cli("history", "s", "=ink", "--format", "csv").out)))
    assert rows[:2] == [
        ["key", "period", "estimate", "low", "high"],
        ["'=ink", "2024-02-01", "9", "9", "9"],
    ]
    table = distsketch.history(days).to_arrow()
    assert table["period"].type == pa.date32()
    assert table["estimate"].to_pylist() == [total for row in TOTALS.values() for total in row]
    assert table["key"].to_pylist() == [key for key in TOTALS for _ in range(3)]


def test_a_job_file_runs_it(cli, days):
    (days.parent / "job.toml").write_text(
        'command = "history"\nsketches = "s"\nkeys = ["tea"]\nformat = "json"\n'
    )
    assert cli("submit", "job.toml").json["items"][0]["estimates"] == TOTALS["tea"]


def test_periods_may_differ_in_their_decimal_places_or_be_empty(cli, tmp_path):
    keys = [("a", 1)]
    sketch_of(keys, [Decimal("1.25")], **SMALL).save(tmp_path / "s" / "w9.sketch")
    sketch_of(keys, [3], **SMALL).save(tmp_path / "s" / "w10.sketch")
    Sketch(**SMALL).save(tmp_path / "s" / "w11.sketch")
    history = distsketch.history(tmp_path / "s", keys)
    assert history.periods == ["w9", "w10", "w11"]
    assert history.estimates.tolist() == [[Decimal("1.25"), 3, 0]]
    assert '"estimates": [1.25, 3.00, 0.00]' in cli("history", "s", "a,1", *JSON).out
    assert "-2.12" in cli("history", "s", "--rank", "change").out


def test_a_key_of_another_kind_is_refused(days):
    with pytest.raises(distsketch.DistsketchError, match="kind of key"):
        distsketch.history(days, [5])


def test_the_table_shows_each_period_where_they_fit(cli, days):
    assert cli("history", "s", "-n", "2").out == (
        "key   2024-02-01  2024-02-02  2024-02-04\n"
        "tea           50          60          55  ▇█▇\n"
        "milk           1           3          20  ▁▂█\n"
        "\n"
        "total by day: 3 periods, 2024-02-01 to 2024-02-04. Exact.\n"
    )


def test_a_spike_survives_in_a_short_sparkline():
    assert sparkline([1, 1, 1, 1, 7, 1, 1], 3, Screen()) == "▂▂█"


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """Forty periods with no ledger, so that every total is an estimate."""
    folder, rng = tmp_path_factory.mktemp("noisy"), np.random.default_rng(0)
    names = np.array([f"<script>{key} {'long ' * 20}" for key in range(5000)])
    truth = rng.poisson(3000 / np.arange(1, 5001)[:, None] + 2, (5000, 40))
    for period in range(40):
        sketch = sketch_of(names, truth[:, period], k=10, epsilon=0.5, seed=period)
        Sketch.holding(sketch.contents.without_ledger()).save(folder / f"n={period}.sketch")
    asked = np.arange(0, 200, 5)
    return distsketch.history(folder, names[asked]), truth[asked]


def test_intervals_hold_without_decoding(noisy):
    history, truth = noisy
    assert not history.exact
    assert ((history.low <= truth) & (truth <= history.high)).mean() >= 0.93
    assert (history.low[0] > 0.9 * truth[0]).all()


def test_long_keys_and_many_periods_fit_the_screen(noisy):
    text = report_of(noisy[0]).table(Screen(columns=80))
    assert max(map(cell_len, text.splitlines())) <= 80
    assert "±" in text
    assert report_of(noisy[0]).table(Screen(unicode=False)).isascii()


def test_the_page_has_a_line_and_a_band_for_each_key_and_runs_nothing(noisy):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(dict(attributes).get("class", tag))
    parser.feed(noisy[0]._repr_html_())
    assert tags.count("line") == tags.count("band") == len(noisy[0])
    assert "script" not in tags


def test_a_line_breaks_at_a_missing_period(cli, days):
    page = cli("history", "s", "tea", "--format", "html").out
    assert page.partition('class="line" d="')[2].partition('"')[0].count("M") == 2
    assert 'class="band"' not in page


def test_names_that_a_sum_drops_are_found_in_its_inputs(cli, tmp_path):
    steady, folder = [f"steady {key}" for key in range(20)], tmp_path / "s"
    # One day knows the names, busy days crowd them out, and the last has the weight but no names.
    days = [
        sketch_of(steady),
        *(sketch_of([f"{d} {k}" for k in range(9000)], [20] * 9000) for d in "ab"),
    ]
    days = [sketch.contents.without_ledger() for sketch in days]
    heavy = sketch_of(steady, [10_000] * 20).contents.without_ledger()
    for day, contents in enumerate([*days, replace(heavy, book=Book(complete=False))]):
        Sketch.holding(contents).save(folder / f"day={day}.sketch")
    assert set(sum(map(distsketch.load, sorted(folder.iterdir()))).decode(20).keys) != set(steady)
    cli("merge", "s", "-o", "all.sketch")
    for command in (
        ["decode", "s"],
        ["decode", "all.sketch"],
        ["history", "s"],
        ["diff", "s", "--before", "day<3", "--after", "day=3"],
    ):
        assert {item.get("key") for item in cli(*command, *JSON).json["items"]} == set(steady)


def test_the_retail_data_gives_duckdbs_answers(shared, tmp_path):
    data = shared / "online-retail" / "data" / "month=2011-11"
    distsketch.encode_by(data, "date(InvoiceDate) as day", tmp_path, "StockCode", "Amount")
    rows = f"(select *, InvoiceDate::date as day from '{data}/*.parquet')"
    query = f"select day, sum(Amount) filter (StockCode = '85123A') from {rows} group by 1"
    history = distsketch.history(tmp_path, "85123A")
    found = dict(zip(history.periods, history.estimates[0], strict=True))
    assert found == {day: total or 0 for day, total in duckdb.sql(query).fetchall()}
    weeks = [["day>=2011-11-07", "day<2011-11-14"], ["day>=2011-11-14", "day<2011-11-21"]]
    change = distsketch.diff(tmp_path, before_where=weeks[0], after_where=weeks[1])
    query = (
        f"select StockCode, sum(if(day < '2011-11-14', -Amount, Amount)) as change from {rows} "
        "where day between '2011-11-07' and '2011-11-20' group by 1 order by abs(change) desc"
    )
    assert as_dict(change) == dict(duckdb.sql(query).fetchall()[:20])


def test_a_last_or_peak_total_that_is_an_estimate_is_marked(days):
    exact = distsketch.history(days, ["tea", "milk"])
    high = exact.high + np.array([[0, 2, 0], [0, 0, 2]])
    page = replace(exact, high=high, exact=False)._repr_html_()
    assert re.findall("<span>last (.*?)<", page) == ["55", "~20"]
    assert re.findall("<span>peak (.*?)<", page) == ["~60", "~20"]
