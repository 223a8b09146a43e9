"""One data file as its table sees it: under the names of the table, and without deleted rows.

This is apart from `tables` because a `DataFile` holds these values, and `tables` makes `DataFile`s.
"""
