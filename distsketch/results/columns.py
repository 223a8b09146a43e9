"""The rows that a comparison shows: from Arrow to Python values, and from those to text."""

import datetime as dt
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import visible
from distsketch.keys.arrays import to_numpy, unwrapped
from distsketch.keys.indexing import keys_of
from distsketch.keys.spellings import json_value, python_value, spell_python

_ANY_INTEGER = pa.decimal128(20, 0)
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


@dataclass(frozen=True)
class Column:
    """Some values of one column. They come in parts, as files can store it in several types."""

    parts: Sequence[pa.Array]

    def python(self) -> list[Any]:
        return [value for part in self.parts for value in python_values(part)]

    def arrow(self) -> pa.Array:
        """Return one array: of text, if no one type holds all the parts."""
        parts = [unwrapped(part) for part in self.parts] or [pa.nulls(0)]
        if any(pa.types.is_decimal(part.type) for part in parts):  # Arrow cuts these too short.
            parts = [p.cast(_ANY_INTEGER) if pa.types.is_integer(p.type) else p for p in parts]
        tables = [pa.table([part], ["values"]) for part in parts]
        try:
            return pa.concat_tables(tables, promote_options="permissive")[0].combine_chunks()
        except pa.ArrowException:
            return pa.array(map(plain_text, self.python()), pa.large_string())


def python_values(array: pa.Array) -> list[Any]:
    """Like `to_pylist`, but with no time cut or refused: NumPy holds what `datetime` cannot."""
    array = unwrapped(array)
    type_ = array.type
    if pa.types.is_nested(type_):
        present = array.is_valid().to_pylist()
        values = _nested_values(array)
        return [value if valid else None for value, valid in zip(values, present, strict=True)]
    is_fine_time = type_ == pa.time64("ns") and (to_numpy(array) % 1000).any()
    if not is_fine_time:
        try:
            return list(array.to_pylist())
        except (ValueError, OverflowError):  # A far date, or text that is not UTF-8.
            pass
    keys = keys_of(array)
    spellings = keys.spell(np.arange(len(array)))[0].to_pylist()
    convert = json_value if is_fine_time else python_value  # NumPy has no time of day: use text.
    return [convert(keys.types[0], spelling) for spelling in spellings]


def _nested_values(array: pa.Array) -> list[Any]:
    """Return structs as dicts, lists as lists, and maps as lists of pairs."""
    if pa.types.is_struct(array.type):
        names, fields = array.type.names, [python_values(child) for child in array.flatten()]
        return [dict(zip(names, [f[i] for f in fields], strict=True)) for i in range(len(array))]
    runs = [scalar.values for scalar in array]
    present = [run for run in runs if run is not None]
    items = python_values(pa.concat_arrays(present)) if present else []
    if pa.types.is_map(array.type):
        items = [tuple(item.values()) for item in items]
    ends = accumulate((0 if run is None else len(run) for run in runs), initial=0)
    return [items[start:end] for start, end in pairwise(ends)]


def json_text(value: Any, *, ascii: bool = True) -> str:
    """Write a value as JSON. A decimal is a number with all its digits, and text stays text."""
    if isinstance(value, dict):
        fields = (
            f"{json.dumps(name, ensure_ascii=ascii)}: {json_text(field, ascii=ascii)}"
            for name, field in value.items()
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


def shown_text(value: Any, beside: Any = None) -> str:
    """Return text that is safe to show. It is quoted where it could pass for something else."""
    text = plain_text(value)
    if text is None:
        return "null"
    if isinstance(value, bytes):
        return f"0x{text}"
    is_beside_other = beside is not None and not isinstance(beside, str)
    if isinstance(value, str) and (text in ("", "null") or text != text.strip() or is_beside_other):
        return f'"{visible(text)}"'
    return visible(text)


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
