"""Plots of coefficients, calibration groups and the bandwidth."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._typing import Array
from sitr.estimators import SingleIndexEffect
from sitr.inference import BootstrapResult, CalibrationTable, calibration_table
from sitr.inference._reporting._description import describe
from sitr.inference._reporting._parameters import (
    bandwidth_losses,
    percentile_intervals,
    wald_intervals,
)
from sitr.report._style import (
    GREY,
    Model,
    colour,
    effect_name,
    finish,
    label,
    mark_no_effect,
    marker,
    prepare,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _coefficient_rows(names: list[str], ax: "Axes | None") -> tuple["Axes", Array]:
    """Label a row for each coefficient, and return their heights."""
    ax = prepare(ax, "coefficient, per standard deviation of the covariate", "")
    ax.set_yticks(range(len(names)), [label(name, 30) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    return ax, np.arange(len(names))


def coefficients(
    model: SingleIndexEffect, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a forest plot of the twenty largest coefficients, with Wald intervals."""
    found = wald_intervals(model, level)
    (ax, rows), estimate = _coefficient_rows(found.names, ax), found.estimate
    ax.hlines(rows, *found.intervals[0], color=colour(0), label=f"{level:.0%} interval")
    for chosen, fill, name in (
        (estimate != 0, colour(0), "estimate"),
        (estimate == 0, "white", "not selected"),
    ):
        if chosen.any():
            ax.plot(
                estimate[chosen],
                rows[chosen],
                "o",
                color=colour(0),
                markerfacecolor=fill,
                label=name,
            )
    return finish(ax)


def bootstrap_coefficients(
    model: SingleIndexEffect, draws: BootstrapResult, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw box plots of the bootstrap's coefficients. The whiskers hold the central 95%."""
    found = percentile_intervals(model, draws)
    (ax, rows), (whiskers, box) = _coefficient_rows(found.names, ax), found.intervals
    ax.hlines(rows, *whiskers, color=colour(0), label="95% of draws")
    ax.barh(
        rows,
        box[1] - box[0],
        0.55,
        box[0],
        color=colour(5),
        edgecolor=colour(0),
        zorder=2,
        label="50% of draws",
    )
    ax.plot(found.estimate, rows, "D", color=colour(1), markersize=4, label="estimate")
    ax.use_sticky_edges = False
    return finish(ax)


def calibration(
    model: Model, n_groups: int = 5, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw each quantile group's observed effect beside its out-of-fold prediction."""
    return draw_calibration(model, calibration_table(model, n_groups), level, ax)


def draw_calibration(
    model: Model, table: CalibrationTable, level: float, ax: "Axes | None"
) -> "Axes":
    trial, n_groups = describe(model), len(table.n)
    ax = prepare(ax, "group, from lowest predicted effect to highest", effect_name(trial))
    groups, count = np.arange(1, n_groups + 1), len(table.comparisons)
    margins = np.abs(np.array(table.conf_int(level)) - table.observed)
    for j, name in enumerate(table.comparisons):
        at = groups + 0.6 * (j - (count - 1) / 2) / count
        ax.errorbar(at, table.observed[:, j], margins[:, :, j], **marker(j), label=label(name))
        ax.plot(at, table.predicted[:, j], "kx", zorder=3, label="predicted" if j == 0 else None)
    mark_no_effect(ax, trial.is_ratio)
    ax.set_xticks(groups)
    return finish(ax)


def bandwidth(model: SingleIndexEffect, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the held-out loss of a flexible curve against its bandwidth.

    The bandwidth in use is an average over those near the best. It is smaller for the methods
    that undersmooth.
    """
    losses = bandwidth_losses(model)
    ax = prepare(ax, "bandwidth, in standard deviations of the index", "mean squared error")
    ax.plot(losses.bandwidth, losses.loss, "o-", color=colour(0), markersize=4, label="held out")
    ax.axvline(model.bandwidth_, color=colour(1), linestyle="--", label="in use")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    return finish(ax)
