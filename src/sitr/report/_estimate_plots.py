"""Plots of coefficients, calibration groups and the bandwidth."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state, index_state
from sitr.estimators._forms import IndexFitted
from sitr.estimators._single import SingleIndexEffect
from sitr.index._windows import bandwidth_grid, held_out_losses
from sitr.inference._bootstrap import BootstrapResult, solved_draws
from sitr.inference._calibration import calibration_table
from sitr.report._curve_plots import effect_name
from sitr.report._style import GREY, colour, finish, label, mark_no_effect, marker, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 20


def _coefficient_rows(fitted: IndexFitted, ax: "Axes | None") -> tuple["Axes", Array]:
    """Label a row for each of the largest coefficients, and return which they are."""
    ax = prepare(ax, "coefficient, per standard deviation of the covariate", "")
    shown = np.argsort(-np.abs(fitted.selection.direction), kind="stable")[:_MAX_ROWS]
    names = fitted.study.covariates.encoding.names
    ax.set_yticks(range(len(shown)), [label(names[j], 30) for j in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    return ax, shown


def coefficients(
    model: SingleIndexEffect, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a forest plot of the twenty largest coefficients, with Wald intervals."""
    fitted = index_state(model, "plot.coefficients")
    ax, shown = _coefficient_rows(fitted, ax)
    scale, rows = fitted.trial.scale[shown], np.arange(len(shown))
    low, high = model.conf_int(level)[shown].T * scale
    ax.hlines(rows, low, high, color=colour(0), label=f"{level:.0%} interval")
    estimate = model.coef_[shown] * scale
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
    fitted = index_state(model, "plot.bootstrap_coefficients")
    ax, shown = _coefficient_rows(fitted, ax)
    scale, rows = fitted.trial.scale[shown], np.arange(len(shown))
    whiskers, box = np.quantile(
        solved_draws(draws)[:, shown] * scale, [[0.025, 0.975], [0.25, 0.75]], axis=0
    )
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
    ax.plot(model.coef_[shown] * scale, rows, "D", color=colour(1), markersize=4, label="estimate")
    ax.use_sticky_edges = False
    return finish(ax)


def calibration(
    model: EffectEstimator, n_groups: int = 5, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw each quantile group's observed effect beside its out-of-fold prediction."""
    table, fitted = calibration_table(model, n_groups), fitted_state(model)
    ax = prepare(ax, "group, from lowest predicted effect to highest", effect_name(fitted))
    groups, count = np.arange(1, n_groups + 1), len(table.comparisons)
    margins = np.abs(np.array(table.conf_int(level)) - table.observed)
    for j, name in enumerate(table.comparisons):
        at = groups + 0.6 * (j - (count - 1) / 2) / count
        ax.errorbar(at, table.observed[:, j], margins[:, :, j], **marker(j), label=label(name))
        ax.plot(at, table.predicted[:, j], "kx", zorder=3, label="predicted" if j == 0 else None)
    mark_no_effect(ax, fitted.policy.measure.is_ratio)
    ax.set_xticks(groups)
    return finish(ax)


def bandwidth(model: SingleIndexEffect, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the held-out loss of a flexible curve against its bandwidth.

    The bandwidth in use is an average over those near the best. It is smaller for the methods
    that undersmooth.
    """
    fitted = index_state(model, "plot.bandwidth")
    profiler = fitted.selection.solver.profiler(fitted.engine())
    grid = bandwidth_grid(fitted.trial)
    loss = held_out_losses(profiler, fitted.selection.direction, grid) / profiler.training.totals
    ax = prepare(ax, "bandwidth, in standard deviations of the index", "mean squared error")
    ax.plot(grid, loss, "o-", color=colour(0), markersize=4, label="held out")
    ax.axvline(model.bandwidth_, color=colour(1), linestyle="--", label="in use")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    return finish(ax)
