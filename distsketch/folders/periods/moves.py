"""Finding where the rows of lost files went, so that none counts twice.

Each function marks some of the periods, once all the new files are read. `decide` acts on that.
"""

import re
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from urllib.parse import unquote

from distsketch.folders.periods.folder import on_threads
from distsketch.folders.periods.overlap import FEW_ROWS, Overlap, overlap, same_rows, without
from distsketch.folders.periods.period import Period
from distsketch.folders.periods.recipe import path_hash
from distsketch.folders.periods.writer import Writer
from distsketch.sketch.contents import Contents
from distsketch.sources.datafile import Commit
from distsketch.sources.tables.detection import table_files

# What another type adds to a period's name: a time to a date, a zone to a time, or ".0".
_SUFFIXES = [re.compile(p) for p in (r"(T|%20)\d\d%3A.*$", r"(Z|(%2B|-)\d\d%3A\d\d)$", r"\.0+$")]
_TIME_OR_NUMBER = re.compile(r"[0TZ :./+-]+")  # As a form.


def find_returns(periods: Sequence[Period], writer: Writer) -> None:
    """Take kept files for lost again if new files seem to have their rows, as after a restore."""
    for period in periods:
        if period.kept and period.new and not period.lost:
            kept, new = writer.folder.read_kept(period.name), writer.new.sketch(period.name)
            if overlap(kept, new) is not Overlap.NONE:
                period.lost, period.kept, period.was_gone = period.kept, set(), True


def find_overlaps(periods: Sequence[Period], writer: Writer) -> None:
    """Compare each period's new files with its lost ones."""

    def compare(period: Period) -> tuple[Overlap, int]:
        lost = writer.lost(period)
        if same_rows(writer.folder.read(period.name), writer.remade(period)):
            return Overlap.SAME, lost.rows
        return overlap(lost, writer.new.sketch(period.name)), lost.rows

    changed = [period for period in periods if period.lost and period.new and period.same_options]
    sure: list[Period] = []
    unsure: list[Period] = []
    for period, (found, rows) in zip(changed, on_threads(compare, changed), strict=True):
        period.overlap = found
        if found in (Overlap.MOST, Overlap.SAME):
            (sure if rows >= FEW_ROWS else unsure).append(period)
    # A few rows tell little alone, but share the fate of their files' rows of other periods.
    copied, copies = _files(sure)
    for period in periods:
        if period.overlap is Overlap.NONE and period.lost & copied:
            if period.new & copies:
                period.overlap = Overlap.MOST if period.lost <= copied else Overlap.SOME
            elif not period.is_gone:
                period.may_have_moved = True
    lost, new = _files(period for period in periods if period.overlap is Overlap.NONE)
    for period in unsure:
        by_chance = period.was_gone or (period.lost <= lost and period.new <= new)
        if by_chance and not period.lost <= copied and not period.overwritten:
            period.overlap = Overlap.SOME


def find_renames(periods: Sequence[Period], writer: Writer) -> None:
    """Mark the periods that have gone and come back under another type's name."""
    arrivals = [period.name for period in periods if period.new and not period.record]
    by_stem = {stem: name for name in arrivals for stem in _stems(name)}
    gone = [period for period in periods if period.is_gone]
    for period in gone:
        shorter = next(iter(_stems(period.name).intersection(arrivals)), None)
        period.renamed_to = by_stem.get(period.name, shorter)

    # Where the names are unrelated, as 2024-02-01 and 20240201, only the rows can tell.
    gone = [period for period in gone if _only_lost(period)]
    forms = {_form(period.name) for period in gone}
    others = [name for name in arrivals if _form(name) not in forms]
    if not gone or not others:
        return
    if all(p.same_options and p.parameters == writer.recipe.parameters for p in gone):
        old, new = reduce(add, map(writer.lost, gone)), reduce(add, map(writer.new.sketch, others))
        are_times = all(map(_TIME_OR_NUMBER.fullmatch, forms))  # Words always differ in form.
        if not (same_rows(old, new) or (are_times and overlap(old, new) is Overlap.MOST)):
            return
        for period in gone:
            period.renamed_to = period.renamed_to or others[0]


def find_transfers(periods: Sequence[Period], writer: Writer) -> None:
    """Mark the periods that lost just the rows that others gained: in pairs, or all together.

    A new period is no evidence, since one day can be like another, unless a rewritten file made it.
    """
    donors = [period for period in periods if _only_lost(period) and period.same_options]
    _, rewritten = _files(period for period in periods if period.lost)
    takers = [
        period
        for period in periods
        if period.new and period.same_options and period.overlap is not Overlap.SAME
        if period.record or period.new <= rewritten
    ]
    if not donors or not takers:
        return

    def gained(period: Period) -> Contents:
        new = writer.new.sketch(period.name)
        return without(new, writer.lost(period)) if period.lost else new

    losses = list(on_threads(lambda period: writer.lost(period).rows, donors))
    gains = list(on_threads(lambda period: gained(period).rows, takers))
    groups = [
        ([donor], [taker])
        for donor, loss in zip(donors, losses, strict=True)
        for taker, gain in zip(takers, gains, strict=True)
        if loss == gain
    ]
    if sum(losses) == sum(gains):
        groups.append((donors, takers))
    for sources, targets in groups:
        if len({period.parameters for period in sources + targets}) == 1 and same_rows(
            reduce(add, map(writer.lost, sources)), reduce(add, map(gained, targets))
        ):
            for period in sources:
                period.may_have_moved = True


def find_updates(periods: Sequence[Period], writer: Writer) -> None:
    """Mark the periods whose lost files were updated, by their tables' logs, and not deleted."""
    donors = [(p, writer.listing.lost_paths(p)) for p in periods if _only_lost(p)]
    if not donors or not any(period.new for period in periods):
        return
    lost = {path for _, paths in donors for path in paths}
    for location in writer.recipe.sources:
        if table := table_files(location, *location.explore()):
            updated, deleted = _changes(table.commits(), lost)
            # One file can have an updated period and a deleted one. Then the count tells.
            gone = sum(writer.lost(period).rows for period, _ in donors if period.is_gone)
            for period, paths in donors:
                if updated & paths and not (period.is_gone and gone in (*deleted, sum(deleted))):
                    period.may_have_moved = True


def _changes(commits: Iterable[Commit], paths: set[int]) -> tuple[set[int], list[int]]:
    """Read commits, latest first, until each of `paths` has been seen to be removed.

    Returns the paths whose rows an update rewrote, there or in a file that they were copied to,
    and how many rows each commit deleted.
    """
    updated: set[int] = set()
    deleted = []
    for commit in commits:
        removed = set(map(path_hash, commit.removed))
        added = set(map(path_hash, commit.added))
        if added & updated or (added and commit.is_update):
            updated |= removed
        deleted.append(commit.rows_deleted)
        if not (paths := paths - removed):
            break
    return updated, deleted


def _files(periods: Iterable[Period]) -> tuple[set[int], set[int]]:
    """Return the lost files of some periods, and their new ones."""
    lost: set[int] = set()
    new: set[int] = set()
    for period in periods:
        lost |= period.lost
        new |= period.new
    return lost, new


def _only_lost(period: Period) -> bool:
    return bool(period.lost) and not period.new and not period.was_gone


def _form(name: str) -> str:
    """Return a period's value with 0 for each run of digits."""
    return re.sub(r"\d+", "0", unquote(name.partition("=")[2]))


def _stems(name: str) -> set[str]:
    return {suffix.sub("", name) for suffix in _SUFFIXES} - {name}
