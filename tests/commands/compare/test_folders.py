import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsketch import DistsketchError, compare, encode


@pytest.mark.parametrize(
    ("text", "value", "type_", "equal"),
    [
        (2**53 + 1, 2.0**53, pa.float64(), False),
        (2**24 + 1, 2.0**24, pa.float32(), False),
        (2**53, 2.0**53, pa.float64(), True),
        (10**20, 1e20, pa.float32(), True),
        ("0.1", 0.1, pa.float32(), True),
    ],
)
def test_an_integer_in_a_path_is_not_rounded_to_a_float(tmp_path, text, value, type_, equal):
    (tmp_path / f"k={text}").mkdir()
    pq.write_table(pa.table({"id": [1]}), tmp_path / f"k={text}" / "part.parquet")
    other = pa.table({"id": [1], "k": pa.array([value], type_)})
    assert compare(tmp_path, other).equal == equal


def test_an_emptied_table_keeps_its_columns(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    table = pa.table({"id": [1]})
    deltalake.write_deltalake(tmp_path, table)
    deltalake.DeltaTable(tmp_path).delete()
    assert compare(table, tmp_path).counts["removed"] == 1
    assert compare(tmp_path, tmp_path).equal
    assert not compare(pa.table({"other": [1]})[:0], tmp_path).equal


def test_a_file_with_only_an_unnamed_index_has_no_columns(tmp_path):
    pq.write_table(pa.table({"__index_level_0__": [1]}), tmp_path / "index.parquet")
    with pytest.raises(DistsketchError, match="no columns"):
        compare(tmp_path, pa.table({"id": [1]}))


def test_a_folder_that_only_names_a_side_is_no_column(tmp_path):
    rows = pa.table({"id": [1, 2], "v": [3, 4]})
    first, second = tmp_path / "day=1", tmp_path / "day=2"
    for folder in (first, second):
        (folder / "hour=5").mkdir(parents=True)
        pq.write_table(rows, folder / "hour=5" / "part.parquet")
    for after in (second, second / "*" / "*.parquet", second / "hour=5" / "part.parquet"):
        comparison = compare(first, after, "id")
        assert comparison.equal
        assert "'day'" in comparison.notes[0]
    assert compare(first / "hour=5", rows).equal
    assert compare(first, rows).unmatched == {"before": ["hour"], "after": []}
    assert compare(first, second, ignore="day").notes == []
    # Where the other side has the column in its own right, it is compared.
    assert compare(first, tmp_path).counts == {"removed": 0, "added": 2, "changed": 0}
    stored = rows.append_column("day", [[1, 2]])
    assert compare(first / "hour=5", stored, "id").columns == {"day": 1}

    with pytest.raises(DistsketchError, match=r"day=1 and day=2.*--ignore day"):
        compare(encode(first, rows=True), second)
    assert compare(encode(first, rows=True, ignore="day"), second).equal
    assert compare(encode(tmp_path / "day=*", rows=True), first).counts["removed"] == 2


def test_where_chooses_among_row_sketches_by_label(tmp_path):
    data, sketches = tmp_path / "data", tmp_path / "sketches"
    pq.write_to_dataset(pa.table({"id": [1, 2, 3, 4], "day": [1, 2, 2, 3]}), data, ["day"])
    sketches.mkdir()
    for day in (1, 2, 3):
        encode(data, rows=True, id="id", where=f"day={day}").save(sketches / f"day={day}.sketch")
    for where, rows in ((None, 4), ("day=2", 2), ("day>=2", 3)):
        for sides in ((sketches, data), (data, sketches), (sketches, sketches)):
            comparison = compare(*sides, where=where)
            assert (comparison.equal, comparison.rows["before"]) == (True, rows)
            assert not any("does not act" in note for note in comparison.notes)
    # A filter that chose partitions says which part of the data a sketch stands for.
    assert compare(sketches / "day=2.sketch", data).equal
    assert compare(sketches / "day=2.sketch", data, where="true").counts["added"] == 2
    with pytest.raises(DistsketchError, match="None of the 3 sketches passes day=9"):
        compare(sketches, data, where="day=9")


def test_small_files_of_several_types_are_compared_as_they_are(tmp_path):
    parts = [pa.array(["a", "b"]), pa.array(["c"]), pa.array(["d", None]).dictionary_encode()] * 2
    for number, part in enumerate(parts):
        ids = pa.array(range(10 * number, 10 * number + len(part)), pa.int8() if number else None)
        pq.write_table(pa.table({"id": ids, "v": part}), tmp_path / f"{number}.parquet")
    whole = pa.table(
        {"id": [0, 1, 10, 20, 21, 30, 31, 40, 50, 51], "v": [*"abcd", None, *"abxd", None]}
    )
    for before in (tmp_path, encode(tmp_path, rows=True, id="id")):
        assert [item["after"] for item in compare(before, whole, "id").items] == [
            {"id": 40, "v": "x"}
        ]
