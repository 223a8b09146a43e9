"""encode --rows: the sketch of a table's rows, as a side for compare."""

from dataclasses import replace

import pyarrow as pa
from dask.delayed import Delayed

from distsketch.commands.compare import passes
from distsketch.commands.compare.columns import checked_places, match, renames_of, unknown_column
from distsketch.commands.compare.tables import filters_of, open_table
from distsketch.commands.request import Request
from distsketch.errors import UsageError, did_you_mean
from distsketch.execution.graph import step
from distsketch.execution.runners import Runner
from distsketch.expr.columns import find_column
from distsketch.expr.untyped import padded_places, spelled_type
from distsketch.notes import tell
from distsketch.rows.file import RowSketch
from distsketch.rows.hasher import RowHasher
from distsketch.rows.kinds import UNTYPED, Kinds
from distsketch.rows.sketch import RowContents, RowOrigin


def run(request: Request, runner: Runner) -> RowSketch:
    task, leaves = _plan(request, runner)
    sketch: RowSketch = runner.compute([task], "Encoding rows", leaves)[0]
    return sketch


def lazily(request: Request, runner: Runner) -> Delayed:
    return _plan(request, runner)[0]


def _plan(request: Request, runner: Runner) -> tuple[Delayed, list[Delayed]]:
    places, given = checked_places(request.round), renames_of(request.rename)
    # With a rename, the filters' names are not known until the columns are.
    filters = () if given else filters_of(request.where, {})
    dataset = open_table(request.datasets, filters, request, runner)
    renames = _renames_in(dataset.names, given)
    dataset = replace(dataset, filters=filters_of(request.where, renames))

    # The sketch has BEFORE's names, so the table is matched with itself under those.
    old_names = {new: old for old, new in renames.items()}
    recorded = [old_names.get(name, name) for name in dataset.names]
    matching = match(recorded, dataset.names, renames, request.ignore)
    if not matching.pairs:
        raise UsageError("No column is left to compare.")
    for name in request.ignore:
        if name.lower() not in map(str.lower, [*recorded, *dataset.names]):
            hint = did_you_mean(name, dataset.names)
            tell(f"There is no '{name}' here, so only the other side ignores it.{hint}")
    ids = dict.fromkeys(matching.before_name("--id", name) for name in request.id)
    hasher = RowHasher(tuple(matching.pairs), tuple(ids), places)

    in_paths = dataset.texts_in_paths()
    padding = {name: padded_places(texts) for name, texts in in_paths.items()}
    hints = {
        name: pa.decimal128(38, padding[name]) if padding[name] else spelled_type(texts)
        for name, texts in in_paths.items()
    }
    scan = dataset.scan(list(matching.pairs.values()), hints)
    ignored = dict.fromkeys([*request.ignore, *(n for n in recorded if n not in matching.pairs)])
    origin = RowOrigin(tuple(ignored), tuple(request.where), scan.origin.sources, scan.origin.parts)
    keys = {own: hasher.keys[name] for name, own in matching.pairs.items() if own in in_paths}
    untyped = Kinds(frozenset((key, f"{UNTYPED}{padding[own]}") for own, key in keys.items()))
    total, leaves = passes.encoded(scan, hasher)
    return step("label-sketch", _labelled, origin, untyped, after=[total]), leaves


def _renames_in(names: list[str], given: dict[str, str]) -> dict[str, str]:
    """Return the renames that a table needs. One with the old name is BEFORE, and needs none."""
    renames = {}
    for old, new in given.items():
        if (found := find_column(new, names)) is not None:
            renames[old] = found
        elif find_column(old, names) is None:
            raise unknown_column("--rename", new, names, "the columns")
    for old in renames:
        if find_column(old, names) not in (None, *renames.values()):
            raise UsageError(f"--rename: this table has both '{old}' and '{renames[old]}'.")
    return renames


def _labelled(origin: RowOrigin, untyped: Kinds, contents: RowContents) -> RowSketch:
    return RowSketch(replace(contents, origin=origin, kinds=contents.kinds + untyped))
