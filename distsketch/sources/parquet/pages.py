"""Checking the headers and checksums of a column chunk's pages, without decoding any page.

Polars believes a header. A count that damage has made huge aborts the process, and other damage can
print a panic or give wrong values. Nor does it verify a page's checksum.
"""

from collections.abc import Callable

import numpy as np
import pyarrow.parquet as pq
from isal.isal_zlib import crc32

from distsketch.jit import Array, helper, i64, kernel

# The numbers of fields in Parquet's PageHeader. Each kind of page has a struct of its own.
_KIND, _SIZE, _STORED_SIZE, _CHECKSUM, _DATA, _DICTIONARY, _DATA_V2 = 1, 2, 3, 4, 5, 7, 8
_STRUCT_OF_KIND = (_DATA, 0, _DICTIONARY, _DATA_V2)
_FIELDS = 9  # No struct that is looked at has a field with this number or a higher one.
_PLAIN, _GROUP_VAR_INT, _RLE, _BIT_PACKED, _LAST_ENCODING = 0, 1, 3, 4, 9
# The types in Thrift's compact protocol that those headers use.
_FALSE, _INT16, _INT64, _BINARY, _STRUCT = 2, 4, 6, 8, 12
_HEADER_BYTES = 1 << 10  # Enough unless a header holds very long bounds, and then Arrow reads.
_TAIL_BYTES = 1 << 18  # So much of a chunk's end is read at once, which is quicker than by pages.
_DEEPEST = 3
_ABSENT = -(1 << 40)


def has_sound_pages(
    chunk: pq.ColumnChunkMetaData, start: int, read: Callable[[int, int], bytes]
) -> bool:
    """Whether a chunk's pages agree with the footer in sizes and counts, and with their checksums.

    `read` takes a length and a place in the file.
    """
    place, end, values = start, start + chunk.total_compressed_size, 0
    most = max(chunk.num_values, chunk.total_uncompressed_size, chunk.total_compressed_size)
    checksum = _ABSENT
    while place < end:
        is_tail = end - place <= _TAIL_BYTES and checksum == _ABSENT
        data = np.frombuffer(read(end - place if is_tail else _HEADER_BYTES, place), np.uint8)
        length, stored_size, count, checksum = _pages(data, most)
        place, values = place + length, values + count
        if not length or place > end:
            return False
        page = b"" if checksum == _ABSENT else read(stored_size, place - stored_size)
        if page and crc32(page) != checksum % 2**32:
            return False
    return bool(place == end and values == chunk.num_values)


@kernel
def _pages(data: Array, most: int) -> tuple[int, int, int, int]:
    """Pass the pages whose headers are in some data, but none after one that has a checksum.

    Returns their bytes, which are 0 if there is none; the last one's stored size; their rows; and
    the last one's checksum.
    """
    at = stored_size = values = 0
    checksum, fields = _ABSENT, np.empty((_FIELDS, _FIELDS), np.int64)
    while at < len(data) and checksum == _ABSENT:
        length = _header(data[at:], fields)
        rows = _rows(fields, most)
        if not length or rows < 0:
            break
        stored_size, checksum = fields[0, _STORED_SIZE], fields[0, _CHECKSUM]
        at, values = at + length + stored_size, values + rows
    return at, stored_size, values, checksum


@helper
def _rows(fields: Array, most: int) -> int:
    """Return the rows of a flat column's page, or −1 if its header's fields cannot be right."""
    kind, size, stored_size = fields[0, _KIND], fields[0, _SIZE], fields[0, _STORED_SIZE]
    if not 0 <= kind < len(_STRUCT_OF_KIND) or not _STRUCT_OF_KIND[kind]:
        return -1
    struct = _STRUCT_OF_KIND[kind]
    own = fields[struct]
    values, encoding, is_sound = own[1], own[4 if struct == _DATA_V2 else 2], True
    if struct == _DATA:  # The encodings of its two kinds of level.
        is_sound = _RLE <= own[3] <= _BIT_PACKED and _RLE <= own[4] <= _BIT_PACKED
    elif struct == _DATA_V2:  # Its nulls and rows, and the bytes of the two kinds of level.
        is_sound = 0 <= own[2] <= own[3] == values and 0 <= own[5] <= min(size, stored_size)
        is_sound &= own[6] == 0
    is_sound &= _PLAIN <= encoding <= _LAST_ENCODING and encoding != _GROUP_VAR_INT
    is_sound &= min(size, stored_size, values) >= 0 and max(size, stored_size, values) <= most
    return -1 if not is_sound else 0 if struct == _DICTIONARY else i64(values)


@helper
def _header(data: Array, fields: Array) -> int:
    """Return a header's length, or 0 if it is malformed, and put its integers in `fields`.

    Line 0 gets its own, by their numbers, and another line those of the struct with that number.
    """
    path = np.zeros(_DEEPEST + 1, np.int64)  # The number of the last field at each depth.
    fields[:] = _ABSENT
    at = depth = 0
    while depth >= 0:
        if not 0 <= at < len(data):
            return 0
        kind, step, at = data[at] & 15, data[at] >> 4, at + 1
        path[depth] += step
        if not kind and not step:
            depth -= 1
        elif not kind or not step or (depth < 2 and path[depth] >= _FIELDS):
            return 0
        elif kind == _STRUCT and depth < _DEEPEST:
            depth += 1
            path[depth] = 0
        elif kind == _BINARY:
            length, at = _varint(data, at)
            at += length if 0 <= length <= len(data) else len(data)
        elif _INT16 <= kind <= _INT64:
            zigzag, at = _varint(data, at)
            if depth < 2:
                fields[path[0] * depth, path[depth]] = (zigzag >> 1) ^ -(zigzag & 1)
        elif kind > _FALSE:
            return 0
    return at


@helper
def _varint(data: Array, at: int) -> tuple[int, int]:
    """Return a number and the place after it, which is past the data if it does not end."""
    value = 0
    for place in range(at, min(at + 10, len(data))):
        value |= i64(data[place] & 127) << 7 * (place - at)
        if data[place] < 128:
            return value, place + 1
    return 0, len(data)
