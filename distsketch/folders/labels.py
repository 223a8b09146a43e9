"""The labels of sketch files, as in `days/day=2024-02-01.sketch`, and filters on them."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa

from distsketch.errors import UsageError
from distsketch.expr.query import Query
from distsketch.keys.arrays import from_bytes
from distsketch.sources.partitions import inferred_type, partition_values
from distsketch.storage.location import Location

Labels = dict[str, str | None]

_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?(?P<zone>\+00:00)?")
_ZONED = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?)([+-]\d\d:\d\d)")
_OFFSET = re.compile(r"\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CALL = re.compile(r"\b(?!(?:in|not|and|or)\b)\w+\(", re.IGNORECASE)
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
    texts = {name: [row.get(name) for row in rows] for name in names}
    on_clocks = [text for text in filters if not has_offset(text)]
    passes = passing_columns({name: column(texts[name]) for name in names}, on_clocks)
    if on_instants := [text for text in filters if has_offset(text)]:
        if any(map(local_times, texts.values())):
            for text in on_instants:
                _check_only_instants(text)
        also = passing_columns({name: _instants(texts[name]) for name in names}, on_instants)
        return [first and second for first, second in zip(passes, also, strict=True)]
    return passes


def has_offset(filter_text: str) -> bool:
    """Whether a filter names an instant, such as `2024-10-27T02:00:00+01:00`."""
    return bool(_OFFSET.search(filter_text))


def _check_only_instants(filter_text: str) -> None:
    """Instants are compared in UTC, where a part of a time, or a bare date, would be another."""
    has_bare_time = len(_DATE.findall(filter_text)) > len(_OFFSET.findall(filter_text))
    if has_bare_time or _CALL.search(filter_text):
        raise UsageError(
            f"The filter '{filter_text}' mixes a time that has an offset with the local clock. "
            "Leave the offset out, or give that comparison as a filter of its own."
        )


def _instants(texts: Sequence[str | None]) -> pa.Array:
    if local_times(texts):
        with suppress(pa.ArrowInvalid):  # They only look like times.
            return pa.array(texts).cast(pa.timestamp("us", "UTC"))
    return column(texts)


def passing_columns(columns: Mapping[str, pa.Array], filters: Sequence[str]) -> list[bool]:
    query = Query.of_filters(filters).resolved(
        list(columns), "the labels of the sketches", lambda name: [columns[name].type]
    )
    mask = query.partitioned_by(columns).passing(columns)
    rows = len(next(iter(columns.values())))
    return [True] * rows if mask is None else [bool(passes) for passes in mask.to_pylist()]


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

    A time with an offset is read on its own clock, as an expression reads the column it came from.
    """
    if local := local_times(texts):
        texts = [None if text is None else local[text][0] for text in texts]
    encoded = [None if text is None else text.encode(errors="surrogateescape") for text in texts]
    array = from_bytes(encoded).view(pa.large_string())
    type_ = inferred_type(texts)
    if type_ == pa.null():
        return pa.nulls(len(texts))
    if type_ != pa.string():
        return array.cast(type_)
    times = [_TIMESTAMP.fullmatch(text) for text in texts if text is not None]
    if all(times):
        zone = "UTC" if any(time["zone"] for time in times if time) else None
        with suppress(pa.ArrowInvalid):  # Some have a zone and some have none, or are no time.
            return array.cast(pa.timestamp("us", zone))
    return array


def in_order(texts: Iterable[str]) -> list[str]:
    """Sort a label's distinct values: as numbers or times if all are, else with w9 before w10."""
    distinct = sorted(set(texts))
    if all(map(_NUMBER.fullmatch, distinct)):
        return sorted(distinct, key=float)
    if local_times(distinct):
        with suppress(ValueError):  # They only look like times.
            return sorted(distinct, key=dt.datetime.fromisoformat)
    return sorted(distinct, key=lambda text: re.sub(r"\d+", lambda m: m[0].zfill(20), text))
