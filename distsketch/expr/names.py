"""The columns that a text can refer to, found without a parser."""

import difflib
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from distsketch.errors import UsageError, did_you_mean
from distsketch.expr.columns import UnknownColumnError, find_column
from distsketch.expr.values import kind
from distsketch.keys.arrays import value_type
from distsketch.keys.headings import split_alias

TypesOf = Callable[[str], Iterable[pa.DataType]]

# Their value depends on when a job runs, so a sketch that used one could never be read again.
CLOCK_WORDS = frozenset(
    ["current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"]
)
_VALUE_WORDS = CLOCK_WORDS | {"true", "false", "null"}
# The words of SQL's own syntax. A column with such a name needs quotes.
GRAMMAR = frozenset(
    [
        "and",
        "or",
        "not",
        "in",
        "is",
        "between",
        "like",
        "ilike",
        "escape",
        "case",
        "when",
        "then",
        "else",
        "end",
        "as",
        "from",
        "for",
        "distinct",
        "null",
        "true",
        "false",
        "interval",
        "both",
        "leading",
        "trailing",
        "select",
        "over",
        "zone",
    ]
)
MOST_CHARACTERS = 10_000  # Of an expression in SQL.
_COLUMNS_LISTED = 60
_NEARLY = 0.85  # How alike, by difflib, is a slip of a letter or two in a name of two words.

_WORD = r"[^\W\d][\w$]*"
_PART = re.compile(rf'"((?:[^"]|"")*)"|({_WORD})')
_DOTTED_WORDS = re.compile(rf"{_WORD}(\.{_WORD})*")
_TOKEN = re.compile(
    rf"""'(?:[^']|'')*' | \d[\w.]* | {_WORD}\s*\(  # Text, a number or a function: not a column.
    | --[^\n]* | /\*(?s:.*?)\*/  # A comment.
    | (?P<path>(?:{_PART.pattern}) (?:\s*\.\s*(?:{_PART.pattern}))*)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Scope:
    """What is known of a source's columns when a job is planned."""

    names: tuple[str, ...]
    source: str  # For messages.
    types_of: TypesOf | None = None
    untyped: Container[str] = ()  # The columns that, if they are text, have no type of their own.

    def find(self, name: str) -> str | None:
        """Return the column that a name means, as the source spells it."""
        return find_column(name, self.names)

    def types(self, column: str) -> list[pa.DataType]:
        """Return a column's types: several if files differ, and none if they are not known."""
        types = map(value_type, self.types_of(column) if self.types_of else [])
        return [type_ for type_ in dict.fromkeys(types) if type_ != pa.null()]

    def is_untyped(self, column: str) -> bool:
        """Whether expressions read a column by its context, as `untyped.in_context` says."""
        return column in self.untyped and set(map(kind, self.types(column))) == {"text"}

    def aliased(self, own: Mapping[str, str]) -> "Scope":
        """Return a scope with other names. `own` maps each to the column that it stands for."""
        untyped = {name for name in own if own[name] in self.untyped}
        return Scope(tuple(own), self.source, lambda name: self.types(own[name]), untyped)

    @property
    def listing(self) -> str:
        more = ", …" if len(self.names) > _COLUMNS_LISTED else ""
        return ", ".join(self.names[:_COLUMNS_LISTED]) + more

    def unknown(self, name: str, hint: str = "") -> UnknownColumnError:
        """Return the error for a name that is no column. It lists those that there are."""
        hint = hint or did_you_mean(name, self.names)
        return UnknownColumnError(
            f"There is no column '{name}' in {self.source}.{hint} The columns are: {self.listing}."
        )

    @contextmanager
    def or_mistyped(self, text: str) -> Iterator[None]:
        """Where text fails as SQL but is nearly a column's name, report it as that."""
        try:
            yield
        except UsageError:
            is_list = "," in text and all(self.find(part.strip()) for part in text.split(","))
            odd_names = [name for name in self.names if not is_name(name)]
            is_near = difflib.get_close_matches(text, odd_names, cutoff=_NEARLY)
            if is_list:
                raise self.unknown(text, " For a key of several columns, repeat --key.") from None
            if is_near and not self.find(text):
                raise self.unknown(text) from None
            raise


def is_name(text: str) -> bool:
    """Whether SQL could only read this text as a column, such as `price` or `user.id`."""
    return bool(_DOTTED_WORDS.fullmatch(text)) and text.lower() not in _VALUE_WORDS


def column_sql(name: str) -> str:
    """Return a column's name as an expression has it: in quotes, where it needs them."""
    if is_name(name) and name.lower() not in GRAMMAR:
        return name
    return '"' + name.replace('"', '""') + '"'


def mentioned_names(text: str) -> list[str]:
    """Return every name that an expression may use as a column. SQL's own words are among them."""
    names = []
    for token in _TOKEN.finditer(split_alias(text[: 2 * MOST_CHARACTERS])[0]):
        if token["path"]:
            parts = [word or q.replace('""', '"') for q, word in _PART.findall(token["path"])]
            names += [".".join(parts[:length]) for length in range(len(parts), 0, -1)]
    return names
