"""The numpy backend: the formulas as written, in quadratic time, for the others to be tested on."""

from collections.abc import Iterator

import numpy as np

from sitr._typing import Array
from sitr.smoothing._types import LocalLinearFit, LocalLinearInputs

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
