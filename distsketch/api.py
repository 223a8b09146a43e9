"""The public functions. Each builds a request, as the command of the same name does, and runs it.

All raise `DistsketchError` if the data, a file, an option or the cluster is at fault.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from distsketch import defaults, notes
from distsketch.commands.asked_keys import Values
from distsketch.commands.request import Request
from distsketch.commands.run import run, run_lazily
from distsketch.errors import UsageError
from distsketch.execution.runners import open_runner

if TYPE_CHECKING:
    from dask.delayed import Delayed

    from distsketch.folders.periods.outcome import Outcome
    from distsketch.results.comparison import Comparison
    from distsketch.results.explanation import Explanation
    from distsketch.results.history import History
    from distsketch.results.result import Result
    from distsketch.results.sketch import Sketch
    from distsketch.rows.file import RowSketch
    from distsketch.storage.location import PathLike

Texts = str | Sequence[str] | None


@overload
def encode(source: Any, *, rows: Literal[True], **options: Any) -> RowSketch: ...
@overload
def encode(
    source: Any,
    key: Texts = ...,
    weight: str | None = ...,
    *,
    compute: Literal[True] = ...,
    **options: Any,
) -> Sketch: ...
@overload
def encode(
    source: Any,
    key: Texts = ...,
    weight: str | None = ...,
    *,
    compute: Literal[False],
    **options: Any,
) -> Delayed: ...
def encode(
    source: Any,
    key: Texts = None,
    weight: str | None = None,
    *,
    compute: bool = True,
    **options: Any,
) -> Sketch | RowSketch | Delayed:
    """Encode a source into a `Sketch`.

    Args:
        source: A file, folder, glob or URL of Parquet, CSV or JSON Lines, or a list of them; "-"
            for standard input; an Arrow table or stream; a pandas, Polars or Dask DataFrame; or a
            Delta or Iceberg table.
        key: A column, a struct's field such as "user.id", a SQL expression, or a list of them.
        weight: The column or expression to sum. Without it, each row weighs 1.
        compute: If false, read only the footers, and return a Dask `Delayed`.
        where: A filter such as "year>=1990", or a list of filters that must all hold.
        k, epsilon, seed, scheme, universe_bits: As for `Sketch`.
        rows, id, ignore, rename, round: With `rows`, sketch whole rows, as a side for `compare`.
        input_format, encoding, decimal: For text: "csv" or "jsonl", where no ending says which;
            an encoding other than UTF-8; and "," for a decimal comma.
        storage_options: For fsspec, where the source is a URL.
        client, scheduler, workers: Where to run: on a `distributed.Client`, at a scheduler's
            address, or on that many new processes. By default, on the active client, or else
            on threads.
    """
    made: Sketch | RowSketch | Delayed = _call(
        "encode", datasets=source, key=key, weight=weight, compute=compute, **options
    )
    return made


@overload
def top(
    source: Any,
    key: Texts = ...,
    weight: str | None = ...,
    *,
    n: int = ...,
    exact: bool = ...,
    compute: Literal[True] = ...,
    **options: Any,
) -> Result: ...
@overload
def top(
    source: Any,
    key: Texts = ...,
    weight: str | None = ...,
    *,
    compute: Literal[False],
    **options: Any,
) -> Delayed: ...
def top(
    source: Any,
    key: Texts = None,
    weight: str | None = None,
    *,
    n: int = defaults.ROWS_SHOWN,
    exact: bool = False,
    compute: bool = True,
    **options: Any,
) -> Result | Delayed:
    """Return the n keys with the largest |total|.

    A source that can be read again gets the true answer, in at most `memory`, such as "500MB".
    If that would take over 8 passes and `exact` is false, or with `k` or `epsilon`, the answer is a
    sketch's. `per` lists n keys for each value of a column or expression, and `sign` only the
    "positive" or the "negative" totals. The rest is as for `encode`.
    """
    given = {"key": key, "weight": weight, "n": n, "exact": exact, **options}
    made: Result | Delayed = _call("top", datasets=source, compute=compute, **given)
    return made


@overload
def diff(
    before: Any,
    after: Any = ...,
    key: Texts = ...,
    weight: str | None = ...,
    *,
    n: int = ...,
    exact: bool = ...,
    compute: Literal[True] = ...,
    **options: Any,
) -> Result: ...
@overload
def diff(
    before: Any,
    after: Any = ...,
    key: Texts = ...,
    weight: str | None = ...,
    *,
    compute: Literal[False],
    **options: Any,
) -> Delayed: ...
def diff(
    before: Any,
    after: Any = None,
    key: Texts = None,
    weight: str | None = None,
    *,
    n: int = defaults.ROWS_SHOWN,
    exact: bool = False,
    compute: bool = True,
    **options: Any,
) -> Result | Delayed:
    """Return the n keys that changed most, as after − before.

    Each side is a source, a `Sketch` or a sketch file. A source that is compared with a sketch is
    read with that sketch's parameters, key and weight. The filters `before_where` and
    `after_where` choose each side's rows, and with both, `after` may be left out: `before` then
    gives both sides in one pass. In a folder of sketches, `last` holds that many periods against
    those before, and `matched` is as for `merge`. Other arguments are as for `top`.
    """
    given = {"key": key, "weight": weight, "n": n, "exact": exact, **options}
    made: Result | Delayed = _call("diff", before=before, after=after, compute=compute, **given)
    return made


def explain(
    before: Any,
    after: Any = None,
    key: Texts = None,
    weight: str | None = None,
    *,
    over: str | None = None,
    depth: int = defaults.DEPTH,
    n: int = defaults.CAUSES_SHOWN,
    **options: Any,
) -> Explanation:
    """Return up to n segments that made a sum or a rate move, beyond the trend and chance.

    Args:
        before, after: As for `diff`, but only data, and only what can be read again.
        key: The dimensions, as columns or expressions. By default, they are the text, integer
            and boolean columns that no other argument uses.
        over: A column or an expression. The measure is then sum(weight) / sum(over).
        depth: The most dimensions whose values a segment fixes.

    Other arguments are as for `diff`.
    """
    given = {"key": key, "weight": weight, "over": over, "depth": depth, "n": n, **options}
    explanation: Explanation = _call("explain", before=before, after=after, **given)
    return explanation


def compare(
    before: Any,
    after: Any,
    id: Texts = None,
    *,
    n: int = defaults.ROWS_SHOWN,
    **options: Any,
) -> Comparison:
    """Tell whether two tables hold the same rows, and which were removed, added or changed.

    Args:
        before, after: Each is a source, as for `encode`, or what `encode(..., rows=True)`
            returned, or files of such sketches.
        id: The columns that identify a row. Without them, rows are only removed or added.
        n: How many differences to list. The counts cover all of them.
        ignore: Columns not to compare.
        rename: A mapping from a column's name in `before` to its name in `after`.
        round: Round numbers to this many decimal places first.
        tolerance: How far apart equal values may be: a number, a time such as "2s" or a
            `timedelta`, or a list of both.
        all: List every difference. They wait in a temporary file, and `to_reader` streams them.
        exact, memory: As for `top`.
        where: A filter, or a list of them, for both sides, with the names of `before`.
        storage_options, client, scheduler, workers: As for `encode`.
    """
    comparison: Comparison = _call("compare", before=before, after=after, id=id, n=n, **options)
    return comparison


def encode_by(
    source: Any, by: str, output: PathLike, key: Texts, weight: str | None = None, **options: Any
) -> Outcome:
    """Keep a sketch for each period in a folder, and return which were written.

    Run again, it reads only the files that are new or changed.

    Args:
        source: As for `encode`. A table in memory counts as one new file.
        by: A column or an expression, such as "date(at) as day".
        output: The folder, or its URL.
        dropped, overwritten: "keep" or "forget" the rows of a file that has left the data, and
            those of a file's earlier version. The folder remembers both. Where it matters and
            neither says, `DistsketchError` is raised and no sketch is changed. Where new files
            seem to hold a dropped file's rows, "match" counts them once, and "add" counts both.

    Other arguments are as for `encode`.
    """
    if not isinstance(by, str) or not by.strip():
        raise UsageError(f"by must be a column or an expression, not {by!r:.80}.")
    if not isinstance(output, str | os.PathLike):
        raise UsageError(f"output must be the path or URL of a folder, not {output!r:.80}.")
    given = {"by": by, "output": os.fspath(output), "key": key, "weight": weight, **options}
    outcome: Outcome = _call("encode", datasets=source, **given)
    return outcome


def merge(sketches: Any, minus: Any = (), where: Texts = None, **options: Any) -> Sketch:
    """Return the sum of some sketches, less others.

    Args:
        sketches, minus: A sketch file, a folder of them, a glob, a URL or a `Sketch`; or several.
        where: Filters that choose files by their labels, such as "day>=2024-02-01".
        last: Choose only this many periods, the latest.
        matched: Leave out each member of a folder, such as a site, that lacks a chosen period.
        storage_options, client, scheduler, workers: As for `encode`.
    """
    given = {"sketches": _listed(sketches), "minus": _listed(minus), "where": where, **options}
    total: Sketch = _call("merge", **given)
    return total


def decode(
    sketches: Any,
    minus: Any = (),
    where: Texts = None,
    *,
    n: int = defaults.ROWS_SHOWN,
    **options: Any,
) -> Result:
    """Return the n keys with the largest |total| in a sum of sketches, of any sizes and seeds.

    Args:
        per: A label, such as "site", for each of whose values n keys are listed.
        fail_above: The result's `alerts` are the keys whose whole interval is beyond ± this.

    Other arguments are as for `merge`.
    """
    given = {"sketches": _listed(sketches), "minus": _listed(minus), "where": where, **options}
    result: Result = _call("decode", n=n, **given)
    return result


def query(sketches: Any, keys: Any, where: Texts = None, **options: Any) -> Result:
    """Return the totals of keys, given as for `Sketch.estimate`. The rest is as for `decode`."""
    asked = Values([keys] if isinstance(keys, str) else keys)
    result: Result = _call("query", sketches=_listed(sketches), keys=asked, where=where, **options)
    return result


def history(
    folder: Any,
    keys: Any = None,
    *,
    where: Texts = None,
    n: int = defaults.ROWS_SHOWN,
    rank: str | None = None,
    **options: Any,
) -> History:
    """Return the totals of keys in each period of a folder of sketches.

    Args:
        folder: As `sketches` for `merge`.
        keys: As for `Sketch.estimate`. Without them, `n` keys are chosen.
        rank: Choose the keys with the largest "total", which is the default, or the largest
            "change": the last period less the mean of the earlier ones.

    Other arguments are as for `merge`.
    """
    asked = None if keys is None else Values([keys] if isinstance(keys, str) else keys)
    given = {"keys": asked, "where": where, "n": n, "rank": rank, **options}
    found: History = _call("history", sketches=_listed(folder), **given)
    return found


def _listed(sketches: Any) -> tuple[Any, ...]:
    """Accept one or several, such as what `Path.glob` yields."""
    if isinstance(sketches, list | tuple | set | Iterator):
        return tuple(sketches)
    return () if sketches is None else (sketches,)


def _call(command: str, *, compute: bool = True, **given: Any) -> Any:
    """Run a command and return its value or, unless `compute`, a `Delayed` of it."""
    request = Request.of(command, **given)
    if request.has("format") or (request.has("output") and not request.has("by")):
        raise UsageError("In Python there is no output or format: use the value that is returned.")
    if not compute and (request.has("scheduler") or request.has("workers")):
        raise UsageError("With compute=False, choose where to run when you compute the result.")
    with (
        notes.collected(),
        open_runner(request.client, request.scheduler, request.workers) as runner,
    ):
        return run(request, runner) if compute else run_lazily(request, runner)
