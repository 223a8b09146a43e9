"""How to read a chunk of text or bytes: as a dictionary or plainly, and how many rows at a time.

A footer gives a chunk's size as stored. Where rows share a dictionary's entries, that says little
about their size once each has its own copy.
"""

from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from distsketch.keys.arrays import longest_value, unwrapped

# A chunk this small, in bytes a row, is codes throughout. A larger one has many distinct values
# or fell back to plain ones, and making a dictionary of it would cost more than it saves.
_CODED_BYTES = 6
_HEADER_BYTES = 1 << 16  # Room for the headers of a chunk's pages, which can hold statistics.
# The most that one column of a batch may take, if every row is the dictionary's longest entry.
_WORST_BYTES = 64 << 20
MOST_ROWS = 1 << 17


class ChunkForm(NamedTuple):
    as_dictionary: bool = False
    most_rows: int = MOST_ROWS


def chunk_form(
    chunk: pq.ColumnChunkMetaData, read_dictionary: Callable[[], pa.Array] | None
) -> ChunkForm:
    """Choose from the footer, and look at the dictionary only where the footer leaves doubt."""
    encodings, rows, size = (
        " ".join(chunk.encodings),
        chunk.num_values,
        chunk.total_uncompressed_size,
    )
    if chunk.physical_type != "BYTE_ARRAY" or "DICTIONARY" not in encodings or "DELTA" in encodings:
        return ChunkForm()
    if size <= _CODED_BYTES * rows:
        return ChunkForm(as_dictionary=True)
    may_be_codes = _compressed_data_bytes(chunk) <= _CODED_BYTES * rows + _HEADER_BYTES
    if read_dictionary is None or not may_be_codes or size * rows <= _WORST_BYTES:
        return ChunkForm()
    entries = unwrapped(read_dictionary())
    fitting = max(1, _WORST_BYTES // max(longest_value(entries), 1))
    is_codes = size - entries.nbytes <= _CODED_BYTES * rows + _HEADER_BYTES
    if is_codes and (fitting < rows or 2 * len(entries) < rows):
        return ChunkForm(as_dictionary=True)
    return ChunkForm(most_rows=min(fitting, MOST_ROWS))


def _compressed_data_bytes(chunk: pq.ColumnChunkMetaData) -> int:
    """Return a chunk's compressed size without its dictionary, or 0 if the footer does not say."""
    if not chunk.dictionary_page_offset:
        return 0
    dictionary = chunk.data_page_offset - chunk.dictionary_page_offset
    return int(chunk.total_compressed_size - dictionary)
