"""A parsed expression. It holds nothing of sqlglot, so workers never import the parser."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa

from distsketch.caching import cached_property

UNNEST = "unnest"


@dataclass(frozen=True, eq=False)
class Node:
    place: int  # Where it starts in the text, from 0.

    def walk(self) -> Iterator["Node"]:
        yield self

    @cached_property
    def inputs(self) -> tuple["Input", ...]:
        """The arrays that its value depends on."""
        return ()

    @cached_property
    def size(self) -> int:
        """How many nodes it takes to compute, where one that is used twice counts twice."""
        return 1


@dataclass(frozen=True, eq=False)
class Constant(Node):
    value: pa.Scalar


@dataclass(frozen=True, eq=False)
class Column(Node):
    name: str

    @cached_property
    def inputs(self) -> tuple["Input", ...]:
        return (self.name,)


@dataclass(frozen=True, eq=False)
class Call(Node):
    """A function or an operator. The second argument of a cast is a null of the type wanted."""

    name: str
    arguments: tuple[Node, ...]

    def walk(self) -> Iterator[Node]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @cached_property
    def inputs(self) -> tuple["Input", ...]:
        if self.name == UNNEST:
            return (self,)
        return tuple(dict.fromkeys(i for argument in self.arguments for i in argument.inputs))

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)


def renamed(node: Node, names: Mapping[str, str]) -> Node:
    """Return a tree in which each column has the name that `names` gives it."""
    if isinstance(node, Call):
        return Call(node.place, node.name, tuple(renamed(part, names) for part in node.arguments))
    return Column(node.place, names[node.name]) if isinstance(node, Column) else node


# A column's name, or a call of unnest, whose elements are laid out as rows before all else.
Input = str | Call


class ExpressionError(Exception):
    """A fault in an expression. `Formula` adds the text, and makes it an error for the user."""

    def __init__(self, problem: str, place: int | None = None) -> None:
        super().__init__(problem)
        self.place = place


class UnknownNameError(ExpressionError):
    """The expression uses a column that is not there. Its message is the name."""
