"""Propensity scores that are estimated from the covariates, where treatment was not randomized.

Each arm is compared with the largest by a binary logistic regression, and together these make a
multinomial model (Begg and Gray). With strata, the log odds of a stratum's observed shares are one
more term, and the covariates' terms are centred within strata.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import softmax

from sitr._typing import Array
from sitr.nuisance._learned import cross_predict
from sitr.nuisance._logistic import Logistic, calibrated
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial

# The floor on a propensity score, as a fraction of its arm's share, so stabilised weights are
# capped at 50. The learners need it too: where D is almost 0, an effect of any size would fit.
LEAST_SHARE = 0.02
_TINY_SHARE = 1e-6  # the floor on scores "as fitted", at which a variance is still accurate
_AS_FITTED = "propensity as fitted"  # the key, in a block's columns, of the scores before the floor
_LEAST_OVERLAP = 2.5  # the sum of D^2 in the smallest randomized trial, of five patients an arm


def _labelled(block: Trial, arm: int) -> Trial:
    return replace(block, y=1.0 * (block.arm == arm), centred=0 * block.centred, imputed=None)


def _shares(block: Trial) -> Array:
    return np.broadcast_to(block.design.propensity.by_arm, (block.n, block.k + 1)).clip(0)


def _log_ratio(first: Array, second: Array, least: float) -> Array:
    return np.log(np.maximum(first, least) / np.maximum(second, least))


def _of_strata(block: Trial, arm: int, reference: int) -> Array:
    shares = _shares(block)
    return _log_ratio(shares[:, arm], shares[:, reference], _TINY_SHARE)


def _within_strata(block: Trial, values: Array, means: Array | None) -> Array:
    """Only strata that span blocks need their `means`."""
    strata = block.design.wide_strata
    return block.design.centre(values) if means is None else values - means[strata]


def _centred(rows: Rows, values: ByRow[Array]) -> ByRow[Array]:
    means, count = None, rows.n_wide_strata
    if (strata := rows.held.design.wide_strata) is not None:
        sums, sizes = (np.bincount(strata, each, count) for each in (values.held, None))
        means = (sums + values.held.mean() * (sizes == 0)) / np.maximum(sizes, 1)
    return rows.by_row(_within_strata, values, means)


def _given(block: Trial, mean: Array) -> Trial:
    propensity = replace(block.design.propensity, mean=mean, covariance=None, estimated=True)
    centred = (block.arm[:, None] == np.arange(1, block.k + 1)) - mean
    return replace(block, centred=centred, design=replace(block.design, propensity=propensity))


def _with_propensity(block: Trial, *log_odds: Array | float) -> Trial:
    shares = _shares(block)
    logits = np.column_stack([np.broadcast_to(each, block.n) for each in log_odds])
    # An arm that a stratum lacks stays impossible there.
    fitted = softmax(np.where(shares > 1e-12, logits, -np.inf), axis=1)
    raised = (np.maximum(fitted, least * shares) for least in (_TINY_SHARE, LEAST_SHARE))
    as_fitted, mean = (each[:, 1:] / each.sum(axis=1, keepdims=True) for each in raised)
    return replace(_given(block, mean), columns={**block.columns, _AS_FITTED: as_fitted})


def as_fitted(block: Trial, control_too: bool) -> Trial:
    """Return the block with any estimated propensity scores as they were before `LEAST_SHARE`.

    Without `control_too`, the control's score keeps its floor.
    """
    if (fitted := block.columns.get(_AS_FITTED)) is None:
        return block
    return _given(
        block, fitted if control_too else np.minimum(fitted, block.design.propensity.mean)
    )


def with_propensity(rows: Rows, model: Any) -> Rows:
    """Return the rows with propensity scores from `model`: "estimate", or a classifier.

    With None, they keep those of the design.
    """
    if model is None:
        return rows
    if (held := rows.held).is_dose:
        raise ValueError(
            "a dose's propensity cannot be estimated here, since that takes a model of its whole "
            "distribution. Fit one, and pass its moments as propensity"
        )
    sizes, shares = np.bincount(held.arm, minlength=held.k + 1), _shares(held)
    if not sizes.all():
        raise ValueError("estimating the propensity needs patients in every arm; one has none")
    reference = int(held.arm[np.argmax(sizes[held.arm] == sizes.max())])  # not by its label

    @cache
    def learned(arm: int) -> ByRow[Array]:
        if held.k == 1 and arm == reference:
            return rows.apply(np.subtract, 1, learned(1 - arm))
        return cross_predict(model, rows, 1.0 * (held.arm == arm), "propensity")

    def against_reference(arm: int) -> ByRow[Array] | float:
        if arm == reference:
            return 0.0
        among = np.isin(held.arm, (arm, reference)) & (shares[:, [arm, reference]] > 1e-12).all(1)
        terms = Terms(labelled := rows.map(_labelled, arm), isinstance(model, str))
        y = labelled.held.y
        if len(set(y[terms.positions][among[terms.positions]])) < 2:  # They share no stratum.
            return rows.by_row(_of_strata, arm, reference)
        if isinstance(model, str):
            candidates = Logistic.of(terms, y, among).candidates
        else:
            candidates = [rows.apply(_log_ratio, learned(arm), learned(reference), 1 / held.n)]
        if held.design.before_levelling().strata is not None:
            candidates = [_centred(rows, each) for each in candidates]
            candidates.append(rows.by_row(_of_strata, arm, reference))
        return calibrated(terms, y, among, candidates)[0]

    rows = rows.map(_with_propensity, *map(against_reference, range(held.k + 1)))
    d = as_fitted(rows.held, True).centred
    d = np.c_[d.sum(axis=1), d]
    if np.min(np.einsum("na,na->a", d, d)) * rows.size / held.n < _LEAST_OVERLAP:
        raise ValueError(
            "the arms do not overlap: the covariates predict a patient's arm almost perfectly, so "
            "almost no one has similar patients in another arm. Leave out any covariate that was "
            "measured after treatment. If treatment was assigned by a rule on the covariates, its "
            "effect cannot be estimated by propensity scores"
        )
    return rows
