"""One data file as its table sees it: under the names of the table, and without deleted rows."""
