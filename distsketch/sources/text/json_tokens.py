"""For kernels: the strings, numbers and words of a line of JSON. None goes past its end."""

import numpy as np

from distsketch.jit import Array, i64, inlined, u64
from distsketch.jit.instructions import STRIDE, lowest_bit, matches
from distsketch.sources.text.fields import (
    CR,
    ESCAPED,
    LF,
    NULL,
    PLAIN,
    QUOTE,
    SPACE,
    TAB,
)

LOWER_CASE = 0x20  # The bit that makes an ASCII letter small.
_BACKSLASH, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _U = b"\\-+.09eu"
# Python's writer adds the last two, which are no JSON.
_WORDS = np.frombuffer(b"null true false NaN Infinity ", np.uint8)
_AFTER_BACKSLASH = np.frombuffer(bytes.maketrans(b"bfnrt", b"\b\f\n\r\t"), np.uint8)
_HIGH_SURROGATES = 0xD800 >> 10


@inlined
def past_spaces(text: Array, at: int) -> int:
    while text[u64(at)] == SPACE or text[u64(at)] == TAB:
        at += 1
    return at


@inlined
def string_end(text: Array, at: int) -> tuple[int, int]:
    """Return the place of the closing quote, or −1 if the line has none, and the string's form."""
    form = PLAIN
    while True:
        marks = matches(text, at, (QUOTE, _BACKSLASH, LF, CR))
        if not marks:
            at += STRIDE
            continue
        at += lowest_bit(marks)
        if text[u64(at)] != _BACKSLASH or text[u64(at + 1)] < SPACE:
            return at if text[u64(at)] == QUOTE else -1, form
        at, form = at + 2, ESCAPED


@inlined
def word_end(text: Array, start: int) -> tuple[int, int]:
    """Return where a number or a word such as `true` ends, or −1 if there is none, and its form."""
    first = start + (text[u64(start)] == _MINUS)
    at = _past_digits(text, first)
    if at < 0:
        return _literal_end(text, first), NULL if text[u64(start)] == _WORDS[0] else PLAIN
    if text[u64(at)] == _POINT:
        at = _past_digits(text, at + 1)
    if at >= 0 and text[u64(at)] | LOWER_CASE == _E:
        at = _past_digits(text, at + 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS))
    return at, PLAIN


@inlined
def _past_digits(text: Array, start: int) -> int:
    """Return where some digits end, or −1 if there are none."""
    at = start
    while _ZERO <= text[u64(at)] <= _NINE:
        at += 1
    return at if at > start else -1


@inlined
def _literal_end(text: Array, start: int) -> int:
    at, is_equal = start, True
    for letter in _WORDS:
        if letter == SPACE:
            if is_equal:
                return at
            at, is_equal = start, True
        elif is_equal:
            at, is_equal = at + 1, text[u64(at)] == letter
    return -1


@inlined
def unescape(text: Array, at: int, end: int, letters: Array) -> int:
    """Write a string to `letters` as UTF-8. Return its bytes, or −1 if they do not fit."""
    size = 0
    while at < end:
        code, more = i64(text[at]), 0
        if size + 4 > len(letters):
            return -1
        if code != _BACKSLASH:
            at += 1
        elif text[at + 1] != _U or at + 6 > end:
            code, at = i64(_AFTER_BACKSLASH[text[at + 1]]), at + 2
        else:
            code, at = _code_unit(text, at), at + 6
            if code >> 10 == _HIGH_SURROGATES and at + 6 <= end and text[at] == _BACKSLASH:
                code, at = 0x10000 + ((code & 0x3FF) << 10 | _code_unit(text, at) & 0x3FF), at + 6
            more = i64(code >= 0x80) + i64(code >= 0x800) + i64(code >= 0x10000)
        letters[size] = (0xFF80 >> more | code >> 6 * more) & 0xFF if more else code
        for place in range(1, more + 1):
            letters[size + place] = 0x80 | code >> 6 * (more - place) & 0x3F
        size += 1 + more
    return size


@inlined
def _code_unit(text: Array, at: int) -> int:
    """Read the four hexadecimal digits of the escape at a place."""
    unit = 0
    for digit in range(at + 2, at + 6):
        unit = unit << 4 | (i64(text[digit] & 0xF) + 9 * i64(text[digit] > _NINE)) & 0xF
    return unit
