import uuid
from itertools import product

import pyarrow as pa
import pytest

from distsketch import compare, encode
from distsketch.storage import sealed

TOKENS = [uuid.UUID(int=0xABCDEF << 100 | n) for n in range(3)]
LOWER = [str(token) for token in TOKENS]
MIXED = [LOWER[0].upper(), *LOWER[1:]]


@pytest.fixture
def as_data_and_sketch(tmp_path):
    def forms(**columns):
        table = pa.table({"id": range(3), **columns})
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.sketch"
        parts = [encode(part, rows=True, id="id") for part in (table[:1], table[1:])]
        (parts[0] + parts[1]).save(path)
        return table, path

    return forms


@pytest.mark.parametrize(
    ("other", "columns"), [(LOWER, {"u": 1}), (MIXED, {}), ([t.bytes for t in TOKENS], {})]
)
@pytest.mark.parametrize("wrap", [lambda value: value, lambda value: [{"field": value}]])
def test_case_counts_between_texts_and_not_against_bytes(as_data_and_sketch, other, columns, wrap):
    sides = (as_data_and_sketch(u=list(map(wrap, values))) for values in (MIXED, other))
    for before, after in product(*sides):
        comparison = compare(before, after, "id")
        assert (comparison.columns, comparison.equal) == (columns, not columns)
        assert not any("case" in note for note in comparison.notes)


def test_a_sketch_that_does_not_record_the_case_still_compares_and_merges(tmp_path):
    table = pa.table({"u": MIXED})
    header, sections = sealed.unpack(encode(table[:2], rows=True).to_bytes())
    del header["uuids"]
    older = {name: values for name, values in sections.items() if not name.startswith("cased_")}
    (tmp_path / "older.sketch").write_bytes(sealed.pack(2, header, older))
    encode(table[2:], rows=True).save(tmp_path / "newer.sketch")
    comparison = compare(tmp_path, table)
    assert comparison.equal
    assert "case of UUIDs is not compared in 'u'" in comparison.notes[0]


def test_uuids_in_csv_meet_columns_of_16_bytes(tmp_path):
    token = uuid.UUID(int=0xABC)
    (tmp_path / "export.csv").write_text(f"u\n{token}\n")
    for type_ in (pa.binary(16), pa.uuid()):
        stored = pa.table({"u": pa.array([token.bytes], type_)})
        assert compare(stored, tmp_path / "export.csv").equal
