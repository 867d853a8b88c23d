"""Kaplan-Meier or Aalen-Johansen curves by arm, within the groups that the rule makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._document import Printable, Section, Table
from sitr._typing import Array
from sitr.estimators._access import on_its_backend
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.inference._arms import arm_labels
from sitr.trial._basis import Arms
from sitr.trial._follow_up import FollowUp

_LEAST_SHARE = 0.05  # of the patients, for a group to be given
_TIMES = 5  # at which the numbers at risk are counted, from 0 to the horizon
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


@dataclass(frozen=True, repr=False, eq=False)
class NumbersAtRisk(Printable):
    arms: list[str]
    times: Array
    counts: Array  # (arms, times): still followed, and without an event

    def to_dict(self) -> dict[str, list[Any]]:
        arms, times = [arm for arm in self.arms for _ in self.times], self.times.tolist()
        return {"arm": arms, "time": times * len(self.arms), "n": self.counts.ravel().tolist()}

    def _sections(self) -> Sequence[Section]:
        rows = [
            [arm, *(f"{n:,}" for n in counts)]
            for arm, counts in zip(self.arms, self.counts, strict=True)
        ]
        return [
            Section("Numbers at risk", [Table(["time", *(f"{t:g}" for t in self.times)], rows)])
        ]


def _arm_names(fitted: FitResult) -> list[str]:
    kind = "arm" if isinstance(fitted.study.basis, Arms) else "dose"
    return [f"{kind} {label}" for label in arm_labels(fitted)]


def numbers_at_risk(model: EffectEstimator) -> NumbersAtRisk | None:
    study = (fitted := fitted_state(model)).study
    if (follow_up := FollowUp.of(study.outcome)) is None:
        return None
    times, arm = np.linspace(0, study.outcome.estimand.horizon or 0, _TIMES), study.trial.arm
    counts = np.transpose([np.bincount(arm, follow_up.time >= time) for time in times])
    return NumbersAtRisk(_arm_names(fitted), times, counts[np.unique(arm)].astype(int))


def _groups(fitted: FitResult, by_rule: bool) -> list[tuple[str, Array]]:
    """Group by the held-out rule, so that no patient's own time has chosen the group."""
    basis = fitted.study.basis
    if not by_rule or fitted.treats_alike or not isinstance(basis, Arms):
        return [("all patients", np.ones(fitted.held.n, bool))]
    best = fitted.policy.best(fitted.evaluation.scores.predictions.held)
    shown = np.flatnonzero(np.bincount(best) >= _LEAST_SHARE * len(best))
    return [(f"the rule picks {basis.labels[arm]}", best == arm) for arm in shown]


@on_its_backend
def kaplan_meier_curves(model: EffectEstimator, by_rule: bool) -> list[SurvivalGroup]:
    """Return curves up to the horizon. For arms, they are inverse-probability weighted."""
    fitted = fitted_state(model)
    study, trial, horizon = fitted.study, fitted.held, fitted.study.outcome.estimand.horizon
    if (follow_up := FollowUp.of(study.outcome)) is None or horizon is None:
        raise ValueError(
            "this plot is for a time to an event: fit the model with event and horizon"
        )
    arms, weights, groups = np.unique(trial.arm), trial.design.w, []
    if isinstance(study.basis, Arms):
        weights = weights / trial.assigned_propensity()
    for title, members in _groups(fitted, by_rule):
        curves = []
        for arm, name in zip(arms.tolist(), _arm_names(fitted), strict=True):
            if len(rows := np.flatnonzero(members & (trial.arm == arm))):
                curve = follow_up.take(rows).aalen_johansen(weights[rows])
                times = curve.times[curve.times < horizon][:: 1 + len(curve.times) // _POINTS]
                times = np.r_[0, times, min(horizon, curve.times[-1])]
                curves.append(SurvivalCurve(arm, name, times, curve.after(times)))
        groups.append(SurvivalGroup(title, int(members.sum()), curves))
    return groups
