"""The totals of a few given keys, at far less than the cost of decoding."""

import numpy as np

from distsketch.jit import Array
from distsketch.recovery.estimation import as_totals
from distsketch.recovery.noise import Noise
from distsketch.sketch.amounts import INT_LIMIT
from distsketch.sketch.totals import Totals


def glance(totals: Totals, indices: Array) -> tuple[Array, Array, Array] | None:
    """Return totals with the ends of their 95% intervals, or None where only decoding will do.

    Keys in the ledger are exact. The others are read from their cells, with no search for heavy
    keys. Those stay in the cells as noise, which is measured, so the intervals are only wider.
    """
    contents, known = totals.contents, totals.in_ledger(indices)
    values = np.zeros(len(indices), contents.units.values.dtype)
    values[known] = totals.estimate(indices[known])[0]
    if known.all() or contents.rest is None:
        return values, values.copy(), values.copy()
    cells = contents.rest.values
    # Few keys in the cells decode quickly and exactly. Totals near overflow need more care.
    if 2 * np.count_nonzero(cells) < len(cells) or contents.rest.largest() > INT_LIMIT // 8:
        return None
    scheme = contents.parameters.matrix
    estimates, errors = Noise(scheme, cells).read(*scheme.estimation_cells(indices[~known]))
    values[~known] = as_totals(estimates, values)
    margins = np.zeros_like(values)
    margins[~known] = errors if values.dtype.kind == "f" else np.maximum(np.ceil(errors), 1)
    return values, values - margins, values + margins
