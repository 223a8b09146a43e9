"""Find the keys that weigh most in data of any size, and the keys that changed most.

`top` and `diff` give the true answer for data that can be read again, in bounded memory. `explain`
finds the segments that made a number move, and `compare` the rows that differ. `encode` makes a
`Sketch`: a small summary that adds and subtracts, and gives estimates once the rows are gone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distsketch.errors import DistsketchError
from distsketch.version import VERSION

if TYPE_CHECKING:
    from distsketch.api import (
        compare,
        decode,
        diff,
        encode,
        encode_by,
        explain,
        history,
        merge,
        query,
        top,
    )
    from distsketch.results.comparison import Comparison
    from distsketch.results.explanation import Explanation
    from distsketch.results.history import History
    from distsketch.results.key_list import Fingerprint
    from distsketch.results.result import Result
    from distsketch.results.sketch import Sketch, load

__version__ = VERSION
__all__ = [
    "Comparison",
    "DistsketchError",
    "Explanation",
    "Fingerprint",
    "History",
    "Result",
    "Sketch",
    "compare",
    "decode",
    "diff",
    "encode",
    "encode_by",
    "explain",
    "history",
    "load",
    "merge",
    "query",
    "top",
]

# Imported on first use, so that `distsketch --help` needs none of numba, Dask and pyarrow.
_HOMES = {
    **dict.fromkeys(["compare", "diff", "encode", "encode_by", "explain", "top"], "api"),
    **dict.fromkeys(["decode", "history", "merge", "query"], "api"),
    **dict.fromkeys(["Sketch", "load"], "results.sketch"),
    "Comparison": "results.comparison",
    "Explanation": "results.explanation",
    "Fingerprint": "results.key_list",
    "History": "results.history",
    "Result": "results.result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distsketch' has no attribute '{name}'")
    return getattr(import_module(f"distsketch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
