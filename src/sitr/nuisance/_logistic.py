"""The probability of a 0/1 label given the covariates, cross-fitted and calibrated.

Two logistic regressions are fitted without each part of the rows. A ridge suits many weak
covariates, and a sparse regression on the baseline's terms suits a few strong ones, curves and
products. The log odds are a sum of both, with the weights that predict best out of fold. That is
stacking, and also Platt's calibration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from sitr._typing import Array
from sitr.nuisance._level import regress
from sitr.nuisance._regression import Regression
from sitr.nuisance._ridge import WIDEST_RIDGE, Ridge, as_line, linear_index, log_likelihood
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rules._effect import EffectModel

_STEPS = 3  # of Fisher scoring, from the ridge's fit
_LEAST_VARIANCE = 0.002  # of a row, so that one unexpected event cannot select a curve


def scoring_step(
    terms: Terms, y: Array, logits: Array, prior_weights: Array, variance: Array | None = None
) -> tuple[Array, Array]:
    """Return the working response and weights of one step of Fisher scoring, with a logit link.

    The arguments are of the training rows. The results are of all held rows, and 0 for the others.
    Unless it is given, the variance is the binomial one, with a floor.
    """
    mean, at = expit(logits), terms.positions
    if variance is None:
        variance = np.maximum(mean * (1 - mean), _LEAST_VARIANCE)
    target, weights = np.zeros((2, terms.rows.held.n))
    target[at] = logits + (y - mean) * (prior_weights > 0) / variance
    weights[at] = prior_weights * variance / np.mean(prior_weights * variance)
    return target, weights


def _stacked(y: Array, weights: Array, candidates: Array) -> Array:
    """Return an intercept, and a weight of 0 or more for each of (J, rows) log odds.

    A negative weight could exploit cross-fitting, since leaving out a part's labels moves its
    predictions away from them.
    """
    columns = np.vstack([np.ones(len(y)), candidates])
    is_weight = np.arange(len(columns)) > 0  # Each has a standard normal prior.

    def loss(coef: Array) -> tuple[float, Array]:
        logits, penalised = coef @ columns, coef * is_weight
        value = penalised @ coef / 2 - log_likelihood(y, logits, weights)
        return value, penalised - columns @ (weights * (y - expit(logits)))

    start = np.r_[logit(np.average(y, weights=weights)), np.zeros(len(candidates))]
    bounds = [(None, None), *[(0, None)] * len(candidates)]
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12).x


def _sum(coef: Array, *candidates: Array) -> Array:
    return coef[0] + sum(weight * each for weight, each in zip(coef[1:], candidates, strict=True))


def calibrated(
    terms: Terms, y: Array, among: Array, candidates: Sequence[ByRow[Array]]
) -> tuple[ByRow[Array], Array]:
    """Return the best sum of some held-out log odds, and its intercept and weights."""
    at = terms.positions[among[terms.positions]]
    weights, values = terms.rows.held.design.w[at], np.array([c.held[at] for c in candidates])
    coef = _stacked(y[at], weights / weights.mean(), values)
    return terms.rows.apply(_sum, coef, *candidates), coef


@dataclass(frozen=True)
class Logistic:
    """The two regressions, before they are `calibrated`."""

    slopes: Array  # (p,): the ridge's
    regression: Regression
    candidates: list[ByRow[Array]]  # each one's held-out log odds

    @classmethod
    def of(cls, terms: Terms, y: Array, among: Array) -> "Logistic":
        """Fit the labels y of the held rows that `among` marks. Both labels must occur there."""
        rows, trial, at = terms.rows, terms.rows.held, terms.positions
        weights, one_hot = terms.design.w * among[at], trial.one_hot
        weights = weights / weights[among[at]].mean()
        x = one_hot.expand(trial.x[at]) if trial.p <= WIDEST_RIDGE else np.empty((len(at), 0))
        ridge = Ridge(np.c_[np.ones(len(at)), terms.design.centre(x)], y[at], weights)
        start = np.full(len(at), logit(np.average(y[at], weights=weights)))
        coef, penalties = ridge.fit(start)
        slopes = one_hot.direction(coef[1:]) if x.size else np.zeros(trial.p)
        index = linear_index(trial, slopes)
        by_part = ridge.without_parts(start, coef, penalties, terms.edges)
        index[at] = np.einsum("nj,nj->n", x, by_part[terms.part, 1:])

        logits = start + ridge.columns @ coef
        for _ in range(_STEPS):
            target, precision = scoring_step(terms, y[at], logits, among[at])
            regression = regress(terms, target, precision, None)
            logits = regression.of_training_rows()
        candidates = [rows.cross_fitted(index, linear_index, slopes), regression.held_out()]
        return cls(slopes, regression, candidates)

    def as_model(self, coef: Array) -> EffectModel:
        """Return the log odds for new patients, given the intercept and the two weights."""
        sparse, x = self.regression.as_model(), self.regression.terms.rows.held.x
        curves = sparse.shrunk(coef[2]).terms if coef[2] else ()
        line = as_line(coef[1] * self.slopes, x)
        return EffectModel(coef[0] + coef[2] * sparse.average, (*line, *curves))
