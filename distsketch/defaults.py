"""Defaults. They never change, so that sketches made apart, with no options, combine."""

K = 100
EPSILON = 0.05
SEED = 0
SCHEME = "fast"
UNIVERSE_BITS = 64
ROWS_SHOWN = 20
MOST_PASSES = 8  # Over the data, for the true answer. With --exact there is no limit.
CAUSES_SHOWN = 10
DEPTH = 3
