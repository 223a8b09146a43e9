"""Asking stored sketches for their largest keys, and reading data as they were made."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from distsketch.commands.request import Request
from distsketch.errors import UsageError, did_you_mean
from distsketch.execution.graph import Stage, add
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.folders import labels, members, sums
from distsketch.folders.absences import missing_from
from distsketch.folders.chosen import Chosen
from distsketch.folders.finder import Stored
from distsketch.folders.selection import Choice, check_filters
from distsketch.folders.sums import Sources, Sum
from distsketch.results.findings import Findings, Listing
from distsketch.results.listings import ranked, subject_of
from distsketch.results.result import Result
from distsketch.results.sides import listing_of
from distsketch.sketch.contents import Contents
from distsketch.sketch.mixed import labels_of

# The sketches of one group: those that are added, and then those that are subtracted.
_Group = Sequence[Sequence[Stored]]


@dataclass(frozen=True)
class _Listed:
    """A group's listing, with what is known of each side that has any sketch, by its place."""

    listing: Listing
    sources: dict[int, Sources]
    labels: dict[int, Contents]


def choice_of(request: Request) -> Choice:
    """Return the request's options that choose among sketches."""
    return Choice(request.where, request.last, request.matched, request.storage_options)


def largest_keys(request: Request, runner: Runner, added: Chosen, less: Chosen | None) -> Result:
    """Answer `decode` or `diff` from sketches alone. For `diff`, `less` is the side before."""
    sides, is_diff = [added, *filter(None, [less])], request.command == "diff"
    groups = _groups(sides, request.per)
    listed = _listed(request, runner, groups)
    places, found = range(len(sides)), listed.values()
    sources = [add(*(g.sources[side] for g in found if side in g.sources)) for side in places]
    of_side = [labels_of([g.labels[side] for g in found if side in g.labels]) for side in places]
    _check(request, sides, sources, of_side)
    sums.tell_of_short_periods(added, [each.rows for each in sources])
    like = labels_of(of_side[::-1] if is_diff else of_side)
    # All groups get one kind of key and of total. Few differ, so those are read again.
    odd = [
        value for value, each in listed.items() if _kinds(each.labels.values()) != _kinds([like])
    ]
    if odd:
        listed |= _listed(request, runner, {value: groups[value] for value in odd}, like)
    listings = [each.listing for each in listed.values()]
    subject = replace(subject_of(like), sign=request.sign, has_sides=is_diff)
    if request.per:
        keys = labels.as_keys(request.per, list(groups))
        subject = replace(subject, per=request.per, group_type=keys.types[0])
        pairs = zip(listings, keys.names, strict=True)
        listings = [replace(listing, group=name[0] if name else None) for listing, name in pairs]
    findings = Findings(subject, tuple(listings))
    if request.exact and not findings.items.known.all():
        raise UsageError(
            "--exact needs the rows behind each sketch. Give datasets to diff, or --data to decode."
        )
    return result_of(findings, sides, runner)


def result_of(findings: Findings, sides: Sequence[Chosen | None], runner: Runner) -> Result:
    """Add the names that a sum has lost and its sketches have, and say which sketches it lacks."""
    keys = findings.items.keys
    book = sums.book_of(sides, keys.unnamed, runner)
    if names := sums.names_kept(book, keys.types, keys.unnamed):
        listings = (
            replace(
                each, items=ranked(replace(each.items, keys=each.items.keys.named(names)), None)
            )
            for each in findings.listings
        )
        findings = replace(findings, listings=tuple(listings))
    return Result(findings, absent=missing_from(*sides))


def following(request: Request, sketch: Contents, where: Sequence[str]) -> Query:
    """Take the key and the weight that a request leaves out from a sketch."""
    _check_parameters(request, sketch)
    weight = sketch.origin.weight if request.weight is None else request.weight
    return Query.of(request.key or sketch.origin.key, weight, where)


def unsettled_filters(
    recorded: Sequence[str],
    given: Sequence[str],
    columns: Iterable[str],
    aliases: Mapping[str, str],
) -> list[str]:
    """Return a sketch's filters that read one of `columns` which no `given` filter mentions.

    The filter `true` settles them all: it asks for every row of the data. `aliases` gives the
    usual name of each column that has a second one.
    """
    if "true" in (text.strip().lower() for text in given):
        return []
    usual = {second.lower(): name.lower() for second, name in aliases.items()}
    known = {usual.get(name, name) for name in map(str.lower, columns)}

    def columns_of(filters: Sequence[str]) -> set[str]:
        names = [name.lower() for name in Query.of_filters(filters).candidates]
        names += [name.partition(".")[0] for name in names]
        return known & {usual.get(name, name) for name in names}

    return [text for text in recorded if columns_of([text]) - columns_of(given)]


