"""The posterior of one sum of curves.

The tables hold only the smoothest part of the correlation between curves. So the fit iterates: each
pass over the rows recomputes the residual, and corrects the last pass's error.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._weights import OVERWHELMING
from sitr.learners.terms._axis import Axes, Axis
from sitr.learners.terms._prior import HYPERPRIOR
from sitr.learners.terms._tables import Residuals, Tables
from sitr.rules._effect import EffectModel
from sitr.smoothing._sum_types import SharedPrior, SumLikelihood, SumPosterior
from sitr.smoothing._sums import error_at_knots, propagate

# The most passes, and the change in the fit, in standard errors, at which they stop.
_PASSES, _SETTLED = 12, 0.3


@dataclass(frozen=True)
class Sum:
    """A fitted sum. Everything but `effect` is on the instrument."""

    tables: Tables
    axes: Axes
    prior: SharedPrior
    average: Array  # (K,)
    curves: Array  # (M, K)
    scores: Array  # (M, K): of the residual
    noise: float  # the residual variance
    correlation: float  # the residuals' intracluster correlation
    units: Array  # (J,): each axis's standard error, in the outcome's units
    inflation: Array  # (J,): of each axis's variance, by the design and by heteroscedasticity
    likelihood: SumLikelihood
    posterior: SumPosterior
    passes: int  # the most that this fit took, or any from which it started

    def curve(self, j: int) -> Array:
        return self.curves[self.axes.spans[j]]

    def own_scores(self, j: int) -> Array:
        """Return the (m, K) scores of curve j's partial residual, which keeps that curve in."""
        return self.scores[self.axes.spans[j]] + self.axes[j].information(self.curve(j))

    def residual(self) -> Array:
        """Return each row's residual, centred within strata."""
        return self.tables.residual(self.average, self.axes.each, self.curves)

    @cached_property
    def effect(self) -> EffectModel:
        """On D, with a term for each axis."""
        whiten = self.tables.instrument.whiten
        each, curves = zip(self.axes, self.axes.spans, strict=True), self.curves @ whiten
        return EffectModel(self.average @ whiten, tuple(axis.term(curves[at]) for axis, at in each))

    @cached_property
    def probabilities(self) -> Array:
        """(J,): each term's posterior inclusion probability."""
        return np.minimum(self.posterior.kinds.sum(axis=(1, 2)), 1)

    @cached_property
    def sizes(self) -> Array:
        """(J,): each term's squared size, in standard errors."""
        return self.axes.squares(self.curves) / self.units**2

    @cached_property
    def log_evidence(self) -> float:
        """The log Bayes factor against a constant effect."""
        gain = self.tables.instrument.freedom / 2 * np.log(self.tables.noise / self.noise)
        pulls = self.axes.dots(self.curves, self.scores) / self.units**2
        shares = np.maximum(self.sizes + 2 * pulls, 0) + TINY
        inflation = self.inflation @ (shares / shares.sum())
        first = min(gain, inflation * OVERWHELMING[0])
        rest = (gain - first) / (self.tables.inflation or inflation)
        return float(first / inflation + rest - self.posterior.cost)

    def as_standard(self) -> "Sum":
        """Fix one variance inflation in its tables, for all sums that are then fitted to them.

        Each sum's own estimate has an error of a few percent. Where the gains in likelihood are
        large, that error would otherwise decide the comparison between sums.
        """
        if self.tables.inflation is not None:
            return self
        return replace(self, tables=replace(self.tables, inflation=median(self.inflation)))

    def error_at_knots(self, j: int) -> Array:
        """Return one curve's (m,) posterior standard deviation, up to its sign."""
        return self.units[j] * error_at_knots(self.likelihood, HYPERPRIOR, self.posterior, j)

    def with_more(self, axes: list[Axis], shares: Array, curves: Array | None = None) -> "Sum":
        """Refit with more axes. Any `curves` are starting values for the leading axes."""
        every, start = Axes([*self.axes, *axes]), self.curves if curves is None else curves
        prior = self.prior.with_more(shares)
        last = self.posterior if curves is None else None
        return self.again(every, prior, start, last)

    def again(
        self, axes: Axes, prior: SharedPrior, start: Array, last: SumPosterior | None
    ) -> "Sum":
        """Refit on `axes`, whose leading ones must have this sum's shared components."""
        fit = fit_sum(self.tables, axes, prior, start, self.likelihood.coupling, last)
        return replace(fit, passes=max(fit.passes, self.passes))


