"""The level of a bounded outcome, such as a risk, through a logit link.

The logit is a ridge regression on every covariate, plus the baseline's sparse curves and products.
The likelihood is quasi-binomial: only a mean need lie in the range, so pseudo-outcomes serve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.nuisance._level import from_mean_treatment, mean_treatment, regress
from sitr.nuisance._terms import Terms
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.rules._level import Level
from sitr.trial._trial import Trial

_ROUNDS, _STEPS = 4, 25  # at most: selections of curves, and Newton steps after each
_SETTLED = 0.01  # the root mean square of a step in the logit that ends those
_LEAST_PENALTY = 0.1  # A prior standard deviation of 3 keeps separated outcomes' logits finite.
_WIDEST_RIDGE = 100  # covariates. Among more, lines are selected as curves are, which is quicker.
_LEAST_VARIANCE = 0.002  # of a row, so that one unforeseen event cannot select a curve
_MOST_LOG_RATIO = 5.0  # by which an outcome is rescaled. Beyond it an arm has next to no events.
_MARGINS = np.r_[0.01, 0.03, np.arange(1, 10) / 10]  # The least allows an efficacy of 99.5%.


def _log_likelihood(y: Array, logits: Array, weights: Array) -> float:
    return float(weights @ (y * logits - np.logaddexp(0, logits)))


@dataclass(frozen=True)
class _Ridge:
    """Logistic regression, whose penalty maximises the marginal likelihood (MacKay's update)."""

    columns: Array  # (n, 1 + p): a constant, and standardised covariates
    y: Array
    weights: Array

    def _objective(self, coef: Array, offset: Array, penalties: Array) -> float:
        fit = _log_likelihood(self.y, offset + self.columns @ coef, self.weights)
        return fit - penalties @ coef**2 / 2

    def fit(self, offset: Array) -> Array:
        """Return the (1 + p,) coefficients."""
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
        return coef


def _index(block: Trial, slopes: Array) -> Array:
    return block.x @ slopes


def _fit_logit(terms: Terms, y: Array, prior_weights: Array) -> EffectModel:
    """Fit E[y] = expit(model), by turns of the ridge and of a scoring step for the curves."""
    trial, rows = terms.rows.held, terms.positions
    x, mass, least = trial.x[rows], trial.design.w * prior_weights, 1 / (2 * trial.n)
    overall = np.clip(np.average(y, weights=mass), least, 1 - least)
    lines = x if trial.p <= _WIDEST_RIDGE else x[:, :0]
    ridge = _Ridge(np.c_[np.ones(len(x)), lines], y[rows], mass[rows] / mass[rows].mean())
    start = logit([overall])

    def around(curves: tuple[Term, ...]) -> tuple[float, tuple[Term, ...], Array, Array]:
        """Return the log likelihood, the curves, the ridge's coefficients, and each row's logit."""
        offset = EffectModel(start, curves)(x)[:, 0]
        centre = np.average(offset, weights=ridge.weights) - start[0]
        coef = ridge.fit(offset - centre)
        coef[0] -= centre
        logits = offset + ridge.columns @ coef
        return _log_likelihood(ridge.y, logits, ridge.weights), curves, coef, logits

    best, curves, coef, logits = around(())
    for _ in range(_ROUNDS):
        target, weights = np.zeros((2, trial.n))
        variance = np.maximum((mean := expit(logits)) * (1 - mean), _LEAST_VARIANCE)
        target[rows] = logits + (ridge.y - mean) / variance
        weights[rows] = prior_weights[rows] * variance / np.mean(prior_weights[rows] * variance)
        index = terms.rows.by_row(_index, coef[1:]) if coef[1:].any() else None
        found = regress(terms, target, weights, index).as_model()
        # A whole step may overshoot. One that gains less than a parameter's worth is not taken.
        steps = (around(found.shrunk(share).terms) for share in (1, 1 / 2))
        if (better := next((step for step in steps if step[0] > best + 1), None)) is None:
            break
        best, curves, coef, logits = better
    if (slopes := coef[1:]).any():
        reach = np.abs(slopes) @ (np.abs(lines).max(axis=0) + 1) * np.array([-1, 1])
        curves = (Term(slopes, Curve(reach, reach[:, None])), *curves)
    return EffectModel(start + coef[0], curves)


def fit_bounded_level(
    terms: Terms, curves: Array, ends: tuple[float, float], logged: bool, has_arms: bool
) -> Level:
    """Return a bounded outcome's level, on standardised covariates, given (n, K) effects."""
    trial, treatment, (low, high) = terms.rows.held, mean_treatment(terms.rows), ends
    offset = row_dot(from_mean_treatment(trial, treatment), curves)
    size = np.exp(offset.clip(-_MOST_LOG_RATIO, _MOST_LOG_RATIO)) if logged else np.ones(trial.n)
    at_mean = trial.y / size if logged else trial.y - offset
    model = _fit_logit(terms, (at_mean - low) / (high - low), size)
    levels = [Level(model, treatment, low, high, margin) for margin in _MARGINS.tolist()]
    if not has_arms:  # Doses are predicted one at a time, so a margin would bend their effects.
        return levels[0]
    # An effect that is overstated at low risks needs a wide margin, and a cure a narrow one.
    trial, curves = trial.take(terms.positions), curves[terms.positions]
    effects, y = np.insert(curves, 0, 0, axis=1), (trial.y - low) / (high - low)

    def log_posterior(level: Level, margin: float) -> float:
        outcomes = level.outcomes(trial.x, effects, curves, logged)[np.arange(trial.n), trial.arm]
        prior = np.log(margin * (1 - margin))  # Beta(2, 2), for where few events bear on it
        place = np.clip((outcomes - low) / (high - low), TINY, np.nextafter(1, 0))
        return _log_likelihood(y, logit(place), trial.design.w) + prior

    return levels[np.argmax(list(map(log_posterior, levels, _MARGINS)))]
