import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsketch import DistsketchError, compare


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
