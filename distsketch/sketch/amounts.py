"""Arrays of weights or cells that stay exact, and that never overflow in silence."""

import decimal
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.errors import DistsketchError
from distsketch.jit import Array, Word, frozen, i64, kernel, u64
from distsketch.keys.arrays import null_mask, raw_numbers, to_numpy, unwrapped, value_type

INT_LIMIT = 2**63 - 1  # Either way from zero: −2^63 has no negative.
FLOAT_LIMIT = 1e300  # Leaves the decoder room to add cells together.
KINDS = ("integer", "decimal", "float")  # A sum has the later kind of its two terms.
LARGEST_SCALE = 76
_PLACES_OF_UNIT = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_DIGIT = 2**32 - 1
_MOST_ZEROS = 18  # That a 64-bit integer other than 0 ends in.
# Prices mostly show their last place within this many rows, and then no other row is divided.
_FIRST_ROWS = 64


def overflow(kind: str) -> DistsketchError:
    if kind == "float":
        return DistsketchError(
            "A total would overflow the range of floats. Scale the weights down."
        )
    rounding = "round them to fewer places, " if kind == "decimal" else ""
    return DistsketchError(
        f"A total would overflow 64 bits. Scale the weights down, {rounding}or cast them to floats."
    )


def weight_kind(type_: pa.DataType) -> str:
    """Return the kind that a column's weights have. Durations are decimal seconds."""
    type_ = value_type(type_)
    if pa.types.is_integer(type_) or pa.types.is_boolean(type_) or pa.types.is_null(type_):
        return "integer"
    if pa.types.is_decimal(type_) or pa.types.is_duration(type_):
        return "decimal"
    if pa.types.is_floating(type_):
        return "float"
    raise DistsketchError(f"A weight must be a number, a boolean or a duration, not {type_}.")


class FloatSizes(NamedTuple):
    smallest: float  # Of the |values| but 0, or infinity if all are.
    largest: float  # NaN if any is.
    has_negatives: bool


