"""The labels of sketch files, as in `days/day=2024-02-01.sketch`, and filters on them."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from distsketch.errors import UsageError
from distsketch.expr.query import Query
from distsketch.expr.untyped import NULL_WORD, spelled_type
from distsketch.expr.values import is_true, kind
from distsketch.keys.arrays import from_bytes
from distsketch.keys.indexing import keys_of
from distsketch.results.key_list import KeyList
from distsketch.sketch.book import names_of
from distsketch.sources.partitions import partition_values
from distsketch.storage.location import Location

Labels = dict[str, str | None]

_ZONED = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?)([+-]\d\d:\d\d)")
_OFFSET = re.compile(r"\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d)")
_UTC = "+00:00"
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def of_file(location: Location) -> Labels:
    """Read the labels in a file's name, and in the folders just above it."""
    path = location.path if location.is_local else str(location)
    steps = path.removesuffix(".sketch").split("/")
    return partition_values(steps, len(steps) - 1)


def in_name(name: str) -> Labels:
    """Read `day=2024-02-01`."""
    return partition_values([name], 0)


def is_about(filter_text: str, names: Iterable[str]) -> bool:
    """Whether a filter reads only these labels."""
    try:
        query = Query.of_filters([filter_text]).resolved(list(names), "the labels")
    except UsageError:
        return False
    return bool(query.columns)


def passing(rows: Sequence[Labels], filters: Sequence[str]) -> list[bool]:
    """Return which sets of labels pass all the filters."""
    if not rows or not filters:
        return [True] * len(rows)
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = {name: column([row.get(name) for row in rows]) for name in names}
    query = Query.of_filters(filters).resolved(
        names, "the labels of the sketches", lambda name: [columns[name].type], untyped=names
    )
    mask = query.passing(columns)
    return [True] * len(rows) if mask is None else list(is_true(mask).tolist())


def has_offset(filter_text: str) -> bool:
    """Whether a filter names an instant, such as `2024-10-27T02:00:00+01:00`."""
    return bool(_OFFSET.search(filter_text))


def in_zone(time: str, zone: str) -> str:
    """Spell a time in UTC as the clocks of `zone` showed it, so that a month starts on its 1st."""
    if not time.endswith(_UTC):
        return time
    whole, dot, fraction = time.removesuffix(_UTC).partition(".")
    try:
        instant = pa.scalar(dt.datetime.fromisoformat(whole + _UTC), pa.timestamp("s", zone))
        local: str = instant.as_py().isoformat()
    except (ValueError, OverflowError):  # A year that Python has no date for, or an unknown zone.
        return time
    return local[: len(whole)] + dot + fraction + local[len(whole) :]


def local_times(texts: Iterable[str | None]) -> dict[str, tuple[str, str]]:
    """Return each value's clock time and offset, if all have them and some are not in UTC."""
    parts = {}
    for text in texts:
        if text is None:
            continue
        if not (match := _ZONED.fullmatch(text)):
            return {}
        parts[text] = match[1], match[2]
    return parts if any(offset != _UTC for _, offset in parts.values()) else {}


def column(texts: Sequence[str | None]) -> pa.Array:
    """Return a label's values as integers, dates or times if all are written so, else as text.

    Local times stay text, so that each is read on its own clock, whatever its offset.
    """
    distinct = {text for text in texts if text is not None} - {NULL_WORD}
    type_ = spelled_type(distinct)
    if kind(type_) in ("integer", "date", "timestamp") and not local_times(distinct):
        type_ = pa.timestamp("us", type_.tz) if kind(type_) == "timestamp" else type_
        typed = [text.removesuffix(".0") if text and text in distinct else None for text in texts]
        with suppress(pa.ArrowInvalid):  # Nanoseconds.
            return _as_text(typed).cast(type_)
    return _as_text(texts) if any(text is not None for text in texts) else pa.nulls(len(texts))


def as_keys(name: str, texts: Sequence[str | None]) -> KeyList:
    """Return a label's values as the keys of a result."""
    # Local times stay as they are spelled: a key would show them in UTC, or lose their offsets.
    values = keys_of(pa.array(texts) if local_times(texts) else column(texts))
    spelled = names_of(values.spell(np.arange(len(texts))))
    return KeyList(values.types, values.indices, tuple(spelled), (name,))


def _as_text(texts: Sequence[str | None]) -> pa.Array:
    encoded = [None if text is None else text.encode(errors="surrogateescape") for text in texts]
    return from_bytes(encoded).view(pa.large_string())


def in_order(texts: Iterable[str]) -> list[str]:
    """Sort a label's distinct values: as numbers or times if all are, else with w9 before w10."""
    distinct = sorted(set(texts))
    if all(map(_NUMBER.fullmatch, distinct)):
        return sorted(distinct, key=float)
    if local_times(distinct):
        with suppress(ValueError):  # They only look like times.
            return sorted(distinct, key=dt.datetime.fromisoformat)
    return sorted(distinct, key=lambda text: re.sub(r"\d+", lambda m: m[0].zfill(20), text))
