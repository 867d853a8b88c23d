"""Pointwise intervals for a patient's effect, with the uncertainty of the curve and the direction.

They are built on an undersmoothed, unshrunk curve, whose bias is small beside its error, and then
stretched to hold the reported estimate.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.index._curve_errors import curve_errors
from sitr.index._knots import COARSE, FINE, Knots
from sitr.index._newton import Candidates
from sitr.index._solver import Solver
from sitr.nuisance._scores import Scores
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.smoothing._engine import Engine
from sitr.trial._estimate import critical_value

_UNDERSMOOTHING = 0.65  # cuts the bias to 0.4 of the best bandwidth's, for 1.25 times the error


def interval_bandwidth(solver: Solver) -> float:
    return _UNDERSMOOTHING * solver.windows.bandwidth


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
        self, x: Array, index: Array, contrasts: Array, own: Array, *curves: Array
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
        own = row_dot(row_dot(contrasts[:, :, None], values[:, None, :k]), contrasts)
        curves = values[:, k + 1 :].swapaxes(0, 1)
        centre, variance = self._centre_and_variance(x, index, contrasts, own, *curves)
        return centre, np.sqrt(np.maximum(variance, 0)), values[:, k]

    def spread(self, x: Array, contrasts: Array) -> tuple[Array, Array, Array]:
        """Return what `limits` are made of: centres, errors and freedom, each (m, J)."""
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
        engine: Engine,
    ) -> tuple[Array, Array]:
        """`x` gives some of the rows, so that they need never all be held."""
        table, (lower, upper) = self._table(level), np.empty((2, *estimate.shape))

        def fill(rows: slice) -> None:
            centre, margin, multipliers = self._centre_and_se(x(rows), contrasts[rows], table)
            margin *= (multipliers[:, None] * (contrasts[rows] != 0)).max(axis=2)
            np.minimum(centre - margin, estimate[rows], out=lower[rows])
            np.maximum(centre + margin, estimate[rows], out=upper[rows])

        engine.map(fill, row_blocks(len(estimate), 2), len(estimate))
        return lower, upper


@dataclass(frozen=True)
class AlongIndex(Uncertainty):
    centre: Curve  # unshrunk
    slope: Curve
    direction_covariance: Array

    @classmethod
    def of(cls, solver: Solver, engine: Engine, found: Term, covariance: Array) -> "AlongIndex":
        profiler = solver.profiler(engine).unweighted()
        narrow = Candidates.of(found.direction, interval_bandwidth(solver))
        knots = Knots.along(solver.training, found.direction, FINE)
        centre = knots.curve(profiler(narrow, ("curve",), knots.points[None]).curve[0])
        slope = found.curve.slope(knots.points)
        coarse = Knots.along(solver.training, found.direction, COARSE)
        errors = curve_errors(profiler, narrow, np.unique(coarse.points))
        return cls(found.direction, *errors, centre, slope, covariance)

    @property
    def _curves(self) -> tuple[Curve, ...]:
        return self.centre, self.slope

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, own: Array, *curves: Array
    ) -> tuple[Array, Array]:
        # Past the data nothing is known but the trend, so all of it counts as error.
        beyond = index - np.clip(index, *self.slope.knots[[0, -1]])
        doubt = row_dot((self.direction_covariance @ x.T).T, x) + beyond**2
        centre, slope = (row_dot(contrasts, values[:, None]) for values in curves)
        return centre, own + slope**2 * doubt[:, None]


@dataclass(frozen=True)
class AroundAverage(Uncertainty):
    """Finding no variation does not prove that there is none, so what could be missed counts."""

    average: Array
    rejected: EffectModel  # the best variation that was found

    @classmethod
    def of(cls, scores: Scores, rejected: EffectModel) -> "AroundAverage":
        average = scores.mean(np.eye(len(rejected.average)))
        covariance = Curve(np.zeros(1), average.covariance.reshape(1, -1))
        freedom = Curve(np.zeros(1), average.freedom[None])
        return cls(rejected.terms[0].direction, covariance, freedom, average.value, rejected)

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, own: Array, *curves: Array
    ) -> tuple[Array, Array]:
        # A slope per standard deviation has the average's variance, and the largest of p such
        # slopes has a z^2 of about 2 log(2 p) by chance. Variation of twice that is often missed.
        hidden = 4 * np.log(2 * x.shape[1]) * row_dot(x, x)[:, None] / x.shape[1]
        found = row_dot(contrasts, self.rejected.variation(x)[:, None])
        return row_dot(contrasts, self.average), own * (1 + hidden) + found**2
