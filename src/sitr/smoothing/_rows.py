"""Plain loops over rows. They hold no state and need no engine, and run on the fastest backend."""

import numpy as np

from sitr._typing import Array
from sitr.smoothing._backends import BUILT, available_backends, instruction_set


def interpolate(knots: Array, values: Array, t: Array) -> Array:
    """Return the (m, K) values at sorted knots, interpolated at t, and flat outside them."""
    return BUILT[available_backends()[0]].interpolate(*map(_plain, (knots, values, t)))


def slope_sums(columns: Array, response: Array, weights: Array) -> Array:
    """Return the sums of `_reference.slope_sums` for (n, J) columns, as (7, J)."""
    backend, arrays = available_backends()[0], map(_plain, (columns.T, response, weights))
    return BUILT[backend].slope_sums(*arrays, *([instruction_set()] if backend == "cpp" else [])).T


def _plain(array: Array) -> Array:
    return np.ascontiguousarray(array, float)
