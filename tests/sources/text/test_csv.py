import csv
import io
from decimal import Decimal
from itertools import accumulate

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distsketch
from distsketch import DistsketchError
from distsketch.execution.runners import ThreadRunner
from distsketch.expr.query import Query
from distsketch.sources.open import open_dataset
from tests.helpers import totals
from tests.sources.text.texts import rows_of, save, shards_of

CLEAN = 'id,k,w\n1,"a, b",2\n2,c,3.5\n3,"a, b",-1\n'
ANSWER = {"a, b": 1, "c": 3.5}
FORMS = {
    "clean": CLEAN,
    "semicolons": "id;k;w\n1;a, b;2\n2;c;3.5\n3;a, b;-1\n",
    "tabs": "id\tk\tw\n1\ta, b\t2\n2\tc\t3.5\n3\ta, b\t-1\n",
    "bars": "id|k|w\n1|a, b|2\n2|c|3.5\n3|a, b|-1\n",
    "mark": "\ufeff" + CLEAN,
    "mark and quotes": '\ufeff"id","k","w"\n"1","a, b","2"\n"2","c","3.5"\n"3","a, b","-1"\n',
    "CR LF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last end": CLEAN.rstrip(),
    "title": "Sales, by k\n\n" + CLEAN,
    "title with an open quote": '"Sales\n' + CLEAN,
    "title in a cell": "k,,\n,,\n" + CLEAN,
    "details": "Exported,2024-01-01\nBy,me\n" + CLEAN,
    "separator line": "sep=,\n" + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("2,c", " \n\n2,c") + ",,\n\n,,\n",
    "names": CLEAN.replace("id,k,w", " ID , K ,W "),
    "spaces after commas": 'id, k, w\n1, "a, b", 2\n2, c, 3.5\n3,"a, b", -1\n',
    "joined files": CLEAN.replace("2,c", "id,k,w\n\ufeffid,k,w\n2,c"),
    "last separator": CLEAN.replace("\n", ",\n"),
    "index": ',id,k,w\n0,1,"a, b",2\n1,2,c,3.5\n2,3,"a, b",-1\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_gives_the_clean_answer(tmp_path, form):
    path = save(tmp_path / "a.csv", FORMS[form])
    assert totals(path, "k", "w") == ANSWER
    assert totals(path, "k") == {"a, b": 2, "c": 1}
    table = pa.table({"id": [1, 2, 3], "k": ["a, b", "c", "a, b"], "w": [2, 3.5, -1]})
    assert distsketch.compare(path, table).equal
    assert distsketch.compare(save(tmp_path / "clean.csv", CLEAN), path, id="id").equal


def test_nothing_is_inferred(tmp_path):
    rows = ["7,1"] * 50_000 + [
        "007,1",
        "NA,2",
        ",3",
        '"",1',
        "123456789012345678901234,2.6",
        '5" disk,1',
    ]
    assert totals(save(tmp_path / "a.csv", "\n".join(["k,w", *rows])), "k", "w") == {
        "7": 50_000,
        "007": 1,
        "NA": 2,
        None: 4,
        "123456789012345678901234": Decimal("2.6"),
        '5" disk': 1,
    }


def test_a_weight_is_exact_unless_it_is_a_float_printed_in_full(tmp_path):
    floats = [12345.678901234567, 0.1 + 0.2, 1.2345678901234567e-05]
    path = save(tmp_path / "a.csv", "k,w\n" + "".join(f"a,{each}\n" for each in floats))
    assert totals(path, "k", "w * 2") == {"a": pytest.approx(2 * sum(floats), rel=1e-15)}
    assert "printed in full" in distsketch.top(path, "k", "w").notes[0]
    assert not distsketch.top(path, "k", "w::double").notes
    assert totals(path, "k", "w::decimal(18, 6)") == {"a": Decimal("12345.978913")}
    save(path, "k,w\na,1.123456789012345678\na,0.000000000000000001\n")
    assert totals(path, "k", "w") == {"a": Decimal("1.123456789012345679")}


@pytest.mark.parametrize(
    ("first", "last", "total"),
    [
        ("1", " +2", 3),
        ("1", "2e3", 2001),
        ("1", "2.0", Decimal(3)),
        ("0.30000000000000004", "1.000000000000000000", 1.3),
    ],
)
def test_the_kind_of_a_total_does_not_depend_on_the_batches(tmp_path, first, last, total):
    together = save(tmp_path / "a.csv", f"k,w\na,{first}\na,{last}\nb,1.5\n")
    rows = [f"a,{first}", f"a,{last}", "b,1.5"]
    apart = [save(tmp_path / f"{n}.csv", f"k,w\n{row}\n") for n, row in enumerate(rows)]
    for source in (together, apart):
        (found,) = totals(source, "k", "w", where="k='a'").values()
        assert (found, type(found)) == (total, type(total))


def test_whole_weights_give_the_sketch_of_integers(tmp_path):
    path, table = save(tmp_path / "a.csv", "k,w\na,2\nb,\n"), pa.table({"k": ["a"], "w": [2]})
    for weight in ("w", "w * w + 1"):
        found, wanted = (distsketch.top(each, "k", weight).estimates for each in (path, table))
        assert (found.dtype, found.tolist()) == (wanted.dtype, wanted.tolist())
    assert totals(save(path, "w\n2\n2.5\n"), "w", "w") == {2: 2, 2.5: 2.5}


def test_quotes_between_tabs_may_be_letters(tmp_path):
    path = save(tmp_path / "a.tsv", 'k\tw\n"a b" c\t1\n"d"\t2\n')
    with pytest.raises(DistsketchError, match=r"line 2: .*--input-format raw-tsv"):
        totals(path)
    assert totals(path, "k", "w", input_format="raw-tsv") == {'"a b" c': 1, '"d"': 2}


def test_rows_are_not_taken_for_one_quoted_field_in_silence(tmp_path):
    path = save(tmp_path / "a.tsv", 'k\tw\n"a\t1\r\n\nb\t2\n5"\t3\n')
    with pytest.raises(DistsketchError, match=r"line 2: .*--input-format csv.*raw-tsv"):
        totals(path)
    assert totals(path, "k", "w", input_format="raw-tsv") == {'"a': 1, "b": 2, '5"': 3}
    assert totals(path, "k", "w", input_format="csv") == {"a\t1\r\n\nb\t2\n5": 3}
    assert totals(save(path, 'k\tw\n"a\nb"\t1\n'), "k", "w") == {"a\nb": 1}


def test_a_large_file_with_no_quoting_is_cut_between_lines(tmp_path):
    text = "n\tv\n" + "".join(f'{n}\t"{"x" * 1000}\n' for n in range(40_000))
    shards = shards_of(save(tmp_path / "a.tsv", text), "n", input_format="raw-tsv")
    assert len(shards) == 2
    assert [int(n) for s in shards for b in s for n in b.keys[0].to_pylist()] == list(range(40_000))


def test_no_long_id_is_rounded_to_suit_a_float_beside_it(tmp_path):
    path = save(tmp_path / "a.csv", f"n\n{2**60 + 1}\nNaN\n")
    with pytest.raises(DistsketchError, match="'NaN' is not a number"):
        distsketch.compare(path, pa.table({"n": [2**60, 1]}))


def test_empty_fields_are_a_row_unless_they_end_the_file(tmp_path):
    assert rows_of(save(tmp_path / "a.csv", "a,b\n,\n1,2\n,\n"), "a") == [(None,), ("1",)]
    assert rows_of(save(tmp_path / "b.csv", 'a\n\n1\n""\n\n'), "a") == [(None,), ("1",), (None,)]


def test_expressions_read_text_as_they_need(tmp_path):
    text = "at,qty,price\n2024-01-31 23:00:00,9,1\n2024-02-01 08:00:00,10,2.5\n2024-02-01,2,0.1\n"
    path = save(tmp_path / "a.csv", text)
    found = totals(path, "date(at)", "qty * price", where="at >= '2024-02-01'")
    assert {str(day): total for day, total in found.items()} == {"2024-02-01": Decimal("25.2")}
    assert totals(path, "qty", where="qty>9") == {"10": 1}
    assert totals(path, "qty", "qty") == {9: 9, 10: 10, 2: 2}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('a,1\nb,"2\nc,3\n', "line 3: a quote is not closed"),
        ('a,1\n"b,2\n"c",3\n', "line 3: a quote is not closed, or text follows"),
        ('"a\n\n",1\nb\n', "line 5: the row has 1 field, but the header has 2"),
        ("a,1\nk,k\nw,k\n", "line 3: .*'k' is not a number"),
        ("a,1\nw,k\n2,b\n", "line 3: it has the header's names in another order"),
        ("a,1\r\nb,2,3\r\n", "line 3: the row has 3 fields"),
        ("a,1\nb,2\nc,many\nd,x\n", "line 4: .*'many' is not a number"),
        ('a,"1,234"\n', "line 2: .*'1,234' has a comma.*--decimal"),
        ("a,1\n\udce9,1\n", "line 3: the column 'k' is not UTF-8.*--encoding"),
        pytest.param("a,1\n" + "b" * 5_000_000 + ",1\n", "line 3: .*limit of 4 MiB", id="long"),
        pytest.param('a,1\n"' + "b,1\n" * 3_000_000, "line 3: .*limit of 4 MiB", id="open"),
    ],
)
def test_a_fault_stops_the_job_with_its_line(tmp_path, rows, message):
    path = save(tmp_path / "a.csv", f"k,w\n{rows}".encode(errors="surrogateescape"))
    with pytest.raises(DistsketchError, match=rf"a\.csv, {message}"):
        totals(path, "k", "w")


