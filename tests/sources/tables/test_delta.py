"""Delta tables that `deltalake` writes, against its own totals."""

import base64
import datetime as dt
import hashlib
import json
import string
import sys
import tracemalloc
import zlib
from collections import Counter
from decimal import Decimal

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, WriterProperties, write_deltalake
from pyroaring import BitMap64

import distsketch
from distsketch import DistsketchError
from distsketch.sources.tables import delta
from distsketch.sources.tables.sharing import split_shared
from distsketch.storage.location import Location
from tests.helpers import list_files, totals, write

ROWS = pa.table({"k": ["a", "b", "a", "c"], "day": [1, 1, 2, 2], "w": [1, 20, 300, 4000]})


@pytest.fixture
def folder(tmp_path):
    """Version 0 has ROWS, version 1 deletes b, and version 2 adds a day."""
    path = tmp_path / "my table"
    write_deltalake(path, ROWS, partition_by=["day"])
    DeltaTable(path).delete("k = 'b'")
    write_deltalake(path, pa.table({"k": ["d"], "day": [3], "w": [5]}), mode="append")
    return path


def own_totals(table, key="k", weight="w", where="true"):
    query = f"select {key} as key, sum({weight}) as total from t where {where} group by 1"
    rows = pa.table(QueryBuilder().register("t", table).execute(query).read_all()).to_pylist()
    return {row["key"]: row["total"] for row in rows if row["total"]}


def logged(folder, kind):
    """Return the log's actions of one kind, oldest first."""
    files = sorted((folder / "_delta_log").glob("*.json"))
    actions = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    return [action[kind] for action in actions if kind in action]


