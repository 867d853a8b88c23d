"""Pointwise intervals for a patient's effect, with the uncertainty of the curve and the direction.

They are built on an undersmoothed, unshrunk curve, whose bias is small beside its error, and then
stretched to hold the reported estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from sitr._typing import Array
from sitr.fitting._bandwidth import pilot_bandwidth
from sitr.fitting._curve import COARSE, FINE, Curve, Knots
from sitr.fitting._estimator import Estimator
from sitr.fitting._fit import IndexFit
from sitr.fitting._profiler import LINEAR, Candidates, Profiler
from sitr.smoothing._composed import widen_windows
from sitr.smoothing._engine import Engine
from sitr.trial._trial import Trial, cluster_sums

_UNDERSMOOTHING = 0.65  # cuts the bias to 0.4 of the best bandwidth's, for 1.25 times the error
_LEAST_FREEDOM = 3.0
_WIDEST = 2.0  # times the pilot


def degrees_of_freedom(trial: Trial) -> float:
    """Return Student's, where the variance rests on clusters; otherwise infinity."""
    return np.inf if trial.groups is None else max(1, trial.n_units - trial.k - 1)


def multiplier(df: float, level: float) -> float:
    return float(ndtri((1 + level) / 2) if df == np.inf else stdtrit(df, (1 + level) / 2))


def stretch(freedom: Array, level: float) -> Array:
    """Return Student's multiplier for many degrees of freedom at once, from a table."""
    inverse = np.linspace(1e-9, max(1 / _LEAST_FREEDOM, 1 / freedom.min(initial=np.inf)), 64)
    return np.interp(1 / freedom, inverse, stdtrit(1 / inverse, (1 + level) / 2))


def critical_value(trial: Trial, level: float) -> float:
    return multiplier(degrees_of_freedom(trial), level)


def interval_bandwidth(estimator: Estimator) -> float:
    if estimator.settings.bandwidth is not None:
        return _UNDERSMOOTHING * estimator.smoothing
    return _UNDERSMOOTHING * min(estimator.smoothing, _WIDEST * pilot_bandwidth(estimator.trial.n))


def _curve_covariance(profiler: Profiler, found: Candidates, index: Array) -> tuple[Curve, Curve]:
    """Return the local fit's sandwich covariance, flattened to K * K, and its K degrees of freedom.

    A window may rest on a dozen patients. The degrees of freedom are Satterthwaite's.
    """
    trial, problem = profiler.trial, profiler.problem
    order = np.argsort(index)
    index, level = index[order], np.ones((trial.n, int(problem.level)))
    instrument = np.hstack([level, trial.centred[order]]) * trial.w[order, None]
    regressor = np.hstack(
        [level, (trial.centred if problem.regressor is None else problem.regressor)[order]]
    )
    residual = profiler(found, ("residual",)).residual[0, order]
    knots = np.unique(Knots.on(index, trial.arm[order], COARSE).points)
    widths = widen_windows(index, trial.arm[order], knots, found.bandwidths[0], problem.min_per_arm)
    effect = slice(level.shape[1], instrument.shape[1])
    covariances, freedoms = [], []
    for knot, width in zip(knots, widths, strict=True):
        rows = slice(*np.searchsorted(index, [knot - width, knot + width]))
        u = (index[rows, None] - knot) / width
        weighted = instrument[rows] * (1 - u**2) ** problem.degree
        left = np.hstack([weighted, weighted * u])
        bread = np.linalg.pinv(left.T @ np.hstack([regressor[rows], regressor[rows] * u]), 1e-9)
        loadings = left @ bread[effect].T
        groups = None if trial.groups is None else trial.groups[order[rows]]
        terms = cluster_sums(loadings * residual[rows, None], groups)
        covariances.append((terms.T @ terms).ravel())
        shares = cluster_sums(loadings**2, groups)
        freedoms.append(shares.sum(axis=0) ** 2 / ((shares**2).sum(axis=0) + 1e-300))
    freedom = np.clip(freedoms, _LEAST_FREEDOM, max(_LEAST_FREEDOM, degrees_of_freedom(trial)))
    return Curve(knots, np.array(covariances)), Curve(knots, freedom)


@dataclass(frozen=True)
class EffectUncertainty:
    fit: IndexFit
    centre: Curve  # unshrunk
    slope: Curve
    covariance: Curve  # of the centre at a fixed direction, flattened to K * K
    freedom: Curve  # the degrees of freedom of each column's variance

    @classmethod
    def of(cls, fit: IndexFit, engine: Engine) -> "EffectUncertainty":
        estimator = fit.estimator
        profiler, index = estimator.profiler(engine), estimator.trial.x @ fit.direction
        knots = Knots.on(index, estimator.trial.arm, FINE)
        widths = np.array([interval_bandwidth(estimator), estimator.smoothing])
        if fit.form == "constant" and estimator.linear:
            widths[:] = LINEAR
        both = Candidates.of(np.tile(fit.direction, (2, 1)), widths)
        curves = profiler(both, ("curve",), np.tile(knots.points, (2, 1))).curve
        centre, smooth = map(knots.curve, curves)
        slope = Curve(knots.points, smooth.slope(knots.points, 0.1))
        if fit.form != "constant":
            return cls(fit, centre, slope, *_curve_covariance(profiler, both[:1], index))
        freedom = np.full((1, estimator.trial.k), min(degrees_of_freedom(estimator.trial), 1e9))
        covariance = fit.average.covariance.reshape(1, -1)
        return cls(fit, centre, slope, Curve(np.zeros(1), covariance), Curve(np.zeros(1), freedom))

    def centre_and_se(self, x: Array, contrast: Array) -> tuple[Array, Array]:
        """Return both, (m,), for standardised covariates and (m, K) weights on the curves."""
        fit, index = self.fit, x @ self.fit.direction
        centre = (self.centre(index) * contrast).sum(axis=1)
        k = contrast.shape[1]
        covariance = self.covariance(index).reshape(-1, k, k)
        variance = np.einsum("ma,mab,mb->m", contrast, covariance, contrast)
        if fit.form == "constant":
            # Finding no variation does not prove that there is none. The best variation that was
            # found, and rejected, stands for the size that could have been missed.
            average = contrast @ fit.average.estimate
            return average, np.sqrt(variance + (centre - average) ** 2)
        slope = (self.slope(index) * contrast).sum(axis=1)
        variance += slope**2 * ((x @ fit.covariance) * x).sum(axis=1)
        # Past the data nothing is known but the trend, so all of it counts as error.
        variance += (slope * (index - np.clip(index, *self.slope.knots[[0, -1]]))) ** 2
        return centre, np.sqrt(np.maximum(variance, 0))

    def error(self, x: Array, contrast: Array, estimate: Array) -> Array:
        """Return a standard error for intervals that must be centred on `estimate`."""
        centre, se = self.centre_and_se(x, contrast)
        return np.hypot(se, centre - estimate)

    def interval(
        self, x: Array, contrast: Array, estimate: Array, level: float
    ) -> tuple[Array, Array]:
        centre, se = self.centre_and_se(x, contrast)
        freedom = np.where(contrast != 0, self.freedom(x @ self.fit.direction), 1e9).min(axis=1)
        margin = stretch(freedom, level) * se
        return np.minimum(centre - margin, estimate), np.maximum(centre + margin, estimate)
