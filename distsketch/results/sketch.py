"""Sketch: the measurements y = Φx of a keyed dataset."""

import secrets
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from distsketch import defaults
from distsketch.errors import DistsketchError, UsageError, count
from distsketch.jit import Array
from distsketch.keys.kinds import describe, unite
from distsketch.recovery.hashing import row_permutation
from distsketch.results.findings import Findings, Listing
from distsketch.results.listings import largest, named, subject_of
from distsketch.results.result import Result
from distsketch.sketch import file
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.book import capacity, names_of
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.encoder import Encoder, check_in_universe
from distsketch.sketch.inputs import read_keys, read_weights
from distsketch.sketch.parameters import Parameters, whole_number
from distsketch.sketch.totals import Totals
from distsketch.storage.location import Location, PathLike, StorageOptions


class Sketch:
    """A fixed-size, linear summary of the total weight of each key.

    Sketches with the same parameters and kind of key add and subtract, and equal one another
    when their measurements do. Every method raises `DistsketchError` on bad input.

    Args:
        k: How many heavy keys the sketch is sized for.
        epsilon: The guarantee ‖x − x̂‖₂ ≤ (1 + ε)‖x − x_k‖₂, for 0 < ε ≤ 1.
        seed: Fixes Φ.
        scheme: "fast", or "paper" for the paper's construction, with tuned constants.
        universe_bits: Below 64, keys must be integers from 0 to 2^universe_bits − 1.
    """

    __module__ = "distsketch"  # Pickles then name the public class, wherever it is written.
    __array_ufunc__ = None  # Keeps NumPy from treating a sketch as an array of objects.

    def __init__(
        self,
        k: int = defaults.K,
        epsilon: float = defaults.EPSILON,
        seed: int = defaults.SEED,
        scheme: str = defaults.SCHEME,
        universe_bits: int = defaults.UNIVERSE_BITS,
    ) -> None:
        parameters = Parameters(k, epsilon, seed, scheme, universe_bits)
        parameters.check_memory()
        self._hold(Contents.empty(parameters))

    @classmethod
    def holding(cls, contents: Contents) -> "Sketch":
        """Wrap contents. This and `contents` are for the package's own use."""
        sketch = cls.__new__(cls)
        cls._hold(sketch, contents)
        return sketch

    def _hold(self, contents: Contents) -> None:
        self._settled, self._parameters = contents, contents.parameters
        self._encoder: Encoder | None = None  # Holds the updates since the contents were read.
        self._decoded: Totals | None = None
        # Rows given to `update` have no file to identify them. This number stands in for one, so
        # that `merge` can refuse two saved copies of the same rows.
        self._identity = secrets.randbits(64)
        self._lock = threading.Lock()

    @property
    def contents(self) -> Contents:
        """All that the sketch holds, with the updates so far."""
        with self._lock:
            if self._encoder:
                contents, self._encoder = self._encoder.finish(), None
                if contents.rows > self._settled.rows:
                    parts = {self._identity: 1} | contents.origin.parts
                    contents = replace(contents, origin=replace(contents.origin, parts=parts))
                self._settled = contents
            return self._settled

    @property
    def k(self) -> int:
        return self._parameters.k

    @property
    def epsilon(self) -> float:
        return self._parameters.epsilon

    @property
    def seed(self) -> int:
        return self._parameters.seed

    @property
    def scheme(self) -> str:
        return self._parameters.scheme

    @property
    def universe_bits(self) -> int:
        return self._parameters.universe_bits

    @property
    def rows(self) -> int:
        """How many rows went in, on either side of a subtraction."""
        return self.contents.rows

    def update(self, keys: Any, weights: Any = None) -> None:
        """Add each weight (1 by default) to its key's total. If it raises, nothing is added.

        Keys and weights are NumPy, Arrow, pandas or Polars columns, or lists. A key of several
        columns is a table or a list of tuples.
        """
        batch, amounts = read_keys(keys), None if weights is None else read_weights(weights)
        if not len(batch) and (amounts is None or not len(amounts.values)):
            return  # An empty array has a type only by accident.
        with self._lock:
            self._encoder = self._encoder or Encoder(self._settled)
            self._encoder.add(batch, amounts)

    def decode(self, n: int | None = None) -> Result:
        """Return the n keys with the largest |total|, k by default, or as many as stand out."""
        n = self.k if n is None else whole_number("n", n, 1)
        totals = self._totals()
        return _result(totals, largest(totals, n))

    def estimate(self, keys: Any) -> Result:
        """Return the totals of the given keys, heavy or not, in their order."""
        batch = read_keys(keys).by_row()
        check_in_universe(batch, self.universe_bits)
        totals = self._totals()
        types = unite(totals.contents.key_types, batch.types) if len(batch) else ()
        names = names_of(batch.spell(np.arange(len(batch))))
        return _result(totals, named(totals, batch.indices.copy(), names, types))

    @property
    def measurements(self) -> Array:
        """y = Φx, read-only. With decimal weights, it counts their last decimal place."""
        values: Array = self.contents.cells.values[self._permutation()]
        values.flags.writeable = False
        return values

    def with_measurements(self, y: Any) -> "Sketch":
        """Return a sketch with the same Φ and names, and the measurements y."""
        contents, given = self.contents, read_weights(y)
        if len(given.values) != len(contents.cells.values):
            size = len(contents.cells.values)
            raise UsageError(f"This sketch has {size:,} measurements, not {len(given.values):,}.")
        values = np.empty_like(given.values)
        values[self._permutation()] = given.values
        if given.kind == "float":
            cells = Amounts(values / 10.0**contents.cells.scale, "float")
        else:
            kind = "decimal" if "decimal" in (contents.cells.kind, given.kind) else "integer"
            cells = Amounts(values, kind, contents.cells.scale + given.scale)
        cells.check_against(values.astype(float))
        origin = replace(contents.origin, parts={secrets.randbits(64): 1})
        book = contents.book.trimmed(capacity(self._parameters))
        labels = replace(contents, book=book, origin=origin, mass=0.0, balance=None)
        return self.holding(labels.with_cells(cells))

    def __add__(self, other: "Sketch") -> "Sketch":
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.holding(self.contents + other.contents)

    def __radd__(self, other: int) -> "Sketch":
        """Accept the 0 that `sum` starts from."""
        return (
            self.holding(self.contents) if isinstance(other, int) and other == 0 else NotImplemented
        )

    def __neg__(self) -> "Sketch":
        return self.holding(-self.contents)

    def __sub__(self, other: "Sketch") -> "Sketch":
        return self + -other if isinstance(other, Sketch) else NotImplemented

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        ours, theirs = self.contents, other.contents
        try:
            unite(ours.key_types, theirs.key_types)
        except DistsketchError:
            return False
        return ours.parameters == theirs.parameters and ours.cells.same_as(theirs.cells)

    __hash__ = None  # type: ignore[assignment]

    def save(self, path: PathLike, storage_options: StorageOptions | None = None) -> None:
        """Write a sketch file to a path or URL. A failure leaves any earlier file whole."""
        Location.of(path, storage_options).write(self.to_bytes())

    def to_bytes(self) -> bytes:
        """Return the bytes of the sketch file."""
        return file.to_bytes(self.contents)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Sketch":
        """Read the bytes of a sketch file."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise UsageError(f"Expected bytes, not {type(data).__name__}.")
        try:
            return cls.holding(file.from_bytes(bytes(data)))
        except DistsketchError as error:
            raise DistsketchError(f"Cannot read the sketch: {error}.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Sketch.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        options = f"k={self.k}, epsilon={self.epsilon}, seed={self.seed}, scheme='{self.scheme}'"
        return f"<Sketch of {count(self.rows, 'row')}, {options}>"

    def _repr_html_(self) -> str:
        from distsketch.render import facts_html

        return facts_html("Sketch", facts(self.contents))

    def _permutation(self) -> Array:
        return row_permutation(self.seed, self._parameters.matrix.size)

    def _totals(self) -> Totals:
        """Return the totals of the present contents. They keep what has been decoded."""
        contents, totals = self.contents, self._decoded
        if not totals or totals.contents is not contents:
            totals = self._decoded = Totals(contents)
        return totals


def load(path: PathLike, storage_options: StorageOptions | None = None) -> Sketch:
    """Read a sketch file from a path or URL."""
    return Sketch.holding(file.read(Location.of(path, storage_options)))


def _result(totals: Totals, listing: Listing) -> Result:
    return Result(Findings(subject_of(totals.contents), (listing,)))


def facts(contents: Contents) -> dict[str, str]:
    """Return what `info` and a notebook say of a sketch: a text for each name."""
    origin, units = contents.origin, contents.units
    places = f", {count(units.scale, 'place')}" if units.kind == "decimal" else ""
    return {
        **_source_facts(origin),
        "kind of key": describe(contents.key_types),
        "kind of weight": units.kind + places,
        "rows": f"{contents.rows:,}",
        **{name: str(value) for name, value in vars(contents.parameters).items()},
        "cells": f"{contents.parameters.matrix.size:,}",
        "exact totals": "all" if contents.ledger.whole else f"{len(contents.ledger):,}",
        "names kept": f"{len(contents.book.indices):,}",
    }


def _source_facts(origin: Origin) -> dict[str, str]:
    subtracted = any(times < 0 for times in origin.parts.values())
    known = {
        "from": ", ".join(origin.sources),
        "holds": "a difference" if subtracted else "",
        "key": ", ".join(origin.key),
        "weight": origin.weight or ("1 a row" if origin.key else ""),
        "where": " and ".join(origin.where),
    }
    return {name: text for name, text in known.items() if text}
