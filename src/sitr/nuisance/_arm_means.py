"""Each treatment's mean outcome, by AIPW, and ratios of those by the delta method."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logit

from sitr._typing import Array
from sitr.nuisance._aipw import AIPW, BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate, RatioEstimate
from sitr.trial.design._units import Positions


def _combinations(
    block: Trial,
    scores: BlockScores,
    at: Positions,
    treatments: Array,
    weights: Array,
    groups: Array | None,
) -> Targets:
    """The targets are (groups or 1, J, M) combinations of the means under (M, K) treatments."""
    each = weights if groups is None or len(weights) == 1 else weights[groups[at]]
    total = each.sum(axis=2)
    moves = each @ treatments - total[..., None] * block.design.propensity.block(at).mean[:, None]
    moves = np.broadcast_to(moves, (len(block.y[at]), *moves.shape[1:]))
    return moves, scores.at_mean(block, at)[:, None] * total


def arm_means(
    scores: AIPW,
    treatments: Array,
    groups: ByRow[Array] | None = None,
    weights: Array | None = None,
) -> Future[Estimate]:
    """Estimate the mean under each of (M, K) treatments, or combinations of those, by group."""
    weights = np.eye(len(treatments))[None] if weights is None else weights
    return scores.mean_of(_combinations, treatments, weights, groups, groups=groups)


def ratios_of_means(
    scores: AIPW, treatments: Array, weights: Array, of_odds: bool, groups: ByRow[Array] | None
) -> Future[Estimate]:
    """Return exp of (J, M) contrasts of the log means, or of the log odds.

    A ratio is NaN if one of its means is 0 or less, or for odds is 1 or more.
    """
    used = weights.any(axis=0)
    treatments, weights, most = treatments[used], weights[:, used], 1 if of_odds else np.inf
    means = partial(arm_means, treatments=treatments, groups=groups)

    def inside(levels: Array) -> tuple[Array, Array]:
        levels = levels.reshape(-1, len(treatments))
        return (holds := (levels > 0) & (levels < most)), np.where(holds, levels, 1 / 2)

    def gradients(levels: Array) -> Array:
        levels = inside(levels)[1]
        return weights / (levels * (1 - levels / most))[:, None]

    def ratios(levels: Array, logs: Estimate) -> Estimate:
        holds, levels = inside(levels)
        value = np.exp((logit(levels) if of_odds else np.log(levels)) @ weights.T)
        value = np.where(~holds @ (weights != 0).T, np.nan, value).ravel()
        covariance = np.einsum("ab,a,b->ab", logs.covariance, value, value)
        return RatioEstimate(value, covariance, logs.freedom, surplus=logs.surplus * value**2)

    def at(first: Estimate) -> Future[Estimate]:
        return means(scores, weights=gradients(first.value)).then(partial(ratios, first.value))

    rows = scores.rows
    if rows.size == rows.held.n or groups is not None:
        return means(scores).then(at)

    # The gradient is taken at the held rows' means, so that both sums share one pass.
    rough = gradients(means(replace(scores, rows=Rows(rows.held, rows.seed))).result().value)

    def corrected(results: list[Estimate]) -> Estimate:
        first, logs = results
        exact, used = (g @ first.covariance @ g.T for g in (gradients(first.value)[0], rough[0]))
        return ratios(first.value, replace(logs, covariance=logs.covariance + exact - used))

    return gather(means(scores), means(scores, weights=rough)).then(corrected)
