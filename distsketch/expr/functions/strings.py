"""Functions of text. Positions count characters from 1, and patterns are RE2's."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.function import MANY, Function
from distsketch.expr.functions.nested import element
from distsketch.expr.functions.substrings import contains, tested_if_it_contains
from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    TEXT,
    Value,
    as_array,
    check_growth,
    filled,
    kind,
    null,
    number,
    on_array,
    require,
    text,
    text_bytes,
    texts,
)
from distsketch.keys.arrays import from_numpy

# Unicode's space separators. A tab or a line break is not one, and `trim` leaves it.
_SPACES = " \u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_LONGEST = 2**31 - 1  # A position beyond any text, which Arrow's slicing does not overflow on.
_MOST_PADDED = 1000  # So that a short expression cannot fill the memory.
_MOST_GROUPS = 9  # RE2 rewrites with one digit.
# A group's opening bracket, or a part of a pattern in which a bracket opens nothing.
_GROUP = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|(?P<opens>\((?:\?P?<\w+>|(?!\?)))",
    re.DOTALL,
)


def _of_text(
    run: Callable[..., pa.Array], *options: type, optional: int = 0, returns: pa.DataType = TEXT
) -> Function:
    """Declare a function whose first argument is text, and which gives text unless it says."""

    def checked(array: pa.Array, *given: object) -> pa.Array:
        require(array, ["text"], "text")
        return run(array.cast(TEXT), *given)

    return Function(checked, options=options, optional=optional, returns=returns)


def _slice(array: pa.Array, start: int, stop: int = _LONGEST) -> pa.Array:
    """Slice as Python does."""
    start, stop = (max(-_LONGEST, min(position, _LONGEST)) for position in (start, stop))
    return pc.utf8_slice_codeunits(array, start, stop)


def _substring(array: pa.Array, start: int, length: int = 2 * _LONGEST) -> pa.Array:
    """A negative start counts from the end, and a negative length takes what comes before."""
    first = start - 1 if start >= 0 else start
    first, stop = sorted([first, first + length])
    if start >= 0:
        return _slice(array, max(first, 0), max(stop, 0))
    return _slice(array, first, stop) if stop < 0 else _slice(array, first)


def _right(array: pa.Array, length: int) -> pa.Array:
    return _slice(array, -length) if length else _slice(array, 0, 0)


def _trim(kernel: Callable[..., pa.Array], array: pa.Array, characters: str = _SPACES) -> pa.Array:
    return kernel(array, characters)


def _split_or_whole(value: Value, separator: Value) -> Value:
    """Split text. A null separator splits nothing, so the text is the one part."""
    parts = _SPLIT_BY([value, separator])
    if kind(value) == "null" or not as_array(separator).null_count:
        return parts
    whole = on_array(cast(value, TEXT), _as_only_part)
    return pc.if_else(pc.is_null(separator), whole, parts)


def _as_only_part(array: pa.Array) -> pa.Array:
    offsets = from_numpy(np.arange(len(array) + 1))
    return pa.LargeListArray.from_arrays(offsets, array, mask=array.is_null())


def _split(array: pa.Array, separator: str) -> pa.Array:
    if not separator:
        raise ExpressionError("the separator is empty")
    return pc.split_pattern(array, separator)


def _split_part(array: pa.Array, separator: str, position: int) -> pa.Array:
    """Return a part, from 1 or from the end if negative, and empty text if there is none."""
    if not separator:
        return _substring(array, position, 1)
    most_splits = min(position, _LONGEST) if position > 0 else None
    part = element(pc.split_pattern(array, separator, max_splits=most_splits), position)
    return pc.if_else(array.is_valid(), filled(part, text("")), null(TEXT))


def _replace(array: pa.Array, old: str, new: str) -> pa.Array:
    if not old:
        return array
    _check_replacement(array, len(new.encode()) - len(old.encode()), pc.count_substring, old)
    return pc.replace_substring(array, old, new)


def _check_replacement(
    array: pa.Array, added: int, count: Callable[..., pa.Array], pattern: str, copies: int = 1
) -> None:
    """Refuse to add too much: `added` bytes at each match, to some `copies` of the text."""
    size = text_bytes(array)
    try:
        check_growth(size, size * copies + (size + len(array)) * added)
    except ExpressionError:  # That is if it matches everywhere. Only now are matches counted.
        check_growth(size, size * copies + (pc.sum(count(array, pattern)).as_py() or 0) * added)


def _position(array: pa.Array, wanted: str) -> pa.Array:
    """Return where text first occurs, in characters from 1, and 0 if it does not."""
    if not wanted:
        return pc.if_else(array.is_valid(), number(1), null(pa.int64()))
    before = element(pc.split_pattern(array, wanted, max_splits=1), 1)
    found = pc.add(pc.utf8_length(before), number(1))
    return pc.if_else(pc.match_substring(array, wanted), found, number(0))


def _like(array: pa.Array, pattern: str, escape: str = "") -> pa.Array:
    """Only the character named by ESCAPE escapes. Arrow's own is always a backslash."""
    if len(escape) > 1:
        raise ExpressionError("ESCAPE takes one character")
    translated, characters = [], iter(pattern)
    for character in characters:
        if character == escape:
            escaped = next(characters, None)
            if escaped is None:
                raise ExpressionError("the pattern ends in its escape character")
            translated.append(_literally(escaped))
        else:
            translated.append({"%": ".*", "_": "."}.get(character) or _literally(character))
    inner = pattern.strip("%")
    if inner and not set(inner) & {"%", "_", escape}:  # These need no regular expression.
        if pattern == f"{inner}%":
            return pc.starts_with(array, inner)
        if pattern == f"%{inner}":
            return pc.ends_with(array, inner)
        if pattern == f"%{inner}%":
            return contains(array, inner)
    test = partial(pc.match_substring_regex, pattern=rf"(?s)\A{''.join(translated)}\z")
    if escape or not pattern.startswith("%"):  # Without it, most texts fail at their start.
        return test(array)
    return tested_if_it_contains(array, max(re.split("[%_]", pattern), key=len), test)


