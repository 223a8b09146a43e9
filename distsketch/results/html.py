"""What all pages share: a frame with no script that loads nothing, and the marks of an axis."""

import math
from datetime import UTC, datetime
from html import escape

from distsketch.results.text import html_facts
from distsketch.version import VERSION

_STYLE = """
:root { color-scheme: light dark; --ink: #1c2430; --faint: #667085; --line: #e3e7ee;
        --paper: #fff; --up: #5b9bd5; --down: #e58a6b; --mark: #9a6700; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e6eaf0; --faint: #98a2b3; --line: #2c3442; --paper: #14181f;
          --up: #3f7fbc; --down: #c0674a; --mark: #e3b341; } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
       max-width: 880px; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin-bottom: 0; } h2 { font-size: 1.05rem; margin-top: 2rem; }
p { color: var(--faint); margin: .3rem 0 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 2rem .25rem 0; border-bottom: 1px solid var(--line); }
td[style$="right"], tr > th:first-child { white-space: nowrap; }
svg { width: 100%; height: auto; font-size: 13px; } svg text { fill: var(--ink); white-space: pre; }
.grid { stroke: var(--line); } .zero { stroke: var(--faint); } svg .tick { fill: var(--faint); }
.up { fill: var(--up); } .down { fill: var(--down); } .interval { stroke: var(--ink); fill: none; }
.threshold { stroke: var(--mark); stroke-dasharray: 4 3; } svg .mark { fill: var(--mark); }
"""


def document(title: str, body: str, facts: dict[str, str], extra_style: str = "") -> str:
    """Return a whole page. `title` and `facts` are plain text, and `body` is HTML."""
    made = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, by distsketch {VERSION}"
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}{extra_style}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
<h2>What was run</h2>
{html_facts(facts | {"made": made})}
</body>
</html>
"""


def ticks(low: float, high: float) -> list[float]:
    """Return up to eight round values."""
    power = 10.0 ** math.floor(math.log10(max((high - low) / 7, 1e-300)))
    step = next(
        power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 7.01
    )
    return [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]


def short(value: float) -> str:
    """Label a tick: 2.5M for 2,500,000."""
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e15:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
