"""What the file of a sketch holds. docs/format.md is its specification."""

import math
import sys
from dataclasses import asdict, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from distsketch.errors import DistsketchError
from distsketch.jit import Array, u64
from distsketch.keys import kinds
from distsketch.keys.arrays import from_numpy, to_numpy
from distsketch.keys.hash_table import HashTable
from distsketch.keys.kinds import KeyType
from distsketch.sketch import amounts
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.book import Book, capacity
from distsketch.sketch.contents import Balance, Contents, Origin, Period
from distsketch.sketch.ledger import Ledger
from distsketch.sketch.parameters import Parameters
from distsketch.storage import sealed
from distsketch.storage.location import Location
from distsketch.storage.sealed import require

FORMAT_VERSION = 1
# Compressing the cells is most of the work. With a ledger of this size, it is usually done once.
_LIKELY_TO_FIT = 1 << 14
# A stored ledger takes at most this share of the bytes that the file has without it.
_SHARE_OF_FILE = 0.4
# This many entries are stored whatever the file's size: a few kilobytes at most.
_ALWAYS_STORED = 128
# A mass only sets a tolerance, so its low bits are cleared, and compress to nothing.
_LOW_BITS = u64(2**44 - 1)


def to_bytes(contents: Contents) -> bytes:
    """Return the file. It keeps as much of the ledger as makes it a little larger."""
    book = contents.book.trimmed(capacity(contents.parameters))
    header, sections = _header(contents, book), _sections(contents, book)

    def packed(ledger: Ledger) -> bytes:
        header["ledger"] = {"whole": ledger.whole}
        return sealed.pack(FORMAT_VERSION, header, sections | _ledger_sections(ledger))

    ledger = contents.ledger
    if len(ledger) <= _ALWAYS_STORED:
        return packed(ledger)
    if len(ledger) > _LIKELY_TO_FIT:
        return packed(_fitted_to_file(ledger, len(sealed.pack(FORMAT_VERSION, header, sections))))
    data = packed(ledger)
    fitted = _fitted_to_file(ledger, len(data) - _stored_bytes(ledger))
    return data if len(fitted) == len(ledger) else packed(fitted)


def _header(contents: Contents, book: Book) -> dict[str, Any]:
    origin, units, balance = contents.origin, contents.units, contents.balance
    header: dict[str, Any] = {
        "parameters": asdict(contents.parameters),
        "key_types": [asdict(type_) for type_ in contents.key_types],
        "weights": {"kind": units.kind, "scale": units.scale, "mass": contents.mass},
        "rows": contents.rows,
        "names": {"complete": book.complete, "negatives": book.negatives},
        "origin": {name: getattr(origin, name) for name in ("key", "weight", "where", "sources")},
    }
    if units.kind == "float" and contents.ledger.smallest < math.inf:
        header["weights"]["smallest"] = contents.ledger.smallest
    if origin.zones:
        header["origin"]["zones"] = origin.zones
    if origin.period:
        fields = ("by", "name", "partition_types")
        header["origin"]["period"] = {name: getattr(origin.period, name) for name in fields}
    if balance:
        net = [str(balance.net.numerator), str(balance.net.denominator)]
        header["balance"] = {"net": net, "subtracted": balance.rows_subtracted}
    return header


def _sections(contents: Contents, book: Book) -> dict[str, pa.Array]:
    origin = contents.origin
    sections = {
        "cells": from_numpy(contents.cells.narrowed()),
        "name_indices": from_numpy(book.indices),
        "name_masses": from_numpy(book.masses),
        **{f"names_{i}": names for i, names in enumerate(book.names) if len(names)},
        "part_ids": from_numpy(np.array(list(origin.parts), np.uint64)),
        "part_counts": from_numpy(np.array(list(origin.parts.values()), np.int64)),
    }
    if origin.period:
        sections["period_paths"] = from_numpy(np.array(sorted(origin.period.paths), np.uint64))
    return sections


def _fitted_to_file(ledger: Ledger, file_bytes: int) -> Ledger:
    """Keep the largest totals that fit beside a file of `file_bytes`."""
    budget = _SHARE_OF_FILE * file_bytes
    if ledger.whole:  # A whole ledger says as much by leaving a total of zero out.
        telling = (ledger.without_rounding()[0] != 0) | (ledger.blurs() != 0)
        ledger = ledger.trimmed(int(np.count_nonzero(telling)))[0]
    while len(ledger) > _ALWAYS_STORED:
        size = _stored_bytes(ledger)
        if size <= budget:
            break
        # Aim a little low, since fewer entries compress less well.
        ledger = ledger.trimmed(max(_ALWAYS_STORED, int(0.95 * len(ledger) * budget / size)))[0]
    return ledger