@dataclass(frozen=True, eq=False)
class Amounts:
    """float64 values, or int64 values in units of 10^−scale.

    The scale of decimals is the least that their values need, not the one their type declares.
    So it does not depend on the file, and a decimal(38, 18) does not overflow at 10.
    """

    values: Array
    kind: str = "integer"
    scale: int = 0

    @classmethod
    def of(cls, array: pa.Array) -> "Amounts":
        """Read a column of weights. A null adds nothing, true is 1, a duration is its seconds."""
        kind, array = weight_kind(array.type), unwrapped(array)
        if array.null_count == len(array):
            return cls(np.zeros(len(array), float if kind == "float" else np.int64), kind)
        if kind == "decimal":
            return _seconds(array) if pa.types.is_duration(array.type) else _decimals(array)
        values = to_numpy(array.cast(pa.uint8()) if pa.types.is_boolean(array.type) else array)
        if kind == "float":
            floats = cls(values.astype(np.float64, copy=False), kind)
            if not floats.sizes.largest < math.inf:
                bad = "NaN" if np.isnan(values).any() else str(values[~np.isfinite(values)][0])
                raise DistsketchError(
                    f"A weight is {'infinite' if 'inf' in bad else bad}. "
                    f"Leave those rows out, with --where 'COLUMN!={bad}'."
                )
            return floats
        if values.dtype == np.uint64 and values.max() > INT_LIMIT:
            raise overflow(kind)
        return cls(values.astype(np.int64, copy=False))

    @property
    def limit(self) -> float:
        """A sum of |values| below this cannot overflow, with room for rounding in that sum."""
        return FLOAT_LIMIT if self.kind == "float" else 0.99 * INT_LIMIT

    def largest(self) -> Any:
        return max(self.values.max(initial=0).item(), -self.values.min(initial=0).item())

    @cached_property
    def sizes(self) -> FloatSizes:
        """What one look at some floats shows. They must not change afterwards."""
        smallest, largest, has_negatives = _size_bits(frozen(self.values).view(u64))
        smallest, largest = np.array([smallest, largest], u64).view(float).tolist()
        return FloatSizes(smallest or math.inf, largest, has_negatives)

    def sums(self) -> tuple[float, float]:
        """Return the sum of the values, which is exact for integers, and roughly Σ|value|."""
        values = self.values
        if self.kind == "float":
            with np.errstate(over="ignore", invalid="ignore"):  # The caller checks Σ|value|.
                net = float(values.sum())
                return net, net if values.min(initial=0) == 0 else float(np.abs(values).sum())
        net, mass, bits = _integer_sums(frozen(values))
        if bits < 0 or bits * len(values) > INT_LIMIT:  # Those sums may have wrapped around.
            return sum(values.tolist()), float(np.abs(values, dtype=float).sum())
        return net, float(mass)

    def mass(self) -> float:
        """Return Σ|value|, roughly."""
        return self.sums()[1]

    @property
    def units(self) -> "Amounts":
        """No numbers, in this kind and scale."""
        return Amounts(np.empty(0, self.values.dtype), self.kind, self.scale)

    def narrowed(self) -> Array:
        """Return the values, in 32 bits if they are integers that fit."""
        fits = self.kind != "float" and self.largest() < 2**31
        return self.values.astype(np.int32) if fits else self.values

    def suiting(self, other: "Amounts") -> "Amounts":
        """Return the same numbers in the kind and scale that a sum with `other` has."""
        kind, scale = max(self.kind, other.kind, key=KINDS.index), max(self.scale, other.scale)
        if kind == "float":
            return self if self.kind == kind else Amounts(self.values / 10.0**self.scale, kind)
        if scale == self.scale or not self.values.any():
            return Amounts(self.values, kind, scale)
        if self.largest() * 10 ** (scale - self.scale) > INT_LIMIT:
            raise overflow(kind)
        return Amounts(self.values * 10 ** (scale - self.scale), kind, scale)

    def __neg__(self) -> "Amounts":
        return Amounts(-self.values, self.kind, self.scale)

    def __add__(self, other: "Amounts") -> "Amounts":
        a, b = self.suiting(other), other.suiting(self)
        total = Amounts(a.values + b.values, a.kind, a.scale)
        if a.largest() + b.largest() > a.limit:
            total.check_against(a.values.astype(float) + b.values)
        return total

    def check_against(self, rough: Array) -> None:
        """Raise if these values overflowed, given the same sums done in floats."""
        if self.kind == "float":
            fits = self.largest() <= FLOAT_LIMIT
        else:  # A wrapped value is off by 2^64, far more than floats are.
            fits = self.largest() <= INT_LIMIT and bool(
                np.all(np.abs(rough - self.values) < 2.0**62)
            )
        if not fits:
            raise overflow(self.kind)

    def same_as(self, other: "Amounts") -> bool:
        try:
            return np.array_equal(self.suiting(other).values, other.suiting(self).values)
        except DistsketchError:
            return False

    def numbers(self, values: Array) -> Array:
        """Return values in these units as users get them: decimals become `Decimal` objects."""
        if self.kind != "decimal":
            return values
        return np.array([decimal.Decimal(f"{v}e-{self.scale}") for v in values.tolist()], object)


def _decimals(array: pa.Array) -> Amounts:
    values, scale = _least_scale(array)
    if values is None:
        raise overflow("decimal")
    return Amounts(values, "decimal", scale).suiting(Amounts(values[:0]))


def _seconds(durations: pa.Array) -> Amounts:
    values, scale = _without_shared_zeros(to_numpy(durations), _PLACES_OF_UNIT[durations.type.unit])
    return Amounts(values, "decimal", scale)


@kernel
def _size_bits(bits: Array) -> tuple[Word, Word, bool]:
    """Floats of one sign are in the order of their bits. Taking 1 away puts zero last."""
    smallest, largest, highest = ~u64(0), u64(0), u64(0)
    for row in range(len(bits)):
        size = bits[row] & u64(INT_LIMIT)
        smallest, largest = min(smallest, size - u64(1)), max(largest, size)
        highest = max(highest, bits[row])
    return smallest + u64(1), largest, highest > u64(2**63)


