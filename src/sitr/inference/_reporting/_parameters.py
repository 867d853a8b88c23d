"""The index's standardised coefficients, and the losses by which its bandwidth is chosen."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.estimators._access import index_state, on_its_backend
from sitr.estimators._single import SingleIndexEffect
from sitr.fitting._result import FitResult
from sitr.inference._bootstrap import BootstrapResult
from sitr.learners.index._windows import bandwidth_grid, held_out_losses

_MOST_COEFFICIENTS = 20


@dataclass(frozen=True)
class Coefficients:
    """The largest coefficients, in order, per standard deviation of their covariates."""

    names: list[str]
    estimate: Array  # (m,)
    intervals: Array  # (levels, 2, m): lower and upper limits


@dataclass(frozen=True)
class BandwidthLosses:
    bandwidth: Array  # in standard deviations of the index
    loss: Array  # the held-out mean squared error


def _largest(fitted: FitResult, coef: Array, intervals: Array) -> Coefficients:
    order = np.argsort(-np.abs(fitted.index.direction), kind="stable")[:_MOST_COEFFICIENTS]
    names, scale = fitted.study.covariates.encoding.names, fitted.held.scale
    return Coefficients(
        [names[j] for j in order], (coef * scale)[order], (intervals * scale)[:, :, order]
    )


def wald_intervals(model: SingleIndexEffect, level: float) -> Coefficients:
    fitted = index_state(model, "plot.coefficients")
    return _largest(fitted, model.coef_, model.conf_int(level).T[None])


def percentile_intervals(model: SingleIndexEffect, draws: BootstrapResult) -> Coefficients:
    """Return the bootstrap's percentile intervals, at 95% and at 50%."""
    fitted = index_state(model, "plot.bootstrap_coefficients")
    intervals = np.array([draws.conf_int(level).T for level in (0.95, 0.5)])
    return _largest(fitted, model.coef_, intervals)


@on_its_backend
def bandwidth_losses(model: SingleIndexEffect) -> BandwidthLosses:
    fitted = index_state(model, "plot.bandwidth")
    profiler, grid = fitted.fit.index.solver.profiler(), bandwidth_grid(fitted.rows)
    losses = held_out_losses(profiler, fitted.index.direction, grid)
    return BandwidthLosses(grid, losses / profiler.training.totals)
