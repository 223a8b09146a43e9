"""What a filter implies for a whole file or row group, so that one can be left unread."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import pyarrow as pa

from distsketch.expr.evaluation import evaluate
from distsketch.expr.filters import Condition, Expression, Filter
from distsketch.expr.functions.casts import cast
from distsketch.expr.functions.predicates import OPERATORS
from distsketch.expr.rows import Rows
from distsketch.expr.tree import Call, Column, Node
from distsketch.expr.values import EXACT, TEXT, kind

# Says whether some row may pass a filter, and true where it cannot tell.
Test = Callable[[Filter], bool]

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_MOST_CHOICES = 100  # Of an IN. Each is tested against each row group.


def may_pass(filter_: Filter, test: Test) -> bool:
    """Take a filter apart at its ANDs and ORs, and test each piece."""
    if isinstance(filter_, Condition) or filter_.formula is None:
        return test(filter_)
    formula = filter_.formula

    def may_hold(node: Node) -> bool:
        if isinstance(node, Call) and node.name in ("AND", "OR"):
            parts = map(may_hold, node.arguments)
            return all(parts) if node.name == "AND" else any(parts)
        return test(Expression(filter_.text, replace(formula, root=node)))

    return may_hold(formula.root)


def as_conditions(filter_: Filter) -> list[Condition] | None:
    """Return simple conditions, one of which each passing row meets, or None if there are none."""
    if isinstance(filter_, Condition):
        return [filter_]
    if filter_.formula is None:
        return None
    formula = filter_.formula
    match formula.root:
        case Call(name="IS NULL", arguments=[Column(name=name)]):
            return [Condition(filter_.text, name, "is_null")]
        case Call(name="NOT", arguments=[Call(name="IS NULL", arguments=[Column(name=name)])]):
            return [Condition(filter_.text, name, "is_valid")]
        case Call(name="IN", arguments=[Column() as column, *choices]):
            operator = "="
        case Call(name=operator, arguments=[Column() as column, other]) if operator in OPERATORS:
            choices = [other]
        case Call(name=operator, arguments=[other, Column() as column]) if operator in OPERATORS:
            operator, choices = _MIRRORED.get(operator, operator), [other]
        case _:
            return None
    type_ = None if column.name in formula.mixed else formula.types.get(column.name)
    if type_ is None or len(choices) > _MOST_CHOICES:
        return None
    conditions = []
    for choice in choices:
        if (value := _spelling(choice, type_)) is None:
            return None
        function = OPERATORS[operator]
        conditions.append(
            Condition(filter_.text, column.name, function, value, quoted=True, nan_is_greatest=True)
        )
    return conditions


@lru_cache(maxsize=1024)  # It is asked again for each row group.
def _spelling(node: Node, type_: pa.DataType) -> str | None:
    """Spell a constant so that, read in a column's type, it compares just as it does in SQL."""
    if node.inputs or type_ == pa.float16():
        return None
    constant = evaluate(node, Rows({}, 1))
    kinds = kind(constant), kind(type_)
    if kinds == ("date", "timestamp") or kinds[0] == "text":
        is_alike = True
    elif kinds[1] == "float":  # A double widens a narrower column, where text would be narrowed.
        is_alike = kinds[0] in EXACT or constant.type == type_
    elif kinds[1] == "timestamp":
        is_alike = kinds[0] == "timestamp" and not constant.type.tz
    else:
        is_alike = kinds[0] == kinds[1] == "date" or set(kinds) <= set(EXACT)
    spelled: str | None = cast(constant, TEXT).as_py() if is_alike else None
    return spelled
