"""explain's figures, its sources and outputs, and what it refuses."""

import datetime as dt
import json
import uuid
from decimal import Decimal
from html import escape

import dask.dataframe as dd
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch import DistsketchError
from tests.helpers import BABYNAMES

SIDES = {"before_where": "week=1", "after_where": "week=2"}
FLAGS = ["--before", "week=1", "--after", "week=2", "--weight", "cents"]
CAUSES = [{"country": "DE"}, {"device": None, "member": True}]


@pytest.fixture(scope="module")
def orders():
    """Two weeks, with two causes that overlap."""
    rng, rows = np.random.default_rng(0), 40_000
    week, member = rng.integers(1, 3, rows), rng.random(rows) < 0.3
    country = rng.choice(["DE", "FR", "GB", "US", "JP", "NA", "BR"], rows)
    device = rng.choice(["ios", "android", "web", None], rows)
    cents = rng.integers(100, 5000, rows) * np.where((country == "DE") & (week == 2), 3, 1)
    cents //= np.where(np.equal(device, None) & member & (week == 2), 5, 1)
    columns = {"week": week, "country": country, "device": device, "member": member, "cents": cents}
    return pa.table(columns | {"items": rng.integers(1, 4, rows).astype(float)})


@pytest.fixture
def file(orders, tmp_path):
    pq.write_table(orders, tmp_path / "orders.parquet")
    return tmp_path / "orders.parquet"


def segments(explanation):
    return [item["segment"] for item in explanation.items]


def check_against_duckdb(found, before, after, weight, over=None):
    """Recompute every figure, from the text of the segments."""
    connection = duckdb.connect()
    connection.register("before", before)
    connection.register("after", after)

    def totals(*conditions):
        sums = f"coalesce(sum({weight}), 0), sum({over or 1}), count(*)"
        where = " and ".join(["true", *conditions])
        queries = (f'select {sums} from "{side}" where {where}' for side in ("before", "after"))
        return [connection.sql(query).fetchall()[0] for query in queries]

    def check(before, after, sides):
        expected = [float(w) / float(u) if over else w for w, u, _ in sides]
        is_exact = not isinstance(before, float)
        assert [before, after] == (expected if is_exact else pytest.approx(expected, rel=1e-12))

    def values(sides):
        return [float(w) / float(u) if over else float(w) for w, u, _ in sides]

    check(found.before, found.after, whole := totals())
    outside = [f"({item['where']}) is not true" for item in found.items]
    growth = np.divide(*values(totals(*outside))[::-1])
    for place, item in enumerate(found.items):
        check(item["before"], item["after"], own := totals(item["where"]))
        assert list(item["rows"].values()) == [rows for _, _, rows in own]
        earlier, later = values(first := totals(item["where"], *outside[:place]))
        part = float(first[1][1]) / float(whole[1][1]) if over else 1
        assert item["effect"] == pytest.approx(part * (later - growth * earlier))
    effects = [item["effect"] for item in found.items]
    assert effects == sorted(effects, key=abs, reverse=True)
    assert found.trend + sum(effects) == pytest.approx(float(found.after - found.before))


@pytest.mark.parametrize("over", [None, "1", "items"])
@pytest.mark.parametrize("weight", ["cents", "cents / 7", "cast(cents as decimal(12, 2)) * 0.01"])
def test_every_figure_is_that_of_sql(orders, weight, over):
    found = distsketch.explain(orders, weight=weight, over=over, **SIDES)
    assert segments(found) == CAUSES
    assert found.dimensions == ["country", "device", "member"]
    before, after = (orders.filter(pa.compute.field("week") == week) for week in (1, 2))
    check_against_duckdb(found, before, after, weight, over)
    assert found.to_arrow()["after"].to_pylist() == [item["after"] for item in found.items]
    assert found.to_pandas()["segment"].tolist() == [item["where"] for item in found.items]


def halves(folder, seed, changed="*", where="true"):
    """Return random halves of some Parquet files. `changed` is what the second one selects."""
    rows = f"""(select *, hash(row_number() over () || '-{seed}') % 2 as half
        from read_parquet('{folder}/*/*.parquet') where {where})"""
    queries = (
        f"select * exclude (half) from (select {columns} from {rows} where half = {half})"
        for half, columns in enumerate(["*", changed])
    )
    return [duckdb.connect(config={"threads": 1}).sql(query).to_arrow_table() for query in queries]


@pytest.mark.parametrize("over", [None, "Quantity"])
def test_the_retail_data(shared, over):
    folder = shared / "online-retail" / "data"
    assert distsketch.explain(*halves(folder, 1), weight="Amount", over=over).items == []
    changed = "* replace (Amount * if(Country = 'France' and month = '2011-11', 3, 1) as Amount)"
    sides = halves(folder, 2, changed)
    found = distsketch.explain(*sides, weight="Amount", over=over)
    assert segments(found) == [{"Country": "France", "month": "2011-11"}]
    check_against_duckdb(found, *sides, "Amount", over)


