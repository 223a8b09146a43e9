"""What a job's filters say of files by their partitions, before their footers are read."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.expr.filters import Filter
from distsketch.expr.names import Scope
from distsketch.expr.query import Query
from distsketch.expr.verdicts import by_constants
from distsketch.sources.datafile import DataFile
from distsketch.sources.partitions import constant, partition_types, values_in_path

Sample = Callable[[Query], Mapping[str, pa.DataType]]  # Reads the columns of one of the files.

# `split` at a separator that may be null, and `//` with a constant that is too long for 64 bits.
_CORRECTED_SQL = re.compile(r"(?is)split\s*\([^,]*+,\s*+[^']|\A(?=.*//).*\d{20}")


def pruned(files: Sequence[DataFile], query: Query, sample: Sample) -> list[DataFile]:
    """Return the files that may have rows to read. In doubt, they may.

    A fault in a filter is left for binding to report, when all the columns are known.
    """
    used = {name.lower() for filter_ in query.filters for name in filter_.candidates}
    in_paths = {name for file in files for name in file.partitions if name.lower() in used}
    if not in_paths:
        return list(files)
    stored = sample(query)
    scope = _scope(files, stored)
    sides = tuple(_usable(side, scope) for side in query.sides)
    usable = replace(query, where=_usable(query.where, scope), sides=sides)

    @cache
    def may_need(texts: tuple[tuple[str, str | None], ...]) -> bool:
        values = {}
        for name, text in texts:
            with suppress(DistsketchError):  # The path spells it oddly: the file's column decides.
                values[name] = constant(text, next(iter(scope.types(name)), pa.null()))
        return usable.by_block(partial(by_constants, values), 1)[0] is not None

    def texts_of(file: DataFile) -> tuple[tuple[str, str | None], ...]:
        # A file that stores the column may hold the text NULL.
        pairs = values_in_path(file).items()
        return tuple(
            (name, text)
            for name, text in pairs
            if name in in_paths and (text == file.partitions[name] or name not in stored)
        )

    return [file for file in files if may_need(texts_of(file))]


def corrected_readings(files: Sequence[DataFile], query: Query, sample: Sample) -> tuple[str, ...]:
    """Name the parts of a query that earlier releases read otherwise on these files.

    A folder of sketches records them, so that one made with the old reading is made again, and
    any other stays as it is. The texts are stored, and must not change.
    """
    used = {name.lower() for name in query.candidates}
    nulled = {
        f"{name} NULL is null"
        for file in files
        for name, text in values_in_path(file).items()
        if name.lower() in used and text != file.partitions[name]
    }
    texts = [*query.key, query.weight or "", *(filter_.text for filter_ in query.where)]
    corrected = nulled | {f"{text} is corrected" for text in texts if _CORRECTED_SQL.search(text)}
    if not files or not query.where:
        return tuple(sorted(corrected))
    scope = _scope(files, sample(query))
    corrected |= {
        f"{' '.join(filter_.recipe).strip()} is corrected"
        for filter_ in _usable(query.where, scope)
        if filter_.was_read_otherwise(scope)
    }
    return tuple(sorted(corrected))


def _scope(files: Sequence[DataFile], stored: Mapping[str, pa.DataType]) -> Scope:
    """Join the stored columns and the partitions. Where a column is both, its stored type wins."""
    in_paths = partition_types(files)
    types = {**stored, **in_paths, **{name: t for name, t in stored.items() if t != pa.null()}}
    return Scope(tuple(types), "", lambda name: [types[name]], in_paths)


def _usable(filters: Sequence[Filter], scope: Scope) -> tuple[Filter, ...]:
    usable = []
    for filter_ in filters:
        with suppress(DistsketchError):
            usable.append(filter_.resolved(scope))
    return tuple(usable)
