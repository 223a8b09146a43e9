import datetime as dt
import uuid
from collections import Counter
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distsketch
from distsketch import DistsketchError, compare

NONE = {"removed": 0, "added": 0, "changed": 0}


def table(**columns):
    return pa.table(columns)


def written(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(data, path)
    return path


def sketch(source, **options):
    return distsketch.encode(source, rows=True, **options)


def brief(comparison):
    return [
        (item["change"], (item.get("before") or item["after"])["id"], item.get("columns"))
        for item in comparison.items
    ]


@pytest.mark.parametrize(
    ("pair", "options", "expected"),
    [
        ("spark_calendars", {}, []),
        ("int96_and_zoned", {}, []),
        ("two_systems", {}, [("changed", 3, ["price"])]),
        ("nested", {}, [("changed", 2, ["place"]), ("changed", 3, ["tags"])]),
        (
            "zero_null_and_twice",
            {},
            [("changed", 2, ["v"]), ("removed", 1, None), ("added", 3, None)],
        ),
        ("float_widths", {"round": 2}, [("changed", 9, ["v"])]),
    ],
)
def test_each_outside_pair_gives_its_answer(shared, pair, options, expected):
    before, after = (shared / "pairs" / pair / f"{side}.parquet" for side in ("before", "after"))
    comparison = compare(before, after, "id", **options)
    assert (brief(comparison), comparison.equal) == (expected, not expected)
    apart = compare(sketch(before, id="id", **options), sketch(after, id="id", **options))
    assert (apart.counts, apart.columns) == (comparison.counts, comparison.columns)


rows = st.lists(
    st.tuples(
        st.sampled_from([None, *range(8)]),
        st.sampled_from([None, 0, 1]),
        st.sampled_from([None, "", "a"]),
        st.sampled_from([None, [], [0]]),
    ),
    max_size=15,
)
SCHEMA = pa.schema({"id": pa.int64(), "n": pa.int64(), "t": pa.string(), "l": pa.list_(pa.int64())})


@settings(max_examples=15)
@given(rows, rows, rows)
def test_random_edits_agree_with_duckdb_whichever_side_is_a_sketch(kept, lost, gained):
    old, new = (
        pa.Table.from_pylist([dict(zip(SCHEMA.names, r, strict=True)) for r in side], SCHEMA)
        for side in (kept + lost, gained + kept)
    )
    with duckdb.connect() as engine:
        engine.register("old", old), engine.register("new", new)
        gone = engine.sql("from old except all from new").fetchall()
        come = engine.sql("from new except all from old").fetchall()
    changed = (Counter(row[0] for row in gone) & Counter(row[0] for row in come)).total()
    comparison = compare(old, new, "id", n=100)
    counts = {"removed": len(gone) - changed, "added": len(come) - changed, "changed": changed}
    assert (comparison.counts, comparison.equal) == (counts, counts == NONE)
    for side, expected in (("before", gone), ("after", come)):
        listed = [tuple(item[side].values()) for item in comparison.items if side in item]
        assert sorted(listed, key=repr) == sorted(expected, key=repr)
    cells = [
        name
        for item in comparison.items[:changed]
        for name in SCHEMA.names
        if item["before"][name] != item["after"][name]
    ]
    assert comparison.columns == Counter(cells)
    for other in (new, sketch(new, id="id")):
        apart = compare(sketch(old, id="id"), other)
        assert (apart.counts, apart.columns, apart.complete) == (counts, comparison.columns, True)
    assert compare(old, new).counts == {"removed": len(gone), "added": len(come), "changed": 0}


def test_two_systems_store_one_table_differently():
    token, noon = uuid.UUID(int=7), dt.datetime(2024, 3, 1, 12)
    before = table(id=[1, 2**53 + 1], token=[token, None], price=[0.1, 3.0], at=[noon, noon])
    after = table(
        AT=pa.array([noon, noon], pa.timestamp("ms", "Asia/Tokyo")),
        cost=[Decimal("3.10"), Decimal("0.10")],
        Token=[None, str(token)],
        ID=[Decimal(2**53 + 1), Decimal(1)],
    )
    comparison = compare(before, after, "id", rename={"price": "cost"})
    assert brief(comparison) == [("changed", 2**53 + 1, ["price"])]
    assert list(comparison.items[0]["after"]) == before.column_names
    assert comparison.items[0]["after"]["price"] == Decimal("3.10")
    assert comparison.notes == ["Times have no zone on one side, and are read as UTC, in 'at'."]
    assert compare(before, after, "ID", rename="price=cost", ignore="cost").equal
    for where in ("price<1", "price * 2 < 1 and 'price' = 'price'"):
        cheap = compare(before, after, rename="price=cost", where=where)
        assert (cheap.equal, cheap.rows) == (True, {"before": 1, "after": 1})


def test_values_that_swap_columns_or_rows_are_changes():
    before = table(id=[1, 2], a=[1, 2], b=[2, 1])
    assert compare(before, table(id=[1, 2], a=[2, 1], b=[1, 2]), "id").columns == {"a": 2, "b": 2}


def test_a_column_on_one_side_is_a_difference_unless_ignored():
    before, after = table(id=[1], old=[None]), table(id=[1], new=[5])
    comparison = compare(before, after, "id")
    assert (comparison.equal, comparison.complete, comparison.counts) == (False, True, NONE)
    assert comparison.unmatched == {"before": ["old"], "after": ["new"]}
    assert "only in AFTER: new" in comparison.summary
    assert compare(before, after, "id", ignore=["OLD", "new"]).equal
    disjoint = compare(before, table(x=[1, 2]))
    assert (disjoint.equal, disjoint.complete) == (False, False)
    assert disjoint.rows == {"before": 1, "after": 2}


def test_names_that_differ_only_in_case_stay_apart_where_a_table_has_both():
    before = table(id=[1], a=[1], A=[2])
    assert compare(before, table(A=[2], a=[1], ID=[1])).equal
    assert compare(before, table(id=[1], A=[2])).unmatched == {"before": ["a"], "after": []}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "idd"}, "Did you mean 'id'"),
        ({"id": "id,v"}, "repeat --id"),
        ({"id": "extra"}, "only AFTER has the column 'extra'"),
        ({"ignore": "vv"}, "--ignore: there is no 'vv'"),
        ({"ignore": ["id", "v", "extra"]}, "No column is left"),
        ({"rename": "v"}, "OLD=NEW"),
        ({"rename": {"w": "extra"}}, "no 'w' among the columns of BEFORE"),
        ({"rename": ["v=extra", "id=extra"]}, "two names"),
        ({"round": 19}, "0 to 18"),
    ],
)
def test_a_wrong_option_says_what_is_wrong(options, message):
    with pytest.raises(DistsketchError, match=message):
        compare(table(id=[1], v=[1]), table(id=[1], v=[1], extra=[1]), **options)


