"""The word of a number, whether it is stored as an integer, a decimal or a float.

A whole float stands for its exact value, and any other for the shortest decimal that reads back
as it, which is how it prints. A number that some float stands for has the bits of that float as
its word. Any other has a hash of its digits. All of this is part of the file format.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsketch.jit import Array, Word, frozen, helper, i64, kernel, u64
from distsketch.keys.arrays import from_numpy, null_mask, raw_numbers, to_numpy
from distsketch.recovery.hashing import scramble

MOST_PLACES = 18
_NO_ROUNDING = 1000  # More places than any decimal has.
_NAN = u64(0x7FF8_0000_0000_0000)
POWERS = np.array([float(10**exponent) for exponent in range(23)])  # Those that floats hold.
# Every decimal of 15 digits is the shortest form of its float, and none of over 17 digits is.
_ALWAYS_SHORTEST, _NEVER_SHORTEST = 10**15, 10**17
# Below this many units of the last place, float32 is fine enough to tell a half from its
# neighbours, and below the next, a half has at most 15 digits.
_NARROW_HALVES, _PLAIN_HALVES = 1e6, 1e14
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS_A_DAY = 86_400
_LIMBS, _LIMB = 8, 2**32 - 1  # A magnitude is 256 bits, in limbs of 32, the lowest first.


def number_words(array: pa.Array, places: int | None) -> Array:
    """Return the word of each number, rounded to `places` if given. A null's is arbitrary."""
    if pa.types.is_decimal(array.type):
        return _decimal_words(array, places)
    values = to_numpy(array)
    if pa.types.is_floating(array.type):
        with np.errstate(invalid="ignore"):  # A signalling NaN.
            return _float_words(values.astype(np.float64, copy=False), places)
    if values.dtype == u64:
        return _integer_words(frozen(values.view(np.int64)), False)
    return _integer_words(frozen(values.astype(np.int64, copy=False)), True)


def time_counts(array: pa.Array) -> tuple[Array, int]:
    """Return times as counts of a unit, and how many of those make a second.

    A date is its midnight, and a timestamp with no zone is read as UTC.
    """
    counts = to_numpy(array).astype(np.int64, copy=False)
    if pa.types.is_date32(array.type):
        return frozen(counts * _SECONDS_A_DAY), 1
    return frozen(counts), _PER_SECOND[getattr(array.type, "unit", "ms")]


def _float_words(values: Array, places: int | None) -> Array:
    if places is None:
        return _bits(frozen(values))
    rounded, too_long = _rounded(frozen(values), places)
    words = _bits(frozen(rounded))
    if len(rows := np.flatnonzero(too_long)):
        # These are between 10^−4 and 2^52, so 21 places hold all 17 of their digits.
        printed = from_numpy(values[rows]).cast(pa.string()).cast(pa.decimal128(38, 21))
        words[rows] = read_decimals(printed, places)[0]
    return words


def _decimal_words(array: pa.Array, places: int | None) -> Array:
    words, is_float = read_decimals(array)
    if places is None or array.type.scale <= places:
        return words
    # A decimal that equals a float is rounded as that float, so rounding never parts the two.
    words[is_float] = _float_words(words[is_float].view(np.float64), places)
    if len(rows := np.flatnonzero(~is_float)):
        words[rows] = read_decimals(array.take(from_numpy(rows)), places)[0]
    return words


