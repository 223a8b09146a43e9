"""Iceberg tables that `pyiceberg` writes, against its own totals."""

import datetime as dt
import json
import shutil
import sys
import zlib
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.transforms import MonthTransform
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, LongType, StringType
from pyroaring import BitMap64

import distsketch
from distsketch import DistsketchError
from distsketch.sources.parquet.open_file import open_file
from distsketch.sources.tables import iceberg
from distsketch.sources.tables.sharing import split_shared
from distsketch.storage.location import Location
from tests.helpers import list_files, totals, write

DAYS = [dt.date(2024, 1, 31), dt.date(2024, 2, 1)]
ROWS = pa.table(
    {
        "k": ["a", "b", "a", "c"],
        "day": [DAYS[0], DAYS[0], DAYS[1], DAYS[1]],
        "w": pa.array([1, 20, 300, 4000], pa.int32()),
    }
)


@pytest.fixture
def create(tmp_path):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("shop")

    def created(rows=ROWS, **properties):
        table = catalog.create_table("shop.sales", rows.schema, properties=properties)
        table.append(rows)
        return table

    yield created
    catalog.engine.dispose()


def folder_of(table):
    return Path(table.location().removeprefix("file://"))


def own_totals(table, key="k", weight="w", **scan):
    sums = Counter()
    for row in table.scan(**scan).to_arrow().to_pylist():
        sums[row[key]] += row[weight] or 0
    return {key: total for key, total in sums.items() if total}


def add_delete_file(table, path, content, monkeypatch):
    """Commit a delete file, which `pyiceberg` can read but has no call to write."""
    file = manifest.DataFile.from_args(
        content=content,
        file_path=f"file://{path}",
        file_format=manifest.FileFormat(path.suffix[1:].upper()),
        partition=Record(),
        record_count=1,
        file_size_in_bytes=path.stat().st_size,
    )
    with monkeypatch.context() as patch:
        patch.setattr(manifest.ManifestWriterV2, "content", lambda _: manifest.ManifestContent(1))
        with table.transaction() as change, change.update_snapshot().fast_append() as append:
            append.append_data_file(file)


def write_puffin(path, deleted):
    """Write a deletion vector for each data file, given the positions of each."""
    body, blobs = b"", []
    for data, positions in deleted.items():
        vector = bytes.fromhex("d1d33964") + BitMap64(positions).serialize()
        blob = len(vector).to_bytes(4, "big") + vector + zlib.crc32(vector).to_bytes(4, "big")
        described = {"type": "deletion-vector-v1", "offset": 4 + len(body), "length": len(blob)}
        described |= {"fields": [], "snapshot-id": -1, "sequence-number": -1}
        blobs.append(described | {"properties": {"referenced-data-file": data}})
        body += blob
    footer = json.dumps({"blobs": blobs})
    ending = footer.encode() + len(footer).to_bytes(8, "little")
    path.write_bytes(b"PFA1".join([b"", body, ending, b""]))
    return path


def test_each_way_to_name_a_table(create):
    table = create()
    first = table.current_snapshot().snapshot_id
    table.delete("k = 'b'")
    folder, now, then = folder_of(table), own_totals(table), own_totals(table, snapshot_id=first)
    assert now != then
    for source in (table, folder, table.metadata_location):
        assert totals(source, weight="w") == now
    for source in (folder, table.metadata_location):
        assert totals(f"{source}@{first}", weight="w") == then
    with pytest.raises(DistsketchError, match=f"no snapshot 5.*{first}"):
        totals(f"{folder}@5")


def test_columns_are_followed_by_their_ids(create, cluster):
    table = create()
    first = table.current_snapshot().snapshot_id
    with table.update_schema() as change:
        change.rename_column("k", "product").delete_column("day")
        change.update_column("w", LongType())
    with table.update_schema() as change:
        change.add_column("k", StringType()).add_column("day", StringType())
    assert totals(table, "k", "w") == totals(table, "day", "w") == {None: 4321}
    table.append(pa.table({"product": ["a"], "w": [2**40], "k": ["new"], "day": ["Monday"]}))
    for key in ("product", "k", "day"):
        assert totals(table, key, "w") == own_totals(table, key)
    assert totals(table, "product", "w", where="k is null") == {"a": 301, "b": 20, "c": 4000}
    assert totals(f"{folder_of(table)}@{first}", "k", "w") == {"a": 301, "b": 20, "c": 4000}
    assert totals(table, "product", "w", scheduler=cluster.address) == own_totals(table, "product")


