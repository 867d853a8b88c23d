"""The profile loss and score of a direction, put together in numpy from a backend's window moments.

The Cython and numpy backends run on this. It is also the plain statement of what the fused C++
call computes, and is tested against it.
"""

from collections.abc import Callable

import numpy as np

from sitr._typing import Array
from sitr.smoothing._types import MAX_LEVERAGE, Problem, Profile, Request

# The same as the constants in csrc/sitr, which give their reasons.
REACH = 1.25
_RIDGE = 1e-10
_LEAST_SPREAD = 0.1

WindowMoments = Callable[[Array, Array, Array, Array, int, int], Array]


def widen_windows(
    index: Array, arm: Array, anchors: Array, bandwidth: float, min_per_arm: int
) -> Array:
    """Return half-widths that hold each anchor's nearest `min_per_arm` patients of every arm.

    A window without an arm says nothing about its contrast, and its system is singular. `index` is
    sorted.
    """
    half_widths = np.full(len(anchors), bandwidth)
    for value in np.flatnonzero(np.bincount(arm)):
        t = index[arm == value]
        k = min(min_per_arm, len(t))
        first = np.searchsorted(t[k:] + t[: len(t) - k], 2 * anchors)
        radius = np.maximum(anchors - t[first], t[first + k - 1] - anchors)
        half_widths = np.maximum(half_widths, REACH * radius)
    return half_widths


def local_system(moments: Array, mass: Array, bandwidth: Array | float) -> Array:
    """Return the (..., 2 T, 2 T) system from a window's (..., 3, T, T) moments and its (...) mass.

    Where the indexes are tied, a floor on their spread shrinks the slope toward 0.
    """
    m0, m1, m2 = np.moveaxis(moments, -3, 0).copy()
    d, ridge = np.arange(m0.shape[-1]), _RIDGE * mass[..., None]
    least = (_LEAST_SPREAD * np.minimum(bandwidth, 1)) ** 2
    m0[..., d, d] += ridge
    floor = m1[..., d, d] ** 2 / m0[..., d, d] + least * m0[..., d, d]
    m2[..., d, d] = np.maximum(m2[..., d, d], floor) + ridge * least
    return np.block([[m0, m1], [m1, m2]])


class _SortedRows:
    """A problem's rows of positive weight, in order of one index."""

    def __init__(self, problem: Problem, request: Request, item: int, moments: WindowMoments):
        self.problem, self.moments = problem, moments
        self.bandwidth = float(request.bandwidths[item])
        index = problem.x @ request.directions[item]
        response, weights = request.rows(item)
        rows = np.argsort(index)
        self.rows = rows = rows[weights[rows] > 0]
        self.index, self.weights = index[rows], weights[rows]
        self.response = response[rows]
        level = np.ones((len(rows), int(problem.level)))
        self.instrument = self.regressor = np.hstack([level, problem.instrument[rows]])
        if problem.regressor is not None:
            self.regressor = np.hstack([level, problem.regressor[rows]])

    def smooth(self, columns: Array, anchors: Array, half_widths: Array, orders: int) -> Array:
        return self.moments(self.index, columns, anchors, half_widths, self.problem.degree, orders)

    def solve(self, anchors: Array, anchor_instruments: Array) -> Array:
        """Return (anchors, 2 terms, 2): the solution, and its derivative in the anchor's response.

        `anchor_instruments` are the weighted instruments of the row at each anchor.
        """
        n, terms = self.instrument.shape
        weighted = self.weights[:, None] * self.instrument
        products = (weighted[:, :, None] * self.regressor[:, None, :]).reshape(n, -1)
        columns = np.column_stack([self.weights, products, weighted * self.response[:, None]])
        half_widths = widen_windows(
            self.index,
            self.problem.arm[self.rows],
            anchors,
            self.bandwidth,
            self.problem.min_per_arm,
        )
        moments = self.smooth(columns, anchors, half_widths, 3)
        squares = moments[:, :, 1:-terms].reshape(-1, 3, terms, terms)
        sides = np.zeros((len(anchors), 2 * terms, 2))
        sides[:, :, 0] = moments[:, :2, -terms:].reshape(len(anchors), -1)
        sides[:, :terms, 1] = anchor_instruments
        return np.linalg.solve(local_system(squares, moments[:, 0, 0], self.bandwidth), sides)

    def centring(self, instrument: Array, score_terms: Array) -> Array:
        """Return c such that sum_i instrument_i' u(t_i) score_terms_i = sum_j c_j x_j."""
        n = len(self.rows)
        if self.problem.variance is None:
            variance = self.weights[:, None, None]
            score_terms, instrument = (
                (instrument * score_terms).sum(1, keepdims=True),
                np.ones((n, 1)),
            )
        else:
            variance = self.weights[:, None, None] * self.problem.variance[self.rows]
        half_widths = np.full(n, self.bandwidth)

        def smooth(matrices: Array) -> Array:
            sums = self.smooth(matrices.reshape(n, -1), self.index, half_widths, 1)
            return sums.reshape(matrices.shape)

        denominator = smooth(variance)
        ridge = _RIDGE * np.einsum("jaa->j", denominator) + np.finfo(float).tiny
        denominator = denominator + ridge[:, None, None] * np.eye(variance.shape[1])
        ratio = np.linalg.solve(denominator, instrument[:, :, None]) * score_terms[:, None, :]
        return (variance * smooth(ratio)).sum(axis=(1, 2))


def _fill_rows(rows: _SortedRows, centre: bool, result: Profile, item: int) -> None:
    problem, weights = rows.problem, rows.weights
    level, terms = int(problem.level), rows.instrument.shape[1]
    solved = rows.solve(rows.index, weights[:, None] * rows.instrument)
    fitted, leverage = np.einsum("it,its->si", rows.regressor, solved[:, :terms])
    baseline, baseline_leverage = solved[:, :level].sum(axis=1).T
    slope, instrument = solved[:, terms + level :, 0], rows.instrument[:, level:]
    residual = rows.response - fitted
    left_out = residual / (1 - np.minimum(leverage, MAX_LEVERAGE))
    gradient = (instrument * slope).sum(axis=1)

    without_effect = rows.response - baseline + baseline_leverage * left_out
    loss = np.average(left_out**2, weights=weights)
    result.fit[item] = loss, np.average(without_effect**2, weights=weights) - loss
    score_factor = weights * residual * gradient
    if centre and result.score.size:
        score_factor -= rows.centring(instrument, (weights * residual)[:, None] * slope)
    by_row = np.zeros((len(problem.x), 3 + slope.shape[1]))
    by_row[rows.rows] = np.column_stack([left_out, score_factor, weights * gradient**2, slope])
    result.fill(item, problem.x, by_row[:, 3:], *by_row.T[:3])


def profile(problem: Problem, request: Request, result: Profile, moments: WindowMoments) -> None:
    """Fill `result`."""
    level, k = int(problem.level), problem.instrument.shape[1]
    for item in range(len(request.directions)):
        rows = _SortedRows(problem, request, item, moments)
        if result.curve.size and request.knots is not None:
            solved = rows.solve(request.knots[item], np.zeros(level + k))
            result.curve[item] = solved[:, level : level + k, 0]
        if result.fit.size:
            _fill_rows(rows, request.centre, result, item)
