import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch import DistsketchError, compare


def sketch(source, **options):
    return distsketch.encode(source, rows=True, **options)


def grid(values):
    columns = {f"c{number}": column for number, column in enumerate(values.T)}
    return pa.table({"id": np.arange(len(values)), **columns})


def edited(rows, columns, edits):
    """Return two tables, and the counts by column. Each edit is so many rows, of so many cells."""
    random, start = np.random.default_rng(rows), 0
    old, changes = random.integers(0, 100, (rows, columns)), np.zeros((rows, columns), int)
    for number, cells in edits:
        changes[start : start + number, :cells] = 1
        start += number
    changes = random.permuted(changes, axis=1)
    counts = {f"c{i}": total for i, total in enumerate(changes.sum(axis=0).tolist()) if total}
    return grid(old), grid(old + changes), counts


@pytest.mark.parametrize(
    ("rows", "columns", "edits"),
    [
        (20_000, 4, [(20_000, 3)]),
        (20_000, 9, [(10_000, 1), (7500, 2), (2500, 9)]),
        (3000, 400, [(2000, 1), (500, 2), (490, 8), (10, 400)]),
    ],
)
def test_two_sketches_tell_the_columns_exactly(rows, columns, edits):
    before, after, counts = edited(rows, columns, edits)
    stored = sketch(before, id="id")
    comparison = compare(stored, sketch(after, id="id"))
    assert (comparison.complete, comparison.columns) == (True, counts)
    assert comparison.counts["changed"] == rows
    assert len(stored.to_bytes()) <= 2_000_000


def test_where_they_cannot_they_say_that_the_columns_are_estimates():
    before, after, counts = edited(15_000, 9, [(15_000, 5)])
    comparison = compare(sketch(before, id="id"), after)
    assert (comparison.complete, comparison.counts["changed"]) == (False, 15_000)
    assert "differ: 15,000 changed" in comparison.summary
    assert "those by column are estimates" in comparison.summary
    assert comparison.columns == pytest.approx(counts, rel=0.2)
    for name, (low, high) in comparison.intervals["columns"].items():
        assert 0 < low < counts[name] < high <= 15_000
    assert compare(before, after, "id").columns == counts


def test_past_the_capacity_counts_are_estimates_and_items_a_sample():
    ids = np.arange(300_000)
    before = pa.table({"id": ids, "a": ids, "b": ids})
    after = pa.table({"id": ids, "a": ids + (ids % 3 == 0), "b": ids}).slice(30_000)
    stored = sketch(before, id="id")
    comparison = compare(stored, after)
    assert (comparison.equal, comparison.complete) == (False, False)
    truth = {"removed": 30_000, "added": 0, "changed": 90_000}
    assert comparison.counts == pytest.approx(truth, rel=0.05, abs=1)
    for change, (low, high) in comparison.intervals["counts"].items():
        assert low <= truth[change] <= high < truth[change] + 5000
    assert comparison.columns == {"a": comparison.counts["changed"]}
    assert "estimates" in comparison.summary
    for item in comparison.items:
        assert item["change"] == "removed" or item["after"]["id"] % 3 == 0
    apart = compare(stored, sketch(after, id="id"))
    assert (apart.counts, apart.columns) == (comparison.counts, comparison.columns)
    for option in ("all", "exact"):
        with pytest.raises(DistsketchError, match=f"--{option} needs two datasets"):
            compare(stored, after, **{option: True})


def test_a_kind_that_the_sample_missed_is_not_shown_as_absent():
    ids = np.arange(100_000)
    before = pa.table({"id": ids, "v": ids})
    after = pa.table({"id": np.where(ids < 3, -ids - 1, ids), "v": ids + 1})
    comparison = compare(sketch(before, id="id"), after)
    low, high = comparison.intervals["counts"]["removed"]
    assert low == 0 < comparison.counts["removed"] <= 3 < high
    assert f"up to {high:,} removed" in comparison.summary


def test_all_lists_what_a_sketch_recovered():
    before, after, _ = edited(100, 2, [(60, 1)])
    listed = compare(sketch(before, id="id"), after, all=True).to_arrow()
    assert listed["after.id"].to_pylist() == list(range(60))


def test_added_rows_that_are_at_hand_take_no_room():
    before, after, counts = edited(30_000, 9, [(1000, 9)])
    comparison = compare(sketch(before[:2000], id="id"), after)
    assert comparison.counts == {"removed": 0, "added": 28_000, "changed": 1000}
    assert (comparison.complete, comparison.columns) == (True, counts)


BEFORE = pa.table({"id": [1, 2, 3], "price": [1.001, 2.0, 3.0], "seen": [1, 2, 3]})
AFTER = pa.table({"COST": [1.0, 2.5, 3.0], "ID": [1, 2, 3], "seen": [7, 8, 9]})
OPTIONS = {"id": "id", "round": 2, "ignore": "seen", "rename": "price=cost"}


def test_only_the_side_that_is_data_is_shown_and_it_is_read_as_the_sketch_was():
    changed = {"change": "changed", "columns": ["price"]}
    first = compare(sketch(BEFORE, **OPTIONS), AFTER, rename="price=cost")
    assert first.items == [changed | {"after": {"id": 2, "price": 2.5}}]
    for stored in (sketch(AFTER, **OPTIONS), sketch(AFTER, id="id", round=2, ignore="seen")):
        second = compare(BEFORE, stored, **OPTIONS)
        assert second.items == [changed | {"before": {"id": 2, "price": 2.0}}]
    assert compare(sketch(BEFORE, **OPTIONS), sketch(AFTER, **OPTIONS)).items == [changed]