def test_nested_fields_are_renamed_and_dropped_too(create):
    point = {"x": 1, "y": 2}
    table = create(pa.table({"at": [point, None], "path": [[point], []], "w": [5, 6]}))
    with table.update_schema() as change:
        change.delete_column("at.x").rename_column("at.y", "north")
        change.delete_column("path.element.y").rename_column("path.element.x", "east")
    assert totals(table, "at.north", "w") == {2: 5, None: 6}
    with open_file(list_files([Location.of(table.metadata_location)])[0]) as opened:
        reader = opened.parquet().reader
        names = reader.schema_arrow.names
        leaves = [n for n, path in enumerate(reader.column_paths) if path[0] in names]
        assert next(reader.iter_batches(9, [0], leaves)).to_pylist() == [
            {"at": {"north": 2}, "path": [{"east": 1}], "w": 5},
            {"at": None, "path": [], "w": 6},
        ]


def test_partitions_of_several_specs(create, cli):
    table = create()
    with table.update_spec() as change:
        change.add_field("day", MonthTransform(), "month")
    with table.update_spec() as change:
        change.remove_field("month").add_identity("day").add_identity("k")
    table.append(ROWS)
    assert totals(table, "day", "w") == own_totals(table, "day")
    for file in folder_of(table).glob("data/day=2024-01-31/*/*"):
        file.write_text("Reading this would fail.")
    assert totals(table, weight="w", where="day>=2024-02-01") == {"a": 600, "c": 8000}


def test_files_with_no_ids_are_read_by_the_name_mapping(create, tmp_path):
    table = create()
    pq.write_table(ROWS, tmp_path / "imported.parquet")
    table.add_files([f"file://{tmp_path}/imported.parquet"])
    with table.update_schema() as change:
        change.rename_column("k", "product")
    assert totals(table.metadata_location, "product", "w") == own_totals(table, "product")
    with table.transaction() as change:
        change.remove_properties("schema.name-mapping.default")
    with pytest.raises(DistsketchError, match="no field ids"):
        totals(table, "product")


def test_rows_in_a_position_delete_file_are_left_out(create, tmp_path, monkeypatch):
    rows = pa.table({"k": [n % 3 for n in range(50)], "w": range(50)})
    table = create(rows, **{"write.parquet.row-group-limit": "8"})
    data = next(iter(table.scan().plan_files())).file.file_path
    table.append(rows)
    before = list_files([Location.of(table.metadata_location)])
    for name, positions in (("one", [0, 7, 8, 49]), ("two", [8, *range(16, 24)])):
        path = write(tmp_path / f"{name}.parquet", file_path=[data] * len(positions), pos=positions)
        add_delete_file(table, path, manifest.DataFileContent.POSITION_DELETES, monkeypatch)
    assert sum(own_totals(table).values()) == 2 * sum(range(50)) - 64 - sum(range(16, 24))
    assert totals(table.metadata_location, weight="w") == own_totals(table)
    assert totals(table, weight="w", where="w>20") == own_totals(table, row_filter="w > 20")
    changed = split_shared(before, list_files([Location.of(table.metadata_location)])).after
    assert data.removeprefix("file://") in [file.location.path for file in changed]


def test_rows_in_a_deletion_vector_are_left_out(create, tmp_path, monkeypatch):
    table = create()
    data = next(iter(table.scan().plan_files())).file.file_path
    path = write_puffin(tmp_path / "vector.puffin", {data: [1, 2]})
    add_delete_file(table, path, manifest.DataFileContent.POSITION_DELETES, monkeypatch)
    assert totals(table, weight="w") == own_totals(table) == {"a": 1, "c": 4000}


