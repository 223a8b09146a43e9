"""UUIDs, which one system stores as 16 bytes and another as text, in either case.

Text in lower case always has the word of its 16 bytes. Text with capitals has that word only where
case is *folded*, which it is where text meets bytes. So two texts that differ in case still differ.
Every constant here is part of the file format.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa

from distsketch.jit import Array, Word, frozen, helper, kernel, u64
from distsketch.keys.arrays import VIEWS, raw_numbers, unwrapped
from distsketch.keys.kinds import KeyType
from distsketch.recovery.hashing import random_words, scramble
from distsketch.rows.nested import Path, leaves

BYTES, LOWER_CASE, CAPITALS = "bytes", "lower case", "capitals"
# The forms in which a table may hold UUIDs, each with a place where it does.
UuidForms = frozenset[tuple[Path, str]]

_TAG = random_words(0, "uuid", 1)[0]
_TEXT_LENGTH, _HYPHEN = 36, ord("-")
# The value of each hexadecimal digit, with a flag for a capital, and a flag for any other byte.
_CAPITAL, _NO_DIGIT = 16, 32
_DIGITS = np.full(256, _NO_DIGIT)
_DIGITS[list(b"0123456789abcdef")] = range(16)
_DIGITS[list(b"ABCDEF")] = range(_CAPITAL + 10, _CAPITAL + 16)


def mark_uuids(words: Array, array: pa.Array, *, is_text: bool, fold_case: bool) -> None:
    """Give each UUID in an array of text or bytes the word of its 128 bits, in place."""
    _mark(
        words,
        *_buffers(array, _TEXT_LENGTH if is_text else 16),
        is_text,
        _NO_DIGIT if fold_case else _NO_DIGIT | _CAPITAL,
    )


def uuid_forms(array: pa.Array, path: Path) -> Iterator[tuple[Path, str]]:
    """Yield where an array has UUIDs as text, and where it has bytes, which may be UUIDs."""
    for where, values in leaves(array, path):
        kind = KeyType.of(values.type).kind
        if kind in ("binary", "uuid"):
            yield where, BYTES
        elif kind == "text" and len(values):
            texts = values.dictionary if pa.types.is_dictionary(values.type) else values
            has_lower_case, has_capitals = _cases(*_buffers(texts, _TEXT_LENGTH))
            yield from [(where, LOWER_CASE)] * has_lower_case + [(where, CAPITALS)] * has_capitals


def paths_with(forms: UuidForms, wanted: Collection[str]) -> frozenset[Path]:
    """Return the places that have any of the `wanted` forms."""
    return frozenset(path for path, form in forms if form in wanted)


def _buffers(array: pa.Array, length: int) -> tuple[Array, Array]:
    """Return the bytes of all values, and where each starts and the last ends.

    Views would have to be copied, so none is returned unless some value has the given length.
    """
    if array.type in VIEWS and length not in raw_numbers(array, np.dtype((np.int32, (4,))))[:, 0]:
        array = array.slice(0, 0)
    array = unwrapped(array)
    _, offsets, data = array.buffers()
    is_large = array.type in (pa.large_string(), pa.large_binary())
    size = array.offset + len(array) + 1 if len(array) else 0
    ends = np.frombuffer(offsets or b"", "i8" if is_large else "i4", size)[array.offset :]
    return frozen(np.frombuffer(data or b"", np.uint8)), frozen(ends.astype(np.int64, copy=False))


@helper
def _word(high: Word, low: Word) -> Word:
    return scramble(scramble(high ^ _TAG) + low)


@helper
def _parsed(content: Array, start: int) -> tuple[Word, int]:
    """Return the word of 36 bytes of text, and the flags of all its digits."""
    high = low = u64(0)
    flags = 0
    for at in range(_TEXT_LENGTH):
        if at == 8 or at == 13 or at == 18 or at == 23:
            flags |= 0 if content[start + at] == _HYPHEN else _NO_DIGIT
        else:
            digit = _DIGITS[content[start + at]]
            flags |= digit
            high = (high << u64(4)) | (low >> u64(60))
            low = (low << u64(4)) | u64(digit & 15)
    return _word(high, low), flags


@kernel
def _mark(words: Array, content: Array, ends: Array, is_text: bool, barred: int) -> None:
    for i in range(len(ends) - 1):
        start, length = ends[i], ends[i + 1] - ends[i]
        if not is_text and length == 16:
            high = low = u64(0)
            for at in range(start, start + 8):
                high = (high << u64(8)) | u64(content[at])
                low = (low << u64(8)) | u64(content[at + 8])
            words[i] = _word(high, low)
        elif is_text and length == _TEXT_LENGTH and content[start + 8] == _HYPHEN:
            word, flags = _parsed(content, start)
            if not flags & barred:
                words[i] = word


@kernel
def _cases(content: Array, ends: Array) -> tuple[bool, bool]:
    """Tell whether some text is a UUID with no capitals, and whether some is one with them."""
    has_lower_case = has_capitals = False
    for i in range(len(ends) - 1):
        if ends[i + 1] - ends[i] == _TEXT_LENGTH and content[ends[i] + 8] == _HYPHEN:
            flags = _parsed(content, ends[i])[1] & (_NO_DIGIT | _CAPITAL)
            has_lower_case |= flags == 0
            has_capitals |= flags == _CAPITAL
    return has_lower_case, has_capitals
