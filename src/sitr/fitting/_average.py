"""The effect averaged over patients."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class Average:
    estimate: Array  # (K,)
    covariance: Array  # (K, K)


def sum_of_squares(trial: Trial, influence: Array) -> Array:
    """Return the covariance of the sum of (n, q) influence terms, allowing for clusters."""
    sums = trial.unit_sums(influence)
    return sums.T @ sums * len(sums) / max(1, len(sums) - 1)


def regress_on_treatment(trial: Trial, response: Array, weights: Array | None = None) -> Array:
    """Return the constant effect, (K,), by least squares on the centred treatment."""
    weighted = trial.centred.T * (trial.w if weights is None else weights)
    return np.linalg.pinv(weighted @ trial.centred, hermitian=True) @ (weighted @ response)


def rough_effect(trial: Trial) -> Array:
    """Return the constant effect before any baseline is known."""
    return regress_on_treatment(trial, trial.y - np.average(trial.y, weights=trial.weights))


def constant_effect(trial: Trial, response: Array) -> Average:
    """Estimate an effect that is taken to be the same for everyone."""
    estimate = regress_on_treatment(trial, response)
    weighted = trial.centred * trial.w[:, None]
    bread = np.linalg.inv(weighted.T @ trial.centred)
    influence = weighted @ bread * (response - trial.centred @ estimate)[:, None]
    return Average(estimate, sum_of_squares(trial, influence))


def inverse_weights(centred: Array, variance: Array) -> Array:
    """Return S^-1 D by row. D lies in the range of a singular S, so a tiny ridge is harmless."""
    k = centred.shape[1]
    variance = variance + 1e-12 * np.eye(k)
    if len(variance) == 1:
        return centred @ np.linalg.inv(variance[0])
    if k == 1:
        return centred / variance[:, 0]
    return np.linalg.solve(variance, centred[:, :, None])[:, :, 0]


def effect_scores(trial: Trial, response: Array, effect: Array) -> Array:
    """Return (n, K) doubly robust scores: each is unbiased for its row's effect."""
    residual = response - np.einsum("nk,nk->n", trial.centred, effect)
    return effect + inverse_weights(trial.centred, trial.randomization.variance) * residual[:, None]


def mean_of(trial: Trial, scores: Array, rows: Array | None = None) -> Average:
    """Return the weighted mean of (n, q) scores, over the rows marked True."""
    weights = trial.w if rows is None else trial.w * rows
    weights = weights / weights.sum()
    estimate = weights @ scores
    return Average(estimate, sum_of_squares(trial, (scores - estimate) * weights[:, None]))
