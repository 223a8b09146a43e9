"""The options that commands share."""

import json
from typing import Annotated, Any

from typer import Argument, Option

from distsketch import defaults
from distsketch.errors import UsageError

Datasets = Annotated[
    list[str], Argument(metavar="DATASET", help="Parquet files, folders, globs or URLs.")
]
Sketches = Annotated[
    list[str], Argument(metavar="SKETCH", help="Sketch files, folders of them, globs or URLs.")
]
OneSketch = Annotated[str, Argument(metavar="SKETCH", help="A sketch file or its URL.")]
Key = Annotated[
    list[str] | None,
    Option(
        "--key",
        metavar="COL",
        help="A column, or a field such as user.id. Repeat it for a key of several columns.",
    ),
]
Weight = Annotated[
    str | None,
    Option("--weight", metavar="COL", help="The column to sum. Without it, rows are counted."),
]
Where = Annotated[
    list[str] | None,
    Option(
        "--where",
        metavar="FILTER",
        help="Such as 'year>=1990', sex=F or 'id is not null'. Repeat it for AND.",
    ),
]
K = Annotated[
    int | None,
    Option(
        "-k",
        metavar="K",
        help=f"How many heavy keys to size the sketch for. [default: {defaults.K}, or a larger -n]",
    ),
]
Epsilon = Annotated[
    float | None,
    Option(
        "--epsilon",
        metavar="E",
        help=f"Above 0, up to 1. Lower is more accurate and larger. [default: {defaults.EPSILON}]",
    ),
]
Seed = Annotated[
    int | None,
    Option(
        "--seed",
        metavar="N",
        help=f"Only sketches with one seed combine. [default: {defaults.SEED}]",
    ),
]
Scheme = Annotated[
    str | None,
    Option(
        "--scheme",
        metavar="NAME",
        help=f"fast, or paper for the construction as published. [default: {defaults.SCHEME}]",
    ),
]
Rows = Annotated[int, Option("-n", metavar="N", help="How many keys to show.")]
Exact = Annotated[
    bool, Option("--exact", help="Read the data again, for the exact totals of the keys found.")
]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="NAME",
        help="table, json, csv, parquet or html. [default: from the ending of -o, else table]",
    ),
]
TableOrJson = Annotated[str, Option("--format", metavar="NAME", help="table or json.")]
Output = Annotated[
    str | None,
    Option(
        "-o", "--output", metavar="FILE", help="Write to a file or URL, not to standard output."
    ),
]
SketchOutput = Annotated[
    str, Option("-o", "--output", metavar="FILE", help="The sketch file or URL to write.")
]
Minus = Annotated[
    list[str] | None,
    Option(
        "--minus",
        metavar="SKETCH",
        help="A sketch, folder or quoted glob to subtract. May be repeated.",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler",
        metavar="ADDRESS",
        help="The address of a Dask scheduler. [default: from Dask's configuration]",
    ),
]
Workers = Annotated[
    int | None,
    Option(
        "--workers",
        metavar="N",
        help="Start a local cluster of N processes. [default: threads in this process]",
    ),
]
Storage = Annotated[
    list[str] | None,
    Option(
        "--storage-option",
        metavar="NAME=VALUE",
        help="An option for URLs, such as anon=true. May be repeated.",
    ),
]


def storage_options(pairs: list[str] | None) -> dict[str, Any]:
    """Read NAME=VALUE pairs. true, false and JSON objects are read as such; the rest stay text."""
    options = {}
    for pair in pairs or []:
        name, equals, value = pair.partition("=")
        try:
            if not equals:
                raise ValueError
            is_json = value in ("true", "false") or value.startswith("{")
            options[name] = json.loads(value) if is_json else value
        except ValueError:  # The value may be a secret, so it is not quoted back.
            raise UsageError(
                "--storage-option takes NAME=VALUE, with text, true, false or JSON."
            ) from None
    return options


def wants_json(format_: str) -> bool:
    if format_ not in ("table", "json"):
        raise UsageError(f"--format must be table or json, not '{format_}'.")
    return format_ == "json"
