"""The race, run small so that it cannot rot. Nothing here is timed."""

from pathlib import Path

import pytest

from benchmarks import speed, text
from benchmarks.contenders import CONTENDERS, ENGINES, OURS
from benchmarks.datasets import NAMED, shop_text
from benchmarks.questions import QUESTIONS

SCALE = 0.001


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("race")


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda each: f"{each.data}: {each.name}")
def test_the_contenders_agree(root, question):
    folder = NAMED[question.data](root, SCALE)
    answers = {name: CONTENDERS[name](folder, question) for name in (OURS, *ENGINES)}
    # An engine lists keys whose total is zero, where there are too few others.
    answers = {name: [row for row in rows if row[-1]] for name, rows in answers.items()}
    assert answers["DuckDB"]
    for name, answer in answers.items():
        assert speed.is_true(answer, answers["DuckDB"], grouped=bool(question.per)), name


def test_only_a_tie_for_last_place_may_differ():
    truth = [["a", 9], ["b", 5]]
    assert speed.is_true([["a", 9], ["c", 5]], truth)
    assert not speed.is_true([["a", 8], ["b", 5]], truth)
    assert not speed.is_true([["b", 5], ["c", 5]], truth)
    assert not speed.is_true([["a", 9]], truth)


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="memory is read from /proc")
def test_a_race_makes_its_tables(root):
    times, memory = speed.race(speed.Plan(root, runs=1, scale=SCALE), ["int"])
    assert "| ClickHouse | DuckDB | Polars |" in times
    assert "| int | int |" in times
    assert "| int |" in memory


@pytest.mark.parametrize("ending", text.FILES)
def test_the_contenders_agree_on_text(root, ending):
    file, question = shop_text(root, 8000, ending), text.QUESTION
    answers = {name: CONTENDERS[name](file, question) for name in (OURS, *ENGINES)}
    assert len(answers["DuckDB"]) == question.n
    assert all(speed.is_true(answer, answers["DuckDB"]) for answer in answers.values())
