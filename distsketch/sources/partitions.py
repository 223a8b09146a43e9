"""Hive partitions: columns that are written in a file's path, as `decade=1990/`."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote, unquote

import pyarrow as pa

from distsketch.keys.arrays import value_type
from distsketch.keys.literals import from_text, parse_value

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def partition_values(folders: Sequence[str], root: int) -> dict[str, str | None]:
    """Read the folders from `root` down, and those just above it that are partitions too."""
    root = min(root, len(folders))
    while root and "=" in folders[root - 1]:
        root -= 1
    pairs = (folder.split("=", 1) for folder in folders[root:] if "=" in folder[1:])
    return {
        unquote(name): None if text == NULL_PARTITION else _unescaped(text) for name, text in pairs
    }


def partition_name(column: str, value: str | None) -> str:
    """Return `column=value`, escaped so that it is one file name."""
    text = NULL_PARTITION if value is None else quote(value, safe="", errors="surrogateescape")
    return f"{quote(column, safe='')}={text}"


def partition_texts(values: pa.Array) -> list[str | None]:
    """Spell the typed partition values of a table, so that `constant` reads them back."""
    if value_type(values.type) in (pa.binary(), pa.large_binary()):
        return [v if v is None else v.decode(errors="surrogateescape") for v in values.to_pylist()]
    if pa.types.is_fixed_size_binary(values.type):
        return [v if v is None else f"0x{v.hex()}" for v in values.to_pylist()]
    if values.type == pa.uuid():
        return [v if v is None else str(v) for v in values.to_pylist()]
    return list(values.cast(pa.large_string()).to_pylist())


def inferred_type(values: Iterable[str | None]) -> pa.DataType:
    """Choose integers or dates only if every value is written the one way, so 01 is not 1."""
    texts = {value for value in values if value is not None}
    if not texts:
        return pa.null()
    if all(_INTEGER.fullmatch(text) and abs(int(text)) < 2**63 for text in texts):
        return pa.int64()
    return pa.date32() if all(map(_is_date, texts)) else pa.string()


def constant(text: str | None, type_: pa.DataType) -> pa.Array:
    """Return a partition's value as an array of one."""
    if text is None:
        return pa.nulls(1)
    if value_type(type_) in (pa.binary(), pa.large_binary()):
        return from_text(text).cast(pa.large_binary())
    return parse_value(text, type_)


def _unescaped(text: str) -> str:
    return unquote(text, errors="surrogateescape")  # Unequal bytes must stay unequal.


def _is_date(text: str) -> bool:
    try:
        return bool(_DATE.fullmatch(text) and dt.date.fromisoformat(text))
    except ValueError:
        return False
