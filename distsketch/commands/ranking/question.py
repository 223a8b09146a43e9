"""Question: what `top`, `diff` and `decode` ask, and of which rows and sketches."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from distsketch import defaults
from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError
from distsketch.execution.graph import add
from distsketch.execution.memory import Budget
from distsketch.execution.runners import Runner
from distsketch.keys.indexing import Spelling
from distsketch.keys.kinds import NUMBERED, KeyType
from distsketch.keys.spellings import python_value
from distsketch.results.findings import SIDES, Side, Subject
from distsketch.results.listings import subject_of
from distsketch.sketch.amounts import Amounts
from distsketch.sketch.contents import Contents, Origin
from distsketch.sketch.parameters import Parameters
from distsketch.sources.dataset import Scan, origin_of

MOST_GROUPS = 2000
# With --per there may be many sketches at once, so each starts smaller: 260 kB of cells.
_K_OF_A_GROUP = 20
_SMALLER_KS = (10_000, 1000, defaults.K)  # For a list too long to size a sketch for.


@dataclass(frozen=True)
class Question:
    """All that the passes over the data need to know."""

    n: int
    sign: str | None
    exact: bool
    has_sides: bool
    per: str | None  # If given, the first key term of each scan, which splits its rows.
    parameters: Parameters
    is_sized: bool  # Whether the user chose the size of the sketch.
    memory: int | None  # The bytes that --memory gave.
    # Whether rows that both sides have were left out, so that only their difference is true.
    is_partial: bool
    origin: Origin  # The key, the weight and the filters, as the answer is labelled.
    headings: Mapping[str, str]  # Of the terms, by their text.
    # The rows of each side. Under None is a scan whose filters choose each row's sides.
    scans: Mapping[Side | None, Scan] = field(default_factory=dict)
    # The sketch of each side that has one. A scan of that side serves only for names and totals.
    stored: Mapping[Side, Contents] = field(default_factory=dict)
    # The rest of a side whose sketches have several sizes or seeds: one sum for each.
    other_sizes: Mapping[Side, Sequence[Contents]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        request: Request,
        runner: Runner,
        scans: Mapping[Side | None, Scan],
        sums: Mapping[Side, Sequence[Contents]] | None = None,
    ) -> "Question":
        """Ask a request of some scans and sketches. Without -k, any sketch is sized by -n."""
        budget, sums = runner.budget(request.memory), sums or {}
        stored = {side: sizes[-1] for side, sizes in sums.items()}
        parameters = [*stored.values()][-1].parameters if stored else _size(request, budget)
        origins = [
            origin_of(scan.query, [], []) for side, scan in scans.items() if side not in stored
        ]
        origins += [
            replace(contents.origin, parts={}) for each in sums.values() for contents in each
        ]
        return cls(
            n=request.n,
            sign=request.sign,
            exact=request.exact,
            has_sides=request.command == "diff",
            per=request.per,
            parameters=parameters,
            is_sized=request.has("k") or request.has("epsilon"),
            memory=request.memory,
            is_partial=any(scan.is_partial for scan in scans.values()),
            origin=add(*origins),
            headings=[*scans.values()][-1].query.headings if scans else {},
            scans=scans,
            stored=stored,
            other_sizes={side: sizes[:-1] for side, sizes in sums.items()},
        )

    @property
    def for_tasks(self) -> "Question":
        """The question without its inputs, which is small enough to send with every task."""
        return replace(self, scans={}, stored={})

    @property
    def to_encode(self) -> dict[Side | None, Scan]:
        """The scans of the sides that have no sketch yet."""
        return {side: scan for side, scan in self.scans.items() if side not in self.stored}

    @property
    def sides_read(self) -> tuple[Side, ...]:
        """The sides whose rows are at hand."""
        return tuple(side for side in SIDES if side in self.scans or None in self.scans)

    @property
    def is_repeatable(self) -> bool:
        return all(scan.repeatable for scan in self.scans.values())

    @property
    def wants_true_answer(self) -> bool:
        """Whether all the rows can be read again, and the user has not asked for a sketch."""
        is_at_hand = len(self.sides_read) == 1 + self.has_sides and self.is_repeatable
        return is_at_hand and (self.exact or not (self.is_sized or self.stored))

    def subject(self, units: Amounts, group_type: KeyType) -> Subject:
        """Say what was summed, now that the rows have shown the kinds of total and of group."""
        origin = replace(self.origin, key=self.origin.key[1:]) if self.per else self.origin
        labelled = replace(Contents.empty(self.parameters).suiting(units), origin=origin)
        return replace(
            subject_of(labelled, self.headings),
            sign=self.sign,
            has_sides=self.has_sides,
            is_partial=self.is_partial,
            per=self.per and self.headings.get(self.per, self.per),
            group_type=group_type,
        )


def key_of(request: Request) -> tuple[str, ...]:
    """Return the key terms to read. The term of --per leads them, to be split off again."""
    return (request.per, *request.key) if request.per and request.key else tuple(request.key)


def check_groups(groups: int) -> None:
    """Raise `DistsketchError` if --per has too many values."""
    if groups > MOST_GROUPS:
        raise DistsketchError(
            f"--per has more than {MOST_GROUPS:,} values, and each needs a list of its own. "
            "Use a coarser one, narrow it with --where, or make it a --key."
        )


def in_group_order(groups: Iterable[Spelling], type_: KeyType) -> list[Spelling]:
    """Put groups in the order of their values, with null and NaN last."""

    def place(group: Spelling) -> tuple[int, Any]:
        if group is None:
            return 2, 0
        if type_.kind in ("float", "decimal"):
            value = python_value(type_, group)
            return (0, value) if value == value else (1, 0)
        return 0, int(group) if type_.kind in NUMBERED else group

    return sorted(groups, key=place)


def _size(request: Request, budget: Budget) -> Parameters:
    """Return the size of the sketch. Where no k is given, it follows -n as far as memory allows."""
    if request.has("k"):
        return request.parameters
    least = _K_OF_A_GROUP if request.per else defaults.K
    *larger, smallest = [max(request.n, least), *(k for k in _SMALLER_KS if k < request.n)]
    for k in larger:
        with suppress(UsageError):
            parameters = replace(request.parameters, k=k)
            budget.check_fits(parameters)
            return parameters
    return replace(request.parameters, k=smallest)
