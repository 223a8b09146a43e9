"""Asking stored sketches: reading data as they were made, and finding names in their books."""

from collections.abc import Sequence
from dataclasses import replace

from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.folders import sums
from distsketch.folders.selection import (
    Chosen,
)
from distsketch.results.findings import Findings
from distsketch.results.listings import ranked
from distsketch.sketch.contents import Contents


def following(request: Request, sketch: Contents, where: Sequence[str]) -> Query:
    """Take the key and the weight that a request leaves out from a sketch."""
    _check_parameters(request, sketch)
    weight = sketch.origin.weight if request.weight is None else request.weight
    return Query.of(request.key or sketch.origin.key, weight, where)


def check_applies(request: Request, sketch: Contents) -> None:
    """With no data to read, an option that asks for other columns cannot be met."""
    _check_parameters(request, sketch)
    origin = sketch.origin
    if request.key and origin.key and request.key != origin.key:
        raise UsageError("--key cannot change what a sketch holds. Give it when you encode.")
    if request.weight and origin.key and request.weight != origin.weight:
        raise UsageError("--weight cannot change what a sketch holds. Give it when you encode.")


def with_stored_names(
    findings: Findings, sides: Sequence[Chosen | None], runner: Runner
) -> Findings:
    """Look for names that a sum has lost in the sketches that went into it."""
    keys = findings.items.keys
    names = sums.names_in(sides, keys.types, keys.unnamed, runner)
    if not names:
        return findings
    (listing,) = findings.listings  # Sketches have no groups.
    items = ranked(replace(listing.items, keys=listing.items.keys.named(names)), None)
    return replace(findings, listings=(replace(listing, items=items),))


def _check_parameters(request: Request, sketch: Contents) -> None:
    sketch.parameters.check_same(replace(sketch.parameters, **request.sizing))
