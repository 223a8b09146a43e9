"""INT96 timestamps, which hold both far years and nanoseconds. No Arrow unit does.

They are read twice: in microseconds, and in nanoseconds that wrap outside the years 1677 to 2262.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from distsketch.errors import DistsketchError
from distsketch.keys.arrays import from_numpy, to_numpy, unwrapped
from distsketch.sources.parquet.leaves import leaves_of, with_leaves

Columns = dict[str, pa.Array]


def with_nanoseconds(columns: Columns, wrapped: Mapping[str, pa.Array]) -> Iterator[Columns]:
    """Give each column of `wrapped` the unit that holds it, splitting the rows if none does."""
    if not wrapped:
        yield columns
        return
    name, *others = wrapped
    rest = {other: wrapped[other] for other in others}
    micros, nanos = columns[name], wrapped[name]
    pairs = zip(leaves_of(micros), leaves_of(nanos), strict=True)
    leaves = [_in_one_unit(coarse, fine) for coarse, fine in pairs]
    if not any(leaf is None for leaf in leaves):
        yield from with_nanoseconds({**columns, name: with_leaves(micros, iter(leaves))}, rest)
        return
    if not pa.types.is_timestamp(micros.type):
        raise _far_and_fine(name)
    is_fine, is_far = _needs(micros, nanos)
    if (is_fine & is_far).any():
        raise _far_and_fine(name)
    for chosen, version in ((is_fine, nanos), (~is_fine, micros)):
        rows = from_numpy(np.flatnonzero(chosen))
        yield from with_nanoseconds(_taken({**columns, name: version}, rows), _taken(rest, rows))


def _in_one_unit(micros: pa.Array, nanos: pa.Array) -> pa.Array | None:
    if micros.type == nanos.type:  # A leaf of another type, or a batch of nulls.
        return micros
    is_fine, is_far = _needs(micros, nanos)
    if not is_fine.any():
        return micros
    return None if is_far.any() else nanos


def _needs(micros: pa.Array, nanos: pa.Array) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which times need nanoseconds, and which are too far for them."""
    counts = to_numpy(micros)
    beyond = to_numpy(nanos) - counts * 1000
    is_far = np.abs(counts) >= 2**63 // 1000
    # Older Arrow wrote a time before 1970 with a negative time of day. In microseconds that reads
    # as 2^64 ns too late, and in nanoseconds it is right.
    is_far &= (beyond != 2**64 % 1000) | (counts < 0) | (counts > 2**64 // 1000)
    return beyond != 0, is_far


def _taken(columns: Mapping[str, pa.Array], rows: pa.Array) -> Columns:
    return {
        name: (array if pa.types.is_dictionary(array.type) else unwrapped(array)).take(rows)
        for name, array in columns.items()
    }


def _far_and_fine(column: str) -> DistsketchError:
    return DistsketchError(
        f"column '{column}': a time outside the years 1677 to 2262 has nanoseconds, or shares a "
        "list or a struct with one that has. No Arrow type holds that: round it to microseconds."
    )
