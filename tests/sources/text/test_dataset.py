import bz2
import datetime as dt
import gzip
import hashlib
import io
import json
import os
import re
import subprocess
import sys
import threading
import uuid
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsketch
from distsketch import DistsketchError
from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Query
from distsketch.sources.open import open_dataset
from tests.helpers import BABYNAMES, ROOT, as_dict, totals, write
from tests.sources.text.texts import save
from tests.stores import s3, s3_server, web, web_server  # noqa: F401 (fixtures)

TEXT = "k,w\né,1\nb,2\né,3\n"
ANSWER = {"é": 4, "b": 2}
COMPRESS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture
def pipe_in(monkeypatch):
    return lambda text: monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode()))
    )


@pytest.mark.parametrize("ending", COMPRESS)
def test_compressed_files_are_read_whole_or_refused(tmp_path, ending):
    compress = COMPRESS[ending]
    path = save(tmp_path / f"a.CSV.{ending}", compress(TEXT.encode()) + compress(b"c,5\n"))
    assert totals(path, "k", "w") == ANSWER | {"c": 5}
    whole = compress(("k\n" + "".join(f"{n}\n" for n in range(200_000))).encode())
    for size in (len(whole) // 2, len(whole) - 3):
        with pytest.raises(DistsketchError, match=rf"{ending}, line [\d,]+: .*cut short"):
            totals(save(path, whole[:size]))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be"])
def test_another_encoding_must_be_named(tmp_path, encoding):
    path = save(tmp_path / "a.csv", TEXT.encode(encoding))
    with pytest.raises(DistsketchError, match="--encoding"):
        totals(path, "k", "w")
    assert totals(path, "k", "w", encoding=encoding) == ANSWER
    assert as_dict(distsketch.diff(pa.table({"k": ["b"]}), path, "k", encoding=encoding)) == {
        "é": 2
    }


@pytest.mark.parametrize("option", ["encoding", "decimal", "input_format"])
def test_a_wrong_option_is_refused(tmp_path, option):
    with pytest.raises(DistsketchError, match=f"--{option.replace('_', '-')}"):
        totals(save(tmp_path / "a.csv", TEXT), **{option: "zip"})


def test_another_ending_needs_its_format(tmp_path):
    path = save(tmp_path / "logs" / "a.log", '{"k": "a"}')
    for source in (path, path.parent):
        with pytest.raises(DistsketchError, match="--input-format"):
            totals(source)
        assert totals(source, input_format="jsonl") == {"a": 1}


def test_a_folder_has_partitions_and_its_files_have_their_own_headers(tmp_path):
    save(tmp_path / "day=1" / "a.csv", TEXT)
    save(tmp_path / "day=2" / "a.tsv.gz", gzip.compress(b"W\tK\n5\tb\n"))
    save(tmp_path / "day=2" / "b.csv", "k,other\nb,1\n")
    save(tmp_path / "day=2" / "empty.csv", "")
    save(tmp_path / "day=3" / "broken.csv", 'k,w\n"')
    save(tmp_path / "chart.png", "x")
    result = distsketch.top(tmp_path, ["day", "k"], "w", where="day<3")
    assert as_dict(result) == {(1, "é"): 4, (1, "b"): 2, (2, "b"): 5}
    assert [note.split(",")[0] for note in result.notes] == [
        "Skipped",
        "Column 'w' is missing from 1 file",
    ]
    assert totals(f"{tmp_path}/day=1/*.csv", "k", "w") == ANSWER
    with pytest.raises(DistsketchError, match="needs a header"):
        totals([tmp_path / "day=1", save(tmp_path / "part.csv", "a,1\nb,2\n")])


@pytest.mark.parametrize("name", ["a.parquet", "000000_0"])
def test_a_folder_that_has_parquet_is_read_as_parquet(tmp_path, name):
    write(tmp_path / name, k=["p"])
    save(tmp_path / "a.csv", TEXT)
    assert totals(tmp_path) == {"p": 1}


def test_files_are_read_from_urls(tmp_path, s3, web):  # noqa: F811
    save(tmp_path / "d" / "a.csv", TEXT + "b,0\n" * 50_000)
    save(tmp_path / "d" / "b.csv.gz", gzip.compress(TEXT.encode()))
    assert totals("s3://bucket/d", "k", "w", storage_options=s3.options) == {"é": 8, "b": 4}
    assert (
        totals(f"{web.url}/d/a.csv", "k", "w")
        == totals(f"{web.url}/d/b.csv.gz", "k", "w")
        == ANSWER
    )


@pytest.mark.parametrize("ending", ["", ".gz", ".zst"])
def test_a_remote_read_that_fails_is_tried_again(tmp_path, s3, ending):  # noqa: F811
    rows = "".join(f"{n % 2},{hashlib.sha256(b'%d' % n).hexdigest()}\n" for n in range(20_000))
    save(tmp_path / f"a.csv{ending}", COMPRESS.get(ending[1:], bytes)(f"k,v\n{rows}".encode()))
    url, failures = f"s3://bucket/a.csv{ending}", [403, 403]
    planned = distsketch.encode(url, "k", storage_options=s3.options, compute=False)
    s3.refuse = lambda request: failures.pop() if failures else None
    assert as_dict(planned.compute(scheduler="sync").decode()) == {"0": 10_000, "1": 10_000}
    assert not failures
    s3.refuse = lambda request: 403
    with pytest.raises(DistsketchError, match=f"Cannot read {url}"):
        planned.compute(scheduler="sync")


CAPPED = """
import resource, sys, distsketch
distsketch.top(sys.argv[1], "k")
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + (3 << 29),) * 2)
for path in sys.argv[2:]:
    try:
        distsketch.top(path, "k")
    except distsketch.DistsketchError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc for the memory in use.")
def test_a_line_of_gigabytes_is_refused_under_a_cap(tmp_path):
    rows, objects = b"k\n" + b"a\n" * 200, b'{"k": 1}\n' * 200
    starts = {
        "header.csv": (b"", b"a", "line 1: .* 4 MiB"),
        "field.csv": (rows, b"a", "line 202: .* 4 MiB"),
        "quote.csv": (rows + b'"', b"\n", "line 202: .* 4 MiB"),
        "commas.csv": (rows, b",", "line 202: .* 4 MiB"),
        "text.jsonl": (objects + b'{"k": "', b"a", "line 201: .* 16 MiB"),
        "lists.jsonl": (objects + b'{"k": ', b"[", "line 201: .* 16 MiB"),
    }
    paths = [
        save(tmp_path / f"{name}.gz", gzip.compress(start) + gzip.compress(byte * 2**20) * 4096)
        for name, (start, byte, _) in starts.items()
    ]
    command = [sys.executable, "-c", CAPPED, save(tmp_path / "a.csv", TEXT), *paths]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for line, (_, _, message) in zip(said.splitlines(), starts.values(), strict=True):
        assert re.search(message, line)


@pytest.mark.parametrize("name", ["top.csv", "top.parquet"])
def test_a_result_among_the_text_is_no_data(cli, tmp_path, name):
    data = save(tmp_path / "d" / "a.csv", TEXT.replace("k", "key"))
    cli("top", data, "--key", "key", "-o", f"d/{name}")
    cli("encode", data, "--key", "key", "-o", "d/a.sketch")
    result = distsketch.top(tmp_path / "d", "key")
    assert as_dict(result) == {"é": 2, "b": 1}
    assert [name in note for note in result.notes] == [True]
    assert distsketch.compare(tmp_path / "d", data).equal
    assert totals(tmp_path / "d" / name, "key", "estimate") == {"é": 2, "b": 1}


@pytest.mark.parametrize("size", [0, 10 << 20])
def test_a_file_that_changes_is_an_error(tmp_path, size):
    path = save(tmp_path / "a.csv", "k\n" + f"{'x' * 99}\n" * 120_000)
    (shard,) = open_dataset(path, None, ThreadRunner()).bind(Query.of("k")).shards(1)
    next(batches := iter(shard.read()))
    os.truncate(path, size)
    with pytest.raises(DistsketchError, match="changed during the job"):
        list(batches)


def test_an_output_does_not_replace_or_join_the_data(cli, tmp_path):
    save(tmp_path / "d" / "a.csv", TEXT)
    assert "would replace" in cli("top", "d", "--key", "k", "-o", "d/a.csv", status=2).err
    assert "would become a part" in cli("top", "d", "--key", "k", "-o", "d/b.csv", status=2).err


def test_standard_input(cli, pipe_in, tmp_path):
    pipe_in(TEXT)
    assert cli("top", "-", "--key", "k", "--weight", "w", "--format", "json").totals == ANSWER
    pipe_in('{"k": "a"}\n' * 200 + '{"k": "b", "w": 1}')
    write(tmp_path / "t.parquet", k=["a"] * 200 + ["b"], w=[None] * 200 + [1])
    cli("compare", "-", "t.parquet", "--input-format", "jsonl")
    pipe_in(TEXT)
    assert "only one side" in cli("diff", "-", "-", "--key", "k", status=2).err


def test_a_job_file_reads_standard_input_unless_it_is_detached(cli, pipe_in, tmp_path):
    save(tmp_path / "job.toml", 'command = "top"\ndatasets = "-"\nkey = "k"\noutput = "a.json"\n')
    assert "standard input" in cli("submit", "job.toml", "--detach", status=2).err
    pipe_in(TEXT)
    cli("submit", "job.toml")
    assert len(json.loads((tmp_path / "a.json").read_text("utf-8"))["items"]) == 2


def test_a_long_pipe_is_read_once(pipe_in):
    rows = f'{{"k": "a", "pad": "{"x" * 1000}"}}\n' * 40_000
    pipe_in(rows + '{"k": "b", "w": 7}')
    assert totals("-", "k", "w", input_format="jsonl") == {"b": 7}
    pipe_in(rows + "{")
    with pytest.raises(DistsketchError, match="standard input, line 40,001"):
        totals("-", input_format="jsonl")
    pipe_in(rows)
    with pytest.raises(DistsketchError, match="no column 'kk'"):
        totals("-", "kk", input_format="jsonl")


def test_a_named_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[TEXT.encode()], daemon=True).start()
    assert as_dict(distsketch.diff(pa.table({"k": ["b"]}), path, "k")) == {"é": 2}


def test_a_key_is_read_in_the_type_of_the_other_side_or_the_sketch(tmp_path):
    path, table = save(tmp_path / "a.csv", "k\n007\n7\n8.0\n\n9\n"), pa.table({"k": [7, 8, None]})
    for before in (table, distsketch.encode(table, "k")):
        assert as_dict(distsketch.diff(before, path, "k")) == {7: 1, 9: 1}
    with pytest.raises(
        DistsketchError, match=r"line 2: column 'k': 'x' does not convert to a number"
    ):
        distsketch.diff(table, save(path, "k\nx\n"), "k")


TYPED = pa.table(
    {
        "id": [1, 2, 2**62],
        "text": ["007", "", None],
        "real": [0.1, 1e300, float("nan")],
        "narrow": pa.array([0.1, 2.5, None], pa.float32()),
        "money": [Decimal("1.50"), Decimal("-0.01"), None],
        "flag": [True, False, None],
        "day": [dt.date(2024, 2, 29), None, dt.date(1900, 1, 1)],
        "at": [dt.datetime(2024, 1, 1, 2, 3, 4, 5), dt.datetime(2024, 1, 1), None],
        "instant": pa.array([0, 10**15, None], pa.timestamp("us", "Europe/Oslo")),
        "clock": [dt.time(1, 2, 3), None, dt.time()],
        "uuid": pa.array([uuid.UUID(int=5).bytes, None, None], pa.uuid()),
    }
)


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_an_export_equals_its_table(tmp_path, ending):
    pq.write_table(TYPED, table := tmp_path / "t.parquet")
    path = tmp_path / f"a.{ending}"
    duckdb.sql(f"copy (from '{table}') to '{path}'")
    assert distsketch.compare(path, table, id="id").equal
    assert distsketch.compare(
        distsketch.encode(table, rows=True, ignore=["text", "narrow"]), path
    ).equal
    save(path, path.read_text().replace("1.5", "1.504").replace("007", "7"))
    assert distsketch.compare(table, path, id="id").columns == {"money": 1, "text": 1}


def test_text_on_both_sides_is_compared_as_text_unless_numbers_may_differ(tmp_path):
    old = save(tmp_path / "a.csv", "id,x,code,at\n1,1.0,01,2024-01-01 00:00:00\n2,2,a,\n")
    new = save(tmp_path / "b.csv", "id,x,code,at\n1,1.004,1,2024-01-01 00:00:01\n2,2.0,a,\n")
    assert distsketch.compare(old, new, id="id").columns == {"x": 2, "code": 1, "at": 1}
    assert distsketch.compare(old, new, id="id", tolerance=0).columns["x"] == 1  # 2 is 2.0.
    assert distsketch.compare(old, new, id="id", round=2).columns == {"code": 1, "at": 1}
    assert distsketch.compare(old, new, id="id", tolerance=[0.01, "2s"]).columns == {"code": 1}


def test_encode_by_reads_only_new_files(cli, tmp_path):
    job = ["encode", "logs", "--key", "k", "--by", "date(at) as day", "-o", "days"]
    job += ["--encoding", "cp1252"]
    save(tmp_path / "logs" / "a.csv", "k;at\né;2024-01-01 10:00:00\n".encode("cp1252"))
    cli(*job)
    written = (first := tmp_path / "days" / "day=2024-01-01.sketch").stat().st_mtime_ns
    save(tmp_path / "logs" / "b.csv", "k;at\nb;2024-01-02 10:00:00\n")
    cli(*job)
    assert first.stat().st_mtime_ns == written
    assert cli("decode", "days", "--format", "json").totals == {"é": 1, "b": 1}


def check_answers(table, tmp_path, ending, client, key, weight, part, by, sides):
    """Write a partitioned table as text, and check that each command gives the same answer."""
    text, name = tmp_path / "text", {"csv": "csv", "jsonl": "json"}[ending]
    options = f"format {name}, partition_by ({part}), file_extension '{ending}'"
    duckdb.sql(f"copy (from '{table}/*/*.parquet') to '{text}' ({options})")
    answers = []
    for source, where in ((table, {}), (text, {"client": client})):
        folder = tmp_path / f"{source.name}-sketches"
        distsketch.encode(source, key, weight, by=by, output=str(folder), **where)
        answers.append(
            [
                as_dict(distsketch.top(source, key, weight, **where)),
                as_dict(distsketch.diff(source, key=key, weight=weight, **sides, **where)),
                {
                    each.name: as_dict(distsketch.load(each).decode())
                    for each in folder.glob("*.sketch")
                },
            ]
        )
    assert answers[0] == answers[1]
    assert all(answers[0])
    assert distsketch.compare(text, table, client=client).equal


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_the_baby_names_give_their_parquet_answers(tmp_path, cluster, ending):
    table = tmp_path / "names"
    for name in ("decade=1880", "decade=1890", "decade=1900"):
        save(table / name / "a.parquet", (BABYNAMES / name / "part-0.parquet").read_bytes())
    sides = {"before_where": "year<1895", "after_where": "year>=1895"}
    with cluster.client() as client:
        check_answers(table, tmp_path, ending, client, "name", "births", "decade", "sex", sides)


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_the_retail_data_gives_its_parquet_answers(tmp_path, shared, cluster, ending):
    table = shared / "online-retail" / "data"
    sides = {
        "before_where": "InvoiceDate < '2011-06-01'",
        "after_where": "InvoiceDate >= '2011-06-01'",
    }
    with cluster.client() as client:
        job = "StockCode", "Quantity * UnitPrice", "month", "year(InvoiceDate) as year"
        check_answers(table, tmp_path, ending, client, *job, sides)


def test_the_python_example_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("shop.duckdb") as shop:
        shop.sql("create table sales as from (values ('tea', 2), ('tea', 3)) t(product, amount)")
    page = (ROOT / "docs" / "sources.md").read_text("utf-8")
    imports, call = filter(None, page.split("```python\n")[1].split("```")[0].splitlines())
    exec(imports, names := {})
    assert as_dict(eval(call, names)) == {"tea": 5}


@pytest.mark.parametrize("line", ['{"k":"a","w":1}', '{"k": "a"}'])
def test_json_lines_in_a_pipe_are_not_taken_for_csv(cli, pipe_in, line):
    pipe_in(f"{line}\n{line}\n")
    assert "Add --input-format jsonl" in cli("top", "-", "--key", "k", status=2).err
