"""Plots of what may modify the effect: the covariates, and baseline risk."""

from typing import TYPE_CHECKING

from sitr.inference import Importance, SubgroupEffects
from sitr.inference._reporting._description import Description
from sitr.report._decision_plots import Row, figures_of, forest
from sitr.report._style import colour, label, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST, _LINE, _MARGINS = 12, 0.26, 0.7  # bars; and inches, of each and of the axis


def modifiers(ranked: Importance, ax: "Axes") -> None:
    names = ranked.covariates[:_MOST]
    prepare(ax, "probability that it modifies the effect", "")
    ax.barh(range(len(names)), ranked.chance[:_MOST], 0.6, color=colour(0))
    ax.set_yticks(range(len(names)), [label(name, 30) for name in names])
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.tick_params(axis="y", length=0)
    if hasattr(ax.figure, "set_figheight"):
        ax.figure.set_figheight(_LINE * len(names) + _MARGINS)


def risk_groups(trial: Description, effects: SubgroupEffects, ax: "Axes") -> None:
    each = zip(effects.groups, figures_of(effects, 0.95), strict=True)
    rows = [Row(f"{effects.by} {group}", figures) for group, figures in each]
    forest(trial, rows, ax, numbers=False)
