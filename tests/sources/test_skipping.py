"""Rows that cannot pass a filter are not read, and that changes no bit."""

import datetime as dt
import tempfile
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distsketch
from tests.helpers import totals, write
from tests.sources.planning import planned, values_of

FLOATS = [-np.inf, -1.5, -0.0, 0.0, 0.1, 2.0, np.inf, np.nan]
TIMES = [dt.datetime(year, 1, 1, 0, 0, 1) for year in (1700, 1969, 1970, 2200)]
# Each has values on both sides of where a careless order or unit would go wrong.
COLUMNS = [
    (pa.int8(), [-128, -1, 0, 1, 127]),
    (pa.uint32(), [0, 1, 2**31, 2**32 - 1]),
    (pa.uint64(), [0, 1, 2**63, 2**64 - 1]),
    (pa.float32(), FLOATS),
    (pa.float64(), FLOATS),
    (pa.decimal128(5, 2), [Decimal(text) for text in ("-300", "-0.01", "0", "1.28", "2.56")]),
    (pa.decimal128(30, 0), [Decimal(n) for n in (-(10**25), -1, 0, 255, 10**25)]),
    (pa.string(), ["", "a", "aé", "ab", "é", "z" * 300 + "a", "z" * 300 + "é", "z" * 5000]),
    (pa.timestamp("s"), TIMES),
    (pa.timestamp("ns", "Asia/Tokyo"), [time.replace(tzinfo=dt.UTC) for time in TIMES]),
    (pa.date32(), [time.date() for time in TIMES]),
    (pa.bool_(), [False, True]),
]
COMPARISONS = ["=", "!=", "<", "<=", ">", ">="]


def write_with(writer, table, path, size):
    if writer == "pyarrow":
        pq.write_table(table, path, row_group_size=size)
    elif writer == "polars":
        pl.from_arrow(table).write_parquet(path, row_group_size=size)
    else:
        duckdb.from_arrow(table).write_parquet(str(path))


def filters(values):
    texts = [f"'{value}'" for value in values if value == value]
    simple = st.builds("x {} {}".format, st.sampled_from(COMPARISONS), st.sampled_from(texts))
    simple |= st.sampled_from(["x is null", "x is not null"])
    if isinstance(values[0], float):
        simple |= st.sampled_from(["x=NaN", "x!=NaN", "(x > 1)", "not (x < 1)"])
    quoted = st.builds("(x {} {})".format, st.sampled_from(COMPARISONS), st.sampled_from(texts))
    return simple | st.builds("{} {} {}".format, quoted, st.sampled_from(["or", "and not"]), quoted)


@settings(max_examples=120)
@given(st.data())
def test_skipping_leaves_out_no_row_that_passes(data):
    type_, values = data.draw(st.sampled_from(COLUMNS))
    column = data.draw(st.lists(st.sampled_from([*values, None]), min_size=1, max_size=10))
    table = pa.table({"row": range(len(column)), "x": pa.array(column, type_)})
    writer = data.draw(st.sampled_from(["pyarrow", "pyarrow", "polars", "duckdb"]))
    with tempfile.TemporaryDirectory() as folder:
        write_with(writer, table, Path(folder, "a.parquet"), data.draw(st.integers(1, 3)))
        plan = planned(folder, "row", data.draw(filters(values)))
        every = [
            (file, replace(f, queries=(plan.query,) * len(f.queries))) for file, f in plan.footers
        ]
        assert values_of(plan) == values_of(replace(plan, footers=every))


def skipped_groups(path, where):
    ((_, footer),) = planned(path, "row", where).footers
    return {group for group, query in enumerate(footer.queries) if query is None}


@pytest.mark.parametrize(("type_", "values"), COLUMNS, ids=lambda value: str(value)[:12])
def test_every_type_is_skipped_by_its_statistics(tmp_path, type_, values):
    column = pa.array([values[0], values[1], None], type_)
    write(tmp_path / "a.parquet", {"row_group_size": 1}, row=[0, 1, 2], x=column)
    for where, skipped in ((f"x='{values[1]}'", {0, 2}), ("x is null", {0, 1})):
        assert skipped_groups(tmp_path, where) == skipped


