"""From a request to an inquiry."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from distsketch import defaults
from distsketch.commands.ranking.question import Data, Inquiry, Question, Side
from distsketch.commands.request import Request
from distsketch.errors import UsageError
from distsketch.execution.runners import Runner
from distsketch.sketch.contents import Contents
from distsketch.sketch.parameters import Parameters

# With --per there may be many sketches at once, so each starts smaller: 260 kB of cells.
_K_OF_A_GROUP = 20
_FALLBACKS = (10_000, 1000, defaults.K)  # For a list too long to size a sketch for.


def key_of(request: Request) -> tuple[str, ...]:
    """Return the key terms to read. The term of --per leads them, to be split off again."""
    return (request.per, *request.key) if request.per and request.key else tuple(request.key)


def parameters_of(request: Request, runner: Runner) -> Parameters:
    """Return the size to start with. Where no k is given, it follows -n as far as memory allows."""
    if request.has("k"):
        choices = [request.parameters.k]
    else:
        least = _K_OF_A_GROUP if request.per else defaults.K
        choices = [max(request.n, least), *(k for k in _FALLBACKS if k < request.n)]
    for k in choices[:-1]:
        with suppress(UsageError):
            return _fitting(request, k, runner)
    return _fitting(request, choices[-1], runner)


def _fitting(request: Request, k: int, runner: Runner) -> Parameters:
    parameters = replace(request.parameters, k=k)
    runner.budget().check_fits(parameters)
    return parameters


def inquiry_of(
    request: Request,
    parameters: Parameters,
    data: Sequence[Data],
    stored: Mapping[Side, Contents] | None = None,
) -> Inquiry:
    question = Question(
        n=request.n,
        sign=request.sign,
        exact=request.exact,
        has_sides=request.command == "diff",
        per=request.per,
        is_partial=any(each.source.is_partial for each in data),
        headings={} if not data else data[-1].source.query.headings,
    )
    is_sized = request.has("k") or request.has("epsilon")
    return Inquiry(question, parameters, tuple(data), stored or {}, not is_sized and not stored)