def test_a_sketch_that_left_rows_out_needs_to_be_told_how_to_read_the_data():
    some = sketch(BEFORE, where="seen>1")
    with pytest.raises(DistsketchError, match=r"add --where 'seen>1'.*add --where true"):
        compare(some, BEFORE)
    filtered = compare(some, BEFORE, where="seen>1")
    assert (filtered.equal, filtered.rows["after"]) == (True, 2)
    assert compare(some, BEFORE, where="true").counts["added"] == 1
    export = BEFORE[1:].drop_columns("seen")
    assert compare(sketch(BEFORE, where="seen>1", ignore="seen"), export).equal

    renamed = BEFORE.rename_columns(["id", "price", "met"])
    with pytest.raises(DistsketchError, match="add --where true"):
        compare(BEFORE, sketch(renamed, where="met>1"), rename="seen=met")
    assert compare(BEFORE, sketch(renamed, where="met>1"), rename="seen=met", where="seen>1").equal


def test_a_column_that_only_a_sketch_has_is_a_difference():
    comparison = compare(sketch(BEFORE, id="id"), BEFORE.drop_columns("seen"))
    assert (comparison.equal, comparison.complete) == (False, False)
    assert comparison.unmatched == {"before": ["seen"], "after": []}
    assert "could not be compared" in comparison.summary


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (None, {"id": "seen"}, "ids differ"),
        (None, {"round": 1}, "--round differs"),
        (None, {"ignore": "seen"}, "cannot be taken out"),
        ({}, {}, "ids differ"),
        ({"id": "id", "round": 1}, {}, "--round differs"),
        ({"id": "id"}, {"where": "id>1"}, "cannot be filtered"),
        ({"id": "id"}, {"rename": ["price=seen", "seen=price"]}, "--rename"),
    ],
)
def test_options_that_a_sketch_cannot_honour_are_refused(other, options, message):
    after = BEFORE if other is None else sketch(BEFORE, **other)
    with pytest.raises(DistsketchError, match=message):
        compare(sketch(BEFORE, id="id"), after, **options)


def test_sketches_of_partitions_merge_into_that_of_the_whole(cli):
    pq.write_table(BEFORE, "whole.parquet")
    for name, part in (("a", BEFORE[:1]), ("b", BEFORE[1:].select([2, 1, 0]))):
        pq.write_table(part, f"{name}.parquet")
        cli("encode", f"{name}.parquet", "--rows", "--id", "id", "-o", f"parts/{name}.sketch")
    cli("merge", "parts", "-o", "all.sketch")
    for stored in ("all.sketch", "parts", "parts/*.sketch"):
        cli("compare", stored, "whole.parquet")
    cli("merge", "all.sketch", "--minus", "parts/a.sketch", "-o", "rest.sketch")
    cli("compare", "rest.sketch", "b.parquet")
    assert "twice" in cli("merge", "all.sketch", "parts/a.sketch", "-o", "x.sketch", status=1).err
    facts = cli("info", "all.sketch", "--format", "json").json
    assert (facts["format_version"], facts["rows"], facts["id"]) == (2, 3, ["id"])
    assert "price, seen" in cli("info", "all.sketch").out


def test_the_two_kinds_of_sketch_are_not_taken_for_each_other(cli):
    pq.write_table(BEFORE, "t.parquet")
    cli("encode", "t.parquet", "--rows", "-o", "rows.sketch")
    cli("encode", "t.parquet", "--key", "id", "-o", "keys.sketch")
    for command in (
        ["decode", "rows.sketch"],
        ["query", "rows.sketch", "1"],
        ["diff", "rows.sketch", "rows.sketch"],
        ["merge", "keys.sketch", "rows.sketch", "-o", "x.sketch"],
    ):
        assert "row sketch" in cli(*command, status=1).err
    for command in (["compare"], ["merge", "-o", "x.sketch"]):
        assert "totals by key" in cli(*command, "rows.sketch", "keys.sketch", status=1).err


@pytest.mark.parametrize("name", ["2024/part.parquet", "part.parq", "000000_0"])
def test_a_sketch_kept_beside_the_data_does_not_stand_in_for_it(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    pq.write_table(BEFORE[:2], tmp_path / name)
    sketch(BEFORE).save(tmp_path / "kept.sketch")
    comparison = compare(tmp_path / "kept.sketch", tmp_path)
    assert comparison.counts == {"removed": 1, "added": 0, "changed": 0}


def test_a_folder_of_sketches_may_hold_notes_and_hidden_files(tmp_path):
    sketch(BEFORE).save(tmp_path / "kept.sketch")
    (tmp_path / "._kept.sketch").write_text("left by a file manager")
    (tmp_path / "day=1.txt").write_text("sent on Monday")
    assert compare(tmp_path, BEFORE).equal


def test_what_a_sketch_overlooks_is_told_unless_it_was_asked_for():
    stored = sketch(BEFORE, ignore="seen", round=2)
    ignored, rounded = compare(stored, BEFORE).notes
    assert "'seen'" in ignored
    assert "--round 2" in rounded
    assert compare(stored, BEFORE, ignore="SEEN", round=2).notes == []


def test_text_is_not_compared_with_a_sketch_of_lists_whose_types_it_cannot_know(tmp_path):
    table = pa.table({"id": [1], "tags": [[1, 2]]})
    (tmp_path / "export.jsonl").write_text('{"id": 1, "tags": [1, 2]}\n')
    assert compare(table, tmp_path / "export.jsonl").equal
    with pytest.raises(DistsketchError, match="lists in the column 'tags'"):
        compare(sketch(table), tmp_path / "export.jsonl")
    assert compare(sketch(table, ignore="tags"), tmp_path / "export.jsonl").equal
