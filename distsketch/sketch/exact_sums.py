"""Sums with no rounding and no overflow, as integers of as many 64-bit words as they need.

Integers and decimals nearly always take one word. A float is a whole number of some power of two,
so floats add exactly too, in any order: ordinary ones take two words, and 1e30 beside them three.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce

import numpy as np

from distsketch.caching import cached_property
from distsketch.jit import Array, frozen, helper, i64, kernel, u64
from distsketch.sketch.amounts import FLOAT_LIMIT, INT_LIMIT, KINDS, Amounts, overflow

# The words of floats begin at 2^−80 and every 64 bits from there. Two words then hold weights from
# 4e-9 up, with sums to 1e14.
_GRID = -80
_LARGEST_MASS = 1e308  # The word that holds this has 47 bits to spare.
_SIGN = u64(1 << 63)


@dataclass(frozen=True)
class Extent:
    """How small and how large some sums can be, which decides their words."""

    kind: str = "integer"
    scale: int = 0
    smallest: float = math.inf  # No weight but 0 is smaller than this.
    mass: float = 0.0  # No less than Σ|weight|.

    @classmethod
    def of(cls, weights: Amounts) -> "Extent":
        if weights.kind != "float":
            unit = 10.0**-weights.scale
            return cls(weights.kind, weights.scale, unit, weights.mass() * unit)
        smallest, largest, _ = weights.sizes
        if largest > FLOAT_LIMIT:
            raise overflow("float")
        return cls("float", 0, smallest, min(largest * len(weights.values), _LARGEST_MASS))

    def __add__(self, other: "Extent") -> "Extent":
        kind = max(self.kind, other.kind, key=KINDS.index)
        return Extent(
            kind,
            0 if kind == "float" else max(self.scale, other.scale),
            min(self.smallest, other.smallest),
            min(self.mass + other.mass, _LARGEST_MASS),
        )

    @cached_property
    def exponent(self) -> int:
        """The power of two that the lowest bit stands for."""
        if self.kind != "float":
            return 0
        last_bit = math.frexp(min(self.smallest, 1.0))[1] - 53
        return _GRID + (last_bit - _GRID) // 64 * 64

    @cached_property
    def words(self) -> int:
        """How many words a sum takes, with its sign."""
        bits = math.frexp(1.01 * self.mass * 10.0**self.scale)[1] + 1 - self.exponent
        return max(1, -(-bits // 64))

    @cached_property
    def layout(self) -> tuple[str, int, int, int]:
        """What two sums must share to be added word by word."""
        return self.kind, self.scale, self.exponent, self.words

    @property
    def units(self) -> Amounts:
        """No numbers, in this kind and scale."""
        return Amounts(np.empty(0, float if self.kind == "float" else int), self.kind, self.scale)


@dataclass(frozen=True, eq=False)
class ExactSums:
    """Columns of sums, numbered from `first`. Any other column is all zeros."""

    words: Array  # uint64, by column, then word from the lowest, then row. Two's complement.
    extent: Extent
    first: int = 0

    @classmethod
    def of(cls, columns: Sequence[Amounts], first: int = 0) -> "ExactSums":
        """Return weights of one length as sums. Raises `DistsketchError` on a float past 1e300."""
        extent = reduce(Extent.__add__, map(Extent.of, columns))
        return cls(_as_words(columns, extent), extent, first)

    @property
    def columns(self) -> range:
        return range(self.first, self.first + len(self.words))

    def take(self, rows: Array) -> "ExactSums":
        return ExactSums(self.words.take(rows, axis=2), self.extent, self.first)

    def nonzero(self) -> Array:
        """Return a mask of the rows that have a sum other than zero."""
        return np.asarray(self.words.any(axis=(0, 1)))

    def suiting(self, extent: Extent) -> "ExactSums":
        """Return the same sums in the words of a wider extent."""
        own = self.extent
        if own.layout == extent.layout:
            words = self.words
        elif not own.mass:  # Zeros have no size, so their words may lie above those of tiny floats.
            words = np.zeros((len(self.words), extent.words, self.words.shape[2]), u64)
        elif (own.kind, own.scale) != (extent.kind, extent.scale):
            words = self._in_other_units(extent)
        else:
            words = np.zeros((len(self.words), extent.words, self.words.shape[2]), u64)
            start = (own.exponent - extent.exponent) // 64
            words[:, start : start + own.words] = self.words
            words[:, start + own.words :] = (self.words[:, -1:].view(i64) >> 63).view(u64)
        return ExactSums(words, extent, self.first)

    def by_code(self, codes: Array, count: int) -> "ExactSums":
        """Return `count` sums, with each row added to the one that its code picks."""
        columns, words, _ = self.words.shape
        lines = np.zeros((count, columns * words), u64)
        _add_by_code(lines, frozen(codes), frozen(self.words))
        return replace(self, words=np.ascontiguousarray(lines.T).reshape(columns, words, count))

    def total(self) -> "ExactSums":
        """Return one row: the sum of all."""
        return ExactSums(_total(frozen(self.words)), self.extent, self.first)

    def amounts(self, column: int, minus: int | None = None) -> Amounts:
        """Return a column, or its excess over another. Floats are the nearest to the true sums.

        Raises `DistsketchError` if a sum does not fit 64 bits, or the range of floats.
        """
        words, kind = self._difference(column, minus), self.extent.kind
        if kind == "float":
            amounts = Amounts(_as_floats(frozen(words), self.extent.exponent), kind)
            fits = self.extent.mass <= FLOAT_LIMIT or amounts.largest() <= FLOAT_LIMIT
        else:
            amounts = Amounts(words[0].view(i64), kind, self.extent.scale)
            fits = len(words) == 1 or (
                bool((words[1:].view(i64) == amounts.values >> 63).all())
                and amounts.largest() <= INT_LIMIT
            )
        if not fits:
            raise overflow(kind)
        return amounts

    def integers(self, column: int) -> Array:
        """Return a column as Python integers, in units of the lowest bit. It is slow."""
        *lower, highest = self._difference(column, None)
        integers: Array = highest.view(i64).astype(object)
        for word in reversed(lower):
            integers = integers << 64 | word.astype(object)
        return integers

    def fractions(self, column: int) -> list[Fraction]:
        """Return a column as real numbers, with no rounding."""
        unit = Fraction(2) ** self.extent.exponent / 10**self.extent.scale
        return [integer * unit for integer in self.integers(column)]

    def roughly(self, column: int, minus: int | None = None) -> Amounts:
        """As `amounts`, but floats where the sums might overflow, so that it never raises."""
        if self.extent.kind != "float" and self.extent.words == 1:
            return self.amounts(column, minus)
        floats = _as_floats(frozen(self._difference(column, minus)), self.extent.exponent)
        return Amounts(floats / 10.0**self.extent.scale if self.extent.scale else floats, "float")

    def _in_other_units(self, extent: Extent) -> Array:
        """Return the words of integers or decimals as floats, or with more decimal places."""
        if extent.kind == "float" or replace(extent, mass=self.extent.mass).words == 1:
            return _as_words([self.roughly(column) for column in self.columns], extent)
        factor = 10 ** (extent.scale - self.extent.scale)
        integers = np.array([self.integers(column) for column in self.columns]) * factor
        words = [(integers >> 64 * word) % 2**64 for word in range(extent.words)]
        return np.stack(words, axis=1).astype(u64)

    def _difference(self, column: int, minus: int | None) -> Array:
        if column in self.columns:
            words: Array = self.words[column - self.first]
        else:
            words = np.zeros(self.words.shape[1:], u64)
        if minus is None or minus not in self.columns:
            return words
        other = self.words[minus - self.first]
        difference: Array = words - other
        borrowed = np.zeros(words.shape[1], bool)
        for word in range(1, len(words)):
            ours, theirs = words[word - 1], other[word - 1]
            borrowed = (ours < theirs) | ((ours == theirs) & borrowed)
            difference[word] -= borrowed
        return difference


def _as_words(columns: Sequence[Amounts], extent: Extent) -> Array:
    values = [column.suiting(extent.units).values for column in columns]
    if extent.kind != "float" and extent.words == 1 and len(values) == 1:
        return np.asarray(values[0].view(u64)[None, None])
    words = np.empty((len(values), extent.words, len(values[0])), u64)
    for own, column in zip(words, values, strict=True):
        if extent.kind == "float":
            _split_floats(frozen(column).view(u64), extent.exponent, own)
        else:
            own[0] = column.view(u64)
            if len(own) > 1:
                own[1:] = (column >> 63).view(u64)
    return words


@helper
def add_to_lines(lines: Array, start: int, places: Array, words: Array, first_row: int) -> None:
    """Add rows of sums, from `first_row` on, to the lines at `places`, from their word `start`."""
    columns, size, _ = words.shape
    for column in range(columns):
        at = u64(start + column * size)
        lowest, highest = words[column, 0, first_row:], words[column, size - 1, first_row:]
        if size == 1:
            for row in range(len(places)):
                lines[u64(places[row]), at] += lowest[row]
        elif size == 2:  # The usual floats. The general loop takes twice as long.
            for row in range(len(places)):
                place = u64(places[row])
                low = lines[place, at] + lowest[row]
                lines[place, at] = low
                lines[place, at + u64(1)] += highest[row] + u64(low < lowest[row])
        else:
            for row in range(len(places)):
                place, carry = u64(places[row]), u64(0)
                for word in range(u64(size)):
                    term = words[column, word, u64(first_row + row)] + carry
                    total = lines[place, at + word] + term
                    lines[place, at + word] = total
                    carry = u64(term < carry) | u64(total < term)


@kernel
def _add_by_code(lines: Array, codes: Array, words: Array) -> None:
    add_to_lines(lines, 0, codes, words, 0)


@kernel
def _total(words: Array) -> Array:
    """Sum each column. Words are summed in halves, which fewer than 2^31 rows cannot overflow."""
    columns, size, rows = words.shape
    total = np.empty((columns, size, 1), np.uint64)
    for column in range(columns):
        carry = u64(0)
        for word in range(size):
            low, high, own = carry, u64(0), words[column, word]
            for row in range(rows):
                low += own[row] & u64(0xFFFFFFFF)
                high += own[row] >> u64(32)
            total[column, word, 0] = low + (high << u64(32))
            carry = (high + (low >> u64(32))) >> u64(32)
    return total


@kernel
def _split_floats(bits: Array, exponent: int, words: Array) -> None:
    """Write floats, given as their bits, as whole numbers of 2^exponent. All must be such."""
    for word in range(len(words)):
        own = words[word]
        for row in range(len(bits)):
            field = i64(bits[row] >> u64(52)) & 0x7FF
            digits = i64(bits[row] & u64(2**52 - 1)) | i64(field > 0) << 52
            digits = -digits if bits[row] >= _SIGN else digits
            shift = max(field, 1) - 1075 - exponent - 64 * word
            shifted = digits << min(shift, 63) if shift >= 0 else digits >> min(-shift, 63)
            own[row] = 0 if shift > 63 else shifted


@kernel
def _as_floats(words: Array, exponent: int) -> Array:
    """Return the float nearest to each whole number of 2^exponent.

    From the highest, halves of words are added until one addition rounds. What that lost decides
    between the two nearest floats, unless it is a tie, which any lower bit breaks.
    """
    size, rows = words.shape
    floats, lost = np.zeros(rows), np.zeros(rows)
    for half in range(2 * size - 1, -1, -1):
        own, shift = words[half // 2], u64(32 * (half % 2))
        # In two steps, as the unit of the lowest words can be below the smallest float.
        power = exponent + 32 * half
        unit, rest = 2.0 ** (power // 2), 2.0 ** (power - power // 2)
        for row in range(rows):
            digits = i64(own[row] >> shift & u64(0xFFFFFFFF))
            if half == 2 * size - 1:
                digits = i64(own[row]) >> 32
            term = digits * unit * rest
            total = floats[row] + term
            if lost[row] == 0:
                floats[row], lost[row] = total, term - (total - floats[row])
            elif term > 0 and lost[row] > 0:
                above = floats[row] + 2 * lost[row]
                if above - floats[row] == 2 * lost[row]:
                    floats[row], lost[row] = above, -lost[row]
    return floats