def _groups(sides: Sequence[Chosen], per: str | None) -> dict[str | None, _Group]:
    """Return the sketches for each value of the label `per`, in order, or else all as one group."""
    if per is None:
        return {None: [side.sketches for side in sides]}
    known = list(dict.fromkeys(n for side in sides for each in side.sketches for n in each.labels))
    if per not in known:
        hint = did_you_mean(per, known) or f" They have {', '.join(known) or 'none'}."
        raise UsageError(
            f"--per needs the rows, or a label of the sketches, and '{per}' is no label.{hint}"
        )
    grouped = [side.by_label(per) for side in sides]
    values = members.in_order(((per, value),) for side in grouped for value in side)
    return {value: [side.get(value, []) for side in grouped] for ((_, value),) in values}


def _listed(
    request: Request,
    runner: Runner,
    groups: Mapping[str | None, _Group],
    like: Contents | None = None,
) -> dict[str | None, _Listed]:
    """Sum and list each group. A sum is dropped once it is listed, so few are held at a time."""
    stage, tasks, loads = Stage("decode"), [], []
    asked = request.n, request.sign, request.command == "diff", like
    for group in groups.values():
        places = [place for place, sketches in enumerate(group) if sketches]
        graphs = [sums.sum_graph(Stored.read, group[place], runner.threads) for place in places]
        tasks.append(stage.task(_list, *asked, places, after=[graph for graph, _ in graphs]))
        loads += [task for _, reads in graphs for task in reads]
    return dict(zip(groups, runner.compute(tasks, "Merging", loads + tasks), strict=True))


def _list(
    n: int,
    sign: str | None,
    is_diff: bool,
    like: Contents | None,
    places: Sequence[int],
    *totals: Sum[Contents],
) -> _Listed:
    """List a group from the sums of the sides at `places`, with the kinds that `like` has."""
    sides = dict(zip(places, totals, strict=True))
    if len(totals) == 2:
        sums.check_comparable(*totals)
    blank = [Contents.empty(totals[0].terms[0].parameters)]
    added, less = (sides[place].terms if place in sides else blank for place in (0, 1))
    if like:
        added = [replace(term.suiting(like.units), key_types=like.key_types) for term in added]
    if is_diff:
        listing = listing_of(added, less, n, sign)
    else:
        listing = listing_of([*added, *(-term for term in less if 1 in sides)], None, n, sign)
    return _Listed(
        listing,
        {place: total.sources for place, total in sides.items()},
        {place: labels_of(total.terms) for place, total in sides.items()},
    )


def _kinds(sketches: Iterable[Contents]) -> tuple[object, ...]:
    """Return the kinds of key and of total that a sum of some sketches has."""
    joined = labels_of(list(sketches))
    return joined.key_types, joined.units.kind, joined.units.scale


def _check(
    request: Request, sides: Sequence[Chosen], sources: Sequence[Sources], of_side: list[Contents]
) -> None:
    """Refuse options that the sketches cannot meet, and note sketches that measure other things."""
    origins = [each.origin for each in of_side]
    if request.command == "diff":
        for side, its_sources, origin in zip(sides, sources, origins, strict=True):
            sums.check_sides([(its_sources, origin)])
            check_filters(side, origin.where)
        sums.compare_sides(origins[1], origins[0])
    else:
        sums.check_sides(list(zip(sources, origins, strict=True)))
        check_filters(sides[0], add(*origins).where)
    _check_parameters(request, of_side[0])
    if request.key and origins[0].key and request.key != origins[0].key:
        raise UsageError("--key cannot change what a sketch holds. Give it when you encode.")
    if request.weight and origins[0].key and request.weight != origins[0].weight:
        raise UsageError("--weight cannot change what a sketch holds. Give it when you encode.")


def _check_parameters(request: Request, sketch: Contents) -> None:
    sketch.parameters.check_same(replace(sketch.parameters, **request.sizing))