def commit(folder, *actions):
    """Write a version by hand, for what `deltalake` can read but not write."""
    version = len(list((folder / "_delta_log").glob("*.json")))
    (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def delete_by_vector(folder, added, positions):
    bitmap = (1681511377).to_bytes(4, "little") + BitMap64(positions).serialize()
    letters = string.digits + string.ascii_uppercase + string.ascii_lowercase
    to_z85 = str.maketrans(
        letters + "!#$%&()*+-;<=>?@^_`{|}~", letters.swapcase() + ".-:+=^!/*?&<>()[]{}@%$#"
    )
    vector = {
        "storageType": "i",
        "pathOrInlineDv": base64.b85encode(bitmap, pad=True).decode().translate(to_z85),
        "sizeInBytes": len(bitmap),
        "cardinality": len(positions),
    }
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(folder, {"remove": removed}, {"add": added | {"deletionVector": vector}})


def with_schema(folder, change, *features):
    """Commit the schema as `change` leaves its list of fields, and any reader features."""
    metadata = logged(folder, "metaData")[-1]
    schema = json.loads(metadata["schemaString"])
    change(schema["fields"])
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": features, "writerFeatures": features}
    changed = {"metaData": metadata | {"schemaString": json.dumps(schema)}}
    commit(folder, *[{"protocol": protocol}] * bool(features), changed)


def relog(folder, added, **changes):
    """Commit another description of a file."""
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(folder, {"remove": removed})
    commit(folder, {"add": added | changes})


def with_vectors(path):
    numbers = np.arange(20_000)
    rows = pa.table({"k": numbers % 7, "w": numbers, "p": np.where(numbers < 19_000, "a b", "c")})
    write_deltalake(
        path,
        rows,
        partition_by=["p"],
        configuration={"delta.enableDeletionVectors": "true"},
        writer_properties=WriterProperties(max_row_group_size=3000),
    )
    added = next(add for add in logged(path, "add") if add["partitionValues"]["p"] == "a b")
    delete_by_vector(path, added, [0, 5, *range(2990, 9100), *range(10_000, 19_000, 3), 18_998])
    return path


@pytest.mark.parametrize("version", [None, 0, 1])
def test_each_version_has_its_own_rows(folder, version):
    table = DeltaTable(folder, version=version)
    name = folder if version is None else f"{folder}@{version}"
    assert totals(name, weight="w") == totals(table, weight="w") == own_totals(table)


def test_a_version_that_is_not_there(folder, tmp_path):
    with pytest.raises(DistsketchError, match=r"no version 3\. Its latest is 2"):
        totals(f"{folder}@3")
    with pytest.raises(DistsketchError, match="is neither"):
        totals(f"{tmp_path}@3")


def test_a_version_whose_files_were_vacuumed(folder):
    DeltaTable(folder).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(DistsketchError, match=r"day=1.*though its table lists it"):
        totals(f"{folder}@0")


def test_a_folder_whose_own_name_looks_like_a_version_is_itself(folder):
    write_deltalake(f"{folder}@0", ROWS.slice(3))
    assert totals(f"{folder}@0") == {"c": 1}


@pytest.mark.parametrize(
    "values",
    [
        ["01", "1", "a b/c%20=", None],
        ["1", "2"],
        [-1, 10, None],
        [True, False],
        [dt.date(2024, 2, 1), None],
        [dt.datetime(2024, 2, 1, 3, 4, 5, 6, dt.UTC)],
        [Decimal("1.25"), Decimal("10.50")],
        [0.1, 2.5],
    ],
)
def test_partition_values_have_the_tables_types(tmp_path, values):
    rows = pa.table({"k": values, "w": range(1, len(values) + 1)})
    write_deltalake(tmp_path, rows, partition_by=["k"])
    found = totals(tmp_path, weight="w")
    assert found == dict(zip(values, rows["w"].to_pylist(), strict=True))
    assert Counter(map(type, found)) == Counter(map(type, values))


def test_a_partition_that_fails_the_filter_is_not_opened(folder):
    for file in folder.glob("day=2/*"):
        file.write_text("damaged")
    assert totals(folder, weight="w", where="day!=2") == {"a": 1, "d": 5}


def test_a_column_that_was_added_is_null_in_older_files(folder, caplog):
    more = pa.table({"k": ["e"], "day": [3], "w": [6], "note": ["x"]})
    write_deltalake(folder, more, mode="append", schema_mode="merge")
    assert totals(folder, "note") == {None: 4, "x": 1}
    assert totals(folder, "note", where="day=2") == {None: 2}
    assert not caplog.text


def test_a_table_with_no_rows_left(folder):
    DeltaTable(folder).delete()
    assert totals(folder) == {}


def test_a_table_with_no_rows_left_still_has_its_columns(tmp_path):
    write_deltalake(tmp_path, ROWS.append_column("user", pa.array([{"id": 7}] * 4)))
    DeltaTable(tmp_path).delete()
    assert not distsketch.top(tmp_path, ["user.id", "upper(K)"], "w * 2", where="day>1").keys
    assert distsketch.diff(f"{tmp_path}@0", tmp_path, "user.id").estimates.tolist() == [-4]
    assert distsketch.compare(tmp_path, tmp_path).equal
    with pytest.raises(DistsketchError, match="no column 'kk'"):
        distsketch.top(tmp_path, "kk")
    with pytest.raises(DistsketchError, match="column 'k'"):
        distsketch.top(tmp_path, "day", "k")


@pytest.mark.parametrize("mode", ["name", "id"])
def test_renamed_columns_are_followed_and_dropped_ones_are_gone(tmp_path, mode):
    rows = ROWS.append_column("user", pa.array([{"id": n, "age": 9} for n in (7, 7, 8, 9)]))
    mapping = {"delta.columnMapping.mode": mode}
    write_deltalake(tmp_path, rows, partition_by=["day"], configuration=mapping)
    metadata = logged(tmp_path, "metaData")[-1]
    schema = json.loads(metadata["schemaString"])
    _, day, weight, user = schema["fields"]
    day["name"], weight["name"], user["type"]["fields"][0]["name"] = "date", "k", "number"
    del schema["fields"][0], user["type"]["fields"][1]
    changed = {"schemaString": json.dumps(schema), "partitionColumns": ["date"]}
    commit(tmp_path, {"metaData": metadata | changed})
    assert totals(tmp_path, "date", "k") == own_totals(DeltaTable(tmp_path), "date", "k")
    assert totals(tmp_path, "user.number", "k") == {7: 21, 8: 300, 9: 4000}
    assert totals(f"{tmp_path}@0", "k", "w") == {"a": 301, "b": 20, "c": 4000}
    with pytest.raises(DistsketchError, match=r"no column 'user\.age'"):
        totals(tmp_path, "user.age")
    old, new = (list_files([Location.of(f"{tmp_path}@{version}")]) for version in (0, 1))
    assert not split_shared(old, new, ["k"]).shared


def test_rows_in_a_deletion_vector_are_left_out(tmp_path):
    table = DeltaTable(with_vectors(tmp_path / "my table"))
    assert totals(table, weight="w") == own_totals(table)
    assert totals(table, "p") == own_totals(table, "p", "1") == {"a b": 9887, "c": 1000}
    for where in ("w>=9000", "w<3000", "k=3"):
        assert totals(table, weight="w", where=where) == own_totals(table, where=where)
    assert totals(table, "p", where="w>=3000") == own_totals(table, "p", "1", "w>=3000")


def test_deleted_rows_on_a_cluster(tmp_path, cluster):
    table = DeltaTable(with_vectors(tmp_path / "t"))
    assert totals(table, weight="w", scheduler=cluster.address) == own_totals(table)


def test_a_feature_that_we_do_not_know_is_refused_by_name(folder):
    features = {"readerFeatures": ["novelty"], "writerFeatures": ["novelty"]}
    commit(folder, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(DistsketchError, match="novelty"):
        totals(folder)


def test_times_that_spark_stores_as_int96_are_instants(tmp_path):
    rows = pa.table({"k": [dt.datetime(2024, 2, 1, 3, tzinfo=dt.UTC)]})
    write_deltalake(tmp_path, rows)
    file, added = tmp_path / "spark.parquet", logged(tmp_path, "add")[0]
    pq.write_table(rows, file, use_deprecated_int96_timestamps=True, store_schema=False)
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    added |= {"path": file.name, "size": file.stat().st_size}
    commit(tmp_path, {"remove": removed}, {"add": added})
    assert totals(tmp_path) == {rows["k"][0].as_py(): 1}


def test_a_part_of_a_table_is_refused(folder):
    for part in (folder / "day=1", f"{folder}/*/*.parquet", folder.parent):
        with pytest.raises(DistsketchError, match=r"is a Delta table.*--where"):
            totals(part)


def test_a_missing_extra_says_what_to_install(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DistsketchError, match=r"pip install '\.\[delta\]'"):
        totals(folder)


def test_a_table_on_s3(folder, s3):
    expected = own_totals(DeltaTable(folder, version=1))
    assert totals("s3://bucket/my table@1", weight="w", storage_options=s3.options) == expected
    own_options = {
        "AWS_ENDPOINT_URL": s3.url,
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_REGION": "us-east-1",
        "AWS_ALLOW_HTTP": "true",
    }
    table = DeltaTable("s3://bucket/my table", version=1, storage_options=own_options)
    assert totals(table, weight="w") == expected


def test_the_files_that_two_versions_share(folder, tmp_path):
    old, new = (list_files([Location.of(f"{folder}@{version}")]) for version in (0, 2))
    days = [[file.partitions["day"] for file in files] for files in split_shared(old, new)]
    assert days == [["1"], ["1", "3"], ["2"]]
    path = with_vectors(tmp_path / "vectors")
    old, new = (list_files([Location.of(f"{path}@{version}")]) for version in (0, 1))
    assert [file.partitions for file in split_shared(old, new).shared] == [{"p": "c"}]


def test_files_that_cancel_are_not_taken_for_missing_rows(folder):
    assert distsketch.diff(f"{folder}@2", folder, "k").summary == "Exact: every total is zero."
    write_deltalake(folder, pa.table({"k": ["d"], "day": [3], "w": [0]}), mode="append")
    summary = distsketch.diff(f"{folder}@2", folder, "k", "w").summary
    assert "(0 before and 1 after, in the files that differ)" in summary
    summary = distsketch.diff(f"{folder}@2", folder, "k", per="day").summary
    assert summary == "Exact and complete in 1 group with changed files."


def test_the_change_between_two_versions(folder, cli):
    change = cli("diff", f"{folder}@0", folder, "--key", "k", "--weight", "w", "--format", "json")
    assert change.totals == {"b": -20, "d": 5}
    objects = distsketch.diff(DeltaTable(folder, version=0), DeltaTable(folder), "k", "w")
    assert dict(zip(objects.keys, objects.estimates, strict=True)) == change.totals


def test_encode_by_reads_only_what_a_commit_touched(folder, cli):
    encode = ["encode", folder, "--key", "k", "--weight", "w", "--by", "day", "-o", "days"]
    cli(*encode)
    for file in folder.glob("day=[12]/*"):
        file.write_text("Reading this again would fail.")
    write_deltalake(folder, pa.table({"k": ["d"], "day": [3], "w": [6]}), mode="append")
    cli(*encode)
    assert cli("decode", "days", "--format", "json").totals == {"a": 301, "c": 4000, "d": 11}


@pytest.mark.parametrize(
    ("stored", "wider", "spelled"),
    [
        (pa.array([3], pa.int32()), "double", "3.0"),
        (pa.array([3], pa.int32()), "decimal(12,2)", "3.00"),
        (pa.array([Decimal("1.5")], pa.decimal128(3, 1)), "decimal(12,2)", "1.50"),
        (pa.array([dt.date(2024, 2, 1)]), "timestamp_ntz", "2024-02-01 00:00:00"),
    ],
)
def test_a_widened_column_has_the_wider_type_in_older_files(tmp_path, stored, wider, spelled):
    write_deltalake(tmp_path, pa.table({"c": stored}))
    (metadata,) = logged(tmp_path, "metaData")
    schema = json.loads(metadata["schemaString"])
    schema["fields"][0]["type"] = wider
    features = ["typeWidening", "timestampNtz"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": features, "writerFeatures": features}
    widened = metadata | {"schemaString": json.dumps(schema)}
    commit(tmp_path, {"protocol": protocol}, {"metaData": widened})
    assert distsketch.top(tmp_path, "c::text", where="c is not null").keys == [spelled]
    assert distsketch.top(tmp_path, "c", where=f"c={spelled}").rows == 1


NOON = dt.datetime(2024, 2, 1, 12, tzinfo=dt.UTC)


@pytest.fixture
def by_time(tmp_path):
    """A table whose partition of noon in UTC is logged as a writer in California logged it."""
    write_deltalake(tmp_path, pa.table({"t": [NOON], "k": ["a"]}), partition_by=["t"])
    relog(tmp_path, logged(tmp_path, "add")[0], partitionValues={"t": "2024-02-01 04:00:00"})
    return tmp_path


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_partition_time_with_no_offset_has_no_zone(by_time, checkpoint):
    if checkpoint:
        DeltaTable(by_time).create_checkpoint()
        for version in range(3):
            (by_time / "_delta_log" / f"{version:020}.json").unlink()
    assert totals(by_time, "t") == {dt.datetime(2024, 2, 1, 4): 1}
    assert totals(by_time, where="t<2024-02-01 05:00") == {"a": 1}


def test_a_stored_time_decides_over_a_partition_time_with_no_offset(by_time):
    file = write(by_time / "both.parquet", t=[NOON], k=["a"])
    relog(by_time, logged(by_time, "add")[-1], path=file.name, size=file.stat().st_size)
    assert totals(by_time, "t", where="t>=2024-02-01 11:00:00Z") == {NOON: 1}


def test_partition_times_with_and_without_offsets_are_refused_only_where_used(by_time):
    write_deltalake(by_time, pa.table({"t": [NOON], "k": ["b"]}), mode="append")
    assert totals(by_time) == {"a": 1, "b": 1}
    for options in ({"key": "t"}, {"where": "t>=2024-02-01 11:00:00Z"}):
        with pytest.raises(
            DistsketchError, match="column 't', and the log gives its value with no"
        ):
            totals(by_time, **options)


def test_a_field_that_was_added_inside_a_list_is_null_in_older_files(tmp_path):
    write_deltalake(tmp_path, pa.table({"k": [1, 2], "items": [[{"a": 1}, None], None]}))
    newer = pa.table({"k": [3], "items": [[{"a": 2, "b": "x"}]]})
    write_deltalake(tmp_path, newer, mode="append", schema_mode="merge")
    same = pa.table({"k": [1, 2], "items": [[{"a": 1}, None], None]}, newer.schema)
    assert distsketch.compare(tmp_path, pa.concat_tables([same, newer])).equal
    other = pa.table({"k": [1, 2], "items": [[{"a": 1, "b": ""}, None], None]}, newer.schema)
    assert not distsketch.compare(tmp_path, pa.concat_tables([other, newer])).equal


def test_a_struct_whose_old_fields_were_all_dropped_keeps_its_nulls(tmp_path):
    rows = pa.table({"k": [1, 2], "s": [{"old": {"deep": 5}}, None]})
    write_deltalake(tmp_path, rows, configuration={"delta.columnMapping.mode": "name"})
    marks = {"delta.columnMapping.id": 9, "delta.columnMapping.physicalName": "col-9"}
    new = {"name": "new", "type": "long", "nullable": True, "metadata": marks}
    with_schema(tmp_path, lambda fields: fields[1]["type"].update(fields=[new]))
    now = pa.array([{"new": None}, None], pa.struct({"new": pa.int64()}))
    assert distsketch.compare(tmp_path, pa.table({"k": [1, 2], "s": now})).equal
    assert totals(tmp_path, where="s is null") == {2: 1}
    assert totals(tmp_path, "s.new") == {None: 2}


def test_a_variant_is_read_as_its_bytes(tmp_path):
    values = [{"value": bytes([12, number]), "metadata": b"\1\0\0"} for number in (1, 2)]
    rows = pa.table({"k": [1, 2], "v": values})
    write_deltalake(tmp_path, rows)
    with_schema(tmp_path, lambda fields: fields[1].update(type="variant"), "variantType")
    assert distsketch.compare(tmp_path, rows).equal
    assert not distsketch.compare(tmp_path, pa.table({"k": [2, 1], "v": values})).equal


def in_vector_file(folder, positions):
    """Write a file of one deletion vector, and return its descriptor."""
    bitmap = (1681511377).to_bytes(4, "little") + BitMap64(positions).serialize()
    framed = len(bitmap).to_bytes(4, "big") + bitmap + zlib.crc32(bitmap).to_bytes(4, "big")
    (folder / "ab").mkdir()
    (folder / "ab/deletion_vector_00000000-0000-0000-0000-000000000001.bin").write_bytes(
        b"\1" + framed
    )
    described = {"storageType": "u", "pathOrInlineDv": f"ab{1:020}", "offset": 1}
    return described | {"sizeInBytes": len(bitmap), "cardinality": len(positions)}


def test_a_deletion_vector_in_a_file_is_checked_and_keeps_its_released_stamp(tmp_path):
    write_deltalake(tmp_path, ROWS, configuration={"delta.enableDeletionVectors": "true"})
    (added,) = logged(tmp_path, "add")
    relog(tmp_path, added, deletionVector=in_vector_file(tmp_path, [1, 2]))
    assert totals(tmp_path, weight="w") == own_totals(DeltaTable(tmp_path)) == {"a": 1, "c": 4000}
    bits = hashlib.sha256(bytes([0b01100000])).hexdigest()
    (file,) = list_files([Location.of(tmp_path)])
    assert file.stamp == f"{added['size']} {added['modificationTime']} {bits}"
    (vector,) = tmp_path.glob("ab/*")
    vector.write_bytes(vector.read_bytes()[:-6] + b"\3" + vector.read_bytes()[-5:])
    with pytest.raises(DistsketchError, match=r"deletion_vector_.*damaged"):
        totals(tmp_path)


def test_planning_keeps_no_byte_for_each_row_under_a_deletion_vector(tmp_path):
    write_deltalake(tmp_path, ROWS, configuration={"delta.enableDeletionVectors": "true"})
    (added,) = logged(tmp_path, "add")
    rows = 40_000_000
    vector = in_vector_file(tmp_path, [0, rows - 1])
    relog(tmp_path, added, deletionVector=vector, stats=json.dumps({"numRecords": rows}))
    tracemalloc.start()
    try:
        (file,) = list_files([Location.of(tmp_path)])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < rows / 2
    assert file.deletes.positions().tolist() == [0, rows - 1]


@pytest.mark.parametrize("endpoint_in", ["environment", "fsspec"])
def test_the_log_is_read_with_the_settings_that_fsspec_finds(
    folder, s3, web, monkeypatch, endpoint_in
):
    # If the settings are lost, these keep every request on this machine.
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "dummy")
    options = {}
    if endpoint_in == "environment":
        monkeypatch.setenv("AWS_ENDPOINT_URL", s3.url)
        options = {"key": "dummy-key", "secret": "dummy-secret", "skip_instance_cache": True}
    else:
        monkeypatch.setitem(fsspec.config.conf, "s3", s3.options)
    found = totals("s3://bucket/my table", weight="w", storage_options=options)
    assert found == own_totals(DeltaTable(folder))


def test_the_commits_that_changed_rows_in_place(folder):
    DeltaTable(folder).update({"day": "3"}, predicate="day = 1")
    write_deltalake(folder, ROWS, mode="append")
    write_deltalake(folder, ROWS, mode="overwrite")
    commits = list(delta.files_at(Location.of(folder), 4).commits())
    assert [c.is_update and bool(c.removed) for c in commits] == [False, True, False, False, False]
    latest = next(iter(delta.files_at(Location.of(folder), 5).commits()))
    assert latest.is_update
    assert set(latest.removed) >= set(commits[0].added) > set()


def test_a_map_is_read_whatever_its_file_calls_the_keys_and_the_values(tmp_path):
    rows = pa.table({"m": pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int64()))})
    write_deltalake(tmp_path, rows)
    file = write(tmp_path / "other.parquet", {"store_schema": False}, m=rows["m"])
    file.write_bytes(file.read_bytes().replace(b"\5value", b"\5items"))
    assert pq.read_schema(file).field("m").type.item_field.name == "items"
    relog(tmp_path, logged(tmp_path, "add")[0], path=file.name, size=file.stat().st_size)
    assert distsketch.compare(tmp_path, rows).equal
