"""Arms that some patients could not have received, as in a rollout with a holdout.

Such an arm has no estimate among them, and neither has anything that needs it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from sitr._arrays import ROUNDING
from sitr._document import listed, percent
from sitr._typing import Array
from sitr.fitting._value import Value
from sitr.trial._arguments import RawTrial
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms, Basis
from sitr.trial._propensity import SURPRISE, state_randomization
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._randomization import observe_randomization
from sitr.trial.tables._columns import read_column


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
        chances = state_randomization(raw.propensity, basis, raw.X, n, None, True).by_arm
    except ValueError:  # It may be of only those that were given.
        return raw, fewer
    if chances[:, ~kept].max() > ROUNDING:
        return raw, basis
    chances = np.broadcast_to(chances[:, kept].clip(0), (n, fewer.k + 1))
    return replace(raw, propensity=chances), fewer


def _never_given(trial: Trial, groups: Array) -> Array:
    """Mark the (n, arms) that no one in a patient's group had, if chance cannot explain it."""
    cells = np.c_[groups, trial.arm]
    if (clusters := trial.design.clusters) is not None:
        cells = np.unique(np.c_[cells, clusters], axis=0)
    counts = np.zeros((groups.max() + 1, trial.k + 1))
    np.add.at(counts, (cells[:, 0], cells[:, 1]), 1)
    by_chance = (1 - counts.sum(axis=0) / counts.sum()) ** counts.sum(axis=1, keepdims=True)
    return ((counts == 0) & (by_chance < 2 * ndtr(-SURPRISE) / len(counts)))[groups]


def impossible_arms(study: Study, given: Array) -> tuple[Study, Array | None]:
    """Return the (n, arms) that patients could not have had, if any, and the design that follows.

    Strata are then only a propensity score: none can speak for another.
    """
    trial, design = study.trial, study.trial.design
    if trial.is_dose:
        return study, None
    if (propensity := design.propensity).stated:
        marks = np.broadcast_to(propensity.by_arm < ROUNDING, (trial.n, trial.k + 1))
    else:
        marks = _never_given(trial, given)
        marks |= False if design.strata is None else _never_given(trial, design.strata)
    if not marks.any():
        return study, None
    if not propensity.stated and study.propensity_model is None:
        # Where no design was given, the arms show that they were drawn given the rule's.
        strata = (
            np.unique(given, return_inverse=True)[1] if design.strata is None else design.strata
        )
        propensity = observe_randomization(study.basis.expand(trial.arm), strata, design.w)
        propensity = replace(propensity, covariance=None, stated=True)
    centred = study.basis.expand(trial.arm) - propensity.mean
    design = replace(design, propensity=propensity, strata=None)
    return replace(study, trial=replace(trial, centred=centred, design=design)), marks


def unseen_value(value: Value, given: Array, impossible: Array | None) -> Value:
    """A gain needs both treatments, for each patient to whom they are not the same."""
    if impossible is None:
        return value
    lacks = impossible[np.arange(len(given)), given]
    gains = [(lacks | impossible[:, rival])[given != rival].any() for rival in value.rivals]
    rule = value.rule.without(np.array([lacks.any()]))
    return replace(value, rule=rule, gains=value.gains.without(np.array(gains)))


def among_all(found: Estimate, places: Array, count: int) -> Estimate:
    """Return some estimates in their places among more, of which the rest are NaN."""
    at = np.zeros(count, int)
    at[places] = np.arange(len(places))
    each: Any = (np.broadcast_to(own, len(places))[at] for own in (found.freedom, found.surplus))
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
        return ""
    shares = np.zeros(study.basis.k + 1) if impossible is None else impossible.mean(axis=0)
    share = dict(zip(study.basis.labels, shares, strict=True))
    lacking = [
        f"{percent(share.get(label, 1))} could not have received {whole.name(arm)}"
        for arm, label in enumerate(whole.labels)
        if share.get(label, 1)
    ]
    return (
        f"Of these patients, {listed(lacking)} (there is no overlap). Whatever needs such an arm "
        "among them cannot be estimated, and is NaN."
    ) * bool(lacking)
