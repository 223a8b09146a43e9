"""How a function of the language is declared, and how it is given its arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distsketch.expr.tree import ExpressionError
from distsketch.expr.values import (
    Value,
    as_array,
    kind,
    nulls_like,
    on_array,
    require,
)
from distsketch.keys.arrays import from_numpy, to_numpy

MANY = -1


@dataclass(frozen=True)
class Function:
    """`run` takes some values, then some options as Python's own `str` or `int`.

    A lone value is always given as an array. Of several, any may be a constant.
    """

    run: Callable[..., Value]
    values: int = 1  # Or MANY, for one or more.
    options: tuple[type, ...] = ()
    optional: int = 0  # How many of the last options may be left out.
    option_first: bool = False  # SQL writes the option before the values, as in date_trunc.
    # The type of the result, given only where options may differ from row to row.
    returns: pa.DataType | None = None
    sees_nulls: bool = False  # Otherwise an argument that is always null makes the result so.

    @property
    def counts(self) -> range | None:
        """How many arguments it takes, or None for any number from one."""
        most = self.values + len(self.options)
        return None if self.values == MANY else range(most - self.optional, most + 1)

    def __call__(self, arguments: Sequence[Value]) -> Value:
        if self.option_first:
            arguments = [*arguments[1:], arguments[0]]
        if not self.sees_nulls and any(kind(argument) == "null" for argument in arguments):
            return nulls_like(arguments, self.returns or pa.null())
        if self.values != 1 and not self.options:
            return self.run(*arguments)
        values, options = arguments[: self.values], arguments[self.values :]
        for option, type_ in zip(options, self.options, strict=False):
            if type_ is int:
                require(option, ["integer"], "a whole number")
            else:
                require(option, ["text"], "text")
        if any(isinstance(option, pa.Array) for option in options):
            return self._by_group(values[0], options)
        return self._with_constants(values, options)

    def _with_constants(self, values: Sequence[Value], options: Sequence[pa.Scalar]) -> Value:
        given = [option.as_py() for option in options]
        if None in given:
            return nulls_like(values, self.returns or pa.null())
        if self.values == 1:
            return on_array(values[0], lambda array: self.run(array, *given))
        return self.run(*values, *given)

    def _by_group(self, value: Value, options: Sequence[Value]) -> pa.Array:
        """Run once for each group of rows that have the same options."""
        if self.returns is None:
            raise ExpressionError("its options must be constants, not columns")
        varying = [option for option in options if isinstance(option, pa.Array)]
        array = as_array(value, len(varying[0]))
        if not len(array):
            require(array, ["text"], "text")
            return pa.nulls(0, self.returns)
        codes = np.array([to_numpy(o.dictionary_encode("encode").indices) for o in varying])
        order = np.lexsort(codes)
        starts = np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1
        results = []
        for rows in np.split(order, starts):
            shared = [o[int(rows[0])] if isinstance(o, pa.Array) else o for o in options]
            result = self._with_constants([array.take(from_numpy(rows))], shared)
            results.append(result.cast(self.returns))
        return pa.concat_arrays(results).take(from_numpy(np.argsort(order)))
