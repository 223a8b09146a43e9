import datetime as dt
import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from decimal import Decimal

import pytest

import distsketch
from tests.helpers import BABYNAMES, COMMAND, NAMES, ROOT, long_tail, sketch_of, write

JSON = ["--format", "json"]
COMMANDS = [
    "top",
    "diff",
    "compare",
    "history",
    "encode",
    "merge",
    "decode",
    "query",
    "info",
    "submit",
    "status",
    "cancel",
]


def test_two_sketches_answer_after_their_data_is_gone(cli, tmp_path):
    for decade in (1990, 2010):
        shutil.copytree(BABYNAMES / f"decade={decade}", tmp_path / "d" / str(decade))
        cli("encode", f"d/{decade}", *NAMES, "-o", f"{decade}.sketch")
    from_data = cli("diff", "d/1990", "d/2010", *NAMES, *JSON)
    items = from_data.json["items"]
    assert cli("diff", "1990.sketch", "d/2010", *JSON).json["items"] == items
    shutil.rmtree(tmp_path / "d")
    assert cli("diff", "1990.sketch", "2010.sketch", "--exact", *JSON).json["items"] == items
    assert cli("decode", "2010.sketch", "--minus", "1990.sketch", *JSON).totals == from_data.totals
    assert next(iter(from_data.totals)) == "Michael"


def test_exact_is_refused_where_sketches_alone_cannot_give_it(cli, tmp_path):
    for name, columns in {"a": long_tail(), "b": long_tail(last={2: 80_000}, seed=1)}.items():
        sketch_of(*columns.values()).save(tmp_path / f"{name}.sketch")
    assert "--exact needs" in cli("diff", "a.sketch", "b.sketch", "--exact", status=2).err
    assert "--exact needs" in cli("decode", "b.sketch", "--exact", status=2).err


def test_decode_with_data_names_keys_and_counts_exactly(cli, tmp_path):
    keys = [f"key {i}" for i in range(40_000)]
    write(tmp_path / "a.parquet", k=keys, w=[9] * 40_000)
    write(tmp_path / "b.parquet", k=[*keys, "light"], w=[9] * 40_000 + [1])
    for name in "ab":
        cli("encode", f"{name}.parquet", "--key", "k", "--weight", "w", "-o", f"{name}.sketch")
    change = ["decode", "b.sketch", "--minus", "a.sketch", *JSON]
    unnamed = cli(*change)
    assert list(unnamed.json["items"][0]) == ["fingerprint", "estimate", "low", "high"]
    assert len(unnamed.json["items"][0]["fingerprint"]) == 16
    assert "--data" in unnamed.err
    assert cli(*change, "--data", "b.parquet").totals == {"light": 1}
    wrong = cli("decode", "b.sketch", "--data", "a.parquet", "--exact", status=1)
    assert "is not the data of the sketch" in wrong.err


def test_decode_exact_reads_the_data_as_the_sketch_did(cli):
    cli("encode", BABYNAMES, *NAMES, "--where", "sex=F", "-o", "f.sketch")
    exact = cli("decode", "f.sketch", "--data", BABYNAMES, "--exact", *JSON)
    direct = cli("top", BABYNAMES, *NAMES, "--where", "sex=F", "--exact", *JSON)
    assert exact.json["items"] == direct.json["items"]
    assert exact.json["exact"]
    assert "cannot change" in cli("decode", "f.sketch", "--where", "sex=M", status=2).err


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (-5, "-5"),
        (2**64 - 1, str(2**64 - 1)),
        ("a,b", "a,b"),
        ("", ""),
        (" a ", '" a "'),
        (None, "null"),
        (0.1, "0.1"),
        (True, "true"),
        (b"\xff", "ff"),
        (Decimal("1.5"), "1.50"),
        (dt.date(2024, 2, 29), "2024-02-29"),
        (dt.datetime(2024, 2, 29, 1, tzinfo=dt.UTC), "2024-02-29T02:00:00+01:00"),
        (dt.timedelta(seconds=-90), "-90"),
        (("Mary", 3), "Mary,3"),
        (("a,b", None), '["a,b", null]'),
    ],
)
def test_query_reads_keys_in_the_sketchs_type(cli, tmp_path, key, text):
    sketch_of([key], [7], k=1).save(tmp_path / "s.sketch")
    (item,) = cli("query", "s.sketch", text, *JSON).json["items"]
    assert item["estimate"] == 7
    shown = item["key"] if isinstance(item["key"], str) else json.dumps(item["key"])
    assert cli("query", "s.sketch", *JSON, "--", shown).json["items"] == [item]