def _stored_bytes(ledger: Ledger) -> int:
    """Return the size of a ledger's sections, once they are compressed."""
    arrays = _ledger_sections(ledger).values()
    return sum(len(pa.compress(array.buffers()[1], "zstd")) for array in arrays)


def _ledger_sections(ledger: Ledger) -> dict[str, pa.Array]:
    """Return a ledger's sections of the file. Its indices are sorted, and stored as steps."""
    ledger = ledger.take(np.argsort(ledger.indices))
    stored = {
        "ledger_steps": from_numpy(np.diff(ledger.indices, prepend=u64(0))),
        "ledger_totals": from_numpy(ledger.totals.narrowed()),
    }
    if ledger.masses is not None:
        stored["ledger_masses"] = from_numpy((ledger.masses.view(u64) & ~_LOW_BITS).view(float))
    return stored


def from_bytes(data: bytes, only: Array | None = None) -> Contents:
    """Read a file's bytes. Raises `DistsketchError` if they are damaged, or of another kind.

    With `only`, the result has no names, and is good for the totals of those indices alone. If the
    ledger has them all, it is a ledger of just those, which is far cheaper to add than cells are.
    """
    _check_head(data)
    header, sections = sealed.unpack(data, None if only is None else "names_")
    with sealed.damage_explained():
        parameters = Parameters(**header["parameters"])
        parameters.check_memory()
        return _contents(parameters, header, sections, only)


def read(location: Location, only: Array | None = None) -> Contents:
    return sealed.read(location, _check_head, lambda data: from_bytes(data, only))


def is_sketch(location: Location) -> bool:
    """Tell a sketch file, even a damaged one, from a dataset."""
    return location.name.endswith(".sketch") or (
        not location.is_folder() and location.head(len(sealed.MAGIC)) == sealed.MAGIC
    )


def _check_head(head: bytes) -> None:
    """Check that a file begins as a sketch that we can read."""
    if sealed.holds_rows(head):
        raise DistsketchError(
            "it is a row sketch, from 'encode --rows'. Give it to 'compare', 'merge' or 'info'"
        )
    sealed.check_version(head, FORMAT_VERSION)


def _contents(
    parameters: Parameters, header: Any, sections: dict[str, pa.Array], only: Array | None
) -> Contents:
    """Build the contents, trusting nothing: kernels do not check their bounds."""
    key_types = tuple(KeyType(type_["kind"], type_["zone"]) for type_ in header["key_types"])
    for type_ in key_types:
        require(
            type_.kind in kinds.KINDS and (type_.zone is None or type_.zone.isascii()), "key types"
        )
    require(type(header["rows"]) is int and header["rows"] >= 0, "rows")
    require(len(sections["cells"]) == parameters.matrix.size, "cells")
    cells = _amounts(sections["cells"], header["weights"]["kind"], header["weights"]["scale"])
    book = _book(header["names"], sections, len(key_types) if only is None else None)
    origin = _origin(header["origin"], sections)
    mass = header["weights"]["mass"]
    require(type(mass) is float and 0 <= mass <= amounts.FLOAT_LIMIT, "weights")
    labels = Contents(
        parameters,
        key_types=key_types,
        book=book,
        rows=header["rows"],
        origin=origin,
        mass=mass,
        balance=_balance(header["balance"], header["rows"]) if "balance" in header else None,
    )
    known = _ledger(header["ledger"], sections, cells) if "ledger" in header else None
    if cells.kind == "float":
        known = Ledger(whole=False).suiting(cells) if known is None else known
        known = replace(known, smallest=_smallest(header["weights"], cells, known))
    if only is None:
        return labels.with_cells(cells, known)
    labels = replace(labels, book=Book(complete=False))
    if known is not None:
        held, places = known.positions(np.unique(only))
        if known.whole or held.all():
            return replace(labels, ledger=replace(known.take(places), whole=True))
    return replace(labels.with_cells(cells, known), leads=book)


