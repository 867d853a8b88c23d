"""Plots of subgroups, rankings and budgets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._checks import check_choice
from sitr._document import pvalue, with_interval
from sitr._typing import Array
from sitr.inference import (
    AverageEffect,
    BudgetCurve,
    RankingCurve,
    SubgroupEffects,
    average_effect,
    budget_curve,
    ranking_curve,
)
from sitr.inference._reporting._description import Description, describe
from sitr.report._style import (
    GREY,
    Model,
    colour,
    effect_name,
    finish,
    label,
    marker,
    prepare,
    tick_ratios,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE, _MARGINS = 0.26, 0.9  # inches: of one interval, and of the axis and the legend


@dataclass(frozen=True)
class Row:
    """A line of a forest plot. One without figures is a heading."""

    name: str
    figures: Array | None = None  # (4, comparisons): the estimate, its limits and its SE
    note: str = ""


def figures_of(effects: AverageEffect, level: float) -> Array:
    return np.stack([effects.estimate, *effects.conf_int(level), effects.se], axis=-2)


def forest(
    trial: Description, rows: Sequence[Row], ax: "Axes | None", numbers: bool = True
) -> "Axes":
    """Draw rows from the top. A figure that holds nothing else is resized to fit them."""
    ax, names = prepare(ax, effect_name(trial), ""), trial.comparisons
    heights = np.array(
        [1 if entry.figures is None else max(1, 0.7 * len(names) + 0.3) for entry in rows]
    )
    middles, known = heights.cumsum() - heights / 2, np.full((len(rows), 4, len(names)), np.nan)
    for i, entry in enumerate(rows):
        known[i] = known[i] if entry.figures is None else entry.figures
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
    ax.set_yticks(middles, [label(entry.name, 34) for entry in rows])
    for entry, middle, text in zip(rows, middles, ax.get_yticklabels(), strict=True):
        if entry.figures is None:
            text.set_fontweight("bold")
            ax.annotate(entry.note, (1.02, middle), **beside)
        elif np.isnan(entry.figures[0]).all():
            ax.annotate("no estimate: too few patients or events", (0.02, middle), **beside)
    ax.set_ylim(heights.sum(), 0)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.axvline(float(trial.is_ratio), color=GREY, linewidth=0.8)
    if trial.is_ratio:
        ax.set_xscale("log")
        tick_ratios(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=5)
    return finish(ax)


def subgroup_effects(model: Model, by: Any) -> list[SubgroupEffects]:
    """`by` is one grouping, or a list of them. A list with an item for each row is a grouping."""
    several = type(by) in (list, tuple) and len(by) != describe(model).n_rows
    each = by if several else [by]
    if any(item is None for item in each):
        raise ValueError("by must be a covariate's name or a label for each row; got None")
    return [
        item if isinstance(item, SubgroupEffects) else average_effect(model, item) for item in each
    ]


def subgroups(model: Model, by: Any, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Draw the forest plot of a trial report: everyone, each subgroup, and tests of interaction.

    `by` is as for `average_effect`, or that function's result, or a list of either.
    """
    trial = describe(model)
    rows = [Row(f"everyone ({trial.n:,})", figures_of(average_effect(model), level))]
    for subgroups in subgroup_effects(model, by):
        test = "interaction, in the rest" if np.isnan(subgroups.estimate).any() else "interaction"
        note = "" if np.isnan(subgroups.pvalue) else f"{test}: {pvalue(subgroups.pvalue)}"
        rows.append(Row(subgroups.by, note=note))
        each = zip(subgroups.groups, subgroups.n, figures_of(subgroups, level), strict=True)
        rows += [Row(f"{group} ({n:,})", figures) for group, n, figures in each]
    return forest(trial, rows, ax)


def _curve(ax: "Axes", x: Array, y: Array, limits: tuple[Array, Array], level: float) -> None:
    order = np.argsort(x)
    x, y, low, high = (values[order] for values in (x, y, *limits))
    ax.fill_between(
        x, low, high, color=colour(0), alpha=0.18, linewidth=0, label=f"{level:.0%} band"
    )
    ax.plot(x, y, color=colour(0), marker="o" if len(x) == 1 else None, label="estimate")


def ranking(
    model: Model | RankingCurve,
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
    model: Model | BudgetCurve,
    cost: Any = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw what each budget gains, for a model and a cost or for a `budget_curve`."""
    if isinstance(model, BudgetCurve) and cost is not None:
        raise ValueError("cost is for a model; this curve has its costs already")
    cost = 1 if cost is None else cost
    curve: BudgetCurve = model if isinstance(model, BudgetCurve) else budget_curve(model, cost)
    ax = prepare(ax, "budget: the mean cost per patient", "gain in the mean outcome")
    _curve(ax, curve.budget, curve.gain, curve.conf_int(level), level)
    ax.axhline(0, color=GREY, linewidth=0.8)
    return finish(ax)
