"""Hive partitions: columns that are written in a file's path, as `decade=1990/`."""

from collections.abc import Sequence
from urllib.parse import quote, unquote

import pyarrow as pa

from distsketch.expr.columns import Spelling
from distsketch.expr.untyped import NULL_WORD, key_type
from distsketch.keys.arrays import value_type
from distsketch.keys.literals import from_text, parse_value
from distsketch.sources.datafile import DataFile, declared_types

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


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


def values_in_path(file: DataFile) -> dict[str, str | None]:
    """Return a file's partition values. `NULL` is null, unless a table's log says it is text."""
    if file.table:
        return file.partitions
    return {name: None if text == NULL_WORD else text for name, text in file.partitions.items()}


def partition_types(files: Sequence[DataFile]) -> dict[str, pa.DataType]:
    """Return the type of each column that is written in paths, under every spelling of its name."""
    layouts = dict.fromkeys(tuple(file.partitions) for file in files)
    spelling, declared = Spelling.of(layouts), declared_types(files)
    names = list(dict.fromkeys(name for layout in layouts for name in layout))
    types, pairs = {}, {pair for file in files for pair in values_in_path(file).items()}
    for name in names:
        alike = [other for other in names if spelling.find(name, [other])]
        if name in declared:
            types[name] = declared[name]
        else:
            types[name] = key_type({t for own, t in pairs if own in alike and t is not None})
    return types


def constant(text: str | None, type_: pa.DataType) -> pa.Array:
    """Return a partition's value as an array of one."""
    if text is None:
        return pa.nulls(1)
    if value_type(type_) in (pa.binary(), pa.large_binary()):
        return from_text(text).cast(pa.large_binary())
    return parse_value(text, type_)


def _unescaped(text: str) -> str:
    return unquote(text, errors="surrogateescape")  # Unequal bytes must stay unequal.
