"""What to call a key or a weight that was written as `EXPRESSION as NAME`."""

import re

# A name ends the text, so the `as` of `cast(x as int)` and one inside quotes never match.
_ALIASED = re.compile(
    r"""(?P<expression>.*\S)\s+as\s+(?:(?P<word>[^\W\d]\w*)|"(?P<quoted>(?:[^"]|"")+)")\s*""",
    re.IGNORECASE | re.DOTALL,
)


def split_alias(text: str) -> tuple[str, str | None]:
    """Return the expression, and its name if it was given one."""
    match = _ALIASED.fullmatch(text)
    if not match:
        return text, None
    return match["expression"], match["word"] or match["quoted"].replace('""', '"')


def heading(text: str) -> str:
    """Return NAME for `x as NAME`, and any other text as it is."""
    return split_alias(text)[1] or text
