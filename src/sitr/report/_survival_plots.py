"""Kaplan-Meier curves by arm, within the groups that the rule makes."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.report._style import label, line, prepare
from sitr.trial._basis import Arms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACROSS, _WIDTH, _HEIGHT = 3, 7, 2.8  # panels in a row; inches of the figure, and of a row
_POINTS = 500  # on a curve. More would only make the page heavy.


def _groups(fitted: Fitted) -> list[tuple[str, Array]]:
    """Group by the held-out rule, so that no patient's own time has chosen the group."""
    basis = fitted.study.basis
    if fitted.treats_alike or not isinstance(basis, Arms):
        return [("all patients", np.ones(fitted.trial.n, bool))]
    best = fitted.policy.best(fitted.scores.effect)
    return [(f"the rule picks {basis.labels[arm]}", best == arm) for arm in np.unique(best)]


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
    if figure is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
    groups, weights = _groups(fitted), trial.design.w
    if isinstance(study.basis, Arms):
        names, weights = list(map(str, study.basis.labels)), weights / trial.own_chance()
    else:
        doses = (study.treatment[trial.arm == own] for own in np.unique(trial.arm))
        names = [f"dose {own.min():.3g} to {own.max():.3g}" for own in doses]
    rows, axes = -(-len(groups) // _ACROSS), list["Axes"]()
    figure.set_size_inches(_WIDTH, _HEIGHT * rows + 0.5)
    for j, (title, members) in enumerate(groups):
        ax = figure.add_subplot(rows, -(-len(groups) // rows), j + 1, sharey=axes[0] if j else None)
        axes.append(prepare(ax, study.column_names["y"].replace("the outcome", "time"), ""))
        ax.set_title(label(f"{title}: {members.sum():,}", 36), fontsize="medium")
        for arm, name in zip(np.unique(trial.arm), names, strict=True):
            if len(own := np.flatnonzero(members & (trial.arm == arm))):
                curve = follow_up.take(own).kaplan_meier(weights[own])
                times = curve.times[curve.times < horizon][:: 1 + len(curve.times) // _POINTS]
                times = np.r_[0, times, min(horizon, curve.times[-1])]
                ax.step(times, curve.after(times), where="post", **line(arm), label=label(name, 24))
        ax.set_xlim(0, horizon)
    axes[0].set_ylabel("share without an event")
    entries = {str(own.get_label()): own for ax in axes for own in ax.lines}
    figure.legend(
        list(entries.values()), list(entries), loc="outside upper left", ncols=4, frameon=False
    )
    return axes
