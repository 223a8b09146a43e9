"""SQL expressions: sqlglot parses them, and a listed set of functions runs them on Arrow.

`formula` is the way in. Only `parsing` imports sqlglot, and only text that is no plain column or
simple filter reaches it.
"""