def decimal_parts(array: pa.Array) -> tuple[Array, int]:
    """Return the digits of each decimal as a line of 64-bit parts, and their scale, 0 or more."""
    if array.type.scale < 0:
        array = array.cast(pa.decimal256(76, 0))
    if array.type.byte_width == 4:
        array = array.cast(pa.decimal64(18, array.type.scale))
    width = array.type.byte_width
    stored = raw_numbers(array, f"V{width}").view(np.int64).reshape(len(array), width // 8)
    if array.null_count:
        stored = np.where(null_mask(array)[:, np.newaxis], 0, stored)
    return frozen(stored), array.type.scale


def read_decimals(array: pa.Array, places: int = _NO_ROUNDING) -> tuple[Array, Array]:
    """Return the words of decimals, and which of those are the bits of a float."""
    words, is_float, digits, scales = _decimals(*decimal_parts(array), places)
    if len(rows := np.flatnonzero(digits)):
        floats, is_shortest = _nearest_floats(digits[rows], scales[rows])
        words[rows[is_shortest]] = floats[is_shortest].view(u64)
        is_float[rows[is_shortest]] = True
    return words, is_float


def _nearest_floats(digits: Array, scales: Array) -> tuple[Array, Array]:
    """Return the float nearest to each digits·10^−scale, and whether it prints as those digits."""
    text = from_numpy(digits).cast(pa.string())
    exponents = from_numpy(-scales.astype(np.int64)).cast(pa.string())
    floats = pc.binary_join_element_wise(text, exponents, "e").cast(pa.float64())
    mantissas = pc.list_element(pc.split_pattern(floats.cast(pa.string()), "e"), 0)
    printed = pc.replace_substring(mantissas, ".", "").cast(pa.int64())
    return to_numpy(floats), to_numpy(printed) == digits


@helper
def _float_word(value: float) -> Word:
    return _NAN if value != value else np.float64(value + 0.0).view(np.uint64)  # −0.0 is 0.0.


@helper
def _digits_start(is_negative: bool, scale: int) -> Word:
    """Begin the hash of a number that no float stands for. Its limbs follow, the lowest first."""
    return scramble(u64(2 * scale + is_negative + 1))


@kernel
def _bits(values: Array) -> Array:
    words = np.empty(len(values), np.uint64)
    for i in range(len(values)):
        words[i] = _float_word(values[i])
    return words


@kernel
def _integer_words(values: Array, signed: bool) -> Array:
    words = np.empty(len(values), np.uint64)
    for i in range(len(values)):
        is_negative = signed and values[i] < 0
        size = u64(0) - u64(values[i]) if is_negative else u64(values[i])
        lowest_bit = size & (u64(0) - size)
        if size >> u64(53) < lowest_bit or not size:  # It spans at most 53 bits.
            words[i] = _float_word(-float(size) if is_negative else float(size))
        else:
            word = scramble(_digits_start(is_negative, 0) + (size & u64(_LIMB)))
            words[i] = scramble(word + (size >> u64(32)))
    return words


@kernel
def _rounded(values: Array, places: int) -> tuple[Array, Array]:
    """Round floats as they print, halves away from zero. Mark those with too many digits for it."""
    rounded, too_long = values.copy(), np.zeros(len(values), np.bool_)
    power = POWERS[places]
    for i in range(len(values)):
        size = abs(values[i])
        units = np.floor(size * power)
        if units < _PLAIN_HALVES:
            half = (units + 0.5) / power  # The float that prints as the half.
            is_narrow_half = units < _NARROW_HALVES and size == np.float32(half)
            units += size >= half or is_narrow_half
            rounded[i] = np.copysign(units / power, values[i])
        else:
            too_long[i] = units < 2 * _NEVER_SHORTEST and size != np.floor(size)
    return rounded, too_long


@kernel
def _decimals(stored: Array, scale: int, places: int) -> tuple[Array, Array, Array, Array]:
    """Return the words of decimals, each a line of 64-bit parts, and which are a float's bits.

    Where only printing can tell whether a float stands for one, also return its digits and scale.
    """
    size, parts = stored.shape
    words, is_float = np.empty(size, np.uint64), np.ones(size, np.bool_)
    digits, scales = np.zeros(size, np.int64), np.zeros(size, np.int8)
    limbs = np.zeros(_LIMBS, np.uint64)
    for i in range(size):
        low = stored[i, 0]
        is_short = -_ALWAYS_SHORTEST < low < _ALWAYS_SHORTEST
        for part in range(1, parts):
            is_short &= stored[i, part] == low >> 63
        if is_short and scale <= places and scale < len(POWERS):
            words[i] = _float_word(low / POWERS[scale])
            continue
        is_negative = stored[i, parts - 1] < 0
        _load_magnitude(limbs, stored[i], is_negative)
        used, left = _shorten(limbs, 2 * parts, scale, places)
        sign, small = -1 if is_negative else 1, limbs[0] | (limbs[1] << u64(32))
        if used <= 2 and small < u64(_ALWAYS_SHORTEST) and left < len(POWERS):
            words[i] = _float_word(sign * i64(small) / POWERS[left])
        elif not left and _span(limbs, used) <= 53:
            whole = 0.0
            for limb in range(used - 1, -1, -1):
                whole = whole * 2.0**32 + float(limbs[limb])
            words[i] = _float_word(sign * whole)
        else:
            word = _digits_start(is_negative, left)
            for limb in range(used):
                word = scramble(word + limbs[limb])
            words[i], is_float[i] = word, False
            if left and used <= 2 and small < u64(_NEVER_SHORTEST):
                digits[i], scales[i] = sign * i64(small), left
    return words, is_float, digits, scales


@helper
def _load_magnitude(limbs: Array, parts: Array, is_negative: bool) -> None:
    """Put the absolute value of a number in two's complement into `limbs`."""
    flip, carry = u64(_LIMB if is_negative else 0), u64(is_negative)
    for limb in range(2 * len(parts)):
        bits = (u64(parts[limb // 2]) >> u64(32 * (limb % 2))) & u64(_LIMB)
        carry += bits ^ flip
        limbs[limb] = carry & u64(_LIMB)
        carry >>= u64(32)


@helper
def _divide(limbs: Array, used: int, divisor: int, keep: bool) -> Word:
    """Return the remainder of a division. With `keep`, the quotient replaces the number."""
    remainder = u64(0)
    for limb in range(used - 1, -1, -1):
        value = (remainder << u64(32)) | limbs[limb]
        remainder = value % u64(divisor)
        if keep:
            limbs[limb] = value // u64(divisor)
    return remainder


@helper
def _shorten(limbs: Array, used: int, scale: int, places: int) -> tuple[int, int]:
    """Round a magnitude and drop the zeros that end its fraction. Return its limbs and scale."""
    dropped = u64(0)
    while scale > places:
        dropped, scale = _divide(limbs, used, 10, True), scale - 1
    carry = u64(dropped >= u64(5))
    for limb in range(used):
        carry += limbs[limb]
        limbs[limb] = carry & u64(_LIMB)
        carry >>= u64(32)
    for zeros, divisor in ((8, 10**8), (2, 100), (1, 10)):
        while scale >= zeros and not _divide(limbs, used, divisor, False):
            _divide(limbs, used, divisor, True)
            scale -= zeros
        while used > 1 and not limbs[used - 1]:
            used -= 1
    return used, scale


@helper
def _span(limbs: Array, used: int) -> int:
    """Count the bits from the lowest one that is set to the highest. A float holds 53."""
    lowest, highest = 0, 32 * used - 1
    while lowest < highest and not (limbs[lowest >> 5] >> u64(lowest & 31)) & u64(1):
        lowest += 1
    while lowest < highest and not (limbs[highest >> 5] >> u64(highest & 31)) & u64(1):
        highest -= 1
    return highest - lowest + 1
