"""CSV and JSON Lines, from files and pipes.

`content` gives the bytes of the text, `csv` and `jsonl` find the fields of its rows, `reader` makes
batches of those, and `dataset` plans the job.
"""
