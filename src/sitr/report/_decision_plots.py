"""Plots of subgroups, rankings and budgets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._checks import check_choice
from sitr._document import pvalue, with_interval
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.inference._average import AverageEffect, SubgroupEffects, average_effect
from sitr.inference._budget import BudgetCurve, budget_curve
from sitr.inference._ranking import RankingCurve, ranking_curve
from sitr.report._curve_plots import effect_name
from sitr.report._style import GREY, colour, finish, label, marker, prepare, tick_ratios

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE, _MARGINS = 0.26, 0.9  # inches: of one interval, and of the axis and the legend


@dataclass(frozen=True)
class Row:
    """A line of a forest plot. One without figures is a heading."""

    name: str
    figures: Array | None = None  # (4, comparisons): the estimate, its limits and its error
    note: str = ""


def figures_of(effects: AverageEffect, level: float) -> Array:
    return np.stack([effects.estimate, *effects.conf_int(level), effects.se], axis=-2)


def forest(fitted: Fitted, rows: Sequence[Row], ax: "Axes | None", numbers: bool = True) -> "Axes":
    """Draw rows from the top. A figure that holds nothing else is resized to fit them."""
    ax, names = prepare(ax, effect_name(fitted), ""), fitted.study.basis.comparisons()
    heights = np.array(
        [1 if own.figures is None else max(1, 0.7 * len(names) + 0.3) for own in rows]
    )
    middles, known = heights.cumsum() - heights / 2, np.full((len(rows), 4, len(names)), np.nan)
    for i, own in enumerate(rows):
        known[i] = known[i] if own.figures is None else own.figures
    if len(ax.figure.axes) == 1 and hasattr(ax.figure, "set_figheight"):
        ax.figure.set_figheight(_LINE * heights.sum() + _MARGINS)
    beside: dict[str, Any] = {
        "xycoords": ("axes fraction", "data"),
        "va": "center",
        "fontsize": "small",
    }
    for j, name in enumerate(names):
        at, (value, low, high, _) = middles + 0.7 * (j - (len(names) - 1) / 2), known[:, :, j].T
        ax.hlines(at, low, high, color=colour(j))
        ax.plot(value, at, **marker(j), markersize=5, label=label(name))
        for i in np.flatnonzero(np.isfinite(value)).tolist() if numbers else ():
            ax.annotate(with_interval(*known[i, :, j]), (1.02, at[i]), **beside)
    ax.set_yticks(middles, [label(own.name, 34) for own in rows])
    for own, middle, text in zip(rows, middles, ax.get_yticklabels(), strict=True):
        if own.figures is None:
            text.set_fontweight("bold")
            ax.annotate(own.note, (1.02, middle), **beside)
        elif np.isnan(own.figures[0]).all():
            ax.annotate("no estimate: too few patients or events", (0.02, middle), **beside)
    ax.set_ylim(heights.sum(), 0)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.axvline(float(fitted.policy.measure.is_ratio), color=GREY, linewidth=0.8)
    if fitted.policy.measure.is_ratio:
        ax.set_xscale("log")
        tick_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=5)
    return finish(ax)


def subgroup_effects(model: EffectEstimator, by: Any) -> list[SubgroupEffects]:
    """`by` is one grouping, or a list of them. A list with an item for each row is one."""
    several = type(by) in (list, tuple) and len(by) != len(fitted_state(model).study.kept)
    each = by if several else [by]
    if any(own is None for own in each):
        raise ValueError("by must be a covariate's name or a label for each row; got None")
    return [own if isinstance(own, SubgroupEffects) else average_effect(model, own) for own in each]


def subgroups(
    model: EffectEstimator, by: Any, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the forest plot of a trial report: everyone, each subgroup, and the tests of equality.

    `by` is as for `average_effect`, or that function's result, or a list of either.
    """
    fitted = fitted_state(model)
    rows = [Row(f"everyone ({fitted.trial.size:,})", figures_of(average_effect(model), level))]
    for own in subgroup_effects(model, by):
        whose = "the rest equal" if np.isnan(own.estimate).any() else "equal"
        note = "" if np.isnan(own.pvalue) else f"{whose}: {pvalue(own.pvalue)}"
        rows.append(Row(own.by, note=note))
        each = zip(own.groups, own.n, figures_of(own, level), strict=True)
        rows += [Row(f"{group} ({n:,})", figures) for group, n, figures in each]
    return forest(fitted, rows, ax)


def _curve(ax: "Axes", x: Array, y: Array, limits: tuple[Array, Array], level: float) -> None:
    order = np.argsort(x)
    x, y, low, high = (own[order] for own in (x, y, *limits))
    ax.fill_between(
        x, low, high, color=colour(0), alpha=0.18, linewidth=0, label=f"{level:.0%} band"
    )
    ax.plot(x, y, color=colour(0), marker="o" if len(x) == 1 else None, label="estimate")


def ranking(
    model: EffectEstimator | RankingCurve,
    priority: Any = None,
    *,
    kind: str = "toc",
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the "toc" or the "qini" curve of a model, or of a `ranking_curve`, with its band."""
    check_choice(kind, "kind", ("toc", "qini"))
    if isinstance(model, RankingCurve) and priority is not None:
        raise ValueError("priority is for a model; this curve has one already")
    curve = model if isinstance(model, RankingCurve) else ranking_curve(model, priority)
    name, values, limits = (
        ("their benefit, over the average", curve.toc, curve.toc_conf_int(level))
        if kind == "toc"
        else ("gain over treating at random", curve.qini, curve.qini_conf_int(level))
    )
    ax = prepare(ax, "share of patients, from the highest priority", name)
    _curve(ax, curve.fraction, values, limits, level)
    ax.axhline(0, color=GREY, linestyle="--", label="a ranking by chance")
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.set_xlim(0, 1)
    return finish(ax)


def budget(
    model: EffectEstimator | BudgetCurve,
    cost: Any = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw what each budget gains, for a model and a cost or for a `budget_curve`."""
    if isinstance(model, BudgetCurve) and cost is not None:
        raise ValueError("cost is for a model; this curve has its costs already")
    cost = 1 if cost is None else cost
    curve = model if isinstance(model, BudgetCurve) else budget_curve(model, cost)
    ax = prepare(ax, "budget: the mean cost a patient", "gain in the mean outcome")
    _curve(ax, curve.budget, curve.gain, curve.conf_int(level), level)
    ax.axhline(0, color=GREY, linewidth=0.8)
    return finish(ax)
