import datetime as dt
import json
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distsketch
from distsketch import DistsketchError
from tests.helpers import totals
from tests.sources.text.texts import rows_of, save, shards_of


def test_values_keep_their_spelling(tmp_path):
    values = ["123456789012345678901234567890", "0.12345678901234567891", '"007"', '"2024-02-01"']
    values += ["true", "null", '""', r'"\u00e9\n\ud83d\ude00"', '{ "b": [1.10], "a": {} }']
    path = save(tmp_path / "a.jsonl", "".join(f'{{"k": {value}}}\n' for value in values))
    assert [key for (key,) in rows_of(path, "k")] == [
        *(value.strip('"') for value in values[:5]),
        None,
        "",
        "é\n😀",
        '{"a":{},"b":[1.10]}',
    ]


def test_a_field_may_first_appear_on_the_last_line(tmp_path):
    early = "".join(f'{{"id": {n}, "user": {{}}}}\n' for n in range(20_000))
    path = save(tmp_path / "a.jsonl", early + '{"id": -1, "w": 2.6, "user": {"name": "x"}}')
    assert totals(path, "user.name", "w * 2") == {"x": Decimal("5.2")}
    other = save(tmp_path / "b.jsonl", early + '{"id": -1, "w": 2.7, "user": {"name": "x"}}')
    assert distsketch.compare(path, other, id="id").columns == {"w": 1}
    with pytest.raises(DistsketchError, match="There is no column 'usr'"):
        totals(path, "usr")


def test_names_match_in_any_case_and_spelling(tmp_path):
    lines = ['{"Prénom": "a", "u": {"id": 1}}', r'{"pr\u00e9nom": "a", "u.id": 1}']
    files = [save(tmp_path / f"{n}.ndjson", line) for n, line in enumerate(lines)]
    assert totals(files, ["prénom", "u.id"]) == {("a", "1"): 2}
    assert totals(save(tmp_path / "go.jsonl", r'{"R\u0026D": 1}'), "R&D") == {"1": 1}
    assert totals(save(tmp_path / "c.jsonl", '{"a": 1, "A": 2}'), ["a", "A"]) == {("1", "2"): 1}


@pytest.mark.parametrize("written", [r"a\u002Bb\/\"\u00E9\u20ac\uD83D\uDE00", r"\u0061+b/\"é€😀"])
def test_a_name_may_have_any_escapes(tmp_path, written):
    path = save(tmp_path / "a.jsonl", f'{{"{written}": 1, "\\u0061": 2}}')
    assert rows_of(path, 'a+b/"é€😀', "a") == [("1", "2")]


def test_a_late_field_in_another_case_does_not_replace_its_namesake(tmp_path):
    text = '{"t": 1}\n' * 200 + '{"t": 1, "T": 2}\n{"T": 2, "t": 1}\n{"T": 2}'
    path = save(tmp_path / "a.jsonl", text)
    assert totals(path, "t") == {"1": 202, None: 1}
    late = save(tmp_path / "late.jsonl", "{}\n" * 200 + '{"t": 1, "T": 2}\n{"T": 1}')
    assert totals([path, late], "t") == {"1": 204, None: 201}
    assert not distsketch.compare(path, save(tmp_path / "b.jsonl", text.replace("2", "3"))).equal


@pytest.mark.parametrize("early", [0, 200])
@pytest.mark.parametrize(
    ("line", "message"),
    [(b'{"\xe9": 1}', "name is not UTF-8.*--encoding"), (rb'{"b": 1, "c": "\q"}', "escape")],
)
def test_a_field_that_cannot_be_learnt_is_not_left_out(tmp_path, early, line, message):
    path = save(tmp_path / "a.jsonl", b'{"a": 1}\n' * (early + 1) + line)
    with pytest.raises(DistsketchError, match=f"line {early + 2}: .*{message}"):
        distsketch.compare(path, path)


def test_true_weighs_one(tmp_path):
    text = '{"k": "a", "w": true}\n{"k": "a", "w": false}\n{"k": "a"}\n'
    assert totals(save(tmp_path / "a.jsonl", text), "k", "w") == {"a": 1}


