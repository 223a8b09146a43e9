"""Sketch and Result: keys to indices and back, weights, names and the file format."""
