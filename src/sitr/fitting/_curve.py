"""The effect as a function of the index, held on knots."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array

FINE, COARSE = 192, 32  # knots of each kind, for the reported curve and for passing use
_MARGIN = 0.5  # standard deviations past the data for which the curve keeps its slope
_QUANTILE_ROWS = 20_000


@dataclass(frozen=True)
class Curve:
    """Linear between knots, and flat outside them."""

    knots: Array  # (m,), not decreasing
    values: Array  # (m, K)

    def __call__(self, t: Array) -> Array:
        return np.column_stack([np.interp(t, self.knots, column) for column in self.values.T])

    def extended(self) -> "Curve":
        """Continue each end a short way along its chord, so that extrapolation is mild."""
        ends, outward = self.knots[[0, -1]], np.array([-_MARGIN, _MARGIN])
        beyond = 2 * self.values[[0, -1]] - self(ends - outward)
        return Curve(
            np.r_[ends[0] - _MARGIN, self.knots, ends[1] + _MARGIN],
            np.vstack([beyond[0], self.values, beyond[1]]),
        )

    def slope(self, t: Array, step: float) -> Array:
        return (self(t + step) - self(t - step)) / (2 * step)


def place_knots(index: Array, count: int) -> Array:
    """Return 2 * count knots: half evenly spaced, half where the patients are."""
    ordered = np.sort(index[:: len(index) // _QUANTILE_ROWS + 1])
    ranks = (np.arange(count) + 0.5) / count * (len(ordered) - 1)
    quantiles = np.interp(ranks, np.arange(len(ordered)), ordered)
    return np.sort(np.r_[np.linspace(index.min(), index.max(), count), quantiles])
