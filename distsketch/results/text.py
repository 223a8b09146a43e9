"""Single values as text: in a sentence, in a cell, and in JSON."""

import datetime as dt
import json
import math
from collections.abc import Sequence
from decimal import Decimal
from json.encoder import encode_basestring, encode_basestring_ascii
from typing import Any

from distsketch.errors import visible
from distsketch.keys.spellings import json_value, spell_python

# The most characters of a key that a notebook or a page shows.
_LONGEST_KEY = 300
_MOST_LISTED = 5  # Names in one sentence.
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def key_text(value: Any) -> str:
    """Return a key's JSON value, safe to show. Text that looks like null, or nothing, is quoted."""
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    half = _LONGEST_KEY // 2
    text = visible(value if len(value) <= _LONGEST_KEY else f"{value[:half]}…{value[-half:]}")
    misleading = value in ("", "null") or value != value.strip() or value.startswith("<unnamed ")
    return f'"{text}"' if misleading else text


def listed(names: Sequence[str], separator: str = ", ", most: int = _MOST_LISTED) -> str:
    """Join the first few names, and count the rest."""
    more = len(names) - most
    return separator.join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def rounded(value: float) -> str:
    """Return a rough figure, rounded up to three significant digits."""
    if not 1e-4 <= value < 1e18:
        return f"{value:.3g}"
    places = 2 - math.floor(math.log10(value))
    step = Decimal(1).scaleb(-places)
    return f"{(math.ceil(Decimal(repr(value)) / step) * step).normalize():,f}"


def json_text(value: Any, *, ascii: bool = True) -> str:
    """Write a value as JSON. A decimal is a number with all its digits, and text stays text."""
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return repr(value)  # As below, but quicker: a history has very many.
    quoted = encode_basestring_ascii if ascii else encode_basestring
    if type(value) is str:
        return quoted(value)
    if isinstance(value, dict):
        fields = (
            f"{quoted(name)}: {json_text(field, ascii=ascii)}" for name, field in value.items()
        )
        return "{" + ", ".join(fields) + "}"
    if type(value) in (list, tuple):
        return "[" + ", ".join(json_text(item, ascii=ascii) for item in value) + "]"
    if isinstance(value, Decimal):
        return format(value, "f")
    return json.dumps(_scalar(value), ensure_ascii=ascii)


def plain_text(value: Any) -> str | None:
    """Return a value as JSON has it, without the quotes around it."""
    if isinstance(value, dict | Decimal) or type(value) in (list, tuple):
        return json_text(value, ascii=False)
    scalar = _scalar(value)
    return scalar if scalar is None or isinstance(scalar, str) else json.dumps(scalar)


def _scalar(value: Any) -> bool | int | float | str | None:
    """Return a value as keys appear in JSON: ISO 8601 for times, and hex for bytes."""
    if isinstance(value, float):
        return value if math.isfinite(value) else _NOT_FINITE[str(value)]
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    spelled: str = json_value(*spell_python(value))
    return spelled
