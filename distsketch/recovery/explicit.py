"""Φ written out for a small universe: the slow, readable twin of the kernels.

Each table hashes the universe one-to-one onto itself. Its matrix is built with the columns in
hashed order, where a bucket is a run of columns, and the columns are then put in index order.
"""

import inspect

import numpy as np

from distsketch.jit import Array, u64
from distsketch.recovery.fast import matrix as fast_matrix
from distsketch.recovery.fast.scheme import FastScheme
from distsketch.recovery.hashing import mix, row_permutation, scramble
from distsketch.recovery.paper import matrix as paper_matrix
from distsketch.recovery.paper.scheme import PaperScheme

# The hashes as plain Python, which NumPy applies to whole arrays.
_mix, _scramble = inspect.unwrap(mix), inspect.unwrap(scramble)


def explicit_matrix(scheme: FastScheme | PaperScheme) -> Array:
    """Return Φ, with the row permutation P applied, as a dense matrix of −1, 0 and +1."""
    layout, universe = scheme.layout, np.arange(2**scheme.bits, dtype=u64)
    words = _mix(universe, layout.salt, layout.pepper, scheme.bits)
    if isinstance(layout, fast_matrix.Layout):
        by_word = _fast_table(layout, universe)
    else:
        tables = range(len(layout.buckets))
        by_word = row_direct_sum(*(_paper_table(layout, table, universe) for table in tables))
    return np.asarray(by_word[:, words][row_permutation(scheme.seed, scheme.size)])


def row_direct_sum(*matrices: Array) -> Array:
    """A ⊕ B: the rows of A, then the rows of B."""
    return np.vstack(matrices)


def elementwise_product(a: Array, b: Array) -> Array:
    """A ⊙ B, for two matrices of one shape."""
    if a.shape != b.shape:
        raise ValueError(f"A ⊙ B needs one shape, not {a.shape} and {b.shape}")
    return np.asarray(a * b)


def semi_direct_product(code: Array, buckets: Array) -> Array:
    """C ⋉ B: in each row of B, the j-th non-zero entry becomes that entry times column j of C."""
    blocks = []
    for row in buckets:
        members = np.flatnonzero(row)
        block = np.zeros((len(code), len(row)), code.dtype)
        block[:, members] = code[:, : len(members)] * row[members]
        blocks.append(block)
    return row_direct_sum(*blocks)


def _bucket_matrix(buckets: int, universe: int) -> Array:
    """B: a 1 where a column's share of the universe falls in a row's share of the buckets."""
    homes = np.arange(universe) * buckets // universe
    return np.asarray(homes == np.arange(buckets)[:, None], np.int8)


def _paper_table(layout: paper_matrix.Layout, table: int, words: Array) -> Array:
    """(C ⋉ B) ⊙ S. In an estimation table C is a single row of ones, which leaves B' ⊙ S'."""
    height, buckets = int(layout.heights[table]), int(layout.buckets[table])
    positions = np.arange(len(words))
    code = [np.ones(len(words), np.int8)] * min(height, paper_matrix.ONES)
    while len(code) < height:
        positions, block = np.divmod(positions, 2**paper_matrix.BLOCK_BITS)
        code += [layout.codewords[block] >> bit & 1 for bit in range(paper_matrix.CODEWORD_BITS)]
    coded = semi_direct_product(np.array(code, np.int8), _bucket_matrix(buckets, len(words)))
    factor, offset = layout.hashes[table]
    hashed = (words * factor + offset) % u64(len(words))
    minus = [(_scramble(words) * a + b) >> u64(63) for a, b in layout.signs[table, :height]]
    signs = np.tile(1 - 2 * np.array(minus, np.int8), (buckets, 1))
    return elementwise_product(coded[:, hashed], signs)


def _fast_table(layout: fast_matrix.Layout, words: Array) -> Array:
    """(C ⋉ B) ⊙ S again, but each bucket has its own C, and C has a single 1 in each section."""
    checks = _scramble(words)
    code, signs = [], []
    for section, multiplier in enumerate(layout.multipliers):
        hashed = words if section < len(layout.depths) else checks
        cell, minus = np.divmod(hashed * multiplier >> fast_matrix.SYMBOL_SHIFT, u64(2))
        cells = np.arange(fast_matrix.SECTION_CELLS, dtype=u64)[:, None]
        code.append((cells == cell).astype(np.int8))
        signs.append(np.tile(1 - 2 * (minus ^ checks & u64(1)).astype(np.int8), (len(cells), 1)))
    all_codes, all_signs = row_direct_sum(*code), row_direct_sum(*signs)
    return row_direct_sum(
        *(
            elementwise_product(semi_direct_product(all_codes[:, row == 1], row[None]), all_signs)
            for row in _bucket_matrix(layout.buckets, len(words))
        )
    )
