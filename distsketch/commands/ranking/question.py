"""Question: what `top`, `diff` and `decode` ask, and of which rows and sketches."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal

from distsketch import defaults
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.memory import Budget
from distsketch.execution.runners import Runner
from distsketch.sketch.contents import Contents
from distsketch.sketch.parameters import Parameters
from distsketch.sources.dataset import Scan

# The answer is after − before. A question that is not about a change has only an after.
Side = Literal["before", "after"]
SIDES: tuple[Side, Side] = ("before", "after")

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
    budget: Budget
    # Whether rows that both sides have were left out, so that only their difference is true.
    is_partial: bool
    headings: Mapping[str, str]  # Of the terms, by their text.
    # The rows of each side. Under None is a scan whose filters choose each row's sides.
    scans: Mapping[Side | None, Scan] = field(default_factory=dict)
    # The sketch of each side that has one. A scan of that side serves only for names and totals.
    stored: Mapping[Side, Contents] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        request: Request,
        runner: Runner,
        scans: Mapping[Side | None, Scan],
        stored: Mapping[Side, Contents] | None = None,
    ) -> "Question":
        """Raises `UsageError` if the sketch that the rows need does not fit in memory."""
        budget, stored = runner.budget(request.memory), stored or {}
        parameters = [*stored.values()][-1].parameters if stored else _size(request, budget)
        if scans:
            budget.check_fits(parameters)
        return cls(
            n=request.n,
            sign=request.sign,
            exact=request.exact,
            has_sides=request.command == "diff",
            per=request.per,
            parameters=parameters,
            is_sized=request.has("k") or request.has("epsilon"),
            budget=budget,
            is_partial=any(scan.is_partial for scan in scans.values()),
            headings=[*scans.values()][-1].query.headings if scans else {},
            scans=scans,
            stored=stored,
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


def key_of(request: Request) -> tuple[str, ...]:
    """Return the key terms to read. The term of --per leads them, to be split off again."""
    return (request.per, *request.key) if request.per and request.key else tuple(request.key)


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
