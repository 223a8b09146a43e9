"""Sharing the change out among the causes and the trend, from exact totals."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from distsketch.commands.explain.passes import Overlaps, Totals
from distsketch.results.findings import Number

_SORTS = 10  # An order settles in two or three, unless overlaps leave none that is consistent.
_LEAST_NET = 0.1  # A sum that is less than this share of its mass has mostly cancelled.

_Sides = tuple[Totals, Totals]


@dataclass(frozen=True)
class Effects:
    """The figures of segments, each of which is named by its bit in the `overlaps`."""

    overlaps: Overlaps
    is_rate: bool
    shifts: Sequence[int] = ()  # Their rows take no part in the trend of a rate.

    def ranked(self, bits: Sequence[int]) -> dict[int, Fraction]:
        """Return the effects of the segments that are listed, the largest first.

        A row counts for the first segment that holds it, so the order changes the effects too.
        """
        rest, order = self.overlaps.of(outside=[*bits, *self.shifts]), list(bits)
        effect_of = self._of_rate if self.is_rate else self._of_sum
        for _ in range(_SORTS):
            effects = {
                bit: effect_of(self.overlaps.of([bit], order[:place]), rest)
                for place, bit in enumerate(order)
            }
            order.sort(key=lambda bit: -abs(effects[bit]))
            if order == list(effects):
                break
        return effects

    def measure(self, totals: Totals) -> Fraction | None:
        """Return the sum or the rate of some rows. A rate over nothing is None."""
        return _rate(totals) if self.is_rate else totals.weight

    def number(self, totals: Totals) -> Number | None:
        """Return the `measure` as users get it: a sum has the type of its weights."""
        value, extent = self.measure(totals), self.overlaps.extent
        if value is None:
            return None
        if self.is_rate or extent.kind == "float":
            return float(value)
        units = int(value * 10**extent.scale)
        return units if extent.kind == "integer" else Decimal(f"{units}e-{extent.scale}")

    @staticmethod
    def _of_sum(own: _Sides, rest: _Sides) -> Fraction:
        """The trend is a ratio. Where the rest's sum has cancelled, it goes by Σ|weight|."""
        (before, after), change = own, rest[1].weight - rest[0].weight
        if not rest[0].mass:
            part = Fraction(0)
        elif abs(rest[0].weight) >= _LEAST_NET * rest[0].mass:
            part = before.weight / rest[0].weight
        else:
            part = Fraction(before.mass / rest[0].mass)
        return after.weight - before.weight - part * change

    def _of_rate(self, own: _Sides, rest: _Sides) -> Fraction:
        """Return how much of the overall rate is there because the segment left the trend.

        One with a rate on only one side is held against the rest's rate on that side.
        """
        (before, after), whole = own, self.overlaps.of()
        earlier, later = (_rate(side) or 0 for side in rest)
        if not after.over:
            return (earlier * before.over - before.weight) / whole[0].over
        expected = later
        if before.over:
            rate = before.weight / before.over
            expected = rate * later / earlier if earlier * later > 0 else rate + later - earlier
        return (after.weight - expected * after.over) / whole[1].over


def _rate(totals: Totals) -> Fraction | None:
    return totals.weight / totals.over if totals.over else None
