"""Which columns of two tables are compared with which, given --id, --ignore and --rename."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from distsketch.errors import UsageError, did_you_mean
from distsketch.expr.columns import find_column
from distsketch.results.text import listed
from distsketch.rows.numbers import MOST_PLACES

_COLUMNS_LISTED, _COLUMNS_NAMED = 60, 8  # In an error, and in a note.


@dataclass(frozen=True)
class Matching:
    pairs: dict[str, str]  # From each compared column's name in BEFORE to its name in AFTER.
    unmatched: dict[str, list[str]]  # The columns that only one side has, unless ignored.

    def before_name(self, option: str, name: str) -> str:
        """Return BEFORE's name for a compared column, given either side's."""
        by_after = {after: before for before, after in self.pairs.items()}
        if (found := find_column(name, self.pairs)) is not None:
            return found
        if (found := find_column(name, by_after)) is not None:
            return by_after[found]
        for side, names in self.unmatched.items():
            if find_column(name, names) is not None:
                raise UsageError(
                    f"{option}: only {side.upper()} has the column '{name}'. If the other side "
                    "has it under another name, add --rename OLD=NEW."
                )
        raise unknown_column(option, name, self.pairs, "the columns that are compared")


def renames_of(given: object) -> dict[str, str]:
    """Read --rename: texts such as OLD=NEW or, from Python, a mapping of OLD to NEW."""
    if isinstance(given, Mapping):
        pairs = [list(pair) for pair in given.items()]
    else:
        texts = given if isinstance(given, list | tuple) else [] if given is None else [given]
        pairs = [text.split("=", 1) if isinstance(text, str) else [text] for text in texts]
    for pair in pairs:
        if len(pair) != 2 or not all(isinstance(name, str) and name for name in pair):
            raise UsageError(f"--rename takes OLD=NEW, not {'='.join(map(str, pair))!r:.80}.")
    renames = dict(pairs)
    if len(set(renames.values())) < len(pairs):
        raise UsageError("--rename gives one column two names. Name each column once.")
    return renames


def checked_places(places: int | None) -> int | None:
    if places is not None and not 0 <= places <= MOST_PLACES:
        raise UsageError(f"--round takes 0 to {MOST_PLACES} decimal places, not {places}.")
    return places


def match(
    before: Sequence[str], after: Sequence[str], renames: Mapping[str, str], ignore: Sequence[str]
) -> Matching:
    """Pair renamed columns, then those of one name, then those of one name in another case."""
    pairs: dict[str, str] = {}
    for old, new in renames.items():
        pairs[_required(old, before, "BEFORE")] = _required(new, after, "AFTER")
    free = dict.fromkeys(name for name in after if name not in pairs.values())
    for name in before:
        if name in free and name not in pairs:
            pairs[name] = name
            del free[name]
    for name in before:
        if name not in pairs and (found := find_column(name, free)) is not None:
            pairs[name] = found
            del free[found]
    ignored_before = {find_column(name, before) for name in ignore}
    ignored_after = {find_column(name, after) for name in ignore}
    kept = [name for name in before if name not in ignored_before]
    return Matching(
        {name: pairs[name] for name in kept if name in pairs and pairs[name] not in ignored_after},
        {
            "before": [name for name in kept if name not in pairs],
            "after": [name for name in free if name not in ignored_after],
        },
    )


def unknown_column(option: str, name: str, names: Collection[str], where: str) -> UsageError:
    first = ", ".join(list(names)[:_COLUMNS_LISTED])
    more = ", …" if len(names) > _COLUMNS_LISTED else ""
    hint = did_you_mean(name, names)
    if "," in name and all(find_column(part.strip(), names) for part in name.split(",")):
        hint = f" For several columns, repeat {option}."
    return UsageError(
        f"{option}: there is no '{name}' among {where}.{hint} They are: {first}{more}."
    )


def named(names: Sequence[str]) -> str:
    """Name some columns in a note."""
    return listed([f"'{name}'" for name in names], most=_COLUMNS_NAMED)


def _required(name: str, names: Sequence[str], side: str) -> str:
    found = find_column(name, names)
    if found is None:
        raise unknown_column("--rename", name, names, f"the columns of {side}")
    return found
