"""The questions of the race. A floor is the speed that we want, over the fastest engine's."""

from dataclasses import dataclass

_FIRST_DAYS, _LAST_DAYS = (f"\"at\" {op} timestamp '2024-03-05 00:00:00'" for op in ("<", ">="))
_ONE_HOUR = "\"at\" >= timestamp '2024-03-02 12:00:00' and \"at\" < timestamp '2024-03-02 13:00:00'"


def _ordered_in(year: int) -> str:
    return f"o_orderdate >= date '{year}-01-01' and o_orderdate < date '{year + 1}-01-01'"


@dataclass(frozen=True)
class Question:
    """The n keys with the largest |total|. Its conditions are SQL that every contender takes."""

    name: str
    data: str  # One of `datasets.NAMED`.
    key: tuple[str, ...]
    weight: str | None
    floor: float | None = None
    where: str | None = None
    sides: tuple[str, str] | None = None  # For a diff: the rows before, and the rows after.
    per: str | None = None
    n: int = 100

    @property
    def shows_memory(self) -> bool:
        """Whether it is the only question of its dataset, so that a process's peak is its own."""
        return self.name == self.data


QUESTIONS = [
    Question("int", "int", ("key",), "weight", 4),
    Question("text", "text", ("key",), "weight", 2),
    Question("unique", "unique", ("key",), "weight"),
    Question("few", "few", ("key",), "weight"),
    Question("session", "shop", ("session",), "qty", 2),
    Question("user by secs", "shop", ("user",), "secs", 2.5),
    Question("user by price", "shop", ("user",), "price", 2.5),
    Question("user by qty * price", "shop", ("user",), "qty * price"),
    Question("page and country", "shop", ("page", "country"), "qty", 2.5),
    Question("page", "shop", ("page",), "qty", 1),
    Question("diff by user", "shop", ("user",), "qty", 1.5, sides=(_FIRST_DAYS, _LAST_DAYS)),
    Question("diff by session", "shop", ("session",), "qty", 1.5, sides=(_FIRST_DAYS, _LAST_DAYS)),
    Question("user in one country", "shop", ("user",), "qty", 0.8, where="country = 'AD'"),
    Question("user, by a pattern", "shop", ("user",), "qty", 0.8, where="session like '%ab%'"),
    Question("user in one hour", "shop", ("user",), "qty", where=_ONE_HOUR),
    Question("top 10,000 users", "shop", ("user",), "qty", 1, n=10_000),
    Question("top 10 users per country", "shop", ("user",), "qty", per="country", n=10),
    Question("user", "small files", ("user",), "qty", 0.5),
    Question("supplier", "lineitem", ("l_suppkey",), "l_extendedprice", 1),
    Question("comment", "lineitem", ("l_comment",), None, 1),
    Question("part", "lineitem", ("l_partkey",), "l_extendedprice", 1),
    Question("order", "lineitem", ("l_orderkey",), "l_quantity", 1),
    Question("part and supplier", "lineitem", ("l_partkey", "l_suppkey"), "l_extendedprice"),
    Question("customer", "orders", ("o_custkey",), "o_totalprice", 1),
    Question(
        "diff by customer",
        "orders",
        ("o_custkey",),
        "o_totalprice",
        sides=(_ordered_in(1995), _ordered_in(1996)),
    ),
]
