"""XXH64 with seed 0, over Arrow's buffers. It is the fingerprint of the file format."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distsketch.errors import DistsketchError
from distsketch.jit import Array, Word, frozen, helper, i64, kernel, u64
from distsketch.keys.arrays import VIEWS, null_mask, raw_numbers

_P1 = u64(0x9E3779B185EBCA87)
_P2 = u64(0xC2B2AE3D27D4EB4F)
_P3 = u64(0x165667B19E3779F9)
_P4 = u64(0x85EBCA77C2B2AE63)
_P5 = u64(0x27D4EB2F165667C5)
_BLOCK = 256  # Texts that are hashed together, in the first-level cache.


def fingerprints(array: pa.Array) -> Array:
    """Hash each value of a string or binary array, or of a view. A null's hash is arbitrary."""
    if not len(array):
        return np.empty(0, u64)
    if array.type in VIEWS:
        return _fingerprints_of_views(array)
    if pa.types.is_fixed_size_binary(array.type):
        array = array.cast(pa.large_binary())
    _, offsets, data = array.buffers()
    dtype = np.int64 if array.type in (pa.large_string(), pa.large_binary()) else np.int32
    ends = np.frombuffer(offsets, dtype, array.offset + len(array) + 1)[array.offset :]
    content = np.frombuffer(data or b"", np.uint8)
    return _hash_all(frozen(content), frozen(ends))


def _fingerprints_of_views(array: pa.Array) -> Array:
    _, _, *texts = array.buffers()
    views = raw_numbers(array, np.dtype((np.uint32, (4,))))
    if array.null_count:  # A null's view may point anywhere.
        views = np.where(null_mask(array)[:, None], np.uint32(0), views)
    return _hash_views(
        frozen(views), np.array([text.address if text else 0 for text in [*texts, None]], i64)
    )


def fingerprints_of_rows(columns: Sequence[tuple[Array, Array | None]]) -> Array:
    """Hash each row of some uint64 columns, as little-endian bytes.

    A column is its words and, if it is a dictionary, the code that picks each row's word.
    """
    words = [np.ascontiguousarray(words, u64) for words, _ in columns]
    codes = [None if c is None else np.ascontiguousarray(c, np.int32) for _, c in columns]
    lengths = {len(w if c is None else c) for w, c in zip(words, codes, strict=True)}
    if len(lengths) != 1:
        raise DistsketchError("The columns of a key must all have the same length.")
    # Addresses let one compiled kernel serve any number of columns, coded or not.
    addresses = [
        (w.ctypes.data, 0 if c is None else c.ctypes.data)
        for w, c in zip(words, codes, strict=True)
    ]
    return _hash_rows(np.array(addresses, np.int64), lengths.pop())


