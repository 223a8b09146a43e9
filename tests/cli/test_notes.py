"""A call that may not mean what its writer thinks gets a note."""

import pytest

from tests.helpers import notes, write

TOP = ["top", "a.parquet", "--key", "k"]


@pytest.fixture(autouse=True)
def data(tmp_path):
    write(tmp_path / "a.parquet", k=["x"], v=[1], w=[2])


@pytest.mark.parametrize(
    ("arguments", "option"),
    [
        (["--weight", "v", "--weight=w"], "--weight"),
        (["--weight", "w", "-n", "1", "-n2"], "-n"),
        (["--weight", "w", "--seed", "1", "--seed", "2"], "--seed"),
    ],
)
def test_an_option_given_twice_is_noted_and_the_last_counts(cli, arguments, option):
    run = cli(*TOP, *arguments, "--format", "json")
    assert run.err == f"{option} takes one value and was given 2: the last is used.\n"
    assert run.totals == {"x": 2}


def test_options_that_may_be_repeated_get_no_note(cli):
    assert (
        cli(*TOP, "--key", "v", "--where", "v=1", "--where", "w=2", "--exact", "--exact").err == ""
    )


@pytest.mark.parametrize("name", ["x.xlsx", "x.tsv", "x.csv.gz"])
def test_an_ending_with_no_format_is_noted(cli, name):
    assert "will hold the text table" in cli(*TOP, "-o", name).err
    assert cli(*TOP, "-o", name, "--format", "csv").err == f"Wrote {name}: 1 key.\n"


@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_json_has_what_was_printed(cli, request, on_cluster):
    place = ["--scheduler", request.getfixturevalue("cluster").address] if on_cluster else []
    run = cli(*TOP, "a.parquet", "-n1", "-n2", "--where", "v>1", "--format", "json", *place)
    assert len(run.err.splitlines()) == 3
    assert notes("\n".join(run.json["notes"])).splitlines() == run.err.splitlines()


def test_a_wrong_call_is_quoted_back_without_its_secrets(cli):
    error = cli("info", "a.sketch", "https://me:hush hush@host/a?hush", status=2).err
    assert "host/a" in error
    assert "hush" not in error
