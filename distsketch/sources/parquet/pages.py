"""Checking the headers and checksums of a column chunk's pages, without decoding any page.

Polars believes the counts in a header, and one that damage has made huge aborts the process. Nor
does it verify a page's checksum.
"""

from collections.abc import Callable

import numpy as np
import pyarrow.parquet as pq
from isal.isal_zlib import crc32

from distsketch.jit import Array, helper, i64, kernel

# The numbers of fields in Parquet's PageHeader. Each kind of page has a struct that starts with
# its number of values.
_SIZE, _STORED_SIZE, _CHECKSUM, _DATA, _DICTIONARY, _DATA_V2, _VALUES = 2, 3, 4, 5, 7, 8, 1
# The types in Thrift's compact protocol that those headers use.
_FALSE, _INT16, _INT64, _BINARY, _STRUCT = 2, 4, 6, 8, 12
_HEADER_BYTES = 1 << 10  # Enough unless a header holds very long bounds, and then Arrow reads.
_TAIL_BYTES = 1 << 18  # So much of a chunk's end is read at once, which is quicker than by pages.
_DEEPEST = 3
_ABSENT = -1
_MALFORMED = (0, 0, 0, 0)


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
        if checksum != _ABSENT and crc32(read(stored_size, place - stored_size)) != checksum:
            return False
    return bool(place == end and values == chunk.num_values)


@kernel
def _pages(data: Array, most: int) -> tuple[int, int, int, int]:
    """Pass the pages whose headers are in some data, but none after one that has a checksum.

    Returns their bytes, which are 0 if there is none; the last one's stored size; their rows; and
    the last one's checksum.
    """
    at = stored_size = values = 0
    checksum = _ABSENT
    while at < len(data) and checksum == _ABSENT:
        length, size, count, own = _header(data[at:], most)
        if not length:
            break
        at, stored_size, values, checksum = at + length + size, size, values + count, own
    return at, stored_size, values, checksum


@helper
def _header(data: Array, most: int) -> tuple[int, int, int, int]:
    """Return a header's length, and its page's stored size, rows and checksum.

    The length is 0 if the header is malformed, or if a size or count is not from 0 to `most`.
    """
    path = np.zeros(_DEEPEST + 1, np.int64)  # The number of the last field at each depth.
    at = depth = 0
    size = stored_size = values = checksum = _ABSENT
    while depth >= 0:
        if not 0 <= at < len(data):
            return _MALFORMED
        kind, step, at = data[at] & 15, data[at] >> 4, at + 1
        path[depth] += step
        if not kind and not step:
            depth -= 1
        elif not kind or not step:  # No writer skips so many fields that a step is spelled out.
            return _MALFORMED
        elif kind == _STRUCT and depth < _DEEPEST:
            depth += 1
            path[depth] = 0
        elif kind == _BINARY:
            length, at = _varint(data, at)
            at += length if 0 <= length <= len(data) else len(data)
        elif _INT16 <= kind <= _INT64:
            zigzag, at = _varint(data, at)
            number, field = (zigzag >> 1) ^ -(zigzag & 1), path[0]
            if depth == 0 and field == _CHECKSUM:
                checksum = number & 0xFFFFFFFF
            elif depth <= 1 and not 0 <= number <= most:
                return _MALFORMED
            elif depth == 0:
                size = number if field == _SIZE else size
                stored_size = number if field == _STORED_SIZE else stored_size
            elif depth == 1 and path[1] == _VALUES and field in (_DATA, _DICTIONARY, _DATA_V2):
                values = 0 if field == _DICTIONARY else number
        elif kind > _FALSE:
            return _MALFORMED
    return _MALFORMED if min(size, stored_size, values) < 0 else (at, stored_size, values, checksum)


@helper
def _varint(data: Array, at: int) -> tuple[int, int]:
    """Return a number and the place after it, which is past the data if it does not end."""
    value = 0
    for place in range(at, min(at + 10, len(data))):
        value |= i64(data[place] & 127) << 7 * (place - at)
        if data[place] < 128:
            return value, place + 1
    return 0, len(data)
