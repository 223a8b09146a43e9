"""Arrow columns to indices, and to the spellings that name them.

A value's *spelling* is its one form in bytes. Its *index* is the value itself where that fits
64 bits, and otherwise the fingerprint of the spelling. docs/format.md defines both.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.errors import DistsketchError
from distsketch.jit import Array, frozen, kernel, u64
from distsketch.keys.arrays import (
    VIEWS,
    from_bytes,
    from_numpy,
    longest_value,
    null_mask,
    runs_as_dictionary,
    taken,
    to_numpy,
    unwrapped,
)
from distsketch.keys.fingerprint import fingerprints, fingerprints_of_rows
from distsketch.keys.kinds import NUMBERED, KeyType, KeyTypes
from distsketch.recovery.hashing import mix, unmix

# As a float this is a NaN that is never used; as an integer, an arbitrary one that is refused.
NULL_INDEX = 0x7FF6_D1A5_3C9E_B847
TOP_BIT = 1 << 63
_ZEROS_TO_NANOSECONDS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
_CANONICAL_NAN = 0x7FF8_0000_0000_0000
_SIXTEEN_BYTES = re.compile(rb".{16}", re.DOTALL)
_FORMS = {
    "null": re.compile(rb"(?!)"),  # Nothing but null.
    "decimal": re.compile(rb"(-?\d{1,99})?e-?\d{1,4}"),
    "uuid": _SIXTEEN_BYTES,
    "interval": _SIXTEEN_BYTES,
}

Spelling = bytes | None
Name = tuple[Spelling, ...]


@dataclass(frozen=True)
class Keys:
    """A batch of keys, of one column or several."""

    types: KeyTypes
    indices: Array
    # The spellings of some of the indices: one large_binary array for each column.
    spell: Callable[[Array], list[pa.Array]]
    # Which indices cannot be read back as values: all, none, or those in a mask.
    need_names: bool | Array
    negatives: bool = False
    # Where the batch is dictionary-encoded, `indices` is the dictionary and this picks each row's.
    codes: Array | None = None
    # Rows that share a dictionary's entry each get a copy when spelled, of up to this many bytes.
    shared_bytes: int = 0

    def __len__(self) -> int:
        return len(self.indices if self.codes is None else self.codes)

    def by_row(self) -> "Keys":
        """Return the same keys with an index for every row."""
        codes, needed = self.codes, self.need_names
        if codes is None:
            return self
        return replace(
            self,
            indices=self.indices.take(codes),
            spell=lambda rows: self.spell(codes[rows]),
            need_names=needed if isinstance(needed, bool) else needed.take(codes),
            codes=None,
        )

    def spell_rows(self, rows: Array) -> list[pa.Array]:
        """Spell the keys of some rows, whether or not the batch is dictionary-encoded."""
        return self.spell(rows if self.codes is None else self.codes[rows])


def compound(columns: Sequence[Keys]) -> Keys:
    """Join single columns into one key. Hashing their indices keeps ("ab","c") from ("a","bc")."""
    if len(columns) == 1:
        return columns[0]
    codes = None
    if _has_few_combinations(columns):
        columns, codes = _combined(columns)
    return Keys(
        tuple(column.types[0] for column in columns),
        fingerprints_of_rows([(column.indices, column.codes) for column in columns]),
        lambda rows: [column.spell_rows(rows)[0] for column in columns],
        need_names=True,
        codes=codes,
        shared_bytes=sum(column.shared_bytes for column in columns),
    )


def _has_few_combinations(columns: Sequence[Keys]) -> bool:
    """Whether all the columns are dictionaries, with fewer combinations than there are rows."""
    if any(column.codes is None or len(column) != len(columns[0]) for column in columns):
        return False
    return math.prod(len(column.indices) for column in columns) < len(columns[0])


def _combined(columns: Sequence[Keys]) -> tuple[list[Keys], Array]:
    """Return dictionary columns with a row for each combination that occurs, and each row's."""
    sizes = [len(column.indices) for column in columns]
    combinations = np.zeros(len(columns[0]), np.intp)
    for column, size in zip(columns, sizes, strict=True):
        assert column.codes is not None
        combinations *= size
        combinations += column.codes
    occurs = np.zeros(math.prod(sizes), bool)
    occurs[combinations] = True
    own_codes = np.unravel_index(np.flatnonzero(occurs), sizes)
    distinct = [replace(c, codes=codes) for c, codes in zip(columns, own_codes, strict=True)]
    places = np.cumsum(occurs, dtype=np.int32) - 1
    return distinct, places.take(combinations)