def _literally(character: str) -> str:
    return rf"\x{{{ord(character):x}}}"


def _ilike(array: pa.Array, pattern: str, escape: str = "") -> pa.Array:
    lowered = (pc.utf8_lower(text(part)).as_py() for part in (pattern, escape))
    return _like(pc.utf8_lower(array), *lowered)


def _regexp_extract(array: pa.Array, pattern: str, group: int = 0) -> pa.Array:
    """Return the first match, or one of its groups, and empty text if there is none."""
    if not 0 <= group <= _MOST_GROUPS:
        raise ExpressionError(f"the group must be from 0 to {_MOST_GROUPS}")
    _matches(array[:0], pattern)  # So that an error shows the pattern as it was written.
    groups = 0

    def named(match: re.Match[str]) -> str:
        """Arrow extracts only named groups, so name the one wanted and let no other capture."""
        nonlocal groups
        if not match["opens"]:
            return match[0]
        groups += 1
        return "(?P<wanted>" if groups == group else "(?:"

    rewritten = _GROUP.sub(named, pattern)
    if group > groups:
        raise ExpressionError(f"the pattern has no group {group}")
    matches = pc.extract_regex(array, rewritten if group else f"(?P<wanted>{rewritten})")
    return pc.if_else(array.is_valid(), filled(matches.flatten()[0], text("")), null(TEXT))


def _matches(array: pa.Array, pattern: str) -> pa.Array:
    pc.match_substring_regex(text(""), pattern)  # Arrow compiles no pattern for no rows.
    return pc.match_substring_regex(array, pattern)


def _regexp_replace(array: pa.Array, pattern: str, new: str, flags: str = "") -> pa.Array:
    """Replace the first match, or with the flag `g` every match."""
    if set(flags) - set("gi"):
        raise ExpressionError("the only flags are 'g' (every match) and 'i' (any case)")
    _matches(array[:0], pattern)
    pattern = f"(?i){pattern}" if "i" in flags else pattern
    pc.replace_substring_regex(text(""), pattern, new)  # Refuses a bad rewrite with no rows.
    count = pc.count_substring_regex if "g" in flags else pc.match_substring_regex
    _check_replacement(array, len(new.encode()), count, pattern, max(new.count("\\"), 1))
    if "g" in flags:
        return pc.replace_substring_regex(array, pattern, new)
    # Arrow's own first match is matched again alone, which misreads \b and $. Instead, one match
    # takes in all the text, and puts back what is before and after the pattern.
    groups = sum(bool(match["opens"]) for match in _GROUP.finditer(pattern))
    if groups + 3 > _MOST_GROUPS:
        raise ExpressionError(f"without 'g' the pattern has at most {_MOST_GROUPS - 3} groups")
    shifted = re.sub(r"\\(.)", lambda m: rf"\{int(m[1]) + 2}" if m[1].isdigit() else m[0], new)
    whole = rf"\A((?s:.*?))({pattern})((?s:.*))"
    return pc.replace_substring_regex(array, whole, rf"\1{shifted}\{groups + 3}")


