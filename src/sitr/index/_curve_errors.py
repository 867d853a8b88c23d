"""The sandwich covariance of the local fit, along a fixed direction."""

from dataclasses import replace
from functools import partial

import numpy as np

from sitr._arrays import index_of
from sitr._typing import Array
from sitr.index._newton import Candidates
from sitr.index._profiler import Profiler
from sitr.rules._effect import Curve
from sitr.smoothing._composed import widen_windows
from sitr.smoothing._types import CellMoments
from sitr.trial._estimate import Estimate
from sitr.trial._trial import Trial

_LEAST_FREEDOM = 3.0  # Below this, Student's t has no variance, and intervals are uselessly wide.


def curve_errors(profiler: Profiler, found: Candidates, knots: Array) -> tuple[Curve, Curve]:
    """Return the local fit's covariance, flattened to K * K, and its K degrees of freedom."""
    trial, by_row = profiler.training.trial, profiler(found, ("residual",)).residual
    residual = trial.each(lambda: by_row[0])
    if profiler.exact or trial.design.units is not None:
        index = index_of(trial.x, found.directions[0])
        errors = _by_windows(profiler, found.bandwidths[0], index, knots, residual)
    else:
        errors = _by_cells(profiler, found, knots, residual)
    least = min(_LEAST_FREEDOM, trial.design.n_units - 1)
    freedom = np.maximum([error.freedom for error in errors], least)
    return Curve(knots, np.array([e.covariance.ravel() for e in errors])), Curve(knots, freedom)


def _least_variance(trial: Trial, residual: Array) -> float:
    """A ratio's noise is even by its making, though a window without events shows none."""
    if trial.emphasis is None:
        return 0.0
    return float(trial.total(lambda: trial.design.w @ residual**2)) / trial.size


def _by_windows(
    profiler: Profiler, bandwidth: float, index: Array, knots: Array, residual: Array
) -> list[Estimate]:
    trial, problem = profiler.training.trial, profiler.problem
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

    return trial.design.errors(
        map(loading, knots, widths), residual, _least_variance(trial, residual)
    )


def _by_cells(
    profiler: Profiler, found: Candidates, knots: Array, residual: Array
) -> list[Estimate]:
    lines = profiler.local_lines(found)
    cells = lines.cells

    def moments(variances: Array) -> CellMoments:
        each = Candidates.of(found.directions, found.bandwidths, np.arange(len(variances)))
        request = replace(profiler.request(each), weights=variances)
        return profiler.engine.cell_moments(profiler.problem, request, cells)

    return profiler.training.trial.design.local_errors(
        moments,
        partial(lines.sandwiches, knots),
        lines.effective_rows(knots),
        residual,
        _least_variance(profiler.training.trial, residual),
    )
