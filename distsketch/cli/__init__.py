"""The command line: arguments, progress, tables and the report."""
