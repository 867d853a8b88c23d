"""The outcome's level: its mean, or its log, under the trial's average mix of treatments."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.nuisance._regression import Regression
from sitr.nuisance._terms import Terms
from sitr.trial._plan import Plan

_STEPS, _SETTLED = 5, 0.1  # of scoring, and the root mean square of a step that ends them
_SPAN = 3.5  # how far a log mean may lie from the trial's: a factor of 33


def mean_treatment(plan: Plan) -> Array:
    """Return (K,): the mean of the basis columns, by the chances."""
    return plan.trial.design.chances.mean.mean(axis=0)


def from_mean_treatment(plan: Plan) -> Array:
    """Return each row's basis columns less `mean_treatment`, (n, K)."""
    return plan.trial.centred + (plan.trial.design.chances.mean - mean_treatment(plan))


@dataclass(frozen=True)
class LevelFit:
    regression: Regression
    limits: tuple[float, float]

    def held_out(self) -> Array:
        return self.regression.held_out().clip(*self.limits)


def _regress(terms: Terms, target: Array, weights: Array | None) -> Regression:
    return Regression(terms, target, lambda rows: np.empty((0, len(target[rows]))), weights)


def fit_level(terms: Terms, offset: Array) -> LevelFit:
    """Fit y = level + offset."""
    return LevelFit(_regress(terms, terms.plan.trial.y - offset, None), (-np.inf, np.inf))


def fit_log_level(terms: Terms, offset: Array, exposure: Array | None) -> LevelFit:
    """Fit E[y] = exp(level + offset), by Poisson scoring from each row's held-out level."""
    trial, rows = terms.plan.trial, terms.rows
    y, size = trial.y[rows], np.ones(len(rows)) if exposure is None else exposure[rows]
    mass = trial.design.w if exposure is None else trial.design.w * exposure
    overall = float(np.log(mass @ trial.y / (mass @ np.exp(offset))))
    level, limits = np.full(len(rows), overall), (overall - _SPAN, overall + _SPAN)
    target, weights = np.zeros((2, trial.n))
    for _ in range(_STEPS):
        mean = np.exp(level + offset[rows])
        target[rows], weights[rows] = level + y / mean - 1, size * mean / np.mean(size * mean)
        regression = _regress(terms, target, weights)
        # Scoring from too low a mean overshoots, by the exponential of the gap.
        step = regression.own_rows() - level
        level = np.clip(level + np.where(step > 1, 1 + np.log(np.maximum(step, 1)), step), *limits)
        if np.average(step**2, weights=weights[rows]) < _SETTLED**2:
            break
    return LevelFit(regression, limits)
