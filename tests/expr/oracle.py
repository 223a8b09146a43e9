"""An expression's values from a query and from DuckDB, on one table of awkward values."""

import datetime as dt
import math
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa

from distsketch.expr.columns import column_at, column_paths
from distsketch.expr.query import Query

ZONE = "America/New_York"
ROWS = 60


def _table():
    random = np.random.default_rng(0)

    def column(values, type_=None):
        """Use every value, and null, in a random order."""
        values = [*values, None]
        picks = random.permutation(np.arange(ROWS) % len(values))
        return pa.array([values[pick] for pick in picks], type_)

    words = ["", " a b ", "a,b,,c", "Straße", "ÉCOLE", "50%_x", "a\\b", "\tx\n", "ab12cd345", "a"]
    clocks = "2024-03-10T06:59:59 2024-03-10T07:30 2024-11-03T05:30 2024-11-03T06:30 2024-01-31"
    clocks += " 2024-03-09T07:30 1969-12-31T23:59:59.75 2021-01-03T04:00 2024-02-29T12:00:00.5"
    clocks += " 2040-07-01T03:30 2040-03-11T02:30 2040-11-04T01:30"
    times = [dt.datetime.fromisoformat(clock) for clock in clocks.split()]
    cents = ["0", "0.05", "-0.50", "2.50", "-2.50", "19.99", "1234567.89"]
    return pa.table(
        {
            "i": column([0, 1, -1, 2, 7, -7, 15, -25, 1000], pa.int64()),
            "j": column([0, 1, 2, 3, -2, -9, 5], pa.int32()),
            "big": column([2**63 - 1, -(2**63), 2**53 + 1, 3], pa.int64()),
            "u": column([0, 5, 2**63, 2**64 - 1], pa.uint64()),
            "x": column([0.0, 0.5, 1.5, -2.5, 0.1, 1e-5, 1234.5678, -7.0]),
            "odd": column([math.nan, math.inf, -math.inf, 1e300, 1.0, 1e16]),
            "f": column([0.1, 2.5, -3.0], pa.float32()),
            "d": column(map(Decimal, cents), pa.decimal128(12, 2)),
            "wide": column([Decimal(f"{10**24}.125"), Decimal("-1.500")], pa.decimal128(30, 3)),
            "s": column(words),
            "coded": column(words).dictionary_encode(),
            "kind": column(["a", "b", ","]).dictionary_encode(),
            "digits": column(["1", " 2 ", "-3", "2.5", "1e2", "007"]),
            "b": column([True, False]),
            "day": column([time.date() for time in times]),
            "t": column(times, pa.timestamp("us")),
            "z": column(times, pa.timestamp("us")).cast(pa.timestamp("us", ZONE)),
            "tags": column([[], ["a"], ["b", None, "a"], ["c", "c"]]),
            "items": column([[], [{"sku": "p", "n": 2}, None], [{"sku": None, "n": 5}]]),
            "user": column([{"id": 1, "name": "Ann"}, {"id": None, "name": "Bo"}]),
        }
    )


TABLE = _table()
_DUCKDB = duckdb.connect(config={"threads": 1})
_DUCKDB.execute(f"set TimeZone = '{ZONE}'")
_DUCKDB.register("arrow_rows", TABLE)
_DUCKDB.execute("create table rows as from arrow_rows")


def resolved(query, table=TABLE):
    paths = column_paths(table.schema)
    (rows,) = table.to_batches()
    types = {name: [column_at(rows, path).type] for name, path in paths.items()}
    return query.resolved(paths, "the table", types.get)


def batch_of(query, table=TABLE):
    query, paths = resolved(query, table), column_paths(table.schema)
    (rows,) = table.to_batches()
    return query.batch({c: column_at(rows, paths[c]) for c in query.columns}, "the table")


def ours(*terms, where=None, table=TABLE):
    """Return the values of each term. One more key makes a constant term allowed."""
    keys = batch_of(Query.of([*terms, table.column_names[0]], where=where), table).keys
    return [_comparable(key) for key in keys[:-1]]


def theirs(*terms, where="true"):
    answer = _DUCKDB.sql(f"select {', '.join(terms)} from rows where {where}")
    return [_comparable(column) for column in pa.table(answer).columns]


def _comparable(array):
    """Return each value with its kind, so that 1, 1.0 and 1.00 differ."""
    values = []
    for value in array.to_pylist():
        if isinstance(value, dt.datetime) and value.tzinfo:
            value = value.astimezone(dt.UTC)
        values.append(None if value is None else (type(value).__name__, _spelled(value)))
    return values


def _spelled(value):
    if isinstance(value, float):
        return f"{value + 0.0:.14g}"
    return format(value, "f") if isinstance(value, Decimal) else str(value)
