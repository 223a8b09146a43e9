from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from distsketch.errors import DistsketchError
from distsketch.recovery.peeling import census, field
from distsketch.rows import file
from distsketch.rows.hasher import RowHasher
from distsketch.rows.sketch import RowContents, RowOrigin
from distsketch.storage import sealed


def hasher(columns):
    return RowHasher(("id", *(f"a_column_of_a_wide_table_{n}" for n in range(columns))), ("id",))


@pytest.mark.parametrize("columns", [1, 9, 400, 1000])
def test_the_sketch_of_a_trillion_rows_in_many_files_takes_2_mb_or_less(columns):
    random, contents = np.random.default_rng(0), RowContents.empty(hasher(columns))
    entries = contents.folded.entries
    for table in contents.folded.tables:
        modulus = census.MODULUS if table.itemsize == 1 else field.PRIME
        table[...] = random.integers(0, modulus, table.shape)
    entries.table[:, 0] = random.poisson(3e12 / len(entries.table), len(entries.table))
    rates = 3e12 / 64 / 1200 / 4.0 ** np.arange(10)
    entries.samples[:, :, 0] = random.poisson(rates, (1200, 10)).T
    parts = dict.fromkeys(random.integers(0, 2**63, 50_000).tolist(), 1)
    data = file.to_bytes(replace(contents, rows=10**12, origin=RowOrigin(parts=parts)))
    assert len(data) <= 2_000_000
    assert np.array_equal(file.from_bytes(data).folded.entries.table, entries.table)


DATA = file.to_bytes(RowContents.empty(hasher(2)))


def test_a_damaged_or_newer_file_is_refused():
    for data, message in [
        (DATA[:-9], "checksum"),
        (DATA.replace(b'"rows": 0', b'"rows": 1'), "checksum"),
        (DATA.replace(b"format 2", b"format 3"), "newer format version 3"),
    ]:
        with pytest.raises(DistsketchError, match=message):
            file.from_bytes(data)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda header, sections: header.update(rows=-1),
        lambda header, sections: header["layout"].update(ids=["other"]),
        lambda header, sections: header["layout"].update(places=99),
        lambda header, sections: header["layout"]["columns"].pop(),
        lambda header, sections: sections.pop("samples"),
        lambda header, sections: sections.update(table=sections["table"][1:]),
        lambda header, sections: sections.update(
            census=pa.array(np.full(len(sections["census"]), 255, np.uint8))
        ),
    ],
)
def test_a_sealed_file_that_makes_no_sense_is_refused(spoil):
    header, sections = sealed.unpack(DATA)
    spoil(header, sections)
    with pytest.raises(DistsketchError, match="damaged"):
        file.from_bytes(sealed.pack(2, header, sections))
