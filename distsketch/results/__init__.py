"""The values that commands return, and the making of a list of keys from a sketch's totals."""
