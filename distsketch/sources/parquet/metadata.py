"""Reading a Parquet footer, and what it says of its writer.

Polars writes 128-bit integers, which Arrow lacks. One such column would stop Arrow from opening the
file at all. Dropping the stored schema is no cure: it alone says which integers are durations. So
those columns are relabelled there as 64 bits wide, and Arrow gives their 16 bytes as they are.
"""

import base64
import re
import struct
from functools import cache
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

STORED_SCHEMA = b"ARROW:schema"
_WRITER = re.compile(r"([a-z-]*)\D*(?:(\d+)\.(\d+))?")
# Field numbers in Arrow's Message.fbs and Schema.fbs, and the tag of its Int type.
_HEADER, _FIELDS, _TYPE_TAG, _TYPE, _CHILDREN, _BIT_WIDTH = 2, 1, 2, 3, 5, 0
_INT_TAG = 2
_MESSAGE_START = 8  # After a marker and a length.


def open_reader(stream: IO[bytes] | pa.NativeFile, **options: Any) -> pq.ParquetReader:
    """Read a file's footer. The reader's `metadata` is in a form that other readers accept."""
    reader = pq.ParquetReader()
    try:
        reader.open(stream, **options)
    except pa.ArrowNotImplementedError:
        if reader.metadata is None or STORED_SCHEMA not in (reader.metadata.metadata or {}):
            raise
        metadata, reader = _with_narrow_integers(reader.metadata), pq.ParquetReader()
        reader.open(stream, metadata=metadata, **options)
    return reader


def stored_schema(metadata: pq.FileMetaData) -> pa.Schema | None:
    """Return the Arrow schema that the writer recorded, if it did."""
    text = (metadata.metadata or {}).get(STORED_SCHEMA)
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text))) if text else None


@cache
def writer_of(created_by: str | None) -> tuple[str, tuple[int, int]]:
    """Return the name of a file's writer in lower case, and its version, or (0, 0) for none."""
    writer = _WRITER.match((created_by or "").lower())
    assert writer, "every part of the pattern is optional"
    return writer[1], (int(writer[2] or 0), int(writer[3] or 0))


def is_plain_only(metadata: pq.FileMetaData, chunk: pq.ColumnChunkMetaData) -> bool:
    """Whether Arrow would fail, or give wrong values, if asked for a chunk as a dictionary.

    It cannot make one of delta-encoded text. And it drops a dictionary's repeated entries without
    renumbering the codes, while DuckDB writes "" for each member of an ENUM that a chunk lacks.
    A footer does not mark an ENUM, but DuckDB always encodes one as RLE_DICTIONARY.
    """
    encodings = chunk.encodings
    if any(encoding.startswith("DELTA") for encoding in encodings):
        return True
    name, version = writer_of(metadata.created_by)
    return name == "duckdb" and version >= (1, 5) and "RLE_DICTIONARY" in encodings


def _with_narrow_integers(metadata: pq.FileMetaData) -> pq.FileMetaData:
    text = metadata.metadata[STORED_SCHEMA]
    message = _Message(bytearray(base64.b64decode(text)))
    schema = message.target(message.field(message.target(_MESSAGE_START), _HEADER))
    fields = message.tables(schema, _FIELDS)
    # A damaged message could lead in circles, and no field takes less than a byte.
    for _ in range(len(message.data)):
        if not fields:
            break
        field = fields.pop()
        fields += message.tables(field, _CHILDREN)
        if message.data[message.field(field, _TYPE_TAG)] == _INT_TAG:
            width = message.field(message.target(message.field(field, _TYPE)), _BIT_WIDTH)
            message.data[width] = min(message.data[width], 64)
    footer = pa.BufferOutputStream()
    metadata.write_metadata_file(footer)
    # The new text is as long as the old, so nothing else in the footer moves.
    changed = footer.getvalue().to_pybytes().replace(text, base64.b64encode(message.data))
    return pq.read_metadata(pa.BufferReader(changed))


class _Message:
    """Just enough of FlatBuffers to find a table's fields. Every result is a place in `data`."""

    def __init__(self, data: bytearray) -> None:
        self.data = data

    def target(self, offset: int) -> int:
        """Follow the offset that is stored at a place."""
        return offset + self._number("<I", offset)

    def field(self, table: int, number: int) -> int:
        """Return where a field of a table is, or 0 if it is left out."""
        index = table - self._number("<i", table)
        entry = 4 + 2 * number
        distance = self._number("<H", index + entry) if entry < self._number("<H", index) else 0
        return table + distance if distance else 0

    def tables(self, table: int, number: int) -> list[int]:
        """Return the tables in a field that is a list of them."""
        field = self.field(table, number)
        if not field:
            return []
        start = self.target(field)
        return [self.target(start + 4 + 4 * i) for i in range(self._number("<I", start))]

    def _number(self, layout: str, place: int) -> int:
        return int(struct.unpack_from(layout, self.data, place)[0])