def test_the_statistics_of_an_old_writer_are_not_trusted(tmp_path):
    path = write(tmp_path / "a.parquet", row=[0], x=["a"])
    name = pq.read_metadata(path).created_by
    assert skipped_groups(path, "x=b") == {0}
    old = b"parquet-cpp version 1.5.1".ljust(len(name))
    path.write_bytes(path.read_bytes().replace(name.encode(), old))
    assert skipped_groups(path, "x=b") == set()


@pytest.mark.parametrize("writer", [b"Polars", b"parquet-cpp-arrow version 10.0.1", b"other"])
def test_no_bound_and_no_count_of_nulls_is_taken_from_an_unsound_writer(tmp_path, writer):
    path = write(tmp_path / "a.parquet", row=[0], x=[1], empty=pa.nulls(1, pa.int8()))
    name = pq.read_metadata(path).created_by
    path.write_bytes(path.read_bytes().replace(name.encode(), writer.ljust(len(name))))
    for where in ("x=2", "x is null", "empty is not null"):
        assert skipped_groups(path, where) == set()
    assert planned(path, "empty").footers[0][1].types["empty"] == pa.int8()


def test_skipping_changes_no_bit_of_a_sum_of_floats(tmp_path):
    rows = np.arange(1_200_000)  # Several shards, with more keys than a ledger holds.
    weights = np.random.default_rng(0).normal(size=len(rows))
    columns = {"k": rows % 500_000, "w": weights, "x": rows // 250_000}
    sketches = []
    for has_statistics in (True, False):
        options = {
            "row_group_size": 30_000,
            "use_dictionary": False,
            "write_statistics": has_statistics,
        }
        path = write(tmp_path / f"{has_statistics}.parquet", options, **columns)
        sketches.append(distsketch.encode(path, key="k", weight="w", where="x>0", k=10))
    assert sketches[0].measurements.tobytes() == sketches[1].measurements.tobytes()


def spoil(path, group, column):
    chunk, data = pq.read_metadata(path).row_group(group).column(column), path.read_bytes()
    start = chunk.dictionary_page_offset or chunk.data_page_offset
    path.write_bytes(data[:start] + b"\xff" * 16 + data[start + 16 :])


def test_what_cannot_pass_is_not_read(tmp_path):
    rows = 20_000
    places = ["a", "a"] * (rows // 2) + ["a", "z"] * (rows // 2) + ["m", "z"] * (rows // 2)
    path = write(tmp_path / "a.parquet", {"row_group_size": rows}, x=places, k=[7] * 3 * rows)
    spoil(path, 0, 0)  # The statistics rule this group out.
    spoil(path, 1, 1)  # They allow this one, but no row of it passes.
    assert totals(path, where="x=m") == {7: rows // 2}
    with pytest.raises(distsketch.DistsketchError, match=r"a\.parquet"):
        totals(path, where="x=z")


def test_columns_stay_in_step_with_a_filter_that_passes_late_and_seldom(tmp_path):
    numbers = np.arange(300_000)
    names = pa.array(numbers).cast(pa.string())
    path = write(
        tmp_path / "a.parquet", k=names, w=numbers, x=(numbers - 200_000) % 250_000 % 70_001
    )
    expected = {str(n): n for n in numbers[(numbers - 200_000) % 250_000 % 70_001 == 5].tolist()}
    assert totals(path, weight="w", where="x=5") == expected


def test_row_groups_that_are_read_together_keep_step_across_gaps(tmp_path):
    numbers, rows = np.arange(800_000), 20_000
    group = numbers // rows
    # Statistics rule out two groups, and in five more no row passes.
    x = np.where(np.isin(group, [6, 30]), 9, numbers % 3 * 2)
    x[(numbers % 997 == 0) & ~np.isin(group, [6, 30, 11, 12, 13, 20, 39])] = 1
    path = write(tmp_path / "a.parquet", {"row_group_size": rows}, k=numbers, x=x)
    assert values_of(planned(path, "k", "x = 1")) == numbers[x == 1].tolist()
