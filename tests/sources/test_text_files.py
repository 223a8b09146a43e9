"""The refusal of a text file ends in a line that reads it."""

import gzip

import duckdb
import pytest

from distsketch.sources.text_files import text_advice
from tests.helpers import ROOT, as_dict

# The column `odd` holds numbers for longer than any reader looks ahead, and then text.
ROWS = [("a", "1")] * 300_000 + [("b", '"text"')]
FILES = {
    "it's.csv": lambda: "k,odd\n" + "".join(f"{k},{odd}\n" for k, odd in ROWS),
    "a.TSV": lambda: "k\todd\n" + "".join(f"{k}\t{odd}\n" for k, odd in ROWS),
    "a.csv.gz": lambda: FILES["it's.csv"](),
    "a.jsonl": lambda: "".join(f'{{"k": "{k}", "odd": {odd}}}\n' for k, odd in ROWS),
}


def follow(advice):
    """Run the advice's line of Python, with our own key."""
    imports, call = advice.partition("from Python: ")[2].split("; ")
    names = {}
    exec(imports, names)
    return as_dict(eval(call.replace("COLUMN", "k"), names))


@pytest.mark.parametrize("name", FILES)
def test_the_line_works_even_if_an_unused_column_has_mixed_types(tmp_path, name):
    content = FILES[name]().encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    assert follow(text_advice(str(tmp_path / name))) == {"a": 300_000, "b": 1}


def test_other_files_get_no_advice():
    assert text_advice("exports.csv/csv") == ""


def test_the_examples_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("shop.duckdb") as shop:
        shop.sql("create table sales as from (values ('tea', 2), ('tea', 3)) t(product, amount)")
        shop.sql("copy sales to 'sales.csv'; copy sales to 'sales.jsonl' (format json)")
    page = (ROOT / "docs" / "streams.md").read_text("utf-8")
    imports, *calls = filter(None, page.split("```python\n")[1].split("```")[0].splitlines())
    names = {}
    exec(imports, names)
    assert [as_dict(eval(call, names)) for call in calls] == [{"tea": 5}] * 3
