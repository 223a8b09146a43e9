"""A header that was changed, and sealed again, is read or refused with a message."""

import copy
from contextlib import suppress

import pytest

import distsketch
from distsketch.keys.kinds import KINDS
from distsketch.storage import sealed
from tests.helpers import ROOT, write

ODD_VALUES = [None, -1, 10**400, float("nan"), "", "\ud800", []]


def with_one_value_changed(value):
    yield from ODD_VALUES
    places = value if isinstance(value, dict) else [0] if isinstance(value, list) and value else []
    for place in places:
        for other in with_one_value_changed(value[place]):
            changed = copy.copy(value)
            changed[place] = other
            yield changed


def is_refused(path, version, header, sections):
    """Use a sketch. Any error but a `DistsketchError` fails the test."""
    path.write_bytes(sealed.pack(version, header, sections))
    with suppress(distsketch.DistsketchError):
        total = distsketch.merge(path)
        result = total.decode() if version == 1 else distsketch.compare(total, total)
        result.to_arrow()
        return False
    return True


@pytest.mark.parametrize("version", [1, 2])
def test_any_odd_value_in_a_header(tmp_path, version):
    data = write(tmp_path / "a.parquet", k=[1], day=[1])
    if version == 1:
        distsketch.encode_by(data, "day", tmp_path, "to_timestamp(k)", k=3, epsilon=1)
    else:
        distsketch.encode(data, rows=True, id="k").save(tmp_path / "day=1.sketch")
    header, sections = sealed.unpack((tmp_path / "day=1.sketch").read_bytes())
    path = tmp_path / "changed.sketch"
    assert not is_refused(path, version, header, sections)
    verdicts = [is_refused(path, version, h, sections) for h in with_one_value_changed(header)]
    assert sum(verdicts) > len(verdicts) / 2


@pytest.mark.parametrize("made_of", ["text", "integer", "decimal"])
def test_any_other_kind_of_key(tmp_path, made_of):
    original = ROOT / "tests" / "format" / "v1" / f"fast-{made_of}-keys.sketch"
    header, sections = sealed.unpack(original.read_bytes())
    refused = set()
    for kind in KINDS:
        header["key_types"][0]["kind"] = kind
        if is_refused(tmp_path / "changed.sketch", 1, header, sections):
            refused.add(kind)
    assert made_of not in refused
    assert made_of == "integer" or {"interval", "uuid", "null"} <= refused