def keys_of(array: pa.Array) -> Keys:
    """Index one column."""
    type_ = KeyType.of(array.type)
    if pa.types.is_run_end_encoded(array.type):
        array = runs_as_dictionary(array)
    if pa.types.is_dictionary(array.type) and array.indices.null_count < len(array):
        return _dictionary_keys(array)
    array = array if array.type in VIEWS else unwrapped(array)
    if type_.kind == "null":
        nulls = np.full(len(array), NULL_INDEX, u64)
        return Keys((type_,), nulls, lambda rows: [pa.nulls(len(rows), pa.large_binary())], False)
    if type_.kind in NUMBERED:
        return _numbered_keys(type_, array)
    spelled = _decimal_spellings(array) if type_.kind == "decimal" else _as_bytes(array)

    def spell(rows: Array) -> list[pa.Array]:
        return [taken(spelled, rows).cast(pa.large_binary())]

    return Keys((type_,), _with_nulls(fingerprints(spelled), array), spell, need_names=True)


def keys_spelled(type_: KeyType, spellings: Sequence[Spelling]) -> Keys:
    """Index one column from its spellings: slow, but for values that no one Arrow type holds.

    Raises `ValueError` for bytes that spell no value of the kind, as a damaged file may hold.
    """
    form = _FORMS.get(type_.kind)
    if form and not all(each is None or form.fullmatch(each) for each in spellings):
        raise ValueError(f"not the spelling of a key of the kind {type_.kind}")
    array = from_bytes(spellings)
    indices, need_names = fingerprints(array), np.ones(len(array), bool)
    numbers = [int(s or 0) for s in spellings] if type_.kind in NUMBERED else []
    for row, number in enumerate(numbers):
        if -TOP_BIT <= number < TOP_BIT:
            indices[row], need_names[row] = number % 2**64, False
        elif type_.kind == "integer":
            if not 0 < number < 2**64:
                raise DistsketchError(f"The key {number} does not fit 64 bits. Pass it as text.")
            indices[row] = _fold_unsigned(frozen(np.array([number], u64)))[0]
    _refuse_null_index(indices)
    return Keys(
        (type_,),
        _with_nulls(indices, array),
        lambda rows: [array.take(from_numpy(rows))],
        need_names if type_.kind in NUMBERED else type_.kind != "null",
        negatives=min(numbers, default=0) < 0,
    )


def keys_named(types: KeyTypes, names: Sequence[Name]) -> Keys:
    return compound([keys_spelled(t, [name[i] for name in names]) for i, t in enumerate(types)])


def _dictionary_keys(array: pa.DictionaryArray) -> Keys:
    """Index a dictionary's entries. They are never copied out to the rows: one may be huge."""
    codes = to_numpy(array.indices)
    if codes.max() >= len(array.dictionary) or codes.min() < 0:
        raise DistsketchError("A dictionary-encoded column has codes outside its dictionary.")
    entries = unwrapped(array.dictionary)
    if len(entries) >= len(array):  # Most entries may be unused, and need no hashing.
        used = array.indices.dictionary_encode()
        entries, codes = entries.take(used.dictionary), to_numpy(used.indices)
    codes = codes.astype(np.int32, copy=False)
    if array.indices.null_count:
        codes = np.where(null_mask(array.indices), np.int32(len(entries)), codes)
        entries = pa.concat_arrays([entries, pa.nulls(1, entries.type)])
    return replace(keys_of(entries), codes=codes, shared_bytes=longest_value(entries))


