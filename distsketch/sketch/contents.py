"""All that a sketch holds, as a value that adds and subtracts."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from distsketch.caching import cached_property
from distsketch.jit import Array
from distsketch.keys.kinds import KeyTypes, unite
from distsketch.recovery.scheme import Scheme
from distsketch.sketch.amounts import FLOAT_LIMIT, Amounts
from distsketch.sketch.book import Book, capacity
from distsketch.sketch.ledger import PLACES, Ledger
from distsketch.sketch.parameters import Parameters

_SOURCES_KEPT = 8
_LEADS_KEPT = 2048  # Several times the keys that a default sketch finds.
_MOST_TIMES = 2**62  # The file keeps these counts in 64 bits.


@dataclass(frozen=True)
class Balance:
    """The sum of all of a sketch's weights, and its rows on each side of a subtraction."""

    net: Fraction = Fraction(0)  # The signed sum of the weights, which is the sum of all totals.
    rows_added: int = 0
    rows_subtracted: int = 0

    def __add__(self, other: "Balance") -> "Balance":
        return Balance(
            self.net + other.net,
            self.rows_added + other.rows_added,
            self.rows_subtracted + other.rows_subtracted,
        )

    def __neg__(self) -> "Balance":
        return Balance(-self.net, self.rows_subtracted, self.rows_added)


@dataclass(frozen=True)
class Period:
    """What `encode --by` records in the sketch of one period. A sum or a negation has none."""

    by: str  # The column or expression that split the rows.
    name: str  # As in `day=2024-02-01`.
    partition_types: tuple[str, ...] = ()  # Of the folder columns read, which new folders change.
    paths: frozenset[int] = frozenset()  # A 64-bit hash of the path of each file that gave rows.


@dataclass(frozen=True)
class Origin:
    """Where a sketch came from. In a sum, the first sketch that names its columns gives them."""

    key: tuple[str, ...] = ()
    weight: str | None = None
    where: tuple[str, ...] = ()  # The filters that all its rows passed.
    sources: tuple[str, ...] = ()  # The first few, without credentials.
    # How many times each input, by its 64-bit identity, was added, less the times subtracted.
    parts: dict[int, int] = field(default_factory=dict)
    period: Period | None = None
    # The zone of each column, in lower case, whose clock an expression read, as `date(at)` does.
    zones: dict[str, str] = field(default_factory=dict)

    @property
    def measure(self) -> str:
        where = f" where {' and '.join(sorted(self.where))}" if self.where else ""
        return f"{self.weight or 'rows'} by {', '.join(self.key)}{where}"

    def __add__(self, other: "Origin") -> "Origin":
        parts = dict(self.parts)
        for part, times in other.parts.items():
            parts[part] = min(max(parts.get(part, 0) + times, -_MOST_TIMES), _MOST_TIMES)
        named = [origin for origin in (self, other) if origin.key] or [self]
        return replace(
            named[0],
            where=tuple(text for text in named[0].where if text in named[-1].where),
            sources=tuple(dict.fromkeys(self.sources + other.sources))[:_SOURCES_KEPT],
            parts={part: times for part, times in parts.items() if times},
            period=None,
            zones=dict(sorted(named[0].zones.items() & named[-1].zones.items())),
        )

    def __neg__(self) -> "Origin":
        parts = {part: -times for part, times in self.parts.items()}
        return replace(self, parts=parts, period=None)


