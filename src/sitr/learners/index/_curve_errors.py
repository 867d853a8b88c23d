"""The sandwich covariance of the local fit, along a fixed direction."""

from dataclasses import replace

import numpy as np

from sitr._arrays import index_of
from sitr._typing import Array
from sitr.learners.index._newton import Candidates
from sitr.learners.index._profiler import Profiler
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve
from sitr.smoothing._composed import widen_windows
from sitr.smoothing._engine import current_engine
from sitr.smoothing._types import CellMoments, Problem, Profile, Request
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._variance import sandwich_errors, tail_sums, window_errors

_LEAST_FREEDOM = 3.0  # Below this, Student's t has no variance, and intervals are uselessly wide.


def curve_errors(profiler: Profiler, found: Candidates, knots: Array) -> tuple[Curve, Curve]:
    """Return the local fit's covariance, flattened to K * K, and its K degrees of freedom."""
    rows, trial = profiler.training.rows, profiler.training.held
    residual = rows.apply(_first_residual, profiler.by_row(found, ("residual",)))
    if profiler.exact or trial.design.units is not None:
        index = index_of(trial.x, found.directions[0])
        errors = _by_windows(profiler, found.bandwidths[0], index, knots, residual)
    else:
        errors = _by_cells(profiler, found, knots, residual)
    least = min(_LEAST_FREEDOM, trial.design.n_units - 1)
    freedom = np.maximum([error.freedom for error in errors], least)
    return Curve(knots, np.array([e.covariance.ravel() for e in errors])), Curve(knots, freedom)


def _first_residual(profile: Profile) -> Array:
    return profile.residual[0]


def _mean_square(block: Trial, residual: Array, n: int) -> float:
    return float(block.design.w @ residual**2) / n


def _least_variance(rows: Rows, residual: ByRow[Array]) -> Future[float]:
    """Noise that was made homoscedastic is so even in a window without events."""
    if rows.held.stabiliser is None:
        return Future.of(0.0)
    return rows.reduce(_mean_square, residual, rows.size)


def _by_windows(
    profiler: Profiler, bandwidth: float, index: Array, knots: Array, residual: ByRow[Array]
) -> list[Estimate]:
    trial, problem = profiler.training.held, profiler.problem.held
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

    least = _least_variance(profiler.training.rows, residual).result()
    return window_errors(trial.design, map(loading, knots, widths), residual.held, least)


def _meats(
    block: Trial, problem: Problem, request: Request, residual: Array, cells: int
) -> tuple[CellMoments, Array, Array]:
    """Return the moments under each row's variance, and under a variance of 1."""
    design = block.design
    terms = design.unit_terms((design.w * residual)[:, None])[:, 0]
    request = replace(request, weights=np.array([terms, design.w]) ** 2)
    meats = current_engine().cell_moments(problem, request, cells)
    return meats, design.counts, tail_sums(design.w, residual)


def _by_cells(
    profiler: Profiler, found: Candidates, knots: Array, residual: ByRow[Array]
) -> list[Estimate]:
    rows, lines = profiler.training.rows, profiler.local_lines(found)
    both = profiler.request(Candidates.of(found.directions, found.bandwidths, np.arange(2)))
    least = _least_variance(rows, residual)
    meats, counts, tails = rows.reduce(
        _meats, profiler.problem, both, residual, lines.cells
    ).result()
    sandwiches, effective = lines.sandwiches(knots, meats), lines.effective_rows(knots)
    return sandwich_errors(sandwiches, effective, counts, tails, least.result())
