"""distsketch.encode_by, merge and history: a folder of sketches, one for each period."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

from distsketch import defaults
from distsketch.api.calling import call
from distsketch.commands.asked_keys import Values
from distsketch.errors import UsageError
from distsketch.folders.periods.outcome import Outcome
from distsketch.results.history import History
from distsketch.results.sketch import Sketch
from distsketch.storage.location import PathLike

Texts = str | Sequence[str] | None


def encode_by(
    source: Any, by: str, output: PathLike, key: Texts, weight: str | None = None, **options: Any
) -> Outcome:
    """Keep a sketch for each period in a folder, and return which were written.

    Run again, it reads only the files that are new or changed.

    Args:
        source: As for `encode`. A table in memory counts as one new file.
        by: A column or an expression, such as "date(at) as day".
        output: The folder, or its URL.
        dropped: Where a period's files have left the data, "keep" their rows and add new files
            to them, or "forget" them. By default, a sketch that would shrink is left as it is.

    Other arguments are as for `encode`.
    """
    if not isinstance(by, str) or not by.strip():
        raise UsageError(f"by must be a column or an expression, not {by!r:.80}.")
    if not isinstance(output, str | os.PathLike):
        raise UsageError(f"output must be the path or URL of a folder, not {output!r:.80}.")
    given = {"by": by, "output": os.fspath(output), "key": key, "weight": weight, **options}
    outcome: Outcome = call("encode", datasets=source, **given)
    return outcome


def merge(sketches: Any, minus: Any = (), where: Texts = None, **options: Any) -> Sketch:
    """Return the sum of some sketches, less others.

    Args:
        sketches, minus: A sketch file, a folder of them, a glob, a URL or a `Sketch`; or several.
        where: Filters that choose files by their labels, such as "day>=2024-02-01".
        storage_options, client, scheduler, workers: As for `encode`.
    """
    given = {"sketches": _listed(sketches), "minus": _listed(minus), "where": where, **options}
    total: Sketch = call("merge", **given)
    return total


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
    found: History = call("history", sketches=_listed(folder), **given)
    return found


def _listed(sketches: Any) -> tuple[Any, ...]:
    """Accept one or several, such as what `Path.glob` yields."""
    if isinstance(sketches, list | tuple | set | Iterator):
        return tuple(sketches)
    return () if sketches is None else (sketches,)