def test_a_list_can_be_unnested(tmp_path):
    path = save(
        tmp_path / "a.jsonl", '{"tags": ["a", "b"], "w": 2}\n{"w": 1}\n{"tags": ["a"], "w": 1}'
    )
    assert totals(path, "unnest(tags)", "w") == {"a": 3, "b": 2}


def test_nested_values_compare_with_typed_ones(tmp_path):
    table = pa.table(
        {
            "s": [{"on": dt.date(2024, 1, 2), "n": [Decimal("1.50")]}, None],
            "m": pa.array([[(1, "a")], []], pa.map_(pa.int8(), pa.string())),
        }
    )
    text = '{"s": {"n": [1.5], "on": "2024-01-02"}, "m": {"1": "a"}}\n{"s": null, "m": {}}\n'
    assert distsketch.compare(save(tmp_path / "a.jsonl", text), table).equal
    for other in (text.replace("1.5", "1.51"), text.replace('{"n"', '{"more": 1, "n"')):
        assert not distsketch.compare(save(tmp_path / "a.jsonl", other), table).equal


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *(
            (bad, "not one whole JSON object")
            for bad in ['{"k": "a', '{"k": 1,}', '{"k" 1}', "{k: 1}"]
        ),
        *(
            (bad, "not one whole JSON object")
            for bad in ['{"x": [1}', '{"x": 1.}', "{} {}", '{"x": nul}']
        ),
        ('[{"k": 1}]', "not a JSON object"),
        (r'{"k": "\q"}', "escape"),
        ('{"k": 1, "w": "many"}', "'many' is not a number"),
        pytest.param('{"x": ' + "[" * 100_000, "deeper than the limit of 64", id="deep"),
        pytest.param('{"x": "' + "a" * 17_000_000 + '"}', "limit of 16 MiB", id="long"),
    ],
)
def test_a_fault_stops_the_job_with_its_line(tmp_path, line, message):
    path = save(tmp_path / "a.jsonl", f'{{"k": 1, "w": 1}}\r\n\n{line}\n{{"k": 2}}\n')
    with pytest.raises(DistsketchError, match=rf"a\.jsonl, line 3: .*{message}"):
        totals(path, "k", "w")


def test_a_file_of_other_json_is_named_as_that(tmp_path):
    with pytest.raises(DistsketchError, match="line 1: it is not a JSON object"):
        totals(save(tmp_path / "a.jsonl", '[\n  {"k": 1}\n]'))


TEXT = st.text('"\\/{}[],: \n\r\taé😀\0', max_size=70)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | TEXT
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner), max_leaves=5
)


@settings(max_examples=100)
@given(
    rows=st.lists(st.dictionaries(st.sampled_from(["a", "é", "other"]), VALUES), max_size=6),
    is_ascii=st.booleans(),
    separators=st.sampled_from([(",", ":"), (" , ", " : ")]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n \n"]),
)
def test_any_rows_are_read_back(tmp_path, rows, is_ascii, separators, end):
    def as_text(value):
        if value is None or isinstance(value, str):
            return value
        return json.dumps(value, ensure_ascii=False, sort_keys=True, separators=(",", ":"))

    rows = [*rows, {"a": 1, "é": 2}]
    text = end.join(json.dumps(row, ensure_ascii=is_ascii, separators=separators) for row in rows)
    expected = [(as_text(row.get("a")), as_text(row.get("é"))) for row in rows]
    assert rows_of(save(tmp_path / "a.jsonl", text), "a", "é") == expected


def test_a_large_file_is_cut_between_lines(tmp_path):
    text = "".join(f'{{"n": {n}, "v": "{"x" * 1000}"}}\r\n' for n in range(40_000))
    shards = shards_of(save(tmp_path / "a.jsonl", text), "n")
    assert len(shards) == 2
    assert [int(n) for s in shards for b in s for n in b.keys[0].to_pylist()] == list(range(40_000))
