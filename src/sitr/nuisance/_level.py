"""The outcome's *level*: its mean given x, or the log of that, under the average treatment."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.nuisance._regression import Offered, Regression
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.trial._trial import Trial

# the most steps of Fisher scoring, and the root mean square of a step that ends them
_STEPS, _SETTLED = 5, 0.1
_SPAN = 3.5  # how far a log mean may lie from the typical one: a factor of 33


def mean_treatment(rows: Rows) -> Array:
    """Return (K,): the mean of the basis columns, by the propensity scores."""
    return rows.held.design.propensity.mean.mean(axis=0)


def from_mean_treatment(block: Trial, usual: Array) -> Array:
    """Return each row's basis columns less `mean_treatment`, (n, K)."""
    return block.centred + (block.design.propensity.mean - usual)


@dataclass(frozen=True)
class LevelFit:
    """The level is `shift` plus `kept` times the regression."""

    regression: Regression
    limits: tuple[float, float] = (-np.inf, np.inf)  # of the regression
    kept: float = 1.0
    shift: float = 0.0

    def held_out(self) -> ByRow[Array]:
        fitted, rows = self.regression.held_out(), self.regression.terms.rows
        return rows.apply(_shrunk, fitted, self.limits, self.kept, self.shift)

    def as_model(self) -> EffectModel:
        model = self.regression.as_model().shrunk(self.kept)
        return EffectModel(self.shift + self.kept * model.average, model.terms)


def _shrunk(fitted: Array, limits: tuple[float, float], kept: float, shift: float) -> Array:
    return shift + kept * fitted.clip(*limits)


def _offering(block: Trial, hint: Array | None) -> Offered:
    hints = np.empty((0, block.n)) if hint is None else hint[None]
    return lambda at: hints[:, at]


def regress(
    terms: Terms, target: Array, weights: Array | None, hint: ByRow[Array] | None
) -> Regression:
    return Regression(terms, target, terms.rows.by_row(_offering, hint), weights)


def fit_level(terms: Terms, offset: Array) -> LevelFit:
    """Fit y = level + offset."""
    return LevelFit(regress(terms, terms.rows.held.y - offset, None, None))


def _first_level(y: Array, overall: float) -> tuple[Array, tuple[float, float]]:
    """Return log means from which to start Fisher scoring, and their limits.

    From a constant start, a mean that spans several powers of ten takes many steps, and keeps
    spurious curves from the early ones. So the start is the outcomes themselves, moved toward a
    typical value in proportion to the share of zeros.
    """
    positive = y[y > 0]
    share, usual = len(positive) / len(y), np.median(positive) if len(positive) else np.inf
    usual = min(usual, np.exp(overall))
    limits = np.log(usual) - _SPAN, np.log(y.max(initial=np.exp(overall + _SPAN)))
    return np.log(share * np.maximum(y, 0) + (1 - share) * usual).clip(*limits), limits


def fit_log_level(
    terms: Terms, offset: Array, prior_weights: Array | None, hint: ByRow[Array] | None = None
) -> LevelFit:
    """Fit E[y] = exp(level + offset), by Fisher scoring of the Poisson quasi-likelihood.

    Each step starts from the rows' held-out levels. As in any GLM, a row's variance is inversely
    proportional to its prior weight. A `hint` is one more candidate term.
    """
    trial, rows = terms.rows.held, terms.positions
    y, size = trial.y[rows], np.ones(len(rows)) if prior_weights is None else prior_weights[rows]
    mass = trial.design.w if prior_weights is None else trial.design.w * prior_weights
    overall = float(np.log(mass @ trial.y / (mass @ np.exp(offset))))
    level, limits = _first_level(y * np.exp(-offset[rows]), overall)
    target, weights = np.zeros((2, trial.n))
    for _ in range(_STEPS):
        mean = np.exp(level + offset[rows])
        target[rows], weights[rows] = level + y / mean - 1, size * mean / np.mean(size * mean)
        regression = regress(terms, target, weights, hint)
        # A step from too low a mean overshoots exponentially, so a large one is damped by its log.
        step = regression.of_training_rows() - level
        level = np.clip(level + np.where(step > 1, 1 + np.log(np.maximum(step, 1)), step), *limits)
        if np.average(step**2, weights=weights[rows]) < _SETTLED**2:
            break
    # With few events the fit is mostly noise, so shrink it as far as predicts best out of fold.
    level, mass = regression.of_training_rows().clip(*limits), mass[rows]
    shares = np.linspace(0, 1, 11)
    shifts = np.log((mass @ y + TINY) / (np.exp(np.outer(shares, level) + offset[rows]) @ mass))
    best = np.argmax(shifts * (mass @ y) + shares * (mass * y @ level))
    shift = shifts[best] if mass @ y > 0 else overall * (1 - shares[best])
    return LevelFit(regression, limits, float(shares[best]), float(shift))
