"""Expressions mean what they mean in DuckDB, but for the departures that the manual lists."""

import datetime as dt
import random
import re

import duckdb
import pyarrow as pa
import pytest

from distsketch import DistsketchError
from distsketch.expr.parser import NAMED_FUNCTIONS
from distsketch.expr.query import Query
from tests.expr.oracle import ZONE, batch_of, ours, theirs
from tests.helpers import ROOT

# Three spaces end an expression.
EXAMPLES = r"""
i + j * 2 - 1   -i   i / j   i // 3   i % 3   i % -3   d % 0.3   x % 2   d // 2   x // 2   2 ** j
i * d   d * d   d + 0.125   d - i   d / 3   d * x   f * d   f + i   f / 2   f * x   -d   2.5   1e3
wide * d   wide + d   wide % 7   -wide   wide / 2   u % 10   u // 3   1 + 2 * 3 - 4 / 8   -2 ** 2
abs(i)   abs(d)   abs(x)   abs(u)   sign(d)   sign(odd)   round(x)   round(x, 2)   round(x, -1)
round(d)   round(d, 1)   round(d, -1)   round(d, 5)   round(i, -1)   round(wide, 2)   round(f, 1)
round(odd, 9)   floor(x)   floor(d)   floor(wide)   ceil(d)   ceiling(x)   trunc(d)   trunc(x)
sqrt(abs(x))   ln(abs(d) + 1)   log(abs(i) + 1)   log10(100)   log2(8)   exp(j)   pow(x, 2)
power(2, j)   isnan(odd)   isfinite(odd)   i > j   d = x   d >= 2.5   big > 9007199254740992   u > i
u = 18446744073709551615   wide > d   odd > 1   odd = odd   odd <= x   f = 0.1   f = 0.1e0   s < 'b'
coded = s   coded = kind   b = true   b = 1   i = '7'   day < t   z > t   z > day
day >= '2024-02-29'   t < '2024-03-10 07:00'   z < '2024-03-10 02:00:00-05'   z >= '2024-03-10'
b and i > 0   b or i > 0   not b   not (b and null)   i in (1, 2)   i not in (1, null)
i in (1, 2, 7, 15, 1000, 2.5)   i not in (1, 2, 7, 15, -25, null)   i in (j, 1)   x in (0.5, 1.5)
coded in ('a', '', 'b', 'c', 'ÉCOLE')
day in ('2024-01-31', '2024-02-29', '2021-01-03', null, null)   i between j and 7
i not between -1 and 2   s is null   coded is not null   b is true   b is not false
i is distinct from j   i is not distinct from null   s like 'a%'   s like '%b'   s like '%,%'
s like '_'   s not like 'a\b'   s like '%x_'   s like '50!%!_%' escape '!'
s not like '%!%%' escape '!'   s ilike 'éc%'   s like kind   s like ''   s like '%'
case when i > 0 then d when b then 1 end   case j when 1 then 'one' when 2 then s else 'x' end
case when j != 0 then i // j end   case when b then day else t end   if(b, x, 0)
case when coded = 'a' then 1 else 0 end   coalesce(i, j, 0)   coalesce(d, 0)
coalesce(coded, 'none')   coalesce(day, '2000-01-01')   coalesce(null, x)   ifnull(s, kind)
nullif(i, 7)   nullif(d * 2, 5)   greatest(i, j, 1)   least(d, x)   greatest(odd, x)   least(s, 'b')
i // nullif(j, 0)   cast(x as int)   cast(d as int)   cast(d as decimal(10, 1))
cast(x as decimal(12, 3))   d::double   i::decimal   wide::double   digits::int   digits::double
digits::decimal(6, 0)   b::int   i::boolean   x::text   odd::text   f::text   d::text
(d * d)::text   i::varchar   b::text   day::text   t::text   z::text   t::date   z::date
z::timestamp   t::time   t::time::text   day::timestamp   x::float   t::text::timestamp
t::text::date   z::text::timestamptz   'yes'::boolean   try_cast(s as int)   try_cast(big as int)
try_cast(odd as bigint)   try_cast(s as date)   try_cast(digits as tinyint)
try_cast(d as decimal(3, 1))   time '10:00:00'   lower(s)   upper(coded)   trim(s)   ltrim(s)
rtrim(s, 'bc ')   trim(both 'a' from s)   trim(leading 'a' from s)   trim(s, 'a ')   substr(s, 2)
substr(s, 2, 3)   substr(s, 0, 2)   substr(s, -3, 2)   substr(s, 3, -2)   substr(s, j, i)
substring(s from 2 for 2)   substring(s, j)   left(s, j)   right(s, j)   length(s)   len(tags)
s || '-' || i   coded || kind   s || d   concat(s, i, null)   split_part(s, ',', 2)
split_part(s, ',', j)   split_part(s, kind, -1)   split_part(s, '', 2)   replace(s, 'a', 'xy')
s || chr(10)   chr(8238)   chr(cast(length(s) + 65 as integer))
replace(s, '', 'x')   strpos(s, 'e')   contains(s, 'b')   starts_with(s, 'a')   ends_with(s, kind)
lpad(s, 4, '0')   rpad(s, 4, 'é')   regexp_extract(s, '[0-9]+')
regexp_extract(s, '(\d+)([a-z]+)', 2)   regexp_extract(s, '(?i)[(a](?:b)(\d)?', 1)
regexp_extract(s, '^$|c$')   regexp_matches(s, '^a.b')   regexp_replace(s, '[a-c]', '<\0>')
regexp_replace(s, '(\d)(\d)', '\2\1', 'g')   regexp_replace(s, '\bB', '_', 'i')   split(s, ',')[2]
string_split(s, ',')[-1]   tags[1]   tags[-2]   list_contains(tags, 'a')   user.id + 1
lower("user".name)   items[1].sku   date(t)   date(z)   year(z)   quarter(day)   month(t)   week(z)
day(z)   hour(z)   hour(day)   minute(t)   second(t)   dayofweek(z)   isodow(t)   dayofyear(z)
isoyear(day)   epoch(z)   epoch(day)   hour(t::time)   extract(year from z)   extract(dow from t)
date_part('hour', z)   dayname(z)   monthname(day)   date_trunc('year', z)
date_trunc('quarter', t)   date_trunc('month', day)   date_trunc('week', z)   date_trunc('day', z)
date_trunc('hour', t)   date_trunc('minute', z)   date_trunc('second', t)
strftime(z, '%Y-%m-%d %H:%M:%S')   strftime(t, '%y %j %a %b %I%p %G-%V %u %w %%')   day + j
strptime(strftime(t, '%d/%m/%Y %H:%M'), '%d/%m/%Y %H:%M')
day - 1   day - date '2024-01-01'   day + interval 1 month   t - interval '1 year 2 hours'
z + interval 1 day   z - interval 90 minutes   interval '1 week' + z   epoch(t - day)
t - day > interval 6 hours   date_diff('day', day, t)   date_diff('month', t, day)
datediff('year', day, z)   epoch_ms(i)   date_diff('week', day, t)   date_diff('hour', day, t)
date_diff('quarter', t, day)   to_timestamp(x)   to_timestamp(i)   z at time zone 'Asia/Tokyo'
t at time zone 'Europe/Paris'   timezone('UTC', z)
t at time zone 'America/New_York'
"""
EXPRESSIONS = [
    text for line in EXAMPLES.strip().splitlines() for text in map(str.strip, line.split("   "))
]


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_has_duckdbs_values(text):
    assert ours(text) == theirs(text)


