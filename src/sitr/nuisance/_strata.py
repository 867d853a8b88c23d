"""The levels of a partitioned trial's strata, for the learners.

They are taken out as a part of the baseline, so that nothing else need know of those strata.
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

_ENOUGH_HELD = 200  # rows of each stratum, whose level then adds at most 0.25% to a standard error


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
    block: Trial, residual: Array, weights: Array, average: Array, sums: Array, own: bool = True
) -> Array:
    """`own` says whether the sums hold this block's rows."""
    # Observed shares fix the numbers, so a row that is alone in its arm must serve no other.
    counts, stated = sums[..., 2], block.design.propensity.stated
    usable = (counts > (not stated)) & ~is_small(counts.sum(1)[:, None], block.k + 1)
    others = sums[block.design.wide_strata]
    if own:
        others -= _by_arm(block, residual, weights, average)
    return residual - _levels(block, others, usable)


def _less_own_levels(
    block: Trial, residual: Array, weights: Array, average: Array, fixed: bool, correlation: float
) -> Array:
    """For small strata that are whole in the block. Their levels are random effects."""
    counts = (sums := _sums(block, residual, weights, average, 0))[..., 2]
    others = counts.sum(axis=1) - 1
    kept = others * correlation / (1 + (others - 1) * correlation + TINY)
    strata = block.design.wide_strata
    rest = sums[strata] - _by_arm(block, residual, weights, average)
    return residual - kept[strata] * _levels(block, rest, counts > fixed)


def _numbers_are_fixed(trial: Trial) -> bool:
    """Whether arms were dealt in fixed numbers. A stratum's imbalance is otherwise 1 on average."""
    design, d = trial.design, trial.centred
    assert design.strata is not None
    means = [each - design.centre(each) for each in (d, inverse_weights(design, d))]
    return bool(np.vdot(*means) < trial.k * (design.strata.max() + 1) / 2)


def without_levels(rows: Rows, residual: ByRow[Array]) -> Future[ByRow[Array]]:
    """Return a residual less the level of each stratum that spans partitions, if any does.

    A row's level is from the other rows, arm by arm. So it holds none of that row's effect, whether
    arms were drawn one by one or in fixed numbers. A pair of unlike arms keeps its level.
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
        # A block's own rows must not count: in a table that is sorted by y, they are no sample.
        own = held, residual.held, weights.held, constant.average
        left = _less_levels(*own, of_held := _sums(*own, count))
        return Future.of(rows.cross_fitted(left, _less_levels, *given, of_held, False))
    sums = rows.reduce(_sums, *given, count)
    return sums.then(lambda totals: rows.by_row(_less_levels, *given, totals))
