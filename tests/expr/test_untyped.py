"""Text with no type: the names of folders, and any column that a dataset calls untyped."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pytest

import distsketch
from distsketch import DistsketchError
from distsketch.expr.query import Query
from distsketch.expr.untyped import key_type, spelled_type
from tests.helpers import ROOT, as_dict, totals, write

EXPORTS = ROOT.parent / "shared" / "data" / "exports"
FIELDS = {
    "id": ["007", "7", "9007199254740993", None],
    "quantity": ["2", "+3", "10", None],
    "price": ["0.10", "2.6", "1e2", "5"],
    "at": ["2024-01-31 23:59:59", "2024-02-01T00:00:00+09:00", "2024-02-02", None],
    "seen": ["true", "False", None, "true"],
    "size": ["5", "NA", "12", "0x10"],
}


def batch(key="id", weight=None, where=None, rows=slice(None)):
    columns = {name: pa.array(texts)[rows] for name, texts in FIELDS.items()}
    query = Query.of(key, weight, where).resolved(columns, "", lambda _: [pa.string()], columns)
    return query.batch(columns, "the file")


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("id", FIELDS["id"]),
        ("left(id, 2)", ["00", "7", "90", None]),
        ("id + 1", [8, 8, 9007199254740994, None]),
        ("quantity * price", [Decimal("0.2"), Decimal("7.8"), 1000, None]),
        ("quantity // 4", [0, 0, 2, None]),
        ("coalesce(quantity, 0)", [2, 3, 10, 0]),
        ("date(at)", [dt.date(2024, 1, 31), dt.date(2024, 2, 1), dt.date(2024, 2, 2), None]),
        ("hour(at + interval 1 hour)", [0, 1, 1, None]),
        ("if(seen, price, 0)", [Decimal("0.1"), 0, 0, 5]),
    ],
)
def test_a_value_is_read_as_its_context_needs_whatever_rows_are_beside_it(key, expected):
    assert batch(key).keys[0].to_pylist() == expected
    alone = [batch(key, rows=slice(row, row + 1)).keys[0][0].as_py() for row in range(4)]
    assert alone == expected


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("at >= '2024-02-01'", [1, 2]),
        ("at between '2024-01-31' and '2024-02-01'", [0, 1]),
        ("at=2024-02-02T00:00", [2]),
        ("price > 2.5", [1, 2, 3]),
        ("3 <= quantity", [1, 2]),
        ("id = '7'", [1]),
        ("id = 9007199254740992", []),
        ("size in (5, 16, 'NA')", [0, 1]),
        ("size != 5", [1, 2, 3]),
        ("nullif(size, 'NA') > 6 and size != '0x10'", [2]),
        ("seen", [0, 3]),
        ("seen=false", [1]),
    ],
)
def test_a_comparison_reads_the_kind_of_its_other_side(where, rows):
    assert batch("price", where=where).keys[0].to_pylist() == [FIELDS["price"][r] for r in rows]


def test_a_weight_is_an_exact_decimal():
    assert batch(weight="price").weights.to_pylist() == [Decimal("0.1"), Decimal("2.6"), 100, 5]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weight": "size"}, "'NA' is not a number"),
        ({"weight": "size", "where": "size!=NA"}, "'0x10' is not a number"),
        ({"key": "price // 2"}, "whole numbers"),
        ({"key": "(price * 2)::text"}, "no fixed number of places"),
        ({"where": "(price > quantity)"}, "neither side has a type"),
        ({"where": "at > 2024-02-01T00:00Z"}, "'2024-01-31 23:59:59' has no offset"),
    ],
)
def test_what_does_not_read_so_is_an_error(options, cause):
    with pytest.raises(DistsketchError, match=cause):
        batch(**options)


@pytest.mark.parametrize(
    ("texts", "spelled", "as_key"),
    [
        (["9", "10.0"], pa.int64(), pa.int64()),
        (["01", "1"], pa.string(), pa.string()),
        (["1.1", "2"], pa.float64(), pa.string()),
        (["9", "9.0", "2.5"], pa.float64(), pa.float64()),
        (["1.10"], pa.string(), pa.string()),
        (["9007199254740993", "0.5"], pa.string(), pa.string()),
        (["True", "false"], pa.bool_(), pa.string()),
        (["2024-02-30"], pa.string(), pa.string()),
        (["2024-02-01 00:00:00"], pa.timestamp("ns"), pa.string()),
    ],
)
def test_a_column_has_a_type_only_if_each_value_is_spelled_as_that_type_is(texts, spelled, as_key):
    assert (spelled_type(texts), key_type(texts)) == (spelled, as_key)


def folders(root, weights):
    for name, weight in weights.items():
        write(root / f"p={name}" / "a.parquet", w=[weight])
    return root


def changes(before, after, key="p"):
    return as_dict(distsketch.diff(before, after, key=key, weight="w"))


@pytest.mark.parametrize(
    ("after", "expected"),
    [
        ({"9.0": 1, "10.0": 2, "NULL": 3}, {10: -3, None: 3}),
        ({"9.0": 1, "10.0": 5, "2.5": 3}, {2.5: 3}),
        ({"9": 1, "10": 5, "09": 3}, {"09": 3}),
    ],
)
def test_folders_that_spell_one_number_are_one_key_on_both_sides(tmp_path, after, expected):
    before = folders(tmp_path / "a", {"9": 1, "10": 5})
    assert changes(before, folders(tmp_path / "b", after)) == expected


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("true", True),
        ("2.50", 2.5),
        ("01", 1),
        ("2024-03-01 00%3A00%3A00", dt.datetime(2024, 3, 1)),
    ],
)
def test_a_folder_is_read_in_the_type_of_the_other_side(tmp_path, name, value):
    table, after = pa.table({"p": [value], "w": [1]}), folders(tmp_path, {name: 3})
    assert changes(table, after) == {value: 2}
    assert changes(distsketch.encode(table, key="p", weight="w"), after) == {value: 2}


def test_the_folder_null_is_null_unless_the_file_holds_that_text(tmp_path):
    root = folders(tmp_path / "a", {"x": 1, "NULL": 2})
    assert totals(root, "p", "w", where="p is null") == {None: 2}
    for value in ("NULL", None):
        write(tmp_path / "b" / "p=NULL" / "a.parquet", p=pa.array([value], pa.string()))
        assert totals(tmp_path / "b", "p", where="p is null or p = 'NULL'") == {value: 1}


def test_a_row_sketch_tells_two_spellings_of_a_number_apart(cli, tmp_path):
    folders(tmp_path / "a", {"1.10": 1})
    folders(tmp_path / "b", {"1.1": 1})
    for side in "ab":
        cli("encode", side, "--rows", "-o", f"{side}.sketch")
        cli("compare", f"{side}.sketch", side)
    for pair in (("a.sketch", "b.sketch"), ("a.sketch", "b"), ("a", "b.sketch"), ("a", "b")):
        cli("compare", *pair, status=3)
    write(tmp_path / "typed.parquet", w=[1], p=[Decimal("1.10")])
    cli("encode", "typed.parquet", "--rows", "-o", "typed.sketch")
    for side in ("a", "a.sketch", "b"):
        cli("compare", "typed.sketch", side)


@pytest.mark.skipif(not EXPORTS.exists(), reason="The shared data is absent.")
def test_the_exports_of_other_systems_give_their_answers(cli):
    stores = EXPORTS / "float_folders"
    assert changes(stores / "mon", stores / "tue", "store") == {10: -3, None: 3}
    days = "day between '2024-03-01' and '2024-03-02'"
    assert totals(EXPORTS / "timestamp_folders", "k", "w", where=days) == {"a": 21}
    nulls = EXPORTS / "null_folders"
    assert totals(nulls / "by_store", "id", "w", where="store is null") == {3: 300}
    for folder in ("by_store", "by_tier"):
        cli("compare", nulls / folder, nulls / "src.parquet")
    cities = totals(EXPORTS / "binary_text" / "t.parquet", "cast(city as text)")
    assert cities == {"Oslo": 2, "Lima": 1}
    old = EXPORTS / "polars_statistics"
    assert totals(old / "decimal.parquet", "amount < 0", where="amount<0") == {True: 10}
    assert totals(old / "nan.parquet", "x", where="x=1") == {1: 200_000}
