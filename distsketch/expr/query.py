"""Which columns and rows a job reads, and how to take them from a batch."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.errors import DistsketchError, UsageError, prefixed
from distsketch.expr.filters import Filter
from distsketch.expr.formula import Formula, with_elements, zone_advice
from distsketch.expr.names import Scope, TypesOf, is_name, mentioned_names
from distsketch.expr.rows import Rows, all_of
from distsketch.expr.tree import Column, Constant
from distsketch.expr.values import is_true, truth
from distsketch.expr.verdicts import Verdict, Verdicts
from distsketch.keys.headings import split_alias

Columns = Mapping[str, pa.Array]
# For each column or term, its types, each with a file that has it.
TypesByName = Mapping[str, Mapping[pa.DataType, str]]

_NO_ROW = Filter("false", formula=Formula("filter", "false", Constant(0, truth(False)), {}))


class Batch(NamedTuple):
    source: str  # For messages.
    keys: list[pa.Array]
    weights: pa.Array | None
    # Which rows are in the side before, and which in the side after. A row may be in both.
    sides: tuple[NDArray[np.bool_], ...] | None = None
    over: pa.Array | None = None


class Term(NamedTuple):
    """What the text of a key or a weight turned out to mean."""

    meaning: str | Formula  # A column's name, or what to compute.
    heading: str


@dataclass(frozen=True)
class Query:
    """A job's key, weight and filters. `resolved` binds their texts to a source's columns."""

    key: tuple[str, ...]
    weight: str | None = None
    where: tuple[Filter, ...] = ()
    sides: tuple[tuple[Filter, ...], ...] = ()  # Empty, or the filters of before and of after.
    needs_key: bool = True
    over: str | None = None  # A second weight: the denominator of a rate.
    terms: Mapping[str, Term] | None = field(default=None, compare=False)  # By text, once resolved.

    @classmethod
    def of(
        cls,
        key: object,
        weight: object = None,
        where: object = None,
        sides: Sequence[object] | None = None,
    ) -> "Query":
        """Check the options as callers give them: one text or several."""
        if not isinstance(weight, str | None):
            raise UsageError(f"weight must be a column or an expression, not {weight!r}.")
        each_side = tuple(map(_filters, sides or ()))
        return cls(_texts("key", key), weight, _filters(where), sides=each_side)

    @classmethod
    def of_filters(cls, where: object) -> "Query":
        """Return a query of rows alone, for a job that has no key."""
        return cls((), where=_filters(where), needs_key=False)

    @property
    def filters(self) -> list[Filter]:
        return [filter_ for group in (self.where, *self.sides) for filter_ in group]

    @property
    def narrows(self) -> bool:
        """Whether a row can fail the filters. A side with none takes every row."""
        return bool(self.where or (self.sides and all(self.sides)))

    @property
    def candidates(self) -> list[str]:
        """Every name that may turn out to be a needed column, in this or another case."""
        names = [name for text in self._term_texts for name in (text, *mentioned_names(text))]
        names += [name for filter_ in self.filters for name in filter_.candidates]
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """The stored columns that are needed. Before resolving, each term counts as a column."""
        return list(dict.fromkeys([*self._term_columns, *self.filter_columns]))

    @property
    def filter_columns(self) -> list[str]:
        return list(dict.fromkeys(name for filter_ in self.filters for name in filter_.columns))

    @property
    def headings(self) -> dict[str, str]:
        """What to call each key and the weight, by their texts."""
        return {text: self._term(text).heading for text in self._term_texts}

    def resolved(
        self,
        names: Iterable[str],
        source: str,
        types_of: TypesOf | None = None,
        untyped: Container[str] = (),
    ) -> "Query":
        """Bind each text to the columns of a source, and refuse any that cannot be computed.

        `untyped` are the columns whose text has no type of its own, as the names of folders.
        """
        scope = Scope(tuple(dict.fromkeys(names)), source, types_of, untyped)
        if self.needs_key and not self.key:
            raise UsageError(
                f"Name the key with --key. The columns of {source} are: {scope.listing}."
            )
        terms = {text: _resolved_term("key", text, scope) for text in self.key}
        for text in (self.weight, self.over):
            # Text with no type that is both a key and a weight is a number as both.
            if text is not None and (text not in terms or scope.is_untyped(scope.find(text) or "")):
                terms[text] = _resolved_term("weight", text, scope)
        query = replace(self._with_filters(lambda f: f.resolved(scope)), terms=terms)
        if self.key and not query.columns:
            raise UsageError(f"The key '{self.key[0]}' is a constant, and nothing reads a column.")
        return query

    def result_types(self, types: TypesByName) -> dict[str, dict[pa.DataType, str]]:
        """Check the filters against the types of the columns, and return those of the terms."""
        for filter_ in self.filters:
            if filter_.formula:
                filter_.formula.check_files(types)
        results = {}
        for text in self._term_texts:
            meaning = self._term(text).meaning
            if isinstance(meaning, str):
                results[text] = dict(types[meaning])
            else:
                meaning.check_files(types)
                files = (file for name in meaning.columns for file in types[name].values())
                results[text] = {meaning.result_type(): next(files, "the job")}
        return results

    def by_block(self, judge: Callable[[Formula], Verdicts], blocks: int) -> list["Query | None"]:
        """Return what is left to compute in each block of rows. `judge` is from `verdicts`.

        That is the query without the conditions that the block settles, or None if no row passes.
        """
        groups = [_conjuncts(filters) for filters in (self.where, *self.sides)]
        verdicts = [judge(condition).tolist() for group in groups for condition in group]

        @cache
        def left(*of_block: Verdict) -> "Query | None":
            remaining = iter(of_block)
            where, *sides = (_unsettled(g, list(islice(remaining, len(g)))) for g in groups)
            if where is None or (sides and sides == [None, None]):
                return None
            each_side = tuple((_NO_ROW,) if side is None else side for side in sides)
            query = replace(self, where=where, sides=each_side)
            return query if query.columns else self  # Some column has to tell the number of rows.

        return (
            [left(*each) for each in zip(*verdicts, strict=True)] if verdicts else [self] * blocks
        )

    @property
    def formulas(self) -> list[Formula]:
        """Every filter, and every key and weight that is computed, once resolved."""
        meanings = (term.meaning for term in (self.terms or {}).values())
        computed = [meaning for meaning in meanings if isinstance(meaning, Formula)]
        return computed + [filter_.formula for filter_ in self.filters if filter_.formula]

    def passing(self, columns: Columns) -> pa.Array | None:
        """Return which rows pass `where`, or None if all do. Null does not pass."""
        return _passing(self.where, Rows.of(columns)) if self.where else None

    def wanted(self, columns: Columns) -> pa.Array | None:
        """Return which rows pass `where` and a side, or None if all do. Null does not pass."""
        if not self.sides or not all(self.sides):
            return self.passing(columns)

        def in_a_side(rows: Rows) -> pa.Array:
            return pc.or_kleene(*(_passing(side, rows) for side in self.sides))

        tests = [*(condition.mask for condition in _conjuncts(self.where)), in_a_side]
        return all_of(tests, Rows.of(columns), null_fails=True)

    def batch(self, columns: Columns, source: str, passed: pa.Array | None = None) -> Batch:
        """Filter the columns, and compute the key and the weight.

        `passed` is what `wanted` gave for these rows, if the caller has asked already.
        """
        with prefixed(f"{source}:"):
            return self._batch(columns, source, self.wanted(columns) if passed is None else passed)

    def _batch(self, columns: Columns, source: str, passed: pa.Array | None) -> Batch:
        side_columns = [name for side in self.sides for f in side for name in f.columns]
        kept = {name: columns[name] for name in [*self._term_columns, *side_columns]}
        rows = replace(Rows.of(kept), count=Rows.of(columns).count)
        if passed is not None:
            rows = rows.where(passed)
        sides = [is_true(_passing(side, rows)) for side in self.sides]
        meanings = [self._term(text).meaning for text in self._term_texts]
        rows, parents = with_elements([m for m in meanings if isinstance(m, Formula)], rows)
        if parents is not None:
            sides = [side[parents] for side in sides]
        arrays = [rows.arrays[m] if isinstance(m, str) else m.values(rows) for m in meanings]
        over = None if self.over is None else arrays.pop()
        weights = None if self.weight is None else arrays.pop()
        return Batch(source, arrays, weights, tuple(sides) or None, over)

    @property
    def _term_texts(self) -> list[str]:
        return [*self.key, *(text for text in (self.weight, self.over) if text is not None)]

    @property
    def _term_columns(self) -> list[str]:
        meanings = (self._term(text).meaning for text in self._term_texts)
        return [name for m in meanings for name in ([m] if isinstance(m, str) else m.columns)]

    def _term(self, text: str) -> Term:
        return (self.terms or {}).get(text) or Term(text, text)

    def _with_filters(self, change: Callable[[Filter], Filter]) -> "Query":
        sides = tuple(tuple(map(change, side)) for side in self.sides)
        return replace(self, where=tuple(map(change, self.where)), sides=sides)


def check_same_clocks(sides: Mapping[str, Query]) -> None:
    """Refuse resolved queries, by side, that would read one column on the clocks of two zones."""
    first: dict[str, tuple[str, frozenset[str]]] = {}
    for side, query in sides.items():
        for formula in query.formulas:
            for name, zones in formula.zones.items():
                other_side, other_zones = first.setdefault(name.lower(), (side, zones))
                if other_zones != zones:
                    raise DistsketchError(
                        f"The {formula.role} '{formula.text}' reads the clock of the column "
                        f"'{name}', whose zone is {min(other_zones)} in {other_side.upper()}, but "
                        f"{min(zones)} in {side.upper()}. {zone_advice(name)}"
                    )


def _resolved_term(role: str, text: str, scope: Scope) -> Term:
    """A column with just that name wins over any other reading of the text."""
    expression, alias = (text, None) if scope.find(text) else split_alias(text)
    if name := scope.find(expression) or scope.find(expression.strip()):
        if role == "weight" and scope.is_untyped(name):
            return Term(Formula.of_tree(role, text, Column(0, name), scope), alias or text)
        return Term(name, alias or text)
    if is_name(expression):
        raise scope.unknown(expression)
    with scope.or_mistyped(expression):
        formula = Formula.of(role, text, scope, expression)
    return Term(formula, alias or text)


def _conjuncts(filters: Sequence[Filter]) -> list[Formula]:
    return [condition for filter_ in filters for condition in filter_.bound.conjuncts]


def _unsettled(conditions: list[Formula], verdicts: list[Verdict]) -> tuple[Filter, ...] | None:
    """Return the conditions that rows must still be asked, or None if one of them never holds."""
    if Verdict.NEVER in verdicts:
        return None
    pairs = zip(conditions, verdicts, strict=True)
    return tuple(Filter(each.text, formula=each) for each, v in pairs if v == Verdict.MAYBE)


def _passing(filters: Sequence[Filter], rows: Rows) -> pa.Array:
    tests = [condition.mask for condition in _conjuncts(filters)]
    return tests[0](rows) if len(tests) == 1 else all_of(tests, rows, null_fails=True)


def _filters(where: object) -> tuple[Filter, ...]:
    return tuple(map(Filter, _texts("where", where)))


def _texts(option: str, value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    texts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise UsageError(f"{option} must be text or a list of texts, not {value!r:.80}.")
    return tuple(map(str, texts))
