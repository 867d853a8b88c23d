"""The numpy backend: the formulas as written, in quadratic time, for the others to be tested on."""

import math
from collections.abc import Sequence

import numpy as np

from sitr._typing import Array
from sitr.smoothing import _binned, _composed, _propagation
from sitr.smoothing._columns import Columns, column_values
from sitr.smoothing._types import (
    CELL_SCALE,
    MAX_LEVERAGE,
    CellMoments,
    LocalLinearFit,
    LocalLinearInputs,
    Problem,
    Profile,
    Request,
)

_CHUNK_CELLS = 2**20  # anchors times rows held at once
_SINGULAR = 1e-10  # of a system scaled to unit size


def all_finite(array: Array) -> bool:
    return bool(np.isfinite(array).all())


def window_moments(
    index: Array, columns: Array, anchors: Array, half_widths: Array, degree: int, orders: int
) -> Array:
    """Return sum_i K(d_i / h) d_i^k columns_i, shaped (anchors, orders, columns)."""
    moments = np.empty((len(anchors), orders, columns.shape[1]))
    step = max(1, _CHUNK_CELLS // max(1, len(index)))
    for start in range(0, len(anchors), step):
        rows = slice(start, start + step)
        d, h = index - anchors[rows, None], half_widths[rows, None]
        inside = np.abs(d) < h
        d = np.where(inside, d, 0.0)
        kernel = inside * (1 - (d / h) ** 2) ** degree
        for k in range(orders):
            moments[rows, k] = (kernel * d**k) @ columns
    return moments


def _solve(matrices: Array, sides: Array, size: Array) -> tuple[Array, Array]:
    """Solve each system; NaN where its least singular value is negligible beside `size`."""
    ok = np.isfinite(matrices.sum(axis=(1, 2)))
    ok[ok] = np.linalg.svd(matrices[ok], compute_uv=False)[:, -1] > _SINGULAR * size[ok]
    solutions = np.full(sides.shape, np.nan)
    solutions[ok] = np.linalg.solve(matrices[ok], sides[ok])
    return solutions, ok


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # An empty window is NaN.
def local_linear(inputs: LocalLinearInputs, fit: LocalLinearFit) -> None:
    """Fill `fit`."""
    n, k = inputs.z.shape
    anchors = inputs.index if inputs.at is None else inputs.at
    weights = np.ones(n) if inputs.weights is None else inputs.weights
    half_widths = np.full(len(anchors), inputs.bandwidth)

    def moments(values: Array, orders: int, degree: int = inputs.degree) -> Array:
        """Return the weighted moments of (n, ...) values, shaped (orders, anchors, ...)."""
        columns = weights[:, None] * values.reshape(n, math.prod(values.shape[1:]))
        sums = window_moments(inputs.index, columns, anchors, half_widths, degree, orders)
        return sums.swapaxes(0, 1).reshape(orders, len(anchors), *values.shape[1:])

    centred = inputs.z - inputs.mean
    products = centred[:, :, None] * inputs.z[:, None, :]
    m0, m1, m2 = sums = moments(products, 3)
    fit.v0[:], fit.v1[:], fit.v2[:] = sums / moments(np.ones((n, 1, 1)), 1)

    system = np.block([[m0, m1], [m1, m2]])
    side = np.concatenate(moments(centred * inputs.y[:, None], 2), axis=1)
    # Singularity is judged against the size of the window's terms, under a uniform kernel.
    size = moments(np.abs(products).sum(axis=(1, 2)), 3, degree=0)
    scale = np.repeat(size[[0, 2]].T ** -0.5, k, axis=1)
    alpha, fit.ok[:] = _solve(
        system * scale[:, :, None] * scale[:, None, :],
        (side * scale)[:, :, None],
        np.ones(len(anchors)),
    )
    fit.alpha_c[:], fit.alpha_1[:] = np.hsplit(alpha[:, :, 0] * scale, 2)

    if inputs.covariates is not None and fit.u_hat is not None:
        (variance,) = moments(inputs.variance, 1)
        (sides,) = moments(inputs.covariates[:, :, None, None] * inputs.variance[:, None], 1)
        trace = np.einsum("jaa->j", variance)
        for column in range(sides.shape[1]):
            fit.u_hat[:, column], _ = _solve(variance, sides[:, column], trace)


def profile(problem: Problem, request: Request, result: Profile) -> None:
    """Fill `result`."""
    _composed.profile(problem, request, result, window_moments)


def _cell_of(t: Array, cells: int) -> Array:
    return np.minimum((t / (CELL_SCALE + np.abs(t)) + 1) * cells / 2, cells - 1).astype(int)


def cell_moments(problem: Problem, request: Request, moments: CellMoments) -> None:
    """Fill `moments`, which start at 0."""
    for item, t in enumerate(request.directions @ problem.x.T):
        (response, w), cell = request.rows(item), _cell_of(t, moments.counts.shape[1])
        v = np.column_stack([np.ones(len(t)), problem.instrument, response])
        terms = np.einsum("n,nj,na,nb->njab", w, t[:, None] ** np.arange(3), v, v)
        np.add.at(moments.products[item], cell, terms)
        np.add.at(moments.counts[item], (cell, problem.arm), w > 0)


def cell_profile(problem: Problem, request: Request, lines: Array, result: Profile) -> None:
    """Fill `result`, but for its curve. `_cells.py` gives the lines' layout."""
    z = np.column_stack([np.ones(len(problem.x)), problem.instrument])
    for item, t in enumerate(request.directions @ problem.x.T):
        (response, w), line = request.rows(item), lines[item, _cell_of(t, lines.shape[1])]
        vectors, squares = np.hsplit(line[:, 1:], [3 * z.shape[1]])
        value, slope, shift = np.hsplit(vectors, 3)
        powers = (t - line[:, 0])[:, None] ** np.arange(3)
        fitted = z * (value + slope * powers[:, [1]])
        squares = squares.reshape(*powers.shape, -1, z.shape[1])
        leverage = np.einsum("n,nj,na,njab,nb->na", w, powers, z, squares, z)
        residual, gradient = response - fitted.sum(axis=1), (z * slope)[:, 1:].sum(axis=1)
        left_out = (w > 0) * residual / (1 - np.minimum(leverage.sum(axis=1), MAX_LEVERAGE))
        without_effect = response - fitted[:, 0] + leverage[:, 0] * left_out
        loss = np.average(left_out**2, weights=w)
        result.fit[item] = loss, np.average(without_effect**2, weights=w) - loss
        pull, slope = w * (residual - (z * shift).sum(axis=1)) * gradient, slope * (w > 0)[:, None]
        result.fill(item, problem.x, slope[:, 1:], left_out, pull, w * gradient**2)


def column_products(columns: Sequence[Columns], weights: Array) -> Array:
    """Return the columns' (C, C) cross products, under (n,) weights of any sign."""
    values = column_values(columns)
    return (values * weights) @ values.T


def slope_sums(
    columns: Sequence[Columns], weights: Array, mixture: Array, slopes: Array, sizes: Array
) -> Array:
    """Return (J, 5) sums for J regressions through the origin, each on one regressor.

    The (J + 1, C) mixture combines the columns into the regressors, and then the response. A
    regressor's size is its weighted sum of squares, over these rows and any others. The sums are of
    the weighted regressor's squares and fourth powers; the HC2 variance of the score; and the
    weighted residuals' squares and absolute values.
    """
    values = mixture @ column_values(columns)
    regressors, weighted = values[:-1], values[:-1] * weights
    residual = (values[-1] - regressors * slopes[:, None]) * weights
    leverage = weighted * regressors / sizes[:, None]
    variance = (residual * regressors) ** 2 / np.where(1 - leverage < 1e-9, 1, 1 - leverage)
    return np.sum([weighted**2, weighted**4, variance, residual**2, np.abs(residual)], axis=2).T


def curve_along(knots: Array, values: Array, x: Array, direction: Array) -> Array:
    """Return the (m, K) values at sorted knots, interpolated at x @ direction, and flat outside."""
    index = x @ direction
    return np.column_stack([np.interp(index, knots, column) for column in values.T])


def knot_moments(knots: Array, x: Array, direction: Array, columns: Sequence[Columns]) -> Array:
    """Return (C, m, 3) sums of the columns times 1, f and f^2, in each interval of x @ direction.

    An interval starts at each of m rising knots, and f is the fraction of it below the row. A row
    beyond the knots counts as at the nearest.
    """
    fraction, interval = np.modf(np.interp(x @ direction, knots, np.arange(len(knots))))
    sums = [
        [np.bincount(interval.astype(int), column * fraction**j, len(knots)) for j in range(3)]
        for column in column_values(columns)
    ]
    return np.array(sums, float).swapaxes(1, 2)


bin_rows, subtract_curves = _binned.bin_rows, _binned.subtract_curves
knot_sums, curve_products = _binned.knot_sums, _binned.curve_products
standardise, propagate = _binned.standardise, _propagation.propagate
