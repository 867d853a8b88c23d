"""Local lines from the moments of cells of the index, which need no sort.

A row has its cell's kernel weight, and its own distance. So a straight line is fitted exactly, and
a curve as closely as by a sorted window, provided that a window holds several cells.
"""

import numpy as np

from sitr._typing import Array
from sitr.smoothing._composed import REACH, local_system
from sitr.smoothing._types import CELL_SCALE, CellMoments, Problem

_PER_BANDWIDTH = 8  # cells, at the centre of the index. Two standard deviations out, there are 3.
_FEWEST, MOST_CELLS = 32, 1025  # Solving takes time as the square of the count.


def count_cells(bandwidth: float) -> int:
    """Return a count that suits the bandwidth. It is odd, so that 0 is on no edge."""
    return int(np.clip(2 * CELL_SCALE * _PER_BANDWIDTH / bandwidth, _FEWEST, MOST_CELLS)) | 1


class LocalLines:
    """The local fits along B indexes, each with its bandwidth."""

    def __init__(self, problem: Problem, moments: CellMoments, bandwidths: Array):
        self.problem, self.bandwidths, self.cells = problem, bandwidths, moments.counts.shape[1]
        self.used = np.flatnonzero(moments.counts.any(axis=(0, 2)))
        self.products = moments.products[:, self.used]
        self.counts = moments.counts[:, self.used]
        mass, first = self.products[:, :, 0, 0, 0], self.products[:, :, 1, 0, 0]
        self.places = first / np.where(mass > 0, mass, 1)
        self.terms = slice(1 - problem.level, -1)  # of (1, instrument, response)

    def _half_widths(self, anchors: Array) -> Array:
        """Return `widen_windows` for every index at once, with each row at its cell's place."""
        widths = np.repeat(self.bandwidths[:, None], anchors.shape[1], axis=1)
        # An offset that lays the indexes end to end, so that one search serves them all.
        apart = 4 * (np.abs(self.places).max() + np.abs(anchors).max() + 1)
        for counts in np.moveaxis(self.counts, 2, 0):
            (item, cell), present = np.nonzero(counts), np.flatnonzero(counts.any(axis=1))
            places, sizes = self.places[item, cell], counts[item, cell]
            # From each cell, the shortest run of cells that holds enough of the arm.
            enough = np.minimum(counts.sum(axis=1), self.problem.min_per_arm)[item]
            last = np.searchsorted(sizes.cumsum(), sizes.cumsum() - sizes + enough)
            whole = np.r_[item, -1][last] == item
            item, low, high = item[whole], places[whole], places[last[whole]]
            at, which = anchors[present], present[:, None]
            after = np.searchsorted(item * apart + low + high, which * apart + 2 * at)
            runs = np.clip(
                [after - 1, after], *np.searchsorted(item, [which, which + 1]) - [[[0]], [[1]]]
            )
            radius = np.maximum(at - low[runs], high[runs] - at).min(axis=0)
            widths[present] = np.maximum(widths[present], REACH * radius)
        return widths

    def _kernel(self, anchors: Array) -> Array:
        # u = (place - anchor) / width, as a product, which BLAS makes faster than numpy.
        per_width = 1 / self._half_widths(anchors)
        left, right = (per_width, -anchors * per_width), (self.places, np.ones(self.places.shape))
        u = np.stack(left, axis=2) @ np.stack(right, axis=1)
        np.subtract(1, np.square(u, out=u), out=u).clip(0, 1, out=u)
        u **= self.problem.degree
        return u

    def _solve(self, anchors: Array) -> tuple[Array, Array]:
        """Return the (B, m, 2, T) value and slope at (B, m) anchors, and the systems' inverses."""
        moments = _window(self._kernel(anchors), self.products, anchors)
        squares, sides = moments[..., self.terms, self.terms], moments[..., :2, self.terms, -1]
        system = local_system(squares, moments[..., 0, 0, 0], self.bandwidths[:, None, None])
        inverse = np.linalg.inv(system)
        return (inverse @ sides.reshape(*anchors.shape, -1, 1)).reshape(sides.shape), inverse

    def curve(self, knots: Array) -> Array:
        """Return the instrument's (B, m, K) coefficients at (B, m) knots."""
        return self._solve(knots)[0][:, :, 0, int(self.problem.level) :]

    def sandwiches(self, knots: Array, meats: CellMoments) -> Array:
        """Return the first curve's (J, m, K, K) sandwich covariance at (m,) knots.

        Each of J `meats` is along that curve's index, with rows' variances as its weights.
        """
        anchors = np.broadcast_to(knots, (len(meats.products), len(knots)))
        moments = _window(self._kernel(anchors[:1]) ** 2, meats.products[:, self.used], anchors)
        m0, m1, m2 = np.moveaxis(moments[..., self.terms, self.terms], 2, 0)
        bread = self._solve(anchors[:1])[1][0, :, int(self.problem.level) : m0.shape[-1]]
        return bread @ np.block([[m0, m1], [m1, m2]]) @ bread.swapaxes(1, 2)

    def effective_rows(self, knots: Array) -> Array:
        """Return Kish's effective sample size of the first curve's scarcest arm, at (m,) knots."""
        kernel, counts = self._kernel(knots[None])[0], self.counts[0]
        counts = counts[:, counts.any(axis=0)]
        return ((kernel @ counts) ** 2 / (kernel**2 @ counts)).min(axis=1)

    def table(self, centre: bool) -> Array:
        """Return each cell's line, (B, cells, size), for the pass that takes the rows' residuals.

        A line is its anchor; then for z = (1, instrument) the value, the slope, a shift, and
        squares Q such that w z'(Q0 + d Q1 + d^2 Q2) z is the leverage of a row at distance d. The
        shift takes the instrument out of a cell's residuals, which in the score is the same as
        centring the covariates by u-hat.
        """
        (solution, inverse), (count, used) = self._solve(self.places), self.places.shape
        size, first = self.products.shape[-1] - 1, self.terms.start
        lines = np.zeros((count, used, 3 + 3 * size, size))
        lines[:, :, :2, first:] = solution
        (q00, q01), (q10, q11) = (np.split(half, 2, 3) for half in np.split(inverse, 2, 2))
        for start, square in zip(range(3, 3 + 3 * size, size), (q00, q01 + q10, q11), strict=True):
            lines[:, :, start + first : start + size, first:] = square
        if centre:
            local = _about(self.products, self.places)[..., :2, 1:-1, :]
            fitted = np.einsum("bcjkt,bcjt->bck", local[..., :-1], lines[:, :, :2])
            residual = local[..., 0, :, -1] - fitted
            square = local[..., 0, :, 1:-1]
            ridge = 1e-9 * np.einsum("bckk->bc", square)[..., None, None] + np.finfo(float).tiny
            square = square + ridge * np.eye(size - 1)
            lines[:, :, 2, 1:] = np.linalg.solve(square, residual[..., None])[..., 0]
        table = np.zeros((count, self.cells, 1 + lines[0, 0].size))
        table[:, self.used, 0] = self.places
        table[:, self.used, 1:] = lines.reshape(count, used, -1)
        return table


def _window(kernel: Array, products: Array, anchors: Array) -> Array:
    """Sum (B, cells, 3, V, V) products under (B, m, cells) weights, about (B, m) anchors."""
    sums = kernel @ products.reshape(*products.shape[:2], -1)
    return _about(sums.reshape(*anchors.shape, *products.shape[2:]), anchors)


def _about(moments: Array, anchors: Array) -> Array:
    """Move (B, m, 3, V, V) moments from about 0 to about (B, m) anchors."""
    (m0, m1, m2), at = np.moveaxis(moments, 2, 0), anchors[..., None, None]
    first = m1 - at * m0
    return np.stack([m0, first, m2 - at * (m1 + first)], axis=2)
