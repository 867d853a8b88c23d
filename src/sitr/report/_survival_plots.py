"""Kaplan-Meier curves by arm, within the groups that the rule makes."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.report._style import finish_panels, label, line, panels, prepare
from sitr.trial._basis import Arms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEIGHT = 2.8  # inches
_LEAST_SHARE = 0.05  # of the patients, for a group to get a panel
_POINTS = 500  # on a curve. More would only make the page heavy.


def _groups(fitted: Fitted) -> list[tuple[str, Array]]:
    """Group by the held-out rule, so that no patient's own time has chosen the group."""
    basis = fitted.study.basis
    if fitted.treats_alike or not isinstance(basis, Arms):
        return [("all patients", np.ones(fitted.trial.n, bool))]
    best = fitted.policy.best(fitted.scores.effect)
    shown = np.flatnonzero(np.bincount(best) >= _LEAST_SHARE * len(best))
    return [(f"the rule picks {basis.labels[arm]}", best == arm) for arm in shown]


def survival(model: EffectEstimator, *, figure: "Figure | None" = None) -> list["Axes"]:
    """Draw each arm's Kaplan-Meier curve to the horizon, for each group that the rule makes.

    Patients are weighted by the inverse of their arm's chance. A given `figure` is resized to fit.
    """
    fitted = fitted_state(model)
    study, trial, horizon = fitted.study, fitted.trial, fitted.study.outcome.measure.horizon
    if (follow_up := study.outcome.follow_up) is None or horizon is None:
        raise ValueError(
            "this plot is for a time to an event: fit the model with event and horizon"
        )
    groups, weights = _groups(fitted), trial.design.w
    if isinstance(study.basis, Arms):
        names, weights = [f"arm {own}" for own in study.basis.labels], weights / trial.own_chance()
    else:
        doses = (study.treatment[trial.arm == own] for own in np.unique(trial.arm))
        names = [f"dose {own.min():.3g} to {own.max():.3g}" for own in doses]
    axes = panels(figure, len(groups), _HEIGHT)
    for ax, (title, members) in zip(axes, groups, strict=True):
        prepare(ax, study.column_names["y"].replace("the outcome", "time"), "")
        if ax is not axes[0]:
            ax.sharey(axes[0])
        ax.set_title(label(f"{title} (n = {members.sum():,})", 36), fontsize="medium")
        for arm, name in zip(np.unique(trial.arm), names, strict=True):
            if len(own := np.flatnonzero(members & (trial.arm == arm))):
                curve = follow_up.take(own).kaplan_meier(weights[own])
                times = curve.times[curve.times < horizon][:: 1 + len(curve.times) // _POINTS]
                times = np.r_[0, times, min(horizon, curve.times[-1])]
                ax.step(times, curve.after(times), where="post", **line(arm), label=label(name, 24))
        ax.set_xlim(0, horizon)
    axes[0].set_ylabel("share without an event")
    return finish_panels(axes)
