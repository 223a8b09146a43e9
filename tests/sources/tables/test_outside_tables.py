"""Tables and folders that other systems wrote."""

import datetime as dt
import json

import pytest

import distsketch
from distsketch import DistsketchError
from tests.helpers import totals


def test_each_table_has_the_rows_that_its_own_project_expects(shared):
    for case in json.loads((shared / "tables/expected.json").read_text()):
        found = totals(shared / "tables" / case["path"], case["key"], n=10_000)
        counts = {"null" if key is None else str(key): rows for key, rows in found.items()}
        assert counts == case["counts"], case["path"]


def test_variants_and_local_times(shared):
    variants = shared / "tables/delta-variant"
    assert distsketch.compare(variants, variants).equal
    assert sum(totals(variants, "v.value").values()) == 102
    local = dt.datetime(2021, 9, 8, 11, 11, 11)
    assert totals(shared / "tables/delta-timestamp-partition", "as_timestamp") == {
        local: 2,
        None: 1,
    }


def test_the_output_of_a_spark_stream(shared):
    assert totals(shared / "exports/spark_stream", weight="w") == {"a": 5, "b": 3}


@pytest.mark.parametrize(
    ("path", "key", "cause"),
    [
        (
            "tables/iceberg-size-in-manifest",
            "partition_col",
            r"\d+ bytes, but its table records \d+",
        ),
        ("tables/iceberg-unnumbered-metadata", "id", "vfinal.metadata.json has no number"),
        ("exports/hive_acid", "k", "Hive ACID"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(shared, path, key, cause):
    with pytest.raises(DistsketchError, match=cause):
        totals(shared / path, key)
