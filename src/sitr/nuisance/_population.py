"""Averages over a population that the propensity score e defines, by balancing weights h(e).

For the treated, h is the probability of any arm but the control. For the overlap population it is
1 / sum(1 / e), which for two arms is e (1 - e) (Li, Morgan and Zaslavsky). Neither divides by a
propensity that is near 0 where that population has no one.

The AIPW scores allow for e being an estimate. In their influence function, a patient's predictions
have the weight a = h + h'(e) D. For the treated, a is 1 or 0. For the overlap population, it is
(h / e of the patient's own arm) squared.
"""

from dataclasses import replace

import numpy as np

from sitr._arrays import TINY, row_dot, sums_by
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW, BlockScores, residual_of
from sitr.nuisance._propensity import as_fitted
from sitr.nuisance._unadjusted import normalised
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial

POPULATIONS = ("all", "treated", "overlap")


def _tilt(block: Trial, population: str) -> Array:
    """Return (2, n): the balancing weight h, and a / h."""
    each = np.broadcast_to(block.design.propensity.by_arm, (block.n, block.k + 1)).clip(1e-12)
    if population == "treated":
        return np.array([h := each[:, 1:].sum(axis=1), (block.arm > 0) / h])
    h = 1 / (1 / each).sum(axis=1)
    return np.array([h, h / block.assigned_propensity() ** 2])


def _mass(block: Trial, tilt: Array) -> float:
    return float(block.design.w @ tilt[0])


def _weighted(block: Trial, tilt: Array, mean: float) -> Trial:
    return replace(block, design=replace(block.design, weights=block.design.w * tilt[0] / mean))


def weighted_toward(rows: Rows, population: str) -> Rows:
    """Return the rows with that population's weights."""
    if population == "all":
        return rows
    # Where h falls with an arm's propensity score, the weights are bounded already, so that score
    # needs no floor.
    rows = rows.map(as_fitted, population == "overlap")
    tilt = rows.by_row(_tilt, population)
    return rows.map(_weighted, tilt, rows.reduce(_mass, tilt).result() / rows.size)


def _afresh(block: Trial, scores: BlockScores) -> BlockScores:
    """Rebuild the scores under the new weights. Their loadings were normalised for all patients."""
    return BlockScores.of(block.design, block.centred, residual_of(block, scores), scores.effect)


def _predictions(block: Trial, scores: BlockScores) -> Array:
    """Return (n, 1 + K): the mean outcome under control, and the effects."""
    treatment = block.centred + block.design.propensity.mean
    return np.c_[block.y - scores.noise - row_dot(treatment, scores.effect), scores.effect]


def _sums(block: Trial, predictions: Array, tilt: Array, groups: Array, count: int) -> Array:
    return sums_by(np.c_[predictions, np.ones(block.n)], groups, block.design.w * tilt[1], count)


def _change(predictions: Array, tilt: Array, groups: Array, sums: Array) -> Array:
    return (tilt[1, :, None] - 1) * (predictions - (sums[:, :-1] / (sums[:, -1:] + TINY))[groups])


def _moved(block: Trial, change: Array) -> Trial:
    treatment = block.centred + block.design.propensity.mean
    return block.with_outcome(block.y + change[:, 0] + row_dot(treatment, change[:, 1:]))


def _with_change(scores: BlockScores, change: Array) -> BlockScores:
    return replace(scores, effect=scores.effect + change[:, 1:])


def _one_group(block: Trial) -> Array:
    return np.zeros(block.n, np.intp)


def in_population(scores: AIPW, population: str, groups: ByRow[Array] | None, count: int) -> AIPW:
    """Return the scores whose weighted means are that population's average effects."""
    if population == "all":
        return scores
    rows = weighted_toward(scores.rows, population)
    groups, tilt = groups or rows.by_row(_one_group), rows.by_row(_tilt, population)
    scores = AIPW(rows, rows.by_row(_afresh, scores.blocks), scores.predictions)
    scores = normalised(scores, groups, count)
    predictions = rows.by_row(_predictions, scores.blocks)
    sums = rows.reduce(_sums, predictions, tilt, groups, count).result()
    change = rows.apply(_change, predictions, tilt, groups, sums)
    return replace(scores.mapped(_with_change, change), rows=rows.map(_moved, change))