def test_every_function_has_an_example():
    assert [name for name in NAMED_FUNCTIONS if f"{name}(" not in EXAMPLES] == ["unnest"]


def test_every_function_is_in_the_manual():
    manual = (ROOT / "docs" / "expressions.md").read_text("utf-8")
    assert [name for name in NAMED_FUNCTIONS if not re.search(rf"`{name}[`(]", manual)] == []


@pytest.mark.parametrize(
    "terms",
    [
        ["unnest(tags)", "i", "s", "coded"],
        ["upper(unnest(tags)) || s"],
        ["unnest(tags)", "unnest(string_split(coded, ','))", "d * 2"],
        ["unnest(items).sku", "unnest(items).n * i"],
    ],
)
def test_unnest_keeps_all_terms_in_line(terms):
    assert ours(*terms, where="j > 0") == theirs(*terms, where="j > 0")


@pytest.mark.parametrize(
    "text",
    ["big + 1", "big * 2", "-big", "abs(big)", "u + 1", "wide * wide", "i // j", "i % j", "d % 0",
     "big::int", "odd::bigint", "s::int", "d::decimal(3, 1)", "odd::float", "s::date", "u::bigint"],
)  # fmt: skip
def test_what_duckdb_refuses_to_compute_is_an_error(text):
    with pytest.raises(duckdb.Error):
        theirs(text)
    with pytest.raises(DistsketchError, match="at character"):
        ours(text)


