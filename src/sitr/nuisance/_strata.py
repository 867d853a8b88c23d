"""Subtracting each stratum's *level*, or mean residual, in a partitioned trial.

It is subtracted as a part of the baseline, so that the learners need not know of those strata.
"""

from dataclasses import replace

import numpy as np

from sitr._arrays import TINY, row_dot, sums_by
from sitr._typing import Array
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._loadings import inverse_weights
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial
from sitr.trial.design._design import is_small

# held rows in each stratum, whose mean then adds at most 0.25% to a standard error
_ENOUGH_HELD = 200


def _by_arm(block: Trial, residual: Array, weights: Array, average: Array) -> Array:
    """Return (n, arms, 3): each row's weighted noise, its weight and 1, under its own arm."""
    terms = np.c_[weights * (residual - block.centred @ average), weights, np.ones(block.n)]
    return (block.arm[:, None] == np.arange(block.k + 1))[:, :, None] * terms[:, None]


def _sums(block: Trial, residual: Array, weights: Array, average: Array, count: int) -> Array:
    assert block.design.wide_strata is not None
    terms = _by_arm(block, residual, weights, average)
    return sums_by(terms, block.design.wide_strata, count=count)


def _levels(block: Trial, others: Array, usable: Array) -> Array:
    """`others` are the (n, arms, 3) sums over the rest of each row's stratum."""
    strata, (noise, mass, _) = block.design.wide_strata, np.moveaxis(others, 2, 0)
    shares = block.design.propensity.by_arm * (usable[strata] & (mass > 0))
    means = noise / np.where(mass > 0, mass, 1)
    return row_dot(shares, means) / (shares.sum(axis=1) + TINY)


def _less_levels(
    block: Trial, residual: Array, weights: Array, average: Array, sums: Array, in_sums: bool = True
) -> Array:
    """`in_sums` says whether the `sums` include this block's rows."""
    # With observed shares the arms' sizes are fixed, so an arm with one row in a stratum is not
    # used for that stratum's level.
    counts, stated = sums[..., 2], block.design.propensity.stated
    usable = (counts > (not stated)) & ~is_small(counts.sum(1)[:, None], block.k + 1)
    others = sums[block.design.wide_strata]
    if in_sums:
        others -= _by_arm(block, residual, weights, average)
    return residual - _levels(block, others, usable)


def _less_own_levels(
    block: Trial, residual: Array, weights: Array, average: Array, fixed: bool, correlation: float
) -> Array:
    """Subtract the levels of small strata that lie within one block, shrunk as random effects."""
    counts = (sums := _sums(block, residual, weights, average, 0))[..., 2]
    others = counts.sum(axis=1) - 1
    kept = others * correlation / (1 + (others - 1) * correlation + TINY)
    strata = block.design.wide_strata
    rest = sums[strata] - _by_arm(block, residual, weights, average)
    return residual - kept[strata] * _levels(block, rest, counts > fixed)


def _numbers_are_fixed(trial: Trial) -> bool:
    """Whether arms were assigned in fixed numbers within strata.

    A stratum's imbalance is then 0. Under simple randomization it averages 1.
    """
    design, d = trial.design, trial.centred
    assert design.strata is not None
    means = [each - design.centre(each) for each in (d, inverse_weights(design, d))]
    return bool(np.vdot(*means) < trial.k * (design.strata.max() + 1) / 2)


def without_levels(rows: Rows, residual: ByRow[Array]) -> Future[ByRow[Array]]:
    """Return a residual less the level of each of the design's `wide_strata`, if it has any.

    A row's level comes from the other rows of its stratum, arm by arm. So it contains none of that
    row's effect, whether arms were drawn independently or in fixed numbers. Nothing is subtracted
    from a pair that has one patient in each arm.
    """
    held, weights = rows.held, rows.weights
    if held.design.wide_strata is None:
        return Future.of(residual)
    within = replace(held, design=held.design.before_levelling())
    constant = adjust_block(within, residual.held, weights.held)
    given = residual, weights, constant.average
    if not rows.n_wide_strata:
        noise = residual.held - held.centred @ constant.average
        noise -= np.average(noise, weights=weights.held)
        clustered = replace(held.design, clusters=held.design.wide_strata)
        design = _numbers_are_fixed(within), clustered.correlation(noise, weights.held)
        return Future.of(rows.by_row(_less_own_levels, *given, *design))
    count = rows.n_wide_strata
    if np.bincount(held.design.wide_strata, minlength=count).min() >= _ENOUGH_HELD:
        # Only the held rows give the levels. A block's own rows are no random sample, if the table
        # is sorted by y.
        held_given = held, residual.held, weights.held, constant.average
        left = _less_levels(*held_given, of_held := _sums(*held_given, count))
        return Future.of(rows.cross_fitted(left, _less_levels, *given, of_held, False))
    sums = rows.reduce(_sums, *given, count)
    return sums.then(lambda totals: rows.by_row(_less_levels, *given, totals))