def test_equality_deletes_are_refused_by_name(create, tmp_path, monkeypatch):
    table = create()
    path = write(tmp_path / "equal.parquet", k=["a"])
    add_delete_file(table, path, manifest.DataFileContent.EQUALITY_DELETES, monkeypatch)
    with pytest.raises(DistsketchError, match="has equality delete files"):
        totals(table)


def test_a_default_that_an_old_file_lacks_is_refused_by_name(create):
    table = create()
    with table.update_schema() as change:
        change.add_column("size", StringType())
    path = Path(table.metadata_location.removeprefix("file://"))
    metadata = json.loads(path.read_text())
    metadata["schemas"][-1]["fields"][-1]["initial-default"] = "small"
    path.write_text(json.dumps(metadata))
    with pytest.raises(DistsketchError, match="older than column 'size', which has a default"):
        totals(path, "size")
    with pytest.raises(DistsketchError, match="older than column 'size'"):
        totals(path, where="size is null")
    assert totals(path, weight="w") == {"a": 301, "b": 20, "c": 4000}


def test_a_folder_that_does_not_show_its_current_metadata_is_refused(create):
    table = create()
    folder = folder_of(table) / "metadata"
    current = Path(table.metadata_location.removeprefix("file://"))
    of_a_dropped_table = json.loads(current.read_text()) | {"table-uuid": "0" * 32}
    for name, text in (
        ("00001-b", current.read_text()),
        ("00009-b", json.dumps(of_a_dropped_table)),
    ):
        (folder / f"{name}.metadata.json").write_text(text)
        with pytest.raises(DistsketchError, match="Cannot tell which"):
            totals(folder.parent)
        (folder / "version-hint.text").write_text(current.name)
        assert totals(folder.parent, weight="w") == own_totals(table)
        (folder / "version-hint.text").unlink()
        (folder / f"{name}.metadata.json").unlink()


def test_a_table_that_was_moved_is_read_where_it_is(create, tmp_path, s3):
    table = create()
    expected = own_totals(table)
    shutil.move(folder_of(table), tmp_path / "moved")
    assert totals(tmp_path / "moved", weight="w") == expected
    assert totals("s3://bucket/moved", weight="w", storage_options=s3.options) == expected


def test_a_missing_extra_says_what_to_install(create, monkeypatch):
    folder = folder_of(create())
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    with pytest.raises(DistsketchError, match=r"pip install '\.\[iceberg\]'"):
        totals(folder)


def test_a_table_object_on_s3_brings_its_own_credentials(s3):
    properties = {
        "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO",
        "s3.endpoint": s3.url,
        "s3.access-key-id": "dummy-key",
        "s3.secret-access-key": "dummy-secret",
        "s3.region": "us-east-1",
    }
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse="s3://bucket", **properties)
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", ROWS.schema)
    table.append(ROWS)
    catalog.engine.dispose()
    assert totals(table, weight="w") == {"a": 301, "b": 20, "c": 4000}


def test_a_float_that_was_made_a_double_is_read_as_one(create):
    tenth = pa.array([0.1], pa.float32())
    table = create(pa.table({"f": tenth, "s": pa.StructArray.from_arrays([tenth], ["f"])}))
    with table.update_schema() as update:
        update.update_column("f", DoubleType())
        update.update_column("s.f", DoubleType())
    stored = tenth[0].as_py()
    assert stored > 0.1
    for name in ("f", "s.f"):
        assert distsketch.top(table, f"{name} * 3", where=f"{name}>0.1").keys == [stored * 3]


def test_a_vector_touches_only_its_own_file(create, tmp_path, monkeypatch, s3):
    table = create()
    table.append(ROWS)
    table.append(ROWS)
    first, second, _ = (task.file.file_path for task in table.scan().plan_files())
    before = list_files([Location.of(table.metadata_location)])
    path = write_puffin(folder_of(table) / "data/both.puffin", {first: [0], second: [1, 3]})
    add_delete_file(table, path, manifest.DataFileContent.POSITION_DELETES, monkeypatch)
    split = split_shared(before, list_files([Location.of(table.metadata_location)]))
    assert {f"file://{file.location.path}" for file in split.after} == {first, second}
    expected = {"a": 902, "b": 40, "c": 8000}
    assert totals(table, weight="w") == own_totals(table) == expected
    assert totals("s3://bucket/shop/sales", weight="w", storage_options=s3.options) == expected


