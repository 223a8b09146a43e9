"""The values in the rows that a comparison lists, as Arrow arrays and as Python values."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.keys.arrays import to_numpy, unwrapped
from distsketch.keys.indexing import keys_of
from distsketch.keys.spellings import json_value, python_value
from distsketch.results.text import plain_text

_ANY_INTEGER = pa.decimal128(20, 0)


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
            return self.text()

    def text(self) -> pa.Array:
        """Return the values as JSON spells them."""
        if len(self.parts) == 1 and self.parts[0].type in (pa.string(), pa.large_string()):
            with suppress(pa.ArrowInvalid):  # Text that is not UTF-8.
                self.parts[0].validate(full=True)
                return self.parts[0].cast(pa.large_string())
        return pa.array(map(plain_text, self.python()), pa.large_string())


def cast_or_spelled(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Give a table other types. What is to be large text is spelled as in JSON."""
    columns = [
        Column(column.chunks).text()
        if field.type == pa.large_string() and column.type != field.type
        else column.cast(field.type)
        for column, field in zip(table.columns, schema, strict=True)
    ]
    return pa.table(columns, schema=schema)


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
