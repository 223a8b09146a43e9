"""Checking the headers of a column chunk's pages, without decoding any page.

Polars believes the counts in them, and one that damage has made huge aborts the process. Nor does
it verify a page's checksum.
"""

import io
from collections.abc import Callable

import pyarrow.parquet as pq

# The numbers of fields in Parquet's PageHeader. Each kind of page has a struct that starts with
# its number of values.
_SIZE, _STORED_SIZE, _CHECKSUM, _DATA, _DICTIONARY, _DATA_V2, _VALUES = 2, 3, 4, 5, 7, 8, 1
# The types in Thrift's compact protocol that those headers use.
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
_HEADER_BYTES = 1 << 10  # Enough unless a header holds very long bounds, and then Arrow reads.
_DEEPEST = 3

_Fields = dict[int, "int | _Fields"]


def has_plain_pages(
    chunk: pq.ColumnChunkMetaData, start: int, read: Callable[[int, int], bytes]
) -> bool:
    """Whether a chunk's pages have no checksums, and their sizes and counts agree with the footer.

    `read` takes a length and a place in the file.
    """
    place, end, values = start, start + chunk.total_compressed_size, 0
    most = max(chunk.num_values, chunk.total_uncompressed_size, chunk.total_compressed_size)
    try:
        while place < end:
            data = io.BytesIO(read(_HEADER_BYTES, place))
            header = _struct(data, _DEEPEST)
            page = header.get(_DATA) or header.get(_DATA_V2) or header[_DICTIONARY]
            size, stored_size = header[_SIZE], header[_STORED_SIZE]
            if (
                _CHECKSUM in header
                or not isinstance(page, dict)
                or not isinstance(stored_size, int)
            ):
                return False
            counts = [n for n in (size, stored_size, *page.values()) if isinstance(n, int)]
            if not all(0 <= number <= most for number in counts):
                return False
            if _DICTIONARY not in header and isinstance(count := page[_VALUES], int):
                values += count
            place += data.tell() + stored_size
    except (LookupError, OverflowError, ValueError):
        return False
    return bool(place == end and values == chunk.num_values)


def _struct(data: io.BytesIO, depth: int) -> _Fields:
    """Read a struct's integers and inner structs, by their numbers. Raise if it is malformed."""
    fields: _Fields = {}
    number = 0
    while byte := data.read(1)[0]:
        kind, number = byte & 15, number + (byte >> 4) if byte >> 4 else _signed(_varint(data))
        if kind in _INTEGERS:
            fields[number] = _signed(_varint(data))
        elif kind == _STRUCT and depth:
            fields[number] = _struct(data, depth - 1)
        elif kind == _BINARY:
            data.seek(_varint(data), io.SEEK_CUR)
        elif kind not in _BOOLEANS:
            raise ValueError(kind)
    return fields


def _varint(data: io.BytesIO) -> int:
    value = shift = 0
    while (byte := data.read(1)[0]) & 128:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift


def _signed(zigzag: int) -> int:
    return (zigzag >> 1) ^ -(zigzag & 1)
