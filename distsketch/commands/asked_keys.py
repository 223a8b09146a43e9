"""The keys that `query` and `history` are asked about, as people write them."""

import csv
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsketch.commands.request import Request
from distsketch.errors import DistsketchError, UsageError, public_url
from distsketch.folders.finder import holds_sketches
from distsketch.keys.kinds import KeyType, KeyTypes, describe, unite
from distsketch.keys.literals import parse_value
from distsketch.keys.spellings import arrow_type, python_value
from distsketch.notes import tell
from distsketch.results.key_list import KeyList
from distsketch.results.text import key_text
from distsketch.sketch.book import names_of
from distsketch.sketch.encoder import check_in_universe
from distsketch.sketch.inputs import read_keys
from distsketch.sketch.totals import Totals
from distsketch.storage.urls import is_url

# This many of a sketch's keys show whether its floats were stored in fewer than 64 bits.
_KEYS_SAMPLED = 200


@dataclass(frozen=True)
class Values:
    """Keys as Python values. Any other keys of a request are text, as results show them."""

    keys: Any


def with_all_sketches(request: Request) -> Request:
    """Take the first "keys" for sketches where they are: a shell expands `day=1[45].sketch`."""
    if isinstance(request.keys, Values):
        return request
    given = request.keys if isinstance(request.keys, list | tuple) else [request.keys]
    keys = [_as_text(key) for key in given] if request.has("keys") else []
    sketches = list(request.sketches)
    while keys and _names_sketches(keys[0], request):
        sketches.append(keys.pop(0))
    if len(sketches) > len(request.sketches):
        tell(f"The first {len(sketches):,} arguments are taken for sketches, not keys.")
    if misplaced := [key for key in keys if key.endswith(".sketch")]:
        tell(
            f"'{public_url(misplaced[0])}' is taken for a key. Sketches come first, and must exist."
        )
    return replace(request, sketches=sketches, keys=keys)


def read(given: Values | Sequence[str], totals: Totals) -> KeyList:
    """Read keys of the kind that a sketch has. Raises `DistsketchError` for one of another kind."""
    contents = totals.contents

    def key_list(values: Any) -> KeyList:
        batch = read_keys(values).by_row()
        check_in_universe(batch, contents.parameters.universe_bits)
        names = tuple(names_of(batch.spell(np.arange(len(batch)))))
        return KeyList(batch.types, batch.indices.copy(), names)

    if isinstance(given, Values):
        keys = key_list(given.keys)
        if any(type_.kind == "float" for type_ in keys.types):
            rows = [value if isinstance(value, tuple) else (value,) for value in keys.python()]
            keys = key_list(_as_stored(rows, totals))
    else:
        keys = key_list(_as_stored([_key(text, contents.key_types) for text in given], totals))
    types = unite(contents.key_types, keys.types) if len(keys) else contents.key_types
    return replace(keys, types=types or (KeyType("integer"),))


def _as_stored(keys: list[tuple[Any, ...]], totals: Totals) -> list[tuple[Any, ...]]:
    """Round floats as the sketch's were. In 32 bits, 0.1 is the key 0.10000000149011612."""
    contents, types = totals.contents, totals.contents.key_types
    floats = [column for column, type_ in enumerate(types) if type_.kind == "float"]
    if not floats:
        return keys
    known = contents.ledger.indices if len(contents.ledger) else totals.indices
    names = [name for name in totals.names(known[:_KEYS_SAMPLED]) if name]
    widths = {c: _width([python_value(types[c], name[c]) for name in names]) for c in floats}
    return [
        tuple(_rounded(value, widths.get(column)) for column, value in enumerate(key))
        for key in keys
    ]


def _width(values: Sequence[float | None]) -> type[np.floating[Any]] | None:
    """Return the narrow type that explains a sample of floats, if one does.

    It must hold them all, and some must have the long tail of digits that widening leaves.
    Halves and quarters alone could be of any width.
    """
    sample = np.array([value for value in values if value is not None], float)
    for width in (np.float16, np.float32):
        with np.errstate(over="ignore"):
            narrow = sample.astype(width)
        if np.array_equal(narrow, sample, equal_nan=True) and any(
            len(repr(float(value))) > len(str(value)) + 3 for value in narrow
        ):
            return width
    return None


def _rounded(value: Any, width: type[np.floating[Any]] | None) -> Any:
    if width is None or not isinstance(value, float):
        return value
    with np.errstate(over="ignore"):
        narrow = float(width(value))
    return narrow if np.isfinite(narrow) else value


def _as_text(key: Any) -> str:
    """A job file may give a key as a number, a date or a list."""
    return json.dumps(key, default=str) if isinstance(key, list | bool) else str(key)


def _names_sketches(text: str, request: Request) -> bool:
    """Only a key that ends in .sketch is looked for in a store: keys are often URLs."""
    if not text or "\0" in text:
        return False
    # After a file, a plain word is a key, whatever folders the working directory has.
    follows_a_folder = _is_local_folder(str(request.sketches[0])) and _is_local_folder(text)
    if not text.endswith(".sketch") and not follows_a_folder:
        return False
    if is_url(text) and text.partition("://")[0] != str(request.sketches[0]).partition("://")[0]:
        return False
    try:
        return holds_sketches([text], request.storage_options)
    except DistsketchError:
        return False


def _is_local_folder(text: str) -> bool:
    return not is_url(text) and os.path.isdir(text)


def _key(text: str, types: KeyTypes) -> tuple[Any, ...]:
    """Read a key as results show it."""
    types = types or (KeyType("text"),)
    parts = _parts(text) if len(types) > 1 else [_part(text)]
    try:
        if len(parts) != len(types):
            raise DistsketchError(f"'{text}' is not {len(types)} values, as a,b or a JSON list")
        return tuple(_value(part, type_) for part, type_ in zip(parts, types, strict=True))
    except DistsketchError as error:
        raise UsageError(f"The keys of this sketch are {describe(types)}: {error}.") from None


def _parts(text: str) -> list[str | None]:
    try:
        values = json.loads(text, parse_float=str, parse_int=str) if text.startswith("[") else None
    except ValueError:
        values = None
    if values is None:
        return [_part(part) for part in next(csv.reader([text]), [])]
    return [value if isinstance(value, str | None) else json.dumps(value) for value in values]


def _part(text: str) -> str | None:
    """Undo the quotes that a table puts around text that would look like something else."""
    if len(text) > 1 and text[0] == '"' and key_text(text[1:-1]) == text:
        return text[1:-1]
    return None if text == "null" else text


def _value(text: str | None, type_: KeyType) -> Any:
    if text is None or type_.kind == "null":
        return text
    text = "0x" + text.removeprefix("0x") if type_.kind == "binary" else text
    value = parse_value(text, arrow_type(type_))
    if type_.kind == "float":
        return value[0].as_py()
    if type_.kind != "integer":
        return value[0]
    if (number := value[0].as_py()) != int(number):
        raise DistsketchError(f"'{text}' is not a whole number")
    return int(number)
