"""From a direction to the coefficients and the index that the user sees."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._settings import Settings
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.trial._trial import Trial

_TRENDING = 0.5  # a correlation of effect with index that is enough to orient the index by


def orient(trial: Trial, effect: EffectModel, settings: Settings) -> Array:
    """Sign the direction: by the anchor, else so that the effect rises, else by its main weight."""
    direction = effect.terms[0].direction
    index, total = trial.x @ direction, effect.variation(trial.x) @ settings.to_link.sum(axis=1)
    trend = total @ index / (np.linalg.norm(total) * np.linalg.norm(index) + TINY)
    lead = trend if abs(trend) > _TRENDING else direction[np.argmax(np.abs(direction))]
    if settings.anchor is not None:
        lead = direction[settings.anchor]
    return direction if lead >= 0 else -direction


@dataclass(frozen=True)
class Units:
    """The user's index is factor * (standardised index) + offset."""

    coef: Array  # (p,), on the encoded columns
    factor: float
    offset: float

    @classmethod
    def of(cls, trial: Trial, direction: Array, anchor: int | None) -> "Units":
        coef = direction / trial.scale
        size = np.linalg.norm(direction) if anchor is None else coef[anchor]
        if size == 0:
            raise ValueError(
                "the anchor's coefficient is exactly 0; choose another, or anchor=None"
            )
        coef = coef / size
        return cls(coef, float(1 / size), float(coef @ trial.centre))

    def to_user(self, t: Array) -> Array:
        return self.factor * t + self.offset

    def from_user(self, index: Array) -> Array:
        return (index - self.offset) / self.factor


def in_units(model: EffectModel, units_of: Callable[[Array], Units]) -> EffectModel:
    """Return a model of the standardised covariates as one of the encoded columns."""

    def moved(term: Term) -> Term:
        units = units_of(term.direction)
        step = 1 if units.factor > 0 else -1
        curve = Curve(units.to_user(term.curve.knots[::step]), term.curve.values[::step])
        return Term(units.coef, curve, term.factor and moved(term.factor))

    constant = model.average - sum(term.offset for term in model.terms)
    return EffectModel(constant, tuple(map(moved, model.terms)))


def coef_covariance(trial: Trial, direction: Array, anchor: int | None, covariance: Array) -> Array:
    """Carry a direction's covariance to the user's coefficients, by the delta method."""
    if anchor is None:
        gradient = direction / (direction @ direction)
    else:
        gradient = np.eye(trial.p)[anchor] / direction[anchor]
    factor = Units.of(trial, direction, anchor).factor
    jacobian = factor * (np.eye(trial.p) - np.outer(direction, gradient)) / trial.scale[:, None]
    if anchor is not None:
        jacobian[anchor] = 0
        return jacobian @ covariance @ jacobian.T
    # At unit length, error across the direction shortens the true coefficients along it. That is 0
    # to first order, so without this term a dominant coefficient would look exact however weak the
    # evidence. It is measured by the index's error, since near copies of a covariate can trade
    # large coefficients without changing the index.
    index_variance, covariance = (
        np.vdot(covariance, trial.correlation),
        jacobian @ covariance @ jacobian.T,
    )
    shortening = 1 - 1 / np.sqrt(1 + index_variance)
    coef = shortening * factor * direction / trial.scale
    return covariance + np.outer(coef, coef)
