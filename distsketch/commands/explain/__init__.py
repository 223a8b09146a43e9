"""explain: the segments that made a sum or a rate move. docs/explain.md has the method."""

from collections.abc import Sequence

import numpy as np

from distsketch.commands.explain.cube import Cube, Segment, heaviest
from distsketch.commands.explain.effects import Effects
from distsketch.commands.explain.passes import Codebook, Passes
from distsketch.commands.explain.sample import SAMPLE_ROWS, Sample, sample_shard
from distsketch.commands.explain.search import MOST_CAUSES, Causes, find_causes
from distsketch.commands.explain.sides import Sides
from distsketch.commands.request import Request
from distsketch.defaults import CAUSES_SHOWN
from distsketch.errors import DistsketchError, visible
from distsketch.execution.graph import tree_sum
from distsketch.execution.runners import Runner
from distsketch.jit import Array
from distsketch.keys.hash_table import NOWHERE, HashTable
from distsketch.notes import tell
from distsketch.results.explanation import Cause, Condition, Explanation, Figures
from distsketch.results.findings import SIDES

# Coded rows are kept if they take no more than this, and a quarter of the memory allowed.
_KEPT_BYTES = 128 << 20
# A dimension tells the sides apart if this much of each is in values that the other lacks.
_ONE_SIDED = 0.9


def run(request: Request, runner: Runner) -> Explanation:
    sides = Sides.of(request, runner)
    shards = sides.tasks("sample-shard", sample_shard)
    total = tree_sum("sum-samples", shards, 4 * SAMPLE_ROWS * len(sides.dimensions))
    sample: Sample = runner.compute([total], "Sampling", shards)[0]
    for side, rows in zip(SIDES, sample.rows, strict=True):
        if not rows:
            tell(f"The {side} side has no rows, so there is nothing to compare.")

    sizes = [sample.sizes(measure) for measure in range(1 + request.has("over"))]
    tables = _heavy_values(sample, sides)
    units = [float(each.max(initial=0)) or 1.0 for each in sizes]
    codebook = Codebook(list(tables), list(tables.values()), units)
    coded_bytes = sum(sample.rows) * (2 * len(tables) + 8 * len(units))
    keep = bool(tables) and coded_bytes <= min(_KEPT_BYTES, runner.budget(request.memory).total / 4)
    passes, causes = Passes(sides, codebook, runner, keep=keep), Causes()
    if tables:
        codes = np.array([table.find(sample.indices[d]) for d, table in tables.items()], np.int16)
        cube = Cube.of(codes, sample.shares, request.depth)
        quanta = [(not (each % 1).any()) / unit for each, unit in zip(sizes, units, strict=True)]
        causes = find_causes(passes, cube, quanta, min(max(request.n, CAUSES_SHOWN), MOST_CAUSES))
    return _explanation(request, sides, sample, list(tables), passes, causes)


def _heavy_values(sample: Sample, sides: Sides) -> dict[int, HashTable]:
    """Return the indices of the values that could be in a cause, for each dimension with any."""
    tables, apart = {}, []
    for place, dimension in enumerate(sides.dimensions if sample.has_both_sides else ()):
        if not sides.suits(sample.types[place], sample.examples[place]):
            continue
        indices = sample.indices[place]
        table = HashTable(indices[heaviest(indices, sample.shares)])
        if len(table) and _tells_sides_apart(table.find(indices), sample):
            apart.append(dimension.name)
        elif len(table):
            tables[place] = table
    if apart:
        tell(f"Left out, as the sides have almost no value in common: {visible(', '.join(apart))}.")
    return tables


def _tells_sides_apart(codes: Array, sample: Sample) -> bool:
    """Whether a dimension is like a date, in which every value is new or has vanished."""
    slots = 2 * (codes - NOWHERE) + sample.sides
    size = 2 * (int(codes.max()) + 2)
    rows, shares = (np.bincount(slots, by, size).reshape(-1, 2) for by in (None, sample.shares))
    is_one_sided = (rows.min(axis=1) == 0) & (rows.max(axis=1) > 1)
    return bool((shares[1:][is_one_sided[1:]].sum(axis=0) > _ONE_SIDED * shares.sum(axis=0)).all())


def _explanation(
    request: Request,
    sides: Sides,
    sample: Sample,
    searched: Sequence[int],
    passes: Passes,
    causes: Causes,
) -> Explanation:
    """Recount the causes exactly, and name those that are listed."""
    segments = [*causes.segments, *causes.shifts]
    overlaps, found = passes.overlaps(segments), range(len(causes.segments))
    effects = Effects(overlaps, request.has("over"), range(len(found), len(segments)))
    before, after = map(effects.measure, overlaps.of())
    has_change = before is not None and after is not None
    listed = effects.ranked(list(effects.ranked(found))[: request.n]) if has_change else {}
    names = passes.names([segments[bit] for bit in listed])

    def figures(*bits: int) -> Figures:
        earlier, later = overlaps.of(bits)
        return Figures(effects.number(earlier), effects.number(later), (earlier.rows, later.rows))

    def conditions(segment: Segment) -> list[Condition]:
        if not names.keys() >= segment.items():
            raise DistsketchError("The data changed while it was being read. Run the job again.")
        return [
            Condition(*sides.dimensions[searched[d]], sample.types[searched[d]], names[d, code])
            for d, code in segment.items()
        ]

    headings = sides.scans[0].query.headings
    return Explanation(
        figures(),
        [Cause(conditions(segments[bit]), figures(bit), float(e)) for bit, e in listed.items()],
        None if before is None or after is None else float(after - before - sum(listed.values())),
        weight=headings.get(request.weight or "", "rows"),
        over=headings.get(request.over or ""),
        dimensions=[sides.dimensions[place].name for place in searched],
        has_more=causes.has_more or len(listed) < len(found),
    )