def _reader(bits: int) -> Any:
    """Make a function that loads an unsigned integer from any address, aligned or not."""

    def read(typing_context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pointer = builder.inttoptr(arguments[0], ir.IntType(bits).as_pointer())
            return builder.zext(builder.load(pointer, align=1), ir.IntType(64))

        return types.uint64(types.int64), emit

    return intrinsic(read)


_read8, _read32, _read64 = _reader(8), _reader(32), _reader(64)


@helper
def _rotate(word: Word, bits: int) -> Word:
    return (word << u64(bits)) | (word >> u64(64 - bits))


@helper
def _round(state: Word, word: Word) -> Word:
    return _rotate(state + word * _P2, 31) * _P1


@helper
def _with_lane(state: Word, lane: Word) -> Word:
    return (state ^ _round(u64(0), lane)) * _P1 + _P4


@helper
def _joined(a: Word, b: Word, c: Word, d: Word) -> Word:
    """Join the four lanes that take input of 32 bytes or more."""
    state = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
    return _with_lane(_with_lane(_with_lane(_with_lane(state, a), b), c), d)


@helper
def _with_word(state: Word, word: Word) -> Word:
    """Take in eight of the bytes that are left after the last whole stripe."""
    return _rotate(state ^ _round(u64(0), word), 27) * _P1 + _P4


@helper
def _avalanche(state: Word) -> Word:
    state = (state ^ (state >> u64(33))) * _P2
    state = (state ^ (state >> u64(29))) * _P3
    return state ^ (state >> u64(32))


@helper
def _hash_block(starts: Array, lengths: Array, hashes: Array, words: Array) -> None:
    """Hash the texts at some addresses. `words` is room for eight of each.

    Lengths come in no pattern, so a branch on one is costly. Each text's four lanes, after its
    stripes, are copied out, and so are the under 32 bytes that are left. Then every text takes
    every step that some text needs, several at a time, and keeps the outcome only of its own.
    """
    a, b, c, d = words[0], words[1], words[2], words[3]
    first, second, third, last = words[4], words[5], words[6], words[7]
    any_length = 0  # Has each bit that some length has.
    for i in range(len(hashes)):
        any_length |= lengths[i]
    for i in range(len(hashes) if any_length >= 32 else 0):
        w, x, y, z = _P1 + _P2, _P2, u64(0), u64(0) - _P1
        at, end = starts[i], starts[i] + lengths[i]
        while at + 32 <= end:
            w, x = _round(w, _read64(at)), _round(x, _read64(at + 8))
            y, z = _round(y, _read64(at + 16)), _round(z, _read64(at + 24))
            at += 32
        a[i], b[i], c[i], d[i] = w, x, y, z
    for i in range(len(hashes) if any_length & 31 else 0):
        at, length = starts[i], lengths[i]
        end = at + length
        if length >= 8:  # No read goes past the end.
            at += length & ~31
            first[i], second[i] = _read64(min(at, end - 8)), _read64(min(at + 8, end - 8))
            third[i] = _read64(min(at + 16, end - 8))
            last[i] = _read64(end - 8) >> u64(-8 * length & 63)
        else:
            word = u64(0)
            for byte in range(length):
                word |= _read8(at + byte) << u64(8 * byte)
            last[i] = word
    hashes[:] = _P5
    for i in range(len(hashes) if any_length >= 32 else 0):
        hashes[i] = _chosen(lengths[i] >= 32, _joined(a[i], b[i], c[i], d[i]), _P5)
    for i in range(len(hashes)):
        hashes[i] += u64(lengths[i])
    for i in range(len(hashes) if any_length & 24 else 0):
        state, left = hashes[i], lengths[i] & 31
        state = _chosen(left >= 8, _with_word(state, first[i]), state)
        state = _chosen(left >= 16, _with_word(state, second[i]), state)
        hashes[i] = _chosen(left >= 24, _with_word(state, third[i]), state)
    for i in range(len(hashes) if any_length & 7 else 0):
        state, left, word = hashes[i], lengths[i] & 7, last[i]
        with_half = _rotate(state ^ (word & u64(2**32 - 1)) * _P1, 23) * _P2 + _P3
        state, word = _chosen(left & 4 > 0, with_half, state), word >> u64(8 * (left & 4))
        for byte in range(3):
            with_byte = _rotate(state ^ (word >> u64(8 * byte) & u64(255)) * _P5, 11) * _P1
            state = _chosen(left & 3 > byte, with_byte, state)
        hashes[i] = state
    for i in range(len(hashes)):
        hashes[i] = _avalanche(hashes[i])


@helper
def _chosen(condition: bool, if_true: Word, if_false: Word) -> Word:
    return if_true if condition else if_false


@kernel
def _hash_all(content: Array, ends: Array) -> Array:
    """Hash `content[ends[i] : ends[i + 1]]` for each i."""
    hashes, base = np.empty(len(ends) - 1, np.uint64), i64(content.ctypes.data)
    spans, words = np.empty((2, _BLOCK), np.int64), np.zeros((8, _BLOCK), np.uint64)
    for start in range(0, len(hashes), _BLOCK):
        block, own = hashes[start : start + _BLOCK], ends[start:]
        for i in range(len(block)):
            spans[0, i], spans[1, i] = base + own[i], own[i + 1] - own[i]
        _hash_block(spans[0], spans[1], block, words)
    return hashes


@kernel
def _hash_views(views: Array, buffers: Array) -> Array:
    """Hash Arrow's views: a length, and then a short text itself, or where a long one is."""
    hashes = np.empty(len(views), np.uint64)
    spans, words = np.empty((2, _BLOCK), np.int64), np.zeros((8, _BLOCK), np.uint64)
    for start in range(0, len(hashes), _BLOCK):
        block, own = hashes[start : start + _BLOCK], views[start:]
        base = i64(own.ctypes.data)
        for i in range(len(block)):
            is_long = own[i, 0] > 12
            outside = buffers[u64(own[i, 2]) * u64(is_long)] + i64(own[i, 3])
            spans[0, i], spans[1, i] = outside if is_long else base + 16 * i + 4, own[i, 0]
        _hash_block(spans[0], spans[1], block, words)
    return hashes


@helper
def _word_at(addresses: Array, column: int, row: int) -> Word:
    words, codes = addresses[column, 0], addresses[column, 1]
    place = i64(_read32(codes + 4 * row)) if codes else row
    return _read64(words + 8 * place)


@kernel
def _hash_rows(addresses: Array, rows: int) -> Array:
    """Hash each row, given for each column the address of its words, and of its codes or 0."""
    hashes, columns = np.empty(rows, np.uint64), len(addresses)
    in_stripes = columns & ~3
    for row in range(rows):
        state = _P5
        if in_stripes:
            a, b, c, d = _P1 + _P2, _P2, u64(0), u64(0) - _P1
            for first in range(0, in_stripes, 4):
                a = _round(a, _word_at(addresses, first, row))
                b = _round(b, _word_at(addresses, first + 1, row))
                c = _round(c, _word_at(addresses, first + 2, row))
                d = _round(d, _word_at(addresses, first + 3, row))
            state = _joined(a, b, c, d)
        state += u64(8 * columns)
        for column in range(in_stripes, columns):
            state = _with_word(state, _word_at(addresses, column, row))
        hashes[row] = _avalanche(state)
    return hashes