def _numbered_keys(type_: KeyType, array: pa.Array) -> Keys:
    numbers, zeros = _whole_numbers(type_, array)

    def spell(rows: Array) -> list[pa.Array]:
        digits = from_numpy(numbers[rows]).cast(pa.large_string())
        if zeros:
            digits = pc.replace_substring_regex(digits, "^(-?[1-9].*)$", r"\1" + "0" * zeros)
        if array.null_count:
            digits = pc.if_else(array.take(from_numpy(rows)).is_valid(), digits, None)
        return [digits.cast(pa.large_binary())]

    need_names: bool | Array = False
    if numbers.dtype == u64:
        indices = _fold_unsigned(frozen(numbers))
        need_names = numbers >= u64(TOP_BIT)
    elif zeros:
        indices, limit = (numbers * 10**zeros).view(u64), TOP_BIT // 10**zeros
        need_names = (numbers > limit) | (numbers < -limit)
        if len(far := np.flatnonzero(need_names)):
            indices[far] = fingerprints(spell(far)[0])
    else:
        indices = numbers.view(u64)
    negatives = _refuse_null_index(indices) and type_.kind == "integer" and numbers.dtype != u64
    return Keys((type_,), _with_nulls(indices, array), spell, need_names, negatives)


def _whole_numbers(type_: KeyType, array: pa.Array) -> tuple[Array, int]:
    """Return a column as 64-bit numbers, and how many zeros take them to the standard unit."""
    if type_.kind == "boolean":
        array = array.cast(pa.uint8())
    numbers = to_numpy(array)
    if type_.kind == "float":
        with np.errstate(invalid="ignore"):  # A signalling NaN.
            floats = numbers.astype(np.float64) + 0.0  # Adding 0.0 turns −0.0 into 0.0.
        return np.where(np.isnan(floats), _CANONICAL_NAN, floats.view(np.int64)), 0
    if numbers.dtype != u64:
        numbers = numbers.astype(np.int64, copy=False)
    if pa.types.is_date64(array.type):
        return numbers // 86_400_000, 0
    return numbers, _ZEROS_TO_NANOSECONDS[getattr(array.type, "unit", "ns")]


def _decimal_spellings(array: pa.Array) -> pa.Array:
    """Spell 1.50 as 15e-1, and zero as e0, at any precision and scale."""
    makers = {4: "decimal32", 8: "decimal64", 16: "decimal128", 32: "decimal256"}
    unscaled = getattr(pa, makers[array.type.byte_width])(array.type.precision, 0)
    digits = array.view(unscaled).cast(pa.string())
    trimmed = pc.utf8_rtrim(digits, "0")
    lengths = to_numpy(pc.binary_length(trimmed))
    exponents = (to_numpy(pc.binary_length(digits)) - lengths - array.type.scale) * (lengths > 0)
    return pc.binary_join_element_wise(trimmed, from_numpy(exponents).cast(pa.string()), "e")


def _as_bytes(array: pa.Array) -> pa.Array:
    if array.type == pa.uuid():
        return array.storage
    return array.view(pa.binary(16)) if pa.types.is_interval(array.type) else array


def _with_nulls(indices: Array, array: pa.Array) -> Array:
    return np.where(null_mask(array), u64(NULL_INDEX), indices) if array.null_count else indices


def _refuse_null_index(indices: Array) -> bool:
    """Return whether any index has its top bit set, which the same look shows."""
    has_null, has_top_bit = _look_over(frozen(indices))
    if has_null:
        raise DistsketchError(
            f"The key {NULL_INDEX} is the one 64-bit value that stands for null. Pass keys as text."
        )
    return has_top_bit


@kernel
def _look_over(indices: Array) -> tuple[bool, bool]:
    has_null, bits = False, u64(0)
    for row in range(len(indices)):
        has_null |= indices[row] == u64(NULL_INDEX)
        bits |= indices[row]
    return has_null, bits >= u64(TOP_BIT)


@kernel
def _fold_unsigned(numbers: Array) -> Array:
    """Shuffle the numbers from 2^63 up, so that 2^64 − 1 does not share the index of −1."""
    indices = np.empty(len(numbers), np.uint64)
    for i in range(len(numbers)):
        folded = mix(numbers[i], u64(NULL_INDEX), u64(0), 63) | u64(TOP_BIT)
        indices[i] = folded if numbers[i] >= u64(TOP_BIT) else numbers[i]
    return indices


@kernel
def unfold_unsigned(index: np.uint64) -> np.uint64:
    """Return the number of 2^63 or more that has this index."""
    return np.uint64(unmix(index ^ u64(TOP_BIT), u64(NULL_INDEX), u64(0), 63) | u64(TOP_BIT))
