"""The posterior of a sum of curves. Each pass corrects what the tables of the last one left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._weights import BEYOND_DOUBT
from sitr.learners.terms._axis import Axis, KnotProducts
from sitr.learners.terms._design_effects import intracluster, of_axes
from sitr.learners.terms._prior import SharedPrior
from sitr.learners.terms._propagation import Posterior, propagate
from sitr.learners.terms._tables import Residuals, Tables
from sitr.rules._effect import EffectModel, Term

_PASSES, _SETTLED = 12, 0.3  # the most; and a change in the fit, in standard errors, that ends them


@dataclass(frozen=True)
class Sum:
    tables: Tables
    axes: Sequence[Axis]
    prior: SharedPrior
    curves: list[Array]  # (m, K), on the instrument
    units: Array  # (J,): of each axis's posterior, in the outcome's units
    inflation: Array  # (J,): of each axis's variance, by the design and by uneven noise
    posterior: Posterior
    effect: EffectModel  # on D, with a term for each axis
    left: Residuals

    @cached_property
    def probabilities(self) -> Array:
        """(J,): that each term is not 0."""
        return self.posterior.weighed.kinds.sum(axis=(1, 2)).clip(0, 1)

    @cached_property
    def sizes(self) -> Array:
        """(J,): each term's squared size, in standard errors."""
        return _squares(self.axes, self.curves) / self.units**2

    @property
    def log_evidence(self) -> float:
        """Against a constant effect."""
        gain = self.tables.freedom / 2 * np.log(self.tables.constant[1].noise / self.left.noise)
        pulls = np.array(list(map(np.vdot, self.curves, self.left.scores))) / self.units**2
        own = np.average(self.inflation, weights=np.maximum(self.sizes + 2 * pulls, 0) + TINY)
        first = min(gain, own * BEYOND_DOUBT[0])
        rest = (gain - first) / (self.tables.inflation or own)
        return float(first / own + rest - self.posterior.cost)

    def as_standard(self) -> "Sum":
        """Return it on tables whose sums can be compared, however large their gains.

        Each one's own inflation is a few percent out, which would then outweigh all else.
        """
        if self.tables.inflation is not None:
            return self
        return replace(self, tables=self.tables.inflated(float(np.median(self.inflation))))

    def error_at_knots(self, j: int) -> Array:
        """Return one curve's (m,) posterior standard deviation, up to its sign."""
        found, at = self.posterior.curves[j]
        return self.units[j] * found.error_at_knots(at)


def _squares(axes: Sequence[Axis], curves: Sequence[Array]) -> Array:
    return np.array(
        [axis.information.squares(each).sum() for axis, each in zip(axes, curves, strict=True)]
    )


def _effect(
    tables: Tables, axes: Sequence[Axis], curves: Sequence[Array], average: Array
) -> EffectModel:
    terms = (axis.term(curve @ tables.whiten) for axis, curve in zip(axes, curves, strict=True))
    return EffectModel(average, tuple(terms))


def _variances(
    tables: Tables, axes: Sequence[Axis], left: Residuals
) -> tuple[Array, Array, list[KnotProducts]]:
    """Return what strata leave, the variances' inflation, and the meats over it."""
    kept, by_design = of_axes(tables, axes, intracluster(tables, left))
    meats = [meat / (left.noise * share) for meat, share in zip(left.meats, kept, strict=True)]
    seen = [
        KnotProducts.of(meat).squares(axis.components[:, :1])[0]
        for axis, meat in zip(axes, meats, strict=True)
    ]
    # A variance that rests on a few large residuals is as often too small as too large.
    inflation = np.maximum(seen, by_design) + 1e-9
    relative = [KnotProducts.of(meat / by) for meat, by in zip(meats, inflation, strict=True)]
    return kept, inflation, relative


def _overshoot(
    axes: Sequence[Axis], coupling: Array, steps: Sequence[Array], falls: Sequence[Array]
) -> float:
    """Return a step's true sum of squares, by its scores' `falls`, over the one that was assumed.

    It is over 1 where axes share more than their smooth components, and each took all of the rest.
    """
    shared = np.vstack(
        [axis.shared.T @ axis.information(step) for axis, step in zip(axes, steps, strict=True)]
    )
    assumed = _squares(axes, steps).sum() + np.vdot(shared, coupling @ shared - shared)
    return float(sum(map(np.vdot, steps, falls)) / (assumed + TINY))


def fit_sum(
    tables: Tables,
    axes: Sequence[Axis],
    prior: SharedPrior,
    start: Sequence[Array] = (),
    passes: int = _PASSES,
) -> Sum:
    """`start` has curves for the first of the axes."""
    coupling, sites, k = tables.coupling(axes), None, tables.rows.held.k
    curves = [*start, *(np.zeros((len(axis.knots), k)) for axis in axes[len(start) :])]
    effect = _effect(tables, axes[: len(start)], start, tables.constant[0])
    left = tables.residuals(effect, axes)
    for _ in range(passes):
        kept, inflation, meats = _variances(tables, axes, left)
        noise, errors = np.sqrt(left.noise / kept), np.sqrt(inflation)
        scores = [score / by for score, by in zip(left.scores, kept * noise, strict=True)]
        current = [curve / by for curve, by in zip(curves, noise, strict=True)]
        posterior = propagate(axes, scores, meats, current, coupling, errors, prior, sites)
        sites, units, last = posterior.sites, noise * errors, left
        means = (found.at_knots(j) for found, j in posterior.curves)
        steps = [unit * mean - old for unit, mean, old in zip(units, means, curves, strict=True)]
        new, average = list(map(np.add, curves, steps)), effect.average + last.shift
        left = tables.residuals(effect := _effect(tables, axes, new, average), axes)
        moved = (_squares(axes, steps) / units**2).sum()
        falls = list(map(np.subtract, last.scores, left.scores))
        excess = _overshoot(axes, coupling, steps, falls) if moved > _SETTLED**2 else 1.0
        if excess > 1 + _SETTLED:
            new = [old + step / excess for old, step in zip(curves, steps, strict=True)]
            left = tables.residuals(effect := _effect(tables, axes, new, average), axes)
        curves = new
        if moved < _SETTLED**2:
            break
    return Sum(tables, axes, prior, curves, units, inflation, posterior, effect, left)


def fit_alone(
    tables: Tables, axes: Sequence[Axis], start: Sequence[Array] = (), passes: int = 2
) -> Sum:
    """Fit a few curves that are taken to be there."""
    return fit_sum(tables, axes, SharedPrior.sure(len(axes)), start, passes)


def main_shape(values: Array) -> Array:
    """Return the (m, 1) shape that a curve's K columns mostly have."""
    return values @ np.linalg.svd(values, full_matrices=False)[2][:1].T


def standardised(tables: Tables, term: Term) -> Term:
    """Return a plain term with each column shifted and scaled to mean 0 and variance 1."""
    seen = term(tables.sample.x)
    return term.less(seen.mean(axis=0)).times(np.diag(1 / (seen.std(axis=0) + 1e-150)))
