"""Arms that some patients could not have received, as in a rollout with a holdout.

Positivity fails there, so nothing that needs such an arm among those patients can be estimated.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from sitr._arrays import ROUNDING, TINY, sums_by
from sitr._document import listed, percent
from sitr._typing import Array
from sitr.fitting._value import Value
from sitr.trial._arguments import RawTrial
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms, Basis
from sitr.trial._propensity import IMPLAUSIBLE_Z, state_randomization
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._randomization import observe_randomization
from sitr.trial.tables._columns import read_column

_UNLIKELY = 2 * ndtr(-IMPLAUSIBLE_Z)
_LEAST_EXPECTED = 10  # patients in a stratum's rarest arm, for its own shares to be used
_SAME_DOSE = 0.01  # of the range: a dose may have been rounded


def of_arms_given(raw: RawTrial, basis: Basis, n: int) -> tuple[RawTrial, Basis]:
    """Leave out any arm but the control that no one had, and that no one could have had."""
    if not isinstance(basis, Arms):
        return raw, basis
    had = read_column(raw.treatment, "treatment", n).coded()[1]
    kept = np.array([label in had for label in basis.labels])
    if kept.all() or not kept[0] or kept.sum() < max(2, len(had)):
        return raw, basis
    fewer = Arms(tuple(np.array(basis.labels, object)[kept]))
    if raw.propensity is None:
        return raw, fewer
    try:
        propensity = state_randomization(raw.propensity, basis, raw.X, n, None, True).by_arm
    except ValueError:  # The propensity scores may be of only the arms that were given.
        return raw, fewer
    if propensity[:, ~kept].max() > ROUNDING:
        return raw, basis
    propensity = np.broadcast_to(propensity[:, kept].clip(0), (n, fewer.k + 1))
    return replace(raw, propensity=propensity), fewer


def _never_given(trial: Trial, groups: Array, usual: Array) -> Array:
    """Mark the (n, arms) that no one in a patient's group had, if chance cannot explain it.

    `usual` are the (n, arms) probabilities of assignment, were every arm possible. A cluster counts
    as one draw, since it may have been randomized whole.
    """
    clusters = trial.design.clusters
    draws = None if clusters is None else 1 / np.bincount(clusters)[clusters]
    by_chance = np.exp(sums_by(np.log1p(-usual.clip(max=1 - ROUNDING)), groups, draws))
    counts = trial.sums_by_arm(groups, len(by_chance), None)
    return ((counts == 0) & (by_chance < _UNLIKELY / len(counts)))[groups]


def _shares(trial: Trial, groups: Array) -> Array:
    """Return (n, arms): each arm's share of a patient's group."""
    counts = trial.sums_by_arm(groups, groups.max() + 1, None)
    return (counts / counts.sum(axis=1, keepdims=True).clip(1))[groups]


def _codes(*columns: Array) -> Array:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _drawn_alike(trial: Trial, given: Array, marks: Array) -> Array:
    """Return the groups within which a rollout's arms were drawn, as far as the data can show.

    They are by the rule's arm and the stratum. A stratum too small to show its shares is pooled.
    """
    pools = _codes(given, *marks.T)
    if trial.design.strata is None:
        return pools
    cells, shares = _codes(pools, trial.design.strata), _shares(trial, pools)
    expected = np.bincount(cells)[cells] * np.where(shares > 0, shares, 1).min(axis=1)
    return _codes(pools, np.where(expected >= _LEAST_EXPECTED, cells, -1))


def _follows_doses(doses: Array, given: Array) -> bool:
    """Whether each patient had the rule's dose or one fixed dose, beyond what chance explains."""
    ordered, near = np.sort(doses), _SAME_DOSE * np.ptp(doses)
    others = doses[np.abs(doses - given) > near]
    if len(others) and np.ptp(others) > 0:
        return False
    like = np.searchsorted(ordered, given + near, "right") - np.searchsorted(ordered, given - near)
    if len(others):
        like += np.count_nonzero(doses == others[0]) * (np.abs(given - others[0]) > near)
    return bool(np.log((like / len(doses)).clip(TINY, 1)).sum() < np.log(_UNLIKELY))


