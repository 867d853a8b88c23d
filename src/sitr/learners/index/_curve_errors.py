"""The sandwich covariance of the local fit, along a fixed direction."""

from dataclasses import replace

import numpy as np

from sitr._arrays import index_of
from sitr._typing import Array
from sitr.learners.index._newton import Candidates
from sitr.learners.index._profiler import Profiler
from sitr.rules._effect import Curve
from sitr.smoothing._composed import widen_windows
from sitr.smoothing._engine import current_engine
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._variance import sandwich_errors, tail_sums, window_errors

_LEAST_FREEDOM = 3.0  # Below this, Student's t has no variance, and intervals are uselessly wide.


def curve_errors(profiler: Profiler, found: Candidates, knots: Array) -> tuple[Curve, Curve]:
    """Return the local fit's covariance, flattened to K * K, and its K degrees of freedom."""
    trial, residual = profiler.training.held, profiler(found, ("residual",)).residual[0]
    if profiler.exact or trial.design.units is not None:
        index = index_of(trial.x, found.directions[0])
        errors = _by_windows(profiler, found.bandwidths[0], index, knots, residual)
    else:
        errors = _by_cells(profiler, found, knots, residual)
    least = min(_LEAST_FREEDOM, trial.design.n_units - 1)
    freedom = np.maximum([error.freedom for error in errors], least)
    return Curve(knots, np.array([e.covariance.ravel() for e in errors])), Curve(knots, freedom)


def _least_variance(trial: Trial, residual: Array) -> float:
    """Return a floor on the residual variance, if the trial was scaled to be homoscedastic.

    The common variance then holds even in a window that has no events.
    """
    return 0.0 if trial.stabiliser is None else float(trial.design.w @ residual**2) / trial.n


def _by_windows(
    profiler: Profiler, bandwidth: float, index: Array, knots: Array, residual: Array
) -> list[Estimate]:
    trial, problem = profiler.training.held, profiler.problem
    order = np.argsort(index)
    index, level = index[order], np.ones((trial.n, int(problem.level)))
    instrument = np.hstack([level, trial.centred[order]]) * trial.design.w[order, None]
    treatment = trial.centred if problem.regressor is None else problem.regressor
    regressor = np.hstack([level, treatment[order]])
    widths = widen_windows(index, trial.arm[order], knots, bandwidth, problem.min_per_arm)

    def loading(knot: float, width: float) -> tuple[Array, Array]:
        rows = slice(*np.searchsorted(index, [knot - width, knot + width]))
        u = (index[rows, None] - knot) / width
        weighted = instrument[rows] * (1 - u**2) ** problem.degree
        left = np.hstack([weighted, weighted * u])
        bread = np.linalg.pinv(left.T @ np.hstack([regressor[rows], regressor[rows] * u]), 1e-9)
        return order[rows], left @ bread[level.shape[1] : instrument.shape[1]].T

    least = _least_variance(trial, residual)
    return window_errors(trial.design, map(loading, knots, widths), residual, least)


def _by_cells(
    profiler: Profiler, found: Candidates, knots: Array, residual: Array
) -> list[Estimate]:
    """Return errors from cell moments, weighted by each row's variance and by a variance of 1."""
    trial, lines = profiler.training.held, profiler.local_lines(found)
    design = trial.design
    terms = design.unit_terms((design.w * residual)[:, None])[:, 0]
    both = profiler.request(Candidates.of(found.directions, found.bandwidths, np.arange(2)))
    both = replace(both, weights=np.array([terms, design.w]) ** 2)
    meats = current_engine().cell_moments(profiler.problem, both, lines.cells)
    sandwiches, effective = lines.sandwiches(knots, meats), lines.effective_rows(knots)
    tails, least = tail_sums(design.w, residual), _least_variance(trial, residual)
    return sandwich_errors(sandwiches, effective, design.counts, tails, least)
