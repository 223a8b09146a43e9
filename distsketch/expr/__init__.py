"""Keys, weights and filters: from text to one tree, bound to a dataset's columns.

`query.Query` is the way in. SQL becomes a tree in `parser`, the only module besides `tokens` that
imports sqlglot, and the short form of a filter becomes one in `filters`. `evaluation` computes a
tree on rows, and `verdicts` judges it from partitions or statistics, without the rows.
"""
