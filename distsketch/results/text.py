"""Keys and numbers as text that is safe to show: in a terminal, a notebook or a page."""

import html
import math
from decimal import Decimal
from typing import Any

from distsketch.errors import visible

# The most characters of a key that a notebook or a page shows.
_LONGEST_KEY = 300


def key_text(value: Any) -> str:
    """Show a key's JSON value. Text that would look like null, or like nothing, is quoted."""
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    half = _LONGEST_KEY // 2
    text = visible(value if len(value) <= _LONGEST_KEY else f"{value[:half]}…{value[-half:]}")
    misleading = value in ("", "null") or value != value.strip() or value.startswith("<unnamed ")
    return f'"{text}"' if misleading else text


def rounded(value: float) -> str:
    """Show a rough figure, rounded up to three significant digits."""
    if not 1e-4 <= value < 1e18:
        return f"{value:.3g}"
    places = 2 - math.floor(math.log10(value))
    step = Decimal(1).scaleb(-places)
    return f"{(math.ceil(Decimal(repr(value)) / step) * step).normalize():,f}"


def html_facts(facts: dict[str, str]) -> str:
    rows = (
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(visible(value))}</td></tr>'
        for name, value in facts.items()
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'


def html_paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"
