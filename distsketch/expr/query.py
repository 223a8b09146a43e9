"""Which columns and rows a job reads, and how to take them from a batch."""

import logging
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distsketch.errors import DistsketchError, UsageError
from distsketch.expr import implications
from distsketch.expr.filters import Condition, Filter, parse_filter
from distsketch.expr.formula import Formula, with_elements
from distsketch.expr.names import Scope, TypesOf, is_name, mentioned_names
from distsketch.expr.rows import Rows, all_of
from distsketch.expr.values import is_true
from distsketch.keys.headings import split_alias

_log = logging.getLogger("distsketch")

Columns = Mapping[str, pa.Array]
# For each column or term, its types, each with a file that has it.
TypesByName = Mapping[str, Mapping[pa.DataType, str]]


class Batch(NamedTuple):
    source: str  # For messages.
    keys: list[pa.Array]
    weights: pa.Array | None
    # Which rows are in the side before, and which in the side after. A row may be in both.
    sides: tuple[NDArray[np.bool_], ...] | None = None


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
        self, names: Iterable[str], source: str, types_of: TypesOf | None = None
    ) -> "Query":
        """Bind each text to the columns of a source, and refuse any that cannot be computed."""
        schema = Scope(tuple(dict.fromkeys(names)), source, types_of)
        if self.needs_key and not self.key:
            raise UsageError(
                f"Name the key with --key. The columns of {source} are: {schema.listing}."
            )
        terms = {text: _resolved_term("key", text, schema) for text in self.key}
        if self.weight is not None and self.weight not in terms:
            terms[self.weight] = _resolved_term("weight", self.weight, schema)
        query = replace(self._with_filters(lambda f: f.resolved(schema)), terms=terms)
        if self.key and not query.columns:
            raise UsageError(f"The key '{self.key[0]}' is a constant, and nothing reads a column.")
        if self.terms is None:  # A query that is resolved again has given its notes.
            _tell_doubts(query.filters, schema)
        return query

    def partitioned_by(self, names: Container[str]) -> "Query":
        """Mark the simple filters on partition columns."""

        def marked(filter_: Filter) -> Filter:
            if isinstance(filter_, Condition):
                return replace(filter_, of_folders=filter_.column in names)
            return filter_

        return self._with_filters(marked)

    def result_types(self, types: TypesByName) -> dict[str, dict[pa.DataType, str]]:
        """Check the filters against the types of the columns, and return those of the terms."""
        for filter_ in self.filters:
            if isinstance(filter_, Condition):
                _check_condition(filter_, types[filter_.column])
            elif filter_.formula:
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

    def may_need(self, test: implications.Test) -> bool:
        """Whether any of some rows may be needed, given a test of each piece of each filter."""

        def may_pass_all(filters: Sequence[Filter]) -> bool:
            return all(implications.may_pass(filter_, test) for filter_ in filters)

        return may_pass_all(self.where) and (not self.sides or any(map(may_pass_all, self.sides)))

    def may_pass(self, test: Callable[[Condition], bool]) -> bool:
        """As `may_need`, for a test that knows only simple conditions."""

        def test_piece(filter_: Filter) -> bool:
            conditions = implications.as_conditions(filter_)
            return conditions is None or any(map(test, conditions))

        return self.may_need(test_piece)

    def passing(self, columns: Columns) -> pa.Array | None:
        """Return which rows pass `where`, or None if all do. Null does not pass."""
        return _passing(self.where, Rows.of(columns)) if self.where else None

    def wanted(self, columns: Columns) -> pa.Array | None:
        """Return which rows pass `where` and a side, or None if all do. Null does not pass."""
        if not self.sides:
            return self.passing(columns)

        def in_a_side(rows: Rows) -> pa.Array:
            return pc.or_kleene(*(_passing(side, rows) for side in self.sides))

        tests = [*(filter_.passes for filter_ in self.where), in_a_side]
        return all_of(tests, Rows.of(columns), null_fails=True)

    def batch(self, columns: Columns, source: str, passed: pa.Array | None = None) -> Batch:
        """Filter the columns, and compute the key and the weight.

        `passed` is what `wanted` gave for these rows, if the caller has asked already.
        """
        try:
            return self._batch(columns, source, self.wanted(columns) if passed is None else passed)
        except DistsketchError as error:
            raise type(error)(f"{source}: {error}") from None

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
        weights = None if self.weight is None else arrays.pop()
        return Batch(source, arrays, weights, tuple(sides) or None)

    @property
    def _term_texts(self) -> list[str]:
        return [*self.key] if self.weight is None else [*self.key, self.weight]

    @property
    def _term_columns(self) -> list[str]:
        meanings = (self._term(text).meaning for text in self._term_texts)
        return [name for m in meanings for name in ([m] if isinstance(m, str) else m.columns)]

    def _term(self, text: str) -> Term:
        return (self.terms or {}).get(text) or Term(text, text)

    def _with_filters(self, change: Callable[[Filter], Filter]) -> "Query":
        sides = tuple(tuple(map(change, side)) for side in self.sides)
        return replace(self, where=tuple(map(change, self.where)), sides=sides)


def _resolved_term(role: str, text: str, schema: Scope) -> Term:
    """A column with just that name wins over any other reading of the text."""
    if name := schema.find(text):
        return Term(name, text)
    expression, alias = split_alias(text)
    if name := schema.find(expression.strip()):
        return Term(name, alias or text)
    if is_name(expression):
        raise schema.unknown(expression)
    with schema.or_mistyped(expression):
        formula = Formula.of(role, text, schema, expression)
    return Term(formula, alias or text)


def _tell_doubts(filters: Sequence[Filter], schema: Scope) -> None:
    """Tell the user of each simple filter whose value may have been meant as SQL."""
    for filter_ in filters:
        if isinstance(filter_, Condition) and (doubt := filter_.doubt(schema)):
            _log.warning(doubt)


def _passing(filters: Sequence[Filter], rows: Rows) -> pa.Array:
    if len(filters) == 1:
        return filters[0].passes(rows)
    return all_of([filter_.passes for filter_ in filters], rows, null_fails=True)


def _check_condition(condition: Condition, types: Mapping[pa.DataType, str]) -> None:
    for type_, file in types.items():
        try:
            condition.mask(pa.nulls(0, type_))
        except DistsketchError as error:
            raise type(error)(f"{file}, column '{condition.column}': {error}") from None


def _filters(where: object) -> tuple[Filter, ...]:
    return tuple(map(parse_filter, _texts("where", where)))


def _texts(option: str, value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    texts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise UsageError(f"{option} must be text or a list of texts, not {value!r:.80}.")
    return tuple(map(str, texts))
