"""What a rule is worth, judged on rows that it was not fitted on."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.fitting._average import Average, effect_scores, mean_of
from sitr.fitting._cross_fit import CrossFit
from sitr.fitting._evidence import weigh_evidence
from sitr.trial._basis import Basis
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class HeldOut:
    """Each row's effect from the whole procedure, selection included, run without its fold."""

    fits: CrossFit
    effect: Array  # (n, K)
    variation: Array  # (n, K): the winning candidate's, before shrinkage
    scores: Array  # (n, K): unbiased for each row's true effect

    @classmethod
    def of(cls, trial: Trial, fits: CrossFit, regularize: bool) -> "HeldOut":
        variation, shrinkage = fits.flexible.copy(), np.ones(trial.n)
        for k in range(len(fits.average) if regularize else 0):
            inside = fits.fold == k
            evidence = weigh_evidence(trial, fits, ~inside)
            shrinkage[inside] = evidence.shrinkage
            if not evidence.prefers_flexible:
                variation[inside] = fits.linear[inside]
        effect = fits.average[fits.fold] + shrinkage[:, None] * variation
        return cls(fits, effect, variation, effect_scores(trial, fits.response, effect))


def switched_outcome(at_mean: Array, chosen: Array, scores: Array) -> Array:
    """Return each row's outcome under the `chosen` treatment, as basis columns less their mean.

    `at_mean` is y - D'effect. The result is unbiased whatever effect the scores were built on, and
    for arms is the usual augmented inverse-probability term.
    """
    return at_mean + np.einsum("nk,nk->n", chosen, scores)


def value_and_gain(
    trial: Trial, basis: Basis, held_out: HeldOut, sign: int, fitted: Array
) -> Average:
    """Return the mean outcome under the rule, under the best single treatment, and the gain.

    `fitted` is the final model's effect, (n, K). If its rule treats everyone alike, it is that
    single treatment, whatever some fold's rule did.
    """
    fits, mean, final = held_out.fits, trial.randomization.mean, basis.best(sign * fitted)
    single = basis.best(sign * fits.average)[fits.fold]
    rule = single if np.ptp(final) == 0 else basis.best(sign * held_out.effect)
    at_mean = trial.y - np.einsum("nk,nk->n", trial.centred, held_out.effect)
    under_rule, under_single = (
        switched_outcome(at_mean, basis.expand(treatment) - mean, held_out.scores)
        for treatment in (rule, single)
    )
    value = mean_of(
        trial, np.column_stack([under_rule, under_single, sign * (under_rule - under_single)])
    )
    # The folds' rules stand in for the final one. What the model says they lose counts as error.
    lost = np.einsum("nk,nk->n", basis.expand(final) - basis.expand(rule), fitted)
    gap = np.average(lost, weights=trial.weights) * np.array([1, 0, sign * (np.ptp(final) > 0)])
    return Average(value.estimate, value.covariance + np.outer(gap, gap))


def quantile_groups(predicted: Array, fold: Array, count: int) -> Array:
    """Rank within folds, so that a fold's average cannot decide a group. Ties stay together."""
    group = np.empty(len(fold), int)
    for k in range(fold.max() + 1):
        values = predicted[fold == k]
        ordered = np.sort(values)
        middle = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
        group[fold == k] = middle * count // len(values)
    return group