def test_types_that_never_equal_and_narrow_floats_get_a_note():
    before = table(id=[1], code=[7], x=[0.1])
    comparison = compare(before, table(id=[1], code=["7"], x=pa.array([0.1], pa.float32())), "id")
    assert "'code' holds number values in BEFORE and text values in AFTER" in comparison.notes[0]
    assert "--round" in comparison.notes[1]


def test_rows_that_share_an_id_are_paired_by_likeness():
    before = table(id=[1] * 4, item=list("abcd"), size=[1, 2, 3, 4], price=[1, 2, 3, 4])
    comparison = compare(before, before.set_column(3, "price", pa.array([5, 6, 7, 8])), "id")
    assert (comparison.columns, comparison.counts["changed"]) == ({"price": 4}, 4)
    assert "not unique" in comparison.notes[0]


def test_copies_count_and_n_only_limits_the_list():
    comparison = compare(table(v=[1] * 70_000), table(v=[1, 2]), n=3)
    assert (comparison.complete, comparison.counts) == (
        True,
        NONE | {"removed": 69_999, "added": 1},
    )
    assert [item["change"] for item in comparison.items] == ["removed", "removed", "added"]
    assert compare(table(v=[1]), table(v=[2]), n=0).items == []


@pytest.mark.parametrize(
    "values",
    [
        [True, False],
        ["1", "2"],
        [1.5, 2.0],
        [Decimal("1.50"), None],
        [dt.date(2024, 1, 2), dt.date(1, 1, 1)],
        [dt.datetime(2024, 1, 2, 3), dt.datetime(2024, 1, 2, 4)],
    ],
)
def test_a_partition_column_equals_the_same_column_stored_flat(tmp_path, values):
    flat = table(id=[1, 2], part=values)
    pq.write_to_dataset(flat, tmp_path / "split", partition_cols=["part"])
    assert compare(written(tmp_path / "flat.parquet", flat), tmp_path / "split").equal
    assert compare(tmp_path / "split", flat).equal
    assert compare(sketch(flat), tmp_path / "split").equal
    # Encoded on its own, a path cannot tell that digits are text.
    assert compare(sketch(tmp_path / "split"), flat).equal == (values != ["1", "2"])


def test_files_of_one_table_may_differ_in_types_and_a_pandas_index_is_no_column(tmp_path):
    written(tmp_path / "a" / "1.parquet", table(id=pa.array([1], pa.int8()), v=[1.5]))
    written(tmp_path / "a" / "2.parquet", table(ID=[Decimal(2)], v=[Decimal("2.5")]))
    frame = pd.DataFrame({"id": [1, 2], "v": [1.5, 2.5]}, index=[9, 4])
    frame.to_parquet(tmp_path / "b.parquet")
    assert compare(tmp_path / "a", tmp_path / "b.parquet").equal
    assert compare(tmp_path / "a", frame).equal
    assert compare(tmp_path / "a", frame[:0], "id").to_arrow()["before.id"].to_pylist() == [1, 2]


def read_through(function, values):
    """Return a query whose one column passes through a function each time that it is read."""
    import polars as pl

    frame = pl.LazyFrame({"v": values})
    return frame.map_batches(function, streamable=False, projection_pushdown=False)


