"""An expression's words, checked and marked before sqlglot parses them."""

import re
from collections.abc import Sequence

from sqlglot.dialects import DuckDB
from sqlglot.errors import TokenError
from sqlglot.tokens import Token, TokenType

from distsketch.expr.columns import find_column
from distsketch.expr.names import CLOCK_WORDS, GRAMMAR, MOST_CHARACTERS
from distsketch.expr.tree import ExpressionError

MOST_NESTED = 20  # Brackets and CASEs. Each costs the parser about 25 of Python's 1,000 frames.

# sqlglot rewrites the calls that it knows into forms of its own, which change between its
# versions. With this before its name, a call keeps the name and the arguments that were written.
CALL_PREFIX = "distsketch_call_"
_OWN_SYNTAX = frozenset(["cast", "try_cast", "trim", "substring"])
_QUOTED = (TokenType.STRING, TokenType.IDENTIFIER)
_SIGNS = (TokenType.NOT, TokenType.DASH, TokenType.PLUS)
_AFTER_A_TYPE = (TokenType.L_BRACKET, TokenType.L_BRACE)
_BEFORE_A_TYPE = (TokenType.DCOLON, TokenType.ALIAS)


def tokens_of(text: str, columns: Sequence[str]) -> list[Token]:
    """Split an expression into tokens. Raises ExpressionError for one that is out of bounds."""
    if len(text) > MOST_CHARACTERS:
        raise ExpressionError(f"it is longer than {MOST_CHARACTERS:,} characters", MOST_CHARACTERS)
    if undecoded := re.search("[\ud800-\udfff]", text):
        raise ExpressionError("it is not valid UTF-8", undecoded.start())
    try:
        tokens: list[Token] = DuckDB().tokenize(text)
    except TokenError:
        opened = max(text.rfind(mark) for mark in ("'", '"', "/*", "$"))
        raise ExpressionError("a quote or a comment is not closed", max(opened, 0)) from None
    if not tokens:
        raise ExpressionError("it is empty", 0)
    _check_nesting(tokens)
    _rewrite_extract(tokens)
    for before, token, after in zip([None, *tokens], tokens, [*tokens[1:], None], strict=False):
        if token.token_type not in _QUOTED:
            _check_word(token)
            _mark(before, token, after, columns)
    return tokens


def _check_nesting(tokens: Sequence[Token]) -> None:
    """Check that brackets pair up, and that the parser will not recurse too far."""
    opened: list[Token] = []
    signs = 0  # In a row, as in `not not x`.
    for token in tokens:
        kind = token.token_type
        signs = signs + 1 if kind in _SIGNS else 0
        if kind in (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.L_BRACE, TokenType.CASE):
            opened.append(token)
        elif kind == TokenType.END and opened and opened[-1].token_type == TokenType.CASE:
            opened.pop()
        elif kind in (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE):
            if not opened:
                raise ExpressionError("this bracket closes nothing", token.start)
            if opened[-1].token_type == TokenType.CASE:
                break
            opened.pop()
        if len(opened) + signs > MOST_NESTED:
            raise ExpressionError(f"it is nested more than {MOST_NESTED} deep", token.start)
    if opened:
        is_case = opened[-1].token_type == TokenType.CASE
        problem = "this CASE has no END" if is_case else "this bracket is not closed"
        raise ExpressionError(problem, opened[-1].start)


def _rewrite_extract(tokens: Sequence[Token]) -> None:
    """Turn `extract(year from x)` into the plain call `date_part('year', x)`."""
    for start in range(len(tokens) - 3):
        name, bracket, part, from_ = tokens[start : start + 4]
        is_call = name.token_type not in _QUOTED and bracket.token_type == TokenType.L_PAREN
        if is_call and name.text.lower() == "extract" and from_.token_type == TokenType.FROM:
            name.text, part.token_type, from_.token_type = (
                "date_part",
                TokenType.STRING,
                TokenType.COMMA,
            )


def _check_word(token: Token) -> None:
    word = token.text.lower()
    if word == "select":
        raise ExpressionError("a subquery is not allowed: an expression sees one row", token.start)
    if word == "over":
        raise ExpressionError("a window is not allowed: an expression sees one row", token.start)
    if word == ";":
        raise ExpressionError("an expression has no ';'", token.start)
    if word in CLOCK_WORDS:
        raise ExpressionError(
            f"{word} would differ at each reading. Write the value, as in '2024-02-01'",
            token.start,
        )


def _mark(before: Token | None, token: Token, after: Token | None, columns: Sequence[str]) -> None:
    """Mark a call by its prefix, and a column such as `order` or `values` as no keyword."""
    word = token.text.lower()
    if not word.isidentifier() or word in GRAMMAR:
        return
    if before and before.token_type in _BEFORE_A_TYPE:
        return
    if after and after.token_type == TokenType.L_PAREN:
        if word not in _OWN_SYNTAX:
            token.token_type, token.text = TokenType.VAR, CALL_PREFIX + word
        return
    if after and after.token_type in _AFTER_A_TYPE:
        # sqlglot would try `array[` as a type and then as a value, and so twice at each depth.
        token.token_type = TokenType.IDENTIFIER
        return
    is_syntax = after and (after.token_type == TokenType.STRING or after.text.lower() == "zone")
    is_keyword = (
        token.token_type != TokenType.VAR or word.upper() in DuckDB.Parser.NO_PAREN_FUNCTION_PARSERS
    )
    if is_keyword and not is_syntax and find_column(token.text, columns):
        token.token_type = TokenType.IDENTIFIER
