"""What a command delivers, and what the forms of all results share."""

import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distsketch.errors import visible
from distsketch.results.screen import Screen

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Forms:
    """A result in each format. Only the one that is asked for is made."""

    table: Callable[[Screen], str]
    json: Callable[[], bytes]
    csv: Callable[[], bytes]
    parquet: Callable[[], bytes]
    html: Callable[[dict[str, str]], str]  # Given the command and its inputs, by name.
    size: str  # What was written, as in "20 keys".
    caveat: str = ""  # What the table says at its foot, and must be told with any other format.
    notes: Sequence[str] = ()
    status: int = 0  # The exit status.


def parquet_bytes(table: pa.Table, facts: Mapping[str, Any]) -> bytes:
    """Write a table, with the facts that are not rows in its metadata."""
    import pyarrow.parquet as pq

    sink = io.BytesIO()
    pq.write_table(table.replace_schema_metadata({"distsketch": json.dumps(facts)}), sink)
    return sink.getvalue()


def csv_bytes(table: pa.Table) -> bytes:
    """Write a table whose text is already `inert`."""
    import pyarrow.csv

    sink = io.BytesIO()
    pyarrow.csv.write_csv(table.rename_columns([inert(name) for name in table.column_names]), sink)
    return sink.getvalue()


def inert(text: str | None) -> str | None:
    """Return text that neither a spreadsheet nor a terminal will run."""
    if text is None:
        return None
    escaped = _CONTROL.sub(lambda match: visible(match[0]), text)
    return f"'{escaped}" if _FORMULA.match(text) else escaped