def test_decimal_commas(tmp_path):
    path = save(tmp_path / "a.csv", "k;w\n1,5;1.234,5\n1.5;2,25\nb;1\u00a0000\n")
    assert totals(path, "k", "w", decimal=",") == {"1,5": 1234.5, "1.5": 2.25, "b": 1000}
    assert totals(path, "k", "w::double * 2", where="w<2.5", decimal=",") == {"1.5": 4.5}
    table = pa.table({"k": ["1,5", "1.5", "b"], "w": [1234.5, 2.25, 1000]})
    assert distsketch.compare(path, table, decimal=",").equal
    with pytest.raises(DistsketchError, match=r"line 2: .*'1\.5' has a decimal point"):
        totals(save(tmp_path / "b.csv", "k;w\na;1.5\n"), "k", "w", decimal=",")


@pytest.mark.parametrize("where", ["day = '2024-04-03'", "day >= '2024-04-03'", "month(day) = 4"])
def test_a_date_with_two_readings_says_what_to_pass(tmp_path, where):
    path = save(tmp_path / "a.csv", "k,day\na,03/04/2024\n")
    with pytest.raises(DistsketchError, match=r"line 2: .*'03/04/2024'.*strptime"):
        totals(path, where=where)
    assert totals(path, where=where.replace("day", "strptime(day, '%d/%m/%Y')")) == {"a": 1}