def test_equal_tables_are_read_once():
    reads = []
    assert compare(read_through(lambda f: reads.append(f) or f, [1, 2]), table(v=[2, 1])).equal
    assert len(reads) == 1


def test_a_table_that_changes_between_the_passes_is_an_error():
    shifts, values = iter([0, 10**6]), np.arange(30_000)  # Too many to keep from the first pass.
    with pytest.raises(DistsketchError, match="BEFORE gave other rows"):
        compare(read_through(lambda f: f + next(shifts), values), table(v=[0]), n=len(values))


def test_more_differences_than_a_sketch_holds_are_counted_and_listed():
    ids = np.arange(150_000)
    before = table(id=ids, a=ids, b=ids)
    after = table(id=ids, a=ids + (ids % 3 == 0), b=ids).slice(300)
    comparison = compare(before, after, "id", n=100_000)
    assert (comparison.complete, comparison.intervals) == (True, None)
    assert comparison.counts == {"removed": 300, "added": 0, "changed": 49_900}
    assert comparison.columns == {"a": 49_900}
    listed = comparison.to_arrow()["before.id"].to_pylist()
    assert listed == [*range(300, 150_000, 3), *range(300)]


def test_an_id_that_many_rows_share_still_gives_a_count():
    ids = np.arange(60_000)
    before, after = table(id=ids % 2, v=ids), table(id=ids % 2, v=ids + 10**6)
    comparison = compare(before, after, "id", memory="1MB")
    assert (comparison.counts, comparison.complete) == (NONE | {"changed": 60_000}, True)
    apart = compare(sketch(before, id="id"), after)
    assert apart.counts == pytest.approx({"removed": 1, "added": 1, "changed": 60_000}, rel=0.05)
    assert not apart.complete


def test_a_long_stream_is_read_once_and_its_rows_are_not_shown():
    ids, padding = np.arange(40), ["x" * 2**20] * 40
    after = table(id=ids, v=ids + (ids == 5), padding=padding)
    stream = pa.RecordBatchReader.from_batches(after.schema, after.to_batches(4))
    comparison = compare(table(id=ids, v=ids, padding=padding), stream, "id")
    assert (brief(comparison), comparison.complete) == ([("changed", 5, ["v"])], True)
    assert "after" not in comparison.items[0]
    assert "only once" in comparison.notes[0]


def test_two_versions_of_a_table_do_not_read_the_files_that_they_share(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(tmp_path, table(id=[1, 2, 3], v=[1, 2, 3]))
    write_deltalake(tmp_path, table(id=[4], v=[4]), mode="append")
    DeltaTable(tmp_path).update({"v": "9"}, predicate="id = 4")
    shared = Path(DeltaTable(tmp_path, version=0).file_uris()[0])
    intact = shared.read_bytes()
    shared.write_bytes(intact[:4] + bytes(100) + intact[104:])  # Its footer stays readable.
    comparison = compare(f"{tmp_path}@1", f"{tmp_path}@2", "id")
    with pytest.raises(DistsketchError):
        compare(f"{tmp_path}@1", table(id=[1], v=[1]))
    shared.write_bytes(intact)
    assert brief(comparison) == [("changed", 4, ["v"])]
    assert comparison.rows == {"before": 4, "after": 4}
    filtered = compare(f"{tmp_path}@0", DeltaTable(tmp_path), "id", where="v>1")
    assert (brief(filtered), filtered.rows) == ([("added", 4, None)], {"before": 2, "after": 3})


def test_a_cluster_gives_the_same_answer(cluster, tmp_path):
    before = written(tmp_path / "before.parquet", table(id=[1, 2], v=["a", "b"]))
    after = table(id=[2, 3], v=["c", "d"])
    sketch(after, id="id", scheduler=cluster.address).save(tmp_path / "after.sketch")
    for other in (after, tmp_path / "after.sketch"):
        there = compare(before, other, "id", scheduler=cluster.address)
        assert there.items == compare(before, other, "id").items
        assert there.counts == {"removed": 1, "added": 1, "changed": 1}


def test_a_table_whose_rows_were_all_deleted_has_lost_them(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(tmp_path, table(id=[1, 2], v=[1, 2]))
    DeltaTable(tmp_path).delete()
    for where in (None, "v>0"):
        comparison = compare(f"{tmp_path}@0", tmp_path, "id", where=where)
        assert brief(comparison) == [("removed", 1, None), ("removed", 2, None)]


def test_views_of_text_inside_other_values_are_shown():
    text = pa.string_view()
    before = table(
        l=pa.array([["a"], ["b"]], pa.list_(text)),
        s=pa.array([None, {"x": "c"}], pa.struct({"x": text})),
        m=pa.array([None, [("k", "d")]], pa.map_(pa.string(), text)),
    )
    shown = compare(before, before[:1]).to_pandas().iloc[0]
    assert [shown[f"before.{name}"] for name in "lsm"] == [["b"], {"x": "c"}, [("k", "d")]]
