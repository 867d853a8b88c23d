"""Indexes of several covariates: how their weights are fitted, and what those cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._arrays import index_of, row_dot
from sitr._blocks import totals
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._prior import SharedPrior
from sitr.learners.terms._slopes import Slopes
from sitr.learners.terms._sum import Sum, fit_alone
from sitr.learners.terms._tables import Tables
from sitr.rules._effect import Curve, Term
from sitr.trial._trial import Trial

_CHORD = 0.6  # standard deviations over which a slope is measured. A posterior mean has jags.
_TURNS, _STILL = 8, 0.2  # the most steps, and a rise in the log evidence too small to go on for


@dataclass(frozen=True)
class Indexes:
    weights: Array  # (I, L)
    fit: Sum  # of their curves alone
    covariances: Array  # (I, L, L): of the weights
    cost: float  # Occam's factor for them, as minus a log

    @property
    def log_evidence(self) -> float:
        return self.fit.log_evidence - self.cost


def _linearised(
    block: Trial, slopes: Sequence[Term], directions: Array, weights: Array, residual: Array
) -> Array:
    """Return the cross products of a Gauss-Newton step.

    Each index has a column for its shift and one for its scale. Then each has one for every
    covariate, and the last is the residual.
    """

    def products(at: slice) -> tuple[Array]:
        x, w = block.x[at], weights[at]
        pulls = [row_dot(block.centred[at], slope(x)) for slope in slopes]
        scales = [
            pull * index_of(x, each.direction) for pull, each in zip(pulls, slopes, strict=True)
        ]
        covariates = directions @ x.T
        columns = np.vstack([*pulls, *scales, *(covariates * pull for pull in pulls), residual[at]])
        values = block.design.block(at).centre(columns.T, w).T * np.sqrt(w)
        return (values @ values.T,)

    return totals(map(products, block.design.blocks(len(directions))))[0]


def _turn(fit: Sum, covariates: Covariates, weights: Array) -> tuple[Array, Array, float]:
    """Return better weights, their covariances and their cost."""
    tables, (count, size) = fit.tables, weights.shape
    slopes = [Term(term.direction, term.curve.slope(chord=_CHORD)) for term in fit.effect.terms]
    given = slopes, covariates.directions, tables.weights, fit.left.values
    gram = tables.rows.reduce(_linearised, *given).result() / (
        fit.left.noise * fit.inflation.mean()
    )
    own, rest = slice(2 * count), slice(2 * count, None)
    gram = (
        gram[rest, rest]
        - gram[rest, own] @ np.linalg.lstsq(gram[own, own], gram[own, rest], 1e-10)[0]
    )

    # The curve takes up a direction's length, so its largest weight is held.
    free = (np.arange(size) != np.abs(weights).argmax(axis=1)[:, None]).ravel()
    gram, score = gram[:-1, :-1][np.ix_(free, free)], gram[-1, :-1][free]
    columns = np.add.outer(size * np.arange(count), covariates.columns).ravel()[free]
    shares = np.tile(covariates.even_shares, count)[free]
    prior = SharedPrior(shares, np.unique(columns, return_inverse=True)[1])
    found = Slopes.of(gram, score + gram @ weights.ravel()[free], prior)

    flat, covariance = weights.flatten(), np.zeros((count * size, count * size))
    flat[free], covariance[np.ix_(free, free)] = found.means, found.covariance
    new, each = flat.reshape(count, size), np.arange(count)
    covariances = covariance.reshape(count, size, count, size)[each, :, each]
    # Any of an index's covariates might have been the one that is held.
    of_held = -np.log(np.minimum(1, (new != 0) @ covariates.even_shares)).sum()
    scaled = covariates.normalised(new)
    lengths = np.abs(new).max(axis=1) / np.abs(scaled).max(axis=1)
    return scaled, covariances / lengths[:, None, None] ** 2, found.cost + float(of_held)


def fit_indexes(
    tables: Tables, covariates: Covariates, weights: Array, turns: int = _TURNS
) -> Indexes:
    """Improve (I, L) weights and their curves in turn."""

    def curves(weights: Array, start: Sequence[Curve]) -> Sum:
        axes = tables.axes(list(weights @ covariates.directions))
        return fit_alone(
            tables,
            axes,
            [
                axis.information.centred(old(axis.knots))
                for axis, old in zip(axes, start, strict=False)
            ],
        )

    fit, best = curves(weights, ()), None
    for _ in range(turns):
        weights, covariances, cost = _turn(fit, covariates, weights)
        fit = curves(
            weights,
            [Curve(axis.knots, each) for axis, each in zip(fit.axes, fit.curves, strict=True)],
        )
        found = Indexes(weights, fit, covariances, cost)
        gain = np.inf if best is None else found.log_evidence - best.log_evidence
        best = found if gain > 0 else best
        if gain < _STILL:
            break
    assert best is not None
    return best
