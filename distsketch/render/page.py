"""HTML around tables and charts: a page that runs and loads nothing, or a notebook's output."""

from collections.abc import Mapping
from datetime import UTC, datetime
from html import escape

from distsketch.errors import visible
from distsketch.render.table import facts_table
from distsketch.version import VERSION

_PAGE_STYLE = """
:root { color-scheme: light dark; }
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 880px; margin: 2.5rem auto; padding: 0 1rem; }
@media (prefers-color-scheme: dark) { body { color: #e6eaf0; background: #14181f; } }
h1 { font-size: 1.5rem; margin-bottom: 0; overflow-wrap: anywhere; }
"""
# This is also put in notebooks, so it reaches only our own element, and suits any theme.
_STYLE = """
.distsketch { --faint: color-mix(in srgb, currentColor 68%, transparent); --rule: #8893a440;
              --up: #5b9bd5; --down: #e58a6b; --mark: #b8860b; overflow-wrap: anywhere; }
.distsketch h2 { font-size: 1.05rem; margin-top: 2rem; }
.distsketch p { color: var(--faint); margin: .3rem 0 1rem; }
.distsketch .verdict { color: inherit; font-size: 1.05rem; }
.distsketch .rows, .distsketch .records { overflow: auto; }
.distsketch table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
.distsketch table :is(th, td) { padding: .25rem .75rem; text-align: left; vertical-align: top;
                                white-space: pre; }
.distsketch :is(th, .rows td, .records > table > tbody) { border-bottom: 1px solid var(--rule); }
.distsketch table :is(.number, .margin) { text-align: right; }
.distsketch table td:is(.text, .old, .new) { white-space: pre-wrap; min-width: 4rem; }
.distsketch td.old { background: #e58a6b30; } .distsketch td.new { background: #4caf7030; }
.distsketch :is(td.margin, summary, figcaption span) { color: var(--faint); }
.distsketch summary { cursor: pointer; }
.distsketch figure { margin: 0 0 1.2rem; } .distsketch figcaption { text-align: left; }
.distsketch figcaption span { margin-left: 1em; white-space: nowrap; }
.distsketch svg { width: 100%; max-width: 880px; height: auto; font-size: 13px; }
.distsketch text { fill: currentColor; white-space: pre; } .distsketch .tick { fill: var(--faint); }
.distsketch .grid { stroke: var(--rule); } .distsketch .zero { stroke: var(--faint); }
.distsketch .up { fill: var(--up); } .distsketch .down { fill: var(--down); }
.distsketch .level { fill: var(--faint); }
.distsketch .interval { stroke: currentColor; fill: none; }
.distsketch .threshold { stroke: var(--mark); stroke-dasharray: 4 3; }
.distsketch .mark { fill: var(--mark); }
.distsketch .band { fill: var(--up); stroke: var(--up); opacity: .3; }
.distsketch .line, .distsketch .dots { fill: none; stroke: var(--up); stroke-width: 1.6;
                                       stroke-linejoin: round; stroke-linecap: round; }
.distsketch .dots { stroke-width: 5; }
.distsketch .tooltip { fill: transparent; } .distsketch .tooltip:hover { fill: #8884; }
"""


def page(title: str, body: str, facts: Mapping[str, str]) -> str:
    """Return a whole page. `title` and `facts` are plain text, and `body` is HTML."""
    made = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, by distsketch {VERSION}"
    what_ran = facts_table({**facts, "made": made}).html()
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(visible(title))}</title>
<style>{_PAGE_STYLE}{_STYLE}</style>
</head>
<body class="distsketch">
<h1>{escape(visible(title))}</h1>
{body}
<h2>What was run</h2>
{what_ran}
</body>
</html>
"""


def notebook_output(body: str) -> str:
    """Return HTML with its style, for a notebook."""
    # The last two classes keep a notebook from typesetting text that holds dollar signs.
    classes = "distsketch tex2jax_ignore mathjax_ignore"
    return f'<style>{_STYLE}</style><div class="{classes}">{body}</div>'


def facts_html(title: str, facts: Mapping[str, str]) -> str:
    """Return facts under a title, for a notebook."""
    return notebook_output(f"<b>{escape(title)}</b>{facts_table(facts).html()}")


def paragraph(*sentences: str) -> str:
    """Return plain sentences as one paragraph. Empty ones are left out."""
    return f"<p>{escape(' '.join(filter(None, sentences)))}</p>"
