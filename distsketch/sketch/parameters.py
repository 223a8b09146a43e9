"""The options that fix Φ."""

import numbers
from dataclasses import asdict, dataclass
from functools import cache, lru_cache
from typing import Any

import psutil

from distsketch import defaults
from distsketch.errors import DistsketchError, UsageError
from distsketch.recovery.fast.scheme import FastScheme
from distsketch.recovery.paper.scheme import PaperScheme

_SCHEMES: dict[str, type[FastScheme | PaperScheme]] = {"fast": FastScheme, "paper": PaperScheme}
# Beyond this, bucket numbers outgrow their 31 bits. Such a sketch would take 250 GB anyway.
_LARGEST_K_OVER_EPSILON = 500_000_000
# Encoding, merging and decoding each hold a few copies of the cells at once.
_WORKING_COPIES = 6


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return an option as an int, or say why it is out of range."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        bounds = f"{least} or more" if most is None else f"from {least} to {most}"
        raise UsageError(f"{name} must be a whole number, {bounds}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Parameters:
    k: int = defaults.K
    epsilon: float = defaults.EPSILON
    seed: int = defaults.SEED
    scheme: str = defaults.SCHEME
    universe_bits: int = defaults.UNIVERSE_BITS

    def __post_init__(self) -> None:
        for name, least, most in [("k", 1, None), ("seed", 0, 2**64 - 1), ("universe_bits", 1, 64)]:
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least, most))
        epsilon: Any = self.epsilon
        if (
            isinstance(epsilon, bool)
            or not isinstance(epsilon, numbers.Real)
            or epsilon <= 0
            or not epsilon <= 1
        ):
            raise UsageError(f"epsilon must be above 0 and at most 1, not {epsilon!r}.")
        object.__setattr__(self, "epsilon", float(epsilon))
        if not isinstance(self.scheme, str) or self.scheme not in _SCHEMES:
            raise UsageError(f"scheme must be 'fast' or 'paper', not {self.scheme!r}.")
        if self.k > _LARGEST_K_OVER_EPSILON * self.epsilon:
            raise UsageError(
                f"k = {self.k:,} with epsilon = {self.epsilon:g} is too large for memory. "
                "Lower k or raise epsilon."
            )

    @property
    def matrix(self) -> FastScheme | PaperScheme:
        return _matrix(self)

    @property
    def least_shard_rows(self) -> int:
        """Making and merging a sketch costs about as much a cell as encoding costs a row."""
        return 3 * self.matrix.size if self.scheme == "fast" else 1

    def check_memory(self, limit: int | None = None, owner: str = "this machine") -> None:
        """Refuse a sketch that cannot be worked on within `limit` bytes."""
        needed = _WORKING_COPIES * 8 * self.matrix.size
        limit = limit or _machine_bytes()
        if needed > limit:
            raise UsageError(
                f"k = {self.k:,} with epsilon = {self.epsilon:g} needs {needed / 1e9:,.1f} GB "
                f"of memory, and {owner} has {limit / 1e9:,.1f} GB. Lower k or raise epsilon."
            )

    def check_same(self, other: "Parameters") -> None:
        """Name every parameter that keeps two sketches from combining."""
        theirs = asdict(other)
        differences = [
            f"{name} differs ({value} and {theirs[name]})"
            for name, value in asdict(self).items()
            if value != theirs[name]
        ]
        if differences:
            raise DistsketchError(
                f"The sketches do not combine: {', '.join(differences)}. "
                "Encode them with the same options."
            )


@cache  # Every file that is read is checked against it.
def _machine_bytes() -> int:
    return int(psutil.virtual_memory().total)


@lru_cache(maxsize=16)
def _matrix(p: Parameters) -> FastScheme | PaperScheme:
    return _SCHEMES[p.scheme](p.k, p.epsilon, p.seed, p.universe_bits)
