"""What cannot be computed is refused when a job is planned, with its place."""

import functools
import re
import subprocess
import sys

import pytest

from distsketch.errors import UsageError
from distsketch.expr.query import Query
from tests.expr.oracle import TABLE, resolved
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("i + nope", 5, "no column 'nope'"),
        ("1 + length(lowr(s))", 12, "no function lowr(). Did you mean 'lower'?"),
        ("s || read_text('a.txt')", 6, "no function read_text()"),
        ("s || getenv('HOME')", 6, "no function getenv()"),
        ("2 * sum(i)", 5, "sum() is an aggregate"),
        ("i in (select 1)", 7, "subquery"),
        ("abs(i) over ()", 8, "window"),
        ("i; drop table rows", 2, "no ';'"),
        ("day - current_date", 7, "current_date would differ"),
        ("t - now()", 5, "now() would differ"),
        ("i + (s * 2)", 6, "'*': it needs numbers, not text"),
        ("s || lower(i)", 6, "lower(): it needs text, not integer"),
        ("coalesce(s, i)", 1, "text and integer do not mix"),
        ("t > 'soon'", 1, "'soon' is not a value"),
        ("substr(s)", 1, "takes 2 or 3 arguments"),
        ("round(x, i)", 1, "must be constants"),
        ("regexp_extract(s, '(a)', 2)", 1, "no group 2"),
        ("regexp_matches(s, '(')", 1, "regexp_matches()"),
        ("date_trunc('eon', t)", 1, "'eon' is not one of the units"),
        ("strftime(t, '%Q')", 1, "'%Q' is not one of the codes"),
        ("t at time zone 'Mars'", 1, "not a time zone"),
        ("i::blob", 1, "a cast is to"),
        ("unnest(i)", 1, "needs a list"),
        ("unnest(split(unnest(tags), ','))", 1, "cannot hold another"),
        ("i & 1", 1, "is not supported"),
        ("s similar to 'a'", 1, "the operator or the syntax that starts here is not supported"),
        ("lower(s", 6, "not closed"),
        ("s || 'a", 6, "not closed"),
        ("(case when b then 1)", 2, "no END"),
        ("i j", 3, "an operator is missing"),
        ("s || '\udcff'", 7, "UTF-8"),
        ("", 1, "empty"),
        pytest.param("(" * 21 + "i" + ")" * 21, 21, "more than 20 deep", id="brackets"),
        pytest.param("not " * 500 + "b", 81, "more than 20 deep", id="signs"),
        pytest.param("i" + "+i" * 101, 1, "more than 100 operations", id="depth"),
        pytest.param("i" + " " * 10_000 + "+1", 10_001, "longer than 10,000", id="length"),
    ],
)
def test_a_refusal_names_its_place_and_cause(text, place, cause):
    with pytest.raises(UsageError, match=rf"at character {place}\b.*{re.escape(cause)}"):
        resolved(Query.of("i", weight=text))


def test_an_expression_at_the_limits_is_taken():
    for text in ("abs(" * 20 + "i" + ")" * 20, "i" + "+i" * 99):
        assert resolved(Query.of(text)).columns == ["i"]


def test_a_short_expression_cannot_ask_for_endless_work():
    text = "case " * 19 + "i" + " when 1 then 1 when 2 then 2 end" * 19
    with pytest.raises(UsageError, match="repeats too much"):
        resolved(Query.of(text))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"key": "two wrds"}, "Did you mean 'two words'"),
        ({"key": "two words + 1"}, 'double quotes: "two words"'),
        ({"key": "i,j"}, "repeat --key"),
        ({"key": "1"}, "nothing reads a column"),
        ({"key": "i", "where": "unnest(tags) = 'a'"}, "list_contains"),
        ({"key": "i", "where": "t > current_date"}, "current_date would differ"),
        ({"key": "i", "where": "s = tea or i > 1"}, "'single quotes'"),
    ],
)
def test_a_likely_slip_is_told_what_to_write(options, cause):
    with pytest.raises(UsageError, match=re.escape(cause)):
        resolved(Query.of(**options), TABLE.append_column("two words", TABLE["i"]))


CAPPED = """
import resource, sys, pyarrow as pa
from distsketch.errors import DistsketchError
from distsketch.expr.query import Query
import distsketch.expr.parser
columns = {"k": pa.array([1, 2]), "s": pa.array(["aa", "a"]), "d": pa.array([1, 2], "duration[s]")}
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (3 << 29),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for where in sys.argv[1:]:
    try:
        query = Query.of("k", where=where).resolved(columns, "", lambda n: [columns[n].type])
        query.batch(columns, "")
    except DistsketchError as error:
        print(str(error)[-150:])
"""


def nested(form, depth):
    return functools.reduce(lambda inner, _: form.format(inner), range(depth), "s") + " is null"


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc for the memory in use.")
def test_what_would_take_gigabytes_or_hours_is_refused_under_a_cap():
    many = "a" * 200
    causes = {
        "k>1e999999999": "is not a value",
        "d>1e999990": "is not a value",
        nested(f"replace({{}}, 'a', '{many}')", 5): "MB of text",
        nested(f"regexp_replace({{}}, 'a', '{many * 5}', 'g')", 5): "MB of text",
        nested("regexp_replace({}, '.+', '" + r"\0" * 300 + "')", 5): "MB of text",
        nested("array[{}]", 19): "not supported",
        nested("int[{}]", 19): "no column 'int'",
        "s" + " " * 100_000 + "x": "longer than",
        "s=" + "&" * 100_000 + "=": "longer than",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *causes],
        check=True,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    for said, cause in zip(done.stdout.splitlines(), causes.values(), strict=True):
        assert cause in said
