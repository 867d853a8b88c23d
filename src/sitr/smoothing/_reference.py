"""The numpy backend: the formulas as written, in quadratic time, for the others to be tested on."""

from collections.abc import Iterator

import numpy as np

from sitr._typing import Array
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


def _windows(
    index: Array, anchors: Array, half_widths: Array, degree: int
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield (which anchors, distances d, kernel values), with both 0 outside the window."""
    step = max(1, _CHUNK_CELLS // max(1, len(index)))
    for start in range(0, len(anchors), step):
        rows = slice(start, start + step)
        d = index - anchors[rows, None]
        inside = np.abs(d) < half_widths[rows, None]
        d = np.where(inside, d, 0.0)
        yield rows, d, inside * (1 - (d / half_widths[rows, None]) ** 2) ** degree


def window_moments(
    index: Array, columns: Array, anchors: Array, half_widths: Array, degree: int, orders: int
) -> Array:
    """Return sum_i K(d_i / h) d_i^k columns_i, shaped (anchors, orders, columns)."""
    moments = np.empty((len(anchors), orders, columns.shape[1]))
    for rows, d, kernel in _windows(index, anchors, half_widths, degree):
        for k in range(orders):
            moments[rows, k] = (kernel * d**k) @ columns
    return moments


def interpolate(knots: Array, values: Array, t: Array) -> Array:
    """Return the (m, K) values at sorted knots, interpolated at t, and flat outside them."""
    return np.column_stack([np.interp(t, knots, column) for column in values.T])


def knot_moments(knots: Array, t: Array, values: Array) -> Array:
    """Return (J, m, 3) sums of (J, n) values times 1, f and f^2, in each piece of t.

    A piece starts at each of m rising knots, and f is the way through it. Beyond the knots, t
    counts as at the nearest.
    """
    way, piece = np.modf(np.interp(t, knots, np.arange(len(knots))))
    sums = [
        [np.bincount(piece.astype(int), own * way**power, len(knots)) for power in range(3)]
        for own in values
    ]
    return np.array(sums).swapaxes(1, 2)


def slope_sums(values: Array, weights: Array, slopes: Array, sizes: Array) -> Array:
    """Return (J, 5) sums for the regression of the last of (J + 1, n) values on each other alone.

    A column's size is its weighted sum of squares, over these rows and any others. The sums are the
    loadings' squares and fourth powers; the score's variance, corrected for leverage; and the
    misfits' squares and sizes.
    """
    columns, loading = values[:-1], values[:-1] * weights
    misfit = (values[-1] - columns * slopes[:, None]) * weights
    left = 1 - loading * columns / sizes[:, None]
    variance = (misfit * columns) ** 2 / np.where(left < 1e-9, 1, left)
    return np.sum([loading**2, loading**4, variance, misfit**2, np.abs(misfit)], axis=2).T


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
    centred = inputs.z - inputs.mean
    products = centred[:, :, None] * inputs.z[:, None, :]
    half_widths = np.full(len(anchors), inputs.bandwidth)

    for rows, d, kernel in _windows(inputs.index, anchors, half_widths, inputs.degree):
        mass = (kernel @ weights)[:, None]
        w = kernel * weights / mass
        v0, v1, v2 = (np.tensordot(w * d**power, products, 1) for power in range(3))
        fit.v0[rows], fit.v1[rows], fit.v2[rows] = v0, v1, v2

        system = np.block([[v0, v1], [v1, v2]])
        side = np.hstack([(w * d**power) @ (centred * inputs.y[:, None]) for power in range(2)])
        # Singularity is judged against the size of the window's terms before the kernel.
        size = (kernel > 0) * weights * np.abs(products).sum(axis=(1, 2)) / mass
        scale = np.repeat(np.stack([size.sum(1), (size * d**2).sum(1)], axis=1) ** -0.5, k, axis=1)
        alpha, fit.ok[rows] = _solve(
            system * scale[:, :, None] * scale[:, None, :],
            (side * scale)[:, :, None],
            np.ones(len(d)),
        )
        fit.alpha_c[rows], fit.alpha_1[rows] = np.hsplit(alpha[:, :, 0] * scale, 2)

        if inputs.covariates is not None and fit.u_hat is not None:
            spread = np.tensordot(w, inputs.variance, 1)
            for column, x in enumerate(inputs.covariates.T):
                fit.u_hat[rows, column], _ = _solve(
                    spread, np.tensordot(w * x, inputs.variance, 1), np.einsum("jaa->j", spread)
                )