def test_query_refuses_a_key_of_another_type(cli, tmp_path):
    sketch_of([1]).save(tmp_path / "s.sketch")
    for text in ("one", "1.5"):
        assert "keys of this sketch are integer" in cli("query", "s.sketch", text, status=2).err


def test_info_describes_a_sketch(cli):
    cli("encode", BABYNAMES / "decade=1880", *NAMES, "-k", "7", "-o", "s.sketch")
    fields = cli("info", "s.sketch", *JSON).json
    assert (fields["k"], fields["key"], fields["format_version"]) == (7, ["name"], 1)
    assert f"rows            {fields['rows']:,}\n" in cli("info", "s.sketch").out


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["nope", "--key", "k"], 1, "nope: no such file"),
        (["a.parquet", "--key", "kk"], 2, "The columns are: k, w"),
        (["a.parquet"], 2, "Name the key"),
        (["a.parquet", "--key", "w", "--weight", "k"], 1, "must be a number"),
        (["a.parquet", "--key", "k", "--weight", "w"], 1, "NaN"),
        (["a.txt", "--key", "k"], 1, "a.txt is not a Parquet file"),
        (["a.parquet", "--key", "k", "-k", "0"], 2, "k must be"),
        (["a.parquet", "--key", "k", "--epsilon", "2"], 2, "epsilon must be"),
        (["a.parquet", "--key", "k", "-k", "400000000", "--epsilon", "1"], 2, "of memory"),
        (["a.parquet", "--key", "k", "-o", "a.parquet"], 2, "would replace the data"),
        (["a.parquet", "--key", "k", "-o", "a.txt/x"], 1, "not a writable folder"),
    ],
)
@pytest.mark.parametrize("command", ["top", "encode"])
def test_bad_input_is_one_message_and_no_output(cli, tmp_path, command, arguments, status, cause):
    write(tmp_path / "a.parquet", k=["x"], w=[float("nan")])
    (tmp_path / "a.txt").write_text("some words")
    output = [] if "-o" in arguments else ["-o", "out"]
    run = cli(command, *output, *arguments, status=status)
    assert cause in run.err
    assert (run.out, run.err.count("\n")) == ("", 1)
    assert sorted(os.listdir(tmp_path)) == ["a.parquet", "a.txt"]


def test_an_unquoted_glob_after_minus_is_caught(cli):
    assert "Quote a glob" in cli("decode", "a", "--minus", "b", "c", status=2).err


def test_every_job_in_the_project_runs(cli, tmp_path):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    (tmp_path / "data").symlink_to(ROOT / "data")
    printed = [cli("submit", job).out for job in sorted((tmp_path / "jobs").glob("*.toml"))]
    assert "Michael" in "".join(printed)
    assert "Jessica" in (tmp_path / "out" / "what-changed.html").read_text("utf-8")
    assert distsketch.load(tmp_path / "out" / "centuries.sketch").decode(1).estimates[0] < -4e6


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_every_help_has_an_example(cli, command):
    assert " ".join(["distsketch", *command]) in cli(*command, "--help").out.split("Example:")[1]


def test_help_shows_no_python_types(cli):
    assert "  DATASET  Parquet" in cli("top", "--help").out


def test_top_of_a_folder_of_sketches_points_to_decode(cli, tmp_path):
    (tmp_path / "days").mkdir()
    distsketch.Sketch(k=1).save(tmp_path / "days" / "day=1.sketch")
    assert "distsketch decode" in cli("top", "days", status=1).err


def test_version(cli):
    assert cli("--version").out == f"distsketch {distsketch.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numba", "dask", "pyarrow", "numpy"}),
        (["top", BABYNAMES, *NAMES], {"pandas", "distributed"}),
    ],
)
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not imported & unwanted


def test_progress_shows_on_a_terminal_and_stays_out_of_the_result():
    ours, theirs = pty.openpty()
    command, screen = [*COMMAND, "top", BABYNAMES, *NAMES, *JSON], b""
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                screen += chunk
        assert json.load(run.stdout)["items"][0]["key"] == "James"
    os.close(ours)
    assert b"Counting" in screen
