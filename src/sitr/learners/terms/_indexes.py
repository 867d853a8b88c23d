"""Indexes of several covariates: how their weights are fitted, and what those cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sitr._arrays import row_dot
from sitr._blocks import totals
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._design_effects import of_weights
from sitr.learners.terms._prior import SharedPrior, known_shape_evidence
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

    Each index has a column for its shift. Then each has one for every covariate, and the last is
    the residual.
    """

    def products(at: slice) -> tuple[Array]:
        x, w = block.x[at], weights[at]
        pulls = [row_dot(block.centred[at], slope(x)) for slope in slopes]
        covariates = directions @ x.T
        columns = np.vstack([*pulls, *(covariates * pull for pull in pulls), residual[at]])
        values = block.design.block(at).centre(columns.T, w).T * np.sqrt(w)
        return (values @ values.T,)

    return totals(map(products, block.design.blocks(len(directions))))[0]


def _turn(fit: Sum, covariates: Covariates, weights: Array) -> tuple[Array, Array, float]:
    """Return better weights, their covariances and their cost.

    All are free. One that was held would escape shrinkage, and gain on the others at each turn.
    """
    tables, (count, size), each = fit.tables, weights.shape, np.arange(len(weights))
    slopes = [Term(term.direction, term.curve.slope(chord=_CHORD)) for term in fit.effect.terms]
    given = slopes, covariates.directions, tables.weights, fit.left.values
    gram = tables.rows.reduce(_linearised, *given).result() / fit.left.noise / fit.inflation.mean()
    shifts = np.linalg.lstsq(gram[:count, :count], gram[:count, count:], 1e-10)[0]
    gram = gram[count:, count:] - gram[count:, :count] @ shifts
    errors = np.sqrt(of_weights(tables, fit.axes, fit.left, slopes, covariates.directions))
    gram, score = gram[:-1, :-1] / np.outer(errors, errors), gram[-1, :-1] / errors**2
    cross = score + gram @ weights.ravel()

    columns = np.add.outer((covariates.columns.max() + 1) * each, covariates.columns).ravel()
    found = Slopes.of(gram, cross, SharedPrior(np.tile(covariates.prior.shares, count), columns))
    new = found.means.reshape(count, size)
    new = np.where(new.any(axis=1, keepdims=True), new, weights)
    covariances = found.covariance.reshape(count, size, count, size)[each, :, each]
    lengths = np.einsum(
        "ilm,lm->i", new[:, None] * new[:, :, None] + covariances, covariates.correlation
    )

    # The curves are fitted afresh, so they undo any shrinkage of a length, and pay for it again.
    along = block_diag(*new)
    sums = along @ gram @ along.T
    scales = np.linalg.lstsq(sums, along @ cross, 1e-10)[0]
    squares = scales**2 * np.diag(sums)
    cost = scales @ along @ cross / 2 - np.sum(squares / 2 - known_shape_evidence(squares, 1))
    cost = max(0.0, float(cost) - found.log_evidence)
    return covariates.normalised(new), covariances / lengths[:, None, None], cost


def fit_indexes(
    tables: Tables, covariates: Covariates, weights: Array, turns: int = _TURNS
) -> Indexes:
    """Improve (I, L) weights and their curves in turn."""

    def curves(tables: Tables, weights: Array, old: Sum | None = None) -> Sum:
        axes = tables.axes(list(weights @ covariates.directions))
        each = zip(axes, old.axes, old.curves, strict=True) if old else ()
        start = [new.information.centred(Curve(at.knots, was)(new.knots)) for new, at, was in each]
        return fit_alone(tables, axes, start)

    fit, best = curves(tables, weights).as_standard(), None
    for _ in range(turns):
        weights, covariances, cost = _turn(fit, covariates, weights)
        found = Indexes(weights, fit := curves(fit.tables, weights, fit), covariances, cost)
        gain = np.inf if best is None else found.log_evidence - best.log_evidence
        best = found if gain > 0 else best
        if gain < _STILL:
            break
    assert best is not None
    return best
