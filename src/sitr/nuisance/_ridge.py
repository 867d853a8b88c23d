"""Logistic ridge regression."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.rules._effect import Curve, Term
from sitr.trial._trial import Trial

WIDEST_RIDGE = 100  # covariates. With more, linear terms are left to sparse selection, for speed.
_STEPS = 25  # of Newton's method, at most
_SETTLED = 0.01  # They end when the root mean square of a step in the logit is under this.
_LEAST_PENALTY = 0.1  # A prior standard deviation of 3 keeps separated outcomes' logits finite.


def log_likelihood(y: Array, logits: Array, weights: Array) -> float:
    return float(weights @ (y * logits - np.logaddexp(0, logits)))


@dataclass(frozen=True)
class Ridge:
    """Logistic regression, whose penalty maximises the marginal likelihood (MacKay's update)."""

    columns: Array  # (n, 1 + p): a constant, and standardised covariates
    y: Array
    weights: Array

    def _objective(self, coef: Array, offset: Array, penalties: Array) -> float:
        fit = log_likelihood(self.y, offset + self.columns @ coef, self.weights)
        return fit - penalties @ coef**2 / 2

    def fit(self, offset: Array) -> tuple[Array, Array]:
        """Return the (1 + p,) coefficients, and their penalties."""
        columns, y, w = self.columns, self.y, self.weights
        coef, penalties = np.zeros(columns.shape[1]), np.ones(columns.shape[1])
        penalties[0] = _LEAST_PENALTY
        for _ in range(_STEPS):
            variance = (mean := expit(offset + columns @ coef)) * (1 - mean)
            information = (columns.T * (w * variance)) @ columns
            inverse = np.linalg.inv(information + np.diag(penalties))
            step = inverse @ (columns.T @ (w * (y - mean)) - penalties * coef)
            before = self._objective(coef, offset, penalties)
            while step.any() and self._objective(coef + step, offset, penalties) < before:
                step /= 2
            coef += step
            freedom = np.sum(1 - penalties[1:] * np.diag(inverse)[1:])
            dispersion = w**2 @ (y - mean) ** 2 / (w @ variance + TINY)
            penalty = dispersion * freedom / (coef[1:] @ coef[1:] + 1 / len(y) ** 2)
            penalties[1:] = max(penalty, _LEAST_PENALTY)
            if step @ information @ step < _SETTLED**2 * information[0, 0]:
                break
        return coef, penalties

    def without_parts(self, offset: Array, coef: Array, penalties: Array, edges: Array) -> Array:
        """Return the coefficients without each run of rows between `edges`.

        Each is approximated by one Newton step from the fit to all rows.
        """
        mean, runs = expit(offset + self.columns @ coef), list(map(slice, edges, edges[1:]))
        left, variance = self.weights * (self.y - mean), self.weights * mean * (1 - mean)
        scores = np.array([left[at] @ self.columns[at] for at in runs])
        each = np.array([(self.columns[at].T * variance[at]) @ self.columns[at] for at in runs])
        information = each.sum(axis=0) + np.diag(penalties) - each
        gradient = scores.sum(axis=0) - penalties * coef - scores
        return coef + np.linalg.solve(information, gradient[:, :, None])[:, :, 0]


def linear_index(block: Trial, slopes: Array) -> Array:
    return block.x @ slopes


def as_line(slopes: Array, x: Array) -> tuple[Term, ...]:
    """Return x'slopes as a term whose knots lie beyond these rows, or no term if all are 0."""
    if not slopes.any():
        return ()
    reach = np.abs(slopes) @ (np.maximum(x.max(axis=0), -x.min(axis=0)) + 1) * np.array([-1, 1])
    return (Term(slopes, Curve(reach, reach[:, None])),)