def test_a_row_of_totals_must_be_left_out_or_let_in(tmp_path):
    path = save(tmp_path / "a.csv", CLEAN + "Total,,4.5\n")
    with pytest.raises(DistsketchError, match="may be a total") as error:
        totals(path, "k", "w")
    _, without, _, with_it, _ = str(error.value).split('"')
    assert totals(path, "k", "w", where=without) == ANSWER
    assert totals(path, "k", "w", where=with_it) == ANSWER | {None: 4.5}


def test_a_row_may_equal_a_header_of_numbers(tmp_path):
    assert rows_of(save(tmp_path / "a.csv", "0,1\n0,1\n1,0\n"), "0") == [("0",), ("1",)]


def test_one_column_may_hold_other_separators(tmp_path):
    assert totals(save(tmp_path / "a.csv", "k\na;b\nc|d\n")) == {"a;b": 1, "c|d": 1}


def test_two_separators_need_a_name(tmp_path):
    path = save(tmp_path / "a.csv", "name;price, net\na;1,5\n")
    with pytest.raises(DistsketchError, match="Both ',' and ';'"):
        distsketch.compare(path, path)
    assert distsketch.compare(
        path, pa.table({"name": ["a"], "price, net": ["1,5"]}), id="name"
    ).equal


def test_a_value_that_is_given_as_the_key_makes_no_header_of_its_row(tmp_path):
    with pytest.raises(DistsketchError, match="There is no column 'c'"):
        totals(save(tmp_path / "a.csv", CLEAN), "c")


