"""The container of every kind of sketch file. docs/format.md is its specification.

    ARROW1 | schema | one record batch of one row, zstd | footer | ARROW1
             ├ "distsketch": "distsketch format N\\nsha256 <64 hex digits>"   the seal
             └ "header":     JSON

The seal is found by its bytes, and checked before Arrow parses anything. Its digest is that of
the whole file with those 64 digits set to "0". Errors here complete "Cannot read the sketch X: ".
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.storage.location import Location

MAGIC = b"ARROW1"
HEAD_BYTES = 1 << 20  # The seal is within this many bytes of the start.
ROWS_KIND = {"kind": "rows"}  # The header of a row sketch begins with this.
_VERSION = re.compile(rb"distsketch format (\d{1,9})\n")
_DIGEST = b"sha256 "
_BLANK = b"0" * 64
_T = TypeVar("_T")


def pack(version: int, header: Mapping[str, Any], sections: Mapping[str, pa.Array]) -> bytes:
    """Return a sealed file."""
    lists = []
    for values in sections.values():
        ends = pa.py_buffer(np.array([0, len(values)], np.int64))
        offsets = pa.Array.from_buffers(pa.int64(), 2, [None, ends])
        lists.append(pa.LargeListArray.from_arrays(offsets, values))
    seal = b"distsketch format %d\n" % version + _DIGEST + _BLANK
    metadata = {"header": json.dumps(header), "distsketch": seal}
    batch = pa.RecordBatch.from_arrays(lists, list(sections), metadata=metadata)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return sealed(sink.getvalue().to_pybytes())


def sealed(data: bytes) -> bytes:
    """Return a file with the digest that its other bytes call for."""
    start = _version_in(data).end() + len(_DIGEST)
    before, after = memoryview(data)[:start], memoryview(data)[start + len(_BLANK) :]
    digest = hashlib.sha256(before)
    digest.update(_BLANK)
    digest.update(after)
    return b"".join([before, digest.hexdigest().encode(), after])


def read(
    location: Location, check_head: Callable[[bytes], None], from_bytes: Callable[[bytes], _T]
) -> _T:
    """Read a file. Its head is checked first, so that a large file of another kind is not read."""
    with location.explained("read"), location.open() as stream:
        head = stream.read(HEAD_BYTES)
        try:
            check_head(head)
            return from_bytes(head + stream.read())
        except DistsketchError as error:
            raise DistsketchError(f"Cannot read the sketch {location}: {error}.") from None


def unpack(data: bytes, skipped: str | None = None) -> tuple[Any, dict[str, pa.Array]]:
    """Check a file's seal, and return its header and sections, except any that begin `skipped`."""
    if sealed(data) != data:
        raise DistsketchError("it is damaged or cut short (its checksum does not match)")
    with damage_explained():
        options = pa.ipc.IpcReadOptions(use_threads=False)
        reader = pa.ipc.open_file(data, options=options)
        header = json.loads(reader.schema.metadata[b"header"])
        if skipped:
            names = reader.schema.names
            options.included_fields = [i for i, n in enumerate(names) if not n.startswith(skipped)]
            reader = pa.ipc.open_file(data, options=options)
        batch = reader.get_batch(0)
        batch.validate(full=True)
        return header, {name: batch[name].values for name in batch.column_names}


@contextmanager
def damage_explained() -> Iterator[None]:
    """Report what goes wrong in making sense of a header or a section as damage to the file."""
    try:
        yield
    except DistsketchError as error:
        raise DistsketchError(str(error).rstrip(".")) from None
    except (
        ValueError,
        ArithmeticError,
        RecursionError,
        LookupError,
        TypeError,
        AttributeError,
        OSError,
        pa.ArrowException,
    ) as error:
        raise DistsketchError(f"it is damaged ({error})") from None


def require(condition: bool, part: str) -> None:
    """Check a part of a file, within `damage_explained`."""
    if not condition:
        raise ValueError(f"malformed {part}")


def check_version(head: bytes, newest: int) -> None:
    """Check that a file begins as a sketch of version `newest` or older."""
    version = int(_version_in(head)[1])
    if version > newest:
        raise DistsketchError(
            f"it has the newer format version {version}, and this release reads "
            f"version {newest}. Upgrade distsketch"
        )


def holds_rows(head: bytes) -> bool:
    """Whether a file begins as a row sketch, of any version."""
    mark = json.dumps(ROWS_KIND).removesuffix("}").encode()
    version = _VERSION.search(head, 0, HEAD_BYTES) if head.startswith(MAGIC) else None
    return version is not None and int(version[1]) > 1 and mark in head[:HEAD_BYTES]


def _version_in(data: bytes) -> re.Match[bytes]:
    version = _VERSION.search(data, 0, HEAD_BYTES) if data.startswith(MAGIC) else None
    if version:
        return version
    if data.startswith(b"PAR1"):
        raise DistsketchError("it is a Parquet file, not a sketch. Encode it first")
    raise DistsketchError(
        "it is not a sketch file, or its start is damaged" if data else "it is empty"
    )
