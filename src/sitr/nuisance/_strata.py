"""The levels of strata that span partitions.

They are taken out as a part of the baseline, so that nothing else need know of those strata.
"""

from dataclasses import replace

import numpy as np

from sitr._arrays import TINY, row_dot, sums_by
from sitr._typing import Array
from sitr.nuisance._adjusted import adjust_block
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial
from sitr.trial.design._design import is_small


def _by_arm(block: Trial, residual: Array, weights: Array, average: Array) -> Array:
    """Return (n, arms, 3): each row's weighted noise, its weight and 1, under its own arm."""
    terms = np.c_[weights * (residual - block.centred @ average), weights, np.ones(block.n)]
    return (block.arm[:, None] == np.arange(block.k + 1))[:, :, None] * terms[:, None]


def _sums(block: Trial, residual: Array, weights: Array, average: Array, count: int) -> Array:
    assert block.design.wide_strata is not None
    terms = _by_arm(block, residual, weights, average)
    return sums_by(terms, block.design.wide_strata, count=count)


def _less_levels(
    block: Trial, residual: Array, weights: Array, average: Array, sums: Array
) -> Array:
    strata, propensity = block.design.wide_strata, block.design.propensity
    # Observed shares fix the numbers, so a row that is alone in its arm must serve no other.
    counts = sums[..., 2]
    usable = (counts > (not propensity.stated)) & ~is_small(counts.sum(1)[:, None], block.k + 1)
    noise, mass, _ = np.moveaxis(sums[strata] - _by_arm(block, residual, weights, average), 2, 0)
    shares = np.c_[1 - propensity.mean.sum(axis=1), propensity.mean] * (usable[strata] & (mass > 0))
    means = noise / np.where(mass > 0, mass, 1)
    return residual - row_dot(shares, means) / (shares.sum(axis=1) + TINY)


def without_levels(
    rows: Rows, residual: ByRow[Array], weights: ByRow[Array] | None = None
) -> Future[ByRow[Array]]:
    """Return a residual less the level of each stratum that spans partitions, if any does.

    A row's level is from the other rows, arm by arm. So it holds none of that row's effect, whether
    arms were drawn one by one or in fixed numbers. A stratum as small as a pair keeps its level.
    """
    held, weights = rows.held, weights or rows.weights
    if held.design.wide_strata is None:
        return Future.of(residual)
    within = replace(held, design=held.design.before_levelling())
    given = residual, weights, adjust_block(within, residual.held, weights.held).average
    sums = rows.reduce(_sums, *given, rows.n_wide_strata)
    return sums.then(lambda totals: rows.by_row(_less_levels, *given, totals))
