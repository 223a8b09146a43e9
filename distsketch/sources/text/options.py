"""What a user's options and a file's name say about text."""

import codecs
import re
from dataclasses import dataclass

from distsketch.errors import UsageError

RAW_TSV = "raw-tsv"  # The format in which tabs separate fields, and a quote is a letter.
_ENDINGS = re.compile(r"(?:\.(csv|tsv|jsonl|ndjson))?(?:\.(gz|zst|bz2))?\Z")


@dataclass(frozen=True)
class TextOptions:
    """--input-format, --encoding and --decimal. Each is None if it was not given."""

    input_format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    # Columns that the job names outside its query, as --id does. They help to find a header.
    named: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.input_format not in (None, "csv", "jsonl", RAW_TSV):
            raise UsageError(
                f"--input-format is csv, jsonl or {RAW_TSV}, not {self.input_format!r:.80}."
            )
        if self.decimal not in (None, ".", ","):
            raise UsageError(f"--decimal is '.' or ',', not {self.decimal!r:.80}.")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise UsageError(f"--encoding: there is no encoding {self.encoding!r:.80}.") from None

    @property
    def other_encoding(self) -> str | None:
        """The standard name of the encoding, unless that is UTF-8."""
        name = codecs.lookup(self.encoding or "utf-8").name
        return None if name in ("utf-8", "utf-8-sig") else name

    @property
    def stamp(self) -> str:
        """What to add to a file's stamp, as these options change what its bytes mean."""
        raw = RAW_TSV if self.input_format == RAW_TSV else None
        meanings = (self.other_encoding, self.decimal, raw)
        return "".join(f" {each}" for each in meanings if each not in (None, "."))

    def format_of(self, name: str) -> str | None:
        """Return csv, tsv or jsonl for a file's name, or None if nothing says that it is text."""
        ending = endings(name)[0]
        return "jsonl" if ending == "ndjson" else ending or self.input_format


NO_OPTIONS = TextOptions()


def endings(name: str) -> tuple[str | None, str | None]:
    """Return the endings that name a format of text and a compression, as csv and gz do."""
    found = _ENDINGS.search(name.lower())
    assert found  # Both are optional.
    return found[1], found[2]