def _smallest(fields: Any, cells: Amounts, known: Ledger) -> float:
    """Return the smallest float weight. Where a file has none, a typical cell or key stands in."""
    if "smallest" in fields:
        require(type(fields["smallest"]) is float and fields["smallest"] > 0, "weights")
        return float(fields["smallest"])
    sizes, masses = np.abs(cells.values[cells.values != 0]), known.sizes()
    typical = np.median(sizes) if len(sizes) and not known.whole else math.inf
    return float(masses[masses > 0].min(initial=typical))


def _ledger(fields: Any, sections: dict[str, pa.Array], cells: Amounts) -> Ledger:
    steps = sections["ledger_steps"]
    require(steps.type == pa.uint64() and type(fields["whole"]) is bool, "ledger")
    indices = to_numpy(steps).cumsum(dtype=u64)
    totals = _amounts(sections["ledger_totals"], cells.kind, cells.scale)
    require(len(indices) == len(totals.values), "ledger")
    require(bool(np.all(indices[:-1] < indices[1:])), "ledger")
    ledger = Ledger(indices, totals, fields["whole"]).suiting(totals)
    if cells.kind != "float":
        return ledger
    stored = sections["ledger_masses"]
    require(stored.type == pa.float64() and len(stored) == len(indices), "ledger")
    masses = to_numpy(stored).copy()
    require(bool(np.all((masses >= 0) & (masses <= amounts.FLOAT_LIMIT))), "ledger")
    return replace(ledger, masses=masses)


def _balance(fields: Any, rows: int) -> Balance:
    numerator, denominator = map(int, fields["net"])
    subtracted = fields["subtracted"]
    require(denominator > 0 and type(subtracted) is int and 0 <= subtracted <= rows, "balance")
    require(abs(Fraction(numerator, denominator)) <= sys.float_info.max, "balance")
    return Balance(Fraction(numerator, denominator), rows - subtracted, subtracted)


def _amounts(values: pa.Array, kind: Any, scale: Any) -> Amounts:
    require(kind in amounts.KINDS and type(scale) is int, "weights")
    require(0 <= scale <= (amounts.LARGEST_SCALE if kind == "decimal" else 0), "weights")
    is_float = kind == "float"
    require(values.type in ([pa.float64()] if is_float else [pa.int32(), pa.int64()]), "cells")
    cells = Amounts(to_numpy(values).astype(float if is_float else np.int64), kind, scale)
    require(cells.largest() <= (amounts.FLOAT_LIMIT if is_float else amounts.INT_LIMIT), "cells")
    return cells


def _book(flags: Any, sections: dict[str, pa.Array], columns: int | None) -> Book:
    """Return the book of a key with so many columns or, for None, its indices with no names."""
    indices, masses = sections["name_indices"], sections["name_masses"]
    spelled = max(columns, 1) if columns is not None and len(indices) else 0
    names = tuple(sections[f"names_{i}"] for i in range(spelled))
    require(indices.type == pa.uint64() and masses.type == pa.float64(), "names")
    require(all(column.type == pa.large_binary() for column in names), "names")
    require(all(len(column) == len(indices) for column in (masses, *names)), "names")
    require(bool(columns) or not names, "names")
    complete, negatives = bool(flags["complete"]), bool(flags["negatives"])
    require(len(HashTable(to_numpy(indices))) == len(indices), "names")
    return Book(to_numpy(indices).copy(), to_numpy(masses).copy(), names, complete, negatives)


def _origin(fields: Any, sections: dict[str, pa.Array]) -> Origin:
    key, where, sources = (tuple(fields[name]) for name in ("key", "where", "sources"))
    zones = dict(fields.get("zones", {}))
    texts = [*key, fields["weight"] or "", *where, *sources, *zones, *zones.values()]
    require(all(isinstance(text, str) for text in texts), "origin")
    ids, counts = sections["part_ids"], sections["part_counts"]
    require(ids.type == pa.uint64() and counts.type == pa.int64(), "parts")
    parts = dict(zip(to_numpy(ids).tolist(), to_numpy(counts).tolist(), strict=True))
    period = _period(fields["period"], sections["period_paths"]) if "period" in fields else None
    return Origin(key, fields["weight"], where, sources, parts, period, zones)


def _period(fields: Any, paths: pa.Array) -> Period:
    by, name, types = fields["by"], fields["name"], tuple(fields["partition_types"])
    require(all(isinstance(text, str) for text in (by, name, *types)), "period")
    require(paths.type == pa.uint64() and bool(name.encode(errors="surrogateescape")), "period")
    return Period(by, name, types, frozenset(to_numpy(paths).tolist()))
