"""The posterior of a sum of curves. Each pass corrects what the tables of the last one left out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._weights import BEYOND_DOUBT
from sitr.learners.terms._axis import Axes, Axis
from sitr.learners.terms._prior import HYPERPRIOR
from sitr.learners.terms._tables import Residuals, Tables
from sitr.rules._effect import EffectModel
from sitr.smoothing._sum_types import SharedPrior, SumLikelihood, SumPosterior
from sitr.smoothing._sums import error_at_knots, propagate

_PASSES, _SETTLED = 12, 0.3  # the most; and a change in the fit, in standard errors, that ends them


@dataclass(frozen=True)
class Sum:
    """All is on the instrument, but for `effect`."""

    tables: Tables
    axes: Axes
    prior: SharedPrior
    average: Array  # (K,)
    curves: Array  # (M, K)
    scores: Array  # (M, K): of what they leave
    noise: float  # the variance of that
    correlation: float  # of that, within clusters
    units: Array  # (J,): of each axis's posterior, in the outcome's units
    inflation: Array  # (J,): of each axis's variance, by the design and by uneven noise
    likelihood: SumLikelihood
    posterior: SumPosterior
    passes: int  # the most that it took, or a fit from which it started

    def curve(self, j: int) -> Array:
        return self.curves[self.axes.spans[j]]

    def own_scores(self, j: int) -> Array:
        """Return the (m, K) scores of what the other curves leave."""
        return self.scores[self.axes.spans[j]] + self.axes[j].information(self.curve(j))

    def residual(self) -> Array:
        """Return what it leaves of each row, within strata."""
        return self.tables.residual(self.average, self.axes.each, self.curves)

    @cached_property
    def effect(self) -> EffectModel:
        """On D, with a term for each axis."""
        whiten = self.tables.instrument.whiten
        each, curves = zip(self.axes, self.axes.spans, strict=True), self.curves @ whiten
        return EffectModel(self.average @ whiten, tuple(axis.term(curves[at]) for axis, at in each))

    @cached_property
    def probabilities(self) -> Array:
        """(J,): that each term is not 0."""
        return np.minimum(self.posterior.kinds.sum(axis=(1, 2)), 1)

    @cached_property
    def sizes(self) -> Array:
        """(J,): each term's squared size, in standard errors."""
        return self.axes.squares(self.curves) / self.units**2

    @cached_property
    def log_evidence(self) -> float:
        """Against a constant effect."""
        gain = self.tables.instrument.freedom / 2 * np.log(self.tables.noise / self.noise)
        pulls = self.axes.dots(self.curves, self.scores) / self.units**2
        shares = np.maximum(self.sizes + 2 * pulls, 0) + TINY
        inflation = self.inflation @ (shares / shares.sum())
        first = min(gain, inflation * BEYOND_DOUBT[0])
        rest = (gain - first) / (self.tables.inflation or inflation)
        return float(first / inflation + rest - self.posterior.cost)

    def as_standard(self) -> "Sum":
        """Return it on tables whose sums can be compared, however large their gains.

        Each one's own inflation is a few percent out, which would then outweigh all else.
        """
        if self.tables.inflation is not None:
            return self
        return replace(self, tables=replace(self.tables, inflation=median(self.inflation)))

    def error_at_knots(self, j: int) -> Array:
        """Return one curve's (m,) posterior standard deviation, up to its sign."""
        return self.units[j] * error_at_knots(self.likelihood, HYPERPRIOR, self.posterior, j)

    def with_more(self, axes: list[Axis], shares: Array, curves: Array | None = None) -> "Sum":
        """Fit it again with further axes, starting from any (M, K) curves for the first of all."""
        every, start = Axes([*self.axes, *axes]), self.curves if curves is None else curves
        prior = self.prior.with_more(shares)
        last = self.posterior if curves is None else None
        return self.again(every, prior, start, last)

    def again(
        self, axes: Axes, prior: SharedPrior, start: Array, last: SumPosterior | None
    ) -> "Sum":
        """The first of the axes have the same shared components as its own."""
        fit = fit_sum(self.tables, axes, prior, start, self.likelihood.coupling, last)
        return replace(fit, passes=max(fit.passes, self.passes))


def median(values: Array) -> float:
    ordered = sorted(values.tolist())
    return (ordered[len(ordered) // 2] + ordered[~(len(ordered) // 2)]) / 2


def _squares(axes: Axes, coupling: Array, step: Array) -> tuple[Array, float]:
    """Return each curve's sum of squares, and their sum's as far as the tables know it."""
    each = axes.dots(step, fitted := axes.information(step))
    if len(axes) == 1:
        return each, each[0]
    shared = axes.projected(fitted)
    return each, each.sum() + np.vdot(shared, coupling @ shared - shared)


def _in_errors(
    axes: Axes, left: Residuals, curves: Array, coupling: Array, kept: Array, least: Array | float
) -> tuple[SumLikelihood, Array, Array]:
    """Return the tables in units of the noise; and each axis's units and inflation.

    Strata leave `kept` of the information, and the design effects are `least`.
    """
    owner, line, meats = axes.owner, axes.shared[:, :1], left.meats
    # A variance that rests on a few large residuals is as often too small as too large.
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
    """`start`, `coupling` and `posterior` are any that the first of the axes have had."""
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
        if plain and len(axes) == instrument.k == 1:  # Its tables leave out only the fall in noise.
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
        # It overshoots where axes share more than their smooth components, and each took the rest.
        if (excess := np.vdot(step, last.scores - left.scores) / (assumed + TINY)) > 1 + _SETTLED:
            step /= excess
            left = tables.residuals(average, axes.each, curves + step)
        curves, scores, noise = curves + step, left.scores, left.noise
    assert posterior is not None
    found = average, curves, scores, noise, correlation, units, inflation
    return Sum(tables, axes, prior, *found, likelihood, posterior, taken)


def fit_alone(tables: Tables, axes: list[Axis], start: Array | None = None, passes: int = 2) -> Sum:
    """Fit a few curves that are taken to be there."""
    return fit_sum(tables, Axes(axes), SharedPrior.sure(len(axes)), start, passes=passes)


def main_shape(values: Array) -> Array:
    """Return the (m, 1) shape that a curve's K columns mostly have."""
    if values.shape[1] == 1:
        return values
    return values @ np.linalg.eigh(values.T @ values)[1][:, -1:]
