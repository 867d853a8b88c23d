"""Pointwise confidence intervals for a patient's effect, whatever its form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.rules._effect import Curve
from sitr.smoothing._engine import current_engine
from sitr.trial.design._estimate import critical_value


def mixed(members: Iterable[tuple[float, Array, Array]]) -> tuple[Array, Array]:
    """Return a mixture's mean and variance, from its members' weights, means and variances."""
    each = list(members)
    centre = np.sum([weight * mean for weight, mean, _ in each], axis=0)
    return centre, np.sum([w * (within + (mean - centre) ** 2) for w, mean, within in each], axis=0)


@dataclass(frozen=True)
class Uncertainty(ABC):
    """Below, x is (m, p) standardised covariates, and contrasts are (m, J, K) weights on curves."""

    direction: Array
    covariance: Curve  # along the index, flattened to K * K
    freedom: Curve  # the degrees of freedom of each column's variance

    @property
    def _curves(self) -> tuple[Curve, ...]:
        """Any more curves of K columns that `_centre_and_variance` needs."""
        return ()

    @abstractmethod
    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, variance: Array, *curves: Array
    ) -> tuple[Array, Array]:
        """Return both, (m, J), given the variance at a fixed direction, and `_curves`' values."""

    def _table(self, level: float) -> Curve:
        multipliers = Curve(self.freedom.knots, critical_value(self.freedom.values, level))
        return Curve.side_by_side(self.covariance, multipliers, *self._curves)

    def _centre_and_se(
        self, x: Array, contrasts: Array, table: Curve
    ) -> tuple[Array, Array, Array]:
        """Also return the (m, K) critical values."""
        index, k = x @ self.direction, contrasts.shape[2]
        values = table(index).reshape(len(x), table.values.shape[1] // k, k)
        at_direction = row_dot(row_dot(contrasts[:, :, None], values[:, None, :k]), contrasts)
        curves = values[:, k + 1 :].swapaxes(0, 1)
        centre, variance = self._centre_and_variance(x, index, contrasts, at_direction, *curves)
        return centre, np.sqrt(np.maximum(variance, 0)), values[:, k]

    def spread(self, x: Array, contrasts: Array) -> tuple[Array, Array, Array]:
        """Return the intervals' centres, standard errors and degrees of freedom, each (m, J)."""
        centre, se, _ = self._centre_and_se(x, contrasts, self._table(0.95))
        freedom = self.freedom(x @ self.direction)[:, None]
        return centre, se, np.where(contrasts != 0, freedom, np.inf).min(axis=2)

    def error(self, x: Array, contrasts: Array, estimate: Array) -> Array:
        """Return a standard error for intervals that must be centred on `estimate`."""
        centre, se, _ = self._centre_and_se(x, contrasts, self._table(0.95))
        return np.hypot(se, centre - estimate)

    def limits(
        self,
        x: Callable[[slice], Array],
        contrasts: Array,
        estimate: Array,
        level: float,
    ) -> tuple[Array, Array]:
        """Return the confidence limits, extended where necessary to include the `estimate`.

        `x` returns the covariates of a slice of rows, so that they need not all be in memory.
        """
        table, (lower, upper) = self._table(level), np.empty((2, *estimate.shape))

        def fill(rows: slice) -> None:
            centre, margin, multipliers = self._centre_and_se(x(rows), contrasts[rows], table)
            margin *= (multipliers[:, None] * (contrasts[rows] != 0)).max(axis=2)
            np.minimum(centre - margin, estimate[rows], out=lower[rows])
            np.maximum(centre + margin, estimate[rows], out=upper[rows])

        current_engine().map(fill, row_blocks(len(estimate), 2), len(estimate))
        return lower, upper
