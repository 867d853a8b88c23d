"""Pointwise confidence intervals that allow for the error of both the curve and the direction.

They are built on an undersmoothed, unshrunk curve, whose bias is small beside its error, and then
stretched to hold the reported estimate.
"""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import index_of, row_dot
from sitr._typing import Array
from sitr.learners._uncertainty import Uncertainty
from sitr.learners.index._curve_errors import curve_errors
from sitr.learners.index._knots import COARSE, FINE, Knots
from sitr.learners.index._newton import Candidates
from sitr.learners.index._solver import Solver
from sitr.rules._effect import Curve, Term

_UNDERSMOOTHING = 0.65  # cuts the bias to 0.4 of the best bandwidth's, for 1.25 times the error


def interval_bandwidth(solver: Solver) -> float:
    return _UNDERSMOOTHING * solver.windows.bandwidth


@dataclass(frozen=True)
class AlongIndex(Uncertainty):
    centre: Curve  # unshrunk
    slope: Curve
    direction_covariance: Array

    @classmethod
    def of(cls, solver: Solver, found: Term, covariance: Array) -> "AlongIndex":
        profiler = solver.profiler().unweighted()
        narrow = Candidates.of(found.direction, interval_bandwidth(solver))
        index, arm = index_of(solver.training.held.x, found.direction), solver.training.held.arm
        knots = Knots.on(index, arm, FINE)
        centre = knots.curve(profiler(narrow, ("curve",), knots.points[None]).curve[0])
        slope = found.curve.slope(knots.points)
        coarse = Knots.on(index, arm, COARSE)
        errors = curve_errors(profiler, narrow, np.unique(coarse.points))
        return cls(found.direction, *errors, centre, slope, covariance)

    @property
    def _curves(self) -> tuple[Curve, ...]:
        return self.centre, self.slope

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, variance: Array, *curves: Array
    ) -> tuple[Array, Array]:
        # Beyond the knots only the trend is known, so the whole extrapolation counts as error.
        beyond = index - np.clip(index, *self.slope.knots[[0, -1]])
        index_variance = row_dot((self.direction_covariance @ x.T).T, x) + beyond**2
        centre, slope = (row_dot(contrasts, values[:, None]) for values in curves)
        return centre, variance + slope**2 * index_variance[:, None]