def test_a_repeated_name_is_refused_only_if_it_is_used(tmp_path):
    path = save(tmp_path / "a.csv", "k,w,w\na,1,2\n")
    assert totals(path) == {"a": 1}
    with pytest.raises(DistsketchError, match="more than one column named 'w'"):
        totals(path, "k", "w")


def line_of(row, **dialect):
    csv.writer(line := io.StringIO(), **dialect).writerow(row)
    return line.getvalue().removesuffix("\r\n")


VALUES = st.none() | st.text(',;|\t"\r\n aé0\\😀', min_size=1, max_size=70)


@settings(max_examples=200)
@given(
    rows=st.integers(1, 4).flatmap(lambda n: st.lists(st.tuples(*[VALUES] * n), max_size=8)),
    separator=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    above=st.sampled_from(["", "\ufeff", "A title\n\n"]),
)
def test_any_table_is_read_back(tmp_path, rows, separator, end, quoting, above):
    names = [f"c{n}" for n in range(len(rows[0]) if rows else 2)]
    rows = [*rows, ("last",) * len(names)]
    dialect = {"delimiter": separator if names[1:] else ",", "quoting": quoting}
    lines = [line_of(row, **dialect) for row in [names, *rows]]
    path = save(tmp_path / "a.csv", above + end.join(lines))
    assert rows_of(path, *names, input_format="csv") == rows


@pytest.mark.parametrize(
    "value",
    [
        "x" * 1000,
        '"' + "7,looks like a row\n" * 60 + '"',
        '"' + '7,""quoted""\r\n' * 60 + '"',
        '"\n' + "x" * 1000 + '\n"',
        '"' + "7,x\n" * 900_000 + '"',
    ],
    ids=range(5),
)
def test_a_large_file_is_cut_only_between_rows(tmp_path, value):
    count = (50 << 20) // len(value)
    text = "n,v\n" + "".join(f"{n},{value}\n" for n in range(count))
    shards = shards_of(save(tmp_path / "a.csv", text), "n")
    assert [n for shard in shards for b in shard for n in b.keys[0].to_pylist()] == list(
        map(str, range(count))
    )
    assert sum(map(bool, shards)) > 1


@given(
    rows=st.lists(st.tuples(*[st.text(',"\r\nx', max_size=5)] * 2), min_size=1, max_size=12),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_cut_near_any_byte_is_at_the_start_of_a_row(tmp_path, rows, end):
    lines = [line_of(row) + end for row in [("a", "b"), *rows]]
    path, starts = save(tmp_path / "a.csv", "".join(lines)), list(accumulate(map(len, lines)))
    (file,) = open_dataset(path, None, ThreadRunner()).bind(Query.of("a")).files
    cuts = {file.format.row_start(file.content, offset) for offset in range(3, starts[-1])}
    assert cuts <= {None, *starts}


def test_a_fault_in_a_later_shard_has_its_line_in_the_file(tmp_path):
    row = f'"{"x" * 500}\n{"y" * 500}",1\n'
    path = save(tmp_path / "a.csv", "Title\nk,w\n" + row * 40_000 + "a,b\n")
    with pytest.raises(DistsketchError, match=r"line 80,003: .*'b' is not a number"):
        totals(path, "k", "w")