def test_a_file_that_is_listed_twice_is_refused(create):
    table = create()
    (task,) = table.scan().plan_files()
    with table.transaction() as change, change.update_snapshot().fast_append() as append:
        append.append_data_file(task.file)
    with pytest.raises(DistsketchError, match=r"lists .*\.parquet twice"):
        totals(table)


def test_a_file_of_another_size_than_its_manifest_says(create):
    table = create()
    (file,) = folder_of(table).glob("data/*")
    recorded = file.stat().st_size
    size = write(file, k=["a"]).stat().st_size
    with pytest.raises(
        DistsketchError, match=f"{size:,} bytes, but its table records {recorded:,}"
    ):
        totals(table)


def test_a_field_that_was_added_inside_a_list_or_a_map_is_null_in_older_files(create):
    def rows(*fields):
        item = pa.struct(dict.fromkeys(fields, pa.int64()))
        schema = pa.schema({"items": pa.list_(item), "by": pa.map_(pa.string(), item)})
        return pa.table({"items": [[{"a": 1, "b": 2}]], "by": [[("x", {"a": 3})]]}, schema)

    table = create(rows("a"))
    with table.update_schema() as change:
        change.add_column(("items", "b"), LongType()).add_column(("by", "b"), LongType())
    table.append(rows("a", "b"))
    assert distsketch.compare(table, table.scan().to_arrow()).equal
    assert not distsketch.compare(table, pa.concat_tables([rows("a", "b")] * 2)).equal


def test_a_metadata_file_with_no_number_never_loses_to_an_older_one(create):
    table = create()
    folder, expected = folder_of(table), own_totals(table)
    Path(table.metadata_location.removeprefix("file://")).rename(
        folder / "metadata/vfinal.metadata.json"
    )
    with pytest.raises(DistsketchError, match=r"vfinal\.metadata\.json has no number"):
        totals(folder)
    (folder / "metadata/version-hint.text").write_text("final")
    assert totals(folder, weight="w") == expected


def test_a_hint_that_is_a_number(create):
    table = create()
    folder, expected = folder_of(table) / "metadata", own_totals(table)
    table.append(ROWS)
    (folder / "version-hint.text").write_text("1\n")
    assert totals(folder.parent, weight="w") == expected
    for file in list(folder.glob("*.metadata.json")):
        file.rename(folder / f"v{int(file.name[:5])}.metadata.json")
    with pytest.raises(DistsketchError, match="says 1, but there is a later v2"):
        totals(folder.parent)
    (folder / "version-hint.text").write_text("2")
    assert totals(folder.parent, weight="w") == own_totals(table)
    (folder / "version-hint.text").write_text("7")
    with pytest.raises(DistsketchError, match="says '7', which fits 0"):
        totals(folder.parent)


def test_the_snapshots_that_changed_rows_in_place(create):
    table = create()
    place = Location.of(table.location())
    assert not any(commit.is_update for commit in iceberg.files_of(table, place).commits())
    before = {file.location for file in iceberg.files_of(table, place).files}
    table.delete("k = 'b'")  # It rewrites a file, which Iceberg calls an overwrite.
    table.append(ROWS)
    append, rewrite, *_ = iceberg.files_of(table, place).commits()
    assert (append.is_update, append.removed, rewrite.is_update) == (False, [], True)
    assert before >= set(rewrite.removed) > set()


def test_a_nested_field_that_was_dropped_and_added_again_is_null_in_older_files(create):
    rows = pa.table({"s": [{"x": 1}], "items": [[{"x": 2}]]})
    table = create(rows)
    with table.update_schema() as change:
        change.delete_column("s.x").add_column(("s", "x"), LongType())
        change.delete_column("items.element.x").add_column(("items", "x"), LongType())
    nulls = pa.table({"s": [{"x": None}], "items": [[{"x": None}]]}, rows.schema)
    assert distsketch.compare(table, nulls).equal
