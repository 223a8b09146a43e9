"""distsketch.encode, top and diff."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from dask.delayed import Delayed

from distsketch import defaults
from distsketch.api.calling import call
from distsketch.results.result import Result
from distsketch.results.sketch import Sketch

if TYPE_CHECKING:
    from distsketch.rows.file import RowSketch

Names = str | Sequence[str] | None


@overload
def encode(source: Any, *, rows: Literal[True], **options: Any) -> RowSketch: ...
@overload
def encode(
    source: Any,
    key: Names = ...,
    weight: str | None = ...,
    *,
    compute: Literal[True] = ...,
    **options: Any,
) -> Sketch: ...
@overload
def encode(
    source: Any,
    key: Names = ...,
    weight: str | None = ...,
    *,
    compute: Literal[False],
    **options: Any,
) -> Delayed: ...
def encode(
    source: Any,
    key: Names = None,
    weight: str | None = None,
    *,
    compute: bool = True,
    **options: Any,
) -> Sketch | RowSketch | Delayed:
    """Encode a source into a `Sketch`.

    Args:
        source: A Parquet file, folder, glob or URL, or a list of them; an Arrow table or
            stream; a pandas, Polars or Dask DataFrame; or a Delta or Iceberg table.
        key: A column, a struct's field such as "user.id", a SQL expression, or a list of them.
        weight: The column or expression to sum. Without it, each row weighs 1.
        compute: If false, read only the footers, and return a Dask `Delayed`.
        where: A filter such as "year>=1990", or a list of filters that must all hold.
        k, epsilon, seed, scheme, universe_bits: As for `Sketch`.
        rows, id, ignore, rename, round: With `rows`, sketch whole rows, as a side for `compare`.
        storage_options: For fsspec, where the source is a URL.
        client, scheduler, workers: Where to run: on a `distributed.Client`, at a scheduler's
            address, or on that many new processes. By default, on the active client, or else
            on threads.
    """
    made: Sketch | RowSketch | Delayed = call(
        "encode", datasets=source, key=key, weight=weight, compute=compute, **options
    )
    return made


@overload
def top(
    source: Any,
    key: Names = ...,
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
    key: Names = ...,
    weight: str | None = ...,
    *,
    n: int = ...,
    exact: bool = ...,
    compute: Literal[False],
    **options: Any,
) -> Delayed: ...
def top(
    source: Any,
    key: Names = None,
    weight: str | None = None,
    *,
    n: int = defaults.ROWS_SHOWN,
    exact: bool = False,
    compute: bool = True,
    **options: Any,
) -> Result | Delayed:
    """Return the n keys with the largest |total|.

    Totals are exact where that is cheap, and with `exact` a second pass makes the others so.
    `per` lists n keys for each value of a column or expression, and `sign` only the "positive"
    or the "negative" totals. With no `k` or `epsilon`, a list that is incomplete makes the job
    run again with a larger sketch, unless `compute` is false. The rest is as for `encode`.
    """
    given = {"key": key, "weight": weight, "n": n, "exact": exact, **options}
    made: Result | Delayed = call("top", datasets=source, compute=compute, **given)
    return made


@overload
def diff(
    before: Any,
    after: Any = ...,
    key: Names = ...,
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
    key: Names = ...,
    weight: str | None = ...,
    *,
    n: int = ...,
    exact: bool = ...,
    compute: Literal[False],
    **options: Any,
) -> Delayed: ...
def diff(
    before: Any,
    after: Any = None,
    key: Names = None,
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
    gives both sides in one pass. Other arguments are as for `top`.
    """
    given = {"key": key, "weight": weight, "n": n, "exact": exact, **options}
    made: Result | Delayed = call("diff", before=before, after=after, compute=compute, **given)
    return made
