"""The first pass: a sample of each side's rows, which tells which segments are heavy enough.

It is a priority sample (Duffield, Lund and Thorup): a row's priority is its |weight| over a
uniform draw, and the highest are kept. So a heavy row is sure to be in it, and samples add.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from distsketch.caching import cached_property
from distsketch.commands.explain.sides import Part, as_floats
from distsketch.expr.values import takeable
from distsketch.jit import Array
from distsketch.keys.arrays import from_numpy
from distsketch.keys.indexing import Keys
from distsketch.keys.kinds import KeyTypes, unite

# For each side and measure. A segment with 0.1% of a side's weight has 33 of them.
SAMPLE_ROWS = 1 << 15
_EXAMPLES, _EXAMPLE_BYTES = 200, 50


@dataclass(frozen=True)
class Draw:
    """The rows of one side that have the highest priority by one measure."""

    priorities: Array
    sizes: Array  # |weight|
    indices: Array  # By dimension, then row.
    floor: float = 0.0  # The highest priority that was left out.

    def __add__(self, other: "Draw") -> "Draw":
        priorities = np.concatenate([self.priorities, other.priorities])
        kept, floor = _highest(priorities, max(self.floor, other.floor))
        sizes = np.concatenate([self.sizes, other.sizes])
        indices = np.concatenate([self.indices, other.indices], axis=1)
        return Draw(priorities[kept], sizes[kept], indices.take(kept, axis=1), floor)

    @property
    def shares(self) -> Array:
        """The share of the side's Σ|weight| that each row stands for."""
        sizes = np.maximum(self.sizes, self.floor)
        shares: Array = sizes / sizes.sum()
        return shares


@dataclass(frozen=True)
class Sample:
    """What some shards hold."""

    draws: dict[tuple[int, int], Draw] = field(default_factory=dict)  # By side and measure.
    rows: tuple[int, int] = (0, 0)  # All those of each side.
    types: KeyTypes = ()
    examples: tuple[list[str], ...] = ()  # The starts of some of each dimension's texts.

    def __add__(self, other: "Sample") -> "Sample":
        draws = self.draws | other.draws
        for slot in self.draws.keys() & other.draws.keys():
            draws[slot] = self.draws[slot] + other.draws[slot]
        rows = self.rows[0] + other.rows[0], self.rows[1] + other.rows[1]
        types = unite(self.types, other.types)
        return Sample(dict(sorted(draws.items())), rows, types, self.examples or other.examples)

    @cached_property
    def indices(self) -> Array:
        """The rows of all the draws, by dimension and then row."""
        return np.concatenate([draw.indices for draw in self.draws.values()], axis=1)

    @cached_property
    def shares(self) -> Array:
        return np.concatenate([draw.shares for draw in self.draws.values()])

    @cached_property
    def sides(self) -> Array:
        return np.concatenate([np.full(len(d.sizes), side) for (side, _), d in self.draws.items()])

    @property
    def has_both_sides(self) -> bool:
        """Whether each side has a weight other than 0."""
        return len({side for side, _ in self.draws}) == 2

    def sizes(self, measure: int) -> Array:
        """Return the |weight| of the rows that were drawn by a measure."""
        own = [draw.sizes for (_, by), draw in self.draws.items() if by == measure]
        return np.concatenate([np.empty(0), *own])


def sample_shard(parts: Iterable[Part]) -> Sample:
    """Sample one shard. The draws are seeded by its rows, so a task that runs again agrees."""
    sample, random = Sample(), None
    for part in parts:
        if random is None:
            first = _keys_at(part, np.arange(min(len(part.measures[0].values), _EXAMPLES)))
            sample = Sample(examples=tuple(map(_texts, first)))
            seed = [int(keys.by_row().indices.sum()) for keys in first]
            random = np.random.default_rng([*part.rows, *seed])
        for side in part.rows:
            sample += _sample_of(part, side, sample, random)
    return sample


def _sample_of(part: Part, side: int, earlier: Sample, random: np.random.Generator) -> Sample:
    """Return the rows of a part that may displace some of the `earlier` ones."""
    rows = np.arange(len(part.measures[0].values))[part.rows[side]]
    sample = Sample(rows=(0, len(rows)) if side else (len(rows), 0))
    for measure, amounts in enumerate(part.measures):
        sizes = np.abs(as_floats(amounts)[part.rows[side]])
        with np.errstate(over="ignore"):
            priorities = sizes / (1 - random.random(len(rows)))
        held = earlier.draws.get((side, measure))
        kept, floor = _highest(priorities, held.floor if held else 0.0)
        if len(kept):
            keys = _keys_at(part, rows[kept])
            indices = np.array([each.by_row().indices for each in keys])
            draw = Draw(priorities[kept], sizes[kept], indices, floor)
            types = tuple(each.types[0] for each in keys)
            sample = replace(sample, draws={**sample.draws, (side, measure): draw}, types=types)
    return sample


def _keys_at(part: Part, rows: Array) -> list[Keys]:
    def take(column: pa.Array) -> pa.Array:
        return takeable(column).take(from_numpy(rows))

    return [part.keys(dimension, take) for dimension in range(len(part.columns))]


def _texts(keys: Keys) -> list[str]:
    spellings = keys.spell_rows(np.arange(len(keys)))[0].to_pylist()
    return [each[:_EXAMPLE_BYTES].decode(errors="replace") for each in filter(None, spellings)]


def _highest(priorities: Array, floor: float) -> tuple[Array, float]:
    """Return the rows to keep, and the new floor."""
    above = priorities[priorities > floor]
    if len(above) > SAMPLE_ROWS:
        floor = float(np.partition(above, -SAMPLE_ROWS - 1)[-SAMPLE_ROWS - 1])
    return np.flatnonzero(priorities > floor), floor