def median(values: Array) -> float:
    ordered = sorted(values.tolist())
    return (ordered[len(ordered) // 2] + ordered[~(len(ordered) // 2)]) / 2


def _squares(axes: Axes, coupling: Array, step: Array) -> tuple[Array, float]:
    """Return each curve's sum of squares, and that of their sum as the coupling approximates it."""
    each = axes.dots(step, fitted := axes.information(step))
    if len(axes) == 1:
        return each, each[0]
    shared = axes.projected(fitted)
    return each, each.sum() + np.vdot(shared, coupling @ shared - shared)


def _in_errors(
    axes: Axes, left: Residuals, curves: Array, coupling: Array, kept: Array, least: Array | float
) -> tuple[SumLikelihood, Array, Array]:
    """Return the likelihood in units of the noise, and each axis's standard error and inflation.

    A share `kept` of the information lies within strata. The design effects, `least`, are a floor
    on the inflation.
    """
    owner, line, meats = axes.owner, axes.shared[:, :1], left.meats
    # A robust variance that rests on a few large residuals is as often too small as too large, so
    # it is not allowed below the model-based one.
    inflation = np.maximum(axes.dots(line, meats(line)) / (left.noise * kept), least) + 1e-9
    noise, errors = np.sqrt(left.noise / kept), np.sqrt(inflation)
    scores, current = left.scores / (kept * noise)[owner, None], curves / noise[owner, None]
    meats = meats * (1 / (left.noise * kept * inflation))[owner]
    return (
        SumLikelihood(axes.bases, scores, meats, current, coupling, errors),
        noise * errors,
        inflation,
    )


def fit_sum(
    tables: Tables,
    axes: Axes,
    prior: SharedPrior,
    start: Array | None = None,
    coupling: Array | None = None,
    posterior: SumPosterior | None = None,
    passes: int = _PASSES,
) -> Sum:
    """Fit a sum. Any `start`, `coupling` and `posterior` are warm starts for the leading axes."""
    instrument, average = tables.instrument, tables.average
    curves, design, correlation = np.zeros((axes.n_knots, instrument.k)), instrument.design, 0.0
    if start is not None:
        curves[: len(start)] = start
    left = tables.residuals(average, axes.each, None if start is None else curves)
    coupling, kept = instrument.coupling(axes, coupling), np.array([axis.kept for axis in axes])
    plain = tables.rows.held.design.strata is None and not design.has_units
    before = tables.residual(average) if design.has_units else None
    for taken in range(1, passes + 1):
        if before is not None:
            correlation = design.intracluster(before, left.values)
        least = 1.0 if plain else axes.design_effects(correlation)
        likelihood, units, inflation = _in_errors(axes, left, curves, coupling, kept, least)
        posterior = propagate(likelihood, prior, HYPERPRIOR, posterior)
        step, average = posterior.means * units[axes.owner, None] - curves, average + left.shift
        each, assumed = _squares(axes, coupling, step * np.sqrt(kept)[axes.owner, None])
        moved = unsettled = float((each / (kept * units**2)).sum())
        # One curve's tables are exact, except for the fall in the residual variance.
        if plain and len(axes) == instrument.k == 1:
            unsettled *= moved / instrument.total * (taken < passes)
        if unsettled < _SETTLED**2 or (plain and taken == tables.passes and len(axes) > 1):
            fall = (2 * np.vdot(step, left.scores) - assumed) / instrument.freedom
            scores, noise = (
                left.scores - kept[axes.owner, None] * axes.information(step),
                max(left.noise - fall, tables.floor),
            )
            curves = curves + step
            break
        last, left = left, tables.residuals(average, axes.each, curves + step)
        # The step overshoots where curves overlap in more than their shared components, since each
        # then fits that part in full.
        if (excess := np.vdot(step, last.scores - left.scores) / (assumed + TINY)) > 1 + _SETTLED:
            step /= excess
            left = tables.residuals(average, axes.each, curves + step)
        curves, scores, noise = curves + step, left.scores, left.noise
    assert posterior is not None
    found = average, curves, scores, noise, correlation, units, inflation
    return Sum(tables, axes, prior, *found, likelihood, posterior, taken)


def fit_alone(tables: Tables, axes: list[Axis], start: Array | None = None, passes: int = 2) -> Sum:
    """Fit a few curves, each with a prior inclusion probability of 1."""
    return fit_sum(tables, Axes(axes), SharedPrior.sure(len(axes)), start, passes=passes)


def main_shape(values: Array) -> Array:
    """Return the (m, 1) leading principal component of a curve's K columns."""
    if values.shape[1] == 1:
        return values
    return values @ np.linalg.eigh(values.T @ values)[1][:, -1:]
