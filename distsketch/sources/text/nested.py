"""Lists and objects that are written as JSON, with the digits of their numbers kept."""

import json
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr.readings import read_as
from distsketch.expr.values import TEXT, booleans, kind, texts
from distsketch.keys.arrays import from_numpy

NESTED_KINDS = ("list", "struct", "map")


class _Number(str):
    """A number, as it was written."""


_DECODER = json.JSONDecoder(
    parse_int=_Number, parse_float=_Number, parse_constant=_Number, strict=False
)


def parse(text: str | bytes) -> object:
    """Return a JSON value. Raises `DistsketchError` if the text is none."""
    try:
        return _DECODER.decode(text if isinstance(text, str) else text.decode(errors="replace"))
    except (ValueError, RecursionError):
        raise DistsketchError(f"{text[:60]!r} is not JSON") from None


def spelled(value: object) -> str:
    """Write a value as JSON in one way: with no spaces, and with the fields of objects in order."""
    if isinstance(value, dict):
        return (
            "{"
            + ",".join(f"{spelled(name)}:{spelled(value[name])}" for name in sorted(value))
            + "}"
        )
    if isinstance(value, list):
        return "[" + ",".join(map(spelled, value)) + "]"
    written = value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)
    return written.encode(errors="backslashreplace").decode()  # Half of a surrogate pair.


def read_nested(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Read JSON text as a list, a struct or a map. Raises `DistsketchError` if it is none."""
    try:
        return _typed([None if text is None else parse(text) for text in array.to_pylist()], type_)
    except (RecursionError, UnicodeError):
        raise DistsketchError(
            "a list or an object is nested too deeply, or is not valid text"
        ) from None


def _typed(values: Sequence[object], type_: pa.DataType) -> pa.Array:
    if kind(type_) not in NESTED_KINDS:
        leaves = [v if v is None or isinstance(v, str) else spelled(v) for v in values]
        return read_as(texts(leaves), type_)
    nulls = booleans(np.array([value is None for value in values], bool))
    if kind(type_) == "struct":
        objects = [_object(value) for value in values]
        # A field that the type lacks is a difference, and must not be dropped.
        fields = dict.fromkeys((name for each in objects for name in each), TEXT)
        known = {name.lower(): name for name in fields}
        fields |= {known.get(field.name.lower(), field.name): field.type for field in type_}
        children = [
            _typed([each.get(name) for each in objects], own) for name, own in fields.items()
        ]
        return pa.StructArray.from_arrays(children, list(fields), mask=nulls)
    is_map = kind(type_) == "map"
    lists = [list(_object(value).items()) if is_map else _list(value) for value in values]
    offsets = from_numpy(np.array([0, *accumulate(map(len, lists))], np.int32))
    items = [item for each in lists for item in each]
    if not is_map:
        return pa.ListArray.from_arrays(offsets, _typed(items, type_.value_type), mask=nulls)
    keys = _typed([key for key, _ in items], type_.key_type)
    entries = _typed([value for _, value in items], type_.item_type)
    return pa.MapArray.from_arrays(offsets, keys, entries, mask=nulls)


def _object(value: object) -> dict[str, object]:
    if not isinstance(value, dict | None):
        raise DistsketchError(f"{spelled(value):.60} is not an object")
    return value or {}


def _list(value: object) -> list[Any]:
    if not isinstance(value, list | None):
        raise DistsketchError(f"{spelled(value):.60} is not a list")
    return value or []
