"""A folder of sites is one table, and says who is missing from it."""

import datetime as dt
import json
from decimal import Decimal

import pytest

import distsketch
from tests.helpers import as_dict, sketch_of, write

JSON, SMALL = ["--format", "json"], {"k": 3, "epsilon": 1}
SITES = {"lima": 1, "oslo": 10, "rome": 100}
ABSENT = [{"site": "oslo", "day": "2024-02-04"}]


def save(path, keys=("x",), weights=None, **size):
    sketch_of(list(keys), weights, **(SMALL | size)).save(f"{path}.sketch")


@pytest.fixture
def fleet(tmp_path):
    """Each site's own key is steady, x grows by the site's weight a day, and Oslo misses day 4."""
    for site, weight in SITES.items():
        for day in (1, 2, 3) if site == "oslo" else (1, 2, 3, 4):
            path = tmp_path / f"fleet/site={site}/day=2024-02-0{day}"
            save(path, ["x", site], [weight * day, 1000])
    return tmp_path / "fleet"


def test_a_member_that_lacks_a_period_is_named_by_every_command(cli, fleet):
    sides = ["--before", "day=2024-02-03", "--after", "day=2024-02-04"]
    days = ["fleet/*/day=2024-02-03.sketch", "fleet/*/day=2024-02-04.sketch"]
    for command in (
        ["decode", "fleet"],
        ["decode", days[1], "--minus", days[0]],
        ["diff", "fleet", *sides],
        ["diff", *days],
        ["diff", "fleet", "--last", "2"],
        ["query", "fleet", "x"],
        ["history", "fleet"],
        ["history", "fleet", "x", "--where", "site=oslo"],
    ):
        run = cli(*command, *JSON)
        assert (run.json["complete"], run.json["missing"]) == (False, ABSENT)
        assert run.json["notes"] == run.err.splitlines()
        shown = " ".join(cli(*command).out.split())
        assert "Incomplete: site=oslo has no sketch for day=2024-02-04." in shown
        assert "and complete" not in shown
    assert "site=oslo has no sketch" in cli("merge", "fleet", "-o", "all.sketch").err


def test_only_the_chosen_members_and_periods_can_be_missing(cli, fleet):
    for where in ("day<2024-02-04", "site!=oslo", "site!='oslo' or day<'2024-02-04'"):
        answer = cli("decode", "fleet", "--where", where, *JSON).json
        assert (answer["complete"], answer["missing"]) == (True, [])
    sites = ["--before", "site=lima", "--after", "site=rome"]
    assert cli("diff", "fleet", *sites, *JSON).json["complete"]
    assert cli("diff", "fleet/site=lima", "fleet/site=oslo", *JSON).json["complete"]
    assert cli("decode", "fleet", "--minus", "fleet/site=lima", *JSON).json["missing"] == ABSENT


def test_a_site_that_has_gone_silent_stays_missing_until_it_is_retired(cli, fleet):
    for day in (5, 6):
        save(fleet / f"site=lima/day=2024-02-0{day}")
        save(fleet / f"site=rome/day=2024-02-0{day}")
    last = {"site": "oslo", "day": "2024-02-06"}
    for command in (["diff", "fleet"], ["decode", "fleet"], ["history", "fleet", "x"]):
        command += ["--last", "1"]
        answer = cli(*command, *JSON).json
        assert (answer["complete"], answer["missing"][-1]) == (False, last)
        matched = cli(*command, "--matched", *JSON).json
        assert (matched["missing"], matched["left_out"]) == ([], answer["missing"])
        shown = " ".join(cli(*command, "--matched").out.split())
        assert "Without site=oslo." in shown
        assert "complete" not in shown
        retired = cli(*command, "--where", "site!=oslo", "--matched", *JSON).json
        assert (retired["complete"], retired["left_out"]) == (True, [])
    assert distsketch.query(fleet, "x", last=1, matched=True).left_out == [last]
    for expired in (fleet / "site=oslo").glob("*.sketch"):
        expired.unlink()
    assert distsketch.decode(fleet, last=1).missing == [last]
    assert distsketch.decode(fleet, last=1, where="site!=oslo").complete
    (fleet / "site=oslo").rename(fleet / ".site=oslo")
    assert distsketch.diff(fleet, last=1).complete


def test_sites_that_name_their_periods_differently_are_noted(fleet):
    save(fleet / "site=bern/date=2024-02-04")
    assert "periods have different names (date, day)" in distsketch.decode(fleet).notes[0]