def _joined(null_handling: str, *values: Value) -> Value:
    parts = [cast(value, TEXT) for value in values]
    rows = max((len(part) for part in parts if isinstance(part, pa.Array)), default=1)
    sizes = [text_bytes(as_array(p)) * (rows if isinstance(p, pa.Scalar) else 1) for p in parts]
    arrays = [size for size, part in zip(sizes, parts, strict=True) if isinstance(part, pa.Array)]
    check_growth(max(arrays, default=0), sum(sizes))
    return pc.binary_join_element_wise(*parts, text(""), null_handling=null_handling)


def _pad(kernel: Callable[..., pa.Array], array: pa.Array, width: int, filler: str) -> pa.Array:
    """Pad text to a width, or cut it to that width."""
    if len(filler) != 1 or width > _MOST_PADDED:
        raise ExpressionError(f"it pads with one character, to at most {_MOST_PADDED:,}")
    return kernel(_slice(array, 0, max(width, 0)), max(width, 0), filler)


_BOOLEAN = pa.bool_()
_SUBSTRING = _of_text(_substring, int, int, optional=1)
_SPLIT_BY = _of_text(_split, str, returns=pa.large_list(TEXT))
_SPLIT = Function(_split_or_whole, 2, sees_nulls=True)


def _characters(points: pa.Array) -> pa.Array:
    """Return the character at each code point."""
    require(points, ["integer"], "a whole number")
    coded = points.dictionary_encode()
    try:
        return texts([chr(point) for point in coded.dictionary.to_pylist()]).take(coded.indices)
    except (ValueError, OverflowError):
        raise ExpressionError("it needs the code point of a character") from None


FUNCTIONS = {
    "chr": Function(_characters, returns=TEXT),
    "||": Function(partial(_joined, "emit_null"), 2),
    "concat": Function(partial(_joined, "replace"), MANY, sees_nulls=True),
    "lower": _of_text(pc.utf8_lower),
    "upper": _of_text(pc.utf8_upper),
    "trim": _of_text(partial(_trim, pc.utf8_trim), str, optional=1),
    "ltrim": _of_text(partial(_trim, pc.utf8_ltrim), str, optional=1),
    "rtrim": _of_text(partial(_trim, pc.utf8_rtrim), str, optional=1),
    "lpad": _of_text(partial(_pad, pc.utf8_lpad), int, str),
    "rpad": _of_text(partial(_pad, pc.utf8_rpad), int, str),
    "substr": _SUBSTRING,
    "substring": _SUBSTRING,
    "left": _of_text(lambda array, length: _slice(array, 0, length), int),
    "right": _of_text(_right, int),
    "split_part": _of_text(_split_part, str, int),
    "split": _SPLIT,
    "string_split": _SPLIT,
    "replace": _of_text(_replace, str, str),
    "strpos": _of_text(_position, str, returns=pa.int64()),
    "contains": _of_text(contains, str, returns=_BOOLEAN),
    "starts_with": _of_text(pc.starts_with, str, returns=_BOOLEAN),
    "ends_with": _of_text(pc.ends_with, str, returns=_BOOLEAN),
    "LIKE": _of_text(_like, str, str, optional=1, returns=_BOOLEAN),
    "ILIKE": _of_text(_ilike, str, str, optional=1, returns=_BOOLEAN),
    "regexp_extract": _of_text(_regexp_extract, str, int, optional=1),
    "regexp_matches": _of_text(_matches, str, returns=_BOOLEAN),
    "regexp_replace": _of_text(_regexp_replace, str, str, str, optional=1),
}
