"""The errors that input can cause, and the wording that messages share."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from urllib.parse import quote, unquote

_WEB = ("http://", "https://")
# `urlsplit` would cut a password at a / ? or #, which people seldom escape.
_URL = re.compile(
    r"""(?P<start> [\w+.-]+:// )
        (?: (?P<login>
              [^/?#:\[]* : (?! \d* (?:[/?#]|$) ) [^@]* (?: @[^/?#]* )?  # No port, so a password.
            | [^/?#]*
        ) @ )?
        (?P<rest> .* )""",
    re.VERBOSE | re.DOTALL,
)
_SHORTEST_TOKEN = 6  # A shorter value in a query, as in sp=r, would match a message's own words.


class DistsketchError(Exception):
    """Something is wrong with the data, a file, an option or the cluster."""

    exit_status = 1


class UsageError(DistsketchError):
    """The call itself is wrong, whatever the data holds."""

    exit_status = 2


class MissingFileError(DistsketchError):
    """A file is not there. On a cluster, it may be that only the worker cannot see it."""


@contextmanager
def prefixed(where: str) -> Iterator[None]:
    """Begin the message of any `DistsketchError` in this block with where it arose."""
    try:
        yield
    except DistsketchError as error:
        raise type(error)(f"{where} {error}") from None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice, or nothing if none is near."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lowercase, n=1)
    return f" Did you mean '{by_lowercase[nearest[0]]}'?" if nearest else ""


def public_url(url: str) -> str:
    """Return a URL, or a chain of them, without any user, password or query."""
    return "::".join(_without_secrets(link)[0] for link in _links(url))


def redact(text: str, urls: Iterable[str] = (), secrets: Iterable[str] = ()) -> str:
    """Remove credentials from a library's message, given the URLs and secrets that it was handed.

    A URL that the library made itself is taken to end at the first space.
    """
    parts = [part for url in urls for link in _links(url) for part in _without_secrets(link)[1]]
    spellings = {
        spelling
        for secret in filter(None, [*secrets, *parts])
        for spelling in (secret, unquote(secret), quote(secret, safe=""), repr(secret)[1:-1])
    }
    for secret in sorted(spellings, key=len, reverse=True):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", text)
    return re.sub(r"\w+://\S*[^\s'\").,]", lambda url: public_url(url[0]), text)


def _links(url: str) -> list[str]:
    """Cut a chain such as `zip://a::s3://b/c.zip`. A web address is always its last link."""
    first, *rest = re.split(r"::(?=[\w+.-]+(?:://|::))", url, maxsplit=1)
    return [url] if not rest or first.lower().startswith(_WEB) else [first, *_links(rest[0])]


def _without_secrets(link: str) -> tuple[str, list[str]]:
    """Return one URL as it may be shown, and the secrets that were in it."""
    if not (parts := _URL.fullmatch(link)):
        return link, []
    start, login, rest = parts["start"], parts["login"] or "", parts["rest"]
    if start.lower().startswith(_WEB):
        path, *queries = re.split("[?#]", rest, maxsplit=1)
    else:  # Here ? is also a glob's wildcard, and # a letter like any other.
        path, *queries = re.split(r"\?(?=[^/]*=)", rest, maxsplit=1)
    values = [pair.partition("=")[2] for query in queries for pair in query.split("&")]
    secrets = [*queries, *(value for value in values if len(value) >= _SHORTEST_TOKEN)]
    if start.startswith(("abfs", "wasb")) and ":" not in login:  # That is a container's name.
        return f"{start}{login and login + '@'}{path}", secrets
    return start + path, [*secrets, login.partition(":")[2]]


def visible(text: str) -> str:
    """Write control and direction-changing characters as escapes, so that none acts on a screen."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def count(number: int, noun: str) -> str:
    """Spell out a count: '1 file', '2,000 files'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
