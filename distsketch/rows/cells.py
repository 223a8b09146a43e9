"""The word of a cell: 64 bits that depend on what it means, and not on how it is stored.

docs/format.md defines the words, and every constant here is part of the file format.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.jit import Array, Word, kernel, u64
from distsketch.keys.arrays import VIEWS, from_bytes, null_mask, to_numpy, unwrapped, value_type
from distsketch.keys.fingerprint import fingerprints
from distsketch.recovery.hashing import random_words, scramble
from distsketch.rows.nested import MAP_KEY, MAP_VALUE, Path, fields_of, items_of
from distsketch.rows.numbers import number_words, time_counts
from distsketch.rows.tolerance import Tolerance
from distsketch.rows.uuids import mark_uuids

_FAMILY_TESTS = {
    "null": [pa.types.is_null],
    "boolean": [pa.types.is_boolean],
    "number": [pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal],
    "text": [pa.types.is_string, pa.types.is_large_string],
    "bytes": [
        pa.types.is_binary,
        pa.types.is_large_binary,
        pa.types.is_fixed_size_binary,
        lambda type_: type_ == pa.uuid(),
    ],
    "instant": [pa.types.is_timestamp, pa.types.is_date],
    "time": [pa.types.is_time],
    "duration": [pa.types.is_duration],
    "interval": [pa.types.is_interval],
    "list": [
        pa.types.is_list,
        pa.types.is_large_list,
        pa.types.is_fixed_size_list,
        pa.types.is_list_view,
        pa.types.is_large_list_view,
    ],
    "map": [pa.types.is_map],
    "struct": [pa.types.is_struct],
}
FAMILIES = frozenset(_FAMILY_TESTS)
# A family's tag is mixed into its words, so that null, "", 0, false and [] all differ.
_TAGS = dict(zip(_FAMILY_TESTS, random_words(0, "families", len(_FAMILY_TESTS)), strict=True))
NULL_WORD = _TAGS["null"]


class Rules(NamedTuple):
    """Which differences between values do not count."""

    places: int | None = None  # Numbers are rounded to so many.
    folded: frozenset[Path] | None = frozenset()  # Where UUIDs have no case. None is everywhere.
    path: Path = ()  # Where the values at hand are.
    tolerance: Tolerance | None = None
    only_shape: bool = False  # Whether no difference counts between values that have a tolerance.

    def within(self, field: str) -> "Rules":
        return self._replace(path=(*self.path, field))

    @property
    def fold_case(self) -> bool:
        return self.folded is None or self.path in self.folded


@lru_cache(maxsize=1024)
def _family_of_values(type_: pa.DataType) -> str:
    for family, tests in _FAMILY_TESTS.items():
        if any(test(type_) for test in tests):
            return family
    raise DistsketchError(f"{type_} cannot be compared. Leave the column out with --ignore.")


def family_of(type_: pa.DataType) -> str:
    """Return the family of a type. Values of two families never equal, but for a UUID's text."""
    return _family_of_values(value_type(type_))


def key_words(keys: Sequence[str]) -> Array:
    """Return a hash of each key of a column or a field."""
    return fingerprints(from_bytes([key.encode() for key in keys]))


def cell_words(array: pa.Array, rules: Rules) -> Array:
    """Return the word of each value. Raises `DistsketchError` if the type has no family."""
    if array.null_count == len(array):
        return np.full(len(array), NULL_WORD)
    if pa.types.is_dictionary(array.type) and len(array.dictionary) <= len(array):
        words = _dictionary_words(array, rules)
    else:
        array = array if array.type in VIEWS else unwrapped(array)
        words = _plain_words(array, rules)
    if array.null_count:
        words[null_mask(array)] = NULL_WORD
    return words


def _dictionary_words(array: pa.DictionaryArray, rules: Rules) -> Array:
    entries, codes = cell_words(array.dictionary, rules), to_numpy(array.indices)
    if codes.min() < 0 or codes.max() >= len(entries):
        raise DistsketchError("A dictionary-encoded column has codes outside its dictionary.")
    return entries.take(codes)


def _plain_words(array: pa.Array, rules: Rules) -> Array:
    family = family_of(array.type)
    if family in ("text", "bytes", "interval"):
        return _string_words(array, family, rules)
    if family == "null":
        words = np.zeros(len(array), u64)
    elif family == "boolean":
        words = to_numpy(array.cast(pa.uint8())).astype(u64)
    elif family == "number":
        words = number_words(array, rules.places)
    elif family in ("list", "map"):
        words = _collection_words(array, rules)
    elif family == "struct":
        words = _struct_words(array, rules)
    else:
        words = _hash_times(*time_counts(array))
    if rules.tolerance:
        rules.tolerance.blur(words, array, wholly=rules.only_shape)
    words ^= _TAGS[family]
    return words


def _string_words(array: pa.Array, family: str, rules: Rules) -> Array:
    if array.type == pa.uuid():
        array = array.storage
    if family == "interval":
        array = array.view(pa.binary(16))
    if pa.types.is_fixed_size_binary(array.type):
        array = array.cast(pa.large_binary())
    words: Array = fingerprints(array) ^ _TAGS[family]
    if family != "interval":
        mark_uuids(words, array, is_text=family == "text", fold_case=rules.fold_case)
    return words


def _collection_words(array: pa.Array, rules: Rules) -> Array:
    """The order of a list's items counts, and that of a map's does not."""
    lengths, values, keys = items_of(array)
    if keys is None:
        return _hash_runs(cell_words(values, rules), lengths, True)
    words = cell_words(values, rules.within(MAP_VALUE))
    add_salted(words, cell_words(keys, rules.within(MAP_KEY)._replace(tolerance=None)), u64(0))
    return _hash_runs(words, lengths, False)


def _struct_words(array: pa.StructArray, rules: Rules) -> Array:
    """Fields match by name. A null one adds nothing, like one that an older file lacks."""
    words, fields = np.zeros(len(array), u64), fields_of(array)
    for salt, (key, child) in zip(key_words([key for key, _ in fields]), fields, strict=True):
        terms, child_words = np.zeros(len(array), u64), cell_words(child, rules.within(key))
        add_salted(terms, child_words, salt)
        words += np.where(child_words == NULL_WORD, u64(0), terms)
    return words


@kernel
def add_salted(sums: Array, words: Array, salt: Word) -> None:
    """Add a hash of each word to `sums`, in place. The salt ties it to its column or field."""
    for i in range(len(sums)):
        sums[i] += scramble(scramble(words[i]) + salt)


@kernel
def _hash_times(counts: Array, per_second: int) -> Array:
    """Hash seconds and nanoseconds apart: 64 bits of nanoseconds wrap around in 584 years."""
    words, nanoseconds = np.empty(len(counts), np.uint64), 10**9 // per_second
    for i in range(len(counts)):
        seconds = counts[i] // per_second
        words[i] = scramble(u64(seconds)) + u64((counts[i] - seconds * per_second) * nanoseconds)
    return words


@kernel
def _hash_runs(words: Array, lengths: Array, ordered: bool) -> Array:
    """Hash each run of words, the first `lengths[0]` of them and so on."""
    hashes, at = np.empty(len(lengths), np.uint64), 0
    for i in range(len(lengths)):
        state = scramble(u64(lengths[i]) + NULL_WORD)
        for _ in range(lengths[i]):
            term = scramble(words[at])
            state = scramble(state + term) if ordered else state + term
            at += 1
        hashes[i] = state
    return hashes