def test_a_site_is_not_missing_from_a_range_before_it_began(fleet):
    save(fleet / "site=bern/day=2024-02-04")
    assert distsketch.decode(fleet, where="day<2024-02-04").complete
    assert distsketch.decode(fleet, where="day<'2024-02-04' and site!='lima'").complete


def test_a_day_that_no_site_has_is_missing_if_it_leaves_a_side_short(cli, tmp_path):
    for site in "ab":
        for day in (1, 2, 4, 5):
            save(tmp_path / f"f/site={site}/day={day}")
    short = ["diff", "f", "--before", "day<=2", "--after", "day between 3 and 4", "--matched"]
    answer = cli(*short, *JSON).json
    assert (answer["complete"], answer["missing"]) == (False, [{"day": 3}])
    assert "Incomplete: no member has a sketch for day=3. Exact" in cli(*short).out
    level = cli("diff", "f", "--last", "2", *JSON)
    assert level.json["complete"]
    assert "Before: 2 periods, day=1 to 2. 1 missing: 3." in level.err


def test_matched_compares_like_with_like(cli, fleet):
    assert as_dict(distsketch.diff(fleet, last=1)) == {"oslo": -1000, "x": 71}
    result = distsketch.diff(fleet, last=1, matched=True)
    assert (as_dict(result), result.complete, result.missing) == ({"x": 101}, True, [])
    assert "Left out by --matched: site=oslo has no sketch for day=2024-02-04." in result.notes
    assert distsketch.history(fleet, "x", matched=True).estimates.tolist() == [[101, 202, 303, 404]]
    assert as_dict(distsketch.query(fleet, "x", last=2, matched=True)) == {"x": 707}
    assert "oslo" not in distsketch.merge(fleet, matched=True).decode().keys
    only = ["--where", "site=oslo", "--matched"]
    assert "leaves nothing" in cli("decode", "fleet", *only, status=1).err


def test_last_needs_enough_periods_of_one_folder(cli, fleet, tmp_path):
    assert as_dict(distsketch.diff(fleet, last=2, where="site=lima")) == {"x": 4}
    assert distsketch.history(fleet, "x", last=9).periods[0] == dt.date(2024, 2, 1)
    assert "needs 6, and the sketches have 4" in cli("diff", "fleet", "--last", "3", status=1).err
    stale = cli("decode", "fleet", "--last", "1", "--where", "site=oslo", status=1)
    assert "no sketch for day=2024-02-04" in stale.err
    write(tmp_path / "a.parquet", k=["x"])
    save(tmp_path / "plain")
    for wrong in (
        ["diff", "fleet", "fleet", "--last", "1"],
        ["diff", "fleet", "--last", "1", "--after", "site=lima"],
        ["diff", "a.parquet", "--key", "k", "--last", "1"],
        ["decode", "plain.sketch", "--last", "1"],
        ["decode", "fleet", "--last", "0"],
    ):
        assert "--last" in cli(*wrong, status=2).err


def test_per_lists_each_value_of_a_label(cli, fleet):
    result = distsketch.decode(fleet, per="site", n=1)
    assert (result.groups, result.keys) == (list(SITES), list(SITES))
    assert (result.estimates.tolist(), result.total) == ([4000, 3000, 4000], 12_070)
    assert list(result.to_pandas(own_names=True))[:3] == ["site", "key", "total"]
    answer = cli("diff", "fleet", "--last", "1", "--per", "site", "-n", "1", *JSON).json
    changes = [(item["group"], item["key"], item["estimate"]) for item in answer["items"]]
    assert changes == [("lima", "x", 1), ("oslo", "oslo", -1000), ("rome", "x", 100)]
    assert [group["complete"] for group in answer["groups"]] == [True, False, True]
    assert distsketch.decode(fleet, per="day", n=1).groups[-1] == dt.date(2024, 2, 4)
    assert "Did you mean 'site'" in cli("decode", "fleet", "--per", "stie", status=2).err


def test_groups_get_one_kind_of_total(tmp_path):
    save(tmp_path / "site=1/day=1", weights=[2])
    save(tmp_path / "site=2/day=1", weights=[Decimal("0.25")])
    distsketch.Sketch(**SMALL).save(tmp_path / "site=3/day=1.sketch")
    table = distsketch.decode(tmp_path, per="site").to_arrow().to_pydict()
    assert (table["group"], list(map(str, table["estimate"]))) == ([1, 2], ["2.00", "0.25"])


