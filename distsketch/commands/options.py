"""Every option, declared once for the command line, job files and Python.

This module imports nothing heavy, so that --help starts at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any

from distsketch import defaults
from distsketch.sources.text.options import TextOptions


class Kind(Enum):
    """What an option holds. The value says so in the message about a wrong one."""

    TEXT = "text"
    TEXTS = "text, or a list of texts"
    SOURCES = "a path, or a list of paths"  # In Python, also tables and sketches.
    WHOLE = "a whole number"
    NUMBER = "a number"
    SIZE = "a size, such as 500MB"  # Once it is checked, a number of bytes.
    SWITCH = "true or false"
    TABLE = "a table of names and values"
    OBJECT = "a Python object"


@dataclass(frozen=True)
class Option:
    """How an option is written, and which commands take it."""

    kind: Kind
    commands: frozenset[str]
    flags: tuple[str, ...]  # None for an argument, or for an option that only Python has.
    metavar: str
    help: str


def _option(kind: Kind, commands: str, usage: str = "", help: str = "", default: Any = None) -> Any:
    """Declare a field of `Options`. `usage` is its flags and its placeholder, as in -n N."""
    flags = tuple(word for word in usage.split() if word.startswith("-"))
    metavar = "".join(word for word in usage.split() if word not in flags)
    option = Option(kind, frozenset(commands.split()), flags, metavar, help)
    default = {Kind.TEXTS: (), Kind.SOURCES: (), Kind.SWITCH: False}.get(kind, default)
    return field(default=default, metadata={"option": option})


_ENCODING = "top diff encode"
_READING = f"{_ENCODING} decode compare explain"
_RANKING = "top diff decode"
_OF_FOLDERS = "diff decode query history merge"
_SHOWING = f"{_RANKING} compare history query explain"
_ALL = f"{_SHOWING} encode merge"


@dataclass(frozen=True, eq=False, repr=False)  # No repr: storage options may hold secrets.
class Options:
    """The options of one command. None, or nothing in a list, means that one was not given."""

    command: str

    datasets: Any = _option(
        Kind.SOURCES,
        "top encode",
        "DATASET",
        "Parquet, CSV or JSON Lines files, folders, globs, URLs or tables, or - for a pipe.",
    )
    before: Any = _option(
        Kind.SOURCES, "diff compare explain", "BEFORE", "A dataset, or sketch files."
    )
    after: Any = _option(
        Kind.SOURCES, "diff compare explain", "AFTER", "A dataset, or sketch files."
    )
    sketches: Any = _option(
        Kind.SOURCES,
        "merge decode query history",
        "SKETCH",
        "Sketch files, folders of them, globs or URLs.",
    )
    keys: Any = _option(
        Kind.OBJECT,
        "query history",
        "KEY",
        "Keys as results show them. For several columns, Mary,F or a JSON list.",
    )
    minus: Any = _option(
        Kind.SOURCES,
        "merge decode",
        "--minus SKETCH",
        "A sketch, folder or quoted glob to subtract. May be repeated.",
    )
    data: Any = _option(
        Kind.SOURCES,
        "decode",
        "--data DATASET",
        "The data behind the sketches, to name keys and for --exact. May be repeated.",
    )

    key: Sequence[str] = _option(
        Kind.TEXTS,
        f"{_ENCODING} decode explain",
        "--key COL",
        "A column, a field such as user.id, or a SQL expression. Repeat it for several.",
    )
    weight: str | None = _option(
        Kind.TEXT,
        f"{_ENCODING} decode explain",
        "--weight COL",
        "The column or expression to sum. Without it, rows are counted.",
    )
    over: str | None = _option(
        Kind.TEXT,
        "explain",
        "--over COL",
        "Explain the rate sum(weight) / sum(COL). With --over 1, that is the mean weight.",
    )
    depth: int = _option(
        Kind.WHOLE, "explain", "--depth N", "The most dimensions in a segment.", defaults.DEPTH
    )
    where: Sequence[str] = _option(
        Kind.TEXTS,
        _ALL,
        "--where FILTER",
        "Such as 'year>=1990', sex=F or a SQL condition. Repeat it for AND. "
        "Among the sketches that encode --by wrote, it chooses by label.",
    )
    before_where: Sequence[str] = _option(
        Kind.TEXTS,
        "diff explain",
        "--before FILTER",
        "The rows, or the sketches, of the earlier side.",
    )
    after_where: Sequence[str] = _option(
        Kind.TEXTS,
        "diff explain",
        "--after FILTER",
        "The rows, or the sketches, of the later side.",
    )
    per: str | None = _option(
        Kind.TEXT,
        _RANKING,
        "--per COL",
        "List the top keys within each value of this column or expression, or label of sketches.",
    )
    last: int | None = _option(
        Kind.WHOLE,
        _OF_FOLDERS,
        "--last N",
        "Choose the last N periods of a folder of sketches. diff holds them against the N before.",
    )
    matched: bool = _option(
        Kind.SWITCH,
        _OF_FOLDERS,
        "--matched",
        "Leave out each member of a folder, such as a site, that lacks one of the chosen periods.",
    )
    by: str | None = _option(
        Kind.TEXT,
        "encode",
        "--by COL",
        "Keep a sketch for each value of this column or expression, in the folder -o. "
        "Only files that are new or changed are read.",
    )
    dropped: str | None = _option(
        Kind.TEXT,
        "encode",
        "--dropped HOW",
        "With --by: keep or forget the rows of a file that has left the data. Where new files seem "
        "to hold those rows, keep stops, match counts them once, and add counts both. "
        "The folder remembers it. [default: stop and ask, where it matters]",
    )
    overwritten: str | None = _option(
        Kind.TEXT,
        "encode",
        "--overwritten HOW",
        "With --by: keep or forget the rows of a file's earlier version. "
        "The folder remembers it. [default: forget with --dropped forget, else stop and ask]",
    )

    input_format: str | None = _option(
        Kind.TEXT,
        _READING,
        "--input-format NAME",
        "csv or jsonl, for a pipe and for files with other endings; raw-tsv for tabs with no "
        "quoting. [default for a pipe: csv]",
    )
    encoding: str | None = _option(
        Kind.TEXT, _READING, "--encoding NAME", "Of text files, such as cp1252. [default: utf-8]"
    )
    decimal: str | None = _option(
        Kind.TEXT, _READING, "--decimal MARK", "A comma, where CSV has numbers such as 1.234,5."
    )

    rows: bool = _option(
        Kind.SWITCH, "encode", "--rows", "Sketch whole rows, as a side for compare."
    )
    id: Sequence[str] = _option(
        Kind.TEXTS,
        "compare encode",
        "--id COL",
        "A column that identifies a row, so that a change is told from a removal. May be repeated.",
    )
    ignore: Sequence[str] = _option(
        Kind.TEXTS, "compare encode", "--ignore COL", "A column not to compare. May be repeated."
    )
    rename: Any = _option(
        Kind.OBJECT,
        "compare encode",
        "--rename OLD=NEW",
        "A column that BEFORE calls OLD and AFTER calls NEW. May be repeated.",
    )
    round: int | None = _option(
        Kind.WHOLE, "compare encode", "--round PLACES", "Round numbers to this many places first."
    )
    tolerance: Any = _option(
        Kind.OBJECT,
        "compare",
        "--tolerance AMOUNT",
        "Values no further apart are equal: such as 1e-6 for numbers, or 2s for times. "
        "Repeat it for both. Between two text files, 0 makes 4.1 equal 4.10.",
    )
    all: bool = _option(Kind.SWITCH, "compare", "--all", "List every difference, whatever -n is.")

    n: int = _option(
        Kind.WHOLE,
        f"{_RANKING} compare history explain",
        "-n N",
        "How many to show.",
        defaults.ROWS_SHOWN,
    )
    sign: str | None = _option(
        Kind.TEXT, _RANKING, "--sign SIGN", "List only positive, or only negative, totals."
    )
    rank: str | None = _option(
        Kind.TEXT,
        "history",
        "--rank BY",
        "With no KEY, choose keys by their total, or by their change in the last period. "
        "[default: total]",
    )
    exact: bool = _option(
        Kind.SWITCH,
        f"{_RANKING} compare",
        "--exact",
        "Give the true answer, however many passes it takes.",
    )
    fail_above: float | None = _option(
        Kind.NUMBER,
        _RANKING,
        "--fail-above AMOUNT",
        "Exit with 3 if the whole interval of a listed key is further than this from zero.",
    )
    sides: bool = _option(
        Kind.SWITCH, "diff", "--sides", "Add the totals before and after to CSV and Parquet."
    )
    output: str | None = _option(Kind.TEXT, _ALL, "-o --output FILE", "The file or URL to write.")
    format: str | None = _option(
        Kind.TEXT,
        _SHOWING,
        "--format NAME",
        "table, json, csv, parquet or html. [default: from the ending of -o, else table]",
    )

    k: int | None = _option(
        Kind.WHOLE,
        _ENCODING,
        "-k K",
        f"How many heavy keys to size the sketch for. top and diff then answer from that sketch. "
        f"[default: {defaults.K}, or a larger -n]",
    )
    epsilon: float | None = _option(
        Kind.NUMBER,
        _ENCODING,
        "--epsilon E",
        f"Above 0, up to 1. Lower is more accurate and larger. [default: {defaults.EPSILON}]",
    )
    seed: int | None = _option(
        Kind.WHOLE,
        _ENCODING,
        "--seed N",
        f"Only sketches with one seed combine. [default: {defaults.SEED}]",
    )
    scheme: str | None = _option(
        Kind.TEXT,
        _ENCODING,
        "--scheme NAME",
        f"fast, or paper for the paper's construction. [default: {defaults.SCHEME}]",
    )
    universe_bits: int | None = _option(Kind.WHOLE, _ENCODING)

    memory: int | None = _option(
        Kind.SIZE,
        f"{_RANKING} compare explain",
        "--memory SIZE",
        "What one process may hold for totals and differences. Less can take more passes. "
        "[default: 1GB, or less on small workers]",
    )
    client: Any = _option(Kind.OBJECT, _ALL)
    scheduler: str | None = _option(
        Kind.TEXT,
        _ALL,
        "--scheduler ADDRESS",
        "The address of a Dask scheduler. [default: from Dask's configuration]",
    )
    workers: int | None = _option(
        Kind.WHOLE,
        _ALL,
        "--workers N",
        "Start a local cluster of N processes. [default: threads in this process]",
    )
    storage_options: Any = _option(
        Kind.TABLE,
        _ALL,
        "--storage-option NAME=VALUE",
        "An option for URLs, such as anon=true. May be repeated.",
    )

    @property
    def text_options(self) -> TextOptions:
        """How to read text. Raises `UsageError` if one of those options is wrong."""
        return TextOptions(self.input_format, self.encoding, self.decimal, tuple(self.id))


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Options) if f.metadata}
COMMANDS = _ALL.split()
# Where a command's default is not that of the option.
OWN_DEFAULTS: dict[str, dict[str, Any]] = {"explain": {"n": defaults.CAUSES_SHOWN}}
# Where the option's help would mislead about a command.
OWN_HELP = {
    "explain": {
        "before": "A dataset that can be read again.",
        "after": "Another. Without it, --before and --after choose the sides.",
        "where": "Such as 'year>=1990', sex=F or a SQL condition. Repeat it for AND.",
        "before_where": "The rows of the earlier side.",
        "after_where": "The rows of the later side.",
    }
}


def options_of(command: str) -> dict[str, Option]:
    """Return the options that a command takes, in the order of their declaration."""
    return {name: option for name, option in OPTIONS.items() if command in option.commands}


def spelled(name: str) -> str:
    """Return an option as messages name it: by its flag, where it has one."""
    return OPTIONS[name].flags[0] if OPTIONS[name].flags else name