@kernel
def _integer_sums(values: Array) -> tuple[int, int, int]:
    """Return the sum of the values, the sum of their sizes, and every bit that some size has."""
    net = mass = bits = 0
    for row in range(len(values)):
        size = abs(values[row])
        net, mass, bits = net + values[row], mass + size, bits | size
    return net, mass, bits


def _least_scale(array: pa.Array) -> tuple[Array | None, int]:
    """Return a decimal column in units of 10^−scale, and that scale. Nulls give 0.

    The values are None if one of them does not fit 64 bits.
    """
    declared = array.type.scale
    width = min(array.type.byte_width, 8)
    words = raw_numbers(array, np.dtype((f"i{width}", (array.type.byte_width // width,))))
    if array.null_count:
        words = np.where(null_mask(array)[:, None], 0, words)
    values, fits = _low_words(frozen(words.astype(np.int64, copy=False)))
    if fits:
        return _without_shared_zeros(values, declared)
    values, zeros, fits = _strip_zeros(frozen(words.view(np.uint32)), max(declared, 0))
    return values if fits else None, declared - zeros


def _without_shared_zeros(values: Array, scale: int) -> tuple[Array, int]:
    """Lower the scale of int64 values as far as their trailing zeros allow, but not below 0."""
    zeros = min(scale, _MOST_ZEROS)
    while zeros > 0:
        divisor = 10**zeros
        if not (values[:_FIRST_ROWS] % divisor).any():
            quotients = values // divisor
            if np.array_equal(quotients * divisor, values):
                return quotients, scale - zeros if quotients.any() else 0
        zeros -= 1
    return values, scale


@kernel
def _low_words(words: Array) -> tuple[Array, bool]:
    """Return the lowest word of each wide integer, and whether the others are all just its sign."""
    values, excess = np.empty(len(words), np.int64), 0
    if words.shape[1] == 2:  # The usual decimals. With a fixed step, the loop is vectorised.
        pairs = words.reshape(-1)
        for row in range(len(values)):
            values[row] = pairs[2 * row]
            excess |= pairs[2 * row + 1] ^ (pairs[2 * row] >> 63)
        return values, excess == 0
    for row in range(len(values)):
        values[row] = words[row, 0]
        for word in range(1, words.shape[1]):
            excess |= words[row, word] ^ (words[row, 0] >> 63)
    return values, excess == 0


@kernel
def _strip_zeros(words: Array, zeros: int) -> tuple[Array, int, bool]:
    """Divide integers of any width by the largest power of ten, up to `zeros`, that they share.

    Returns the quotients, the power, and whether the quotients all fit int64.
    """
    values, digits = np.empty(len(words), np.int64), np.empty(words.shape[1] + 1, np.int64)
    row, fits = 0, True
    while row < len(words):
        negative = i64(words[row, -1]) >> 31
        carry, top = negative, 0
        for place in range(words.shape[1]):  # Two's complement to magnitude, in base 2^32.
            carry += i64(words[row, place]) ^ (negative * _DIGIT)
            digits[place], carry = carry & _DIGIT, carry >> 32
            top = place if digits[place] else top
        digits[-1] = rest = 0
        for left in range(zeros, 0, -9):  # Long division by up to 10^9 at a time.
            divisor = 10 ** min(left, 9)
            for place in range(top, -1, -1):
                digits[place], rest = divmod(rest << 32 | digits[place], divisor)
            if rest:
                break
        if rest:
            row, fits, zeros = 0, True, zeros - 1
            continue
        for place in range(1, top + 1):
            fits &= digits[place] < (2**31 if place == 1 else 1)
        values[row] = (digits[1] << 32 | digits[0]) * (1 - 2 * negative)
        row += 1
    return values, zeros, fits