# For each kind of value: its columns and constants, then forms whose letters are other kinds.
GRAMMAR = {
    "I": (
        ["i", "j::bigint", "3", "-2", "0", "user.id"],
        "{I} + {I}|{I} - {I}|{I} * {I}|{I} // nullif({I}, 0)|{I} % 4|abs({I})|length({S})|"
        "round({I}, -1)|cast({N} as bigint)|hour({T})|week({T})|strpos({S}, 'b')",
    ),
    "N": (
        ["d", "x", "1.5", "0.25", "2e0", "i"],
        "{N} + {N}|{N} - {I}|{N} * {I}|{N} * d|{N} / 4|round({N}, 1)|abs({N})|- {N}|floor({N} + x)|"
        "cast({N} as decimal(18, 2))|greatest({N}, {N})",
    ),
    "S": (
        ["s", "coded", "kind", "'a'", "''", "user.name"],
        "lower({S})|upper({S})|trim({S})|substr({S}, {I} % 5, {I} % 5)|concat({S}, {I})|"
        "split_part({S}, ',', {I} % 3)|regexp_extract({S}, '[a-z](.)', 1)|cast({T} as text)",
    ),
    "T": (
        ["t", "z", "day::timestamp"],
        "date_trunc('day', {T})|date_trunc('month', {T})|{T} + interval 1 month|"
        "{T} - interval 5 hours",
    ),
    "B": (
        ["b", "true", "null::boolean"],
        "{B} and {B}|{B} or {B}|not {B}|{N} < {N}|{I} = {N}|{S} >= {S}|{T} <= {T}|{S} is null|"
        "{I} in (1, 2, {I})|{N} between {I} and {N}|{S} like '%a%'|{I} is distinct from {I}",
    ),
}
ANY_KIND = ["case when {B} then {X} else {X} end", "coalesce({X}, {X})", "nullif({X}, {X})"]


def expression(draw, kind, depth):
    leaves, forms = GRAMMAR[kind]
    if not depth or draw.random() < 0.15:
        return draw.choice(leaves)
    forms = [*forms.split("|"), *(form.replace("{X}", f"{{{kind}}}") for form in ANY_KIND)]
    text, *rest = draw.choice(forms).split("{")
    for piece in rest:
        text += expression(draw, piece[0], depth - 1) + piece[2:]
    return f"({text})"


@pytest.mark.parametrize("kind", GRAMMAR)
def test_random_expressions_and_filters_agree_with_duckdb(kind):
    draw, compared = random.Random(kind), 0
    for trial in range(60):
        text = expression(draw, kind, 1 + trial % 3)
        where = expression(draw, "B", 2) if trial % 2 else "true"
        try:
            expected = theirs(text, where=where)
        except duckdb.DataError:  # It overflows in narrower types than ours.
            continue
        assert ours(text, where=where) == expected, (text, where)
        compared += 1
    assert compared >= 50


@pytest.mark.parametrize("digits", [-1, 1, 2])
def test_a_float_is_rounded_by_the_value_that_it_holds(digits):
    prices = [None, 2.675, 1.115, 0.125, 25.0, *(mills / 1000 for mills in range(-3000, 3000, 5))]
    table = pa.table({"price": prices})
    text = f"round(price, {digits})"
    expected = duckdb.from_arrow(table).select(text).fetchall()
    (rounded,) = batch_of(Query.of([text]), table).keys
    assert rounded.to_pylist() == [value for (value,) in expected]


def test_an_unsigned_result_may_come_from_a_negative_number():
    table = pa.table({"u": pa.array([2**63 + 5, 1], pa.uint64()), "i": [-7, -1]})
    (difference,) = batch_of(Query.of(["u - i"]), table).keys
    assert difference.to_pylist() == [2**63 + 12, 2]


@pytest.mark.parametrize(
    "text",
    [
        "split(s, NULL)",
        "split(s, nullif(kind, 'a'))",
        "split('a,b', nullif(kind, 'a'))",
        "s ~ 'a.b'",
        "s !~ '^a'",
        "(12345678901234567890123456789012345678 // nullif(i, 0))::text",
        "(big // 12345678901234567890123)::text",
    ],
)
def test_null_separators_patterns_and_long_constants_are_as_in_duckdb(text):
    assert ours(text) == theirs(text)


def test_binary_is_cast_to_text_only_if_it_is_utf8():
    table = pa.table({"b": ["Tromsø".encode(), None, b"\xff"]})
    assert ours("try_cast(b as text)", table=table) == [[("str", "Tromsø"), None, None]]
    with pytest.raises(DistsketchError, match="does not convert to text"):
        ours("b::text", table=table)


def test_hours_between_times_are_those_that_passed_where_the_clocks_repeat_one():
    times = [dt.datetime(2024, 11, 3, hour, 30, tzinfo=dt.UTC) for hour in (4, 5, 6)]
    table = pa.table({"z": pa.array(times, pa.timestamp("us", ZONE))})
    assert ours("date_diff('hour', z, z + interval 1 hour)", table=table) == [[("int", "1")] * 3]
