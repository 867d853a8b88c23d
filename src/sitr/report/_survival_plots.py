"""Kaplan-Meier curves by arm, within the groups that the rule makes."""

from typing import TYPE_CHECKING

from sitr.inference._reporting._description import describe
from sitr.inference._reporting._survival import kaplan_meier_curves, numbers_at_risk
from sitr.report._style import Model, finish_panels, label, line, panels, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEIGHT = 2.8  # inches


def survival(model: Model, *, figure: "Figure | None" = None) -> list["Axes"]:
    """Draw each arm's Kaplan-Meier curve to the horizon, for each group that the rule makes.

    For a risk, or with a competing event, it is Aalen and Johansen's cumulative incidence.
    Patients are weighted by the inverse of their propensity score, except for a dose. A given
    `figure` is resized to fit.
    """
    return draw_survival(model, True, figure)


def draw_survival(model: Model, by_rule: bool, figure: "Figure | None") -> list["Axes"]:
    groups, trial = kaplan_meier_curves(model, by_rule), describe(model)
    axes = panels(figure, len(groups), _HEIGHT)
    unit = f", in {trial.column_unit}" * bool(trial.column_unit)
    time = "time" if trial.outcome_column == "the outcome" else trial.outcome_column  # if unnamed
    for ax, group in zip(axes, groups, strict=True):
        prepare(ax, time + unit, "")
        if ax is not axes[0]:
            ax.sharey(axes[0])
        ax.set_title(label(f"{group.name} (n = {group.n:,})", 36), fontsize="medium")
        for curve in group.curves:
            name = label(curve.name, 24)
            shown = 1 - curve.survival if trial.is_incidence else curve.survival
            ax.step(curve.times, shown, where="post", **line(curve.arm), label=name)
        ax.set_xlim(0, trial.horizon)
        if not by_rule:  # The ticks match the table of numbers at risk.
            ax.set_xticks(at_risk.times if (at_risk := numbers_at_risk(model)) else ())
    axes[0].set_ylabel("cumulative incidence" if trial.is_incidence else "share without an event")
    return finish_panels(axes)