@pytest.mark.parametrize("over", [None, "1"])
def test_the_baby_names(over):
    options = {"key": ["name", "sex", "left(name, 1) as initial"], "weight": "births", "over": over}
    assert distsketch.explain(*halves(BABYNAMES, 1, where="year > 2014"), **options).items == []
    changed = "* replace (births * if(sex = 'F' and name like 'K%', 3, 1) as births)"
    sides = halves(BABYNAMES, 2, changed, "year > 2014")
    found = distsketch.explain(*sides, **options)
    assert segments(found) == [{"sex": "F", "initial": "K"}]
    check_against_duckdb(found, *sides, "births", over)


@pytest.mark.parametrize(
    ("key", "values"),
    [
        *(("k", [text, "x", "y"]) for text in ["it's", "", "null", "k", "a and b=c", " 007"]),
        *(("k", [text, "x", "y"]) for text in ["\na\tb", "\x1b[31m\u202e", 'a\\n"', None]),
        *((name, ["a", "b", "c"]) for name in ["unit price", "end", 'say "a=b"', "order", "a.b"]),
        ("k", [-5, 1, 2]),
        ("k", [False, True, None]),
        ("k", pa.array([0.1, 0.2, 0.3], pa.float32())),
        ("k", [float("nan"), 1.0, 2.0]),
        ("k", [Decimal("1.50"), Decimal(2), Decimal(3)]),
        ("k", [b"\xff\x00", b"a", b"b"]),
        ("k", pa.array([uuid.UUID(int=n).bytes for n in range(3)], pa.uuid())),
        ("k", [dt.date(2024, 2, day) for day in (1, 2, 3)]),
        ("k", [dt.time(hour, 0, 0, 5) for hour in (1, 2, 3)]),
        ("k", [dt.timedelta(seconds=n) for n in (1.5, 2, 3)]),
        ("k", pa.array([1, 2, 3], pa.timestamp("ns"))),
        ("k", pa.array([1, 2, 3], pa.timestamp("s", "Europe/Oslo"))),
        ("k > 1 or k < 0 as large", [2, 1, None]),
        ("lower(k)", ["É", "b", "c"]),
        ("k.id", [{"id": 1}, {"id": 2}, {"id": 3}]),
    ],
)
def test_a_segment_pastes_into_where(key, values):
    name = "k" if key.startswith(("k", "lower")) else key
    values = values if isinstance(values, pa.Array) else pa.array(values)

    def table(*counts):
        column = values.take(np.repeat([0, 1, 2], counts))
        return pa.table({name: column, "one": np.ones(sum(counts), int)})

    after = table(40, 500, 501)
    (item,) = distsketch.explain(table(400, 500, 500), after, key=key).items
    assert item["where"].isprintable()
    for where in (item["where"], f"{item['where']} and one = 1"):
        assert distsketch.top(after, key="one", where=where).rows == item["rows"]["after"] == 40


def test_the_table(cli, file):
    first, _, headings, *lines = cli("explain", file, *FLAGS).out.splitlines()
    found = distsketch.explain(file, weight="cents", **SIDES)
    assert first.startswith(f"cents rose from {found.before:,} to {found.after:,}: +")
    assert headings.split() == ["effect", "share", "before", "after", "rows", "segment"]
    for line, item in zip(lines, found.items, strict=False):
        effect, share, before, after, rows, _, where = line.split(maxsplit=6)
        assert effect == f"{round(item['effect']):+,}"
        assert share == f"{item['effect'] / (found.after - found.before):.0%}"
        assert [before, after] == [f"{item[side]:,}" for side in ("before", "after")]
        assert (rows, where) == (f"{sum(item['rows'].values()):,}", item["where"])
    assert lines[2].endswith("the trend")


