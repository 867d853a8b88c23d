"""Pointwise intervals for a patient's effect, with the uncertainty of the curve and the direction.

They are built on an undersmoothed, unshrunk curve, whose bias is small beside its error, and then
stretched to hold the reported estimate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.index._knots import COARSE, FINE, Knots
from sitr.index._newton import Candidates
from sitr.index._profiler import Profiler
from sitr.index._solver import Solver
from sitr.nuisance._scores import Scores
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.smoothing._composed import widen_windows
from sitr.smoothing._engine import Engine
from sitr.trial._design import critical_value
from sitr.trial._trial import row_dot

_UNDERSMOOTHING = 0.65  # cuts the bias to 0.4 of the best bandwidth's, for 1.25 times the error
_LEAST_FREEDOM = 3.0  # Below this, Student's t has no variance, and intervals are uselessly wide.
_CHORD = 0.2  # standard deviations of the index over which a slope is measured


def interval_bandwidth(solver: Solver) -> float:
    return _UNDERSMOOTHING * solver.windows.bandwidth


def _curve_errors(profiler: Profiler, found: Candidates, index: Array) -> tuple[Curve, Curve]:
    """Return the local fit's covariance, flattened to K * K, and its K degrees of freedom."""
    trial, problem = profiler.training.trial, profiler.problem
    order = np.argsort(index)
    index, level = index[order], np.ones((trial.n, int(problem.level)))
    instrument = np.hstack([level, trial.centred[order]]) * trial.design.w[order, None]
    treatment = trial.centred if problem.regressor is None else problem.regressor
    regressor = np.hstack([level, treatment[order]])
    residual = profiler(found, ("residual",)).residual[0]
    knots = np.unique(Knots.on(index, trial.arm[order], COARSE).points)
    widths = widen_windows(index, trial.arm[order], knots, found.bandwidths[0], problem.min_per_arm)

    def loading(knot: float, width: float) -> tuple[Array, Array]:
        rows = slice(*np.searchsorted(index, [knot - width, knot + width]))
        u = (index[rows, None] - knot) / width
        weighted = instrument[rows] * (1 - u**2) ** problem.degree
        left = np.hstack([weighted, weighted * u])
        bread = np.linalg.pinv(left.T @ np.hstack([regressor[rows], regressor[rows] * u]), 1e-9)
        return order[rows], left @ bread[level.shape[1] : instrument.shape[1]].T

    errors = trial.design.errors(map(loading, knots, widths), residual)
    least = min(_LEAST_FREEDOM, trial.design.n_units - 1)
    freedom = np.maximum([error.freedom for error in errors], least)
    return Curve(knots, np.array([e.covariance.ravel() for e in errors])), Curve(knots, freedom)


@dataclass(frozen=True)
class Uncertainty(ABC):
    """Below, x is (m, p) standardised covariates, and contrasts are (m, J, K) weights on curves."""

    direction: Array
    covariance: Curve  # along the index, flattened to K * K
    freedom: Curve  # the degrees of freedom of each column's variance

    @abstractmethod
    def _centre_and_variance(self, x: Array, contrasts: Array, own: Array) -> tuple[Array, Array]:
        """Return both, (m, J), given the variance at a fixed direction."""

    def _centre_and_se(self, x: Array, contrasts: Array) -> tuple[Array, Array]:
        covariance = self.covariance(x @ self.direction).reshape(len(x), *contrasts.shape[2:] * 2)
        own = row_dot(contrasts @ covariance, contrasts)
        centre, variance = self._centre_and_variance(x, contrasts, own)
        return centre, np.sqrt(np.maximum(variance, 0))

    def error(self, x: Array, contrasts: Array, estimate: Array) -> Array:
        """Return a standard error for intervals that must be centred on `estimate`."""
        centre, se = self._centre_and_se(x, contrasts)
        return np.hypot(se, centre - estimate)

    def limits(
        self, x: Array, contrasts: Array, estimate: Array, level: float
    ) -> tuple[Array, Array]:
        centre, se = self._centre_and_se(x, contrasts)
        multipliers = Curve(self.freedom.knots, critical_value(self.freedom.values, level))
        margin = (multipliers(x @ self.direction)[:, None] * (contrasts != 0)).max(axis=2) * se
        return np.minimum(centre - margin, estimate), np.maximum(centre + margin, estimate)


@dataclass(frozen=True)
class AlongIndex(Uncertainty):
    centre: Curve  # unshrunk
    slope: Curve
    direction_covariance: Array

    @classmethod
    def of(cls, solver: Solver, engine: Engine, found: Term, covariance: Array) -> "AlongIndex":
        trial, profiler = solver.training.trial, solver.profiler(engine).unweighted()
        narrow = Candidates.of(found.direction, interval_bandwidth(solver))
        index = trial.x @ found.direction
        knots = Knots.on(index, trial.arm, FINE)
        centre = knots.curve(profiler(narrow, ("curve",), knots.points[None]).curve[0])
        rise = found.curve(knots.points + _CHORD / 2) - found.curve(knots.points - _CHORD / 2)
        slope, errors = Curve(knots.points, rise / _CHORD), _curve_errors(profiler, narrow, index)
        return cls(found.direction, *errors, centre, slope, covariance)

    def _centre_and_variance(self, x: Array, contrasts: Array, own: Array) -> tuple[Array, Array]:
        index = x @ self.direction
        # Past the data nothing is known but the trend, so all of it counts as error.
        beyond = index - np.clip(index, *self.slope.knots[[0, -1]])
        doubt = row_dot(x @ self.direction_covariance, x) + beyond**2
        slope = row_dot(contrasts, self.slope(index)[:, None])
        return row_dot(contrasts, self.centre(index)[:, None]), own + slope**2 * doubt[:, None]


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

    def _centre_and_variance(self, x: Array, contrasts: Array, own: Array) -> tuple[Array, Array]:
        # A slope per standard deviation has the average's variance, and the largest of p such
        # slopes has a z^2 of about 2 log(2 p) by chance. Variation of twice that is often missed.
        hidden = 4 * np.log(2 * x.shape[1]) * (x**2).mean(axis=1, keepdims=True)
        found = row_dot(contrasts, self.rejected.variation(x)[:, None])
        return contrasts @ self.average, own * (1 + hidden) + found**2
