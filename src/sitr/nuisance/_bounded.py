"""The level (expected value) of a bounded outcome, such as a risk, through a logit link.

The logit is a ridge regression on every covariate, plus the baseline's sparse curves and products.
The likelihood is quasi-binomial, so only the mean need lie in the range, and pseudo-outcomes can be
fitted too.
"""

import numpy as np
from scipy.special import logit

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.nuisance._level import from_mean_treatment, mean_treatment, regress
from sitr.nuisance._logistic import scoring_step
from sitr.nuisance._ridge import WIDEST_RIDGE, Ridge, as_line, linear_index, log_likelihood
from sitr.nuisance._terms import Terms
from sitr.rules._effect import EffectModel, Term
from sitr.rules._level import Level

_ROUNDS = 4  # selections of curves, at most
_MOST_LOG_RATIO = 5.0  # by which an outcome is rescaled. Beyond it an arm has almost no events.
# Candidates for `Level.margin`. The smallest allows an efficacy of 99.5%.
_MARGINS = np.r_[0.01, 0.03, np.arange(1, 10) / 10]


def _fit_logit(terms: Terms, y: Array, prior_weights: Array) -> EffectModel:
    """Fit E[y] = expit(model), alternating the ridge with a Fisher scoring step for the curves."""
    trial, rows = terms.rows.held, terms.positions
    x, mass, least = trial.x[rows], trial.design.w * prior_weights, 1 / (2 * trial.n)
    overall = np.clip(np.average(y, weights=mass), least, 1 - least)
    lines = x if trial.p <= WIDEST_RIDGE else x[:, :0]
    ridge = Ridge(np.c_[np.ones(len(x)), lines], y[rows], mass[rows] / mass[rows].mean())
    start = logit([overall])

    def around(curves: tuple[Term, ...]) -> tuple[float, tuple[Term, ...], Array, Array]:
        """Return the log likelihood, the curves, the ridge's coefficients, and each row's logit."""
        offset = EffectModel(start, curves)(x)[:, 0]
        centre = np.average(offset, weights=ridge.weights) - start[0]
        coef = ridge.fit(offset - centre)[0]
        coef[0] -= centre
        logits = offset + ridge.columns @ coef
        return log_likelihood(ridge.y, logits, ridge.weights), curves, coef, logits

    best, curves, coef, logits = around(())
    for _ in range(_ROUNDS):
        target, weights = scoring_step(terms, ridge.y, logits, prior_weights[rows])
        index = terms.rows.by_row(linear_index, coef[1:]) if coef[1:].any() else None
        found = regress(terms, target, weights, index).as_model()
        # A full step may overshoot, so a half step is tried too. A step must raise the log
        # likelihood by 1, which is the price of one parameter.
        steps = (around(found.shrunk(share).terms) for share in (1, 1 / 2))
        if (better := next((step for step in steps if step[0] > best + 1), None)) is None:
            break
        best, curves, coef, logits = better
    return EffectModel(start + coef[0], (*as_line(coef[1:], lines), *curves))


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
    # An effect that is overstated at low risks needs a wide margin, and a treatment that removes
    # nearly all risk needs a narrow one. So take the margin with the highest posterior.
    trial, curves = trial.take(terms.positions), curves[terms.positions]
    effects, y = np.insert(curves, 0, 0, axis=1), (trial.y - low) / (high - low)

    def log_posterior(level: Level, margin: float) -> float:
        outcomes = level.outcomes(trial.x, effects, curves, logged)[np.arange(trial.n), trial.arm]
        prior = np.log(margin * (1 - margin))  # Beta(2, 2), which matters if events are few
        place = np.clip((outcomes - low) / (high - low), TINY, np.nextafter(1, 0))
        return log_likelihood(y, logit(place), trial.design.w) + prior

    return levels[np.argmax(list(map(log_posterior, levels, _MARGINS)))]
