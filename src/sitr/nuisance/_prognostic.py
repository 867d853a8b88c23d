"""The prognostic score: each patient's baseline risk, cross-fitted on all arms together.

A model of the controls alone would overfit them, and so create a spurious benefit at high risk
(Abadie, Chingos and West). The outcome is first scaled to lie between 0 and 1, by its range or else
by its ranks.
"""

from dataclasses import replace

import numpy as np

from sitr._sizes import thinned
from sitr._typing import Array
from sitr.nuisance._level import mean_treatment
from sitr.nuisance._loadings import inverse_weights
from sitr.nuisance._logistic import Logistic, calibrated
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve
from sitr.trial._trial import Trial

_TIE_BREAK = 1e-6  # of the ridge, which ranks patients even where it predicts nothing


def _ranks(y: Array) -> Curve:
    known, counts = np.unique(y[thinned(len(y))], return_counts=True)
    return Curve(known, (counts.cumsum() - counts / 2)[:, None] / counts.sum())


def _on_unit_scale(block: Trial, place: Curve | None, low: float, high: float) -> Trial:
    return block.with_outcome(place(block.y)[:, 0] if place else (block.y - low) / (high - low))


def _blind(block: Trial, effect: Array, usual: Array) -> Trial:
    """Remove the average effect from y, and hide the arms.

    Where the propensity score varies, the effect would otherwise be mistaken for risk.
    """
    y = block.y - (block.centred + block.design.propensity.mean - usual) @ effect
    return replace(block, y=y, centred=0 * block.centred)


def _with_ties_broken(stacked: Array, ridge: Array) -> Array:
    return stacked + _TIE_BREAK * ridge


def _keys(block: Trial) -> Array:
    """Return a number that is the same for rows with the same covariates, in any block."""
    multiples = np.random.default_rng(0).uniform(1, 2, block.p)
    return sum(
        (by * column for by, column in zip(multiples, block.x.T, strict=True)), np.zeros(block.n)
    )


def _looked_up(score: Array, keys: Array, known: Array, means: Array) -> Array:
    at = np.searchsorted(known, keys).clip(max=len(known) - 1)
    return np.where(known[at] == keys, means[at], score)


def _shared_by_ties(rows: Rows, score: ByRow[Array]) -> ByRow[Array]:
    """Give patients with the same covariates their mean score, or it would differ by fold."""
    keys = rows.by_row(_keys)
    ordered = np.sort(keys.held)
    if not len(known := np.unique(ordered[1:][ordered[1:] == ordered[:-1]])):
        return score
    at = np.searchsorted(known, keys.held).clip(max=len(known) - 1)
    is_tied = known[at] == keys.held
    means = np.bincount(at, is_tied * score.held) / np.bincount(at, is_tied)
    return rows.apply(_looked_up, score, keys, known, means)


def prognostic_score(rows: Rows, possible: tuple[float, float]) -> ByRow[Array]:
    """Return a score that rises with the expected outcome, which lies in the range `possible`."""
    place = None if np.isfinite(possible).all() else _ranks(rows.held.y)
    held = (rows := rows.map(_on_unit_scale, place, *possible)).held
    w, usual = held.design.w, mean_treatment(rows)
    effect = w * (held.y - held.y.mean()) @ inverse_weights(held.design, held.centred) / held.n
    terms, every = Terms(rows.map(_blind, effect, usual), True), np.ones(held.n, bool)
    candidates = Logistic.of(terms, y := terms.rows.held.y, every).candidates
    stacked = calibrated(terms, y, every, candidates)[0]
    return _shared_by_ties(rows, rows.apply(_with_ties_broken, stacked, candidates[0]))
