"""Cutting files into shards of about equal work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from distsketch.expr.query import Query
from distsketch.sources.datafile import DataFile
from distsketch.sources.dataset import LEAST_SHARD_ROWS
from distsketch.sources.parquet.footers import Footer

# Opening a file costs about as much as encoding this many rows.
_ROWS_PER_FILE = 10_000
# A job of n rows has shards of sqrt(n * _SHARD_SCALE) rows: both their number and their size grow
# with it. The plan never depends on the cluster, so neither does the order in which floats add.
_SHARD_SCALE = 100_000
# A shard's ledger and its names cost about as much as encoding 500,000 rows. So shards grow
# to _AMPLE_ROWS as soon as that leaves _FEWEST_SHARDS of them.
_AMPLE_ROWS, _FEWEST_SHARDS = 6_000_000, 4
_LARGEST_SHARD = 64_000_000  # Some seconds of work, which is little to lose with a worker.


@dataclass(frozen=True)
class Piece:
    """Some row groups of one file, in order."""

    file: DataFile
    groups: tuple[int, ...]
    rows: int
    queries: tuple[Query, ...]  # What is left of the job's query in each of the row groups.
    alike: str | None  # As in `Footer`, if the piece is the whole file under one query.


def shards(
    footers: Sequence[tuple[DataFile, Footer]], least_rows: int, *, in_fixed_order: bool = False
) -> list[list[Piece]]:
    """Split huge files and group tiny ones. Skipped row groups are left out.

    With `in_fixed_order`, the shards are cut as if none were skipped, so some may be empty.
    """
    counted = [(file, footer, _group_sizes(footer, in_fixed_order)) for file, footer in footers]
    total = sum(sum(sizes.values()) + _ROWS_PER_FILE for _, _, sizes in counted)
    ample = min(_AMPLE_ROWS, total // _FEWEST_SHARDS)
    target = max(least_rows, ample, _growing_size(total))
    result: list[list[Piece]] = []
    room = 0
    for file, footer, sizes in counted:
        own = sum(sizes.values())
        for groups in _parts(sizes, max(1, round(own / target)), 0, own).values():
            rows = sum(sizes[group] for group in groups)
            if rows / 2 >= room:
                result.append([])
                room = target
            room -= rows + _ROWS_PER_FILE
            if read := [group for group in groups if footer.queries[group]]:
                result[-1].append(_piece(file, footer, read))
    return result


def equal_shards(footers: Sequence[tuple[DataFile, Footer]], lanes: int) -> list[list[Piece]]:
    """Cut the row groups that are read into as many shards for each of some threads."""
    counted = [(file, footer, _group_sizes(footer, with_skipped=False)) for file, footer in footers]
    total = sum(sum(sizes.values()) + _ROWS_PER_FILE for _, _, sizes in counted if sizes)
    in_a_lane = max(1, round(total / lanes / max(_AMPLE_ROWS, _growing_size(total))))
    number = max(1, min(lanes * in_a_lane, total // LEAST_SHARD_ROWS))
    result: dict[int, list[Piece]] = {}
    start = 0
    for file, footer, sizes in counted:
        for place, groups in _parts(sizes, number, start, total).items():
            result.setdefault(place, []).append(_piece(file, footer, groups))
        start += sum(sizes.values()) + _ROWS_PER_FILE * bool(sizes)
    return list(result.values())


def _growing_size(total: int) -> int:
    return min(math.isqrt(total * _SHARD_SCALE), _LARGEST_SHARD)


def _piece(file: DataFile, footer: Footer, groups: list[int]) -> Piece:
    rows = sum(footer.group_rows[group] for group in groups)
    queries = tuple(query for group in groups if (query := footer.queries[group]))
    is_whole = rows == sum(footer.group_rows) and len(set(map(id, queries))) == 1
    return Piece(file, tuple(groups), rows, queries, footer.alike if is_whole else None)


def _group_sizes(footer: Footer, with_skipped: bool) -> dict[int, int]:
    return {
        group: rows
        for group, rows in enumerate(footer.group_rows)
        if rows and (with_skipped or footer.queries[group])
    }


def _parts(sizes: dict[int, int], number: int, start: int, total: int) -> dict[int, list[int]]:
    """Share out row groups that begin at `start`, in a total that is cut into equal parts."""
    parts: dict[int, list[int]] = {}
    for group, size in sizes.items():
        middle = start + size // 2  # A row group goes to the part that its middle is in.
        parts.setdefault(middle * number // total, []).append(group)
        start += size
    return parts