def impossible_arms(study: Study, given: Array) -> tuple[Study, Array | None]:
    """Return the (n, arms) that patients could not have had, if any, and the design that follows.

    If there are any, strata only set the propensity score, and are dropped from the design.
    """
    trial, design, shape = study.trial, study.trial.design, (study.trial.n, study.trial.k + 1)
    if trial.is_dose:
        return study, np.ones(shape, bool) if _follows_doses(study.treatment, given) else None
    if (propensity := design.propensity).stated:
        marks = np.broadcast_to(propensity.by_arm < ROUNDING, shape)
    else:
        marks = _never_given(trial, given, _shares(trial, 0 * given))
        if design.strata is not None:
            marks |= _never_given(trial, design.strata, _shares(trial, given))
    if not marks.any():
        return study, None
    if study.propensity_model is not None:
        raise ValueError(
            "some of these patients could not have received some arm, as in a rollout, and an "
            "estimated propensity score cannot allow for that. Give the design's, or leave it out"
        )
    columns = study.basis.expand(trial.arm)
    if not propensity.stated:
        propensity = observe_randomization(columns, _drawn_alike(trial, given, marks), design.w)
        propensity = replace(propensity, covariance=None, stated=True)
    design = replace(design, propensity=propensity, strata=None)
    return replace(
        study, trial=replace(trial, centred=columns - propensity.mean, design=design)
    ), marks


def estimable_value(value: Value, given: Array, impossible: Array | None) -> Value:
    """Set to NaN whatever needs an impossible arm.

    A gain needs both the rule's arm and the rival, for each patient for whom they differ.
    """
    if impossible is None:
        return value
    if impossible.all():
        lacks, gains = impossible[:, 0], [True] * len(value.rivals)
    else:
        lacks = impossible[np.arange(len(given)), given]
        gains = [(lacks | impossible[:, rival])[given != rival].any() for rival in value.rivals]
    rule = value.rule.without(np.array([lacks.any()]))
    return replace(value, rule=rule, gains=value.gains.without(np.array(gains)))


def estimable_average(mean: Estimate, impossible: Array | None) -> Estimate:
    if impossible is None:
        return mean
    lacks = [True] if impossible.all() else (impossible[:, :1] | impossible[:, 1:]).any(axis=0)
    return mean.without(np.broadcast_to(lacks, len(mean.value)))


def among_all(found: Estimate, places: Array, count: int) -> Estimate:
    """Return some estimates in their places among more, of which the rest are NaN."""
    at = np.zeros(count, int)
    at[places] = np.arange(len(places))
    each: Any = (
        np.broadcast_to(values, len(places))[at] for values in (found.freedom, found.surplus)
    )
    wider = replace(
        found,
        value=found.value[at],
        covariance=found.covariance[np.ix_(at, at)],
        freedom=next(each),
        surplus=next(each),
    )
    return wider.without(~np.isin(np.arange(count), places))


def why_not_estimable(whole: Basis, study: Study, impossible: Array | None) -> str:
    if not (isinstance(whole, Arms) and isinstance(study.basis, Arms)):
        return (
            "Each of these patients had the rule's dose or else one fixed dose, so they cannot "
            "show what other doses would do, and the figures are NaN. To compare the rule with "
            "that dose, fit two arms: whether or not the rule was followed."
        ) * (impossible is not None)
    shares = np.zeros(study.basis.k + 1) if impossible is None else impossible.mean(axis=0)
    share = dict(zip(study.basis.labels, shares, strict=True))
    lacking = [
        f"{percent(share.get(label, 1))} could not have received {whole.name(arm)}"
        for arm, label in enumerate(whole.labels)
        if share.get(label, 1)
    ]
    strata = list(dict.fromkeys(name for each in study.incomplete_strata.values() for name in each))
    # If most patients lack an arm, that is the design, and not a stratum's accident.
    remedy = (
        f" For an estimate among the rest, leave out the strata that lack an arm: {listed(strata)}."
    )
    return (
        f"Of these patients, {listed(lacking)} (there is no overlap). Whatever needs such an arm "
        "among them cannot be estimated, and is NaN."
        + remedy
        * bool(strata and impossible is not None and impossible.any(axis=1).mean() < 0.5)
    ) * bool(lacking)
