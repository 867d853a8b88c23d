"""Kaplan-Meier or Aalen-Johansen curves by arm, within the groups that the rule makes."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state, on_its_backend
from sitr.fitting._result import FitResult
from sitr.trial._basis import Arms
from sitr.trial._follow_up import FollowUp

_LEAST_SHARE = 0.05  # of the patients, for a group to be given
_POINTS = 500  # on a curve. More would only make a page heavy.


@dataclass(frozen=True)
class SurvivalCurve:
    arm: int  # its position
    name: str
    times: Array
    survival: Array  # from each of those times until the next


@dataclass(frozen=True)
class SurvivalGroup:
    name: str
    n: int
    curves: list[SurvivalCurve]


def _groups(fitted: FitResult) -> list[tuple[str, Array]]:
    """Group by the held-out rule, so that no patient's own time has chosen the group."""
    basis = fitted.study.basis
    if fitted.treats_alike or not isinstance(basis, Arms):
        return [("all patients", np.ones(fitted.held.n, bool))]
    best = fitted.policy.best(fitted.evaluation.scores.predictions.held)
    shown = np.flatnonzero(np.bincount(best) >= _LEAST_SHARE * len(best))
    return [(f"the rule picks {basis.labels[arm]}", best == arm) for arm in shown]


@on_its_backend
def kaplan_meier_curves(model: EffectEstimator) -> list[SurvivalGroup]:
    """They run to the horizon. Patients are weighted by the inverse of their propensity score."""
    fitted = fitted_state(model)
    study, trial, horizon = fitted.study, fitted.held, fitted.study.outcome.estimand.horizon
    if (follow_up := FollowUp.of(study.outcome)) is None or horizon is None:
        raise ValueError(
            "this plot is for a time to an event: fit the model with event and horizon"
        )
    arms, weights, groups = np.unique(trial.arm), trial.design.w, []
    if isinstance(study.basis, Arms):
        names = [f"arm {label}" for label in study.basis.labels]
        weights = weights / trial.own_propensity()
    else:
        by_arm = (study.treatment[trial.arm == arm] for arm in arms)
        names = [f"dose {doses.min():.3g} to {doses.max():.3g}" for doses in by_arm]
    for title, members in _groups(fitted):
        curves = []
        for arm, name in zip(arms.tolist(), names, strict=True):
            if len(rows := np.flatnonzero(members & (trial.arm == arm))):
                curve = follow_up.take(rows).aalen_johansen(weights[rows])
                times = curve.times[curve.times < horizon][:: 1 + len(curve.times) // _POINTS]
                times = np.r_[0, times, min(horizon, curve.times[-1])]
                curves.append(SurvivalCurve(arm, name, times, curve.after(times)))
        groups.append(SurvivalGroup(title, int(members.sum()), curves))
    return groups