@pytest.mark.parametrize(
    ("paths", "missing", "last"),
    [
        ("site=1/day=9 site=1/day=10 site=2/day=9", [{"site": 2, "day": 10}], 1),
        ("site=1/n=1 site=2/n=1", [], 2),
        ("day=1/site=a day=1/site=b day=2/site=b", [{"site": "a", "day": 2}], 1),
        ("r=eu/s=a/d=1 r=eu/s=a/d=2 r=eu/s=b/d=2", [{"r": "eu", "s": "b", "d": 1}], 2),
        ("year=2023/month=11 year=2023/month=12 year=2024/month=1", [], 1),
        ("s=a/year=1/wk=2 s=a/year=2/wk=1 s=b/year=1/wk=2", [{"s": "b", "year": 2, "wk": 1}], 1),
        ("s=a/day=1 s=b/day=1 s=b/day=__HIVE_DEFAULT_PARTITION__", [], 2),
    ],
)
def test_layouts(tmp_path, paths, missing, last):
    folder = tmp_path / "env=test" / "run=1"
    for path in paths.split():
        save(folder / path)
    assert distsketch.decode(folder).missing == missing
    assert distsketch.decode(folder, last=1).rows == last


def test_a_history_runs_along_all_the_labels_of_the_period(tmp_path):
    months = [(2023, 2), (2023, 10), (2023, 11), (2023, 12), (2024, 1), (2024, 2), (2024, 3)]
    for weight, (year, month) in enumerate(months, 1):
        save(tmp_path / f"site=a/year={year}/month={month}", weights=[weight])
    found = distsketch.history(tmp_path, "x")
    assert found.periods == [f"{year}/{month}" for year, month in months]
    assert (found.estimates.tolist(), found.notes) == ([[1, 2, 3, 4, 5, 6, 7]], [])
    assert distsketch.history(tmp_path, "x", where="year=2024").periods == [1, 2, 3]
    assert distsketch.history(tmp_path, "x", where="month=2").periods == [2023, 2024]


def test_only_labelled_subfolders_are_read_and_no_link_twice(fleet):
    for other in ("old/day=1", "site=lima/.replaced/day=1", ".site=x/day=1"):
        save(fleet / other, ["stray"])
    (fleet / "site=lima" / "up=1").symlink_to(fleet)
    (fleet / "site=lima" / "a=b.txt").write_text("")
    assert set(distsketch.decode(fleet).keys) == {"x", *SITES}


def test_a_period_with_far_fewer_rows_is_noted(cli, tmp_path):
    rows = {"a": [900, 1000, 700, 1100, 100], "b": [500, 60, 450, 520, 50]}
    for site, counts in rows.items():
        for day, number in enumerate(counts, 1):
            save(tmp_path / f"f/site={site}/day={day}", ["x"] * number)
    for command in (["history", "f", "--rank", "change"], ["decode", "f"]):
        note = cli(*command, *JSON).json["notes"][-1]
        assert note.endswith("site=b/day=2 has 60 against 475; day=5 has 150 against 1,450.")
    assert "day=5 has 150 against 1,620" in cli("diff", "f", "--last", "1").err
    assert "fewer" not in cli("diff", "f", "--before", "day=3", "--after", "day=4").err


def test_a_nightly_job_exits_with_3_here_and_detached(cli, fleet, tmp_path, cluster):
    fields = 'command = "diff"\nbefore = "fleet"\nlast = 1\nmatched = true\nper = "site"\n'
    (tmp_path / "j.toml").write_text(f'{fields}fail_above = 99\noutput = "r.json"\n')
    assert "Alert: 1 key beyond ±99: x (rome)." in cli("submit", "j.toml", status=3).err
    here = json.loads((tmp_path / "r.json").read_text())
    assert here["alerts"] == ["x"]
    (tmp_path / "r.json").unlink()
    at = ["--scheduler", cluster.address]
    job = cli("submit", "j.toml", "--detach", *at).out.strip()
    assert "Alert" in cli("status", job, "--wait", *at, status=3).out
    assert json.loads((tmp_path / "r.json").read_text()) == here


def test_fail_above_on_data_is_strict_and_takes_either_sign(cli, tmp_path):
    data = write(tmp_path / "a.parquet", k=["a", "b"], w=[Decimal("0.2"), Decimal("-0.3")])
    top = ["top", "a.parquet", "--key", "k", "--weight", "w", "--fail-above"]
    assert cli(*top, "0.3", *JSON).json["alerts"] == []
    assert cli(*top, "0.25", *JSON, status=3).json["alerts"] == ["b"]
    lazy = distsketch.top(data, "k", "w", fail_above=0, compute=False)
    assert lazy.compute(scheduler="sync").alerts == ["b", "a"]
    for wrong in ("-1", "nan"):
        assert "0 or more" in cli(*top, wrong, status=2).err