def test_a_child_that_is_counted_in_its_parent_says_so(cli, tmp_path):
    for side, usual, gift in (("a", 4000, 200), ("b", 1000, 600)):
        rows = np.repeat(np.arange(12), [usual, usual, gift] + [4000, 4000, 200] * 3)
        pq.write_table(
            pa.table({"country": rows // 3, "pay": rows % 3}), tmp_path / f"{side}.parquet"
        )
    *_, parent, child, _ = (
        cli("explain", "a.parquet", "b.parquet").out.split("\n\n")[1].splitlines()
    )
    assert (parent.split()[0], parent.split("  ")[-1]) == ("-5,600", "country = 0")
    assert (child.split()[0], child.split("  ")[-1]) == ("above", "country = 0 and pay = 2")


def test_the_help_offers_no_sketches(cli):
    assert "sketch" not in cli("explain", "--help").out.replace("distsketch", "")


def test_json_and_job_files(cli, file, tmp_path):
    found = distsketch.explain(file, weight="cents", over="items", **SIDES)
    shown = cli("explain", file, *FLAGS, "--over", "items", "--format", "json").json
    fields = ("before", "after", "trend", "items", "notes")
    assert shown == {name: getattr(found, name) for name in fields}
    options = {"command": "explain", "before": file.name, "weight": "cents", "over": "items"}
    job = (f'{name} = "{text}"\n' for name, text in (options | SIDES).items())
    (tmp_path / "job.toml").write_text("".join(job))
    cli("submit", "job.toml", "-o", "out.json")
    assert json.loads((tmp_path / "out.json").read_text()) == shown


def test_text_stays_text_in_every_format(cli, tmp_path):
    name, value = "=<b>", "<script>\x1b[31m"
    for side, rows in (("a", 900), ("b", 90)):
        column = [value] * rows + ["x", "y"] * 1000
        pq.write_table(pa.table({name: column}), tmp_path / f"{side}.parquet")
    shown = {
        format_: cli("explain", "a.parquet", "b.parquet", "--format", format_).out
        for format_ in ("table", "json", "csv", "html")
    }
    assert not any("\x1b" in text for text in shown.values())
    (item,) = json.loads(shown["json"])["items"]
    assert item["segment"] == {name: value}
    assert "<script" not in shown["html"]
    assert "<b>" not in shown["html"]
    steps = ("before: 2,900", f"{item['where']}: -810", "the trend: +0", "after: 2,090")
    assert all(f"<title>{escape(step)}</title>" in shown["html"] for step in steps)


def test_the_answer_is_one_wherever_it_runs(orders, tmp_path, cluster):
    for part in range(2):
        pq.write_table(orders, tmp_path / f"{part}.parquet")
    options = {"weight": "cents / 7", **SIDES}
    expected = distsketch.explain(tmp_path, **options)
    assert segments(expected) == CAUSES
    address = cluster.address
    for place in (
        {"memory": "1kB"},
        {"scheduler": address},
        {"scheduler": address, "memory": "1kB"},
    ):
        assert distsketch.explain(tmp_path, **options, **place).items == expected.items


@pytest.mark.parametrize("kind", ["duckdb", "dask", "pandas", "reader"])
def test_other_sources(orders, kind):
    source = {
        "duckdb": lambda: duckdb.connect().from_arrow(orders),
        "dask": lambda: dd.from_pandas(orders.to_pandas(), npartitions=2),
        "pandas": orders.to_pandas,
        "reader": orders.to_reader,
    }[kind]()
    found = distsketch.explain(source, weight="cents", **SIDES)
    assert (segments(found), found.dimensions) == (CAUSES, ["country", "device", "member"])


def test_of_text_columns_prices_and_times_are_no_dimensions(orders, tmp_path):
    numbers = np.arange(len(orders))
    more = {"price": numbers % 9 / 4, "at": (numbers % 5).astype("M8[s]"), "id": numbers}
    table = pa.table({name: orders[name] for name in orders.column_names[:5]} | more)
    pyarrow.csv.write_csv(table, tmp_path / "orders.csv")
    found = distsketch.explain(tmp_path / "orders.csv", weight="cents", over="1", **SIDES)
    assert segments(found) == [{"country": "DE"}, {"device": None, "member": "true"}]
    assert ({"price", "at"} & {*found.dimensions}, found.notes) == (set(), [])


@pytest.mark.parametrize("format_", ["table", "json", "html", "csv"])
@pytest.mark.parametrize("over", [[], ["--over", "items"]])
def test_a_side_with_no_rows_is_told(cli, file, format_, over):
    done = cli("explain", file, *FLAGS, "--before", "week=9", *over, "--format", format_)
    assert "The before side has no rows" in done.err
    if format_ == "json":
        assert (done.json["before"], done.json["items"]) == (None if over else 0, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": [f"k{n}" for n in range(31)]}, "at most 30 dimensions"),
        ({"key": [f"k{n}" for n in range(20)], "depth": 4}, "at most 5,000"),
        ({"key": ["country as k", "device as k"]}, "Two dimensions are named 'k'"),
        ({"key": "contry"}, "Did you mean 'country'"),
        ({"depth": 0}, "depth"),
        ({"over": "country"}, "column 'country': A weight must be a number"),
        ({"over": " "}, "--over is empty"),
        ({"after_where": None}, "two datasets"),
        ({"where": "country != device and member and cents > 0"}, "Name the dimensions"),
        ({"compute": False}, "does not take compute=False"),
    ],
)
def test_what_is_refused(orders, options, message):
    with pytest.raises(DistsketchError, match=message):
        distsketch.explain(orders, **SIDES | options)


def test_sketches_and_long_streams_are_refused(orders):
    sketch = distsketch.encode(orders, key="country")
    with pytest.raises(DistsketchError, match="needs the rows"):
        distsketch.explain(sketch, orders)
    with pytest.raises(DistsketchError, match="read only once"):
        distsketch.explain(pa.concat_tables([orders] * 40).to_reader(), **SIDES)
