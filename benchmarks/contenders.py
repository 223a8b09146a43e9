"""Each way to answer a question. As a program, it times one of them on some questions.

A contender takes a folder of Parquet files or one text file, and returns rows: the group if there
is one, the key's columns, and the total.
"""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.processes import peak_bytes
from benchmarks.questions import QUESTIONS, Question

Answer = Sequence[Sequence[Any]]
OURS, ENGINES = "distsketch", ("ClickHouse", "DuckDB", "Polars")


def ours(folder: str, question: Question) -> Answer:
    import distsketch

    options = {name: getattr(question, name) for name in ("key", "weight", "where", "per", "n")}
    if question.sides:
        before, after = question.sides
        result = distsketch.diff(folder, before_where=before, after_where=after, **options)
    else:
        result = distsketch.top(folder, **options)
    keys = result.keys if len(question.key) > 1 else [(key,) for key in result.keys]
    if question.per:
        keys = [(group, *key) for group, key in zip(result.groups, keys, strict=True)]
    return [(*key, total) for key, total in zip(keys, result.estimates.tolist(), strict=True)]


def polars(folder: str, question: Question) -> Answer:
    import polars as pl

    files = _files(folder)
    scans = {".parquet": pl.scan_parquet, ".csv": pl.scan_csv, ".jsonl": pl.scan_ndjson}
    rows = scans[Path(files.removesuffix(".gz")).suffix](files)
    if condition := _condition(question):
        rows = rows.filter(pl.sql_expr(condition))
    total = pl.sql_expr(_weight(question)).sum() if question.weight else pl.len()
    totals = rows.group_by(_columns(question)).agg(total=total)
    size = pl.col("total").abs()
    if question.per:
        top = totals.filter(size.rank("ordinal", descending=True).over(question.per) <= question.n)
    else:
        top = totals.top_k(question.n, by=size)
    return top.collect(engine="streaming").rows()


def duckdb(folder: str, question: Question) -> Answer:
    import duckdb

    ending = f"order by abs(total) desc limit {question.n}"
    if question.per:
        place = f"row_number() over (partition by {question.per} order by abs(total) desc)"
        ending = f"qualify {place} <= {question.n}"
    query = f"{_totals(repr(_files(folder)), question)} {ending}"
    return duckdb.connect(config={"temp_directory": ""}).execute(query).fetchall()


def clickhouse(folder: str, question: Question) -> Answer:
    import chdb

    totals = _totals(f"file('{_files(folder)}')", question)
    by = f" by {question.per}" if question.per else ""
    table = chdb.query(f"{totals} order by abs(total) desc limit {question.n}{by}", "ArrowTable")
    return list(zip(*table.to_pydict().values(), strict=True))


def _files(source: str) -> str:
    return f"{source}/*.parquet" if os.path.isdir(source) else source


def _totals(source: str, question: Question) -> str:
    columns = ", ".join(f'"{name}"' for name in _columns(question))
    total = f"sum({_weight(question)})" if question.weight else "count(*)"
    where = f"where {_condition(question)}" if _condition(question) else ""
    return f"select {columns}, {total} as total from {source} {where} group by {columns}"


def _columns(question: Question) -> list[str]:
    return [question.per, *question.key] if question.per else list(question.key)


def _weight(question: Question) -> str | None:
    if not question.sides:
        return question.weight
    return f"case when {question.sides[1]} then {question.weight} else -{question.weight} end"


def _condition(question: Question) -> str | None:
    return "({}) or ({})".format(*question.sides) if question.sides else question.where


@contextmanager
def _running_cluster() -> Iterator[None]:
    from distsketch.execution.cluster import local_cluster

    with local_cluster(os.cpu_count() or 1) as client, client.as_current():
        yield


def _one_thread() -> Any:
    import dask

    return dask.config.set(num_workers=1)


SETTINGS = {"one thread": _one_thread, "cluster": _running_cluster}
CONTENDERS: dict[str, Callable[[str, Question], Answer]] = {
    OURS: ours,
    "ClickHouse": clickhouse,
    "DuckDB": duckdb,
    "Polars": polars,
    **dict.fromkeys(SETTINGS, ours),
}


def _main(name: str, numbers: list[int], folder: str, warm_up: str) -> None:
    figures = []
    with SETTINGS.get(name, nullcontext)():
        for question in (QUESTIONS[number] for number in numbers):
            if CONTENDERS[name] is ours and os.path.isdir(folder) and not question.shows_memory:
                import_module("polars")  # The warm-up may be too small to load this decoder.
            CONTENDERS[name](warm_up, question)
            start = time.perf_counter()
            answer = CONTENDERS[name](folder, question)
            seconds = time.perf_counter() - start
            figures.append({"answer": answer, "seconds": seconds, "peak": peak_bytes()})
    print("\n" + json.dumps(figures, default=float))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
