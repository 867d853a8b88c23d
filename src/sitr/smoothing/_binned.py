"""The numpy reference for the passes over binned rows, and for standardising curves."""

from collections.abc import Sequence

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.smoothing._columns import Columns, column_values
from sitr.smoothing._sum_types import FRACTION_BITS, Bins, KnotProducts


def bin_rows(knots: Array, x: Array, direction: Array) -> Array:
    place = np.interp(np.maximum(x @ direction, knots[0]), knots, np.arange(len(knots)))
    return (place * 2**FRACTION_BITS + 0.5).astype(np.int32)


def _split(bins: Bins) -> tuple[Array, Array, Array]:
    """Return each row's knot below, its knot above, and how far it is between them."""
    below, fraction = np.divmod(bins.at, 2**FRACTION_BITS)
    return below, np.minimum(below + 1, bins.knots - 1), fraction / 2**FRACTION_BITS


def _values(bins: Sequence[Bins], curves: Array) -> list[Array]:
    """Return each curve's values by row, times any factor."""
    values, ends = [], np.cumsum([each.knots for each in bins])
    for each, end in zip(bins, ends, strict=True):
        (below, above, fraction), curve = _split(each), curves[end - each.knots : end]
        plain = curve[below] + (curve[above] - curve[below]) * fraction[:, None]
        values.append(plain if each.factor is None else plain * each.factor[:, None])
    return values


def subtract_curves(
    bins: Sequence[Bins], curves: Array, average: Array, instrument: Array, response: Array
) -> Array:
    return response - row_dot(instrument, sum(_values(bins, curves), average))


def knot_sums(
    bins: Sequence[Bins], instrument: Array, weights: Array, residual: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Sum each row's scores: its instrument times its weight, and times any residual.

    Return four arrays:

    - the (M, K) sums of the scores at the knots;
    - the two diagonals of a `KnotProducts`. It is the scores' robust variance, or the information
      if `residual` is None;
    - the (K + 1,) totals of the scores and of the weighted squared residuals.
    """
    k, pulls = instrument.shape[1], weights if residual is None else weights * residual
    scores = instrument * pulls[:, None]
    squares = row_dot(scores, instrument if residual is None else scores) / k
    parts = [np.empty((k + 2, 0))]
    for each in bins:
        below, above, fraction = _split(each)
        factor = 1 if each.factor is None else each.factor
        low, high = factor * (1 - fraction), factor * fraction
        at_below = [*(scores.T * low), squares * low**2, squares * low * high]
        at_above = [*(scores.T * high), squares * high**2, 0 * squares]
        both, places = np.hstack([at_below, at_above]), np.r_[below, above]
        parts.append(np.array([np.bincount(places, values, each.knots) for values in both]))
    sums, squared = np.hstack(parts), 0 if residual is None else pulls @ residual
    return sums[:k].T.copy(), sums[k], sums[k + 1], np.r_[scores.sum(axis=0), squared]


def curve_products(
    bins: Sequence[Bins],
    curves: Array,
    widths: Array,
    weights: Sequence[Columns],
    squared: bool,
    start: int,
) -> Array:
    """Return weighted cross products of the first `widths` columns of each curve, G in all.

    The result is (C, G - start, G): the columns from `start` on, with all of them, under each of C
    weights. If `squared`, the columns are squared for the last weight.
    """
    each = zip(_values(bins, curves), widths, strict=True)
    values, by = np.hstack([curve[:, :width] for curve, width in each]), column_values(weights)
    sides = [values] * (len(by) - 1) + [values**2 if squared else values]
    return np.array([side[:, start:].T * w @ side for side, w in zip(sides, by, strict=True)])


def standardise(diagonal: Array, beside: Array, curves: Array) -> Array:
    information = KnotProducts(diagonal, beside)
    squares = information.squares(curves := information.centred(curves))
    varies = squares > 1e-10 * information.mass.sum() * np.max(curves**2, axis=0) + 1e-200
    return curves * varies / np.sqrt(np.where(varies, squares, 1))
