"""What is asked, and of which rows and sketches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from distsketch.sketch.contents import Contents
from distsketch.sketch.parameters import Parameters
from distsketch.sources.dataset import Scan

# The answer is after − before. A question that is not about a change has only an after.
Side = Literal["before", "after"]
SIDES: tuple[Side, Side] = ("before", "after")


@dataclass(frozen=True)
class Question:
    """What tasks need to know of a request."""

    n: int
    sign: str | None = None
    exact: bool = False
    has_sides: bool = False
    # Whether rows that both sides have were left out, so that only their difference is true.
    is_partial: bool = False
    per: str | None = None  # If given, the first key term of each source, which splits its rows.
    headings: Mapping[str, str] = field(default_factory=dict)  # Of the terms, by their text.


@dataclass(frozen=True)
class Data:
    source: Scan
    side: Side | None = "after"  # None where its query's filters choose each row's sides.

    @property
    def sides(self) -> tuple[Side, ...]:
        return (self.side,) if self.side else SIDES


@dataclass(frozen=True)
class Inquiry:
    """A question with its inputs. Data for a side that is `stored` serves only a second pass."""

    question: Question
    parameters: Parameters
    data: tuple[Data, ...] = ()
    stored: Mapping[Side, Contents] = field(default_factory=dict)
    may_resize: bool = False

    @property
    def to_encode(self) -> list[Data]:
        return [data for data in self.data if data.side not in self.stored]

    @property
    def is_repeatable(self) -> bool:
        return all(data.source.repeatable for data in self.data)
