"""A checked request. The command line, a job file and a Python call all build one."""

import math
import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from decimal import Decimal
from importlib import import_module
from typing import Any, Protocol, cast

from dask.utils import parse_bytes

from distsketch.caching import cached_property
from distsketch.commands.options import OPTIONS, OWN_DEFAULTS, Kind, Options, options_of, spelled
from distsketch.errors import UsageError, did_you_mean
from distsketch.execution.runners import Runner
from distsketch.expr.query import Query
from distsketch.sketch.parameters import Parameters, whole_number
from distsketch.storage.location import Location

_CHOICES = {
    "sign": ("positive", "negative"),
    "rank": ("total", "change"),
    "dropped": ("keep", "forget", "match", "add"),
    "overwritten": ("keep", "forget"),
}
_ONLY_WITH_ROWS = ("id", "ignore", "rename", "round")
_NOT_WITH_ROWS = ("key", "weight", "by", "k", "epsilon", "seed", "scheme", "universe_bits")


class Command(Protocol):
    """What the module of a command holds."""

    def run(self, request: "Request", runner: Runner) -> Any:
        """Compute the command's value, which is what a Python caller gets."""


@dataclass(frozen=True, eq=False, repr=False)
class Request(Options):
    """Options that have been checked as far as they can be without any data."""

    @classmethod
    def of(cls, command: str, **given: Any) -> "Request":
        """Build a request from the options that were given. None stands for one that was not."""
        known = options_of(command)
        for name in given:
            if name not in known:
                hint = f" It does not apply to {command}." if name in OPTIONS else ""
                raise UsageError(f"There is no option '{name}'.{hint or did_you_mean(name, known)}")
        chosen = {name: value for name, value in given.items() if value is not None}
        return cls(command, **OWN_DEFAULTS.get(command, {}) | chosen)

    def __post_init__(self) -> None:
        for name in OPTIONS:
            if self.has(name):
                object.__setattr__(self, name, _checked(name, getattr(self, name)))
        whole_number("n", self.n, 0 if self.command == "compare" else 1)
        if self.has("last"):
            whole_number("--last", self.last, 1)
        if self.fail_above is not None and not 0 <= float(self.fail_above) < math.inf:
            raise UsageError(f"--fail-above is a number, 0 or more, not {self.fail_above}.")
        whole_number("depth", self.depth, 1)
        if self.command == "encode":
            self._check_encode()
        _ = self.query  # Parses the filters, so that a faulty one is refused here.
        if self.command in ("top", "diff", "encode"):
            self.parameters.check_memory()

    def has(self, name: str) -> bool:
        """Whether an option was given."""
        value = getattr(self, name)
        is_empty = isinstance(value, tuple) and not value
        return not (value is None or value is False or is_empty)

    @cached_property
    def query(self) -> Query:
        return Query.of(self.key, self.weight, self.where)

    @property
    def sizing(self) -> dict[str, Any]:
        """The fields of `Parameters` that were given."""
        return {f.name: getattr(self, f.name) for f in fields(Parameters) if self.has(f.name)}

    @property
    def parameters(self) -> Parameters:
        """Those that were given, with the defaults for the rest."""
        return Parameters(**self.sizing)

    @property
    def destination(self) -> Location | None:
        """Where -o points."""
        return None if self.output is None else Location.of(self.output, self.storage_options)

    @property
    def module(self) -> Command:
        """The module of `commands` that runs this request. Only that one is imported."""
        name = self.command
        if self.rows:
            name = "encode_rows"
        elif self.by:
            name = "encode_by"
        return cast("Command", import_module(f"distsketch.commands.{name}"))

    def _check_encode(self) -> None:
        for name in ("dropped", "overwritten"):
            if self.has(name) and not self.has("by"):
                raise UsageError(f"--{name} goes only with --by.")
        for name in _NOT_WITH_ROWS if self.rows else _ONLY_WITH_ROWS:
            if self.has(name):
                relation = "does not go with" if self.rows else "goes only with"
                raise UsageError(f"{spelled(name)} {relation} --rows.")


def _checked(name: str, value: Any) -> Any:
    """Return an option's value in its standard form, or say why it cannot have it."""
    kind = OPTIONS[name].kind
    if kind is Kind.SWITCH:
        return bool(value)
    if kind is Kind.TEXTS:
        value = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not is_of_kind(value, kind):
        shown = "" if kind is Kind.TABLE else f", not {value!r:.80}"  # A table may hold secrets.
        raise UsageError(f"{name} must be {kind.value}{shown}.")
    if (
        name in ("per", "by", "over") and not value.strip()
    ):  # As an unset variable of a shell gives.
        raise UsageError(f"{spelled(name)} is empty. Name a column or an expression.")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise UsageError(f"{spelled(name)} is {' or '.join(_CHOICES[name])}, not '{value}'.")
    if kind is Kind.SIZE:
        return _bytes(name, value)
    return int(value) if kind is Kind.WHOLE else value


def _bytes(name: str, size: str | int) -> int:
    """Read a size. One under a kilobyte is refused, as a number that has lost its unit."""
    with suppress(ValueError, OverflowError):
        if any(map(str.isdigit, str(size))) and (number := parse_bytes(str(size))) >= 1000:
            return number
    raise UsageError(f"{spelled(name)} is a size of 1kB or more, such as 500MB, not {size!r:.80}.")


def is_of_kind(value: Any, kind: Kind) -> bool:
    """Whether a value suits an option. Sources and objects are checked where they are opened."""
    if kind is Kind.TEXTS:
        return all(isinstance(text, str) for text in value)
    if kind is Kind.SIZE:
        return isinstance(value, str | numbers.Integral)
    if kind in (Kind.WHOLE, Kind.NUMBER) and isinstance(value, bool):
        return False
    if kind is Kind.NUMBER:
        return isinstance(value, numbers.Real | Decimal)
    classes: dict[Kind, type] = {
        Kind.TEXT: str,
        Kind.WHOLE: numbers.Integral,
        Kind.SWITCH: bool,
        Kind.TABLE: Mapping,
    }
    return isinstance(value, classes.get(kind, object))