@dataclass(frozen=True, eq=False)
class Contents:
    """The totals x in two parts: those in the ledger, and all the others as measurements."""

    parameters: Parameters
    ledger: Ledger = field(default_factory=Ledger)
    # Φ of the totals that are not in the ledger, in the ledger's units. None if that is whole.
    rest: Amounts | None = None
    key_types: KeyTypes = ()
    book: Book = field(default_factory=Book)  # Names of the ledger's keys, and of other heavy ones.
    rows: int = 0
    origin: Origin = field(default_factory=Origin)
    mass: float = 0.0  # Σ|weight| of the rows, which bounds the rounding of float cells.
    balance: Balance | None = field(default_factory=Balance)  # None if a part did not record it.
    # Heavy keys that a sum's ledger lost, for the decoder to try. Named keys are in the book.
    leads: Book = field(default_factory=Book)

    @classmethod
    def empty(cls, parameters: Parameters, places: int = PLACES) -> "Contents":
        """Return the contents of no rows, whose ledger admits up to `places` keys."""
        return cls(parameters, Ledger(places=places))

    @cached_property
    def cells(self) -> Amounts:
        """Φx, before the row permutation. It is computed when first asked for."""
        matrix = self.parameters.matrix
        rest = blank(matrix, self.units) if self.rest is None else self.rest
        return plus_totals(matrix, rest, self.ledger.indices, self.ledger.totals)

    @property
    def units(self) -> Amounts:
        """The kind and scale of the totals, at no cost."""
        return self.ledger.totals.units

    @property
    def nbytes(self) -> int:
        rest = 0 if self.rest is None else self.rest.values.nbytes
        return self.ledger.nbytes + rest + self.book.nbytes + self.leads.nbytes

    def suiting(self, other: Amounts) -> "Contents":
        """Return the same totals in the kind and scale that a sum with `other` has."""
        rest = None if self.rest is None else self.rest.suiting(other)
        return replace(self, ledger=self.ledger.suiting(other), rest=rest)

    def with_cells(self, cells: Amounts, known: Ledger | None = None) -> "Contents":
        """Return these names and labels with other cells, and a ledger of what is `known`."""
        if known is None:
            known = Ledger(whole=False, places=self.ledger.places).suiting(cells)
            known = replace(known, smallest=self.ledger.smallest)
        rest = None
        if not known.whole:
            rest = plus_totals(self.parameters.matrix, cells, known.indices, -known.totals)
        contents = replace(self, ledger=known, rest=rest, leads=Book())
        if cells.kind == "float":  # Computed again, they would differ in their last bits.
            vars(contents)["cells"] = cells
        return contents

    def trimmed(self, size: int) -> "Contents":
        """Return the same sketch, with only the `size` largest totals in its ledger."""
        ledger, dropped = self.ledger.trimmed(size)
        rest = None if ledger.whole else self._rest_with(self.rest, dropped)
        book = self.book.trimmed(capacity(self.parameters), ledger)
        return replace(self, ledger=ledger, rest=rest, book=book)

    def without_ledger(self) -> "Contents":
        """Return the same sketch as its measurements alone tell it."""
        book = self.book.trimmed(capacity(self.parameters))
        return replace(self, book=book).with_cells(self.cells)

    def __add__(self, other: "Contents") -> "Contents":
        self.parameters.check_same(other.parameters)
        key_types = unite(self.key_types, other.key_types)
        ledger, dropped = self.ledger.plus(other.ledger)
        book = self.book.united(other.book).trimmed(capacity(self.parameters), ledger)
        total = Contents(
            self.parameters,
            ledger,
            None if ledger.whole else self._rest_of_sum(other, dropped),
            key_types,
            book,
            self.rows + other.rows,
            self.origin + other.origin,
            min(self.mass + other.mass, FLOAT_LIMIT),
            self.balance + other.balance if self.balance and other.balance else None,
            Book()
            if len(book) or ledger.whole
            else _leads(self.leads.united(other.leads), dropped),
        )
        if total.bound() >= ledger.totals.limit:
            _ = total.cells  # Raises now, and not when the sketch is saved, if they overflow.
        return total

    def __neg__(self) -> "Contents":
        return replace(
            self,
            ledger=-self.ledger,
            rest=None if self.rest is None else -self.rest,
            origin=-self.origin,
            balance=-self.balance if self.balance else None,
        )

    def bound(self) -> float:
        """Return a number that no |cell| exceeds, whichever of the ledger's totals are added."""
        return self.ledger.totals.mass() + (0 if self.rest is None else float(self.rest.largest()))

    def _rest_with(self, rest: Amounts | None, dropped: Ledger) -> Amounts:
        """Add the totals that have left the ledger to cells, which None stands for if blank."""
        matrix = self.parameters.matrix
        cells = rest.suiting(dropped.totals) if rest else blank(matrix, dropped.totals)
        return plus_totals(matrix, cells, dropped.indices, dropped.totals)

    def _rest_of_sum(self, other: "Contents", dropped: Ledger) -> Amounts:
        """Return the cells of both terms, with the totals that have left the sum's ledger."""
        if dropped.totals.kind == "float" and (self.rest or other.rest):
            # The terms meet last. The decoder tells rounding by the last bits of what is left when
            # they cancel, and any small total that was added afterwards would fill those bits.
            is_ours, _ = self.ledger.positions(dropped.indices)
            ours = self._rest_with(self.rest, dropped.take(is_ours))
            return ours + self._rest_with(other.rest, dropped.take(~is_ours))
        rest = self.rest + other.rest if self.rest and other.rest else self.rest or other.rest
        return self._rest_with(rest, dropped)


def _leads(earlier: Book, dropped: Ledger) -> Book:
    """Return the heaviest of some leads and of the keys that have just left the ledger."""
    largest = dropped.trimmed(_LEADS_KEPT)[0]
    return earlier.united(Book(largest.indices, largest.sizes())).trimmed(_LEADS_KEPT)


def blank(matrix: Scheme, units: Amounts) -> Amounts:
    """Return cells that are all zero, of the kind and scale of `units`."""
    return replace(units, values=np.zeros(matrix.size, units.values.dtype))


def plus_totals(matrix: Scheme, cells: Amounts, indices: Array, totals: Amounts) -> Amounts:
    """Return cells + Φx, where x has `totals` at `indices`. Both must be in the same units."""
    if not len(indices):
        return cells
    if totals.kind == "float":  # In one order, so that a + b and b + a have the same bits.
        order = np.argsort(indices)
        indices, totals = indices[order], replace(totals, values=totals.values[order])
    result = replace(cells, values=cells.values.copy())
    matrix.adder(result.values)(indices, totals.values, flush=True)
    if cells.largest() + totals.mass() >= cells.limit:
        rough = cells.values.astype(float)
        matrix.adder(rough)(indices, totals.values.astype(float), flush=True)
        result.check_against(rough)
    return result
