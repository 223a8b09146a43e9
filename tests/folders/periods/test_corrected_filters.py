"""A folder stays incremental where a filter means what it did, and not where it was corrected."""

from dataclasses import replace

import pytest

import distsketch
from distsketch.expr.filters import Filter
from distsketch.sketch import file
from distsketch.storage.location import Location
from tests.helpers import write


@pytest.mark.parametrize(
    ("text", "recipe"),
    [
        (" n >= 5 ", ["n", "greater_equal", "5"]),
        ("\"two words\"<>'it''s'", ["two words", "not_equal", "it's"]),
        ("n IS NOT NULL", ["n", "is_valid", ""]),
        ("n > 1 and n < 3", ["n > 1 and n < 3", "", ""]),
    ],
)
def test_a_filter_is_identified_as_in_the_released_format(text, recipe):
    assert Filter(text).recipe == recipe


@pytest.mark.parametrize(
    ("where", "is_corrected"),
    [
        ("n>1", False),
        ("f<1", False),
        ("(f>1)", False),
        ("z>'9'", False),
        ("at>=2024-01-01", False),
        ("f>1", True),
        ("z>9", True),
        ("at>='2024-01-01'", True),
        ("store is not null", True),
    ],
)
def test_only_a_period_whose_filter_was_corrected_is_made_again(cli, tmp_path, where, is_corrected):
    folder = tmp_path / "d" / "day=1" / "at=2024-01-01 00%3A00%3A00"
    for store in ("x", "NULL"):
        columns = {"k": [1, 2], "n": [2, 2], "f": [0.0, 2.0], "z": ["10", "90"]}
        write(folder / f"store={store}" / "a.parquet", **columns)
    command = ["encode", "d", "--key", "k", "--by", "day", "--where", where, "-o", "s"]
    cli(*command)
    # As the release left it, with no word of corrections and no index.
    path = tmp_path / "s" / "day=1.sketch"
    contents = file.read(Location.of(path))
    period = contents.origin.period
    types = tuple(text for text in period.partition_types if text.endswith(" string"))
    origin = replace(contents.origin, period=replace(period, partition_types=types))
    distsketch.Sketch.holding(replace(contents, origin=origin)).save(path)
    (tmp_path / "s" / ".index.json").unlink(missing_ok=True)
    assert ("1 unchanged" not in cli(*command).err) == is_corrected
    assert "1 unchanged" in cli(*command).err
