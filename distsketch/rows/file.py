"""The file of a row sketch, and the object that stands for it. docs/format.md specifies it."""

from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError, count
from distsketch.jit import Array
from distsketch.keys.arrays import from_numpy, to_numpy
from distsketch.recovery.peeling import census, field
from distsketch.rows.hasher import RowHasher
from distsketch.rows.kinds import Kinds
from distsketch.rows.numbers import MOST_PLACES
from distsketch.rows.sketch import RowContents, RowOrigin, RowSums
from distsketch.storage import sealed
from distsketch.storage.location import Location, PathLike, StorageOptions
from distsketch.storage.sealed import require

FORMAT_VERSION = 2
# With more inputs than this, the rest are not recorded, so that the file keeps to its size.
_MOST_PARTS = 5000
_CASED = "cased_"  # Begins the names of the sections of `RowContents.cased`.


class RowSketch:
    """A table's rows in a few megabytes, as a side for `compare`. Those of its parts add up."""

    def __init__(self, contents: RowContents) -> None:
        self.contents = contents

    @property
    def rows(self) -> int:
        return self.contents.rows

    def to_bytes(self) -> bytes:
        return to_bytes(self.contents)

    def save(self, path: PathLike, storage_options: StorageOptions | None = None) -> None:
        Location.of(path, storage_options).write(self.to_bytes())

    def __add__(self, other: "RowSketch") -> "RowSketch":
        if not isinstance(other, RowSketch):
            return NotImplemented
        return RowSketch(self.contents + other.contents)

    def __repr__(self) -> str:
        columns = count(len(self.contents.hasher.columns), "column")
        return f"<RowSketch of {count(self.rows, 'row')} and {columns}>"


def to_bytes(contents: RowContents) -> bytes:
    origin, hasher = contents.origin, contents.hasher
    kinds: dict[str, list[str]] = {key: [] for key in hasher.keys.values()}
    for key, kind in sorted(contents.kinds.by_column):
        kinds[key].append(kind)
    header: dict[str, object] = {
        **sealed.ROWS_KIND,
        "layout": {name: getattr(hasher, name) for name in ("columns", "ids", "places", "seed")},
        "rows": contents.rows,
        "origin": {"ignored": origin.ignored, "where": origin.where, "sources": origin.sources},
    }
    tables = _named_tables(contents.folded, "")
    if contents.cased:
        header["uuids"] = sorted(contents.kinds.uuids)
        tables |= _named_tables(contents.cased, _CASED) if contents.has_capitals else {}
    parts = dict(sorted(origin.parts.items())[:_MOST_PARTS])
    sections = {name: from_numpy(_planes(table)) for name, table in tables.items()}
    sections["kinds"] = pa.array([",".join(seen) for seen in kinds.values()], pa.string())
    sections["part_ids"] = from_numpy(np.array(list(parts), np.uint64))
    sections["part_counts"] = from_numpy(np.array(list(parts.values()), np.int64))
    return sealed.pack(FORMAT_VERSION, header, sections)


def from_bytes(data: bytes) -> RowContents:
    _check_head(data)
    header, sections = sealed.unpack(data)
    with sealed.damage_explained():
        return _contents(header, sections)


def read(location: Location) -> RowContents:
    return sealed.read(location, _check_head, from_bytes)


def is_row_sketch(location: Location) -> bool:
    """Tell the file of a row sketch from any other file."""
    return sealed.holds_rows(location.head(sealed.HEAD_BYTES))


def description(contents: RowContents) -> dict[str, Any]:
    """Return what `info` says of a row sketch."""
    hasher, origin = contents.hasher, contents.origin
    return {
        "format_version": FORMAT_VERSION,
        **sealed.ROWS_KIND,
        "rows": contents.rows,
        "id": list(hasher.ids),
        "columns": list(hasher.columns),
        "ignore": list(origin.ignored),
        "round": hasher.places,
        "where": list(origin.where),
        "sources": list(origin.sources),
    }


def _check_head(head: bytes) -> None:
    sealed.check_version(head, FORMAT_VERSION)
    if not sealed.holds_rows(head):
        raise DistsketchError(
            "it holds totals by key, not rows. Use 'diff' for such sketches, or make one with "
            "'encode --rows'"
        )


def _named_tables(sums: RowSums, prefix: str) -> dict[str, Array]:
    """Return every table of sums, by the name of its section."""
    names = ["table", "samples", "census", *(f"columns_{n}" for n in range(len(sums.tables) - 3))]
    return {prefix + name: table for name, table in zip(names, sums.tables, strict=True)}


def _sums(sections: dict[str, pa.Array], hasher: RowHasher, prefix: str) -> RowSums:
    shapes = _named_tables(RowSums.empty(hasher), prefix)
    return RowSums.of_tables([_from_planes(sections[name], shapes[name], name) for name in shapes])


def _planes(table: Array) -> Array:
    """Return the first byte of every cell, then the second, and so on: counts compress that way."""
    return table.reshape(-1, table.shape[-1]).view(np.uint8).T.reshape(-1)


def _from_planes(section: pa.Array, like: Array, name: str) -> Array:
    require(section.type == pa.uint8() and len(section) == like.nbytes, name)
    planes = to_numpy(section).reshape(like.shape[-1] * like.itemsize, -1)
    table = planes.T.copy().view(like.dtype).reshape(like.shape)
    require(table.max() < (census.MODULUS if like.itemsize == 1 else field.PRIME), name)
    return table


def _contents(header: Any, sections: dict[str, pa.Array]) -> RowContents:
    """Build the contents, trusting nothing: kernels do not check their bounds."""
    hasher = _hasher(header["layout"])
    require(type(header["rows"]) is int and header["rows"] >= 0, "rows")
    folded, cased = _sums(sections, hasher, ""), None
    if "uuids" in header:
        cased = _sums(sections, hasher, _CASED) if f"{_CASED}table" in sections else folded
    seen = zip(hasher.keys.values(), _texts(sections["kinds"].to_pylist(), "kinds"), strict=True)
    ids, counts = sections["part_ids"], sections["part_counts"]
    require(ids.type == pa.uint64() and counts.type == pa.int64(), "parts")
    ignored, where, sources = (
        _texts(header["origin"][name], "origin") for name in ("ignored", "where", "sources")
    )
    parts = dict(zip(to_numpy(ids).tolist(), to_numpy(counts).tolist(), strict=True))
    kinds = Kinds(
        frozenset((key, kind) for key, own in seen for kind in own.split(",") if kind),
        frozenset((_texts(path, "uuids"), str(form)) for path, form in header.get("uuids", ())),
    )
    origin = RowOrigin(ignored, where, sources, parts)
    return RowContents(hasher, folded, cased, header["rows"], kinds, origin)


def _hasher(fields: Any) -> RowHasher:
    columns, ids = _texts(fields["columns"], "columns"), _texts(fields["ids"], "ids")
    require(0 < len(columns) == len(set(columns)) and set(ids) <= set(columns), "columns")
    places, seed = fields["places"], fields["seed"]
    require(places is None or (type(places) is int and 0 <= places <= MOST_PLACES), "places")
    require(type(seed) is int and 0 <= seed < 2**64, "seed")
    return RowHasher(columns, ids, places, seed)


def _texts(values: Any, part: str) -> tuple[str, ...]:
    require(isinstance(values, list) and all(isinstance(text, str) for text in values), part)
    return tuple(values)
