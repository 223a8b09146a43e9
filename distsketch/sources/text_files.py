"""What to tell someone who gives a CSV or JSON Lines file, which only Python can pass."""

_FORMATS = {
    "csv": ("CSV", "'csv'"),
    "tsv": ("TSV", "ds.CsvFileFormat(pyarrow.csv.ParseOptions(delimiter='\\t'))"),
    "jsonl": ("JSON Lines", "'json'"),
    "ndjson": ("JSON Lines", "'json'"),
}


def text_advice(path: str) -> str:
    """Return a sentence, with a space before it, that ends in a line of Python to read a file.

    It is empty unless the file's name has an ending of text, as in `a.csv` or `a.jsonl.gz`.
    """
    endings = path.rpartition("/")[2].lower().split(".")[1:]
    for ending, (name, arrow_format) in _FORMATS.items():
        if ending in endings:
            return (
                f" Stream {name} from Python: import distsketch, pyarrow.dataset as ds"
                f"{', pyarrow.csv' if ending == 'tsv' else ''}; "
                f"distsketch.top(ds.dataset({path!r}, format={arrow_format}), key='COLUMN')"
            )
    return ""
