"""The reference for the prior that the curves of a sum share, averaged over its grid."""

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.smoothing._sum_types import Hyperprior, SharedPrior


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Return the log-sum-exp of the last axis, and each entry's share of that sum.

    The shares add up to 1 however large the logs are. They must, since a variance is computed from
    them as a small difference.
    """
    odds = np.exp(logs - (top := logs.max(axis=-1, keepdims=True)))
    return top[..., 0] + np.log(odds.sum(axis=-1)), odds / odds.sum(axis=-1, keepdims=True)


def weigh(prior: SharedPrior, grid: Hyperprior, evidence: Array) -> tuple[float, Array, float]:
    """Average over the hyperprior, given each curve's (J, 2, S) log Bayes factors.

    Those are of a line and of any curve, at each size. Return the sum's log evidence, the (J, 2, S)
    posterior probabilities, and the posterior mean of the expected number of terms.
    """
    columns, sure = prior.columns, np.isinf(prior.shares)

    def by_column(values: Array) -> Array:
        np.add.at(sums := np.zeros((columns.max() + 1, *values.shape[1:])), columns, values)
        return sums

    # The prior probability of each term, (H, J); and that a column's levels are random effects.
    present = -np.expm1(-np.outer(grid.counts, prior.shares))
    pooled = -np.expm1(-np.outer(grid.counts, by_column(prior.shares))) / 2
    pooled *= np.bincount(columns) > 1

    logs = evidence.reshape(len(evidence), -1)
    top = np.maximum(logs.max(axis=1), np.where(sure, -np.inf, 0))
    factors = np.exp(np.maximum(logs - top[:, None], -500))
    factors[sure] *= grid.any_size
    with_term = np.where(sure, factors.sum(axis=1), grid.kinds @ factors.T)  # (H, J)
    each = present * with_term + (1 - present) * np.exp(-top.clip(0, 500))

    apart = by_column((np.log(each) + top).T).T + np.log1p(-pooled)
    together = by_column(logs) + np.log(grid.any_size + TINY)  # (columns, 2 S)
    at_any_size, as_pool = _normalised(together)
    with np.errstate(divide="ignore"):
        either = np.logaddexp(apart, at_any_size + np.log(pooled))
    log_evidence, points = _normalised(either.sum(axis=1) + np.log(grid.prior))

    is_apart = points[:, None] * np.exp(apart - either)[:, columns]
    odds = is_apart * present / each
    kinds = factors * np.where(sure[:, None], odds.sum(axis=0)[:, None], odds.T @ grid.kinds)
    kinds += np.maximum(1 - is_apart.sum(axis=0), 0)[:, None] * as_pool[columns]
    return float(log_evidence), kinds.reshape(evidence.shape), float(points @ grid.counts)
